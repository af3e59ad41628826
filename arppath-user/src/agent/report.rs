//! The engine's state, as rows for `arppath show`.

use anyhow::Result;
use arppath_common::{Counters, Datapath, DropReason, Entry, Key, PortCounters, PortId, Table};
use arppath_control::Status;

use super::engine::Engine;
use crate::api::{CountersRow, NeighborRow, PathRow, PortCountersRow, PortRow};
use crate::config::Role;
use crate::dataplane;

/// The row for an entry, unless it has expired and only waits for the sweep.
pub(super) fn path(key: Key, entry: &Entry, ports: &[PortRow]) -> Option<PathRow> {
    let port = entry.port().map(PortId::get);
    let state = match port {
        None if entry.is_broken() => "broken",
        None => return None,
        Some(_) if entry.is_confirmed() => "confirmed",
        Some(_) => "locked",
    };
    Some(PathRow {
        mac: key.mac().to_string(),
        port,
        interface: ports.iter().find(|row| Some(row.port) == port).map(|row| row.interface.clone()),
        state: state.into(),
        local: entry.route.is_local(),
        age_ms: entry.age().as_millis() as u64,
        expires_ms: port.map_or(0, |_| entry.time_left().as_millis() as u64),
    })
}

impl Engine {
    fn each_port(&self) -> impl Iterator<Item = (PortId, String)> {
        self.ports.config.ports.0.iter().map(|(&port, spec)| (port, spec.interface.clone()))
    }

    pub(super) fn port_rows(&self) -> Vec<PortRow> {
        let row = |(port, interface): (PortId, String)| PortRow {
            port: port.get(),
            interface,
            hook: self.ports.dataplane.hook().to_string(),
            role: self.ports.config.ports.0[&port].role.unwrap_or(Role::Auto),
            state: self.control.status(port).map_or("absent", Status::name).into(),
            hosts: self.control.datapath().switch().port(port).hosts(),
            neighbor: self.control.neighbor(port).map(|neighbor| neighbor.name.clone()),
        };
        self.each_port().map(row).collect()
    }

    pub(super) fn neighbor_rows(&self) -> Vec<NeighborRow> {
        let row = |(port, interface)| {
            self.control.neighbor(port).map(|neighbor| NeighborRow {
                port: port.get(),
                interface,
                name: neighbor.name.clone(),
                id: neighbor.id.to_string(),
                device_id: neighbor.device_id,
                remote_port: neighbor.port.get(),
                heard_ms: (dataplane::now() - neighbor.heard_at).as_millis() as u64,
            })
        };
        self.each_port().filter_map(row).collect()
    }

    /// The kernel's counts and the agent's, added up.
    pub(super) fn all_counters(&self) -> Result<Box<Counters>> {
        let mut counters = Box::new(self.ports.dataplane.counters()?);
        *counters += &self.counters;
        Ok(counters)
    }

    pub(super) fn counters_row(&self) -> Result<CountersRow> {
        let counters = self.all_counters()?;
        let row = |(port, interface): (PortId, String)| {
            let PortCounters {
                rx_frames,
                rx_bytes,
                tx_frames,
                tx_bytes,
                dropped_frames,
                dropped_bytes,
            } = counters.port(port);
            PortCountersRow {
                port: port.get(),
                interface,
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
            table_entries,
            table_size,
        })
    }
}
