//! Keeping checksums right, from the change alone. One that was wrong stays wrong.

use arppath_common::fold;
use arppath_common::verifier::{opaque, repeat};

use crate::hook::Hook;
use crate::op::Layer;
use crate::run::Run;

/// What a change adds to a ones' complement sum. RFC 1624 has the arithmetic.
#[derive(Clone, Copy)]
pub(crate) struct Change(u16);

impl Change {
    pub(crate) fn new(old: u64, new: u64) -> Self {
        Self(fold(u64::from(!fold(old)) + u64::from(fold(new))))
    }

    fn added_to(self, sum: u16) -> u16 {
        fold(u64::from(sum) + u64::from(self.0))
    }
}

/// The polynomial of CRC-32C, with the lowest power first.
const CASTAGNOLI: u32 = 0x82f6_3b78;
const X_TO_THE_8: u32 = 1 << 23;

impl Run {
    /// Mends the checksum of the IPv4 header at `ip`.
    pub(crate) fn mend_ipv4(&mut self, ip: usize, change: Change) {
        self.packet.set_u16(ip + 10, !change.added_to(!self.packet.u16(ip + 10)));
    }

    /// Mends that of TCP, UDP or ICMP, for a change within it or in its pseudo-header.
    pub(crate) fn mend_transport<'m>(
        &mut self,
        hook: &mut impl Hook<'m>,
        change: Change,
        is_pseudo: bool,
    ) {
        let (at, layers) = (usize::from(self.layers.checksum), &self.layers);
        let has_no_pseudo_header = layers.get(Layer::Sctp).or(layers.get(Layer::Icmpv4)).is_some();
        if at == 0 || (is_pseudo && has_no_pseudo_header) {
            return;
        }
        let (old, is_udp) = (self.packet.u16(at), layers.get(Layer::Udp).is_some());
        let new = match (self.is_checksum_unfinished(hook), !change.added_to(!old)) {
            // UDP writes 0 for no checksum, and so all ones for a sum of 0. A tunnel may have none,
            // while that of its payload is unfinished.
            _ if is_udp && old == 0 => 0,
            (true, _) if is_pseudo => change.added_to(old),
            (true, _) => old,
            (_, 0) if is_udp => !0,
            (_, new) => new,
        };
        self.packet.set_u16(at, new);
    }

    pub(crate) fn is_checksum_unfinished<'m>(&mut self, hook: &mut impl Hook<'m>) -> bool {
        *self.is_unfinished.get_or_insert_with(|| hook.is_checksum_unfinished())
    }

    /// Mends SCTP's checksum, after the bits in the first counter have flipped in the ports. A CRC is
    /// linear, so it changes by those bits times x to the power of the packet's length in bits.
    pub(crate) fn mend_crc(&mut self) -> Option<()> {
        let at = self.layers.get(Layer::Sctp)?;
        // The first fragment does not tell how long the packet is.
        let len = self.layers.ip_end.checked_sub(at as u32).filter(|_| !self.layers.is_fragment)?;
        self.counters = [self.counters[0].swap_bytes(), X_TO_THE_8, len];
        repeat(u16::BITS, |_| {
            let [product, power, len] = &mut self.counters;
            if *len & 1 != 0 {
                *product = multiply(*product, *power);
            }
            (*power, *len) = (multiply(*power, *power), *len >> 1);
        });
        self.packet.set_u32(at + 8, self.packet.u32(at + 8) ^ self.counters[0].swap_bytes());
        Some(())
    }
}

/// With no branch, or the verifier would follow every value of both.
fn multiply(a: u32, mut b: u32) -> u32 {
    let low_bit = |bits: u32| opaque((bits & 1).into()) as u32;
    (0..u32::BITS).rev().fold(0, |product, bit| {
        let term = b * low_bit(a >> bit);
        b = (b >> 1) ^ (CASTAGNOLI * low_bit(b));
        product ^ term
    })
}
