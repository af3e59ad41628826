//! The messages that have been here, so that each is passed on once.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use arppath_common::{Instant, Switch};

use crate::message::{MessageId, is_later};

/// How long a message is remembered.
pub(crate) const MEMORY: Duration = Duration::from_secs(10);
/// How many messages are remembered. Past that, those older than a second are forgotten early.
const MAX_REMEMBERED: usize = 1 << 16;

#[derive(Debug)]
pub(crate) struct Seen {
    /// The earlier agent may have had any message up to this stamp. That matters until then.
    inherited: Option<(u64, Instant)>,
    seen: HashSet<MessageId>,
    seen_order: VecDeque<(Instant, MessageId)>,
}

impl Seen {
    pub(crate) fn new(switch: &Switch, now: Instant) -> Self {
        let inherited = Some((switch.relayed.get(), now + MEMORY)).filter(|it| it.0 != 0);
        Self { inherited, seen: HashSet::new(), seen_order: VecDeque::new() }
    }

    /// The switch that had these cables before may have had any message up to `stamp`.
    pub(crate) fn inherit(&mut self, switch: &Switch, stamp: u64, now: Instant) {
        note_stamp(switch, stamp);
        self.inherited = Self::new(switch, now).inherited;
    }

    pub(crate) fn is_inherited(&self, id: MessageId, now: Instant) -> bool {
        self.inherited.is_some_and(|(stamp, until)| now < until && !is_later(id.stamp, stamp))
    }

    pub(crate) fn has_seen(&self, id: MessageId) -> bool {
        self.seen.contains(&id)
    }

    /// Records a message. One that cannot be recorded is not new, so it goes no further.
    pub(crate) fn is_new(&mut self, id: MessageId, now: Instant) -> bool {
        while let Some(&(at, oldest)) = self.seen_order.front() {
            let is_full = self.seen.len() >= MAX_REMEMBERED;
            if now - at < if is_full { Duration::from_secs(1) } else { MEMORY } {
                break;
            }
            self.seen.remove(&oldest);
            self.seen_order.pop_front();
        }
        let is_new = self.seen.len() < MAX_REMEMBERED && self.seen.insert(id);
        if is_new {
            self.seen_order.push_back((now, id));
        }
        is_new
    }
}

/// The next agent will not know what this one has seen, so it must ignore all up to here.
pub(crate) fn note_for_next_agent(switch: &Switch, id: MessageId) {
    note_stamp(switch, id.stamp);
}

fn note_stamp(switch: &Switch, stamp: u64) {
    let latest = &switch.relayed;
    if latest.get() == 0 || is_later(stamp, latest.get()) {
        latest.set(stamp);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_message_is_new_once_and_the_next_agent_ignores_it() {
        let (cx, _) = switch();
        let mut seen = Seen::new(cx.switch(), cx.now);
        assert_eq!(
            [cx.now, cx.now, cx.now + MEMORY].map(|now| seen.is_new(id(5), now)),
            [true, false, true]
        );
        note_for_next_agent(cx.switch(), id(5));
        let next = Seen::new(cx.switch(), cx.now);
        assert_eq!([5, 6].map(|stamp| next.is_inherited(id(stamp), cx.now)), [true, false]);
    }
}
