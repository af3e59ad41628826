//! What a frame teaches about its source.
//!
//! Routes form no loop because of one invariant: a switch passes on a frame that may teach only if
//! its own route to the source leads back the way that the frame came, or leads nowhere, or is held
//! along its whole length. `docs/protocol.md` gives the argument.

use crate::{
    Cause, Datapath, Entry, Instant, Port, PortId, Rate, Refusal, Route, Sighting, Switch, Table,
    Timers,
};

impl Sighting {
    /// Records the sighting.
    pub fn learn(self, datapath: &impl Datapath) -> Result<(), Refusal> {
        let Self { source, port, now, flood, .. } = self;
        let (switch, limits) = (datapath.switch(), datapath.switch().port(port));
        let stands =
            |route| self.from_host && flood == 0 && has_just_spoken(switch, route, port, now);
        let mut outcome = Ok(());
        let learned = Table::new(datapath, now).update_unless(source, stands, |entry| {
            let entry = if is_as_good(switch, entry, port, flood) { entry.on(port) } else { entry };
            if self.from_host {
                host(entry, port, flood, limits)
            } else if flood != 0 {
                // The proxy gives out only addresses that have a path, so it keeps those of floods.
                let won = race(entry, port, flood).map(|route| {
                    if datapath.switch().is_proxy() { route.confirmed() } else { route }
                });
                outcome = won.map(drop);
                Ok(won.unwrap_or_else(|_| after_loss(entry)))
            } else {
                Ok(confirm(entry, port, self.last_hop, datapath.switch().configured_timers()))
            }
        })?;
        if learned.is_unclaimed() && limits.new_hosts.admit(const { Rate::new(1_000, 1_000) }, now)
        {
            datapath.notify_new_host(source);
        }
        outcome
    }
}

/// An Offer races as a flood with no fingerprint, but respects a hold for a guard longer. A flood
/// may have lost to that hold a moment ago, and its twin must still find the way open.
pub fn offer(entry: Entry, port: PortId) -> Result<Route, Refusal> {
    let was_held = entry.held_within(entry.timers.lock + entry.timers.guard);
    if entry.route.is_local() || entry.route.port().is_some_and(|it| it != port && was_held) {
        return Err(Refusal::LostRace);
    }
    race(entry, port, 0)
}

/// A flood arrived from another switch.
fn race(entry: Entry, port: PortId, fingerprint: u16) -> Result<Route, Refusal> {
    let seen = entry.seen & fingerprint != 0;
    let has_just_spoken = entry.route.is_local() && entry.ticks < entry.timers.lock;
    let hold = entry.timers.lock + (entry.timers.guard & entry.route.twin_mask());
    let is_held = match entry.route.port() {
        Some(holder) => holder != port && (entry.held_within(hold) || has_just_spoken),
        // What this switch passed on before the failure may yet point a neighbour here.
        None => entry.is_guarded(),
    };
    if is_held {
        Err(Refusal::LostRace)
    } else if entry.route.cause() == Cause::Announce && entry.is_guarded() {
        // A flood that came by the old route a moment ago may also come by the new one.
        if seen { Err(Refusal::LostRace) } else { Ok(entry.route.having_seen(fingerprint)) }
    } else {
        Ok(entry.succeeded_by(Route::via(port, Cause::Flood, entry.now).having_seen(fingerprint)))
    }
}

/// A flood has lost to a hold, and its twin is coming by the route. If the hold ended first, the
/// host's next flood could take the route, and the twin would lose too.
fn after_loss(entry: Entry) -> Route {
    let is_ending = !entry.held_within(entry.timers.lock - entry.timers.guard);
    let is_onward = entry.route.port().is_some() && !entry.route.is_local();
    if is_ending && is_onward { entry.route.awaiting_twin() } else { entry.route }
}

/// A reply arrived from another switch.
fn confirm(entry: Entry, port: PortId, last_hop: bool, configured: Timers) -> Route {
    let agrees = entry.route.port() == Some(port);
    let taught = entry.succeeded_by(Route::via(port, Cause::Unicast, entry.now).confirmed());
    // Switches see a hold end at slightly different times. So one relies on the others' holds for
    // a little less than the lock time, and respects its own for a little more.
    let (surely, maybe) =
        (configured.lock - configured.guard, entry.timers.lock + entry.timers.guard);
    let is_held = entry.held_within(surely);
    // The switch before this one may be busy with frames of which only one came here in time.
    let is_free = entry.quiet_ticks >= maybe && !entry.used_within(maybe);

    if agrees && entry.is_locked() {
        entry.route.confirmed()
    } else if agrees || is_free {
        taught
    } else if entry.is_broken() {
        entry.route
    } else if is_held || last_hop {
        entry.route.confirmed()
    } else {
        // Replies are crossing. Either route could close a loop, so leave it to a repair or a flood.
        let since_flood = if entry.is_locked() { entry.quiet_ticks } else { u32::MAX };
        Route::broken(entry.now)
            .backdated(since_flood.min(entry.timers.guard))
            .having_seen(entry.seen)
    }
}

/// Whether `port` leads where the entry's own does. Between two cables that merely seem to, a flood
/// may be coming back.
fn is_as_good(switch: &Switch, entry: Entry, port: PortId, flood: u16) -> bool {
    entry.route.port().is_some_and(|it| switch.are_akin(it, port))
        && (switch.port(port).is_bundled() || entry.seen & flood == 0 || !entry.is_contested())
}

/// Whether a route is that of a host on `port`, and so recent that the host's unicast leaves it as it is.
fn has_just_spoken(switch: &Switch, route: Route, port: PortId, now: Instant) -> bool {
    let (timers, age) = (switch.timers(), route.since().age(now));
    let is_here = |it| switch.are_bundled(it, port) || (age == 0 && switch.are_akin(it, port));
    route.is_local() && age < timers.lock.min(timers.learn) && route.port().is_some_and(is_here)
}

/// A frame arrived on an edge port.
fn host(entry: Entry, port: PortId, flood: u16, limits: &Port) -> Result<Route, Refusal> {
    let cause = if flood == 0 { Cause::Unicast } else { Cause::Flood };
    let here = entry.succeeded_by(Route::local(port, cause, entry.now).having_seen(flood));
    let seen = entry.seen & flood != 0;

    if entry.route.is_local() && entry.port() == Some(port) {
        Ok(here.with_unclaimed(entry.route.is_unclaimed()))
    } else if limits.is_full() {
        Err(Refusal::HostLimit)
    } else if seen && entry.is_contested() && limits.trusts_control.get() == 0 {
        // No Probe looks for loops behind this port, so this may be the flood coming back.
        Err(Refusal::LostRace)
    } else if entry.port().is_some() || entry.is_guarded() {
        // Other switches hold routes to the old place, and only an Announce overrules them.
        Err(Refusal::Moved)
    } else {
        Ok(here.with_unclaimed(true))
    }
}
