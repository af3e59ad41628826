//! The command line.

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::commands::{
    capture, clean, controller, demo, doctor, flow, lab, p4, p4info, port, rule, show, sim, trace,
};
use crate::{agent, config};

/// An Ethernet switch that can be cabled in any shape, with no spanning tree.
#[derive(Parser)]
#[command(name = "arppath", version)]
enum Command {
    /// Build a small looped fabric in private namespaces, and show it at work
    Demo(demo::Args),
    /// Run a switch in the foreground
    Run(Box<config::Args>),
    /// Check whether this machine and some interfaces can be a switch, and say what to mend
    Doctor(doctor::Args),
    /// Show a running switch's table, ports, neighbours, counters or flows
    Show(show::Args),
    /// Add, change or remove a port of a running switch
    #[command(subcommand)]
    Port(port::Command),
    /// Add, remove, list or replace a running switch's rules
    #[command(subcommand)]
    Rule(rule::Command),
    /// Explain what an OpenFlow switch's flows do with a frame
    #[command(subcommand)]
    Flow(flow::Command),
    /// Check a P4 program, fill its tables, or explain what it does with a frame
    #[command(subcommand)]
    P4(p4::Command),
    /// Print the P4Info of the built-in tables, for P4Runtime clients
    P4info(p4info::Args),
    /// Show each switch on the path between two hosts
    Trace(trace::Args),
    /// Control many switches over P4Runtime, and serve a web view and a REST interface
    Controller(controller::Args),
    /// Record the frames that a switch sees, and what became of each
    Capture(capture::Args),
    /// Undo what switches that no longer run have left behind, pinned state included
    Clean(clean::Args),
    /// Build a network of switches and hosts in network namespaces
    #[command(subcommand)]
    Lab(lab::Command),
    /// Simulate a topology under faults, and check the protocol's promises; needs no root
    Sim(sim::Args),
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(args) => demo::run(&args),
        Command::Run(args) => agent::run(args.resolve()?),
        Command::Doctor(args) => doctor::run(&args),
        Command::Show(args) => show::run(&args),
        Command::Port(command) => port::run(command),
        Command::Rule(command) => rule::run(command),
        Command::Flow(command) => flow::run(command),
        Command::P4(command) => p4::run(command),
        Command::P4info(args) => p4info::run(&args),
        Command::Trace(args) => trace::run(&args),
        Command::Controller(args) => controller::run(args),
        Command::Capture(args) => capture::run(&args),
        Command::Clean(args) => clean::run(&args),
        Command::Lab(command) => lab::run(command),
        Command::Sim(args) => sim::run(&args),
    }
}

/// The command line, for its manuals.
#[doc(hidden)]
pub fn command() -> clap::Command {
    Command::command()
}

/// Runs the command that the arguments name.
pub fn main() -> ExitCode {
    let Err(error) = run(Command::parse()) else { return ExitCode::SUCCESS };
    // The reader of our output has had enough, as `head` does.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        && error.chain().count() == 1
    {
        return ExitCode::SUCCESS;
    }
    eprintln!("arppath: error: {error:#}");
    ExitCode::FAILURE
}
