//! Frames that wait for a path.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use arppath_common::{Datapath, DropReason, Instant, Key, PortId, PortState, Punt};

use crate::Action;
use crate::context::Context;
use crate::held::Held;
use crate::links::Links;
use crate::message::Verb;
use crate::repair::Repair;

/// A question is repeated after this long, then twice as long, up to `SLOWEST_RETRY`.
const FIRST_RETRY: Duration = Duration::from_millis(10);
const SLOWEST_RETRY: Duration = Duration::from_millis(160);
/// With no answer by then, the host has never spoken or has gone, and its frames go to every host.
const PATIENCE: Duration = Duration::from_millis(30);
/// Under a lag, a host's frame waits this long for an answer that is in a deep queue. A switch's
/// frame does not, since it may be a copy, and must not outlive the locks.
const LONG_PATIENCE: Duration = Duration::from_millis(300);

/// So many frames for one address are worth turning back to where they can be flooded.
const STREAM: usize = 8;

/// How long a controller has to set the path, before the switch repairs by itself.
const CONTROLLER_PATIENCE: Duration = Duration::from_millis(50);

/// Limits on what is held. Unknown destinations may take half, so real repairs always have room.
const MAX_BYTES: usize = 8 << 20;
const MAX_DESTINATIONS: usize = 16_384;
/// What a held frame costs beyond its bytes.
const OVERHEAD: usize = 64;

#[derive(Debug)]
struct Search {
    frames: Vec<Held>,
    started: Instant,
    /// When the fabric is first asked.
    asked: Instant,
    /// How long it then has to answer.
    patience: Duration,
    retry: Duration,
    /// A frame has missed since the last question.
    wanted: bool,
    /// How many of the frames came from other switches.
    from_switches: usize,
}

/// A search whose timer has run out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Due {
    pub(crate) key: Key,
    started: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Hold {
    searches: BTreeMap<Key, Search>,
    /// When to look at a search again, and when that search started.
    timers: BTreeSet<(Instant, Key, Instant)>,
    bytes: usize,
}

