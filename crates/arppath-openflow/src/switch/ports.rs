//! The ports, as controllers see and configure them.

use std::collections::{BTreeMap, BTreeSet};

use arppath_common::{Instant, PortCounters, PortId};
use arppath_flows::layout::{self, Root, config, port};

use crate::wire::error::port::{BAD_HW_ADDR, BAD_PORT};
use crate::wire::error::{Result, require};
use crate::wire::header::kind;
use crate::wire::request::PortMod;
use crate::wire::writer::{Writer, message, written};

/// What a port can do now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortStatus {
    /// Its interface has been set down.
    Off,
    /// It has no carrier.
    Down,
    /// It has yet to find what is on it, or its neighbour has stopped answering.
    Waiting,
    /// ARP-Path keeps it closed, since it would close a loop.
    Blocked,
    /// It forwards.
    Live,
}

/// A port whose interface is there.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Port {
    pub id: PortId,
    /// Its number, or none for the local port.
    pub number: Option<u16>,
    pub name: String,
    pub mac: [u8; 6],
    pub status: PortStatus,
    /// 0 if it is not known.
    pub megabits: u32,
    pub is_half_duplex: bool,
    pub counters: PortCounters,
}

#[derive(Debug)]
struct Known {
    port: Port,
    added_at: Instant,
    /// What controllers last heard of it.
    description: Vec<u8>,
}

/// A port-status message, and its reason.
pub(super) type Status = (u8, Vec<u8>);

const ADDED: u8 = 0;
const DELETED: u8 = 1;
const MODIFIED: u8 = 2;

/// By OpenFlow's numbers. Their configuration is in the root, where it outlives the agent.
#[derive(Debug, Default)]
pub(super) struct Ports(BTreeMap<u32, Known>);

impl Ports {
    /// Takes all the ports that there are now.
    pub(super) fn set(&mut self, root: &Root, ports: Vec<Port>, now: Instant) -> Vec<Status> {
        let ports: BTreeMap<_, _> =
            ports.into_iter().map(|it| (it.number.map_or(port::LOCAL, u32::from), it)).collect();
        for id in PortId::all() {
            let number = root.port(id).number;
            if number != 0 && ports.get(&number).is_none_or(|it| it.id != id) {
                root.set_port(id, layout::Port::default());
            }
        }
        let gone = self
            .0
            .extract_if(.., |number, it| ports.get(number).is_none_or(|new| new.id != it.port.id));
        let mut news: Vec<_> = gone.map(|(_, it)| status(DELETED, &it.description)).collect();
        for (number, port) in ports {
            let off = if port.status == PortStatus::Off { config::PORT_DOWN } else { 0 };
            let config = (root.port(port.id).config & !config::PORT_DOWN) | off;
            if root.port(port.id) != (layout::Port { number, config }) {
                root.set_port(port.id, layout::Port { number, config });
            }
            let description = describe(number, &port, config);
            let old = self.0.get(&number);
            if old.is_none_or(|old| old.description != description) {
                news.push(status(if old.is_some() { MODIFIED } else { ADDED }, &description));
            }
            let added_at = old.map_or(now, |old| old.added_at);
            self.0.insert(number, Known { port, added_at, description });
        }
        news
    }

    /// Changes all of a port's configuration but whether it is down, which follows its interface.
    pub(super) fn configure(
        &mut self,
        root: &Root,
        change: PortMod,
    ) -> Result<(PortId, Option<Status>)> {
        let Known { port, description, .. } = self.0.get_mut(&change.number).ok_or(BAD_PORT)?;
        require(port.mac == change.mac, BAD_HW_ADDR)?;
        let (old, mask) = (root.port(port.id).config, change.mask & !config::PORT_DOWN);
        let config = (old & !mask) | (change.config & mask);
        root.set_port(port.id, layout::Port { number: change.number, config });
        *description = describe(change.number, port, config);
        Ok((port.id, (config != old).then(|| status(MODIFIED, description))))
    }

    pub(super) fn has(&self, number: u32) -> bool {
        self.0.contains_key(&number)
    }

    pub(super) fn live(&self) -> BTreeSet<u32> {
        self.0.iter().filter(|it| it.1.port.status == PortStatus::Live).map(|it| *it.0).collect()
    }

    pub(super) fn descriptions(&self) -> Vec<Vec<u8>> {
        self.0.values().map(|it| it.description.clone()).collect()
    }

    /// Those of one port, or of all. A counter that the switch does not keep is all ones.
    pub(super) fn stats(&self, wanted: u32, now: Instant) -> Vec<Vec<u8>> {
        let stats = |(&number, Known { port, added_at, .. }): (&u32, &Known)| {
            let PortCounters { rx_frames, tx_frames, rx_bytes, tx_bytes, dropped_frames, .. } =
                port.counters;
            written(|out| {
                out.u32(number).pad(4).u64(rx_frames).u64(tx_frames).u64(rx_bytes).u64(tx_bytes);
                out.u64(dropped_frames).bytes(&[0xff; 7 * 8]).duration(now - *added_at)
            })
        };
        self.0.iter().filter(|it| [*it.0, port::ANY].contains(&wanted)).map(stats).collect()
    }
}

fn status(reason: u8, description: &[u8]) -> Status {
    (reason, message(kind::PORT_STATUS, 0, |out| out.u8(reason).pad(7).bytes(description)))
}

fn describe(number: u32, port: &Port, config: u32) -> Vec<u8> {
    let state = match port.status {
        PortStatus::Off | PortStatus::Down => 1,
        PortStatus::Waiting => 0,
        PortStatus::Blocked => 2,
        PortStatus::Live => 4,
    };
    let is_full_duplex = u32::from(!port.is_half_duplex);
    let rate = match port.megabits {
        0 => 0,
        10 => 1 << is_full_duplex,
        100 => 1 << (2 + is_full_duplex),
        1_000 => 1 << (4 + is_full_duplex),
        10_000 => 1 << 6,
        40_000 => 1 << 7,
        100_000 => 1 << 8,
        1_000_000 => 1 << 9,
        _ => 1 << 10,
    };
    written(|out| {
        out.u32(number).pad(4).bytes(&port.mac).pad(2).text(&port.name, 16).u32(config).u32(state);
        // What it advertises and supports, what its peer does and its highest rate are not known.
        out.u32(rate).pad(12).u32(port.megabits.saturating_mul(1000)).pad(4)
    })
}
