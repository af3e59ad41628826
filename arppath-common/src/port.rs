//! Ports, as the data plane sees them.

use crate::networks::Membership;
use crate::word::Bits;
use crate::{Instant, Key, Limiter, Mark, Punt, Rate, Word};

/// What a port does with data frames. The control logic decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum PortState {
    /// Drops them: the port does not exist, or it would close a loop.
    Blocked = 0,
    /// Hands them to the agent, which does not know yet what is on the other end.
    Closed = 1,
    /// Forwards them, and the sources are this switch's own hosts.
    Edge = 2,
    /// Forwards them, to and from another switch.
    Fabric = 3,
}

impl PortState {
    /// Whether data frames pass.
    pub const fn forwards(self) -> bool {
        matches!(self, Self::Edge | Self::Fabric)
    }
}

/// How a frame that arrived under XDP gets to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// XDP redirects it.
    Redirect = 0,
    /// It passes up to the tc program, which sends it.
    ViaTc = 1,
    /// It does not: the device would lose it without a word.
    Refused = 2,
}

// The parts of `Port::state`.
const STATE: Bits = Bits::new(0, 2);
const IS_BUNDLED: Bits = Bits::new(8, 1);
const IS_READY: Bits = Bits::new(9, 1);
const SKIPS_FLOODS: Bits = Bits::new(10, 1);
const SPEAKS_LACP: Bits = Bits::new(11, 1);
const LABEL: Bits = Bits::new(16, 8);

// The parts of `Port::device`.
const IFINDEX: Bits = Bits::new(0, 32);
/// One more than the port's number, or 0 if that is its id.
const NUMBER: Bits = Bits::new(32, 16);
const REACH: Bits = Bits::new(48, 2);
const IS_ON_XDP: Bits = Bits::new(50, 1);
const READS_MARKS: Bits = Bits::new(51, 1);
const MARK: Bits = Bits::new(52, 2);
const HAS_COMPANY: Bits = Bits::new(54, 1);
const IS_MUTED: Bits = Bits::new(55, 1);

// The parts of `Port::flood_costs`.
const BROADCAST_COST: Bits = Bits::new(0, 31);
/// One more than the cost, or 0 if it is that of a broadcast.
const STREAM_COST: Bits = Bits::new(32, 31);
const IS_SCANNING: Bits = Bits::new(63, 1);

/// What a frame may have beyond the MTU.
const ETHERNET_AND_TAG: usize = 18;

/// The word of `Port::session` that the data plane writes.
const LOSER: usize = 7;

/// One port's shared state. All zeros is a port that does not exist.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Port {
    state: Word,
    device: Word,
    heard_at: Word,
    membership: Word,
    pub(crate) trusts_control: Word,
    pub(crate) hosts: Word,
    pub(crate) max_hosts: Word,
    /// How many nanoseconds of the port's budget each kind of flood takes.
    flood_costs: Word,
    floods: Limiter,
    pub(crate) new_hosts: Limiter,
    punts: [Limiter; 10],
    /// The interface's MTU, or 0 if any length will do.
    pub mtu: Word,
    /// How full the interface's queue was when the agent last looked, in percent.
    pub queue: Word,
    /// The control logic's session with the neighbour, kept here for the next agent to resume.
    pub session: [Word; 8],
}

impl Port {
    /// What the port does with data frames.
    pub fn state(&self) -> PortState {
        // A match would become four branches, each of which the verifier would follow to the end.
        // SAFETY: each value of two bits is a `PortState`.
        unsafe { core::mem::transmute::<u8, PortState>(self.state.get() as u8 & 3) }
    }

    /// Changes what the port does with data frames.
    pub fn set_state(&self, state: PortState) {
        STATE.set(&self.state, state as u64);
    }

    /// Ports with the same label, if that is not 0, lead to the same place. A route through one holds for the others.
    pub fn label(&self) -> u8 {
        LABEL.of(&self.state) as u8
    }

    /// Whether they are a bundle too, and so one link in every way.
    pub fn is_bundled(&self) -> bool {
        IS_BUNDLED.of(&self.state) != 0
    }

    /// Changes both. The port must not be forwarding, unless it is no bundle before or after.
    pub fn set_label(&self, label: u8, is_bundled: bool) {
        LABEL.set(&self.state, label.into());
        IS_BUNDLED.set(&self.state, is_bundled.into());
    }

    /// Whether the other end of this member forwards too.
    pub fn is_ready(&self) -> bool {
        IS_READY.of(&self.state) != 0
    }

