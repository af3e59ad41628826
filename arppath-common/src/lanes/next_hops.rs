//! The neighbours that are nearer to a host.

use super::Ways;
use crate::{Instant, Word};

/// What multipath knows of one host. While it is in force, unicast ignores the host's route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NextHops {
    /// The ports to neighbours that are nearer. With none, frames wait, unless the host is local.
    pub ways: Ways,
    /// How busy each way is beyond its port, in quarters of that port's [`unit`](super::Load::unit).
    pub onward: [u8; Ways::MAX],
    /// How many links away the host is.
    pub distance: u8,
    /// Until then, each of those neighbours has promised not to follow the route either.
    pub usable_until: Instant,
    /// Until then, this switch has promised the same.
    pub promised_until: Instant,
    /// The news that the distance is from, for the control logic.
    pub epoch: u64,
}

impl NextHops {
    /// The members of a bundle.
    pub(crate) fn among(ways: Ways) -> Self {
        Self { ways, distance: 1, ..Self::default() }
    }

    /// What of it holds now.
    pub fn in_force(self, now: Instant) -> Option<Self> {
        let is_usable = now < self.usable_until;
        let ways = if is_usable { self.ways } else { Ways::default() };
        (is_usable || now < self.promised_until).then_some(Self { ways, ..self })
    }
}

/// The storage for one host. A reader may see some words from before a change and some from after.
/// Both are safe for far longer than that takes.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Slot {
    ways: Word,
    onward: Word,
    /// The distance takes the place of the lowest byte.
    usable_until: Word,
    promised_until: Word,
    epoch: Word,
}

impl Slot {
    pub(super) fn read(&self) -> NextHops {
        let usable_until = self.usable_until.get();
        NextHops {
            ways: Ways::from_bits(self.ways.get()),
            onward: self.onward.get().to_le_bytes(),
            distance: usable_until as u8,
            usable_until: Instant::from_nanos(usable_until & !0xff),
            promised_until: Instant::from_nanos(self.promised_until.get()),
            epoch: self.epoch.get(),
        }
    }

    pub(super) fn write(&self, hops: NextHops) {
        self.promised_until.set(hops.promised_until.nanos());
        self.ways.set(hops.ways.to_bits());
        self.onward.set(u64::from_le_bytes(hops.onward));
        self.usable_until.set((hops.usable_until.nanos() & !0xff) | u64::from(hops.distance));
        self.epoch.set(hops.epoch);
    }
}
