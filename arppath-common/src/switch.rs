//! The state that the data plane and the agent share, apart from the path table.

use core::time::Duration;

use crate::networks::{Reservation, Reservations, VirtualMac};
use crate::verifier::{below, repeat};
use crate::{Instant, MacAddr, Mark, Port, PortId, PortState, Timers, Word};

/// The settings that the data plane needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The lock time and the learn time.
    pub timers: Timers,
    /// How many addresses the path table holds.
    pub table_size: u32,
    /// Bit `x` set forwards `01:80:c2:00:00:0x`, like the Linux bridge's `group_fwd_mask`.
    pub link_local_mask: u16,
    /// Whether the switch answers ARP and neighbour discovery for others.
    pub is_proxy: bool,
}

impl Settings {
    /// How many buckets the table needs. Half the slots stay empty, so that none overflows.
    pub const fn buckets(&self) -> u32 {
        // A small table gets more room, since a few buckets fill less evenly than many.
        (2 * self.table_size).div_ceil(crate::bucket::WAYS) + 16
    }
}

const PORT_HINTS: usize = 1024;

/// A switch's settings and ports. All zeros is a switch that drops everything.
#[derive(Debug)]
#[repr(C)]
pub struct Switch {
    timers: Word,
    pub(crate) buckets: Word,
    pub(crate) hash_seed: Word,
    pub(crate) rules: Word,
    has_reservations: Word,
    pub(crate) changes: Word,
    capturing: Word,
    /// Always zero, which the verifier cannot know.
    pub(crate) zero: Word,
    /// Off the cache line that every frame reads, since every new address writes it.
    pub(crate) entries: Word,
    /// The identity that Hellos carry, kept here for the next agent.
    pub id: Word,
    /// The latest stamp that the control logic has relayed, likewise.
    pub relayed: Word,
    configured_timers: Word,
    pub(crate) table_size: Word,
    traced_at: Word,
    /// How many questions the proxy has answered.
    pub proxied: Word,
    /// The device id, for telemetry.
    pub device_id: Word,
    link_local_mask: Word,
    is_proxy: Word,
    highest_port: Word,
    /// The ids up to that, less the longest run of unused ones: a byte each for their count, the
    /// run's length, and how many come before it.
    ids: Word,
    /// The counter of the control logic's last frame, kept here for the next agent.
    pub counter: Word,
    /// A bit for each [`Mark`] that some port sends, above one that lets unicast be flooded.
    unicast_floods: Word,
    /// When the first agent took these tables, or 0 if that is unknown.
    pub born: Word,
    has_lanes: Word,
    /// The likely port for each `ifindex % PORT_HINTS`, a byte each. So small, they share a page
    /// with the fields above and the first ports.
    port_hints: [Word; PORT_HINTS / 8],
    ports: [Port; 256],
    /// When frames with each hash of their addresses next need to meet `tag_packet`.
    pub(crate) tag_gates: [Word; 32],
    pub(crate) reservations: Reservations,
    reservations_on: [Reservations; 256],
}

#[cfg(not(target_arch = "bpf"))]
impl Switch {
    /// A switch in memory of its own. Pages that it never writes cost nothing.
    pub fn boxed() -> alloc::boxed::Box<Self> {
        // SAFETY: a `Switch` is all atomics, and zeros are its first state.
        unsafe { alloc::boxed::Box::new_zeroed().assume_init() }
    }
}

impl Switch {
    /// Applies `settings`. The table's size and its secret hash seed are fixed by the first call.
    pub fn configure(&self, settings: &Settings, hash_seed: u64) {
        if self.buckets.get() == 0 {
            self.hash_seed.set(hash_seed);
            self.table_size.set(settings.table_size.into());
            self.buckets.set(settings.buckets().into());
        }
        self.link_local_mask.set(settings.link_local_mask.into());
        self.is_proxy.set(settings.is_proxy.into());
        self.set_timers(settings.timers);
    }

    /// Changes the lock time and the learn time, for the entries that exist too.
    pub fn set_timers(&self, timers: Timers) {
        let [lag, recent_lag] = self.allowed_lags();
        self.configured_timers.set(timers.to_bits());
        self.allow_for_lag(lag, recent_lag);
    }

    /// Lengthens the timers to suit the deepest queue in the fabric, now and within the last lock time.
    pub fn allow_for_lag(&self, lag: Duration, recent_lag: Duration) {
        let timers = self.configured_timers().stretched(lag, recent_lag).to_bits();
        // Every frame reads this word, on every processor.
        if self.timers.get() != timers {
            self.timers.set(timers);
        }
    }

