//! Rules 1 and 2: what a frame teaches about its source.
//!
//! Routes form no loop because of one invariant: a switch passes on a frame that may teach only if
//! its own route to the source leads back the way that the frame came, or leads nowhere, or is held
//! along its whole length. `docs/protocol.md` gives the argument.

use crate::{
    Cause, Datapath, DropReason, Entry, Instant, Key, PortId, Punt, Rate, Route, Table, Verdict,
};

/// A frame that says where its source is.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub(crate) source: Key,
    pub(crate) port: PortId,
    pub(crate) now: Instant,
    /// The frame's fingerprint if it is a flood, or else 0.
    pub(crate) flood: u16,
    /// It arrived on an edge port.
    pub(crate) from_host: bool,
    /// It leaves on an edge port, so no switch sees it after this one.
    pub(crate) last_hop: bool,
}

/// Why a sighting was not recorded, which stops its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The source is held on another port.
    LostRace = 1,
    /// The source is known elsewhere, and the control logic must move it.
    Moved = 2,
    /// The port has as many hosts as it may.
    HostLimit = 3,
    /// There is no room for the source.
    TableFull = 4,
    /// Another core changed the entry meanwhile.
    Contended = 5,
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::LostRace => DropReason::LostRace.into(),
            Refusal::Moved => Self::Punt(Punt::Moved),
            Refusal::HostLimit => DropReason::HostLimit.into(),
            Refusal::TableFull => DropReason::TableFull.into(),
            Refusal::Contended => DropReason::Contended.into(),
        }
    }
}

impl Sighting {
    /// Records the sighting.
    pub fn learn(self, datapath: &impl Datapath) -> Result<(), Refusal> {
        let Self { source, port, now, flood, .. } = self;
        let limits = datapath.switch().port(port);
        let learned = Table::new(datapath, now).update(source, |entry| {
            if self.from_host {
                host(entry, port, flood, limits.hosts() < limits.max_hosts.get())
            } else if flood != 0 {
                race(entry, port, flood)
            } else {
                Ok(confirm(entry, port, self.last_hop))
            }
        })?;
        if learned.is_unclaimed() && limits.new_hosts.admit(const { Rate::new(1_000, 1_000) }, now)
        {
            datapath.notify_new_host(source);
        }
        Ok(())
    }

    /// The sighting as the arguments of a BPF call.
    pub fn to_words(self) -> [u64; 3] {
        let flags = (u64::from(self.from_host) << 24) | (u64::from(self.last_hop) << 25);
        let rest = flags | (u64::from(self.flood) << 8) | u64::from(self.port.get());
        [self.source.bits(), self.now.nanos(), rest]
    }

    /// The inverse of [`to_words`](Self::to_words).
    pub fn from_words([source, now, rest]: [u64; 3]) -> Option<Self> {
        Some(Self {
            source: Key::from_bits(source),
            now: Instant::from_nanos(now),
            port: PortId::new(rest as u8)?,
            flood: (rest >> 8) as u16,
            from_host: rest & (1 << 24) != 0,
            last_hop: rest & (1 << 25) != 0,
        })
    }
}

/// Rule 1: a flood with this fingerprint arrived from another switch.
fn race(entry: Entry, port: PortId, fingerprint: u16) -> Result<Route, Refusal> {
    let route = entry.route;
    let seen = entry.seen() & fingerprint != 0;
    let held = seen || entry.is_locked() || entry.is_busy();
    if held && route.port().is_some_and(|holder| holder != port) {
        return Err(Refusal::LostRace);
    }
    if route.is_reroute() && entry.ticks() < entry.timers.guard() {
        // A flood that came by the old route a moment ago may also come by the new one.
        let won = route.redirected(port, Cause::Announce).having_seen(fingerprint);
        return if seen { Err(Refusal::LostRace) } else { Ok(won) };
    }
    Ok(entry.succeeded_by(Route::via(port, Cause::Flood, entry.now).having_seen(fingerprint)))
}

/// Rule 2: a reply arrived from another switch.
fn confirm(entry: Entry, port: PortId, last_hop: bool) -> Route {
    let agrees = entry.route.port() == Some(port);
    let margin = entry.timers.lock_with_margin();
    let settled = entry.ticks() >= margin && !entry.busy_within(margin);

    if entry.is_locked() {
        entry.route.confirmed()
    } else if agrees || settled {
        entry.succeeded_by(Route::via(port, Cause::Unicast, entry.now).confirmed())
    } else if entry.is_broken() {
        entry.route
    } else if entry.is_busy() || last_hop {
        entry.route.confirmed()
    } else {
        // Replies are crossing. Either route could close a loop, so leave it to a repair.
        entry.succeeded_by(Route::broken(entry.now))
    }
}

/// A frame arrived on an edge port.
fn host(entry: Entry, port: PortId, flood: u16, has_room: bool) -> Result<Route, Refusal> {
    let cause = if flood == 0 { Cause::Unicast } else { Cause::Flood };
    let here = entry.succeeded_by(Route::local(port, cause, entry.now).having_seen(flood));
    let seen = entry.seen() & flood != 0;

    if entry.route.is_local() && entry.port() == Some(port) {
        let fresh = flood == 0 && entry.ticks() < entry.timers.lock;
        Ok(if fresh { entry.route } else { here.with_unclaimed(entry.route.is_unclaimed()) })
    } else if !has_room {
        Err(Refusal::HostLimit)
    } else if seen && entry.is_contested() {
        Err(Refusal::LostRace)
    } else if entry.port().is_some() || (seen && !entry.is_broken()) {
        // Other switches hold routes to the old place, and only an Announce overrules them.
        Err(Refusal::Moved)
    } else {
        Ok(here.with_unclaimed(true))
    }
}
