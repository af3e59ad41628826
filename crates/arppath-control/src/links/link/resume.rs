//! What a link leaves in its port for the next agent.

use arppath_common::{Instant, Port, PortState};

use super::Link;
use crate::links::marks::Marks;
use crate::links::neighbor::Neighbor;
use crate::status::{Role, Status};

// The words of `Port::session`. The neighbour has those between, or else the former one.
const NONCE: usize = 0;
const CLOSED_FOR: usize = 6;

// What a port is closed for. It is 0 for any other reason.
const LOST_SWITCH: u64 = 1;
const DEAF_SWITCH: u64 = 2;

impl Link {
    pub(crate) fn save(&self, port: &Port) {
        let former = self.former_neighbor.map(|(id, port)| [id.0, port.get().into(), 0, 0, 0]);
        let theirs = self.neighbor.as_ref().map(Neighbor::words).or(former).unwrap_or_default();
        let closed_for = match self.status {
            Status::Listening | Status::Silent if self.expects_switch => LOST_SWITCH,
            Status::Listening if self.sighted => DEAF_SWITCH,
            _ => 0,
        };
        let words = [self.nonce].into_iter().chain(theirs).chain([closed_for]);
        port.session.iter().zip(words).for_each(|(to, word)| to.set(word));
        self.marks.save(port);
        port.set_company(self.status == Status::Edge && self.is_shared());
        port.set_state(self.status.port_state());
    }

    /// Carries on where an earlier agent left a port. One that was closed for a switch must not
    /// take that for a host.
    pub(crate) fn resume(&mut self, port: &Port, now: Instant) {
        let word = |index: usize| port.session[index].get();
        let neighbor = Neighbor::from_words([1, 2, 3, 4, 5].map(word), now);
        self.former_neighbor = neighbor.as_ref().map(|it| (it.id, it.port));
        match (port.state(), neighbor) {
            (PortState::Edge, _) if self.role != Role::Fabric => self.status = Status::Edge,
            _ if self.role == Role::Edge => {}
            (PortState::Fabric, Some(neighbor)) => {
                self.marks = Marks::resume(port);
                self.lanes = port.is_bundled().then(|| port.is_ready());
                (self.status, self.nonce, self.heard) =
                    (Status::Fabric, word(NONCE), neighbor.nonce);
                (self.neighbor, self.expects_switch) = (Some(neighbor), true);
                self.pulse.beat(self.interval, now);
            }
            (PortState::Closed, _) if word(CLOSED_FOR) == LOST_SWITCH => {
                (self.status, self.expects_switch, self.has_lost) = (Status::Silent, true, true);
            }
            (PortState::Closed, _) if word(CLOSED_FOR) == DEAF_SWITCH => {
                self.sight(now);
                self.await_quiet_port(now);
            }
            _ => {}
        }
    }
}
