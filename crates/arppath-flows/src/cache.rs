//! Most frames follow another with the same headers. Where the first left on one port as it came, each
//! CPU remembers that port and what counted the frame, until the clock ticks or anything changes.
//!
//! This holds no rule of its own. It is to the tables what `FlowCache` is to ARP-Path.

use arppath_common::layout::ARP;
use arppath_common::layout::{C_TAG, ETHERTYPE_AT, IPV4, IPV6, S_TAG};
use arppath_common::rules::Count;
use arppath_common::telemetry::APT;
use arppath_common::{Frame, PortId, Switch};

use crate::hook::Memory;
use crate::key;
use crate::layout::Entry;
use crate::memory::Address;
use crate::packet::{MPLS, MPLS_MULTICAST};
use crate::parse::{PBB, protocol};
use crate::run::{Run, Trail};

const IP_AT: usize = ETHERTYPE_AT + 2;

/// All of a frame that a flow could match, and where it came from.
type Headers = [u64; 9];

/// One CPU's cache. All zeros is an empty one.
#[derive(Debug)]
#[repr(C)]
pub struct Cache {
    shortcuts: [Shortcut; 256],
    /// One more than the index of the shortcut that waits for the present frame's fate, or 0.
    waiting: usize,
}

/// What became of the last frame with some headers.
#[derive(Debug)]
#[repr(C, align(8))]
pub struct Shortcut {
    headers: Headers,
    epoch: u64,
    trail: Trail,
    headers_len: u16,
    ingress: u8,
    /// 0 while it has nothing to say.
    egress: u8,
}

impl Cache {
    /// The shortcut for a frame, if it may have one. `epoch` is any count that rises when the clock
    /// moves, or the switch or its tables change.
    pub fn open(&mut self, frame: &impl Frame, ifindex: u32, epoch: u64) -> Option<&Shortcut> {
        self.waiting = 0;
        let headers = headers_of(frame, ifindex)?;
        let sum = headers.iter().fold(0, |sum: u64, word| sum.rotate_left(23) ^ word);
        let index = (key::hash(sum, 0, |_| 0) >> 24) as usize;
        let shortcut = &mut self.shortcuts[index];
        let differences = headers.iter().zip(&shortcut.headers).map(|(new, old)| new ^ old);
        if differences.fold(shortcut.epoch ^ epoch, |all, bits| all | bits) != 0 {
            core::hint::cold_path();
            (shortcut.headers, shortcut.epoch, shortcut.egress) = (headers, epoch, 0);
        }
        self.waiting = index + 1;
        Some(shortcut)
    }

    /// Notes that the frame that was last [`open`](Self::open)ed has left on `egress`, with no change by ARP-Path.
    pub fn keep(&mut self, switch: &Switch, frame: &impl Frame, run: &Run, egress: PortId) {
        let (Some(shortcut), Some(ingress)) =
            (self.shortcuts.get_mut(self.waiting.wrapping_sub(1)), run.ingress())
        else {
            return;
        };
        let may_repeat = run.copies == 1
            && usize::from(run.trail.len) <= run.trail.entries.len()
            && switch.may_repeat(frame, [ingress, egress], run.now);
        if may_repeat {
            (shortcut.trail, shortcut.headers_len) = (run.trail, run.headers_len() as u16);
            (shortcut.ingress, shortcut.egress) = (ingress.get(), egress.get());
        }
    }
}

impl Shortcut {
    /// The ports that the frame comes from and goes to, unless the tables must decide.
    pub fn ports(&self) -> Option<[PortId; 2]> {
        Some([PortId::new(self.ingress)?, PortId::new(self.egress)?])
    }

    /// Counts a frame as the tables counted the first.
    pub fn count<'m>(&self, memory: &impl Memory<'m>, frame: &impl Frame) -> Option<()> {
        let count = Count::on_the_wire(frame, self.headers_len.into());
        if let Some(table) = self.trail.missed.checked_sub(1) {
            memory.root()?.misses[usize::from(table as u8)].add(count.frames as i64);
        }
        for &entry in self.trail.entries.iter().take_while(|&&entry| entry != Address::NONE) {
            memory.at::<Entry>(entry)?.tally.add(count);
        }
        Some(())
    }
}

