//! Who gets a multicast frame, by a data plane's [groups](crate::snooping).

use crate::networks::Network;
use crate::snooping::{GroupKey, Groups, Traffic};
use crate::{Datapath, Frame, Instant, PortId, PortState, Switch, Word};

fn groups(datapath: &impl Datapath, now: Instant) -> Option<&Groups> {
    datapath.groups().filter(|it| it.are_kept(now))
}

impl Traffic {
    /// Whether the control logic must read a flood before it goes on. Only [`Datapath::is_snooped`] calls this.
    pub fn is_snooped(datapath: &impl Datapath, frame: &impl Frame, now: Instant) -> bool {
        groups(datapath, now).is_some()
            && matches!(Self::of(frame), Some(Self::Signal(_) | Self::Report(_)))
    }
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
            let groups = groups(datapath, now)?;
            let (family, rest, group) = match Traffic::of(frame)? {
                Traffic::Signal(_) => return None,
                Traffic::Report(family) => (family, GroupKey::routers(network, family), None),
                Traffic::Stream(family, address) => {
                    (family, GroupKey::others(network, family), Some(address))
                }
            };
            let rest = groups.place(rest)?;
            let own = |address| groups.place(GroupKey::new(network, family, address));
            Some(group.and_then(own).unwrap_or(rest))
        };
        find().map_or(0, |place| place as u32 + 1)
    }

    /// The second half.
    pub fn at(datapath: &'a impl Datapath, found: u32) -> Self {
        let place = (found as usize).checked_sub(1);
        Self(place.and_then(|place| Some(datapath.groups()?.ports_at(place))))
    }

    /// Whether a port is among them.
    pub fn includes(&self, switch: &Switch, port: PortId) -> bool {
        let has_port =
            |words: &[Word; 4]| (words[port.index() / 64].get() >> (port.index() % 64)) & 1 != 0;
        self.0.is_none_or(|words| switch.port(port).state() != PortState::Edge || has_port(words))
    }
}
