//! From words to a frame, for a trace.

use std::net::{Ipv4Addr, Ipv6Addr};

use arppath_common::MacAddr;

use super::print::RESERVED_PORTS;
use crate::wire::action::Action;
use crate::wire::field::ethertype::*;
use crate::wire::field::{self, Field, Format, Known, Need, Setter, VLAN_PRESENT};
use crate::wire::writer::{Writer, written};

/// Each is an EtherType, and perhaps an IP protocol.
const PROTOCOLS: [(&str, u16, Option<u8>); 13] = [
    ("ip", IPV4, None),
    ("icmp", IPV4, Some(1)),
    ("tcp", IPV4, Some(6)),
    ("udp", IPV4, Some(17)),
    ("sctp", IPV4, Some(132)),
    ("ipv6", IPV6, None),
    ("icmp6", IPV6, Some(58)),
    ("tcp6", IPV6, Some(6)),
    ("udp6", IPV6, Some(17)),
    ("sctp6", IPV6, Some(132)),
    ("arp", ARP, None),
    ("mpls", MPLS, None),
    ("pbb", PBB, None),
];

/// Open vSwitch's names. Each is the first of its fields that the frame can have.
const ALIASES: [(&str, &[&Field]); 15] = [
    ("dl_src", &[field::ETH_SRC]),
    ("dl_dst", &[field::ETH_DST]),
    ("dl_type", &[field::ETH_TYPE]),
    ("dl_vlan", &[field::VLAN_VID]),
    ("dl_vlan_pcp", &[field::VLAN_PCP]),
    ("nw_proto", &[field::IP_PROTO]),
    ("nw_src", &[field::IPV4_SRC, field::ARP_SPA]),
    ("nw_dst", &[field::IPV4_DST, field::ARP_TPA]),
    ("ip_src", &[field::IPV4_SRC]),
    ("ip_dst", &[field::IPV4_DST]),
    ("tp_src", &[field::TCP_SRC, field::UDP_SRC, field::SCTP_SRC]),
    ("tp_dst", &[field::TCP_DST, field::UDP_DST, field::SCTP_DST]),
    ("icmp_type", &[field::ICMPV4_TYPE, field::ICMPV6_TYPE]),
    ("icmp_code", &[field::ICMPV4_CODE, field::ICMPV6_CODE]),
    ("nd_target", &[field::IPV6_ND_TARGET]),
];

/// A frame that is `bytes` once it has had the `edits`.
#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) in_port: u32,
    pub(crate) bytes: Vec<u8>,
    pub(crate) edits: Vec<Action>,
}

/// Reads `in_port=N`, and then protocols and fields, or the frame in hexadecimal.
pub(crate) fn frame(words: &str) -> Result<Frame, String> {
    let (mut known, mut in_port, mut bytes, mut pairs) =
        (Known::default(), None, Vec::new(), Vec::new());
    for word in words.split([',', ' ', '\t', '\r', '\n']).filter(|word| !word.is_empty()) {
        if let Some((name, text)) = word.split_once('=') {
            let fields = fields_named(name)?;
            let mut value =
                value(fields[0], text).ok_or_else(|| format!("{text:?} is no value of {name}"))?;
            if fields[0] == field::VLAN_VID {
                value |= VLAN_PRESENT;
            }
            known.learn(fields[0], value);
            if fields[0] == field::IN_PORT {
                in_port = Some(value as u32)
            } else {
                pairs.push((name, fields, value))
            }
        } else if let Some(&(_, ethertype, protocol)) =
            PROTOCOLS.iter().find(|it| it.0.eq_ignore_ascii_case(word))
        {
            (known.ethertype, known.protocol) = (Some(ethertype), protocol.or(known.protocol));
        } else {
            let digits = word.trim_start_matches("0x").replace(':', "");
            bytes.extend(hex::decode(digits).map_err(|_| {
                format!("{word:?} is no FIELD=VALUE, no protocol such as tcp, and no frame in hexadecimal")
            })?);
        }
    }
    let in_port = in_port.ok_or("say where the frame arrives, as in in_port=1")?;
    if !bytes.is_empty() && (bytes.len() < 14 || !pairs.is_empty() || known.ethertype.is_some()) {
        return Err(
            "a frame in hexadecimal has at least 14 bytes, and takes no field but in_port".into()
        );
    }
    let edit = |(name, fields, value): (&str, Vec<&'static Field>, u128)| match fields
        .iter()
        .find(|field| known.meets(field.need))
    {
        Some(field) if field.setter == Setter::Never || field.setter == Setter::TunnelId => {
            Err(format!("{name} is in no header, so a frame cannot be given it"))
        }
        Some(field) => Ok(Action::Set(field, value)),
        None => Err(format!("{name} needs {}", needed(fields[0].need))),
    };
    let edits = Action::as_set(&pairs.into_iter().map(edit).collect::<Result<Vec<_>, _>>()?);
    Ok(Frame { in_port, bytes: if bytes.is_empty() { blank(known) } else { bytes }, edits })
}

fn fields_named(name: &str) -> Result<Vec<&'static Field>, String> {
    let own = field::ALL.iter().find(|field| field.name.eq_ignore_ascii_case(name));
    let alias =
        || ALIASES.iter().find(|it| it.0.eq_ignore_ascii_case(name)).map(|it| it.1.to_vec());
    own.map(|&field| vec![field]).or_else(alias).ok_or_else(|| {
        format!(
            "there is no field {name:?}; they have OpenFlow's names, such as eth_dst and ipv4_src"
        )
    })
}

