//! What the control logic and the data plane share, to spread flows.

use core::time::Duration;

use super::flow::Flow;
use super::flowlet::{Flowlet, Flowlets, Moment};
use super::next_hops::{NextHops, Slot};
use super::ways::Ways;
use crate::shelf::Shelf;
use crate::{Instant, Key, PortId, Switch, Word};

/// The memory for spreading flows. All zeros spreads none.
#[derive(Debug)]
#[repr(C)]
pub struct Lanes {
    /// The members that carry frames, by their [`label`](crate::Port::label).
    bundles: [Word; 256],
    /// Who is at the other end of each, for the control logic.
    pub partners: [Word; 256],
    pub(super) loads: [Load; 256],
    pub(super) flowlets: Flowlets,
    next_hops: Shelf<Slot, 512>,
}

/// How busy a port is.
#[derive(Debug)]
#[repr(C)]
pub struct Load {
    /// What one heavy flow costs here. It is the inverse of the port's speed.
    pub unit: Word,
    /// That of all its flows.
    pub cost: Word,
    /// Whether one of them may leave for a better way. The first to do so clears it.
    pub lets_one_go: Word,
}

impl Lanes {
    /// The members of a bundle that carry frames. Floods take the first.
    pub fn bundle(&self, label: u8) -> Ways {
        Ways::from_bits(self.bundles[usize::from(label)].get())
    }

    /// Changes them.
    pub fn set_bundle(&self, label: u8, members: Ways) {
        self.bundles[usize::from(label)].set(members.to_bits());
    }

    pub(crate) fn heir(&self, switch: &Switch, port: PortId) -> Option<PortId> {
        let first = self.bundle(switch.port(port).label()).first()?;
        (first != port && switch.are_bundled(port, first) && switch.port(first).state().forwards())
            .then_some(first)
    }

    /// Whether there is any choice to make.
    pub fn are_needed(&self) -> bool {
        (1..=u8::MAX).any(|label| self.bundle(label).has_several())
            || self.destinations().next().is_some()
    }

    /// A port's load.
    pub fn load(&self, port: PortId) -> &Load {
        &self.loads[port.index()]
    }

    /// The next hops toward a host, in force or not.
    pub fn next_hops(&self, key: Key) -> Option<NextHops> {
        self.next_hops.get(key.bits()).map(Slot::read)
    }

    /// Changes or removes them, and says whether there was room.
    pub fn set_next_hops(&self, key: Key, hops: Option<NextHops>) -> bool {
        let Some(hops) = hops else {
            self.next_hops.remove(key.bits());
            return true;
        };
        self.next_hops.set(key.bits(), |slot| slot.write(hops))
    }

    /// The hosts that have any.
    pub fn destinations(&self) -> impl Iterator<Item = Key> {
        self.next_hops.keys().map(Key::from_bits)
    }

    /// Sets the pause after which a flow may take another way. No frame may be under way for longer.
    pub fn set_pause(&self, pause: Duration) {
        self.flowlets.set_pause(pause);
    }

    /// Lets any long flow leave a busy way between two bursts, or only TCP, which puts its own frames in order.
    pub fn set_moves_any_flow(&self, moves_any: bool) {
        self.flowlets.staying.set(if moves_any { 0 } else { Flow::NEEDS_ORDER });
    }

    /// A flow's port, if it has had a frame like this one since the clock last moved.
    pub(crate) fn settled_way(&self, flow: Flow, now: Moment) -> Option<PortId> {
        let flowlet = Flowlet(self.flowlets.slot(flow).get());
        flowlet.port().filter(|_| flowlet.is_settled(flow, now))
    }

    /// The flows that have not paused.
    pub fn flowlets(&self, now: Instant) -> impl Iterator<Item = Flowlet> {
        self.flowlets.live(now)
    }
}
