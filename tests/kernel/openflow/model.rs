//! OpenFlow's pipeline, as plainly as it can be written. A frame is a list of headers, a table is
//! searched from the top, and checksums are worked out afresh.

use std::collections::BTreeMap;

use crate::support::openflow::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Ethernet,
    Vlan,
    Mpls,
    Pbb,
    Arp,
    Ipv4,
    Ipv6,
    /// IPv6's options for each hop.
    Options,
    Tcp,
    Udp,
    Sctp,
    Icmp4,
    Icmp6,
    Payload,
}
use Kind::*;

/// Each field that is a run of bits: its number, its header, its first bit and its width.
#[rustfmt::skip]
pub(super) const PLACES: [(u8, Kind, usize, usize); 36] = [
    (3, Ethernet, 0, 48), (4, Ethernet, 48, 48), (6, Vlan, 4, 12), (7, Vlan, 0, 3),
    (8, Ipv4, 8, 6), (9, Ipv4, 14, 2), (8, Ipv6, 4, 6), (9, Ipv6, 10, 2), (11, Ipv4, 96, 32), (12, Ipv4, 128, 32),
    (13, Tcp, 0, 16), (14, Tcp, 16, 16), (15, Udp, 0, 16), (16, Udp, 16, 16), (17, Sctp, 0, 16), (18, Sctp, 16, 16),
    (19, Icmp4, 0, 8), (20, Icmp4, 8, 8),
    (21, Arp, 48, 16), (22, Arp, 112, 32), (23, Arp, 192, 32), (24, Arp, 64, 48), (25, Arp, 144, 48),
    (26, Ipv6, 64, 128), (27, Ipv6, 192, 128), (28, Ipv6, 12, 20),
    (29, Icmp6, 0, 8), (30, Icmp6, 8, 8), (31, Icmp6, 64, 128), (32, Icmp6, 208, 48), (33, Icmp6, 208, 48),
    (34, Mpls, 0, 20), (35, Mpls, 20, 3), (36, Mpls, 23, 1), (37, Pbb, 8, 24), (38, Payload, 0, 64),
];

#[derive(Clone, Debug)]
pub(super) struct Header(pub(super) Kind, pub(super) Vec<u8>);

impl Header {
    fn get(&self, first: usize, width: usize) -> u128 {
        (first..first + width)
            .fold(0, |value, bit| (value << 1) | u128::from((self.1[bit / 8] >> (7 - bit % 8)) & 1))
    }

    pub(super) fn set(&mut self, first: usize, width: usize, value: u128) {
        for (bit, shift) in (first..first + width).rev().zip(0..) {
            self.1[bit / 8] &= !(0x80 >> (bit % 8));
            self.1[bit / 8] |= (((value >> shift) & 1) as u8) << (7 - bit % 8);
        }
    }

    /// Where an Ethernet header or a tag says what follows.
    fn type_at(&self) -> usize {
        8 * self.1.len() - 16
    }