    /// Changes that.
    pub fn set_ready(&self, is_ready: bool) {
        IS_READY.set(&self.state, is_ready.into());
    }

    /// Whether floods take another member of its bundle.
    pub fn skips_floods(&self) -> bool {
        SKIPS_FLOODS.of(&self.state) != 0
    }

    /// Changes that.
    pub fn set_skips_floods(&self, skips: bool) {
        SKIPS_FLOODS.set(&self.state, skips.into());
    }

    pub(crate) fn speaks_lacp(&self) -> bool {
        SPEAKS_LACP.of(&self.state) != 0
    }

    /// Sets whether the control logic gets the LACP frames that arrive here.
    pub fn set_speaks_lacp(&self, speaks: bool) {
        SPEAKS_LACP.set(&self.state, speaks.into());
    }

    /// Its VLANs or its tenant.
    pub fn membership(&self) -> Membership {
        Membership::from_bits(self.membership.get())
    }

    /// Changes them. The port must not be forwarding.
    pub fn set_membership(&self, membership: Membership) {
        self.membership.set(membership.to_bits());
    }

    /// The interface behind the port, or 0.
    pub fn ifindex(&self) -> u32 {
        IFINDEX.of(&self.device) as u32
    }

    pub(crate) fn set_ifindex(&self, ifindex: u32) {
        IFINDEX.set(&self.device, ifindex.into());
    }

    pub(crate) fn number(&self) -> Option<u16> {
        (NUMBER.of(&self.device) as u16).checked_sub(1)
    }

    pub(crate) fn set_number(&self, number: u16) {
        NUMBER.set(&self.device, u64::from(number) + 1);
    }

    /// How frames get here from XDP.
    pub fn reach(&self) -> Reach {
        match REACH.of(&self.device) {
            0 => Reach::Redirect,
            1 => Reach::ViaTc,
            _ => Reach::Refused,
        }
    }

    /// Changes that.
    pub fn set_reach(&self, reach: Reach) {
        REACH.set(&self.device, reach as u64);
    }

    /// Whether XDP runs the pipeline here, and tc sees only what XDP passes up.
    pub fn is_on_xdp(&self) -> bool {
        IS_ON_XDP.of(&self.device) != 0
    }

    /// Changes that.
    pub fn set_on_xdp(&self, is_on_xdp: bool) {
        IS_ON_XDP.set(&self.device, is_on_xdp.into());
    }

    /// Whether marks are accepted here.
    pub fn reads_marks(&self) -> bool {
        READS_MARKS.of(&self.device) != 0
    }

    /// The mark that is known to get through to the neighbour.
    pub fn mark(&self) -> Option<Mark> {
        Mark::from_code(MARK.of(&self.device) as u8)
    }

    /// Sets whether marks are accepted here, and which one is sent.
    pub fn set_marks(&self, are_read: bool, sent: Option<Mark>) {
        READS_MARKS.set(&self.device, are_read.into());
        MARK.set(&self.device, sent.map_or(0, |mark| mark as u64));
    }

    pub(crate) fn has_company(&self) -> bool {
        HAS_COMPANY.of(&self.device) != 0
    }

    /// Says whether another switch's port is on an ordinary switch with this one.
    pub fn set_company(&self, has_company: bool) {
        HAS_COMPANY.set(&self.device, has_company.into());
    }

    /// Whether an OpenFlow controller has forbidden it to send hosts' frames.
    pub fn is_muted(&self) -> bool {
        IS_MUTED.of(&self.device) != 0
    }

    /// Changes that.
    pub fn set_muted(&self, is_muted: bool) {
        IS_MUTED.set(&self.device, is_muted.into());
    }

    /// Whether a frame of `len` bytes is within the MTU, with room for a VLAN tag as Linux allows.
    /// A batch counts as one of its segments.
    pub fn fits(&self, len: usize, segment_size: impl FnOnce() -> usize) -> bool {
        const LEAST_MTU: usize = 68;
        const IP_AND_UDP: usize = 28;
        if len <= LEAST_MTU + ETHERNET_AND_TAG {
            return true;
        }
        let mtu = self.mtu.get() as usize;
        mtu == 0 || len <= mtu + ETHERNET_AND_TAG || {
            let segment_size = segment_size();
            segment_size != 0 && segment_size + IP_AND_UDP <= mtu
        }
    }

    /// The longest frame that [`fits`](Self::fits) and is no batch, if there is a limit.
    pub(crate) fn longest_frame(&self) -> Option<usize> {
        Some(self.mtu.get() as usize).filter(|&mtu| mtu != 0).map(|mtu| mtu + ETHERNET_AND_TAG)
    }

