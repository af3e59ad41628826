//! Ports, as the data plane sees them.

use core::{fmt, num::NonZeroU8};

use crate::networks::Membership;
use crate::{Instant, Limiter, Punt, Rate, Word};

/// A port number, from 1 to 254.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(try_from = "u8"))]
pub struct PortId(NonZeroU8);

impl PortId {
    /// The highest port number. 255 is left for the CPU port.
    pub const MAX: u8 = 254;

    /// Port 1.
    pub const FIRST: Self = Self(NonZeroU8::MIN);

    /// The port with this number, if there can be one.
    pub const fn new(number: u8) -> Option<Self> {
        match NonZeroU8::new(number) {
            Some(number) if number.get() <= Self::MAX => Some(Self(number)),
            _ => None,
        }
    }

    /// Every port number, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=Self::MAX).filter_map(Self::new)
    }

    /// The number.
    pub const fn get(self) -> u8 {
        self.0.get()
    }

    /// The number, as an index into an array of 256.
    pub const fn index(self) -> usize {
        self.0.get() as usize
    }
}

impl TryFrom<u8> for PortId {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        Self::new(number).ok_or("a port number is from 1 to 254")
    }
}

impl fmt::Debug for PortId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "port {self}")
    }
}

impl fmt::Display for PortId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// What a port does with data frames. The control logic decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// One port's shared state. All zeros is a port that does not exist.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Port {
    state: Word,
    pub(crate) ifindex: Word,
    heard_at: Word,
    membership: Word,
    pub(crate) trusts_control: Word,
    pub(crate) hosts: Word,
    pub(crate) max_hosts: Word,
    pub(crate) flood_interval: Word,
    pub(crate) floods: Limiter,
    pub(crate) new_hosts: Limiter,
    punts: [Limiter; 10],
    /// The interface's MTU, which telemetry must stay within.
    pub mtu: Word,
    /// How full the interface's queue was when the agent last looked, in percent.
    pub queue: Word,
    /// The control logic's session with the neighbour, kept here for the next agent to resume.
    pub session: [Word; 8],
}

impl Port {
    /// What the port does with data frames.
    pub fn state(&self) -> PortState {
        match self.state.get() & 3 {
            0 => PortState::Blocked,
            1 => PortState::Closed,
            2 => PortState::Edge,
            _ => PortState::Fabric,
        }
    }

    /// Changes what the port does with data frames.
    pub fn set_state(&self, state: PortState) {
        self.state.set(state as u64);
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
        self.ifindex.get() as u32
    }

    /// Sets whether control frames are accepted here.
    pub fn trust_control(&self, trusted: bool) {
        self.trusts_control.set(trusted.into());
    }

    /// Sets the limits that hold while this is an edge port. No flood rate means no limit.
    pub fn set_limits(&self, max_hosts: u32, floods: Option<Rate>) {
        self.max_hosts.set(max_hosts.into());
        self.flood_interval.set(floods.map_or(0, Rate::interval));
    }

    /// How many of the switch's own hosts are on this port.
    pub fn hosts(&self) -> u64 {
        self.hosts.get()
    }

    /// Whether it has as many as it may.
    pub fn is_full(&self) -> bool {
        self.hosts() >= self.max_hosts.get()
    }

    /// When the last data frame arrived from a neighbouring switch, to within a millisecond.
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

    /// Each kind of punt has a budget of its own, so none can starve another.
    pub(crate) fn may_punt(&self, punt: Punt, now: Instant) -> bool {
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
