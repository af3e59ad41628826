//! Multicast only where it is wanted. The control logic reads IGMP and MLD, and notes here which edge
//! ports get each group. Other switches always do, since a flood must run its race.

mod traffic;

pub use self::traffic::{Family, Traffic};
use crate::networks::Network;
use crate::shelf::Shelf;
use crate::{Instant, PortId, Word};

/// The listeners of each group. All zeros has every port get everything.
#[derive(Debug)]
#[repr(C)]
pub struct Groups {
    /// If the control logic is away for longer, nobody would note a new listener.
    kept_until: Word,
    ports: Shelf<[Word; 4], 256>,
}

/// A group in a network, all the groups there that have no listener, or its routers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupKey(u64);

impl GroupKey {
    const OTHERS: u32 = 1 << 30;

    /// The group whose address ends with these 32 bits. A few IPv6 groups share a key.
    pub fn new(network: Network, family: Family, address: u32) -> Self {
        Self::of(network, family, address % Self::OTHERS)
    }

    /// The groups that no host has joined. While this key has no entry, every group floods.
    pub fn others(network: Network, family: Family) -> Self {
        Self::of(network, family, Self::OTHERS)
    }

    /// The ports that get [old reports](Traffic::Report). While this key has no entry, all do.
    pub fn routers(network: Network, family: Family) -> Self {
        Self::of(network, family, Self::OTHERS + 1)
    }

    fn of(network: Network, family: Family, low: u32) -> Self {
        Self((network.bits() << 32) | ((family as u64) << 31) | u64::from(low))
    }
}

impl Groups {
    /// Sets the edge ports that get a group, and says whether there was room.
    pub fn set(&self, key: GroupKey, ports: impl IntoIterator<Item = PortId>) -> bool {
        let mut bits = [0; 4];
        ports.into_iter().for_each(|port| bits[port.index() / 64] |= 1 << (port.index() % 64));
        self.ports.set(key.0, |words| words.iter().zip(bits).for_each(|(to, bits)| to.set(bits)))
    }

    /// Forgets a group.
    pub fn remove(&self, key: GroupKey) {
        self.ports.remove(key.0);
    }

    /// Forgets them all.
    pub fn clear(&self) {
        self.ports.keys().for_each(|key| self.ports.remove(key));
    }

    /// Promises to read IGMP and MLD until then. Afterwards they are multicast like any other, and all of that floods.
    pub fn keep_until(&self, end: Instant) {
        self.kept_until.set(end.nanos());
    }

    pub(crate) fn are_kept(&self, now: Instant) -> bool {
        now.nanos() < self.kept_until.get()
    }

    /// Where a group's ports are, if it has an entry.
    pub(crate) fn place(&self, key: GroupKey) -> Option<usize> {
        self.ports.place(key.0)
    }

    pub(crate) fn ports_at(&self, place: usize) -> &[Word; 4] {
        self.ports.at(place)
    }
}
