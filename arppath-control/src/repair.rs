//! Rule 7: a switch that lacks a path floods a Request, and the host's edge switch floods an
//! Announce. The Announce builds a new tree to the host, so one repair serves every flow to it.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::iter;
use std::time::Duration;

use arppath_common::{Cause, Datapath, Entry, Instant, Key, PortId, PortState, Refusal, Route};

use crate::Control;
use crate::flooding::MEMORY;
use crate::message::{MAX_KEYS, MessageId, News, Verb};

/// Requests that come this soon after an Announce crossed it on the way.
const MERGE_TIME: Duration = Duration::from_millis(5);
/// Claims wait this long, to go in batches and to stay out of the way of the host's first frames.
const CLAIM_DELAY: Duration = Duration::from_millis(5);
/// How many Announces and Withdraws are remembered, so that a late one does not undo a later one.
const MAX_ORDERED: usize = 1 << 17;
/// How often a table update is tried while the data plane changes the same entry.
const ATTEMPTS: usize = 64;

/// Counts of repair work since the agent started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RepairStats {
    /// Addresses asked for.
    pub requested: u64,
    /// Addresses announced.
    pub announced: u64,
    /// Destinations whose held frames were released on a new path.
    pub repaired: u64,
    /// The time that those frames waited, added up by destination.
    pub repair_time: Duration,
    /// Frames sent to every edge port inside control frames.
    pub carried: u64,
    /// Hosts that moved here.
    pub moved: u64,
    /// Routes that led in a circle.
    pub loops_broken: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Repair {
    pub(crate) stats: RepairStats,
    /// Addresses to be listed. Sets, so that repeats merge.
    queued: BTreeMap<Verb, BTreeSet<Key>>,
    claims_due: Instant,
    latest: HashMap<Key, (MessageId, Instant)>,
    latest_order: VecDeque<(Key, MessageId, Instant)>,
}

impl Repair {
    pub(crate) fn queue(&mut self, verb: Verb, key: Key) {
        self.queued.entry(verb).or_default().insert(key);
    }

    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        self.queued
            .keys()
            .next()
            .map(|&verb| if verb == Verb::Claim { self.claims_due } else { now })
    }

    /// Records `id` as the last word on `key`, unless a later one is known.
    fn supersedes(&mut self, key: Key, id: MessageId, now: Instant) -> bool {
        while let Some(&(old_key, old_id, at)) = self.latest_order.front()
            && (now - at > MEMORY || self.latest_order.len() >= MAX_ORDERED)
        {
            self.latest_order.pop_front();
            if self.latest.get(&old_key).is_some_and(|latest| latest.0 == old_id) {
                self.latest.remove(&old_key);
            }
        }
        let is_latest = self.latest.get(&key).is_none_or(|latest| id.follows(latest.0));
        if is_latest {
            self.latest.insert(key, (id, now));
            self.latest_order.push_back((key, id, now));
        }
        is_latest
    }
}

impl<D: Datapath> Control<D> {
    /// Counts of repair work.
    pub fn repair_stats(&self) -> RepairStats {
        self.repair.stats
    }

    /// Changes a route, unless `change` gives none. Says whether it did.
    pub(crate) fn reroute(&self, key: Key, change: impl Fn(Entry) -> Option<Route>) -> bool {
        let attempt = || self.table().update(key, |entry| Ok(change(entry).unwrap_or(entry.route)));
        let outcome = iter::repeat_with(attempt)
            .take(ATTEMPTS)
            .find(|outcome| *outcome != Err(Refusal::Contended));
        outcome.is_some_and(|outcome| outcome.is_ok_and(|route| route != Route::NONE))
    }

    /// Marks a route as broken if `is_wrong`. The mark stays a while, since neighbours may still
    /// point here, and a reply from one of them must not teach the way back.
    pub(crate) fn break_route(&self, key: Key, is_wrong: impl Fn(Entry) -> bool) -> bool {
        let broken = Route::broken(self.now);
        self.reroute(key, |entry| {
            (entry.route.port().is_some() && is_wrong(entry)).then(|| entry.succeeded_by(broken))
        })
    }

