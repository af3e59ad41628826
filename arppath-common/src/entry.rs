//! What a switch knows about one address.

use core::time::Duration;

use crate::time::{self, Stamp, Ticks};
use crate::{Instant, PortId, Timers};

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
    const CONFIRMED: u64 = 1 << 10;
    /// The address is one of this switch's own hosts.
    const LOCAL: u64 = 1 << 11;
    /// The other switches have not yet been told of this local host.
    const UNCLAIMED: u64 = 1 << 12;
    /// No switch answered for the address, so frames for it are flooded. Only a broken route has this.
    const SILENT: u64 = 1 << 13;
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

    /// The port, unless the route is broken.
    pub const fn port(self) -> Option<PortId> {
        PortId::new((self.0 & Self::PORT) as u8)
    }

    /// What last set the route.
    pub const fn cause(self) -> Cause {
        match (self.0 >> Self::CAUSE_SHIFT) & 3 {
            0 => Cause::Flood,
            1 => Cause::Announce,
            2 => Cause::Unicast,
            _ => Cause::Failure,
        }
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

    pub(crate) const fn seen(self) -> u16 {
        (self.0 >> Self::SEEN_SHIFT) as u16
    }

    pub(crate) const fn having_seen(self, fingerprints: u16) -> Self {
        Self(self.0 | (fingerprints as u64) << Self::SEEN_SHIFT)
    }

    const fn since(self) -> Stamp {
        Stamp((self.0 >> Self::SINCE_SHIFT) as u32)
    }
}

/// When frames last went toward an address. Zero means never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage(pub(crate) u64);

impl Usage {
    fn age(stamp: u64, now: Instant) -> Ticks {
        if stamp as u32 == 0 { Ticks::MAX } else { Stamp(stamp as u32).age(now) }
    }

    /// Time since the last frame.
    fn idle(self, now: Instant) -> Ticks {
        Self::age(self.0, now)
    }

    /// Time since the last frame that followed another closely enough to be a flow.
    fn flow_idle(self, now: Instant) -> Ticks {
        Self::age(self.0 >> 32, now)
    }

    /// The usage of a flow that is running now.
    pub(crate) fn busy(now: Instant) -> Self {
        let stamp = u64::from(now.stamp().0.max(1));
        Self((stamp << 32) | stamp)
    }

    /// The usage after one more frame. Most frames leave it as it is, and so write nothing.
    pub(crate) fn renewed(self, now: Instant, timers: Timers) -> Self {
        let idle = self.idle(now);
        if idle < Timers::USE_TICKS {
            return self;
        }
        let stamp = u64::from(now.stamp().0.max(1));
        let flow = if idle < timers.lock / 2 { stamp } else { self.0 >> 32 };
        Self((flow << 32) | stamp)
    }
}

/// One address's entry as it stood at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The port and its cause.
    pub route: Route,
    pub(crate) usage: Usage,
    pub(crate) now: Instant,
    pub(crate) timers: Timers,
}

impl Entry {
    pub(crate) fn ticks(&self) -> Ticks {
        if self.route == Route::NONE { Ticks::MAX } else { self.route.since().age(self.now) }
    }

    /// Time since a flood may last have passed. Those in the guard after an Announce leave no stamp.
    pub(crate) fn quiet_ticks(&self) -> Ticks {
        let unstamped = if self.route.cause() == Cause::Announce { self.timers.guard } else { 0 };
        self.ticks().saturating_sub(unstamped)
    }

    /// The mark that this entry leaves when its path fails. It is as old as the last flood, since
    /// what may still be in flight dates from then.
    pub fn broken(&self) -> Route {
        Route::broken(self.now).backdated(self.quiet_ticks()).having_seen(self.seen())
    }

    /// The same, for an address that no switch answers for.
    pub fn silent(&self) -> Route {
        let broken =
            Route::broken(self.now).backdated(self.quiet_ticks().min(self.timers.lately()));
        Route(broken.having_seen(self.seen()).0 | Route::SILENT)
    }

