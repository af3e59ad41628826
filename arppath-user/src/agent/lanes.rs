//! Bundles, multipath and multicast groups, as rows for `arppath show` and as lines for the log.

use arppath_common::networks::Network;
use arppath_common::{Datapath, Key, PortId, Table};
use arppath_control::MemberState;
use tracing::{info, warn};

use super::engine::Engine;
use super::report::vlan_of;
use crate::api::{MulticastRow, MultipathRow, WayRow};
use crate::dataplane;

impl Engine {
    /// Says why a port of a bond carries nothing, each time that it changes.
    pub(super) fn name_bad_members(&mut self) {
        for (&port, spec) in self.ports.config.ports.iter().filter(|it| it.1.bond.is_some()) {
            let Some((bond, state)) = self.control.bond(port) else { continue };
            if self.members.insert(port, state) == Some(state) {
                continue;
            }
            let name =
                format!("port {} ({}) of the bond {bond}", self.ports.number(port), spec.interface);
            match state {
                MemberState::Active => info!("{name} has agreed with its partner"),
                MemberState::Alone => {
                    warn!("{name} carries all its frames, since no port of it hears LACP")
                }
                MemberState::NoPartner => warn!("{name} hears no LACP, and is not used"),
                MemberState::OneWay => warn!("{name} is not heard by its partner, and is not used"),
                MemberState::OtherPartner => {
                    warn!("{name} leads to another partner than the others do, and is not used")
                }
                MemberState::Looped => warn!("{name} leads back to this switch, and is not used"),
                _ => {}
            }
        }
    }

    /// Rows for ports among which flows are spread, each with its share of their flows.
    fn way_rows(&self, ports: impl IntoIterator<Item = PortId>) -> Vec<WayRow> {
        let mut ports: Vec<_> =
            ports.into_iter().filter(|&it| self.ports.config.ports.get(it).is_some()).collect();
        ports.sort_by_key(|&port| self.ports.number(port));
        let total: u32 = ports.iter().map(|&port| self.control.flows(port).count).sum();
        let row = |&port: &PortId| {
            let (bond, flows) = (self.control.bond(port), self.control.flows(port));
            let state = bond.filter(|it| it.1 != MemberState::Active).map(|it| it.1.name());
            let status = self.control.status(port).map_or("absent", |it| it.name());
            let is_open = self.control.datapath().switch().port(port).state().forwards();
            WayRow {
                port: self.ports.number(port),
                interface: self.ports.spec(port).interface.clone(),
                bond: self.ports.spec(port).bond.as_ref().map(|it| it.0.clone()),
                neighbor: self.control.neighbor(port).map(|it| it.name.clone()),
                state: state.unwrap_or(if is_open { "active" } else { status }).into(),
                speed_mbps: self.speed_of(port),
                flows: flows.count,
                heavy_flows: flows.heavy,
                share_percent: (100 * flows.count + total / 2).checked_div(total).unwrap_or(0),
            }
        };
        ports.iter().map(row).collect()
    }

    /// The ports of each bond, and of each bundle of cables to a neighbour.
    fn bundles(&self) -> Vec<Vec<PortId>> {
        let of = |(port, spec): (PortId, &crate::config::PortSpec)| match &spec.bond {
            Some(_) => {
                Some(self.each_port().filter(|it| it.1.bond == spec.bond).map(|it| it.0).collect())
            }
            None => Some(self.control.bundle(port)).filter(|it| it.len() > 1),
        };
        let mut bundles: Vec<_> = self.each_port().filter_map(of).collect();
        bundles.sort();
        bundles.dedup();
        bundles
    }

    pub(super) fn bundle_rows(&self) -> Vec<WayRow> {
        self.bundles().into_iter().flat_map(|ports| self.way_rows(ports)).collect()
    }

    /// One row for each port that shares flows with others. Under multipath, all links to switches do.
    pub(super) fn share_rows(&self) -> Vec<WayRow> {
        let is_link = |&port: &PortId| {
            self.ports.config.has_multipath && self.control.neighbor(port).is_some()
        };
        let mut rows = self.way_rows(self.each_port().map(|it| it.0).filter(is_link));
        for row in self.bundle_rows() {
            if rows.iter().all(|it| it.port != row.port) {
                rows.push(row);
            }
        }
        rows.sort_by_key(|it| it.port);
        rows
    }

    /// The ports among which the flows toward an address are spread.
    pub(super) fn ways_toward(&self, key: Key) -> Vec<WayRow> {
        let route = || Table::new(self.control.datapath(), dataplane::now()).get(key).port();
        match self.control.next_hops(key).filter(|it| it.distance > 0) {
            Some(hops) => self.way_rows(hops.ways.iter()),
            None => {
                self.way_rows(route().map(|port| self.control.bundle(port)).unwrap_or_default())
            }
        }
    }

    pub(super) fn multipath_rows(&self) -> Vec<MultipathRow> {
        let (tables, mut known) = (self.control.datapath(), Vec::<(_, Vec<WayRow>)>::new());
        let mut keys: Vec<_> =
            tables.lanes().into_iter().flat_map(|it| it.destinations()).collect();
        keys.sort();
        let row = |key: Key| {
            let hops = self.control.next_hops(key).filter(|it| it.distance > 0)?;
            // Thousands of hosts have a few sets of ports between them.
            let mut ports = Vec::from_iter(hops.ways.iter());
            ports.sort();
            let place = known.iter().position(|it| it.0 == ports).unwrap_or_else(|| {
                known.push((ports.clone(), self.way_rows(ports)));
                known.len() - 1
            });
            Some(MultipathRow {
                mac: key.mac().to_string(),
                vlan: vlan_of(Network::vlan(key.vlan())),
                tenant: Network::of_key(tables.switch(), key).tenant_id(),
                distance: hops.distance,
                ways: known[place].1.clone(),
            })
        };
        keys.into_iter().filter_map(row).collect()
    }

    pub(super) fn multicast_rows(&self) -> Vec<MulticastRow> {
        let row = |group: arppath_control::Group| MulticastRow {
            group: group.address,
            vlan: vlan_of(group.network),
            tenant: group.network.tenant_id(),
            ports: group.ports.iter().map(|&port| self.ports.number(port)).collect(),
            pruned: group.is_pruned,
        };
        self.control.groups().into_iter().map(row).collect()
    }
}
