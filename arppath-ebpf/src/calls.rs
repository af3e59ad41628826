//! The parts of the program that are global functions, as their callers see them. `stages.rs` has
//! the bodies. The verifier checks each once, and not on every path that leads to it. And since
//! they follow one another, they share the 512 bytes of stack.

use arppath_common::{Hop, Instant, Outcome, PortId};

/// What `learn` gives for a sighting that was not refused.
pub const LEARNED: u32 = u32::MAX;

/// Every argument is a `u64`, since the verifier cannot know that the caller cleared the bits of a
/// narrower one. `now` and `rest` are a [`Hop`].
pub trait Calls {
    fn enter(&self, now: u64, rest: u64) -> u32;
    fn lean_enter(&self, now: u64, rest: u64) -> u32;
    fn rules(&self, now: u64, rest: u64) -> u32;
    fn check(&self, now: u64, rest: u64) -> u32;
    fn arp_path(&self, now: u64, rest: u64) -> u32;
    fn hand_up(&self, now: u64, rest: u64) -> u32;
    fn resolve(&self, now: u64, rest: u64) -> u32;
    fn lean_resolve(&self, now: u64, rest: u64) -> u32;
    fn trace(&self, now: u64, rest: u64) -> u32;
    fn lean_trace(&self, now: u64, rest: u64) -> u32;
    fn leave(&self, now: u64, rest: u64) -> u32;
    fn lean_leave(&self, now: u64, rest: u64) -> u32;
    fn learn(&self, first: u64, second: u64, third: u64) -> u32;
    /// `rest` is the ingress port, with a bit above it for a reply.
    fn pass(&self, now: u64, rest: u64, source: u64, destination: u64) -> u32;
    /// Gives the port, with the number of ways above it.
    fn spread(&self, now: u64, egress: u64) -> u32;
    fn is_snooped(&self, now: u64) -> u32;
    fn capture_verdict(&self, verdict: u64) -> u32;
    fn push(&self, ring: u64, port: u64, verdict: u64, detail: u64) -> u32;
}

/// A hop as `now` and `rest`.
pub fn pack(hop: Hop) -> (u64, u64) {
    (hop.now.nanos(), (u64::from(hop.outcome.0) << 8) | u64::from(hop.ingress.get()))
}

pub fn unpack(now: u64, rest: u64) -> Option<Hop> {
    Some(Hop {
        ingress: PortId::new(rest as u8)?,
        now: Instant::from_nanos(now),
        outcome: Outcome((rest >> 8) as u16),
    })
}