    fn ttl_at(&self) -> Option<usize> {
        [(Mpls, 24), (Ipv4, 64), (Ipv6, 56)].into_iter().find(|it| it.0 == self.0).map(|it| it.1)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Frame {
    pub(super) headers: Vec<Header>,
    pub(super) in_port: u32,
    pub(super) metadata: u64,
    pub(super) tunnel_id: u64,
}

impl Frame {
    /// The index of what follows the outer tags.
    fn network(&self) -> usize {
        1 + self.headers[1..].iter().take_while(|it| it.0 == Vlan).count()
    }

    fn ethertype(&self) -> u128 {
        let last = &self.headers[self.network() - 1];
        last.get(last.type_at(), 16)
    }

    fn set_ethertype(&mut self, ethertype: u16) {
        let at = self.network() - 1;
        let first = self.headers[at].type_at();
        self.headers[at].set(first, 16, ethertype.into());
    }

    /// The outermost header of a kind, if a switch can see it.
    fn find(&self, kind: Kind) -> Option<usize> {
        let is_ip = matches!(self.headers[self.network()].0, Ipv4 | Ipv6);
        let visible = if is_ip { self.headers.len() } else { self.network() + 1 };
        self.headers[..visible].iter().position(|it| it.0 == kind)
    }

    fn place(&self, field: u8) -> Option<(usize, usize, usize)> {
        let icmp6_type = self.find(Icmp6).map(|at| self.headers[at].1[0]);
        if matches!(
            (field, icmp6_type),
            (31..=33, Some(..=134)) | (32, Some(136)) | (33, Some(135))
        ) {
            return None;
        }
        let mut places = PLACES.into_iter().filter(|it| it.0 == field && it.1 != Payload);
        places.find_map(|(_, kind, first, width)| Some((self.find(kind)?, first, width)))
    }

    pub(super) fn get(&self, field: u8) -> Option<u128> {
        let bits = self.place(field).map(|(at, first, width)| self.headers[at].get(first, width));
        let byte = |kind, index: usize| self.find(kind).map(|at| self.headers[at].1[index].into());
        match field {
            0 | 1 => Some(self.in_port.into()),
            2 => Some(self.metadata.into()),
            5 => Some(self.ethertype()),
            6 => Some(bits.map_or(0, |id| id | 0x1000)),
            10 => byte(Options, 0).or(byte(Ipv6, 6)).or(byte(Ipv4, 9)),
            38 => Some(self.tunnel_id.into()),
            39 => self.find(Ipv6).map(|_| if self.find(Options).is_some() { 1 << 6 } else { 0 }),
            _ => bits,
        }
    }

    fn ttl(&self, at: usize) -> Option<u128> {
        self.headers[at].ttl_at().map(|first| self.headers[at].get(first, 8))
    }

    fn set_ttl(&mut self, at: usize, ttl: Option<u128>) {
        if let Some((first, ttl)) = self.headers[at].ttl_at().zip(ttl) {
            self.headers[at].set(first, 8, ttl);
        }
    }

    fn edit(&mut self, action: Action) -> Result<(), Stop> {
        let (network, tag) =
            (self.network(), self.find(Vlan).map(|at| self.headers[at].get(0, 16)));
        let (label, ip) = (self.find(Mpls), self.find(Ipv4).or(self.find(Ipv6)));
        match (action, label, ip) {
            (Action::Set(38, value), ..) => self.tunnel_id = value as u64,
            (Action::Set(field, value), ..) => self
                .place(field)
                .into_iter()
                .for_each(|(at, first, width)| self.headers[at].set(first, width, value)),
            (Action::SetMplsTtl(ttl), Some(at), _) | (Action::SetIpTtl(ttl), _, Some(at)) => {
                self.set_ttl(at, Some(ttl.into()))
            }
            (Action::DecMplsTtl, Some(at), _) | (Action::DecIpTtl, _, Some(at)) => self
                .set_ttl(at, Some(self.ttl(at).filter(|&ttl| ttl > 1).ok_or(Stop::Expired)? - 1)),
            (Action::CopyTtlIn | Action::CopyTtlOut, Some(at), _) if self.ttl(at + 1).is_none() => {
                return Err(Stop::Undefined);
            }
            (Action::CopyTtlIn, Some(at), _) => self.set_ttl(at + 1, self.ttl(at)),
            (Action::CopyTtlOut, Some(at), _) => self.set_ttl(at, self.ttl(at + 1)),
            (Action::PushVlan(ethertype), ..) => {
                let inner = self.headers[0].get(96, 16);
                self.headers
                    .insert(1, Header(Vlan, pack(&[(2, tag.unwrap_or(0) & !0x1000), (2, inner)])));
                self.headers[0].set(96, 16, ethertype.into());
            }
            (Action::PopVlan, ..) if tag.is_some() => {
                let inner = self.headers.remove(1).get(16, 16);
                self.headers[0].set(96, 16, inner);
            }
            (Action::PushMpls, ..) => {
                let first = 0x100 | ip.and_then(|at| self.ttl(at)).unwrap_or(0);
                let bits = label.map_or(first, |at| self.headers[at].get(0, 32) & !0x100);
                self.set_ethertype(0x8847);
                self.headers.insert(network, Header(Mpls, pack(&[(4, bits)])));
            }
            (Action::PopMpls(ethertype), Some(at), _) => {
                let meant = [(0x0800, Ipv4), (0x86dd, Ipv6), (0x8847, Mpls)];
                if !meant.contains(&(ethertype, self.headers[at + 1].0)) {
                    return Err(Stop::Undefined);
                }
                self.headers.remove(at);
                self.set_ethertype(ethertype);
            }
            (Action::PushPbb, ..) => {
                let service = ((tag.unwrap_or(0) >> 13) << 29) | self.get(37).unwrap_or(0);
                let outer = Header(Ethernet, [&self.headers[0].1[..12], &[0x88, 0xe7]].concat());
                self.headers.splice(..0, [outer, Header(Pbb, pack(&[(4, service)]))]);
            }
            (Action::PopPbb, ..) if self.find(Pbb).is_some() => {
                drop(self.headers.drain(..=network))
            }
            _ => {}
        }
        Ok(())
    }

    /// With right checksums, and padded to `least`.
    pub(super) fn bytes(&self, least: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        for Header(kind, header) in self.headers.iter().rev() {
            bytes.splice(..0, header.clone());
            let ip = self.headers.iter().find(|it| matches!(it.0, Ipv4 | Ipv6));
            let addresses =
                ip.map_or(&[][..], |it| if it.0 == Ipv4 { &it.1[12..20] } else { &it.1[8..40] });
            let pseudo = |protocol, len: usize| {
                [addresses, &pack(&[(2, protocol), (2, len as u128)])].concat()
            };
            let (at, covered) = match kind {
                Ipv4 => (10, header.clone()),
                Icmp4 => (2, bytes.clone()),
                Icmp6 => (2, [pseudo(58, bytes.len()), bytes.clone()].concat()),
                Tcp => (16, [pseudo(6, bytes.len()), bytes.clone()].concat()),
                Udp => (6, [pseudo(17, bytes.len()), bytes.clone()].concat()),
                Sctp => {
                    let crc = crc32c(&bytes);
                    bytes[8..12].copy_from_slice(&crc.to_le_bytes());
                    continue;
                }
                _ => continue,
            };
            let sum: u64 =
                covered.chunks(2).map(|pair| number(pair) << (8 * (2 - pair.len()))).sum();
            bytes[at..at + 2].copy_from_slice(&(!(((sum - 1) % 0xffff + 1) as u16)).to_be_bytes());
        }
        bytes.resize(bytes.len().max(least), 0);
        bytes
    }
}

fn crc32c(bytes: &[u8]) -> u32 {
    let bit = |crc: u32, _| (crc >> 1) ^ if crc & 1 == 0 { 0 } else { 0x82f6_3b78 };
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), bit))
}

