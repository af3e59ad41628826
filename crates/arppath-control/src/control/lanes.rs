//! The settings and the state of bundles, bonds, multipath and snooping.

use std::mem;

use arppath_common::lanes::NextHops;
use arppath_common::{Datapath, Instant, Key, PortId};

use super::Control;
use crate::load::Load;
use crate::{Flows, Group, MemberState, links};

impl<D: Datapath> Control<D> {
    /// Has the switch spread flows over all the paths with the fewest links, or stop that.
    pub fn set_multipath(&mut self, is_on: bool) {
        self.multipath.is_on = is_on;
    }

    /// Turns IGMP and MLD snooping off, or on again. Call it before any frame.
    pub fn set_snooping(&mut self, is_on: bool) {
        self.snooping.is_off = !is_on;
    }

    /// Says that a controller or a program names each port by itself, so that there are no bundles, no
    /// multipath and no snooping. A [detour](Self::set_detour) implies that.
    pub fn set_programmed(&mut self, is_programmed: bool) {
        self.cx.is_programmed = is_programmed;
        self.follow_pipeline();
    }

    /// Puts a port in a bond. Call it before [`add_port`](Self::add_port).
    pub fn set_bond(&mut self, port: PortId, bond: &str, now: Instant) {
        self.cx.now = now;
        self.bonds.assign(&self.cx, port, Some(bond));
    }

    /// Gives a port's speed in Mb/s, if that is known. Call it after [`add_port`](Self::add_port).
    pub fn set_speed(&mut self, port: PortId, megabits: Option<u32>) {
        Load::set_speed(&self.cx, port, megabits);
    }

    /// The bond that a port is in, and how it stands there.
    pub fn bond(&self, port: PortId) -> Option<(&str, MemberState)> {
        self.bonds.get(port)
    }

    /// The ports that forward in one bundle with this one, itself among them. There may be no other.
    pub fn bundle(&self, port: PortId) -> Vec<PortId> {
        let (switch, shared) = (self.cx.switch(), self.cx.switch().port(port));
        let is_member = shared.is_bundled() && shared.state().forwards();
        if is_member { links::members(switch, shared.label()).collect() } else { vec![port] }
    }

    /// The flows that a bundle or multipath has put on a port.
    pub fn flows(&self, port: PortId) -> Flows {
        self.load.flows(port)
    }

    /// Multipath's ways toward a host, if it has a say.
    pub fn next_hops(&self, key: Key) -> Option<NextHops> {
        self.cx.next_hops(key)
    }

    /// The multicast groups that this switch's hosts have joined.
    pub fn groups(&self) -> Vec<Group> {
        self.snooping.groups(self.cx.now).collect()
    }

    /// Tells the neighbours whether this switch bundles its links.
    pub(super) fn follow_pipeline(&mut self) {
        for port in self.links.ports(|_, link| link.has_carrier()) {
            self.links.with(&mut self.cx, port, |link| link.due.hello |= link.neighbor.is_some());
        }
        if !self.cx.has_own_pipeline() {
            self.multipath.drop_ports(&self.cx, |_| true);
        }
    }

    pub(super) fn tick_lanes(&mut self) {
        let Self { cx, links, multipath, .. } = self;
        for key in mem::take(&mut self.repair.told_of).into_iter().filter(|_| cx.has_own_pipeline())
        {
            multipath.note_host(cx, links, key);
        }
        self.load.tick(cx, links.iter().map(|it| it.0), multipath.is_on);
        multipath.tick(cx, links);
        self.snooping.tick(cx, links);
        self.release_mended();
    }
}
