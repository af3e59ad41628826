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
/// A neighbour could send any number of ever shorter reports.
const MAX_REPORTS: usize = 16;

#[derive(Clone, Copy, Debug)]
struct Report {
    lag: Duration,
    until: Instant,
}

impl Report {
    fn covers(self, other: Self) -> bool {
        self.lag >= other.lag && self.until >= other.until
    }
}

/// Each report stands for its full time. A later, shorter one may be about another queue.
#[derive(Debug)]
pub(crate) struct Lag {
    /// None covers another.
    reports: Vec<Report>,
    /// What a link that has stopped answering may hold. Its late copies would enter here, so only
    /// this switch allows for it.
    overdue: Duration,
}

impl Lag {
    /// Takes the timers that an earlier agent has lengthened for new reports.
    pub(crate) fn new(cx: &mut Context<impl Datapath>) -> Self {
        let [lag, recent] = cx.switch().allowed_lags();
        let reports = vec![Report { lag: recent, until: cx.now }];
        let mut this = Self { reports, overdue: Duration::ZERO };
        this.allow(cx, lag, Some(VALIDITY));
        this.set_timers(cx);
        this
    }

    /// Tells every switch of a link's delay, unless they already allow for it.
    pub(crate) fn watch(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        port: PortId,
    ) {
        let lag = links.delay(cx, port).min(LONGEST);
        if lag >= NOTABLE && lag > self.at(cx.now + VALIDITY / 2) {
            // A queue that has grown will likely grow more.
            let (lag, holds) = (lag * 5 / 4, Some(VALIDITY));
            links.flood(cx, News::Lag { lag, holds });
            self.allow(cx, lag, holds);
        }
    }

    /// Takes the lag of a switch whose reports have not come this way. Those behind this one have
    /// missed them too. It ends when that switch's does, or the two could hand it back and forth.
    pub(crate) fn catch_up(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        lag: Duration,
        holds: Option<Duration>,
    ) {
        if lag.min(LONGEST) > cx.lag {
            links.flood(cx, News::Lag { lag, holds });
        }
        self.allow(cx, lag, holds);
    }

    /// An older switch's report holds until that switch would have repeated it, and none for longer.
    pub(crate) fn allow(
        &mut self,
        cx: &mut Context<impl Datapath>,
        lag: Duration,
        holds: Option<Duration>,
    ) {
        let lag = lag.min(LONGEST);
        let longest = VALIDITY.max(VALIDITY / 2 + 2 * lag);
        let mut new = Report { lag, until: cx.now + holds.map_or(longest, |it| it.min(longest)) };
        if lag.is_zero() || self.reports.iter().any(|it| it.covers(new)) {
            return;
        }
        if let Some(last) = self.reports.get(MAX_REPORTS - 1) {
            new = Report { lag: new.lag.max(last.lag), until: new.until.max(last.until) };
        }
        self.reports.retain(|&it| !new.covers(it));
        self.reports.push(new);
        self.set_timers(cx);
    }

    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>, links: &Links) {
        let overdue = links.iter().map(|(_, link)| link.overdue()).max();
        self.overdue = overdue.unwrap_or_default().min(LONGEST);
        self.set_timers(cx);
    }

    fn set_timers(&mut self, cx: &mut Context<impl Datapath>) {
        // Locks that were taken under a report must still run their time.
        let afterlife = 2 * cx.switch().lock_time();
        self.reports.retain(|it| cx.now < it.until + afterlife);
        let recent = self.reports.iter().map(|it| it.lag).max().unwrap_or_default();
        cx.lag = self.at(cx.now);
        cx.lag_ends = self.reports.iter().map(|it| it.until).max().unwrap_or_default();
        cx.switch().allow_for_lag(cx.lag.max(self.overdue), recent);
    }

    /// The longest delay whose report holds at that time.
    fn at(&self, time: Instant) -> Duration {
        self.reports.iter().filter(|it| time < it.until).map(|it| it.lag).max().unwrap_or_default()
    }
}
