//! The engine's state, as rows for `arppath show`.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use arppath_common::networks::{Alias, Network, VirtualMac};
use arppath_common::{
    Binding, Cast, Counters, Datapath, DropReason, Entry, Key, PortCounters, PortId, Table,
};
use arppath_control::Status;
use arppath_service::rows::{HostRow, PortRow, SwitchRow};

use super::engine::Engine;
use crate::api::{CountersRow, NeighborRow, PathRow, PortCountersRow};
use crate::config::{Origin, PortSpec};
use crate::dataplane::{self, Hook, Tables};

/// The row for an entry, unless it has expired and only waits for the sweep.
pub(super) fn path(tables: &Tables, key: Key, entry: &Entry, ports: &[PortRow]) -> Option<PathRow> {
    let port = entry.port().map(|port| tables.switch().number_of(port));
    let state = match port {
        None if entry.route.is_silent() => "silent",
        None if entry.is_broken() => "broken",
        None => return None,
        Some(_) if entry.is_confirmed() => "confirmed",
        Some(_) => "locked",
    };
    Some(PathRow {
        mac: key.mac().to_string(),
        vlan: vlan_of(Network::vlan(key.vlan())),
        tenant: Network::of_key(tables.switch(), key).tenant_id(),
        port,
        interface: ports.iter().find(|row| Some(row.port) == port).map(|row| row.interface.clone()),
        state: state.into(),
        local: entry.route.is_local(),
        age_ms: entry.age().as_millis() as u64,
        expires_ms: port.map_or(0, |_| entry.time_left().as_millis() as u64),
    })
}

pub(super) fn vlan_of(network: Network) -> Option<u16> {
    Some(network.vlan_id()).filter(|&id| id != 0)
}

/// The switch's own hosts, in the order of their ports.
pub(super) fn hosts(tables: &Tables) -> Vec<HostRow> {
    if PortId::all().all(|port| tables.switch().port(port).hosts() == 0) {
        return Vec::new();
    }
    let mut ips = HashMap::<_, BTreeSet<_>>::new();
    Binding::all(tables)
        .for_each(|it| _ = ips.entry(it.network.key(it.mac)).or_default().insert(it.ip));
    let row = |(key, entry): (Key, Entry)| {
        let port = tables.switch().number_of(entry.port().filter(|_| entry.route.is_local())?);
        let network = Network::of_key(tables.switch(), key);
        let real =
            VirtualMac::of(key.mac()).and_then(|address| tables.alias(Alias::of_virtual(address)));
        Some(HostRow {
            mac: key.mac().to_string(),
            real_mac: real.unwrap_or(key.mac()).to_string(),
            vlan: vlan_of(network),
            tenant: network.tenant_id(),
            port,
            ips: ips.remove(&key).into_iter().flatten().collect(),
        })
    };
    let mut rows: Vec<_> = Table::new(tables, dataplane::now()).entries().filter_map(row).collect();
    rows.sort_by_key(|row| (row.port, row.key()));
    rows
}

impl Engine {
    pub(super) fn switch_row(&self) -> SwitchRow {
        let (config, (table_entries, table_size)) =
            (&self.ports.config, Table::new(self.control.datapath(), dataplane::now()).usage());
        SwitchRow {
            name: config.name.clone(),
            device_id: config.device_id,
            id: self.control.id().to_string(),
            hook: if self.hooks() == [Hook::Xdp] { Hook::Xdp } else { Hook::Tc }.to_string(),
            cpu_port: config.cpu_port,
            repair: config.repair.to_string(),
            table_entries,
            table_size,
            twin: self.control.twin().map(|id| id.to_string()),
        }
    }

    /// The hooks that the ports are on. With no port, that is tc.
    pub(super) fn hooks(&self) -> Vec<Hook> {
        let has = |hook| self.each_port().any(|(port, _)| self.ports.hook_of(port) == hook);
        match (has(Hook::Xdp), has(Hook::Tc)) {
            (true, true) => vec![Hook::Xdp, Hook::Tc],
            (true, false) => vec![Hook::Xdp],
            (false, _) => vec![Hook::Tc],
        }
    }

