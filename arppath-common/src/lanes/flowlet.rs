//! The way that each flow has taken since it last paused.

use core::time::Duration;

use crate::verifier::excess;
use crate::{Instant, PortId, Word};

pub(super) const SLOTS: usize = 4096;
/// Times are in units of 2^12 ns, about 4 µs.
const TIME_SHIFT: u32 = 12;
/// How far a time may be ahead: that of a flow which is leaving is from a finer clock.
const SKEW: u32 = 1 << 14;
/// So many light flows cost as much as a heavy one.
const LIGHT_SHARE: u64 = 16;

#[derive(Debug)]
#[repr(C)]
pub(super) struct Flowlets {
    pub(super) pause: Word,
    pub(super) slots: [Word; SLOTS],
}

/// A run of one flow's frames with no long pause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flowlet(pub(super) u64);

impl Flowlet {
    pub(super) const PORT: u64 = 0xff;
    pub(super) const IS_HEAVY: u64 = 1 << 8;
    /// It takes a better way when its burst ends.
    pub(super) const IS_LEAVING: u64 = 1 << 9;
    /// Some bits of its hash.
    pub(super) const TAG: u64 = 0xffff << 16;
    const TIME_AT: u32 = 32;

    /// Its way.
    pub fn port(self) -> Option<PortId> {
        PortId::new(self.0 as u8)
    }

    /// Whether it carries data, and not just ACKs or the like.
    pub fn is_heavy(self) -> bool {
        self.0 & Self::IS_HEAVY != 0
    }

    /// What it adds to the cost of a port with this [`unit`](super::Load::unit).
    pub fn cost(self, unit: u64) -> u64 {
        if self.is_heavy() { unit } else { unit / LIGHT_SHARE }
    }

    pub(super) fn idle(self, now: Instant) -> u32 {
        let time = (self.0 >> Self::TIME_AT) as u32;
        excess(time_of(now).wrapping_sub(time).wrapping_add(SKEW), SKEW)
    }

    pub(super) fn at(self, now: Instant) -> Self {
        Self(u64::from(self.0 as u32) | (u64::from(time_of(now)) << Self::TIME_AT))
    }

    pub(super) fn on(self, port: PortId) -> Self {
        Self((self.0 & !(Self::PORT | Self::IS_LEAVING)) | u64::from(port.get()))
    }
}

fn time_of(now: Instant) -> u32 {
    (now.nanos() >> TIME_SHIFT) as u32
}

impl Flowlets {
    pub(super) fn set_pause(&self, pause: Duration) {
        self.pause.set((pause.as_nanos() >> TIME_SHIFT) as u64);
    }

    pub(super) fn is_live(&self, flowlet: Flowlet, now: Instant) -> bool {
        u64::from(flowlet.idle(now)) < self.pause.get()
    }

    pub(super) fn live(&self, now: Instant) -> impl Iterator<Item = Flowlet> {
        self.slots.iter().map(|slot| Flowlet(slot.get())).filter(move |&it| self.is_live(it, now))
    }
}
