//! The way that each flow has taken since it last paused.

use core::time::Duration;

use super::flow::Flow;
use crate::verifier::{excess, opaque};
use crate::{Instant, PortId, Word};

const SLOTS: usize = 4096;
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
    /// The flows with any of these [facts](Flow::FACTS) keep their way until they pause.
    pub(super) staying: Word,
    slots: [Word; SLOTS],
}

/// A time as a flowlet keeps it.
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub(crate) struct Moment(u32);

impl From<Instant> for Moment {
    fn from(now: Instant) -> Self {
        Self((now.nanos() >> TIME_SHIFT) as u32)
    }
}

/// A run of one flow's frames with no long pause. It has the facts of each of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flowlet(pub(super) u64);

impl Flowlet {
    pub(super) const PORT: u64 = 0xff;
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
        self.0 & Flow::IS_HEAVY != 0
    }

    /// What it adds to the cost of a port with this [`unit`](super::Load::unit).
    pub fn cost(self, unit: u64) -> u64 {
        if self.is_heavy() { unit } else { unit / LIGHT_SHARE }
    }

    pub(super) fn idle(self, now: Instant) -> u32 {
        let time = (self.0 >> Self::TIME_AT) as u32;
        excess(Moment::from(now).0.wrapping_sub(time).wrapping_add(SKEW), SKEW)
    }

    pub(super) fn at(self, now: impl Into<Moment>) -> Self {
        Self(u64::from(self.0 as u32) | (u64::from(now.into().0) << Self::TIME_AT))
    }

    /// What it is after one more frame.
    pub(super) fn renewed(self, flow: Flow, now: impl Into<Moment>) -> Self {
        Self(self.0 | (flow.0 & Flow::FACTS)).at(now)
    }

    /// Whether that frame has nothing to add, and no choice to make.
    pub(super) fn is_settled(self, flow: Flow, now: impl Into<Moment>) -> bool {
        self.renewed(flow, now).0 & !Self::IS_LEAVING == self.0
    }

    pub(super) fn on(self, port: PortId) -> Self {
        Self((self.0 & !(Self::PORT | Self::IS_LEAVING)) | u64::from(port.get()))
    }
}

impl Flowlets {
    pub(super) fn slot(&self, flow: Flow) -> &Word {
        &self.slots[opaque(flow.0 % SLOTS as u64) as usize % SLOTS]
    }

    pub(super) fn set_pause(&self, pause: Duration) {
        self.pause.set((pause.as_nanos() >> TIME_SHIFT) as u64);
    }

    pub(super) fn is_live(&self, flowlet: Flowlet, now: Instant) -> bool {
        u64::from(flowlet.idle(now)) <= self.pause.get()
    }

    pub(super) fn live(&self, now: Instant) -> impl Iterator<Item = Flowlet> {
        self.slots.iter().map(|slot| Flowlet(slot.get())).filter(move |&it| self.is_live(it, now))
    }
}
