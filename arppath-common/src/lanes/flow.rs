//! Telling flows apart.

use crate::frame::{IPV4, IPV4_LEN, IPV6, IPV6_LEN, UDP};
use crate::hash::{GOLDEN_RATIO, mix};
use crate::telemetry::Tags;
use crate::verifier::opaque;
use crate::{Frame, Headers, Switch};

const TCP: u8 = 6;
const SCTP: u8 = 132;
const FLOW_LABEL: u64 = 0xf_ffff;
/// "More fragments", and the offset.
const FRAGMENT: u64 = 0x3fff;

/// Of the IP addresses and any ports. Other frames go by their MAC addresses, if the caller
/// `trusts_macs` to have one form. Each switch has its own seed.
pub(crate) fn hash(
    switch: &Switch,
    frame: &impl Frame,
    headers: &Headers,
    trusts_macs: bool,
) -> u64 {
    let link =
        || if trusts_macs { fold(fold(0, headers.dst.bits()), headers.src.bits()) } else { 0 };
    // A traced frame must take the way of its flow.
    let inner = Tags::of(frame, headers).and_then(|tags| {
        let at = opaque(tags.end() as u64) as usize % 256;
        match tags.ethertype {
            IPV4 => ipv4(frame, at),
            IPV6 => ipv6(frame, at),
            _ => None,
        }
    });
    mix(switch.hash_seed.get() ^ inner.unwrap_or_else(link))
}

fn fold(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(29) ^ word).wrapping_mul(GOLDEN_RATIO)
}

/// All fragments of a datagram must go one way, so their ports do not count.
fn ipv4(frame: &impl Frame, at: usize) -> Option<u64> {
    let (head, protocol) = (frame.u64_at(at)?, frame.u16_at(at + 8)? as u8);
    let is_plain = head >> 56 == 0x45 && head & FRAGMENT == 0;
    let ports = if is_plain { ports(frame, protocol, at + IPV4_LEN) } else { None };
    Some(fold(fold(0, frame.u64_at(at + 12)?), ports.unwrap_or(0)))
}

fn ipv6(frame: &impl Frame, at: usize) -> Option<u64> {
    let head = frame.u64_at(at)?;
    let ports = ports(frame, (head >> 8) as u8, at + IPV6_LEN);
    let start = ports.unwrap_or((head >> 32) & FLOW_LABEL);
    (1..5).try_fold(start, |hash, word| Some(fold(hash, frame.u64_at(at + 8 * word)?)))
}

fn ports(frame: &impl Frame, protocol: u8, at: usize) -> Option<u64> {
    matches!(protocol, TCP | UDP | SCTP).then(|| frame.u32_at(at))?.map(u64::from)
}
