//! What is on the other end of one port, and whether it is still there.

use std::time::Duration;

use arppath_common::control::{ALL_SWITCHES, NEAREST_SWITCH};
use arppath_common::{DropReason, Instant, MacAddr, Port, PortState};

use super::company::Company;
use super::gauge::Gauge;
use super::marks::Marks;
use super::neighbor::Neighbor;
use super::pulse::{Pulse, TRIES};
use super::segment::Segment;
use crate::message::{Echo, Hello, Message, News, Purpose, Relayed};
use crate::status::{Role, Status};
use crate::wire::Envelope;

/// A port that starts to listen repeats its Hello after this long, then twice as long, and so on.
const FIRST_RETRY: Duration = Duration::from_millis(3);
/// The time between the Hellos and Probes of a port that has only hosts. A switch that comes later
/// speaks first, and a loop makes hosts seem to move, which alerts the ports.
const QUIET_INTERVAL: Duration = Duration::from_millis(1250);
/// How long a switch gets to answer a challenge.
pub(crate) const CHALLENGE_TIME: Duration = Duration::from_millis(10);
/// A frame falls behind later ones on a link by less than this.
const REORDERING: Duration = Duration::from_millis(21);
/// Data for this long, with no Hello, makes a silent port an edge. Less may be an old queue draining.
const SILENT_PATIENCE: Duration = Duration::from_secs(2);
/// The first byte of a Call's source: a local address, outside those of tenants.
const CALLERS: u64 = 0x02 << 40;

