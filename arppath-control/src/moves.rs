//! Hosts that show up on an edge port while they are known somewhere else.

use std::collections::VecDeque;
use std::time::Duration;

use arppath_common::{
    Cause, Datapath, DropReason, Headers, Instant, Key, PortState, Route, Timers,
};

use crate::message::Verb;
use crate::{Control, Held};

/// A host may move to this switch's ports this often in `FLAP_TIME`. Any more is two hosts with
/// one address, or a loop that hides from Hellos.
const MAX_MOVES: usize = 8;
const FLAP_TIME: Duration = Duration::from_secs(1);
/// How many frames may wait, and how many recent moves are remembered.
const MAX_PENDING: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Moves {
    contested: VecDeque<(Instant, Held)>,
    recent: VecDeque<(Instant, Key)>,
}

impl Moves {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.contested.front().map(|waiting| waiting.0)
    }

    fn admit(&mut self, key: Key, now: Instant) -> bool {
        while self.recent.pop_front_if(|(at, _)| now - *at > FLAP_TIME).is_some() {}
        let earlier = self.recent.iter().filter(|(_, moved)| *moved == key).count();
        let admitted = earlier < MAX_MOVES && self.recent.len() < MAX_PENDING;
        if admitted {
            self.recent.push_back((now, key));
        }
        admitted
    }
}

impl<D: Datapath> Control<D> {
    pub(crate) fn on_moved(&mut self, held: Held) {
        self.judge_move(held, false);
    }

    pub(crate) fn tick_moves(&mut self) {
        while let Some((_, held)) =
            self.moves.contested.pop_front_if(|waiting| waiting.0 <= self.now)
        {
            self.judge_move(held, true);
        }
    }

    fn judge_move(&mut self, held: Held, has_waited: bool) {
        let Ok(headers) = Headers::parse(&held.frame.as_slice()) else { return };
        let (key, port, now) = (Key::new(headers.src), held.ingress, self.now);
        if self.state(port) != PortState::Edge {
            return self.discard(held, DropReason::PortClosed);
        }
        if self.host_port(key) != Some(port) {
            // The host flooded from its old place a moment ago. See whether it still does.
            let is_contested = self.table().get(key).is_contested();
            if is_contested && !has_waited && self.moves.contested.len() < MAX_PENDING {
                return self.moves.contested.push_back((now + Timers::CONTEST, held));
            }
            if is_contested || !self.moves.admit(key, now) {
                return self.discard(held, DropReason::HostFlapping);
            }
            if !self.reroute(key, |entry| {
                Some(entry.succeeded_by(Route::local(port, Cause::Unicast, now)))
            }) {
                return self.discard(held, DropReason::TableFull);
            }
            self.repair.stats.moved += 1;
            self.repair.queue(Verb::Announce, key);
            self.release(key);
        }
        if has_waited && headers.dst.is_group() {
            return self.discard(held, DropReason::LostRace);
        }
        self.process(held, true);
    }
}
