//! `arppath flow`, and the listings of an OpenFlow switch.

use std::io;

use anyhow::Result;
use arppath_openflow::{FlowRow, GroupRow, MeterRow, PartRow};

use super::output::{self, or_dash, row, say, seconds};
use crate::api::{ControllerRow, Request, Target};

const EXAMPLES: &str = "\
Examples:
  arppath flow trace in_port=1,tcp,ipv4_dst=10.0.0.2,tcp_dst=22
  arppath flow trace in_port=2,arp,vlan_vid=10,eth_dst=ff:ff:ff:ff:ff:ff
  arppath flow trace in_port=1 020000000002020000000001080045000014...";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Explain, table by table, what would become of a frame; nothing is sent or counted
    #[command(after_help = EXAMPLES)]
    Trace {
        /// in_port=N, and then a protocol and fields, or the frame in hexadecimal
        #[arg(required = true, value_name = "FRAME")]
        words: Vec<String>,
        #[command(flatten)]
        target: Target,
    },
}

pub(crate) fn run(Command::Trace { words, target }: Command) -> Result<()> {
    let lines: Vec<String> = target.ask(&Request::TraceFlow(words.join(" ")))?;
    Ok(say!("{}", lines.join("\n"))?)
}

pub(super) fn flows(rows: Vec<FlowRow>) -> io::Result<()> {
    let cells = |it: FlowRow| {
        let timeouts = [("idle", it.idle_timeout), ("hard", it.hard_timeout)]
            .into_iter()
            .filter(|it| it.1 != 0);
        let timeouts: Vec<_> = timeouts.map(|(kind, time)| format!("{kind} {time}s")).collect();
        let timeouts = or_dash((!timeouts.is_empty()).then(|| timeouts.join(", ")));
        row![
            it.table,
            it.priority,
            it.frames,
            it.bytes,
            seconds(it.age_ms),
            timeouts,
            it.matching,
            it.instructions
        ]
    };
    output::table(
        [">TABLE", ">PRIORITY", ">FRAMES", ">BYTES", ">AGE", "TIMEOUT", "MATCH", "INSTRUCTIONS"],
        rows.into_iter().map(cells),
    )
}

pub(super) fn groups(rows: Vec<GroupRow>) -> io::Result<()> {
    let lines = |it: GroupRow| with_parts(row![it.group, it.frames, it.bytes, it.kind], it.buckets);
    output::table(
        [">GROUP", ">FRAMES", ">BYTES", "TYPE AND BUCKETS"],
        rows.into_iter().flat_map(lines),
    )
}

pub(super) fn meters(rows: Vec<MeterRow>) -> io::Result<()> {
    let lines = |it: MeterRow| with_parts(row![it.meter, it.frames, it.bytes, "in all"], it.bands);
    output::table([">METER", ">FRAMES", ">BYTES", "BANDS"], rows.into_iter().flat_map(lines))
}

fn with_parts(whole: [String; 4], parts: Vec<PartRow>) -> impl Iterator<Item = [String; 4]> {
    let cells = |it: PartRow| row!["", it.frames, it.bytes, format!("  {}", it.description)];
    [whole].into_iter().chain(parts.into_iter().map(cells))
}

pub(super) fn controllers(rows: Vec<ControllerRow>) -> io::Result<()> {
    let cells = |it: ControllerRow| {
        row![it.target, it.state, or_dash(it.role), or_dash(it.from), or_dash(it.error)]
    };
    output::table(["TARGET", "STATE", "ROLE", "FROM", "LAST ERROR"], rows.into_iter().map(cells))
}
