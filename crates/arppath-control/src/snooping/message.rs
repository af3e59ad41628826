//! IGMP (RFC 2236 and 3376), MLD (RFC 2710 and 3810), and the ways in which a multicast router shows itself.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use arppath_common::{DropReason, Headers};
use etherparse::checksum::Sum16BitWords;
use etherparse::{Icmpv6Slice, IpNumber, Ipv4Slice, Ipv6Slice};

use crate::reader::Reader;

/// What an old query implies.
const USUAL_INTERVAL: Duration = Duration::from_secs(125);
const USUAL_ROBUSTNESS: u32 = 2;
const V1_RESPONSE_TIME: Duration = Duration::from_secs(10);

/// The type of a PIM Hello, with its version.
const PIM_HELLO: u8 = 0x20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    /// Every listener is to report within `response_time`. All that it learns `holds` for so long.
    GeneralQuery {
        response_time: Duration,
        holds: Duration,
    },
    /// The sender is a multicast router.
    Router,
    /// Groups, each with whether the sender listens to it.
    Report(Vec<(IpAddr, bool)>),
    Other,
}

type Result<T> = std::result::Result<T, DropReason>;

pub(super) fn parse(frame: &[u8]) -> Result<Message> {
    let packet = &frame[Headers::parse(&frame)?.payload..];
    let parsed =
        if packet.first().is_some_and(|it| it >> 4 == 4) { ipv4(packet) } else { ipv6(packet) };
    parsed.map_err(|_| DropReason::SnoopMalformed)
}

fn check(is_sound: bool) -> Result<()> {
    is_sound.then_some(()).ok_or(DropReason::SnoopMalformed)
}

fn sums_up(bytes: &[u8]) -> bool {
    Sum16BitWords::new().add_slice(bytes).ones_complement() == 0
}

fn pim(bytes: &[u8]) -> Message {
    if bytes.first() == Some(&PIM_HELLO) { Message::Router } else { Message::Other }
}

fn ipv4(packet: &[u8]) -> Result<Message> {
    let ip = Ipv4Slice::from_slice(packet).map_err(|_| DropReason::SnoopMalformed)?;
    let (payload, mut body) = (ip.payload(), Reader(ip.payload().payload));
    if payload.ip_number != IpNumber::IGMP {
        return Ok(pim(body.0));
    }
    check(sums_up(ip.header().slice()) && !payload.fragmented && sums_up(body.0))?;
    let (kind, code, _checksum) = (body.u8()?, body.u8()?, body.u16()?);
    let address = |body: &mut Reader| body.array().map(|it| IpAddr::V4(Ipv4Addr::from(it)));
    match kind {
        0x11 => {
            let (group, is_old) = (address(&mut body)?, body.0.is_empty());
            let tenths = if is_old { code.into() } else { decode(code.into(), 4) };
            let time = if code == 0 && is_old {
                V1_RESPONSE_TIME
            } else {
                Duration::from_millis(100) * tenths
            };
            query(group, time, body, size_of::<Ipv4Addr>())
        }
        0x12 | 0x16 | 0x17 => report(vec![(address(&mut body)?, kind != 0x17)]),
        0x22 => records(body, address),
        // A Multicast Router Advertisement (RFC 4286).
        0x30 => Ok(Message::Router),
        _ => Ok(Message::Other),
    }
}

fn ipv6(packet: &[u8]) -> Result<Message> {
    let ip = Ipv6Slice::from_slice(packet).map_err(|_| DropReason::SnoopMalformed)?;
    let (header, mut body) = (ip.header(), Reader(ip.payload().payload));
    if ip.payload().ip_number != IpNumber::IPV6_ICMP {
        return Ok(pim(body.0));
    }
    let icmp = Icmpv6Slice::from_slice(body.0);
    check(icmp.is_ok_and(|it| it.is_checksum_valid(header.source(), header.destination())))?;
    let (kind, _code_and_checksum) = (body.u8()?, body.bytes(3)?);
    let address = |body: &mut Reader| body.array().map(|it| IpAddr::V6(Ipv6Addr::from(it)));
    match kind {
        130 => {
            check(header.source_addr().is_unicast_link_local())?;
            let (code, _reserved, group) = (body.u16()?.into(), body.u16()?, address(&mut body)?);
            let millis = if body.0.is_empty() { code } else { decode(code, 12) };
            query(group, Duration::from_millis(millis.into()), body, size_of::<Ipv6Addr>())
        }
        131 | 132 => body.bytes(4).and_then(|_| report(vec![(address(&mut body)?, kind == 131)])),
        143 => records(body, address),
        151 => Ok(Message::Router),
        _ => Ok(Message::Other),
    }
}

/// A code with its top bit set is a float: three bits of exponent, and so many of mantissa.
fn decode(code: u32, mantissa: u32) -> u32 {
    if code >> (mantissa + 3) == 0 {
        return code;
    }
    ((code % (1 << mantissa)) | (1 << mantissa)) << (((code >> mantissa) & 7) + 3)
}

/// `rest` is what the latest version has after the group.
fn query(
    group: IpAddr,
    response_time: Duration,
    mut rest: Reader,
    address_len: usize,
) -> Result<Message> {
    let (mut robustness, mut interval) = (0, 0);
    if !rest.0.is_empty() {
        (robustness, interval) = (u32::from(rest.u8()? & 7), decode(rest.u8()?.into(), 4));
        let sources = usize::from(rest.u16()?);
        rest.bytes(sources * address_len)?;
    }
    if !group.is_unspecified() {
        return check(group.is_multicast()).map(|()| Message::Other);
    }
    let interval =
        if interval == 0 { USUAL_INTERVAL } else { Duration::from_secs(interval.into()) };
    let holds =
        interval * if robustness == 0 { USUAL_ROBUSTNESS } else { robustness } + response_time;
    Ok(Message::GeneralQuery { response_time, holds })
}

fn report(groups: Vec<(IpAddr, bool)>) -> Result<Message> {
    check(groups.iter().all(|it| it.0.is_multicast())).map(|()| Message::Report(groups))
}

/// A report of the latest version. A host that wants any source of a group gets them all.
fn records(mut body: Reader, address: impl Fn(&mut Reader) -> Result<IpAddr>) -> Result<Message> {
    const IS_INCLUDE: u8 = 1;
    const IS_EXCLUDE: u8 = 2;
    const TO_INCLUDE: u8 = 3;
    const TO_EXCLUDE: u8 = 4;
    const ALLOW: u8 = 5;
    let (_reserved, count, mut groups) = (body.u16()?, body.u16()?, Vec::new());
    for _ in 0..count {
        let (kind, spare_words, sources, group) =
            (body.u8()?, body.u8()?, body.u16()?, address(&mut body)?);
        (0..sources).try_for_each(|_| address(&mut body).map(drop))?;
        body.bytes(4 * usize::from(spare_words))?;
        match kind {
            IS_EXCLUDE | TO_EXCLUDE => groups.push((group, true)),
            IS_INCLUDE | TO_INCLUDE | ALLOW if sources > 0 => groups.push((group, true)),
            TO_INCLUDE => groups.push((group, false)),
            _ => {}
        }
    }
    report(groups)
}
