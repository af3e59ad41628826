//! From a packet to its key, and to the place of each header.

use arppath_common::layout::{ARP, C_TAG, ETHERTYPE_AT, IPV4, IPV6, S_TAG};
use arppath_common::verifier::repeat_while;

use crate::hook::{Hook, Part};
use crate::key;
use crate::op::Layer;
use crate::packet::{MPLS, MPLS_MULTICAST, Packet};
use crate::run::{Layers, Run};

pub(crate) const PBB: u16 = 0x88e7;
/// What Open vSwitch gives a frame that has a length in place of a type.
const NO_TYPE: u16 = 0x05ff;
/// The service tag of a backbone frame, and the Ethernet header of the customer's.
pub(crate) const PBB_LEN: usize = 18;
pub(crate) const BOTTOM_OF_STACK: u32 = 1 << 8;
/// No header is shorter than four bytes.
const MAX_HEADERS: u32 = Packet::WINDOW as u32 / 2;

pub(crate) mod protocol {
    pub(super) const HOP_BY_HOP: u8 = 0;
    pub(super) const ICMPV4: u8 = 1;
    pub(crate) const TCP: u8 = 6;
    pub(crate) const UDP: u8 = 17;
    pub(super) const ROUTING: u8 = 43;
    pub(super) const FRAGMENT: u8 = 44;
    pub(super) const ESP: u8 = 50;
    pub(super) const AUTHENTICATION: u8 = 51;
    pub(super) const ICMPV6: u8 = 58;
    pub(super) const NONE: u8 = 59;
    pub(super) const DESTINATION: u8 = 60;
    pub(super) const SCTP: u8 = 132;
}

/// The bits of `ipv6_exthdr`.
mod extension {
    pub(super) const NO_NEXT: u64 = 1;
    pub(super) const ESP: u64 = 1 << 1;
    pub(super) const AUTHENTICATION: u64 = 1 << 2;
    pub(super) const DESTINATION: u64 = 1 << 3;
    pub(super) const FRAGMENT: u64 = 1 << 4;
    pub(super) const ROUTING: u64 = 1 << 5;
    pub(super) const HOP_BY_HOP: u64 = 1 << 6;
    pub(super) const REPEATED: u64 = 1 << 7;
    pub(super) const OUT_OF_ORDER: u64 = 1 << 8;
}

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;

fn is_tag(ethertype: u16) -> bool {
    matches!(ethertype, C_TAG | S_TAG)
}