    /// In the order of their numbers.
    pub(super) fn each_port(&self) -> impl Iterator<Item = (PortId, &PortSpec)> {
        let mut ports: Vec<_> =
            self.ports.config.ports.iter().map(|(&port, spec)| (port, spec)).collect();
        ports.sort_by_key(|&(port, _)| self.ports.number(port));
        ports.into_iter()
    }

    pub(super) fn port_rows(&self) -> Vec<PortRow> {
        let row = |(port, spec): (PortId, &PortSpec)| {
            let networks = spec.networks().unwrap_or_default();
            let ([_, trunk, ..], vlan) = (networks.settings(), vlan_of(networks.untagged));
            PortRow {
                port: self.ports.number(port),
                interface: spec.interface.clone(),
                local: spec.origin == Origin::Local,
                hook: self.ports.hook_of(port).to_string(),
                role: spec.role().to_string(),
                state: self.control.status(port).map_or("absent", Status::name).into(),
                hosts: self.control.datapath().switch().port(port).hosts(),
                neighbor: self.control.neighbor(port).map(|neighbor| neighbor.name.clone()),
                vlan: vlan.filter(|_| trunk.is_none()),
                native: vlan.filter(|_| trunk.is_some()),
                trunk,
                tenant: networks.untagged.tenant_id(),
            }
        };
        self.each_port().map(row).collect()
    }

    pub(super) fn neighbor_rows(&self) -> Vec<NeighborRow> {
        let row = |(port, spec): (PortId, &PortSpec)| {
            self.control.neighbor(port).map(|neighbor| NeighborRow {
                port: self.ports.number(port),
                interface: spec.interface.clone(),
                name: neighbor.name.clone(),
                id: neighbor.id.to_string(),
                device_id: neighbor.device_id,
                remote_port: neighbor.number,
                heard_ms: (dataplane::now() - neighbor.heard_at).as_millis() as u64,
            })
        };
        self.each_port().filter_map(row).collect()
    }

    /// The kernel's counts and the agent's, added up.
    pub(super) fn all_counters(&self) -> Result<Box<Counters>> {
        let mut sum = Box::<Counters>::default();
        self.counters_by_cast()?.iter().for_each(|counters| *sum += counters);
        Ok(sum)
    }

    /// The same for each [`Cast`], in order.
    pub(super) fn counters_by_cast(&self) -> Result<Vec<Counters>> {
        let mut all = self.ports.dataplane.lock().counters_by_cast()?;
        all.iter_mut().zip(&*self.counters).for_each(|(sum, own)| *sum += own);
        for &port in self.ports.open.keys() {
            let lost = self.frames_lost_in_sockets(port);
            all[Cast::Multicast as usize].lost(port, lost, DropReason::PuntQueueFull);
        }
        Ok(all)
    }

    pub(super) fn counters_row(&self) -> Result<CountersRow> {
        let counters = self.all_counters()?;
        let row = |(port, spec): (PortId, &PortSpec)| {
            let PortCounters {
                rx_frames,
                rx_bytes,
                tx_frames,
                tx_bytes,
                dropped_frames,
                dropped_bytes,
            } = counters.port(port);
            PortCountersRow {
                port: self.ports.number(port),
                interface: spec.interface.clone(),
                rx_frames,
                rx_bytes,
                tx_frames,
                tx_bytes,
                dropped_frames,
                dropped_bytes,
            }
        };
        let repair = self.control.repair_stats();
        let repair = [
            ("requested", repair.requested),
            ("announced", repair.announced),
            ("repaired", repair.repaired),
            ("repair_time_us", repair.repair_time.as_micros() as u64),
            ("carried", repair.carried),
            ("moved", repair.moved),
            ("loops_broken", repair.loops_broken),
        ];
        let (table_entries, table_size) =
            Table::new(self.control.datapath(), dataplane::now()).usage();
        Ok(CountersRow {
            ports: self.each_port().map(row).collect(),
            drops: DropReason::ALL
                .iter()
                .map(|&reason| (reason.name().into(), counters.drops(reason)))
                .collect(),
            repair: repair.into_iter().map(|(name, count)| (name.into(), count)).collect(),
            proxied: self.control.datapath().switch().proxied.get(),
            table_entries,
            table_size,
        })
    }
}