impl Hold {
    pub(crate) fn wants(&self, key: Key) -> bool {
        self.searches.contains_key(&key)
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|timer| timer.0)
    }

    fn take_frames(&mut self, key: Key) -> Vec<Held> {
        let frames = self
            .searches
            .get_mut(&key)
            .map(|search| mem::take(&mut search.frames))
            .unwrap_or_default();
        self.bytes -= frames.iter().map(cost).sum::<usize>();
        frames
    }

    /// Holds a frame and asks for its path. Gives the frame back if nobody will answer.
    pub(crate) fn take(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &Links,
        repair: &mut Repair,
        held: Held,
        punt: Punt,
    ) -> Option<Held> {
        let (key, now) = (held.destination(), cx.now);
        // A route that exists and was not taken leads back the way that the frame came.
        if cx.next_hops(key).is_none() || held.is_reply() {
            let leads_back = |port| cx.switch().are_bundled(port, held.ingress);
            cx.break_route(key, |entry| entry.port().is_some_and(leads_back));
        }

        let is_requested = repair.on_miss(cx, key);
        let is_from_host = cx.state(held.ingress) == PortState::Edge;
        let patience = if is_from_host && !cx.lag.is_zero() { LONG_PATIENCE } else { PATIENCE };
        let is_overdue = self.searches.get_mut(&key).is_some_and(|search| {
            search.wanted = true;
            search.from_switches += usize::from(!is_from_host);
            search.patience = search.patience.min(patience);
            now - search.asked >= search.patience && search.frames.is_empty()
        });
        let route = cx.table().get(key).route;
        let is_silent = route.is_silent() && is_from_host && cx.switch().floods_unicast();
        if is_overdue
            || is_silent
            || links.iter().all(|(port, _)| cx.state(port) != PortState::Fabric)
        {
            return Some(held);
        }
        let share = if punt == Punt::Broken { 1 } else { 2 };
        let cost = cost(&held);
        if self.bytes + cost > MAX_BYTES / share
            || (!self.wants(key) && self.searches.len() >= MAX_DESTINATIONS / share)
        {
            cx.discard(held, DropReason::HoldQueueFull);
            return None;
        }
        self.bytes += cost;
        let search = self.searches.entry(key).or_insert_with(|| {
            let (asked, due) = if cx.config.asks_controller {
                cx.act(Action::Miss(held.ingress, held.frame.clone()));
                (now + CONTROLLER_PATIENCE, now + CONTROLLER_PATIENCE)
            } else {
                if !is_requested {
                    repair.queue(Verb::Find, key);
                }
                (now, now + FIRST_RETRY)
            };
            self.timers.insert((due, key, now));
            Search {
                frames: Vec::new(),
                started: now,
                asked,
                patience,
                retry: FIRST_RETRY,
                wanted: false,
                from_switches: 0,
            }
        });
        search.frames.push(held);
        // One of our own hosts has been silent for the learn time, so nobody else will answer.
        if route.is_local() && search.frames.len() == STREAM {
            turn_back(cx, repair, key);
        }
        None
    }

    /// Gives the frames that wait for `key`, if there is a path now.
    pub(crate) fn release(
        &mut self,
        cx: &Context<impl Datapath>,
        repair: &mut Repair,
        key: Key,
    ) -> Vec<Held> {
        let Some(search) = self.searches.get_mut(&key) else { return Vec::new() };
        let (has_route, has_path) = (cx.has_route(key), cx.has_path(key));
        if !has_route && !has_path {
            return Vec::new();
        }
        let may_go = |held: &mut Held| if held.is_reply() { has_route } else { has_path };
        let frames: Vec<_> = search.frames.extract_if(.., may_go).collect();
        self.bytes -= frames.iter().map(cost).sum::<usize>();
        if search.frames.is_empty() && (has_path || !frames.is_empty()) {
            if !frames.is_empty() {
                repair.stats.count_repair(cx.now - search.started);
            }
            self.searches.remove(&key);
        }
        frames
    }

    /// Drops the frames that came in on a port.
    pub(crate) fn forget_port(&mut self, cx: &mut Context<impl Datapath>, port: PortId) {
        for search in self.searches.values_mut() {
            for held in search.frames.extract_if(.., |held| held.ingress == port) {
                self.bytes -= cost(&held);
                cx.discard(held, DropReason::PortClosed);
            }
        }
    }

    /// Waits no longer for a controller to set the path.
    pub(crate) fn hurry(&mut self, key: Key, now: Instant) {
        if let Some(search) = self.searches.get_mut(&key) {
            search.asked = now;
            self.timers.insert((now, key, search.started));
        }
    }

    /// The next search whose timer has run out.
    pub(crate) fn next_due(&mut self, now: Instant) -> Option<Due> {
        self.deadline().filter(|&due| due <= now)?;
        self.timers.pop_first().map(|(_, key, started)| Due { key, started })
    }

    /// Asks again, unless the search has ended. Gives the frames that have waited too long.
    pub(crate) fn retry(
        &mut self,
        cx: &Context<impl Datapath>,
        repair: &mut Repair,
        Due { key, started }: Due,
    ) -> Vec<Held> {
        let Some(search) = self.searches.get_mut(&key).filter(|search| search.started == started)
        else {
            return Vec::new();
        };
        if search.frames.is_empty() && !mem::take(&mut search.wanted) {
            self.searches.remove(&key);
            return Vec::new();
        }
        search.retry = (search.retry * 2).min(SLOWEST_RETRY);
        self.timers.insert((cx.now + search.retry, key, started));
        repair.ask(cx, key);
        if cx.now - search.asked < search.patience {
            return Vec::new();
        }
        if search.from_switches >= STREAM {
            turn_back(cx, repair, key);
        }
        search.from_switches %= STREAM;
        self.take_frames(key)
    }
}

fn cost(held: &Held) -> usize {
    held.frame.len() + OVERHEAD
}

/// Breaks the routes that lead here in vain, so that the frames miss where they enter the fabric.
/// Only there can they be flooded.
fn turn_back(cx: &Context<impl Datapath>, repair: &mut Repair, key: Key) {
    if cx.switch().floods_unicast() {
        repair.queue(Verb::Withdraw, key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn frames_wait_in_order_for_one_question() {
        let ((mut cx, mut links), mut repair, mut hold) =
            (switch(), Repair::default(), Hold::default());
        for from in [1, 2] {
            let held = frame(&cx, EDGE, from, 9);
            assert!(hold.take(&mut cx, &links, &mut repair, held, Punt::Unknown).is_none());
        }
        assert_eq!(repair.flush(&mut cx, &mut links), [list(Verb::Find, 9)]);
        assert!(hold.release(&cx, &mut repair, key(9)).is_empty());
        place(&cx, 9, FABRIC);
        let sources: Vec<_> =
            hold.release(&cx, &mut repair, key(9)).iter().map(Held::source).collect();
        assert_eq!((sources, hold.bytes, repair.stats.repaired), (vec![key(1), key(2)], 0, 1));
    }

    #[test]
    fn a_frame_comes_back_when_nobody_has_answered_in_time() {
        let ((mut cx, links), mut repair, mut hold) =
            (switch(), Repair::default(), Hold::default());
        let (held, started) = (frame(&cx, EDGE, 1, 9), cx.now);
        hold.take(&mut cx, &links, &mut repair, held, Punt::Unknown);
        let mut overdue = Vec::new();
        while let Some(deadline) = hold.deadline() {
            cx.now = deadline;
            let due = hold.next_due(cx.now).unwrap();
            overdue.extend(hold.retry(&cx, &mut repair, due).iter().map(|_| cx.now - started));
        }
        assert_eq!((overdue, hold.wants(key(9))), (vec![PATIENCE], false));
    }
}
