//! Builds, tests and measures arppath, installing what is missing on the way.

mod circles;
#[path = "../../arppath-user/ebpf/digest.rs"]
mod digest;
mod ebpf;
mod fuzz;
mod lint;
mod loom;
mod ns3;
mod package;
mod python;
mod setup;
mod shell;
mod soak;
mod upgrade;
mod vm;
mod web;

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
        /// Instead, test on Linux 6.1 and virtio-net NICs, under QEMU
        #[arg(long)]
        vm: bool,
        /// Instead, test beside each released build, and in its place
        #[arg(long, conflicts_with = "vm")]
        upgrade: bool,
        /// Passed to the test harness, such as a part of a test's name
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Run the formatters, linters and type checkers
    Lint,
    /// Rebuild the committed eBPF object and its digest
    Ebpf,
    /// Run fault scenarios in the simulator
    Soak {
        /// Each part is 10,000 scenarios on seeds of its own, and runs once for each build
        #[arg(long, value_name = "FIRST-LAST", default_value = "1-10", value_parser = soak::parts)]
        parts: std::ops::RangeInclusive<u32>,
        /// Topology files to run one scenario on as well
        files: Vec<std::path::PathBuf>,
    },
    /// Run each fuzz target
    Fuzz {
        /// For how long, each
        #[arg(long, default_value_t = 600)]
        seconds: u32,
        /// Only these targets
        targets: Vec<String>,
    },
    /// Build the ns-3 module, and run one of its examples
    Ns3 {
        /// Such as ring
        #[arg(long, value_name = "NAME")]
        example: Option<String>,
        /// Passed to the example
        #[arg(allow_hyphen_values = true, requires = "example")]
        args: Vec<String>,
    },
    /// Compare ARP-Path with a spanning tree and ECMP: spine-leaf, hosts, backbone, mesh, vl2 or scale
    #[command(disable_help_flag = true)]
    Experiment {
        /// The name and any flags; try --help
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Build a .deb and a tarball
    Package,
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
        Task::Ns3 { example: Some(name), args } => ns3::example(&name, &args),
        Task::Ns3 { .. } => ns3::build(&[]).map(|folder| println!("{}", folder.display())),
        Task::Experiment { args } => ns3::experiment(&args),
        Task::Package => package::run(),
        Task::Test { vm: true, args, .. } => vm::test(&args),
        Task::Test { upgrade: true, args, .. } => upgrade::test(&args),
        Task::Test { args, .. } => {
            setup::packages(&[setup::BUILD, setup::DEMO, setup::PEERS, setup::TEST])?;
            setup::test_controller()?;
            loom::test(&args)?;
            let objects = ebpf::build()?;
            python::CLIENTS.iter().try_for_each(|environment| environment.programs().map(drop))?;
            ns3::build(&[])?;
            let _room = setup::NeighbourRoom::make()?;
            cargo_with_root("test")?
                .args(["--workspace", "--no-fail-fast", "--"])
                .args(args)
                .env("ARPPATH_EBPF_OBJECT", objects.switch)
                .env("ARPPATH_OPENFLOW_OBJECT", objects.openflow)
                .env("ARPPATH_P4_OBJECT", objects.p4)
                .run()
        }
        Task::Soak { parts, files } => soak::run(parts, &files),
        Task::Fuzz { seconds, targets } => fuzz::run(seconds, &targets),
        Task::Lint => lint::run(),
        Task::Ebpf => ebpf::install(),
        Task::Bench { args } => {
            setup::packages(&[setup::BUILD, setup::DEMO, setup::PEERS, setup::BENCH])?;
            python::OS_KEN.programs()?;
            let objects = ebpf::build()?;
            cargo_with_root("bench")?
                .args(["--bench", "switches", "--", "--cable"])
                .arg(objects.cable)
                .args(args)
                .run()
        }
    }
}
