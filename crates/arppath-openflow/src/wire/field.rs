//! The 40 basic fields: how each is sent, where it is in a key and in a frame, and what it needs.

use arppath_flows::Layer::{self, *};
use arppath_flows::key::{self, Bits};

use self::Format::*;
use self::Need::*;

const BASIC_CLASS: u32 = 0x8000;
/// The bit of `vlan_vid` that says there is a tag.
pub(crate) const VLAN_PRESENT: u128 = 0x1000;

pub(crate) mod ethertype {
    pub(crate) use arppath_common::layout::{ARP, C_TAG, IPV4, IPV6, S_TAG};
    pub(crate) const MPLS: u16 = 0x8847;
    pub(crate) const MPLS_MULTICAST: u16 = 0x8848;
    pub(crate) const PBB: u16 = 0x88e7;
}

/// What a match must say before it may have a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Nothing,
    Port,
    Tag,
    Ether(&'static [u16]),
    Proto(u8),
    /// One of these types of ICMPv6.
    Nd(&'static [u8]),
}

const IP: Need = Ether(&[ethertype::IPV4, ethertype::IPV6]);
const V4: Need = Ether(&[ethertype::IPV4]);
const V6: Need = Ether(&[ethertype::IPV6]);
const ARP: Need = Ether(&[ethertype::ARP]);
const MPLS: Need = Ether(&[ethertype::MPLS, ethertype::MPLS_MULTICAST]);
const PBB: Need = Ether(&[ethertype::PBB]);

/// How people write a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Decimal,
    Hex,
    PortName,
    Mac,
    Ip4,
    Ip6,
}

/// How set-field changes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setter {
    Never,
    /// An even number of bytes into a header, and then so many bits.
    At(Layer, u8, u32),
    IpProtocol,
    TunnelId,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Field {
    pub(crate) number: u8,
    pub(crate) name: &'static str,
    pub(crate) width: u32,
    pub(crate) is_maskable: bool,
    pub(crate) format: Format,
    pub(crate) need: Need,
    pub(crate) place: Bits,
    pub(crate) setter: Setter,
}

macro_rules! fields {
    ($($number:literal $id:ident $name:literal $width:literal $mask:tt $format:ident,
        $need:expr, $place:ident, $setter:expr;)*) => {
        $(
            pub(crate) const $id: &Field = &Field {
                number: $number,
                name: $name,
                width: $width,
                is_maskable: $mask,
                format: $format,
                need: $need,
                place: key::$place,
                setter: { use Setter::*; $setter },
            };
        )*
        /// In the order of their numbers.
        pub(crate) const ALL: &[&Field] = &[$($id),*];
    };
}

