//! What is on the other end of one port, and whether it is still there.

mod pairing;
mod resume;
mod rounds;
mod sharing;

use std::time::Duration;

use arppath_common::control::{ALL_SWITCHES, FIRST_SELF, NEAREST_SWITCH};
use arppath_common::{Instant, MacAddr, PortId};

use super::bundles::Seat;
use super::cable::Cable;
use super::company::Company;
use super::gauge::Gauge;
use super::marks::Marks;
use super::neighbor::Neighbor;
use super::pulse::{Pulse, TRIES};
use super::segment::Segment;
use crate::SwitchId;
use crate::message::{Echo, Message, News, Purpose, Relayed};
use crate::status::{Role, Status};

/// A port that starts to listen repeats its Hello after this long, then twice as long, and so on.
const FIRST_RETRY: Duration = Duration::from_millis(3);
/// The time between the Hellos and Probes of a port that has only hosts. A switch that comes later
/// speaks first, and a loop makes hosts seem to move, which alerts the ports.
const QUIET_INTERVAL: Duration = Duration::from_millis(1250);
/// How long a switch gets to answer a challenge.
pub(crate) const CHALLENGE_TIME: Duration = Duration::from_millis(10);
/// A frame falls behind later ones on a link by less than this.
const REORDERING: Duration = Duration::from_millis(21);
/// The first byte of an Echo's source: a local address, outside those of tenants.
const CALLERS: u64 = 0x02 << 40;

/// What a link wants done.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Due {
    pub(crate) hello: bool,
    pub(crate) echo: bool,
    pub(crate) probe: bool,
    /// An Echo that ordinary switches forward.
    pub(crate) call: bool,
    /// The frames that have come in, and their sources, may be from behind a port that has closed.
    pub(crate) forgetting: bool,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) status: Status,
    pub(crate) neighbor: Option<Neighbor>,
    pub(crate) due: Due,
    pub(crate) gauge: Gauge,
    pub(crate) marks: Marks,
    pub(crate) segment: Segment,
    /// Names the bond that the port is in.
    pub(super) bond: Option<u64>,
    /// The neighbour bundles its links. If so, whether its end of this one forwards.
    pub(super) lanes: Option<bool>,
    /// The delay that the switch allows for.
    pub(super) lag: Duration,
    cable: Cable,
    company: Company,
    pulse: Pulse,
    /// A session has ended on this port.
    pub(crate) has_lost: bool,
    /// The other end of the last session, until the port opens for hosts.
    former_neighbor: Option<(SwitchId, PortId)>,
    /// Counts the Hello rounds since the port last heard what keeps it in its status.
    rounds: u32,
    mac: MacAddr,
    role: Role,
    interval: Duration,
    random: fastrand::Rng,
    nonce: u64,
    /// The nonce to acknowledge.
    heard: u64,
    /// A switch has shown itself directly on this port since it began to listen.
    sighted: bool,
    /// If listening ends with no answer, the port is silent and not an edge.
    expects_switch: bool,
    /// Listening lasts at least until then.
    listen_until: Instant,
    /// Until then, not even a neighbour opens the port.
    closed_until: Instant,
    /// When the port first got data since it last heard a switch.
    first_data: Option<Instant>,
    /// An edge port keeps the full pace of Hellos until then.
    alert_until: Instant,
    pace: Duration,
    next_round: Instant,
    /// When the neighbour last sent a Hello, or when the port found itself looped.
    hello_at: Instant,
    /// The counter of the last Echo that came back.
    last_echo: u64,
}

impl Link {
    pub(crate) fn new(mac: MacAddr, role: Role, interval: Duration, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let never = Instant::default();
        Self {
            status: Status::Down,
            neighbor: None,
            due: Due::default(),
            gauge: Gauge::default(),
            marks: Marks::default(),
            segment: Segment::default(),
            bond: None,
            lanes: None,
            lag: Duration::ZERO,
            cable: Cable::default(),
            company: Company::default(),
            pulse: Pulse::default(),
            has_lost: false,
            former_neighbor: None,
            rounds: 0,
            mac,
            role,
            interval,
            nonce: random.u64(1..),
            random,
            heard: 0,
            sighted: false,
            expects_switch: false,
            listen_until: never,
            closed_until: never,
            first_data: None,
            alert_until: never,
            pace: interval,
            next_round: never,
            hello_at: never,
            last_echo: 0,
        }
    }