    /// Time since the route was set or renewed from the host's side.
    pub fn age(&self) -> Duration {
        time::duration(self.ticks())
    }

    /// The port to forward on, unless the entry is broken or has expired.
    pub fn port(&self) -> Option<PortId> {
        self.route.port().filter(|_| self.was_just_used() || self.ticks_left() > 0)
    }

    /// How long the entry lasts if nothing renews it.
    pub fn time_left(&self) -> Duration {
        time::duration(self.ticks_left())
    }

    fn ticks_left(&self) -> Ticks {
        let Timers { lock, learn, .. } = self.timers;
        let life = if self.route.is_confirmed() { learn } else { lock };
        let by_source = life.saturating_sub(self.quiet_ticks());
        // Only a host's own frames keep it at its edge. Frames toward it would do so after it left.
        if self.route.is_local() {
            return by_source;
        }
        by_source.max(learn.saturating_sub(self.usage.idle(self.now)))
    }

    /// Whether the path failed and nothing has mended it.
    pub fn is_broken(&self) -> bool {
        self.route.cause() == Cause::Failure
    }

    /// Whether a reply or a unicast has used the path.
    pub fn is_confirmed(&self) -> bool {
        self.route.is_confirmed() || self.usage.idle(self.now) < self.timers.learn
    }

    /// Whether a flood or an Announce has passed within the lock time. If so, the switches
    /// between here and the host are locked too.
    pub fn is_locked(&self) -> bool {
        self.locked_within(self.timers.lock)
    }

    /// Whether a flow toward the address is running, and so keeps the path where it is.
    pub fn is_busy(&self) -> bool {
        self.busy_within(self.timers.lock)
    }

    /// Whether the address flooded so recently that a sight of it elsewhere may be that flood.
    pub fn is_contested(&self) -> bool {
        self.route.cause() == Cause::Flood
            && self.route.seen() != 0
            && self.ticks() < Timers::CONTEST_TICKS
    }

    /// Whether frames have gone toward the address lately, and none has come from it.
    pub fn is_unanswered(&self) -> bool {
        let lately = self.timers.lately();
        self.usage.idle(self.now) < lately && self.ticks() > lately
    }

    /// Whether frames have passed lately, from the address or toward it.
    pub fn is_recent(&self) -> bool {
        self.ticks().min(self.usage.idle(self.now)) < self.timers.lately()
    }

    /// Whether a frame toward the address would leave the entry as it is.
    pub(crate) fn was_just_used(&self) -> bool {
        self.usage.idle(self.now) < Timers::USE_TICKS
    }

    /// Whether this is a host on `port` whose next unicast would leave the entry as it is.
    pub(crate) fn has_just_spoken_on(&self, port: PortId) -> bool {
        let fresh = self.timers.lock.min(self.timers.learn);
        self.route.is_local()
            && self.route.port() == Some(port)
            && self.route.since().age(self.now) < fresh
    }

    /// Whether frames that were sent when the route was set may still be under way.
    pub(crate) fn is_guarded(&self) -> bool {
        self.ticks() < self.timers.guard
    }

    pub(crate) fn locked_within(&self, ticks: Ticks) -> bool {
        matches!(self.route.cause(), Cause::Flood | Cause::Announce) && self.quiet_ticks() < ticks
    }

    pub(crate) fn busy_within(&self, ticks: Ticks) -> bool {
        self.usage.flow_idle(self.now) < ticks
    }

    /// The fingerprints of the floods under the present lock.
    pub(crate) fn seen(&self) -> u16 {
        if self.quiet_ticks() < self.timers.lock { self.route.seen() } else { 0 }
    }

    /// `route`, with what this entry has that should outlive a change of route.
    pub fn succeeded_by(&self, route: Route) -> Route {
        let route = route.having_seen(self.seen());
        let confirmed = self.route.is_confirmed() && self.port().is_some();
        if confirmed { route.confirmed() } else { route }
    }

    /// Whether the sweep may remove the entry.
    pub fn is_dead(&self) -> bool {
        self.port().is_none() && !self.is_recent()
    }
}
