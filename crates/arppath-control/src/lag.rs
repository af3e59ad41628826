//! Deep queues. A copy of a flood that outlasts its lock would win a second race, so switches
//! measure their links' queues with Hellos, tell each other, and lengthen their locks to match.

use std::collections::VecDeque;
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

/// Each report stands for its full time. A later, shorter one may be about another queue.
#[derive(Debug)]
pub(crate) struct Lag {
    /// From the longest and oldest to the shortest and newest.
    reports: VecDeque<Report>,
}

impl Lag {
    /// Takes the timers that an earlier agent has lengthened for new reports.
    pub(crate) fn new(cx: &mut Context<impl Datapath>) -> Self {
        let [lag, recent] = cx.switch().allowed_lags();
        let mut this = Self { reports: [Report { lag: recent, until: cx.now }].into() };
        this.allow(cx, lag);
        this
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
        if lag >= NOTABLE && lag > self.at(cx.now + VALIDITY / 2) {
            // A queue that has grown will likely grow more.
            links.flood(cx, News::Lag(lag * 5 / 4));
            self.allow(cx, lag * 5 / 4);
        }
    }

    pub(crate) fn allow(&mut self, cx: &mut Context<impl Datapath>, lag: Duration) {
        let mut lag = lag.min(LONGEST);
        while self.reports.pop_back_if(|it| it.lag <= lag).is_some() {}
        if self.reports.len() == MAX_REPORTS {
            lag = self.reports.pop_back().map_or(lag, |it| it.lag);
        }
        self.reports.push_back(Report { lag, until: cx.now + VALIDITY });
        self.tick(cx);
    }

    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>) {
        // Locks that were taken under a report must still run their time.
        let afterlife = 2 * cx.switch().lock_time();
        while self.reports.pop_front_if(|it| it.until + afterlife <= cx.now).is_some() {}
        let recent = self.reports.front().map_or(Duration::ZERO, |it| it.lag);
        cx.lag = self.at(cx.now);
        cx.switch().allow_for_lag(cx.lag, recent);
    }

    /// The longest delay whose report holds at that time.
    fn at(&self, time: Instant) -> Duration {
        self.reports.iter().find(|it| time < it.until).map_or(Duration::ZERO, |it| it.lag)
    }
}
