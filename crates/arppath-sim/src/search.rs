//! The exhaustive check: every run that leaves a plot's ordinary course in a few places at most.
//!
//! The switches cannot be copied or compared, so each run starts afresh, and runs that reach the
//! same state are not merged.

use std::ops::ControlFlow;

use arppath_common::MacAddr;
use serde::Serialize;

use crate::agenda::Script;
use crate::course::Step;
use crate::parallel::in_order;
use crate::plot::Plot;
use crate::world::{Ending, World};
use crate::{Options, Scenario, Violation};

/// What the exhaustive check found for one plot.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Search {
    /// What the hosts did. `docs/simulator.md` describes each.
    pub plot: &'static str,
    /// No two have the same departures.
    pub runs: u64,
    /// The states that were checked. One that several runs pass before they part counts once.
    pub states: u64,
    /// How many runs were [excused](crate::Report::excused).
    pub excused: u64,
    /// The first among those with the fewest departures. It ends the search.
    pub violation: Option<Violation>,
}

impl Search {
    fn add(&mut self, other: Self) -> ControlFlow<()> {
        self.runs += other.runs;
        self.states += other.states;
        self.excused += other.excused;
        self.violation = other.violation;
        if self.violation.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl Scenario<'_> {
    /// Tries each plot with every choice of up to `departures` faults, losses and delays, on all
    /// cores. The plots need three hosts, and `duration` plays no part.
    pub fn search(&self, departures: u8) -> impl Iterator<Item = Search> {
        self.search_with(Options::default(), departures)
    }

    /// The same, with bundles or multipath if `options` says so.
    pub fn search_with(&self, options: Options, departures: u8) -> impl Iterator<Item = Search> {
        let options = Options { ordinary_switches: 0, shrink: false, ..options };
        Plot::ALL.into_iter().filter(|_| self.topology.hosts.len() >= 3).map(move |plot| {
            let mut total = self.count((plot, options), &[], 0);
            let firsts = self.play((plot, options), &[], None).course.untried;
            for depth in 0..departures {
                if total.violation.is_none() {
                    let search =
                        |turn| self.count((plot, options), &[firsts[turn as usize]], depth);
                    in_order(firsts.len() as u64, search, |search| total.add(search));
                }
            }
            Search { plot: plot.name(), ..total }
        })
    }

    /// Tries the runs that have exactly `more` departures after `steps`.
    fn count(&self, plot: (Plot, Options), steps: &[Step], more: u8) -> Search {
        let Ending { report, course, suspect, .. } = self.play(plot, steps, None);
        let mut total = Search::default();
        let Some(more) = more.checked_sub(1) else {
            let violation = suspect.and_then(|_| self.play(plot, steps, suspect).report.violation);
            let states = report.events - course.shared_events;
            return Search { runs: 1, states, excused: report.excused, violation, ..total };
        };
        let mut nexts = course.untried.into_iter();
        _ = nexts
            .try_for_each(|next| total.add(self.count(plot, &[steps, &[next]].concat(), more)));
        total
    }

    fn play(
        &self,
        (plot, options): (Plot, Options),
        steps: &[Step],
        suspect: Option<MacAddr>,
    ) -> Ending {
        World::new(self, options, Script::default(), suspect, None).play(plot, steps)
    }
}
