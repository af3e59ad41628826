//! `arppath p4`.

mod session;

use std::path::PathBuf;

use anyhow::{Context, Result};
use arppath_p4::compile::Compiled;
use arppath_p4::parse_frame;

use self::session::Session;
use super::output::say;
use crate::api::{Request, Target};
use crate::config::P4;

const TRACE_EXAMPLE: &str = "\
Example, an IPv4 packet from port 1:
  arppath p4 trace 1 020000000002 020000000001 0800 4500001400000000400100000a0000010a000002";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Say whether a program is sound, and whether it runs in the kernel or in the agent; needs no root
    Check {
        /// The JSON that p4c writes for BMv2
        program: PathBuf,
        /// Check this P4Info against it too
        #[arg(long, value_name = "FILE")]
        p4info: Option<PathBuf>,
    },
    /// Take the commands of simple_switch_CLI, at a prompt or on standard input; try `help`
    Cli {
        /// Instead of a switch, run this program here, with no ports and no root; `inject` gives it a frame
        #[arg(long, value_name = "FILE", conflicts_with = "name")]
        program: Option<PathBuf>,
        #[command(flatten)]
        target: Target,
    },
    /// List the parser's states, the tables and the actions for a frame; nothing is sent or counted
    #[command(after_help = TRACE_EXAMPLE)]
    Trace {
        /// The number of the port that it comes from
        #[arg(value_parser = clap::value_parser!(u16).range(0..511))]
        port: u16,
        /// Its bytes, in hexadecimal
        #[arg(required = true)]
        frame: Vec<String>,
        #[command(flatten)]
        target: Target,
    },
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Check { program, p4info } => {
            check(P4::read(Some(program), p4info)?.context("there is no program")?)
        }
        Command::Cli { program, target } => {
            Session::open(P4::read(program, None)?, target)?.converse()
        }
        Command::Trace { port, frame, target } => {
            let lines: Vec<String> =
                target.ask(&Request::P4Trace(port, parse_frame(&frame.concat())?))?;
            Ok(say!("{}", lines.join("\n"))?)
        }
    }
}

fn check(files: P4) -> Result<()> {
    let installation = files.installation(1)?;
    let program = installation.program();
    match Compiled::of(program) {
        Ok(compiled) => say!(
            "The program runs in the kernel, as {} instructions, unless the kernel's verifier refuses it.",
            compiled.instructions()
        )?,
        Err(why) => say!("The program runs in the agent, which is slow, because {why}.")?,
    }
    if let Some(why) = program.needs_wire_form() {
        say!("Batches and frames with unfinished checksums go through the agent, because {why}.")?;
        say!("Hosts send none after: ethtool -K IFACE tx off")?;
    }
    if program.uses_paths() {
        say!("It uses ArpPath, so the switch sends Hellos and repairs paths.")?;
    }
    Ok(())
}
