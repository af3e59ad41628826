//! One switch, and a test that speaks LACP, IGMP and MLD to it. The fuzzer uses this too.

#![allow(dead_code, reason = "the tests and the fuzzer each use a part")]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use arppath_common::control::SLOW_PROTOCOLS;
use arppath_common::{DropReason, Instant, MacAddr, PortId, Settings, Timers, fold};
use arppath_control::{Action, Config, MemberState, Native, PortConfig};

pub(crate) const PORTS: u8 = 4;

pub(crate) fn port(number: u8) -> PortId {
    PortId::new(number).unwrap()
}

pub(crate) struct Edge {
    pub(crate) switch: Native,
    pub(crate) now: Instant,
    /// All but its own control frames.
    pub(crate) sent: Vec<(u8, Vec<u8>)>,
    pub(crate) drops: Vec<DropReason>,
}

impl Edge {
    /// The first `bonded` ports are in the bond `b`.
    pub(crate) fn new(bonded: u8) -> Self {
        let timers = Timers::new(Duration::from_secs(1), Duration::from_secs(300));
        let settings = Settings { timers, table_size: 64, link_local_mask: 0, is_proxy: false };
        let now = Instant::default() + Duration::from_secs(1000);
        let mut switch = Native::new(&settings, Config::new("s", 1, 1), now);
        for number in 1..=PORTS {
            if number <= bonded {
                switch.tell(now, |control| control.set_bond(port(number), "b", now));
            }
            switch.add_port(
                port(number),
                PortConfig { max_hosts: 8, ..PortConfig::default() },
                now,
            );
        }
        let mut edge = Self { switch, now, sent: Vec::new(), drops: Vec::new() };
        edge.wait(Duration::from_millis(50));
        edge
    }

    fn collect(&mut self) {
        while let Some(action) = self.switch.next_action() {
            match action {
                Action::Send(on, frame) if frame[12..14] != [0x88, 0xb5] => {
                    self.sent.push((on.get(), frame))
                }
                Action::Drop(.., reason) => self.drops.push(reason),
                _ => {}
            }
        }
    }

    pub(crate) fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.switch.deadline() <= end {
            self.now = self.now.max(self.switch.deadline());
            self.switch.tell(self.now, |_| ());
            assert!(self.switch.deadline() > self.now, "the switch would spin");
            self.collect();
        }
        self.now = end;
    }

    /// Gives the ports that the frame leaves on at once, in order.
    pub(crate) fn arrive(&mut self, on: u8, frame: &[u8]) -> Vec<u8> {
        let before = self.sent.len();
        self.switch.receive(port(on), frame.into(), self.now);
        self.collect();
        let mut ports: Vec<_> =
            self.sent[before..].iter().filter(|it| it.1 == frame).map(|it| it.0).collect();
        ports.sort();
        ports
    }

    pub(crate) fn member(&self, number: u8) -> MemberState {
        self.switch.control().bond(port(number)).unwrap().1
    }

    /// What a port last said of itself in LACP.
    pub(crate) fn actor(&self, on: u8) -> Vec<u8> {
        let is_its = |it: &&(u8, Vec<u8>)| it.0 == on && it.1[12..15] == [0x88, 0x09, 1];
        self.sent.iter().rfind(is_its).map_or(vec![0; 18], |it| it.1[18..36].into())
    }
}

pub(crate) fn ethernet(to: MacAddr, from: u8, ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&to.octets()[..], &[2, 0, 0, 0, 0, from], &ethertype.to_be_bytes(), payload].concat()
}

/// From a port of the partner `system`, which believes `us` of the switch's.
pub(crate) fn lacpdu(system: u8, port: u8, state: u8, us: &[u8]) -> Vec<u8> {
    let actor = [0, 1, 2, 0, 0, 0, 0, system, 0, 9, 0, 1, 0, port, state, 0, 0, 0];
    let body = [&[1, 1, 1, 20][..], &actor, &[2, 20], us, &[3, 16], &[0; 66]].concat();
    ethernet(SLOW_PROTOCOLS, system, 0x8809, &body)
}

