//! `cargo xtask bench`. Contestants take turns within each round, so that the machine's noise falls
//! on all alike. Results are Markdown tables, as in `docs/performance.md`.

mod options;
#[path = "../support/mod.rs"]
mod support;

mod cable;
mod endurance;
mod features;
mod footprint;
mod forwarding;
mod interfaces;
mod machine;
mod openflow;
mod p4;
mod program;
mod repair;
mod rules;
mod samples;
mod scaling;
mod ways;

use clap::{Parser, ValueEnum};

use crate::options::{Options, Section};

fn main() {
    let options = Options::parse();
    support::sandbox();
    let cores = std::thread::available_parallelism().unwrap();
    println!("Linux {}, {cores} cores, {} rounds", support::sh("uname -r").trim(), options.rounds);
    println!("Each figure is a median, with the lowest and the highest in brackets.");
    for &section in Section::value_variants() {
        match section {
            _ if !options.sections.is_empty() && !options.sections.contains(&section) => {}
            Section::Forwarding => forwarding::run(&options),
            Section::Machine => machine::run(&options),
            Section::Program => program::run(&options),
            Section::Addresses => scaling::addresses(&options),
            Section::Learning => scaling::learning(&options),
            Section::Cores => scaling::cores(&options),
            Section::Endurance | Section::Conformance if options.sections.is_empty() => {}
            Section::Endurance => endurance::run(&options),
            Section::Shaper => forwarding::shaper(&options),
            Section::Footprint => footprint::run(&options),
            Section::Repair => repair::run(&options),
            Section::Rules => rules::run(&options),
            Section::Interfaces => interfaces::run(&options),
            Section::Telemetry => features::telemetry(&options),
            Section::Controller => features::centralised_repair(&options),
            Section::Networks => features::networks(&options),
            Section::Openflow => openflow::run(&options),
            Section::P4 => p4::run(&options),
            Section::Paths => ways::run(&options),
            Section::Conformance => openflow::conformance(),
            Section::Overload => repair::overload(),
        }
    }
}
