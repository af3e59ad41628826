//! Whether other switch ports are on an ordinary switch with this one.

use std::collections::BTreeMap;
use std::time::Duration;

use arppath_common::{Datapath, Instant, PortId};

use super::pulse::TRIES;
use crate::SwitchId;
use crate::context::Context;

/// Enough Probes that one comes back in spite of loss, or of an agent that restarts on the way.
const TRIAL_ROUNDS: u32 = 8;

/// For how many rounds a port counts as being there after its Probe. Two may pass before the next, if
/// both switches' rounds are in step. Each of the others sends a Call, but for the last.
const PATIENCE: u32 = TRIES + 2;

/// How many other ports are told apart. A host could pose as any number.
const MAX_OPEN: usize = 64;

/// For how long a port that could close a loop through ordinary switches passes Probes alone.
pub(crate) fn trial_time(cx: &Context<impl Datapath>) -> Duration {
    cx.config.hello_interval * TRIAL_ROUNDS + 2 * cx.lag
}

/// The Probes that reach this switch.
#[derive(Debug)]
pub(crate) struct Probes {
    /// The first and the last of a run.
    run: Option<[Instant; 2]>,
    /// Until then, an agent that took over from another cannot know.
    unknown_until: Instant,
}

impl Probes {
    pub(super) fn new(cx: &Context<impl Datapath>) -> Self {
        let rounds = if cx.has_taken_over { TRIAL_ROUNDS } else { 0 };
        Self { run: None, unknown_until: cx.now + cx.config.hello_interval * rounds }
    }

    pub(crate) fn note(&mut self, cx: &Context<impl Datapath>) {
        self.run = Some([self.run(cx).map_or(cx.now, |[first, _]| first), cx.now]);
    }

    /// While Probes go round, a new link may close a loop through an ordinary switch. Those of a
    /// single round may only have overtaken a Hello on a cable.
    pub(super) fn go_round(&self, cx: &Context<impl Datapath>) -> bool {
        let lasts = |[first, last]: [Instant; 2]| last - first >= cx.config.hello_interval / 2;
        cx.now < self.unknown_until || self.run(cx).is_some_and(lasts)
    }

    fn run(&self, cx: &Context<impl Datapath>) -> Option<[Instant; 2]> {
        self.run.filter(|&[_, last]| cx.now - last < 2 * trial_time(cx))
    }
}

#[derive(Debug, Default)]
pub(super) struct Company {
    /// For this many more rounds, another port counts as being there.
    rounds: u32,
    heard_at: Option<Instant>,
    listening_since: Instant,
    /// When this spell of listening was lengthened to a trial, and when that ends.
    trial: Option<[Instant; 2]>,
    /// The other ports that forward, each with the rounds for which that holds.
    open: BTreeMap<(SwitchId, PortId), u32>,
}

impl Company {
    pub(super) fn is_there(&self) -> bool {
        self.rounds > 0
    }

    /// A flood that another port gave the same hosts may still be on its way to this one.
    pub(super) fn awaits_old_floods(&self, lag: Duration, now: Instant) -> bool {
        self.heard_at.is_some() && self.listened_for(now) < 2 * lag
    }

    pub(super) fn listened_for(&self, now: Instant) -> Duration {
        now - self.listening_since
    }

    pub(super) fn silence(&self, now: Instant) -> Duration {
        now - self.heard_at.unwrap_or_default()
    }

    /// A port whose agent is away sends no Probes, and forwards all the same. It answers a Call.
    pub(super) fn is_overdue(&self) -> bool {
        (1..TRIES).contains(&self.rounds)
    }

    pub(super) fn is_on_trial(&self) -> bool {
        self.trial.is_some()
    }

    pub(super) fn hear(&mut self, now: Instant) {
        (self.rounds, self.heard_at) = (PATIENCE, Some(now));
    }

    /// Notes another port's own Probe, and says whether that port has stopped forwarding.
    pub(super) fn hear_from(&mut self, port: (SwitchId, PortId), is_closed: bool) -> bool {
        let was_open = self.open.remove(&port).is_some();
        if !is_closed && self.open.len() < MAX_OPEN {
            self.open.insert(port, PATIENCE);
        }
        was_open && is_closed
    }

    /// The answer to a Call does not say whom it is from.
    pub(super) fn hear_from_any(&mut self) {
        self.open.values_mut().for_each(|rounds| *rounds = PATIENCE);
    }

    /// Says whether a port that forwarded has fallen silent.
    pub(super) fn pass_round(&mut self) -> bool {
        self.rounds = self.rounds.saturating_sub(1);
        self.open.values_mut().for_each(|rounds| *rounds -= 1);
        self.open.extract_if(.., |_, rounds| *rounds == 0).count() > 0
    }

    pub(super) fn forget(&mut self) {
        (self.rounds, self.open) = (0, BTreeMap::new());
    }

    /// The port has no hosts left that another's closing could take away.
    pub(super) fn listen(&mut self, now: Instant) {
        self.listening_since = now;
        self.open.clear();
        self.end_trial();
    }

    /// Begins a trial, or gives it a new length, since that follows the lag.
    pub(super) fn set_trial(&mut self, length: Duration, now: Instant) {
        let since = self.trial.map_or(now, |[since, _]| since);
        self.trial = Some([since, since + length]);
    }

    pub(super) fn is_trial_running(&self, now: Instant) -> bool {
        self.trial.is_some_and(|[_, end]| now < end)
    }

    pub(super) fn end_trial(&mut self) {
        self.trial = None;
    }
}
