//! ARP-Path: lock, flood, confirm and forward.
//!
//! A pipeline may use all of it, through [`ArpPath::switch`], or each step by itself. The exact
//! conditions on which a route changes are in `learn.rs`.

use crate::spreading::next_hops;
use crate::verifier::forget;
use crate::{
    Datapath, DropReason, Frame, Headers, Instant, Key, PortId, PortState, Punt, Refusal, Route,
    Sighting, Table, Transit, Verdict,
};

/// How often learning is tried while other cores change the same entry. Two cores that run in
/// step can give way to each other several times over. Loom's time grows steeply with this.
const ATTEMPTS: u32 = if cfg!(arppath_loom) { 4 } else { 12 };

/// All that ARP-Path reads of a frame, besides its addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A broadcast, a multicast or a flooded unicast, with a bit that is the same for all its copies.
    Flood(u16),
    /// An ARP Reply or a Neighbour Advertisement.
    Reply,
    /// Any other frame.
    Unicast,
}

impl Kind {
    /// That of a frame. With `is_marked`, it is a flood whatever its destination.
    pub fn of(frame: &impl Frame, headers: &Headers, is_marked: bool) -> Self {
        if is_marked || headers.dst.is_group() {
            Self::Flood(headers.fingerprint(frame))
        } else if headers.is_reply(frame) {
            Self::Reply
        } else {
            Self::Unicast
        }
    }
}

impl Transit {
    /// Finds the port, and learns nothing. Only [`Datapath::pass`] calls this.
    pub fn decide(self, datapath: &impl Datapath) -> Verdict {
        let paths = ArpPath::new(datapath, self.ingress, self.now);
        let verdict = paths.next_hop(self.destination, self.is_reply);
        if paths.is_returning(self.source, verdict) { DropReason::SamePort.into() } else { verdict }
    }
}

/// The path table, for a frame that has just arrived on a port that forwards.
#[derive(Debug)]
pub struct ArpPath<'a, D> {
    datapath: &'a D,
    ingress: PortId,
    /// That of `ingress`. It is read once, since the agent may change it.
    state: PortState,
    now: Instant,
}

impl<'a, D: Datapath> ArpPath<'a, D> {
    /// The table of `datapath`, for a frame from `ingress`.
    pub fn new(datapath: &'a D, ingress: PortId, now: Instant) -> Self {
        Self { datapath, ingress, state: datapath.switch().port(ingress).state(), now }
    }

    /// The protocol. A frame whose lesson is refused goes no further.
    pub fn switch(&self, kind: Kind, source: Key, destination: Key) -> Result<Verdict, Refusal> {
        if let Kind::Flood(fingerprint) = kind {
            self.lock(source, fingerprint)?;
            return Ok(Verdict::Flood);
        }
        // First, since a host that is refused must not make a route busy here and nowhere further on.
        if self.is_from_host() {
            self.confirm(source, None)?;
        }
        let (ingress, now, is_reply) = (self.ingress, self.now, kind == Kind::Reply);
        let verdict = self.datapath.pass(Transit { ingress, now, is_reply, source, destination });
        if is_reply && !self.is_from_host() && verdict != DropReason::SamePort.into() {
            self.confirm(source, verdict.egress())?;
        }
        Ok(verdict)
    }

    /// The first copy of a flood locks its source to this port. Later ones lose the race.
    pub fn lock(&self, source: Key, fingerprint: u16) -> Result<(), Refusal> {
        let locked = self.learn(source, fingerprint, false);
        if locked.is_err() {
            self.datapath.switch().port(self.ingress).note_loser(source, self.now);
        }
        locked
    }

    /// Makes the route to the source last, for a reply that leaves on `egress` or a host's own frame.
    pub fn confirm(&self, source: Key, egress: Option<PortId>) -> Result<(), Refusal> {
        self.learn(source, 0, egress.is_some_and(|port| self.state_of(port) == PortState::Edge))
    }

