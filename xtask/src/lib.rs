//! Builds, tests and measures arppath, installing what is missing on the way.

#[path = "../../arppath-user/ebpf/digest.rs"]
mod digest;
mod ebpf;
mod lint;
mod setup;
mod shell;

use anyhow::Result;
use clap::Parser;

use crate::shell::{Run, cargo_with_root};

/// Tasks for people who work on arppath.
#[derive(Parser)]
#[command(name = "cargo xtask")]
enum Task {
    /// Build arppath and run `arppath demo`
    Demo {
        /// Passed to `arppath demo`
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Rebuild the eBPF object from source and run every test against it
    Test {
        /// Passed to the test harness, such as a part of a test's name
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Run rustfmt, clippy, ruff and mypy
    Lint,
    /// Rebuild the committed eBPF object and its digest
    Ebpf,
    /// Measure arppath beside the Linux bridge, Open vSwitch and a bare redirect
    #[command(disable_help_flag = true)]
    Bench {
        /// Passed to the benchmark; try --help
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
}

/// Runs the task that the command line names.
pub fn run() -> Result<()> {
    match Task::parse() {
        Task::Demo { args } => {
            setup::packages(&[setup::BUILD, setup::DEMO])?;
            cargo_with_root("run")?.args(["--release", "--bin", "arppath", "demo"]).args(args).run()
        }
        Task::Test { args } => {
            setup::packages(&[setup::BUILD, setup::DEMO, setup::PEERS, setup::TEST])?;
            let objects = ebpf::build()?;
            let _room = setup::NeighbourRoom::make()?;
            cargo_with_root("test")?
                .args(["--workspace", "--no-fail-fast", "--"])
                .args(args)
                .env("ARPPATH_EBPF_OBJECT", objects.switch)
                .run()
        }
        Task::Lint => lint::run(),
        Task::Ebpf => ebpf::install(),
        Task::Bench { args } => {
            setup::packages(&[setup::BUILD, setup::DEMO, setup::PEERS])?;
            let objects = ebpf::build()?;
            cargo_with_root("bench")?
                .args(["--bench", "switches", "--", "--cable"])
                .arg(objects.cable)
                .args(args)
                .run()
        }
    }
}
