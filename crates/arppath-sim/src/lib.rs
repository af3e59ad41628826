//! A deterministic simulator: the real pipeline and the real control logic, on virtual time.
//!
//! A run draws link delays, traffic and faults from its seed, and checks the protocol's promises
//! after every event. Then the faults end, the fabric settles, and every host must be reachable.

mod agenda;
mod cable;
mod checker;
mod clock;
mod course;
mod departure;
mod examination;
mod excuses;
mod faults;
mod frames;
mod host;
mod layout;
mod multipath;
mod networks;
mod node;
mod ordinary;
mod parallel;
mod plot;
mod sabotage;
mod scenario;
mod search;
mod shrink;
mod state;
mod survey;
mod trace;
mod world;

use std::ops::ControlFlow;

use crate::agenda::Script;
pub use crate::scenario::{Observer, Options, Promise, Report, Scenario, Violation};
pub use crate::search::Search;
use crate::world::{Ending, World};
pub use sabotage::Sabotage;
pub use survey::{Guest, Survey, survey};

impl Scenario<'_> {
    /// Runs the scenario to its end, or to the first broken promise.
    pub fn run(&self, observer: Option<Observer>) -> Report {
        self.run_with(Options::default(), observer)
    }

    /// The same, with options.
    pub fn run_with(&self, options: Options, observer: Option<Observer>) -> Report {
        let play =
            |script, suspect, observer| World::new(self, options, script, suspect, observer).run();
        let mut script = Script::default();
        if options.shrink {
            script = shrink::shrink(|script| play(script, None, None));
        }
        match play(script.clone(), None, observer) {
            Ending { report, suspect: None, .. } => report,
            // Tracing costs time, so a failed run is repeated with it, now that we know what to trace.
            Ending { suspect, .. } => play(script, suspect, None).report,
        }
    }

    /// Runs this many seeds on all cores, counting up, and hands the reports to `take` in that order
    /// until it breaks.
    pub fn run_seeds(
        &self,
        count: u64,
        options: Options,
        take: impl FnMut(Report) -> ControlFlow<()>,
    ) {
        let run =
            |turn| Self { seed: self.seed.wrapping_add(turn), ..*self }.run_with(options, None);
        parallel::in_order(count, run, take);
    }
}
