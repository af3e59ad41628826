//! Telling flows apart.

use crate::frame::{ETHERTYPE, HEADER_LEN, IPV4, IPV4_LEN, IPV6, IPV6_LEN, UDP};
use crate::hash::{GOLDEN_RATIO, mix};
use crate::telemetry::Tags;
use crate::verifier::{below, opaque};
use crate::{Frame, Headers, Switch};

const TCP: u8 = 6;
const SCTP: u8 = 132;
const FLOW_LABEL: u64 = 0xf_ffff;
/// "More fragments", and the offset.
const FRAGMENT: u64 = 0x3fff;

/// A flow with frames of this length carries data. One with none is only ACKs, or the like.
pub(crate) const HEAVY_LEN: usize = 512;

/// A hash of a frame's IP addresses and any ports, and two facts about the frame. Each switch has its own seed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow(pub(super) u64);

impl Flow {
    pub(super) const IS_HEAVY: u64 = 1 << 12;
    /// It is not TCP, so nothing may put its frames back in order.
    pub(super) const NEEDS_ORDER: u64 = 1 << 13;
    pub(super) const FACTS: u64 = Self::IS_HEAVY | Self::NEEDS_ORDER;

    /// Frames that are not IP go by their MAC addresses, if the caller `trusts_macs` to have one form.
    pub(crate) fn of(
        switch: &Switch,
        frame: &impl Frame,
        headers: &Headers,
        trusts_macs: bool,
    ) -> Self {
        let link =
            || if trusts_macs { fold(fold(0, headers.dst.bits()), headers.src.bits()) } else { 0 };
        // A traced frame must take the way of its flow.
        let inner = Tags::of(frame, headers)
            .and_then(|tags| ip(frame, tags.ethertype, opaque(tags.end() as u64) as usize % 256));
        Self::new(switch, frame, inner.unwrap_or_else(|| (link(), 0)))
    }

    /// The same with less work, if the frame has IP right behind its Ethernet header.
    pub(crate) fn of_plain(switch: &Switch, frame: &impl Frame) -> Option<Self> {
        ip(frame, frame.u16_at(ETHERTYPE)?, HEADER_LEN).map(|it| Self::new(switch, frame, it))
    }

    fn new(switch: &Switch, frame: &impl Frame, (hash, protocol): (u64, u8)) -> Self {
        let is_heavy = below(HEAVY_LEN as u32 - 1, frame.size() as u32);
        let needs_order = below(0, (protocol ^ TCP).into());
        let facts =
            (u64::from(is_heavy) & Self::IS_HEAVY) | (u64::from(needs_order) & Self::NEEDS_ORDER);
        Self((mix(switch.hash_seed.get() ^ hash) & !Self::FACTS) | facts)
    }
}

fn fold(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(29) ^ word).wrapping_mul(GOLDEN_RATIO)
}

/// A packet's hash and its protocol, if all that counts is there to read.
fn ip(frame: &impl Frame, ethertype: u16, at: usize) -> Option<(u64, u8)> {
    match ethertype {
        IPV4 => ipv4(frame, at),
        IPV6 => ipv6(frame, at),
        _ => None,
    }
}

/// All fragments of a datagram must go one way, so their ports do not count.
fn ipv4(frame: &impl Frame, at: usize) -> Option<(u64, u8)> {
    let (head, protocol) = (frame.u64_at(at)?, frame.u16_at(at + 8)? as u8);
    let is_plain = head >> 56 == 0x45 && head & FRAGMENT == 0;
    let ports = if is_plain && has_ports(protocol) { frame.u32_at(at + IPV4_LEN)? } else { 0 };
    Some((fold(fold(0, frame.u64_at(at + 12)?), ports.into()), protocol))
}

fn ipv6(frame: &impl Frame, at: usize) -> Option<(u64, u8)> {
    let head = frame.u64_at(at)?;
    let protocol = (head >> 8) as u8;
    let start = if has_ports(protocol) {
        frame.u32_at(at + IPV6_LEN)?.into()
    } else {
        (head >> 32) & FLOW_LABEL
    };
    let hash = (1..5).try_fold(start, |hash, word| Some(fold(hash, frame.u64_at(at + 8 * word)?)));
    Some((hash?, protocol))
}

fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | SCTP)
}