    /// What [`allow_for_lag`](Self::allow_for_lag) was last given.
    pub fn allowed_lags(&self) -> [Duration; 2] {
        let (timers, configured) = (self.timers(), self.configured_timers());
        [timers.guard.saturating_sub(configured.guard), timers.lock.saturating_sub(configured.lock)]
            .map(|longer| crate::time::duration(longer) / 2)
    }

    /// The lock time as it was configured.
    pub fn lock_time(&self) -> Duration {
        crate::time::duration(self.configured_timers().lock)
    }

    pub(crate) fn configured_timers(&self) -> Timers {
        Timers::from_bits(self.configured_timers.get())
    }

    pub(crate) fn timers(&self) -> Timers {
        Timers::from_bits(self.timers.get())
    }

    /// A random byte that no host can see.
    pub fn secret_byte(&self) -> u8 {
        crate::hash::mix(self.hash_seed.get()) as u8
    }

    /// Whether frames to this address stay on their link.
    pub fn keeps_on_link(&self, destination: MacAddr) -> bool {
        destination
            .link_local_index()
            .is_some_and(|bit| (self.link_local_mask.get() >> bit) & 1 == 0)
    }

    /// Whether the proxy is on.
    pub fn is_proxy(&self) -> bool {
        self.is_proxy.get() != 0
    }

    /// Whether the fabric has any VLAN or tenant.
    pub fn has_reservations(&self) -> bool {
        self.has_reservations.get() != 0
    }

    /// The reservations that the switch knows of.
    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    /// Adds to them, and says whether any was new. None is ever taken back.
    pub fn reserve(&self, words: &[u64]) -> bool {
        let (old, mut new) = (self.reservations.words(), self.reservations.words());
        new.iter_mut().zip(words).for_each(|(word, more)| *word |= more);
        if new != old {
            self.has_reservations.set(1);
            self.reservations.set_words(&new);
        }
        new != old
    }

    /// The address, if a switch of the fabric hands out such addresses.
    pub(crate) fn virtual_mac(&self, mac: MacAddr) -> Option<VirtualMac> {
        VirtualMac::of(mac)
            .filter(|it| self.reservations.contains(Reservation::switch(it.switch())))
    }

    /// A trunk's VLANs, or the reservations that the neighbour on a port knows of.
    pub fn reservations_on(&self, port: PortId) -> &Reservations {
        &self.reservations_on[port.index()]
    }

    /// When a frame last got a telemetry tag, to within a second.
    pub fn traced_at(&self) -> Instant {
        Instant::from_nanos(self.traced_at.get())
    }

    /// Notes that a frame gets one.
    pub fn note_telemetry(&self, now: Instant) {
        if now.nanos() >> 29 != self.traced_at.get() >> 29 {
            self.traced_at.set(now.nanos());
        }
    }

    /// Whether someone wants a copy of every frame.
    pub fn is_capturing(&self) -> bool {
        self.capturing.get() != 0
    }

    /// Starts or stops the copies.
    pub fn set_capturing(&self, capturing: bool) {
        self.capturing.set(capturing.into());
        self.note_change();
    }

    /// Empties every [`FlowCache`](crate::FlowCache). Call it after a change that may send a frame elsewhere.
    pub fn note_change(&self) {
        self.changes.add(1);
    }

    /// The port's shared state.
    pub fn port(&self, port: PortId) -> &Port {
        &self.ports[port.index()]
    }

    /// All ones if the port with this id forwards, and otherwise zero.
    pub(crate) fn forwarding_mask(&self, id: u8) -> u32 {
        below(PortState::Closed as u32, self.ports[usize::from(id)].state() as u32)
    }

    /// Whether two ports have one [`label`](Port::label).
    pub fn are_akin(&self, one: PortId, other: PortId) -> bool {
        let label = self.port(one).label();
        // One comparison, and so one branch for the verifier.
        below((label ^ self.port(other).label()).into(), 1) & u32::from(label) != 0
    }

    /// Whether two ports are the same, or members of one bundle.
    pub fn are_bundled(&self, one: PortId, other: PortId) -> bool {
        let link = |id: PortId| {
            let port = self.port(id);
            let is_bundled = below(0, port.is_bundled().into());
            ((u32::from(port.label()) << 8) & is_bundled) | (u32::from(id.get()) & !is_bundled)
        };
        link(one) == link(other)
    }