    /// Takes one of multipath's next hops if there are any, and otherwise the route. A reply teaches
    /// its way, and so always takes the route.
    fn next_hop(&self, destination: Key, is_reply: bool) -> Verdict {
        let hops = next_hops(self.datapath, destination, self.now);
        let hops = hops.filter(|_| !is_reply);
        if let Some(hops) = hops.filter(|it| it.distance != 0) {
            let first = hops.ways.first().filter(|&it| self.state_of(it) == PortState::Fabric);
            return first.map_or(Verdict::Punt(Punt::Broken), Verdict::Forward);
        }
        match self.forward(destination) {
            // The host has left, and its route may lead to a switch that still sends its frames here.
            Verdict::Forward(egress)
                if hops.is_some() && self.state_of(egress) != PortState::Edge =>
            {
                Verdict::Punt(Punt::Broken)
            }
            verdict => verdict,
        }
    }

    /// Follows the destination's route, and renews it. With none, the control logic repairs.
    pub fn forward(&self, destination: Key) -> Verdict {
        if !destination.mac().is_host() {
            return DropReason::BadAddress.into();
        }
        let leads_back = |port| self.datapath.switch().are_bundled(port, self.ingress);
        let onward = |port| !leads_back(port) && self.state_of(port).forwards();
        let shortcut =
            |route: Route| route.port().filter(|&port| onward(port)).map(Verdict::Forward);
        Table::new(self.datapath, self.now).follow(destination, shortcut, |entry| {
            match entry.port() {
                Some(egress) if onward(egress) => Verdict::Forward(egress),
                Some(egress) if !leads_back(egress) => {
                    self.datapath.heir(egress).map_or(Verdict::Punt(Punt::Broken), Verdict::Forward)
                }
                Some(_) if !self.state.forwards() => Verdict::Punt(Punt::Broken),
                Some(_) if self.is_from_host() => DropReason::SamePort.into(),
                // The frame was under way when the route turned round, and the neighbour turned first.
                Some(_) if entry.is_locked() => Verdict::Forward(self.ingress),
                None if !entry.is_broken() => Verdict::Punt(Punt::Unknown),
                _ => Verdict::Punt(Punt::Broken),
            }
        })
    }

    /// A stale route can lead a frame back to the ordinary switch that it came from. Another port there
    /// has had it already.
    fn is_returning(&self, source: Key, verdict: Verdict) -> bool {
        let came_from = |port| {
            let entry = Table::new(self.datapath, self.now).get(source);
            entry.port().is_some_and(|it| self.datapath.switch().are_bundled(it, port))
                && entry.ticks < entry.timers.lately()
        };
        verdict.egress().is_some_and(|egress| {
            self.datapath.switch().port(egress).has_company() && came_from(egress)
        })
    }

    /// Learns from a frame whose port something else has chosen, as the next switches will.
    pub fn steer(&self, kind: Kind, source: Key, egress: PortId) -> Result<Verdict, Refusal> {
        let learned = match kind {
            Kind::Flood(fingerprint) => self.lock(source, fingerprint),
            Kind::Unicast if !self.is_from_host() => Ok(()),
            Kind::Reply | Kind::Unicast => self.confirm(source, Some(egress)),
        };
        match learned {
            // No switch learns from this frame, so no route depends on where its source is.
            Err(Refusal::Moved) if kind == Kind::Unicast => Ok(Verdict::Forward(egress)),
            learned => learned.map(|()| Verdict::Forward(egress)),
        }
    }

    fn learn(&self, source: Key, flood: u16, leaves_fabric: bool) -> Result<(), Refusal> {
        let (port, from_host, now) = (self.ingress, self.is_from_host(), self.now);
        let sighting =
            Sighting { source, port, now, flood, from_host, last_hop: leaves_fabric && !from_host };
        (0..ATTEMPTS)
            .map(|_| self.datapath.learn(sighting))
            .find(|&learned| learned != Err(Refusal::Contended))
            .unwrap_or(Err(Refusal::Contended))
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state.forwards()
    }

    fn is_from_host(&self) -> bool {
        forget(self.state as u64, self.now.nanos()) == PortState::Edge as u64
    }

    fn state_of(&self, port: PortId) -> PortState {
        self.datapath.switch().port(port).state()
    }
}
