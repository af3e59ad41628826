//! The command line.

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
pub(crate) struct Options {
    /// What to measure [default: everything but conformance and endurance]
    pub(crate) sections: Vec<Section>,
    /// How many times to measure each thing
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub(crate) rounds: u32,
    /// How long endurance runs
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(6..=170))]
    pub(crate) minutes: u32,
    /// Another build of arppath, to take turns with this one in forwarding
    #[arg(long, value_name = "PROGRAM")]
    pub(crate) against: Option<PathBuf>,
    /// BMv2's simple_switch, to take turns with this one in p4
    #[arg(long, value_name = "PROGRAM", requires = "bmv2_cli")]
    pub(crate) bmv2: Option<PathBuf>,
    /// Its simple_switch_CLI
    #[arg(long, value_name = "PROGRAM", requires = "bmv2")]
    pub(crate) bmv2_cli: Option<PathBuf>,
    #[arg(long, hide = true)]
    pub(crate) cable: PathBuf,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    pub(crate) bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Section {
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
    /// OpenFlow with a learning controller, beside the bridge and Open vSwitch, and many flows
    Openflow,
    /// A P4 router beside the cable, and repair behind the ArpPath extern
    P4,
    /// Bundles and multipath: TCP over shaped links, cuts, and small frames
    Paths,
    /// All of os-ken's switch tester, with its timed cases for groups and meters
    Conformance,
    /// A minute with every core saturated
    Overload,
    /// Memory and descriptors over a long run
    Endurance,
}