    /// Whether any frame may have several ways.
    pub fn has_lanes(&self) -> bool {
        self.has_lanes.get() != 0
    }

    /// Changes that.
    pub fn set_has_lanes(&self, has_lanes: bool) {
        self.has_lanes.set(has_lanes.into());
    }

    /// Ties `port` to an interface, or to none if `ifindex` is 0.
    pub fn bind(&self, port: PortId, ifindex: u32) {
        self.port(port).set_ifindex(ifindex);
        let (hints, shift) = self.hint(ifindex);
        hints.set((hints.get() & !(0xff << shift)) | (u64::from(port.get()) << shift));
        let (mut highest, mut gap) = (0, (0, 0));
        for id in PortId::all().filter(|&port| self.port(port).ifindex() != 0).map(PortId::get) {
            (gap, highest) = (gap.max((id - highest - 1, highest)), id);
        }
        self.highest_port.set(highest.into());
        self.ids.set(u32::from_be_bytes([0, highest - gap.0, gap.0, gap.1]).into());
    }

    /// How many ids may be in use, and the one at each index below that.
    pub(crate) fn ids(&self) -> (u8, impl Fn(u8) -> u8) {
        let [_, count, gap, before] = (self.ids.get() as u32).to_be_bytes();
        let id = move |index: u8| {
            index.wrapping_add(if index < before { 0 } else { gap }).wrapping_add(1)
        };
        // Tables of version 1 have only the highest.
        (if count == 0 { self.highest_port.get() as u8 } else { count }, id)
    }

    /// The number that people know a port by.
    pub fn number_of(&self, port: PortId) -> u16 {
        self.port(port).number().unwrap_or(port.get().into())
    }

    /// Whether a port exists and has this number.
    pub fn is_numbered(&self, port: PortId, number: u16) -> bool {
        self.port(port).ifindex() != 0 && self.number_of(port) == number
    }

    /// The port with this number. It looks at every port.
    pub fn numbered(&self, number: u16) -> Option<PortId> {
        // Not a constant, or the verifier would follow each value that it may get.
        let ((count, id), mut found) = (self.ids(), self.zero.get() as u8);
        repeat(count.into(), |index| {
            if PortId::new(id(index as u8)).is_some_and(|port| self.is_numbered(port, number)) {
                found = id(index as u8);
            }
        });
        PortId::new(found)
    }

    /// Gives a port a number, up to [`Numbering::MAX`](crate::Numbering::MAX), that no other has.
    pub fn set_number(&self, port: PortId, number: u16) {
        self.port(port).set_number(number);
    }

    /// Whether every link of the fabric passes a mark, so that unicast may be flooded.
    pub fn floods_unicast(&self) -> bool {
        self.unicast_floods.get() & 1 != 0
    }

    /// Changes that, and notes the marks that the ports send.
    pub fn set_floods_unicast(&self, floods: bool, marks: impl IntoIterator<Item = Mark>) {
        let bits = marks.into_iter().fold(floods.into(), |bits, mark| bits | (1 << mark as u8));
        self.unicast_floods.set(bits);
    }

    pub(crate) fn sends(&self, mark: Mark) -> bool {
        self.unicast_floods.get() & (1 << mark as u8) != 0
    }

    fn hint(&self, ifindex: u32) -> (&Word, u32) {
        (&self.port_hints[ifindex as usize % PORT_HINTS / 8], ifindex % 8 * 8)
    }

    /// The port that an interface is tied to.
    pub fn port_of(&self, ifindex: u32) -> Option<PortId> {
        let (hints, shift) = self.hint(ifindex);
        PortId::new((hints.get() >> shift) as u8)
            .filter(|&port| self.port(port).ifindex() == ifindex)
            .or_else(|| self.search_ports(ifindex))
    }

    fn search_ports(&self, ifindex: u32) -> Option<PortId> {
        let tied = |number: u8| self.ports[usize::from(number)].ifindex() == ifindex;
        let mut found = 0;
        repeat(self.highest_port.get() as u32 + 1, |number| {
            if tied(number as u8) {
                found = number;
            }
        });
        PortId::new(found as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interfaces_that_share_a_hint_keep_their_own_ports() {
        let switch = Switch::boxed();
        let ifindex = |port: PortId| 7 + u32::from(port.get()) * PORT_HINTS as u32;
        PortId::all().for_each(|port| switch.bind(port, ifindex(port)));
        assert!(PortId::all().all(|port| switch.port_of(ifindex(port)) == Some(port)));
        assert_eq!(switch.port_of(8), None);
    }
}