impl Run {
    pub(crate) fn ensure_parsed<'m>(&mut self, hook: &mut impl Hook<'m>) {
        if !self.is_parsed {
            hook.call(Part::Parse, self);
        }
    }

    /// The fields of the packet as it is now.
    pub fn key<'m>(&mut self, hook: &mut impl Hook<'m>) -> &key::Key {
        self.ensure_parsed(hook);
        self.complete_key();
        &self.key
    }

    /// Adds the fields that are in no header.
    pub(crate) fn complete_key(&mut self) {
        key::METADATA.replace(&mut self.key, self.report.metadata);
        key::TUNNEL_ID.replace(&mut self.key, self.packet.extent.tunnel_id);
    }

    pub(crate) fn parse<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        (self.key, self.layers, self.is_parsed) = ([0; key::WORDS], Layers::default(), true);
        key::IN_PORT.put(&mut self.key, self.report.in_port.into());
        key::IN_PHY_PORT.put(&mut self.key, self.report.in_port.into());
        match self.parse_ethernet() {
            IPV4 => self.parse_ipv4(),
            IPV6 => hook.call(Part::ParseIpv6, self),
            ARP => self.parse_arp(),
            MPLS | MPLS_MULTICAST => self.parse_shim(Layer::Mpls, 4),
            PBB => self.parse_shim(Layer::Pbb, PBB_LEN),
            _ => {}
        }
        if self.layers.get(Layer::Protocol).is_some() && !self.layers.is_later_fragment {
            hook.call(Part::ParseTransport, self);
        }
        Some(())
    }

    fn cursor(&self) -> usize {
        self.layers.cursor.into()
    }

    fn advance(&mut self, len: usize) {
        self.layers.cursor = self.layers.cursor.wrapping_add(len as u16);
    }

    /// Whether so many bytes follow the cursor.
    fn has(&mut self, len: usize) -> bool {
        let (needed, end) = (self.cursor() + len, self.packet.end());
        if needed > end && needed <= end + self.packet.rest() {
            self.layers.is_cut = true;
        }
        needed <= end
    }

    /// The same, within the IP packet. Padding may follow that.
    fn has_in_ip(&mut self, len: usize) -> bool {
        self.cursor() + len <= self.layers.ip_end as usize && self.has(len)
    }

    /// A batch of more than 64 KB has no length.
    fn set_ip_end(&mut self, from: usize, len: u16) {
        self.layers.ip_end = if len == 0 { u32::MAX } else { from as u32 + u32::from(len) };
    }

    fn parse_ethernet(&mut self) -> u16 {
        let start = self.packet.start();
        self.layers.set(Layer::Ethernet, start);
        key::ETH_DST.put(&mut self.key, self.packet.mac(start));
        key::ETH_SRC.put(&mut self.key, self.packet.mac(start + 6));
        self.layers.cursor = (start + ETHERTYPE_AT) as u16;
        if self.skip_tag() {
            const PRESENT: u16 = 0x1000;
            let control = self.packet.u16(start + ETHERTYPE_AT + 2);
            self.layers.set(Layer::Vlan, start + ETHERTYPE_AT + 2);
            key::VLAN_VID.put(&mut self.key, (control | PRESENT).into());
            key::VLAN_PCP.put(&mut self.key, (control >> 13).into());
            repeat_while(MAX_HEADERS, || self.skip_tag());
        }
        let ethertype = self.packet.u16(self.cursor()).max(NO_TYPE);
        self.layers.set(Layer::Type, self.cursor());
        key::ETH_TYPE.put(&mut self.key, ethertype.into());
        self.advance(2);
        ethertype
    }

    fn skip_tag(&mut self) -> bool {
        let has_tag = is_tag(self.packet.u16(self.cursor())) && self.has(6);
        if has_tag {
            self.advance(4);
        }
        has_tag
    }

    fn enter_network(&mut self, layer: Layer) -> usize {
        self.layers.set(layer, self.cursor());
        key::HAS_NETWORK.put(&mut self.key, 1);
        self.cursor()
    }

    /// The first four bytes of a label or of a service tag are laid out as in the key.
    fn parse_shim(&mut self, layer: Layer, len: usize) {
        if self.has(len) {
            let at = self.enter_network(layer);
            key::IPV4_DST.put(&mut self.key, self.packet.u32(at).into());
        }
    }

    fn parse_arp(&mut self) {
        const ETHERNET_AND_IPV4: u64 = 0x0001_0800_0604;
        if self.has(28) && self.packet.mac(self.cursor()) == ETHERNET_AND_IPV4 {
            let at = self.enter_network(Layer::Arp);
            key::ARP_OP.put(&mut self.key, self.packet.u16(at + 6).into());
            key::ARP_SHA.put(&mut self.key, self.packet.mac(at + 8));
            key::IPV4_SRC.put(&mut self.key, self.packet.u32(at + 14).into());
            key::ARP_THA.put(&mut self.key, self.packet.mac(at + 18));
            key::IPV4_DST.put(&mut self.key, self.packet.u32(at + 24).into());
        }
    }

    fn put_traffic_class(&mut self, class: u8) {
        self.layers.set(Layer::TrafficClass, self.cursor());
        key::IP_DSCP.put(&mut self.key, (class >> 2).into());
        key::IP_ECN.put(&mut self.key, class.into());
    }

    fn parse_ipv4(&mut self) {
        const MORE_FRAGMENTS: u16 = 0x2000;
        const OFFSET: u16 = 0x1fff;
        let len = 4 * usize::from(self.packet.u8(self.cursor()) & 0xf);
        if !self.has(20) || len < 20 || !self.has(len) {
            return;
        }
        let at = self.enter_network(Layer::Ipv4);
        self.put_traffic_class(self.packet.u8(at + 1));
        self.set_ip_end(at, self.packet.u16(at + 2));
        let fragment = self.packet.u16(at + 6);
        self.layers.is_fragment = fragment & (MORE_FRAGMENTS | OFFSET) != 0;
        self.layers.is_later_fragment = fragment & OFFSET != 0;
        self.layers.set(Layer::Protocol, at + 9);
        key::IP_PROTO.put(&mut self.key, self.packet.u8(at + 9).into());
        key::IPV4_SRC.put(&mut self.key, self.packet.u32(at + 12).into());
        key::IPV4_DST.put(&mut self.key, self.packet.u32(at + 16).into());
        self.advance(len);
    }

    fn address_at(&self, at: usize) -> [u64; 2] {
        [self.packet.u64(at), self.packet.u64(at + 8)]
    }

    pub(crate) fn parse_ipv6(&mut self) -> Option<()> {
        if !self.has(40) {
            return Some(());
        }
        let at = self.enter_network(Layer::Ipv6);
        let first = self.packet.u32(at);
        self.put_traffic_class((first >> 20) as u8);
        key::IPV6_FLABEL.put(&mut self.key, first.into());
        self.set_ip_end(at + 40, self.packet.u16(at + 4));
        let source = self.address_at(at + 8);
        key::IPV6_SRC.put_halves(&mut self.key, source);
        let destination = self.address_at(at + 24);
        key::IPV6_DST.put_halves(&mut self.key, destination);
        self.layers.set(Layer::Protocol, at + 6);
        self.advance(40);
        repeat_while(MAX_HEADERS, || self.skip_extension().is_some());
        let protocol = self.packet.u8(self.layers.get(Layer::Protocol)?);
        key::IP_PROTO.put(&mut self.key, protocol.into());
        Some(())
    }

    /// Gives nothing at the last header.
    fn skip_extension(&mut self) -> Option<()> {
        let (next, at) = (self.packet.u8(self.layers.get(Layer::Protocol)?), self.cursor());
        let units = usize::from(self.packet.u8(at + 1));
        // The order is that of RFC 8200, section 4.1.
        let (bit, order, len) = match next {
            protocol::HOP_BY_HOP => (extension::HOP_BY_HOP, 1, 8 * units + 8),
            protocol::DESTINATION => {
                (extension::DESTINATION, if self.layers.order < 2 { 2 } else { 7 }, 8 * units + 8)
            }
            protocol::ROUTING => (extension::ROUTING, 3, 8 * units + 8),
            protocol::FRAGMENT => (extension::FRAGMENT, 4, 8),
            protocol::AUTHENTICATION => (extension::AUTHENTICATION, 5, 4 * units + 8),
            protocol::ESP => (extension::ESP, 6, 0),
            protocol::NONE => (extension::NO_NEXT, 8, 0),
            _ => return None,
        };
        self.note_extension(bit, order);
        if len == 0 || !self.has_in_ip(8) || !self.has_in_ip(len) {
            return None;
        }
        if next == protocol::FRAGMENT {
            self.layers.is_fragment = true;
            self.layers.is_later_fragment = self.packet.u16(at + 2) >> 3 != 0;
        } else if next == protocol::ROUTING {
            self.layers.is_routed |= self.packet.u8(at + 3) != 0;
        }
        self.layers.set(Layer::Protocol, at);
        self.advance(len);
        (!self.layers.is_later_fragment).then_some(())
    }

    fn note_extension(&mut self, bit: u64, order: u8) {
        let is_repeated = if bit == extension::DESTINATION {
            order == self.layers.order
        } else {
            key::IPV6_EXTHDR.of(&self.key) & bit != 0
        };
        let bits = bit
            | if is_repeated { extension::REPEATED } else { 0 }
            | if order < self.layers.order { extension::OUT_OF_ORDER } else { 0 };
        key::IPV6_EXTHDR.put(&mut self.key, bits);
        self.layers.order = self.layers.order.max(order);
    }

    /// A first fragment that ends just after the ports still has them.
    pub(crate) fn parse_transport(&mut self) -> Option<()> {
        let (at, is_ipv6) = (self.cursor(), self.layers.get(Layer::Ipv6).is_some());
        let (layer, checksum) = match key::IP_PROTO.of(&self.key) as u8 {
            protocol::TCP => (Layer::Tcp, 16),
            protocol::UDP => (Layer::Udp, 6),
            protocol::SCTP => (Layer::Sctp, 10),
            protocol::ICMPV4 if !is_ipv6 => (Layer::Icmpv4, 2),
            protocol::ICMPV6 if is_ipv6 => (Layer::Icmpv6, 2),
            _ => return Some(()),
        };
        if !self.has_in_ip(4) {
            return Some(());
        }
        self.layers.set(layer, at);
        key::HAS_TRANSPORT.put(&mut self.key, 1);
        key::SRC_PORT.put(&mut self.key, self.packet.u16(at).into());
        if checksum > 2 {
            key::DST_PORT.put(&mut self.key, self.packet.u16(at + 2).into());
        }
        if self.has_in_ip(checksum + 2) {
            self.layers.checksum = (at + checksum) as u16;
        }
        match layer {
            Layer::Tcp => self.advance(4 * usize::from(self.packet.u8(at + 12) >> 4)),
            Layer::Icmpv6 => self.parse_discovery(),
            _ => self.advance(8),
        }
        Some(())
    }

    fn parse_discovery(&mut self) {
        let (at, kind) = (self.cursor(), self.packet.u8(self.cursor()));
        if !matches!(kind, SOLICITATION | ADVERTISEMENT) || !self.has_in_ip(24) {
            return;
        }
        self.layers.set(Layer::NdTarget, at + 8);
        let target = self.address_at(at + 8);
        key::ND_TARGET.put_halves(&mut self.key, target);
        self.advance(24);
        let (wanted, layer) = match kind {
            SOLICITATION => (0x0101, Layer::NdSourceAddress),
            _ => (0x0201, Layer::NdTargetAddress),
        };
        repeat_while(MAX_HEADERS, || {
            let (at, option) = (self.cursor(), self.packet.u16(self.cursor()));
            if !self.has_in_ip(8) {
                return false;
            } else if option == wanted {
                self.layers.set(layer, at + 2);
                key::ND_LINK_ADDRESS.put(&mut self.key, self.packet.mac(at + 2));
            }
            self.advance(8 * usize::from(option as u8));
            option != wanted && option as u8 != 0
        });
    }

    /// The type of what is within all tags, labels and backbone headers, and how far in it starts.
    /// Behind labels, only IP can be told.
    pub fn payload(&mut self) -> (u16, usize) {
        self.is_parsed = false;
        self.layers.cursor = (self.packet.start() + ETHERTYPE_AT + 2) as u16;
        self.counters[0] = self.packet.u16(self.cursor() - 2).into();
        repeat_while(MAX_HEADERS, || self.unwrap().is_some());
        (self.counters[0] as u16, self.cursor() - self.packet.start())
    }

    fn unwrap(&mut self) -> Option<()> {
        let (at, outer) = (self.cursor(), self.counters[0] as u16);
        let (len, inner) = match outer {
            C_TAG | S_TAG => (4, self.packet.u16(at + 2)),
            PBB => (PBB_LEN, self.packet.u16(at + PBB_LEN - 2)),
            MPLS | MPLS_MULTICAST if self.packet.u32(at) & BOTTOM_OF_STACK == 0 => (4, outer),
            MPLS | MPLS_MULTICAST => (4, self.ip_version_at(at + 4)?),
            _ => return None,
        };
        self.has(len).then(|| {
            self.counters[0] = inner.into();
            self.advance(len);
        })
    }

    /// The EtherType of a whole IP header, if one seems to be here.
    pub(crate) fn ip_version_at(&self, at: usize) -> Option<u16> {
        match self.packet.u8(at) >> 4 {
            4 if at + 20 <= self.packet.end() => Some(IPV4),
            6 if at + 40 <= self.packet.end() => Some(IPV6),
            _ => None,
        }
    }
}
