//! Multicast only where it is wanted. The control logic reads IGMP and MLD, and notes here which edge
//! ports get each group. Other switches always do, since a flood must run its race.

mod traffic;

pub use self::traffic::{Family, Traffic};
use crate::networks::Network;
use crate::shelf::Shelf;
use crate::{Datapath, Frame, Instant, PortId, PortState, Switch, Word};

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

    fn of(datapath: &impl Datapath, now: Instant) -> Option<&Self> {
        datapath.groups().filter(|it| now.nanos() < it.kept_until.get())
    }
}

/// Whether the control logic must read a flood before it goes on. Only [`Datapath::is_snooped`] calls this.
pub fn is_snooped(datapath: &impl Datapath, frame: &impl Frame, now: Instant) -> bool {
    Groups::of(datapath, now).is_some()
        && matches!(Traffic::of(frame), Some(Traffic::Signal(_) | Traffic::Report(_)))
}

/// The ports that want a flood.
#[derive(Clone, Copy, Debug)]
pub struct Listeners<'a>(Option<&'a [Word; 4]>);

impl<'a> Listeners<'a> {
    /// Those of a frame in a network.
    pub fn of(
        datapath: &'a impl Datapath,
        frame: &impl Frame,
        network: Network,
        now: Instant,
    ) -> Self {
        Self::at(datapath, Self::find(datapath, frame, network, now))
    }

    /// The first half of that. Its result fits a BPF call, so the kernel needs stack for one half at a time.
    pub fn find(
        datapath: &impl Datapath,
        frame: &impl Frame,
        network: Network,
        now: Instant,
    ) -> u32 {
        let find = || {
            let groups = Groups::of(datapath, now)?;
            let (family, rest, group) = match Traffic::of(frame)? {
                Traffic::Signal(_) => return None,
                Traffic::Report(family) => (family, GroupKey::routers(network, family), None),
                Traffic::Stream(family, address) => {
                    (family, GroupKey::others(network, family), Some(address))
                }
            };
            let rest = groups.ports.place(rest.0)?;
            let own = |address| groups.ports.place(GroupKey::new(network, family, address).0);
            Some(group.and_then(own).unwrap_or(rest))
        };
        find().map_or(0, |place| place as u32 + 1)
    }

    /// The second half.
    pub fn at(datapath: &'a impl Datapath, found: u32) -> Self {
        let place = (found as usize).checked_sub(1);
        Self(place.and_then(|place| Some(datapath.groups()?.ports.at(place))))
    }

    /// Whether a port is among them.
    pub fn includes(&self, switch: &Switch, port: PortId) -> bool {
        let has_port =
            |words: &[Word; 4]| (words[port.index() / 64].get() >> (port.index() % 64)) & 1 != 0;
        self.0.is_none_or(|words| switch.port(port).state() != PortState::Edge || has_port(words))
    }
}