/// Gives them for TCP and UDP in plain IP headers, and for the types that have no fields.
fn headers_of(frame: &impl Frame, ifindex: u32) -> Option<Headers> {
    let (front, back) = (frame.u64_at(0)?, frame.u64_at(6)?);
    let place = (u64::from(frame.loose_tag()) << 32) | u64::from(ifindex);
    let ip = |offset| frame.u64_at(IP_AT + offset);
    match back as u16 {
        IPV4 => {
            // The version, the header's length, the class, and whether it is a fragment.
            let (first, protocol) = (ip(0)? & 0xffff_0000_0000_3fff, (ip(8)? >> 48) as u8);
            if first & !(0xff << 48) != 0x45 << 56 {
                return None;
            }
            let ports = transport(frame, protocol, IP_AT + 20, frame.u16_at(IP_AT + 2)?, 20)?;
            Some([front, back, place, ports, first, ip(12)?, 0, 0, 0])
        }
        IPV6 => {
            let first = ip(0)?;
            let ports = transport(frame, (first >> 8) as u8, IP_AT + 40, (first >> 16) as u16, 0)?;
            Some([front, back, place, ports, first >> 32, ip(8)?, ip(16)?, ip(24)?, ip(32)?])
        }
        ARP | APT | C_TAG | S_TAG | MPLS | MPLS_MULTICAST | PBB => None,
        _ => Some([front, back, place, 0, 0, 0, 0, 0, 0]),
    }
}

/// The protocol, its header's length and the ports. The IP header gives the packet the length `len`,
/// or 0 for a long batch, of which `before` bytes are its own.
fn transport(frame: &impl Frame, protocol: u8, at: usize, len: u16, before: u16) -> Option<u64> {
    let words = match protocol {
        protocol::TCP => frame.u16_at(at + 12)? >> 12,
        protocol::UDP => 0,
        _ => return None,
    };
    let ports = frame.u32_at(at).filter(|_| len == 0 || len >= before + 4)?;
    Some((u64::from(protocol) << 40) | (u64::from(words) << 32) | u64::from(ports))
}

#[cfg(test)]
mod tests {
    use arppath_common::Instant;

    use super::*;
    use crate::{Hook, Output, Page};

    struct NoTables;

    impl Memory<'static> for NoTables {
        fn page(&self, _: u32) -> Option<&'static Page> {
            None
        }
    }

    impl Hook<'static> for NoTables {
        fn send(&mut self, _: &mut Run, _: Output, _: bool) {}

        fn is_live(&self, _: PortId) -> bool {
            false
        }
    }

    /// All that the tables make of a frame.
    fn parsed(frame: &[u8]) -> (key::Key, usize, [bool; 2]) {
        let mut run = Run::default();
        run.begin_with(frame, (None, 1), Instant::default());
        (*run.key(&mut NoTables), run.headers_len(), [run.layers.is_fragment, run.layers.is_cut])
    }

    #[test]
    fn frames_that_share_a_shortcut_are_alike_to_the_tables() {
        let ipv4 = |protocol| [8, 0, 0x45, 0, 0, 60, 0, 0, 0x40, 0, 64, protocol].to_vec();
        let ipv6 = |protocol| [0x86, 0xdd, 0x60, 0, 0, 0, 0, 40, protocol].to_vec();
        for start in [ipv4(6), ipv4(17), ipv6(6), ipv6(17), vec![0x88, 0xb6]] {
            let frame = [vec![2; 12], start, vec![0x55; 100]].concat();
            let (headers, expected) = (headers_of(&frame, 1), parsed(&frame));
            assert!(headers.is_some());
            let mut others: Vec<_> = (14..frame.len()).map(|len| frame[..len].to_vec()).collect();
            for (at, byte) in (0..frame.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte)))
            {
                others.push([&frame[..at], &[byte], &frame[at + 1..]].concat());
            }
            for other in others.iter().filter(|&other| headers_of(other, 1) == headers) {
                assert_eq!(parsed(other), expected, "{other:x?}");
            }
        }
    }
}
