//! `cargo xtask bench`. Contestants take turns within each round, so that the machine's noise falls
//! on all alike. Results are Markdown tables, as in `docs/performance.md`.

#[path = "../support/mod.rs"]
mod support;

mod cable;
mod endurance;
mod features;
mod footprint;
mod forwarding;
mod interfaces;
mod machine;
mod program;
mod repair;
mod rules;
mod samples;
mod scaling;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Options {
    /// What to measure [default: everything but endurance]
    sections: Vec<Section>,
    /// How many times to measure each thing
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// How long endurance runs
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(6..=170))]
    minutes: u32,
    /// Another build of arppath, to take turns with this one in forwarding
    #[arg(long, value_name = "PROGRAM")]
    against: Option<PathBuf>,
    #[arg(long, hide = true)]
    cable: PathBuf,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// TCP, small frames and ping over 1, 4 and 8 switches
    Forwarding,
    /// TCP to the machine itself and to a silent host, and multicast
    Machine,
    /// Nanoseconds in the program for each kind of frame
    Program,
    /// Frame rates with 100 to 1,000,000 addresses
    Addresses,
    /// New addresses a second, and the first ping
    Learning,
    /// Two flows on two cores
    Cores,
    /// TCP through a 100 Mb/s shaper
    Shaper,
    /// Start-up time and memory
    Footprint,
    /// Outages after cuts, silent failures and moves
    Repair,
    /// Rules beside nftables, and a meter
    Rules,
    /// Idle gNMI subscriptions, and 10,000 filters through the controller
    Interfaces,
    /// TCP while it is traced
    Telemetry,
    /// Repair by the controller, beside repair by the switches
    Controller,
    /// Frame rates in a VLAN and in a tenant's network
    Networks,
    /// A minute with every core saturated
    Overload,
    /// Memory and descriptors over a long run
    Endurance,
}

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
            Section::Endurance if options.sections.is_empty() => {}
            Section::Endurance => endurance::run(&options),
            Section::Shaper => forwarding::shaper(&options),
            Section::Footprint => footprint::run(&options),
            Section::Repair => repair::run(&options),
            Section::Rules => rules::run(&options),
            Section::Interfaces => interfaces::run(&options),
            Section::Telemetry => features::telemetry(&options),
            Section::Controller => features::centralised_repair(&options),
            Section::Networks => features::networks(&options),
            Section::Overload => repair::overload(),
        }
    }
}
