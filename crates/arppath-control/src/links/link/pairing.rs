//! How two ports become neighbours.

use std::time::Duration;

use arppath_common::{DropReason, Instant};

use super::{Link, QUIET_INTERVAL};
use crate::links::cable::{Cable, MAX_MISSES};
use crate::links::neighbor::Neighbor;
use crate::links::pulse::TRIES;
use crate::message::{Echo, Hello, Purpose};
use crate::status::{Role, Status};
use crate::wire::Envelope;

impl Link {
    /// A port that must stay closed keeps the other end closed too.
    pub(crate) fn ack(&self, now: Instant) -> u64 {
        if self.may_pair(now) { self.heard } else { 0 }
    }

    fn may_pair(&self, now: Instant) -> bool {
        now >= self.closed_until && !self.cable.is_in_doubt()
    }

    pub(crate) fn bounces(&self) -> bool {
        self.role == Role::Auto
    }

    /// The Echoes that follow a Hello.
    pub(crate) fn trials(&mut self) -> Vec<Purpose> {
        let bounce = self.cable.is_in_doubt().then_some(Purpose::Bounce);
        self.marks.trials().into_iter().map(Purpose::Try).chain(bounce).collect()
    }

    /// Whether a Hello would begin a session, other than with the last neighbour after a flap.
    pub(crate) fn starts_afresh(&self, envelope: &Envelope, is_quarantined: bool) -> bool {
        let is_back = self.former_neighbor == Some((envelope.sender, envelope.port));
        self.neighbor.is_none() && (!is_back || is_quarantined)
    }

    /// Checks that a frame is from the neighbour, and newer than its last.
    pub(crate) fn accept(&mut self, envelope: &Envelope, is_carry: bool) -> Result<(), DropReason> {
        let neighbor = self.neighbor.as_mut().filter(|it| it.has_sent(envelope));
        neighbor.ok_or(DropReason::ControlRefused)?.accept(envelope, is_carry)
    }

    /// A session that begins with this Hello carries only Probes and Lags for the time of `trial`.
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
        let both_bounce = self.bounces() && hello.extras.is_some_and(|it| it.bounces);
        if both_bounce && self.neighbor.is_none() && self.cable == Cable::Untested {
            (self.cable, self.due.hello) = (Cable::InDoubt(0), true);
        }
        if hello.ack != self.nonce || self.status == Status::Edge || !self.may_pair(now) {
            self.sight(now);
            if hello.extras.is_some() {
                self.await_quiet_port(now);
            }
            return Ok(());
        }
        if self.neighbor.is_none() {
            (self.status, self.sighted, self.due.hello) = (Status::Listening, true, true);
            self.listen_until = now;
            self.company.end_trial();
        }
        self.company.set_trial(trial, now);
        let Envelope { sender: id, port, nonce, .. } = *envelope;
        let Hello { name, device_id, extras, echo, .. } = hello;
        self.segment.note_echo(echo);
        self.due.hello |= self.marks.on_hello(extras.as_ref());
        self.lanes = extras.filter(|it| it.knows_lanes).map(|it| it.is_open);
        let number = extras.map_or(port.get().into(), |it| it.number);
        self.neighbor =
            Some(Neighbor { id, port, number, name, device_id, heard_at: now, nonce, counters });
        (self.expects_switch, self.hello_at) = (true, now);
        if !self.company.is_trial_running(now) {
            self.status = Status::Fabric;
        }
        self.pulse.beat(self.interval, now);
        Ok(())
    }

    pub(crate) fn on_echo_reply(
        &mut self,
        envelope: &Envelope,
        Echo { sent_at, purpose }: Echo,
        trial: Duration,
        now: Instant,
    ) -> Result<(), DropReason> {
        if self.cable == Cable::Proven(envelope.counter) && now - sent_at < self.interval {
            // A second data plane has answered it. Its agent may be away, and send no Hellos.
            self.share(now);
            return Ok(());
        }
        // A bond may give a Bounce another way than the Echoes around it.
        let is_awaited = purpose == Purpose::Bounce && self.cable.is_in_doubt();
        if envelope.nonce != self.nonce || (envelope.counter <= self.last_echo && !is_awaited) {
            // Every port on an ordinary switch hears every answer to every Call.
            return if purpose == Purpose::Call {
                Ok(())
            } else {
                Err(DropReason::ControlReplayed)
            };
        }
        self.last_echo = self.last_echo.max(envelope.counter);
        if purpose == Purpose::Call {
            self.on_company(trial, now);
            self.company.hear_from_any();
            return Ok(());
        }
        self.gauge.on_echo(sent_at, now);
        if let Some(neighbor) = &mut self.neighbor {
            neighbor.heard_at = now;
            if let Purpose::Try(mark) = purpose {
                self.marks.prove(mark);
            }
            // A trial ends even while the neighbour's agent is away.
            if !self.company.is_trial_running(now) {
                self.status = Status::Fabric;
            }
            self.pulse.beat(self.interval, now);
        } else if !self.segment.is_shared() {
            if self.status != Status::Looped {
                self.sight(now);
                self.await_quiet_port(now);
            }
            self.test_cable(purpose, envelope.counter, now);
        }
        Ok(())
    }

    /// An Echo has been answered before there is a neighbour.
    fn test_cable(&mut self, purpose: Purpose, counter: u64, now: Instant) {
        let Cable::InDoubt(misses) = self.cable else { return };
        self.due.hello = true;
        if purpose == Purpose::Bounce {
            self.cable = Cable::Proven(counter);
        } else if misses + 1 >= MAX_MISSES {
            self.share(now);
        } else {
            (self.cable, self.due.echo) = (Cable::InDoubt(misses + 1), true);
        }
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
            self.end_session(Status::Looped);
            self.hello_at = now;
            if self.bounces() {
                (self.cable, self.due.hello, self.due.echo) = (Cable::InDoubt(0), true, true);
            }
        }
        self.await_quiet_port(now);
        self.rounds = 0;
    }

    /// A switch is there, but it has not shown that it hears us.
    pub(super) fn sight(&mut self, now: Instant) {
        self.sighted = true;
        self.listen(now, self.interval * TRIES);
    }

    /// The switch may greet seldom: it hears nothing and takes this one for a host, or its agent is away.
    pub(super) fn await_quiet_port(&mut self, now: Instant) {
        self.listen_until = self.listen_until.max(now + QUIET_INTERVAL * TRIES);
    }

    pub(crate) fn has_sighted(&self) -> bool {
        self.sighted
    }
}
