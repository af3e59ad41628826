//! The command line, and running jobs side by side.

use std::path::PathBuf;
use std::sync::Mutex;
use std::thread;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
#[command(name = "cargo xtask experiment")]
pub(crate) struct Options {
    pub(crate) name: Name,
    /// Run for longer, with more seeds. Without it, each takes under ten minutes on two cores
    #[arg(long)]
    pub(crate) full: bool,
    /// How many seeds to try
    #[arg(long, value_parser = clap::value_parser!(u64).range(2..=1000))]
    pub(crate) seeds: Option<u64>,
    /// The folder for the CSV and SVG files
    #[arg(long, default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/experiments"))]
    pub(crate) out: PathBuf,
    /// The ns-3 program `scenario`.
    #[arg(long, hide = true, default_value = "scenario")]
    pub(crate) scenario: PathBuf,
    /// Where the user is.
    #[arg(long, hide = true, default_value = ".")]
    pub(crate) from: PathBuf,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    pub(crate) bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Name {
    /// Flow completion times in a data centre, in ns-3
    SpineLeaf,
    /// The same at 60% load, with hosts that ask back and with warm ARP caches
    Hosts,
    /// Latency and link load across Europe, in ns-3
    Backbone,
    /// Nine flows toward one host, on real switches
    Mesh,
    /// Path set-up time and path diversity, on real switches
    Vl2,
    /// Tables, control traffic and repair up to 1,000 switches, in the simulator
    Scale,
}

impl Options {
    pub(crate) fn seeds(&self, short: u64) -> std::ops::RangeInclusive<u64> {
        1..=self.seeds.unwrap_or(if self.full { 3 * short } else { short })
    }
}

/// Does the jobs on all cores, and gives their outcomes in order.
pub(crate) fn in_parallel<J: Sync, T: Send>(jobs: &[J], work: impl Fn(&J) -> T + Sync) -> Vec<T> {
    let (next, done) = (Mutex::new(jobs.iter().enumerate()), Mutex::new(Vec::new()));
    let take = || next.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some((index, job)) = take() {
                    let (outcome, mut done) = (work(job), done.lock().unwrap());
                    done.push((index, outcome));
                    eprintln!("run {} of {}", done.len(), jobs.len());
                }
            });
        }
    });
    let mut done = done.into_inner().unwrap();
    done.sort_by_key(|it| it.0);
    done.into_iter().map(|it| it.1).collect()
}
