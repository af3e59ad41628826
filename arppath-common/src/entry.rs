//! What a switch knows about one address.

use core::time::Duration;

use crate::time::{self, Stamp, Ticks};
use crate::verifier::{below, excess};
use crate::{Cause, Frame, Headers, Instant, PortId, Route, Timers};

/// When frames last went toward an address. Zero means never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage(pub(crate) u64);

impl Usage {
    fn age(stamp: u64, now: Instant) -> Ticks {
        Stamp(stamp as u32).age(now) | below(stamp as u32, 1)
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

    /// Whether one more frame would leave it as it is.
    pub(crate) fn is_fresh(self, now: Instant) -> bool {
        self.idle(now) < Timers::USE_TICKS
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
    /// Time since the route was set.
    pub(crate) ticks: Ticks,
    /// Time since a flood may last have passed. Those in the guard after an Announce leave no stamp.
    pub(crate) quiet_ticks: Ticks,
    /// The same if the route is a lock, and otherwise for ever.
    locked_ticks: Ticks,
    idle_ticks: Ticks,
    flow_idle_ticks: Ticks,
    ticks_left: Ticks,
    /// The fingerprints of the floods under the present lock.
    pub(crate) seen: u16,
    /// The route's port, or 0 once it has expired.
    live_port: u8,
}

impl Entry {
    /// Works out every age once, and with no branch. That spares the verifier most of its work.
    #[inline]
    pub(crate) fn new(route: Route, usage: Usage, now: Instant, timers: Timers) -> Self {
        let Timers { lock, learn, guard } = timers;
        let (cause, idle_ticks) = (route.cause_bits(), usage.idle(now));
        let ticks = route.since().age(now) | below(route.0 as u32, 1);
        let quiet_ticks = excess(ticks, guard & below(cause ^ Cause::Announce as u32, 1));

        let confirmed = route.mask(Route::CONFIRMED);
        let by_source = excess((learn & confirmed) | (lock & !confirmed), quiet_ticks);
        // Only a host's own frames keep it at its edge. Frames toward it would do so after it left.
        let by_use = excess(learn, idle_ticks) & !route.mask(Route::LOCAL);
        let ticks_left = by_source + excess(by_use, by_source);
        let is_live = below(0, ticks_left) | below(idle_ticks, Timers::USE_TICKS);
        Self {
            route,
            usage,
            now,
            timers,
            ticks,
            quiet_ticks,
            locked_ticks: quiet_ticks | below(Cause::Announce as u32, cause),
            idle_ticks,
            flow_idle_ticks: usage.flow_idle(now),
            ticks_left,
            seen: route.seen() & below(quiet_ticks, lock) as u16,
            live_port: route.0 as u8 & is_live as u8,
        }
    }

    /// The same entry, with another port that leads to the same place.
    pub(crate) fn on(self, port: PortId) -> Self {
        let live_port = port.get() & below(0, self.live_port.into()) as u8;
        Self { route: self.route.on(port), live_port, ..self }
    }

    /// The mark that this entry leaves when its path fails. It is as old as the last flood, since
    /// what may still be in flight dates from then.
    pub fn broken(&self) -> Route {
        Route::broken(self.now).backdated(self.quiet_ticks).having_seen(self.seen)
    }

    /// The same, for an address that no switch answers for.
    pub fn silent(&self) -> Route {
        let broken = Route::broken(self.now).backdated(self.quiet_ticks.min(self.timers.lately()));
        Route(broken.having_seen(self.seen).0 | Route::SILENT)
    }

    /// Time since the route was set or renewed from the host's side.
    pub fn age(&self) -> Duration {
        time::duration(self.ticks)
    }

    /// The port to forward on, unless the entry is broken or has expired.
    pub fn port(&self) -> Option<PortId> {
        PortId::new(self.live_port)
    }

    /// How long the entry lasts if nothing renews it.
    pub fn time_left(&self) -> Duration {
        time::duration(self.ticks_left)
    }

    /// Whether the path failed and nothing has mended it.
    pub fn is_broken(&self) -> bool {
        self.route.cause() == Cause::Failure
    }

    /// Whether a reply or a unicast has used the path.
    pub fn is_confirmed(&self) -> bool {
        self.route.is_confirmed() || self.idle_ticks < self.timers.learn
    }

    /// Whether a flood or an Announce has passed within the lock time. If so, the switches
    /// between here and the host are locked too.
    pub fn is_locked(&self) -> bool {
        self.locked_ticks < self.timers.lock
    }

    /// Whether half of that lock is still to run.
    pub fn is_freshly_locked(&self) -> bool {
        self.locked_ticks < self.timers.lock / 2
    }

    /// Whether a flow toward the address is running, and so keeps the path where it is.
    pub fn is_busy(&self) -> bool {
        self.flow_idle_ticks < self.timers.lock
    }

    /// Whether the address flooded so recently that a sight of it elsewhere may be that flood.
    pub fn is_contested(&self) -> bool {
        self.route.cause() == Cause::Flood
            && self.route.seen() != 0
            && self.ticks < Timers::CONTEST_TICKS
    }

    /// Whether a flood may have passed already, under the present lock.
    pub fn may_have_seen(&self, frame: &impl Frame) -> bool {
        Headers::parse(frame).is_ok_and(|it| self.seen & it.fingerprint(frame) != 0)
    }

    /// Whether frames have gone toward the address lately, and none has come from it.
    pub fn is_unanswered(&self) -> bool {
        let lately = self.timers.lately();
        self.idle_ticks < lately && self.ticks > lately
    }

    /// Whether frames have passed lately, from the address or toward it.
    pub fn is_recent(&self) -> bool {
        self.ticks.min(self.idle_ticks) < self.timers.lately()
    }

    /// Whether frames that were sent when the route was set may still be under way.
    pub(crate) fn is_guarded(&self) -> bool {
        self.ticks < self.timers.guard
    }

    /// Whether it was locked or busy so lately.
    pub(crate) fn held_within(&self, ticks: Ticks) -> bool {
        self.locked_ticks.min(self.flow_idle_ticks) < ticks
    }

    pub(crate) fn used_within(&self, ticks: Ticks) -> bool {
        self.idle_ticks < ticks
    }

    /// `route`, with what this entry has that should outlive a change of route.
    pub fn succeeded_by(&self, route: Route) -> Route {
        let confirmed =
            self.route.0 & Route::CONFIRMED & u64::from(below(0, self.live_port.into()));
        Route(route.having_seen(self.seen).0 | confirmed)
    }

    /// Whether the sweep may remove the entry.
    pub fn is_dead(&self) -> bool {
        self.port().is_none() && !self.is_recent()
    }
}
