//! The port toward an address.

use crate::time::{Stamp, Ticks};
use crate::verifier::below;
use crate::{Instant, PortId};

/// What last set a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A flood from the host won the race.
    Flood = 0,
    /// The host's edge switch announced it.
    Announce = 1,
    /// A unicast from the host passed.
    Unicast = 2,
    /// The path failed, and there is no port.
    Failure = 3,
}

/// The port toward an address, and why. It is one word, so it changes in one atomic step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route(pub(crate) u64);

impl Route {
    const PORT: u64 = 0xff;
    const CAUSE_SHIFT: u32 = 8;
    /// A reply has confirmed the path.
    pub(crate) const CONFIRMED: u64 = 1 << 10;
    /// The address is one of this switch's own hosts.
    pub(crate) const LOCAL: u64 = 1 << 11;
    /// The other switches have not yet been told of this local host.
    const UNCLAIMED: u64 = 1 << 12;
    /// No switch answered for the address, so frames for it are flooded. Only a broken route has this.
    pub(crate) const SILENT: u64 = 1 << 13;
    /// A flood lost to this route as its hold was ending, and a twin of it is yet to come by the route.
    const AWAITS_TWIN: u64 = 1 << 14;
    /// Set in every route, since a slot with a zero word has none.
    const PRESENT: u64 = 1 << 15;
    /// The fingerprints of recent floods from the address.
    const SEEN_SHIFT: u32 = 16;
    const SINCE_SHIFT: u32 = 32;

    /// The route of an address that is not in the table. It is as old as can be and has no port.
    pub const NONE: Self = Self(0);

    const fn new(port: u8, cause: Cause, now: Instant) -> Self {
        let since = (now.stamp().0 as u64) << Self::SINCE_SHIFT;
        Self(since | Self::PRESENT | ((cause as u64) << Self::CAUSE_SHIFT) | port as u64)
    }

    /// A route through a neighbouring switch.
    pub const fn via(port: PortId, cause: Cause, now: Instant) -> Self {
        Self::new(port.get(), cause, now)
    }

    /// A route to one of this switch's own hosts.
    pub const fn local(port: PortId, cause: Cause, now: Instant) -> Self {
        Self(Self::via(port, cause, now).0 | Self::LOCAL | Self::CONFIRMED)
    }

    /// The mark that a failed path leaves.
    pub const fn broken(now: Instant) -> Self {
        Self::new(0, Cause::Failure, now)
    }

    /// This route, as if it had been set `ticks` earlier.
    pub(crate) const fn backdated(self, ticks: Ticks) -> Self {
        Self(self.0.wrapping_sub((ticks as u64) << Self::SINCE_SHIFT))
    }

    /// This route, through another port that leads to the same place.
    #[must_use]
    pub const fn on(self, port: PortId) -> Self {
        Self((self.0 & !Self::PORT) | port.get() as u64)
    }

    /// The port, unless the route is broken.
    pub const fn port(self) -> Option<PortId> {
        PortId::new((self.0 & Self::PORT) as u8)
    }

    /// What last set the route.
    pub const fn cause(self) -> Cause {
        match self.cause_bits() {
            0 => Cause::Flood,
            1 => Cause::Announce,
            2 => Cause::Unicast,
            _ => Cause::Failure,
        }
    }

    pub(crate) const fn cause_bits(self) -> u32 {
        (self.0 >> Self::CAUSE_SHIFT) as u32 & 3
    }

    /// All ones if the route has `flag`, and otherwise zero.
    pub(crate) fn mask(self, flag: u64) -> u32 {
        below(0, (self.0 & flag) as u32)
    }

    /// Whether the address is one of this switch's own hosts.
    pub const fn is_local(self) -> bool {
        self.0 & Self::LOCAL != 0
    }

    /// Whether no switch knows where the address is, so that frames for it are flooded.
    pub const fn is_silent(self) -> bool {
        self.0 & Self::SILENT != 0
    }

    /// Whether this is a local host that the other switches have not been told of.
    pub const fn is_unclaimed(self) -> bool {
        self.0 & Self::UNCLAIMED != 0
    }

    /// This route, with [`is_unclaimed`](Self::is_unclaimed) as given.
    #[must_use]
    pub const fn with_unclaimed(self, unclaimed: bool) -> Self {
        Self((self.0 & !Self::UNCLAIMED) | if unclaimed { Self::UNCLAIMED } else { 0 })
    }

    pub(crate) const fn is_confirmed(self) -> bool {
        self.0 & Self::CONFIRMED != 0
    }

    /// This route, kept for the learn time.
    #[must_use]
    pub const fn confirmed(self) -> Self {
        Self(self.0 | Self::CONFIRMED)
    }

    /// All ones if the route awaits a twin, and otherwise zero.
    pub(crate) fn twin_mask(self) -> u32 {
        self.mask(Self::AWAITS_TWIN)
    }

    pub(crate) const fn awaiting_twin(self) -> Self {
        Self(self.0 | Self::AWAITS_TWIN)
    }

    pub(crate) const fn seen(self) -> u16 {
        (self.0 >> Self::SEEN_SHIFT) as u16
    }

    pub(crate) const fn having_seen(self, fingerprints: u16) -> Self {
        Self(self.0 | (fingerprints as u64) << Self::SEEN_SHIFT)
    }

    pub(crate) const fn since(self) -> Stamp {
        Stamp((self.0 >> Self::SINCE_SHIFT) as u32)
    }
}