/// In the order in which an action set runs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Action {
    CopyTtlIn,
    PopVlan,
    PopMpls(u16),
    PopPbb,
    PushMpls,
    PushPbb,
    PushVlan(u16),
    CopyTtlOut,
    DecMplsTtl,
    DecIpTtl,
    SetMplsTtl(u8),
    SetIpTtl(u8),
    Set(u8, u128),
    Group(u32),
    Output(u32),
}

impl Action {
    fn replaces(self, other: Self) -> bool {
        match (self, other) {
            (Self::Set(field, _), Self::Set(other, _)) => field == other,
            _ => std::mem::discriminant(&self) == std::mem::discriminant(&other),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Flow {
    pub(super) table: u8,
    pub(super) priority: u16,
    /// Each field with its value and mask.
    pub(super) fields: Vec<(u8, u128, Option<u128>)>,
    pub(super) apply: Vec<Action>,
    pub(super) clears: bool,
    pub(super) write: Vec<Action>,
    pub(super) metadata: Option<[u64; 2]>,
    pub(super) goto: Option<u8>,
    pub(super) matched: u64,
}

/// A kind, and buckets: each with the port that it watches.
pub(super) type Group = (u8, Vec<(u32, Vec<Action>)>);

enum Stop {
    Expired,
    /// The specification does not say what follows.
    Undefined,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Switch {
    pub(super) ports: Vec<u32>,
    pub(super) flows: Vec<Flow>,
    pub(super) groups: BTreeMap<u32, Group>,
    sent: Vec<(u32, Frame)>,
}

impl Switch {
    /// Each copy of a frame with its port, unless that is not defined.
    pub(super) fn run(&mut self, frame: Frame) -> Option<Vec<(u32, Frame)>> {
        let is_defined = !matches!(self.tables(frame), Err(Stop::Undefined));
        Some(std::mem::take(&mut self.sent)).filter(|_| is_defined)
    }

    fn tables(&mut self, mut frame: Frame) -> Result<(), Stop> {
        let (mut next, mut set) = (Some(0), Vec::new());
        while let Some(table) = next {
            let matches = |&(field, value, mask): &(u8, u128, Option<u128>)| {
                frame.get(field).is_some_and(|has| has & mask.unwrap_or(!0) == value)
            };
            let flows = self
                .flows
                .iter_mut()
                .filter(|it| it.table == table && it.fields.iter().all(matches));
            let Some(flow) = flows.max_by_key(|it| it.priority) else { return Ok(()) };
            flow.matched += 1;
            let flow = flow.clone();
            flow.apply.iter().try_for_each(|&action| self.act(&mut frame, action))?;
            set.retain(|_| !flow.clears);
            set.extend(flow.write);
            if let Some([value, mask]) = flow.metadata {
                frame.metadata = (frame.metadata & !mask) | (value & mask);
            }
            next = flow.goto;
        }
        self.act_as_set(frame, &set)
    }

    fn act_as_set(&mut self, mut frame: Frame, written: &[Action]) -> Result<(), Stop> {
        let mut set = Vec::new();
        for &action in written {
            set.retain(|&old| !action.replaces(old));
            set.push(action);
        }
        let has_group = set.iter().any(|it| matches!(it, Action::Group(_)));
        set.retain(|it| !(has_group && matches!(it, Action::Output(_))));
        set.sort();
        set.into_iter().try_for_each(|action| self.act(&mut frame, action))
    }

    fn act(&mut self, frame: &mut Frame, action: Action) -> Result<(), Stop> {
        let others = self.ports.iter().copied().filter(|&port| port != frame.in_port);
        let ports: Vec<_> = match action {
            Action::Output(ALL | FLOOD) => others.collect(),
            Action::Output(IN_PORT) => vec![frame.in_port],
            Action::Output(CONTROLLER) => vec![CONTROLLER],
            Action::Output(number) => others.filter(|&port| port == number).collect(),
            Action::Group(id) => return self.group(frame, id),
            _ => return frame.edit(action),
        };
        self.sent.extend(ports.into_iter().map(|port| (port, frame.clone())));
        Ok(())
    }

    /// A select group has one live bucket here, since which of several it takes is the switch's choice.
    fn group(&mut self, frame: &Frame, id: u32) -> Result<(), Stop> {
        let (kind, mut buckets) = self.groups[&id].clone();
        if kind == 1 || kind == 3 {
            buckets.retain(|(watched, _)| self.ports.contains(watched));
            buckets.truncate(1);
        }
        buckets.iter().try_for_each(|(_, actions)| match self.act_as_set(frame.clone(), actions) {
            Err(Stop::Expired) => Ok(()),
            outcome => outcome,
        })
    }
}
