//! Deep queues. A copy of a flood that outlasts its lock would win a second race, so switches
//! measure their links' queues with Hellos, tell each other, and lengthen their locks to match.

use std::time::Duration;

use arppath_common::{Datapath, Instant, PortId};

use crate::context::Context;
use crate::links::Links;
use crate::message::News;

/// Shorter delays are well within the usual timers.
const NOTABLE: Duration = Duration::from_millis(60);
/// The longest delay that is allowed for.
pub(crate) const LONGEST: Duration = Duration::from_secs(10);
/// A report holds for this long. It is renewed half way.
const VALIDITY: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Lag {
    /// Until when the timers allow for the present delay.
    until: Option<Instant>,
    /// A longer one that has ended. Locks taken under it must still run their time.
    recent: Duration,
    recent_until: Instant,
}

impl Lag {
    /// Lets the timers that an earlier agent may have lengthened stand for a while.
    pub(crate) fn new(now: Instant) -> Self {
        Self { until: Some(now + VALIDITY), ..Self::default() }
    }

    /// Tells every switch of a link's delay, unless they already allow for it.
    pub(crate) fn watch(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        port: PortId,
    ) {
        let Some(link) = links.get(port).filter(|link| link.neighbor.is_some()) else { return };
        let lag = link
            .gauge
            .lag(cx.switch().port(port).heard_at(), cx.config.hello_interval)
            .min(LONGEST);
        if lag >= NOTABLE && (lag > cx.lag || self.time_left(cx.now) < VALIDITY / 2) {
            // A queue that has grown will likely grow more.
            links.flood(cx, News::Lag(lag * 5 / 4));
            self.allow(cx, lag * 5 / 4);
        }
    }

    pub(crate) fn allow(&mut self, cx: &mut Context<impl Datapath>, lag: Duration) {
        let (lag, now) = (lag.min(LONGEST), cx.now);
        if lag < cx.lag {
            if self.time_left(now) >= VALIDITY * 3 / 4 {
                return;
            }
            (self.recent, self.recent_until) =
                (self.recent.max(cx.lag), now + 2 * cx.switch().lock_time());
        }
        (cx.lag, self.until) = (lag, (!lag.is_zero()).then(|| now + VALIDITY));
        cx.switch().allow_for_lag(lag, self.recent);
    }

    fn time_left(&self, now: Instant) -> Duration {
        self.until.map_or(Duration::ZERO, |until| until - now)
    }

    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>) {
        if self.until.is_some_and(|until| cx.now >= until) {
            self.allow(cx, Duration::ZERO);
        } else if !self.recent.is_zero() && cx.now >= self.recent_until {
            self.recent = Duration::ZERO;
            cx.switch().allow_for_lag(cx.lag, Duration::ZERO);
        }
    }
}
