//! When a port speaks, and what it makes of getting no answer.

use std::time::Duration;

use arppath_common::Instant;

use super::{CHALLENGE_TIME, FIRST_RETRY, Link, QUIET_INTERVAL};
use crate::links::cable::Cable;
use crate::links::pulse::TRIES;
use crate::status::{Role, Status};

/// Data for this long, with no Hello, makes a silent port an edge. Less may be an old queue draining.
const SILENT_PATIENCE: Duration = Duration::from_secs(2);
/// Beside a long cable there may be a longer one, so a port listens for a few of its round trips. But for no
/// more than this, since the delay may be a queue's.
const LONGEST_CABLE: Duration = Duration::from_millis(80);

impl Link {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let echo = if self.neighbor.is_some() { self.pulse.next_echo } else { self.next_round };
        (self.status != Status::Down && self.role != Role::Edge)
            .then_some(echo.min(self.next_round))
    }

    /// The neighbour has gone, or its answers are in a queue that is at least this deep.
    pub(crate) fn overdue(&self) -> Duration {
        self.neighbor.as_ref().map_or(Duration::ZERO, |_| self.pulse.overdue(self.interval))
    }

    /// `round_trip` is the longest on any of the switch's links.
    pub(crate) fn tick(&mut self, data_at: Instant, round_trip: Duration, now: Instant) {
        if let Some(neighbor) = self.neighbor.as_ref().filter(|_| now >= self.pulse.next_echo) {
            if self.pulse.tries_again([neighbor.heard_at, data_at], self.interval, now) {
                self.due.echo = true;
            } else {
                self.end_session(Status::Silent);
            }
        }
        if now >= self.next_round {
            self.round(round_trip, now);
        }
    }

    fn round(&mut self, round_trip: Duration, now: Instant) {
        self.segment.expire(self.interval, now);
        if self.status != Status::Listening {
            self.due.forgetting |= self.company.pass_round() && self.neighbor.is_none();
        }
        let silence = self.company.silence(now);
        match self.status {
            Status::Listening if self.neighbor.is_some() => {}
            // Its own Probes may have been lost as well, so the trial has shown nothing.
            Status::Listening if self.company.is_on_trial() && silence > self.interval * TRIES => {
                self.company.end_trial();
                (self.rounds, self.pace, self.due.forgetting) = (0, FIRST_RETRY, true);
            }
            Status::Listening
                if self.rounds >= TRIES
                    && now >= self.listen_until.max(self.closed_until)
                    && self.company.listened_for(now) >= (4 * round_trip).min(LONGEST_CABLE)
                    && !self.company.is_trial_running(now)
                    && !self.company.awaits_old_floods(self.lag, now) =>
            {
                // What came meanwhile may be from another switch, and that may have gone.
                let had_neighbor = self.former_neighbor.take_if(|_| !self.expects_switch).is_some();
                self.due.forgetting |= self.sighted
                    || had_neighbor
                    || self.company.is_on_trial()
                    || self.segment.is_shared();
                (self.heard, self.sighted, self.cable) = (0, false, Cable::Untested);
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
            _ => {}
        }
        self.rounds = self.rounds.saturating_add(1);
        self.due.hello = true;
        self.due.echo |= (self.status == Status::Listening && !self.segment.is_shared())
            || self.cable.is_in_doubt();
        self.due.probe |= self.probes();
        self.due.call |= self.probes()
            && match self.status {
                Status::Listening => !self.company.is_on_trial() || silence > self.interval * 3 / 2,
                _ => self.company.is_overdue(),
            };
        self.next_round = if self.status == Status::Listening {
            let next = now + self.pace.min(self.interval);
            if now < self.closed_until { next.min(self.closed_until) } else { next }
        } else {
            let is_quiet =
                now >= self.alert_until && self.status == Status::Edge && !self.is_shared();
            let interval = if is_quiet { self.interval.max(QUIET_INTERVAL) } else { self.interval };
            now.next_multiple_of(interval)
        };
        self.pace = (self.pace * 2).min(self.interval);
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
        let first = *self.first_data.get_or_insert(now);
        if self.status == Status::Silent
            && self.role == Role::Auto
            && now - first >= SILENT_PATIENCE
        {
            (self.expects_switch, self.sighted) = (false, false);
            self.listen(now, self.interval * TRIES);
        }
    }
}
