//! The kinds of IP multicast.

use crate::frame::{ICMPV6, IPV4, IPV6, IPV6_LEN, IPV6_NEXT_HEADER};
use crate::{Frame, Headers, MacAddr};

const HOP_BY_HOP: u8 = 0;
const IGMP: u8 = 2;
const PIM: u8 = 103;

/// The version of IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    /// IPv4, with IGMP.
    V4 = 0,
    /// IPv6, with MLD.
    V6 = 1,
}

/// IP multicast that is not simply flooded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// Any other IGMP, MLD or PIM. Every port gets it.
    Signal(Family),
    /// A report of an old version. A host that heard it would keep quiet about the same group, so
    /// only routers get it (RFC 4541).
    Report(Family),
    /// Data for a group that is not link-local, with the end of its address.
    Stream(Family, u32),
}

impl Traffic {
    /// That of a frame.
    pub fn of(frame: &impl Frame) -> Option<Self> {
        let Headers { dst, ethertype, payload, .. } = Headers::parse(frame).ok()?;
        match ethertype {
            _ if !dst.is_group() || dst == MacAddr::BROADCAST => None,
            IPV4 => Self::of_ipv4(frame, payload),
            IPV6 => Self::of_ipv6(frame, payload),
            _ => None,
        }
    }

    fn of_ipv4(frame: &impl Frame, ip: usize) -> Option<Self> {
        const OLD_REPORTS: [u8; 2] = [0x12, 0x16];
        let (group, family) = (frame.u32_at(ip + 16).filter(|it| it >> 28 == 0xe)?, Family::V4);
        let is_link_local = group >> 8 == 0xe0_0000;
        match byte(frame, ip + 9)? {
            IGMP => match byte(frame, ip + 4 * usize::from(byte(frame, ip)? & 0xf)) {
                Some(kind) if OLD_REPORTS.contains(&kind) => Some(Self::Report(family)),
                _ => Some(Self::Signal(family)),
            },
            PIM if is_link_local => Some(Self::Signal(family)),
            _ => (!is_link_local).then_some(Self::Stream(family, group)),
        }
    }

    fn of_ipv6(frame: &impl Frame, ip: usize) -> Option<Self> {
        const LINK_SCOPE: u16 = 2;
        let (start, family) = (frame.u16_at(ip + 24).filter(|it| it >> 8 == 0xff)?, Family::V6);
        let (is_link_local, next) =
            (start & 0xf <= LINK_SCOPE, byte(frame, ip + IPV6_NEXT_HEADER)?);
        // MLD always has a Router Alert in front.
        let icmp_type = || {
            let options = frame.u16_at(ip + IPV6_LEN).filter(|it| it >> 8 == ICMPV6.into())?;
            byte(frame, ip + IPV6_LEN + 8 * (usize::from(options as u8) + 1))
        };
        match (next == HOP_BY_HOP).then(icmp_type).flatten() {
            Some(131) => Some(Self::Report(family)),
            Some(130 | 132 | 143 | 151) => Some(Self::Signal(family)),
            _ if is_link_local => (next == PIM).then_some(Self::Signal(family)),
            _ => frame.u32_at(ip + 36).map(|end| Self::Stream(family, end)),
        }
    }
}

fn byte(frame: &impl Frame, at: usize) -> Option<u8> {
    frame.bytes_at(at).map(|[byte]| byte)
}