fields! {
     0 IN_PORT        "in_port"         32 false PortName, Nothing,   IN_PORT,     Never;
     1 IN_PHY_PORT    "in_phy_port"     32 false PortName, Port,      IN_PHY_PORT, Never;
     2 METADATA       "metadata"        64 true  Hex,      Nothing,   METADATA,    Never;
     3 ETH_DST        "eth_dst"         48 true  Mac,      Nothing,   ETH_DST,     At(Ethernet, 0, 0);
     4 ETH_SRC        "eth_src"         48 true  Mac,      Nothing,   ETH_SRC,     At(Ethernet, 6, 0);
     5 ETH_TYPE       "eth_type"        16 false Hex,      Nothing,   ETH_TYPE,    At(Type, 0, 0);
     6 VLAN_VID       "vlan_vid"        13 true  Hex,      Nothing,   VLAN_VID,    At(Vlan, 0, 3);
     7 VLAN_PCP       "vlan_pcp"         3 false Decimal,  Tag,       VLAN_PCP,    At(Vlan, 0, 0);
     8 IP_DSCP        "ip_dscp"          6 false Decimal,  IP,        IP_DSCP,     At(TrafficClass, 0, 8);
     9 IP_ECN         "ip_ecn"           2 false Decimal,  IP,        IP_ECN,      At(TrafficClass, 0, 14);
    10 IP_PROTO       "ip_proto"         8 false Decimal,  IP,        IP_PROTO,    IpProtocol;
    11 IPV4_SRC       "ipv4_src"        32 true  Ip4,      V4,        IPV4_SRC,    At(Ipv4, 12, 0);
    12 IPV4_DST       "ipv4_dst"        32 true  Ip4,      V4,        IPV4_DST,    At(Ipv4, 16, 0);
    13 TCP_SRC        "tcp_src"         16 false Decimal,  Proto(6),  SRC_PORT,    At(Tcp, 0, 0);
    14 TCP_DST        "tcp_dst"         16 false Decimal,  Proto(6),  DST_PORT,    At(Tcp, 0, 16);
    15 UDP_SRC        "udp_src"         16 false Decimal,  Proto(17), SRC_PORT,    At(Udp, 0, 0);
    16 UDP_DST        "udp_dst"         16 false Decimal,  Proto(17), DST_PORT,    At(Udp, 0, 16);
    17 SCTP_SRC       "sctp_src"        16 false Decimal,  Proto(132), SRC_PORT,   At(Sctp, 0, 0);
    18 SCTP_DST       "sctp_dst"        16 false Decimal,  Proto(132), DST_PORT,   At(Sctp, 0, 16);
    19 ICMPV4_TYPE    "icmpv4_type"      8 false Decimal,  Proto(1),  ICMP_TYPE,   At(Icmpv4, 0, 0);
    20 ICMPV4_CODE    "icmpv4_code"      8 false Decimal,  Proto(1),  ICMP_CODE,   At(Icmpv4, 0, 8);
    21 ARP_OP         "arp_op"          16 false Decimal,  ARP,       ARP_OP,      At(Arp, 6, 0);
    22 ARP_SPA        "arp_spa"         32 true  Ip4,      ARP,       IPV4_SRC,    At(Arp, 14, 0);
    23 ARP_TPA        "arp_tpa"         32 true  Ip4,      ARP,       IPV4_DST,    At(Arp, 24, 0);
    24 ARP_SHA        "arp_sha"         48 true  Mac,      ARP,       ARP_SHA,     At(Arp, 8, 0);
    25 ARP_THA        "arp_tha"         48 true  Mac,      ARP,       ARP_THA,     At(Arp, 18, 0);
    26 IPV6_SRC       "ipv6_src"       128 true  Ip6,      V6,        IPV6_SRC,    At(Ipv6, 8, 0);
    27 IPV6_DST       "ipv6_dst"       128 true  Ip6,      V6,        IPV6_DST,    At(Ipv6, 24, 0);
    28 IPV6_FLABEL    "ipv6_flabel"     20 true  Hex,      V6,        IPV6_FLABEL, At(Ipv6, 0, 12);
    29 ICMPV6_TYPE    "icmpv6_type"      8 false Decimal,  Proto(58), ICMP_TYPE,   At(Icmpv6, 0, 0);
    30 ICMPV6_CODE    "icmpv6_code"      8 false Decimal,  Proto(58), ICMP_CODE,   At(Icmpv6, 0, 8);
    31 IPV6_ND_TARGET "ipv6_nd_target" 128 false Ip6, Nd(&[135, 136]), ND_TARGET,  At(NdTarget, 0, 0);
    32 IPV6_ND_SLL    "ipv6_nd_sll"     48 false Mac, Nd(&[135]), ND_LINK_ADDRESS, At(NdSourceAddress, 0, 0);
    33 IPV6_ND_TLL    "ipv6_nd_tll"     48 false Mac, Nd(&[136]), ND_LINK_ADDRESS, At(NdTargetAddress, 0, 0);
    34 MPLS_LABEL     "mpls_label"      20 false Decimal,  MPLS,      MPLS_LABEL,  At(Mpls, 0, 0);
    35 MPLS_TC        "mpls_tc"          3 false Decimal,  MPLS,      MPLS_TC,     At(Mpls, 0, 20);
    36 MPLS_BOS       "mpls_bos"         1 false Decimal,  MPLS,      MPLS_BOS,    At(Mpls, 0, 23);
    37 PBB_ISID       "pbb_isid"        24 true  Decimal,  PBB,       PBB_ISID,    At(Pbb, 0, 8);
    38 TUNNEL_ID      "tunnel_id"       64 true  Hex,      Nothing,   TUNNEL_ID,   TunnelId;
    39 IPV6_EXTHDR    "ipv6_exthdr"      9 true  Hex,      V6,        IPV6_EXTHDR, Never;
}

impl Field {
    /// The field that an OXM header names, whether it has a mask, and the length of what follows.
    pub(crate) fn of_header(header: u32) -> (Option<&'static Self>, bool, usize) {
        let field = ALL.get((header >> 9) as usize % 128).filter(|_| header >> 16 == BASIC_CLASS);
        (field.copied(), header & 0x100 != 0, usize::from(header as u8))
    }

    pub(crate) fn header(&self, has_mask: bool) -> u32 {
        let len = (self.len() as u32) << u32::from(has_mask);
        (BASIC_CLASS << 16) | (u32::from(self.number) << 9) | (u32::from(has_mask) << 8) | len
    }

    /// How many bytes a value takes. Labels take four.
    pub(crate) fn len(&self) -> usize {
        if self.width == 20 { 4 } else { self.width.div_ceil(8) as usize }
    }

    pub(crate) fn all_ones(&self) -> u128 {
        u128::MAX >> (128 - self.width)
    }
}

/// What is known of the frames that a flow has, as far as any field needs it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Known {
    pub(crate) has_port: bool,
    pub(crate) has_tag: bool,
    pub(crate) ethertype: Option<u16>,
    pub(crate) protocol: Option<u8>,
    pub(crate) icmpv6_type: Option<u8>,
}

impl Known {
    pub(crate) fn learn(&mut self, field: &Field, value: u128) {
        match field {
            IN_PORT => self.has_port = true,
            VLAN_VID => self.has_tag |= value & VLAN_PRESENT != 0,
            ETH_TYPE => self.ethertype = Some(value as u16),
            IP_PROTO => self.protocol = Some(value as u8),
            ICMPV6_TYPE => self.icmpv6_type = Some(value as u8),
            _ => {}
        }
    }

    pub(crate) fn meets(&self, need: Need) -> bool {
        match need {
            Nothing => true,
            Port => self.has_port,
            Tag => self.has_tag,
            Ether(types) => self.ethertype.is_some_and(|it| types.contains(&it)),
            Proto(protocol) => self.meets(IP) && self.protocol == Some(protocol),
            Nd(types) => {
                self.meets(Proto(58)) && self.icmpv6_type.is_some_and(|it| types.contains(&it))
            }
        }
    }
}