    /// The source of a flood that lost its race here, if one has since the last call.
    pub fn take_loser(&self) -> Option<Key> {
        let loser = Key::from_bits(self.session[LOSER].get());
        self.session[LOSER].set(0);
        loser.mac().is_host().then_some(loser)
    }

    /// The clock decides whether it replaces an earlier one, so that no rhythm of floods hides a source.
    pub(crate) fn note_loser(&self, source: Key, now: Instant) {
        let noted = self.session[LOSER].get();
        if noted != source.bits() && (noted == 0 || now.nanos() & (1 << 10) != 0) {
            self.session[LOSER].set(source.bits());
        }
    }

    /// Sets whether control frames are accepted here.
    pub fn trust_control(&self, trusted: bool) {
        self.trusts_control.set(trusted.into());
    }

    /// Sets the limits that hold while this is an edge port. No flood rate means no limit.
    pub fn set_limits(&self, max_hosts: u32, floods: Option<Rate>) {
        self.max_hosts.set(max_hosts.into());
        BROADCAST_COST.set(&self.flood_costs, floods.map_or(0, Rate::interval));
    }

    /// Gives streams a rate of their own: multicast, and frames for silent hosts. No rate means no limit.
    pub fn set_stream_limit(&self, streams: Option<Rate>) {
        STREAM_COST.set(&self.flood_costs, streams.map_or(0, Rate::interval) + 1);
    }

    pub(crate) fn is_scanning(&self) -> bool {
        IS_SCANNING.of(&self.flood_costs) != 0
    }

    /// Says whether the port sends to so many silent hosts that its frames are a scan, and no stream.
    pub fn set_scanning(&self, is_scanning: bool) {
        IS_SCANNING.set(&self.flood_costs, is_scanning.into());
    }

    /// Charges a flood to the port's budget, unless that is spent.
    pub fn may_flood(&self, is_stream: bool, now: Instant) -> bool {
        let own_cost = STREAM_COST.of(&self.flood_costs).checked_sub(1).filter(|_| is_stream);
        let cost = own_cost.unwrap_or(BROADCAST_COST.of(&self.flood_costs));
        cost == 0 || self.floods.admit(Rate::every(cost), now)
    }

    /// How many of the switch's own hosts are on this port.
    pub fn hosts(&self) -> u64 {
        // One core may take a host off the count before another has put it on.
        self.hosts.get().cast_signed().max(0).cast_unsigned()
    }

    /// Whether it has as many as it may.
    pub fn is_full(&self) -> bool {
        self.hosts.get().cast_signed() >= self.max_hosts.get().cast_signed()
    }

    /// When the last data frame arrived on a fabric port or a blocked one, to within a millisecond.
    pub fn heard_at(&self) -> Instant {
        Instant::from_nanos(self.heard_at.get())
    }

    pub(crate) fn has_just_heard(&self, now: Instant) -> bool {
        self.heard_at().stamp() == now.stamp()
    }

    pub(crate) fn hear(&self, now: Instant) {
        // Most frames skip the write, which would bounce the cache line between cores.
        if !self.has_just_heard(now) {
            self.heard_at.set(now.nanos());
        }
    }

    /// Charges a punt to its budget, unless that is spent. Each kind has its own, so none can starve another.
    pub fn may_punt(&self, punt: Punt, now: Instant) -> bool {
        let from_switch = self.state() == PortState::Fabric;
        let (budget, rate) = match punt {
            Punt::Hello => (0, const { Rate::new(2_000, 200) }),
            Punt::Control if from_switch => (1, const { Rate::new(50_000, 5_000) }),
            Punt::Control => (1, const { Rate::new(2_000, 200) }),
            Punt::Carry => (2, const { Rate::new(50_000, 10_000) }),
            Punt::Broken => (3, const { Rate::new(20_000, 4_000) }),
            Punt::Unknown => (4, const { Rate::new(1_000, 1_000) }),
            Punt::Moved => (5, const { Rate::new(2_000, 1_000) }),
            Punt::Early => (6, const { Rate::new(1_000, 100) }),
            Punt::Controller => (7, const { Rate::new(10_000, 2_000) }),
            Punt::Sample => (8, const { Rate::new(2_000, 200) }),
            Punt::Stranger => (9, const { Rate::new(2_000, 1_000) }),
        };
        self.punts[budget].admit(rate, now)
    }
}
