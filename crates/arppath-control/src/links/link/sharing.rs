//! A port on an ordinary switch or a hub, with other switches' ports beside it.

use std::time::Duration;

use arppath_common::Instant;

use super::Link;
use crate::links::segment::Segment;
use crate::message::Hello;
use crate::status::{Role, Status};
use crate::wire::Envelope;

impl Link {
    /// There are others on the link, so no switch on it can be a neighbour. It listens for Probes.
    pub(crate) fn share(&mut self, now: Instant) {
        self.update_segment(now, Segment::prove);
    }

    fn update_segment(&mut self, now: Instant, update: impl FnOnce(&mut Segment)) {
        let was_shared = self.segment.is_shared();
        if self.role == Role::Auto {
            update(&mut self.segment);
        }
        if was_shared || !self.segment.is_shared() {
            return;
        }
        (self.expects_switch, self.sighted, self.due.hello) = (false, false, true);
        if !matches!(self.status, Status::Edge | Status::Standby) {
            self.end_session(Status::Silent);
            self.listen_until = now;
            self.listen(now, self.interval);
        }
    }

    /// Looks in any Hello for signs of a shared segment, and says whether the link is one.
    pub(crate) fn is_segment(&mut self, envelope: &Envelope, hello: &Hello, now: Instant) -> bool {
        if self.segment.hears_two(envelope, now) {
            self.share(now);
        }
        let is_told = hello.extras.is_some_and(|it| it.is_shared);
        self.update_segment(now, |segment| segment.is_told = is_told);
        self.segment.is_shared()
    }

    /// Notes a Probe or a Call that was not preceded by a Hello, so another port is on an ordinary
    /// switch with this one. Says if that is so.
    pub(crate) fn on_company(&mut self, trial: Duration, now: Instant) -> bool {
        if !self.probes() {
            return false;
        }
        self.due.probe |= !self.is_shared();
        if self.status == Status::Listening {
            self.company.set_trial(trial, now);
        }
        self.company.hear(now);
        self.next_round = self.next_round.min(now + self.interval);
        true
    }

    /// Notes whether another port on the ordinary switch forwards.
    pub(crate) fn on_companion(&mut self, envelope: &Envelope, is_closed: bool) {
        if self.probes() {
            self.due.forgetting |=
                self.company.hear_from((envelope.sender, envelope.port), is_closed);
        }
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

    pub(super) fn probes(&self) -> bool {
        let listening = self.status == Status::Listening && !self.sighted;
        self.role == Role::Auto
            && (listening || matches!(self.status, Status::Edge | Status::Standby))
    }
}
