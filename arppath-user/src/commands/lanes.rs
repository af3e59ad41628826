//! The listings of bundles, multipath and multicast groups.

use std::io;

use arppath_service::rows::network;

use super::output::{self, or_dash, row};
use crate::api::{MulticastRow, MultipathRow, WayRow};

pub(super) fn bundles(rows: Vec<WayRow>) -> io::Result<()> {
    let cells = |it: &WayRow| {
        let kind = if it.bond.is_some() { "bond" } else { "neighbor" };
        let share = format!("{}%", it.share_percent);
        row![
            it.toward(),
            kind,
            it.port,
            it.interface,
            it.state,
            or_dash(it.speed_mbps),
            it.flows,
            share
        ]
    };
    output::table(
        ["BUNDLE", "KIND", ">PORT", "INTERFACE", "STATE", ">MB/S", ">FLOWS", ">SHARE"],
        rows.iter().map(cells),
    )
}

pub(super) fn multipath(rows: Vec<MultipathRow>) -> io::Result<()> {
    let cells = |it: &MultipathRow| {
        let ways = Some(WayRow::list(&it.ways)).filter(|it| !it.is_empty());
        row![it.mac, network(it.vlan, it.tenant), it.distance, or_dash(ways)]
    };
    output::table(["MAC", "NETWORK", ">LINKS", "NEXT HOPS"], rows.iter().map(cells))
}

pub(super) fn multicast(rows: Vec<MulticastRow>) -> io::Result<()> {
    let cells = |it: &MulticastRow| {
        let ports = it.ports.iter().map(u16::to_string).collect::<Vec<_>>().join(" ");
        let others = if it.pruned { "go without" } else { "get it too, until a querier has asked" };
        row![it.group, network(it.vlan, it.tenant), ports, others]
    };
    output::table(["GROUP", "NETWORK", "PORTS", "OTHER PORTS"], rows.iter().map(cells))
}