/// What a link wants sent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Due {
    pub(crate) hello: bool,
    pub(crate) echo: bool,
    pub(crate) probe: bool,
    /// An Echo that ordinary switches forward.
    pub(crate) call: bool,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) status: Status,
    pub(crate) neighbor: Option<Neighbor>,
    pub(crate) due: Due,
    pub(crate) gauge: Gauge,
    pub(crate) marks: Marks,
    pub(crate) segment: Segment,
    company: Company,
    pulse: Pulse,
    /// A session has ended on this port.
    pub(crate) has_lost: bool,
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
    /// When a silent port first got data.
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
            company: Company::default(),
            pulse: Pulse::default(),
            has_lost: false,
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

    /// A port that must stay closed keeps the other end closed too.
    pub(crate) fn ack(&self, now: Instant) -> u64 {
        if now < self.closed_until { 0 } else { self.heard }
    }

    /// The destination and source for `message`.
    pub(crate) fn addresses(&self, message: &Message) -> (MacAddr, MacAddr) {
        match message {
            // The answer has the same source, and must not turn an ordinary switch's way to this port.
            Message::Echo(Echo { purpose: Purpose::Call, .. }) => {
                (ALL_SWITCHES, MacAddr::from_bits(CALLERS | (self.nonce >> 24)))
            }
            Message::Relayed(Relayed { news: News::Probe { .. }, .. }) => (ALL_SWITCHES, self.mac),
            _ if self.role == Role::Fabric => (ALL_SWITCHES, self.mac),
            _ => (NEAREST_SWITCH, self.mac),
        }
    }

    /// Stores the session where it outlives the agent.
    pub(crate) fn save(&self, port: &Port) {
        let theirs = self.neighbor.as_ref().map_or([0; 5], Neighbor::words);
        port.session
            .iter()
            .zip([self.nonce].into_iter().chain(theirs))
            .for_each(|(to, word)| to.set(word));
        self.marks.save(port);
        port.set_state(self.status.port_state());
    }

    /// Carries on where an earlier agent left a port that is still forwarding.
    pub(crate) fn resume(&mut self, port: &Port, now: Instant) {
        let word = |index: usize| port.session[index].get();
        match (port.state(), Neighbor::from_words([1, 2, 3, 4, 5].map(word), now)) {
            (PortState::Edge, _) if self.role != Role::Fabric => self.status = Status::Edge,
            (PortState::Fabric, Some(neighbor)) if self.role != Role::Edge => {
                self.marks = Marks::resume(port);
                (self.status, self.nonce, self.heard) = (Status::Fabric, word(0), neighbor.nonce);
                (self.neighbor, self.expects_switch) = (Some(neighbor), true);
                self.pulse.beat(self.interval, now);
            }
            _ => {}
        }
    }

    pub(crate) fn set_carrier(&mut self, up: bool, now: Instant) {
        if !up {
            (self.segment, self.listen_until) = (Segment::default(), now);
            self.end_session(Status::Down);
        } else if self.status == Status::Down && self.role == Role::Edge {
            self.status = Status::Edge;
        } else if self.status == Status::Down {
            // The cable may lead somewhere new, but a switch that was there gets time to answer.
            let patience = if self.expects_switch { self.interval * TRIES } else { Duration::ZERO };
            (self.expects_switch, self.sighted) = (false, false);
            self.listen(now, patience);
        }
    }

    /// The neighbour is gone, or has said so. A new nonce makes its old frames worthless.
    pub(crate) fn end_session(&mut self, status: Status) {
        if self.neighbor.take().is_some() {
            (self.nonce, self.gauge) = (self.random.u64(1..), Gauge::default());
            (self.has_lost, self.due.hello) = (true, status != Status::Down);
        }
        (self.status, self.heard, self.marks) = (status, 0, Marks::default());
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

    /// There are others on the link, so no switch on it can be a neighbour. It listens for Probes.
    pub(crate) fn share(&mut self, now: Instant) {
        if self.role != Role::Auto || self.segment.is_shared() {
            return;
        }
        self.segment.share();
        (self.expects_switch, self.sighted, self.due.hello) = (false, false, true);
        if !matches!(self.status, Status::Edge | Status::Standby) {
            self.end_session(Status::Silent);
            self.listen_until = now;
            self.listen(now, self.interval);
        }
    }

    /// Looks in any Hello for signs of a shared segment, and says whether the link is one.
    pub(crate) fn is_segment(&mut self, envelope: &Envelope, hello: &Hello, now: Instant) -> bool {
        if self.segment.hears_two(envelope, now) || hello.extras.is_some_and(|it| it.is_shared) {
            self.share(now);
        }
        self.segment.is_shared()
    }

    fn listen(&mut self, now: Instant, at_least: Duration) {
        if self.status == Status::Edge {
            // A switch must not take what was sent to hosts for a neighbour's frames.
            self.closed_until = self.closed_until.max(now + REORDERING);
        }
        if self.status != Status::Listening {
            (self.status, self.pace, self.next_round) = (Status::Listening, FIRST_RETRY, now);
            self.company.end_trial();
        }
        self.listen_until = self.listen_until.max(now + at_least);
        (self.rounds, self.first_data) = (0, None);
    }

    /// A switch is there, but it has not shown that it hears us.
    fn sight(&mut self, now: Instant) {
        self.sighted = true;
        self.listen(now, self.interval * TRIES);
    }

    /// A port that hears nothing takes this one for a host, and so seldom greets it.
    fn await_quiet_port(&mut self, now: Instant) {
        self.listen_until = self.listen_until.max(now + QUIET_INTERVAL * TRIES);
    }

    /// Checks that a frame is from the neighbour, and newer than its last.
    pub(crate) fn accept(&mut self, envelope: &Envelope, is_carry: bool) -> Result<(), DropReason> {
        let neighbor = self.neighbor.as_mut().filter(|it| it.has_sent(envelope));
        neighbor.ok_or(DropReason::ControlRefused)?.accept(envelope, is_carry)
    }

    /// A session that begins with this Hello carries only Probes for the time of `trial`.
    pub(crate) fn on_hello(
        &mut self,
        envelope: &Envelope,
        hello: Hello,
        trial: Duration,
        now: Instant,
    ) -> Result<(), DropReason> {
        let hears_us = hello.ack == self.nonce;
        let mut counters = [envelope.counter; 2];
        if let Some(neighbor) = &self.neighbor {
            let is_stranger = !neighbor.has_sent(envelope);
            // A neighbour that restarted is a stranger, and its data plane still answers our Echoes.
            // Its counter has risen with the time of day. Failing that, it proves that it hears us.
            let is_successor = (hello.ack == 0 && envelope.counter > neighbor.counters[0])
                || (hears_us && now - self.hello_at > self.interval * 2);
            if is_stranger && !is_successor {
                return Err(DropReason::ControlRefused);
            } else if !is_stranger && envelope.counter <= neighbor.counters[0] {
                return Err(DropReason::ControlReplayed);
            } else if hears_us && neighbor.nonce == envelope.nonce {
                counters[1] = neighbor.counters[1];
            } else {
                self.end_session(self.status);
            }
        }

        self.due.hello |= self.heard != envelope.nonce;
        self.heard = envelope.nonce;
        self.gauge.on_hello(&hello, hello.ack == self.nonce, now);
        if hello.ack != self.nonce || self.status == Status::Edge || now < self.closed_until {
            self.sight(now);
            if hello.extras.is_some() {
                self.await_quiet_port(now);
            }
            return Ok(());
        }
        if self.neighbor.is_none() {
            (self.status, self.sighted, self.due.hello) = (Status::Listening, true, true);
            self.listen_until = now + trial;
        }
        let Envelope { sender: id, port, nonce, .. } = *envelope;
        let Hello { name, device_id, extras, .. } = hello;
        self.due.hello |= self.marks.on_hello(extras.as_ref());
        let number = extras.map_or(port.get().into(), |it| it.number);
        self.neighbor =
            Some(Neighbor { id, port, number, name, device_id, heard_at: now, nonce, counters });
        (self.expects_switch, self.hello_at) = (true, now);
        if now >= self.listen_until {
            self.status = Status::Fabric;
        }
        self.pulse.beat(self.interval, now);
        Ok(())
    }

    /// Since when the port has been blocked for hearing its own switch.
    pub(crate) fn looped_since(&self) -> Option<Instant> {
        (self.status == Status::Looped).then_some(self.hello_at)
    }

    /// One of this switch's own Hellos came in here. `blocked` is when its port was blocked, if
    /// that was before it was sent, and `data_at` is when data last came in here.
    pub(crate) fn on_own_hello(
        &mut self,
        blocked: Option<Instant>,
        data_at: Instant,
        now: Instant,
    ) {
        if self.segment.hears_data(blocked, data_at) && self.role == Role::Auto {
            return self.share(now);
        }
        if self.status != Status::Looped {
            self.hello_at = now;
        }
        self.end_session(Status::Looped);
        self.await_quiet_port(now);
        self.rounds = 0;
    }

    pub(crate) fn on_echo_reply(
        &mut self,
        envelope: &Envelope,
        Echo { sent_at, purpose }: Echo,
        trial: Duration,
        now: Instant,
    ) -> Result<(), DropReason> {
        if envelope.nonce != self.nonce || envelope.counter <= self.last_echo {
            // Every port on an ordinary switch hears every answer to every Call.
            return if purpose == Purpose::Call {
                Ok(())
            } else {
                Err(DropReason::ControlReplayed)
            };
        }
        self.last_echo = envelope.counter;
        if purpose == Purpose::Call {
            self.on_company(trial, now);
            return Ok(());
        }
        self.gauge.on_echo(sent_at, now);
        if let Some(neighbor) = &mut self.neighbor {
            neighbor.heard_at = now;
            if let Purpose::Try(mark) = purpose {
                self.marks.prove(mark);
            }
            // A trial ends even while the neighbour's agent is away.
            if now >= self.listen_until {
                self.status = Status::Fabric;
            }
            self.pulse.beat(self.interval, now);
        } else if self.status != Status::Looped && !self.segment.is_shared() {
            self.sight(now);
        }
        Ok(())
    }

    pub(crate) fn has_sighted(&self) -> bool {
        self.sighted
    }

    pub(crate) fn may_hide_switch(&self) -> bool {
        self.status == Status::Edge && self.role == Role::Auto
    }

    /// Asks at once whether a switch is on this edge port after all, since a cable that was dead
    /// may have come to life, or an ordinary switch may have closed a loop. Says whether there may be one.
    pub(crate) fn challenge(&mut self, now: Instant) -> bool {
        let may_be_switch = self.may_hide_switch();
        if may_be_switch && now >= self.pulse.next_echo {
            self.pulse.next_echo = now + CHALLENGE_TIME / 4;
            self.due.echo = !self.segment.is_shared();
            self.due.probe |= !self.is_shared();
        }
        may_be_switch
    }

    /// Has a quiet port greet at once, and keep the full pace for a while.
    pub(crate) fn alert(&mut self, now: Instant) {
        if self.status == Status::Edge && now >= self.alert_until {
            self.next_round = self.next_round.min(now + CHALLENGE_TIME / 10);
        }
        self.alert_until = now + QUIET_INTERVAL;
    }

    /// A data frame came while the port was closed.
    pub(crate) fn on_data(&mut self, now: Instant) {
        if self.status == Status::Silent
            && self.role == Role::Auto
            && now - *self.first_data.get_or_insert(now) >= SILENT_PATIENCE
        {
            (self.expects_switch, self.sighted) = (false, false);
            self.listen(now, self.interval * TRIES);
        }
    }

    /// Notes a Probe or a Call that was not preceded by a Hello, so another port is on an ordinary
    /// switch with this one. Says if that is so.
    pub(crate) fn on_company(&mut self, trial: Duration, now: Instant) -> bool {
        if !self.probes() {
            return false;
        }
        self.due.probe |= !self.is_shared();
        if self.status == Status::Listening && self.company.begin_trial() {
            self.listen(now, trial);
        }
        self.company.hear();
        self.next_round = self.next_round.min(now + self.interval);
        true
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.company.is_there()
            && matches!(self.status, Status::Edge | Status::Standby | Status::Listening)
    }

    /// This port's Probe found a way back to the switch.
    pub(crate) fn on_own_probe(&mut self) {
        if self.probes() {
            self.due.probe |= self.status == Status::Edge;
            (self.status, self.rounds) = (Status::Standby, 0);
        }
    }

    fn probes(&self) -> bool {
        let listening = self.status == Status::Listening && !self.sighted;
        self.role == Role::Auto
            && (listening || matches!(self.status, Status::Edge | Status::Standby))
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let echo = if self.neighbor.is_some() { self.pulse.next_echo } else { self.next_round };
        (self.status != Status::Down && self.role != Role::Edge)
            .then_some(echo.min(self.next_round))
    }

    pub(crate) fn tick(&mut self, data_at: Instant, now: Instant) {
        if let Some(neighbor) = self.neighbor.as_ref().filter(|_| now >= self.pulse.next_echo) {
            if self.pulse.tries_again([neighbor.heard_at, data_at], self.interval, now) {
                self.due.echo = true;
            } else {
                self.end_session(Status::Silent);
            }
        }
        if now >= self.next_round {
            self.round(now);
        }
    }

    fn round(&mut self, now: Instant) {
        self.segment.expire(self.interval, now);
        let was_shared = self.is_shared();
        if self.status != Status::Listening {
            self.company.pass_round();
        }
        match self.status {
            Status::Listening if self.neighbor.is_some() => {}
            Status::Listening
                if self.rounds >= TRIES && now >= self.listen_until.max(self.closed_until) =>
            {
                (self.heard, self.sighted) = (0, false);
                self.status = match self.role {
                    _ if self.expects_switch => Status::Silent,
                    Role::Fabric => Status::Fabric,
                    _ => Status::Edge,
                };
            }
            Status::Looped if now < self.listen_until => {}
            Status::Looped | Status::Standby if self.rounds >= TRIES => {
                self.listen(now, Duration::ZERO)
            }
            // Hosts that were learned here may have been behind the switch that fell silent.
            Status::Edge if was_shared && !self.is_shared() => self.listen(now, Duration::ZERO),
            _ => {}
        }
        self.rounds = self.rounds.saturating_add(1);
        self.due.hello = true;
        self.due.echo |= self.status == Status::Listening && !self.segment.is_shared();
        self.due.probe |= self.probes();
        self.due.call |= self.probes()
            && match self.status {
                Status::Listening => !self.company.is_on_trial(),
                _ => self.company.is_overdue(),
            };
        self.next_round = if self.status == Status::Listening {
            let next = now + self.pace.min(self.interval);
            if now < self.closed_until { next.min(self.closed_until) } else { next }
        } else {
            let is_quiet =
                now >= self.alert_until && self.status == Status::Edge && !self.is_shared();
            let interval = if is_quiet { self.interval.max(QUIET_INTERVAL) } else { self.interval };
            // On the clock's multiples, so that one wake-up serves every port.
            let interval = interval.as_nanos() as u64;
            Instant::from_nanos((now.nanos() / interval + 1) * interval)
        };
        self.pace = (self.pace * 2).min(self.interval);
    }
}
