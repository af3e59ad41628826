//! `arppath show`.

use std::collections::BTreeMap;

use anyhow::Result;
use arppath_common::DropReason;
use arppath_service::rows::{HostRow, PortRow, SwitchRow, network};

use super::output::{self, or_dash, row, say, seconds};
use super::{flow, lanes};
use crate::api::{CountersRow, NeighborRow, PathRow, Request, Target};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What to list [default: a summary]
    what: Option<What>,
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
    /// The switch's own hosts, and their IP addresses
    Hosts,
    /// The switches next to this one
    #[value(alias = "neighbours")]
    Neighbors,
    /// Bonds and parallel cables, and each one's share of the flows
    #[value(alias = "bonds")]
    Bundles,
    /// The next hops toward each host under multipath, and each one's share
    Multipath,
    /// The multicast groups that hosts have joined
    Multicast,
    /// Frames by port, drops by reason, and repairs
    Counters,
    /// The counters and more, for Prometheus
    Metrics,
    /// OpenFlow's flows, with what has matched each
    Flows,
    /// Its groups
    Groups,
    /// Its meters
    Meters,
    /// Its controllers, and why any is not connected
    Controllers,
}

pub(crate) fn run(Args { what, target, json }: &Args) -> Result<()> {
    fn print<T: serde::Serialize>(
        json: bool,
        value: T,
        text: fn(T) -> std::io::Result<()>,
    ) -> Result<()> {
        Ok(if json { output::json(&value) } else { text(value) }?)
    }
    let Some(what) = what else { return print(*json, summaries(target)?, summary) };
    if let SwitchRow { twin: Some(twin), device_id, .. } = target.ask_one(&Request::Switch)? {
        eprintln!(
            "arppath: warning: the switch {twin} has tenants and the device id {device_id} too; give each its own"
        );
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
        What::Flows => print(*json, target.ask(&Request::Flows)?, flow::flows),
        What::Groups => print(*json, target.ask(&Request::Groups)?, flow::groups),
        What::Meters => print(*json, target.ask(&Request::Meters)?, flow::meters),
        What::Controllers => print(*json, target.ask(&Request::Controllers)?, flow::controllers),
        What::Hosts => print(*json, target.ask(&Request::Hosts)?, hosts),
        What::Ports => print(*json, target.ask(&Request::Ports)?, ports),
        What::Neighbors => print(*json, target.ask(&Request::Neighbors)?, neighbors),
        What::Bundles => print(*json, target.ask(&Request::Bundles)?, lanes::bundles),
        What::Multipath => print(*json, target.ask(&Request::Multipath)?, lanes::multipath),
        What::Multicast => print(*json, target.ask(&Request::Multicast)?, lanes::multicast),
        What::Counters => print(*json, target.ask_one(&Request::Counters)?, counters),
    }
}

/// One switch at a glance.
#[derive(serde::Serialize)]
struct Summary {
    switch: SwitchRow,
    ports: Vec<PortRow>,
    /// Only the reasons that have occurred.
    drops: BTreeMap<String, u64>,
}

/// That of the named switch, or else those of all.
fn summaries(target: &Target) -> Result<Vec<Summary>> {
    let summary = |target: &Target| {
        let mut drops = target.ask_one::<CountersRow>(&Request::Counters)?.drops;
        drops.retain(|_, count| *count > 0);
        Ok(Summary {
            switch: target.ask_one(&Request::Switch)?,
            ports: target.ask(&Request::Ports)?,
            drops,
        })
    };
    match Target::all()? {
        all if all.len() > 1 && target.name.is_none() => all.iter().map(summary).collect(),
        _ => Ok(vec![summary(target)?]),
    }
}

fn summary(switches: Vec<Summary>) -> std::io::Result<()> {
    let dropped = |it: &Summary| {
        let drops: Vec<_> =
            it.drops.iter().map(|(reason, count)| format!("{count} {reason}")).collect();
        or_dash(Some(drops.join(", ")).filter(|it| !it.is_empty()))
    };
    if let [only] = &switches[..] {
        let SwitchRow { name, device_id, table_entries, table_size, .. } = &only.switch;
        say!("{name}: device {device_id}, {table_entries} of {table_size} addresses\n")?;
        ports(only.ports.clone())?;
        return say!("\ndropped: {}", dropped(only));
    }
    let cells = |it: &Summary| {
        let count = |state: &str| it.ports.iter().filter(|port| port.state == state).count();
        let (fabric, edge) = (count("fabric"), count("edge"));
        let hosts: u64 = it.ports.iter().map(|port| port.hosts).sum();
        row![
            it.switch.name,
            fabric,
            edge,
            it.ports.len() - fabric - edge,
            hosts,
            it.switch.table_entries,
            dropped(it)
        ]
    };
    output::table(
        ["SWITCH", ">FABRIC", ">EDGE", ">CLOSED", ">HOSTS", ">ADDRESSES", "DROPPED"],
        switches.iter().map(cells),
    )
}

fn table(rows: Vec<PathRow>) -> std::io::Result<()> {
    let cells = |it: PathRow| {
        let place = if it.local { "local" } else { "remote" };
        row![
            it.mac,
            network(it.vlan, it.tenant),
            or_dash(it.port),
            or_dash(it.interface),
            it.state,
            place,
            seconds(it.age_ms),
            seconds(it.expires_ms)
        ]
    };
    output::table(
        ["MAC", "NETWORK", ">PORT", "INTERFACE", "STATE", "HOST", ">AGE", ">EXPIRES"],
        rows.into_iter().map(cells),
    )
}

fn ports(rows: Vec<PortRow>) -> std::io::Result<()> {
    let cells = |it: PortRow| {
        row![
            it.port,
            it.interface,
            it.hook,
            it.role,
            it.state,
            it.hosts,
            or_dash((it.state != "fabric").then(|| it.networks())),
            or_dash(if it.local { Some("this machine") } else { it.neighbor.as_deref() })
        ]
    };
    output::table(
        [">PORT", "INTERFACE", "HOOK", "ROLE", "STATE", ">HOSTS", "NETWORK", "NEIGHBOR"],
        rows.into_iter().map(cells),
    )
}

fn hosts(rows: Vec<HostRow>) -> std::io::Result<()> {
    let cells = |it: HostRow| {
        let ips = it.ips.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        row![it.port, it.real_mac, it.network(), or_dash(it.tenant.and(Some(&it.mac))), ips]
    };
    output::table([">PORT", "MAC", "NETWORK", "VIRTUAL MAC", "IP"], rows.into_iter().map(cells))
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
    say!("\nanswered by the proxy: {}", counters.proxied)?;
    say!("table: {} of {} addresses", counters.table_entries, counters.table_size)
}