    /// Breaks the routes through a port, and starts on those in use before a frame misses them.
    pub(crate) fn abandon_routes(&mut self, port: PortId) {
        if self.table().usage().0 == 0 {
            return;
        }
        let is_affected = |entry: Entry| entry.route.port() == Some(port);
        let affected: Vec<_> =
            self.table().entries().filter(|&(_, entry)| is_affected(entry)).collect();
        for (key, entry) in affected {
            self.break_route(key, is_affected);
            if entry.route.is_local() {
                self.repair.queue(Verb::Withdraw, key);
            } else if entry.is_recent() {
                self.repair.queue(Verb::Request, key);
            }
        }
    }

    /// The edge port of one of this switch's own hosts.
    pub(crate) fn host_port(&self, key: Key) -> Option<PortId> {
        let entry = self.table().get(key);
        entry.port().filter(|&port| entry.route.is_local() && self.state(port) == PortState::Edge)
    }

    pub(crate) fn claim(&mut self, key: Key) {
        if self.reroute(key, |entry| Some(entry.route.with_unclaimed(false))) {
            if !self.repair.queued.contains_key(&Verb::Claim) {
                self.repair.claims_due = self.now + CLAIM_DELAY;
            }
            self.repair.queue(Verb::Claim, key);
        }
    }

    pub(crate) fn on_list(&mut self, port: PortId, id: MessageId, verb: Verb, keys: &[Key]) {
        let now = self.now;
        for &key in keys {
            if matches!(verb, Verb::Announce | Verb::Withdraw)
                && !self.repair.supersedes(key, id, now)
            {
                continue;
            }
            match (verb, self.host_port(key)) {
                (Verb::Announce, _) => {
                    self.reroute(key, |entry| {
                        Some(entry.succeeded_by(Route::via(port, Cause::Announce, now)))
                    });
                    self.release(key);
                }
                (Verb::Request, Some(_)) => {
                    let latest = self.repair.latest.get(&key);
                    if !latest
                        .is_some_and(|&(id, at)| id.origin == self.id && now - at < MERGE_TIME)
                    {
                        self.repair.queue(Verb::Announce, key);
                    }
                }
                (Verb::Withdraw, Some(_)) => self.repair.queue(Verb::Announce, key),
                (Verb::Withdraw, None) => {
                    self.break_route(key, |entry| !entry.route.is_local());
                }
                (Verb::Claim, Some(_)) => {
                    self.break_route(key, |entry| entry.route.is_local());
                    self.repair.queue(Verb::Withdraw, key);
                }
                (Verb::Claim, None) if self.hold.wants(key) => {
                    self.repair.queue(Verb::Request, key)
                }
                (Verb::Request | Verb::Claim | Verb::Verify, _) => {}
            }
        }
    }

    /// Floods the most urgent list. Returns false if none is due.
    pub(crate) fn send_list(&mut self) -> bool {
        let is_due = self.repair.deadline(self.now).is_some_and(|deadline| deadline <= self.now);
        let Some(mut queued) = self.repair.queued.first_entry().filter(|_| is_due) else {
            return false;
        };
        let verb = *queued.key();
        let mut keys: Vec<_> =
            iter::from_fn(|| queued.get_mut().pop_first()).take(MAX_KEYS).collect();
        if queued.get().is_empty() {
            queued.remove();
        }
        // Things may have changed while the addresses were queued.
        keys.retain(|&key| match verb {
            Verb::Announce | Verb::Claim => self.host_port(key).is_some(),
            _ => self.table().get(key).port().is_none(),
        });
        if keys.is_empty() {
            return true;
        }
        let id = self.flood(News::List(verb, keys.clone()));
        match verb {
            Verb::Request => self.repair.stats.requested += keys.len() as u64,
            Verb::Announce => self.repair.stats.announced += keys.len() as u64,
            _ => {}
        }
        if matches!(verb, Verb::Announce | Verb::Withdraw) {
            for key in keys {
                self.repair.supersedes(key, id, self.now);
            }
        }
        true
    }
}