/// Writes the checksum of `bytes`, and of what goes `before` them, at an offset in them.
fn seal(bytes: &mut [u8], at: usize, before: &[u8]) {
    if let Some(place) = bytes.get_mut(at..at + 2) {
        place.fill(0);
        let all = [before, bytes, &[0]].concat();
        let sum = fold(all.as_chunks().0.iter().map(|&it| u64::from(u16::from_be_bytes(it))).sum());
        bytes[at..at + 2].copy_from_slice(&(!sum).to_be_bytes());
    }
}

/// An IP packet for a group. IGMP and ICMPv6 get their checksum, and ICMPv6 a Router Alert.
pub(crate) fn multicast(from: u8, group: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut payload = payload.to_vec();
    match group {
        IpAddr::V4(group) => {
            let [high, low] = (20 + payload.len() as u16).to_be_bytes();
            let mut header = [
                &[0x45, 0, high, low, 0, 0, 0, 0, 1, protocol, 0, 0, 10, 0, 0, from][..],
                &group.octets(),
            ]
            .concat();
            seal(&mut header, 10, &[]);
            seal(&mut payload, 2, &[]);
            let to = MacAddr::from_bits(0x0100_5e00_0000 | u64::from(group.to_bits() & 0x7f_ffff));
            ethernet(to, from, 0x0800, &[header, payload].concat())
        }
        IpAddr::V6(group) => {
            let addresses =
                [Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, from.into()).octets(), group.octets()]
                    .concat();
            let len = payload.len() as u16;
            seal(&mut payload, 2, &[&addresses[..], &len.to_be_bytes(), &[0, protocol]].concat());
            let [high, low] = (len + 8).to_be_bytes();
            let packet = [
                &[0x60, 0, 0, 0, high, low, 0, 1][..],
                &addresses,
                &[protocol, 0, 5, 2, 0, 0, 1, 0],
                &payload,
            ];
            ethernet(
                MacAddr::from_bits(0x3333_0000_0000 | u64::from(group.to_bits() as u32)),
                from,
                0x86dd,
                &packet.concat(),
            )
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Protocol {
    Lacp,
    Igmp,
    Mld,
}

/// Plays any bytes as frames and pauses. The switch must neither panic nor spin, and a flood must
/// leave at most once for each link.
pub(crate) fn play(protocol: Protocol, mut script: &[u8]) {
    let bonded = if protocol == Protocol::Lacp { 3 } else { 0 };
    let mut edge = Edge::new(bonded);
    while let Some((&[operation, a, b, len], rest)) = script.split_first_chunk() {
        let (bytes, rest) = rest.split_at(usize::from(len % 64).min(rest.len()));
        script = rest;
        let on = 1 + (operation >> 6);
        let typed = |kinds: &[u8]| [&[kinds[usize::from(a) % kinds.len()]], bytes].concat();
        let mut frame = match protocol {
            Protocol::Lacp => lacpdu(1 + a % 2, on, b, &edge.actor(on)),
            Protocol::Igmp => multicast(
                on,
                Ipv4Addr::new(239, 0, 0, b).into(),
                2,
                &typed(&[0x11, 0x12, 0x16, 0x17, 0x22, 0x30]),
            ),
            Protocol::Mld => multicast(
                on,
                Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, b.into()).into(),
                58,
                &typed(&[130, 131, 132, 143, 151]),
            ),
        };
        match operation % 8 {
            0 => edge.wait(Duration::from_millis(u64::from(a) << (b % 6))),
            1 => edge.switch.tell(edge.now, |it| it.set_carrier(port(on), a % 4 != 0, edge.now)),
            2 => frame.truncate(14 + usize::from(b)),
            3 => frame
                .iter_mut()
                .skip(12 + usize::from(b % 64))
                .zip(bytes)
                .for_each(|(to, byte)| *to = *byte),
            _ => {}
        }
        edge.arrive(on, &frame);
        let ports = edge.arrive(PORTS, &ethernet(MacAddr::BROADCAST, PORTS, 0x88b6, &[0; 46]));
        assert!(ports.iter().filter(|&&it| it <= bonded).count() <= 1, "a flood left on {ports:?}");
    }
}