    pub(crate) fn set_interval(&mut self, interval: Duration, now: Instant) {
        (self.interval, self.next_round) = (interval, self.next_round.min(now + interval));
    }

    pub(crate) fn nonce(&self) -> u64 {
        self.nonce
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.status != Status::Down
    }

    pub(crate) fn knows_lanes(&self) -> bool {
        self.lanes.is_some()
    }

    /// Its place in a bundle, while it forwards.
    pub(super) fn seat(&self) -> Option<Seat> {
        match self.status {
            Status::Edge => self.bond.map(|partner| Seat { partner, is_ready: true }),
            Status::Fabric => {
                Some(Seat { partner: self.neighbor.as_ref()?.id.0, is_ready: self.lanes? })
            }
            _ => None,
        }
    }

    /// The destination and source for `message`.
    pub(crate) fn addresses(&self, message: &Message) -> (MacAddr, MacAddr) {
        let own = MacAddr::from_bits(FIRST_SELF.bits() | (self.nonce & 0xff));
        let usual = if self.role == Role::Fabric { ALL_SWITCHES } else { NEAREST_SWITCH };
        // An Echo's answer has the same source. A tunnel would drop it if that were its own address,
        // and an ordinary switch would turn its way to this port.
        let caller = MacAddr::from_bits(CALLERS | (self.nonce >> 24));
        match message {
            Message::Echo(Echo { purpose: Purpose::Bounce, .. }) => (own, own),
            Message::Echo(Echo { purpose: Purpose::Call, .. }) => (ALL_SWITCHES, caller),
            Message::Echo(_) => (usual, caller),
            // An ordinary switch may look up a frame's destination before it learns the source.
            Message::Hello(_) if self.cable.is_in_doubt() => (usual, own),
            Message::Relayed(Relayed { news: News::Probe { .. }, .. }) => (ALL_SWITCHES, self.mac),
            _ => (usual, self.mac),
        }
    }

    pub(crate) fn set_carrier(&mut self, up: bool, now: Instant) {
        if up != (self.status == Status::Down) {
            return;
        }
        if !up {
            // The other end may never learn of a short cut, and so greet no sooner.
            if self.status != Status::Listening {
                self.listen_until = now;
            }
            self.segment = Segment::default();
            self.end_session(Status::Down);
        } else if self.role == Role::Edge {
            self.status = Status::Edge;
        } else {
            // The cable may lead somewhere new, but a switch that was there gets time to answer.
            let patience = if self.expects_switch { self.interval * TRIES } else { Duration::ZERO };
            (self.expects_switch, self.sighted) = (false, self.sighted && now < self.listen_until);
            self.listen(now, patience);
        }
    }

    /// The neighbour is gone, or has said so. A new nonce makes its old frames worthless.
    pub(crate) fn end_session(&mut self, status: Status) {
        if let Some(neighbor) = self.neighbor.take() {
            self.former_neighbor = Some((neighbor.id, neighbor.port));
            (self.nonce, self.gauge) = (self.random.u64(1..), Gauge::default());
            (self.has_lost, self.due.hello) = (true, status != Status::Down);
        }
        (self.status, self.heard, self.marks) = (status, 0, Marks::default());
        (self.cable, self.first_data, self.lanes) = (Cable::Untested, None, None);
        self.company.forget();
    }

    /// Closes the port until then, unless it is set to have hosts.
    pub(crate) fn quarantine(&mut self, until: Instant, now: Instant) {
        self.closed_until = self.closed_until.max(until);
        if self.role != Role::Edge && self.status.port_state().forwards() {
            self.end_session(Status::Silent);
            self.listen(now, Duration::ZERO);
        }
    }

    fn listen(&mut self, now: Instant, at_least: Duration) {
        if self.status == Status::Edge {
            // A switch must not take what was sent to hosts for a neighbour's frames.
            self.closed_until = self.closed_until.max(now + REORDERING);
        }
        if self.status != Status::Listening {
            (self.status, self.pace, self.next_round) = (Status::Listening, FIRST_RETRY, now);
            self.company.listen(now);
        }
        self.listen_until = self.listen_until.max(now + at_least);
        (self.rounds, self.first_data) = (0, None);
    }
}
