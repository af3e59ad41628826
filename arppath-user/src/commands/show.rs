//! `arppath show`.

use anyhow::Result;
use arppath_common::DropReason;

use super::output::{self, or_dash, row, say, seconds};
use crate::api::{CountersRow, NeighborRow, PathRow, PortRow, Request, Target};

#[derive(clap::Args)]
pub(crate) struct Args {
    what: What,
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum What {
    /// The port toward each address
    Table,
    /// What each port has found on its other end
    Ports,
    /// The switches next to this one
    #[value(alias = "neighbours")]
    Neighbors,
    /// Frames by port, drops by reason, and repairs
    Counters,
    /// The counters and more, for Prometheus
    Metrics,
}

pub(crate) fn run(Args { what, target, json }: &Args) -> Result<()> {
    fn print<T: serde::Serialize>(
        json: bool,
        value: T,
        text: fn(T) -> std::io::Result<()>,
    ) -> Result<()> {
        Ok(if json { output::json(&value) } else { text(value) }?)
    }
    match what {
        What::Table => {
            let mut rows: Vec<PathRow> = target.ask(&Request::Table)?;
            rows.sort_unstable_by(|a, b| a.mac.cmp(&b.mac));
            print(*json, rows, table)
        }
        What::Metrics => print(*json, target.ask_one(&Request::Metrics)?, |text: String| {
            say!("{}", text.trim_end())
        }),
        What::Ports => print(*json, target.ask(&Request::Ports)?, ports),
        What::Neighbors => print(*json, target.ask(&Request::Neighbors)?, neighbors),
        What::Counters => print(*json, target.ask_one(&Request::Counters)?, counters),
    }
}

fn table(rows: Vec<PathRow>) -> std::io::Result<()> {
    let cells = |it: PathRow| {
        let place = if it.local { "local" } else { "remote" };
        row![
            it.mac,
            or_dash(it.port),
            or_dash(it.interface),
            it.state,
            place,
            seconds(it.age_ms),
            seconds(it.expires_ms)
        ]
    };
    output::table(
        ["MAC", ">PORT", "INTERFACE", "STATE", "HOST", ">AGE", ">EXPIRES"],
        rows.into_iter().map(cells),
    )
}

fn ports(rows: Vec<PortRow>) -> std::io::Result<()> {
    let cells = |it: PortRow| {
        row![it.port, it.interface, it.hook, it.role, it.state, it.hosts, or_dash(it.neighbor)]
    };
    output::table(
        [">PORT", "INTERFACE", "HOOK", "ROLE", "STATE", ">HOSTS", "NEIGHBOR"],
        rows.into_iter().map(cells),
    )
}

fn neighbors(rows: Vec<NeighborRow>) -> std::io::Result<()> {
    let cells = |it: NeighborRow| {
        row![
            it.port,
            it.interface,
            it.name,
            it.remote_port,
            it.device_id,
            it.id,
            seconds(it.heard_ms)
        ]
    };
    output::table(
        [">PORT", "INTERFACE", "NEIGHBOR", ">ITS PORT", ">DEVICE", "ID", ">HEARD"],
        rows.into_iter().map(cells),
    )
}

fn counters(counters: CountersRow) -> std::io::Result<()> {
    let ports = counters.ports.into_iter().map(|it| {
        row![
            it.port,
            it.interface,
            it.rx_frames,
            it.rx_bytes,
            it.tx_frames,
            it.tx_bytes,
            it.dropped_frames
        ]
    });
    output::table(
        [">PORT", "INTERFACE", ">RX FRAMES", ">RX BYTES", ">TX FRAMES", ">TX BYTES", ">DROPPED"],
        ports,
    )?;
    say!("")?;
    let meaning = |name: &str| {
        DropReason::ALL.iter().find(|reason| reason.name() == name).map_or("", |it| it.meaning())
    };
    let drops = counters
        .drops
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(name, count)| row![name, count, meaning(name)]);
    output::table(["DROP REASON", ">FRAMES", "MEANING"], drops)?;
    say!("")?;
    output::table(
        ["REPAIR", ">COUNT"],
        counters.repair.iter().map(|(name, count)| row![name, count]),
    )?;
    say!("\ntable: {} of {} addresses", counters.table_entries, counters.table_size)
}