fn value(field: &Field, text: &str) -> Option<u128> {
    let number = || match text.strip_prefix("0x") {
        Some(digits) => u128::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    };
    let value = match field.format {
        Format::Decimal | Format::Hex => number(),
        Format::PortName => RESERVED_PORTS
            .iter()
            .find(|it| it.1.eq_ignore_ascii_case(text))
            .map(|it| it.0.into())
            .or_else(number),
        Format::Mac => text.parse().ok().map(|mac: MacAddr| mac.bits().into()),
        Format::Ip4 => text.parse().ok().map(|address: Ipv4Addr| address.to_bits().into()),
        Format::Ip6 => text.parse().ok().map(Ipv6Addr::to_bits),
    };
    value.filter(|&value| value <= field.all_ones())
}

fn needed(need: Need) -> String {
    let word = |fits: &dyn Fn(u16, Option<u8>) -> bool| {
        PROTOCOLS.iter().find(|it| fits(it.1, it.2)).map_or("", |it| it.0).to_owned()
    };
    match need {
        Need::Ether(types) => word(&|ethertype, _| types.contains(&ethertype)) + " as well",
        Need::Proto(wanted) => word(&|_, protocol| protocol == Some(wanted)) + " as well",
        Need::Nd(types) => format!("icmp6,icmpv6_type={} as well", types[0]),
        _ => "vlan_vid as well".into(),
    }
}

/// A frame between two hosts that has the headers which are `known`, and zeros for all else.
fn blank(known: Known) -> Vec<u8> {
    const REST: u16 = 32;
    let (ethertype, protocol) = (known.ethertype.unwrap_or(0x88b6), known.protocol.unwrap_or(253));
    written(|out| {
        out.bytes(&[2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1]);
        if known.has_tag {
            out.u16(C_TAG).pad(2);
        }
        match out.u16(ethertype) {
            out if ethertype == IPV4 => {
                out.u16(0x4500).u16(20 + REST).pad(4).u8(64).u8(protocol).pad(10)
            }
            out if ethertype == IPV6 => out.u32(6 << 28).u16(REST).u8(protocol).u8(64).pad(32),
            out if ethertype == ARP => out.u16(1).u16(IPV4).u8(6).u8(4).u16(1).pad(6),
            out if matches!(ethertype, MPLS | MPLS_MULTICAST) => out.u32(0x140).pad(10),
            out => out.pad(14),
        };
        // Neighbour discovery has a link address in an option behind its target.
        match known.icmpv6_type {
            Some(kind @ (135 | 136)) => out.u8(kind).pad(23).u8(kind - 134).u8(1).pad(6),
            _ => out.pad(REST.into()),
        }
    })
}
