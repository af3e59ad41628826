//! Removing dead entries. On its way the sweep checks routes in use for loops, since the
//! frames in a loop would renew it for ever.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use arppath_common::{Cause, Datapath, Entry, Instant, Key, PortId, PortState};

use crate::context::Context;
use crate::links::Links;
use crate::message::{MAX_KEYS, Message, MessageId, News, Relayed, Verb};
use crate::repair::Repair;
use crate::silent::Silent;
use crate::stowaway;

/// One pass over the table takes this long, unless the table is so large that `SHORTEST_STEP` rules.
const PASS: Duration = Duration::from_secs(1);
const SHORTEST_STEP: Duration = Duration::from_millis(10);
/// Buckets in one step, few enough that Hellos and repairs do not wait for it.
const STEP: u32 = 4096;
/// A flood that takes longer to circle is found only by chance.
const LONGEST_LAP: Duration = Duration::from_millis(100);
/// Routes checked for loops in one step. If more are in use, chance picks.
const MAX_VERIFIED: usize = 2 * MAX_KEYS;

#[derive(Debug, Default)]
pub(crate) struct Sweep {
    /// How many routes were found to lead in a circle.
    pub(crate) loops_broken: u64,
    next_bucket: u32,
    due: Instant,
    /// The Verifies of the last pass, and when each set out.
    sent: VecDeque<(MessageId, Instant)>,
}

impl Sweep {
    pub(crate) fn deadline(&self) -> Instant {
        self.due
    }

    pub(crate) fn tick(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        repair: &mut Repair,
        silent_hosts: &mut Silent,
    ) {
        if cx.now < self.due {
            return;
        }
        let buckets = cx.table().buckets();
        let step = self.next_bucket..buckets.min(self.next_bucket + STEP);
        self.next_bucket = step.end % buckets;
        self.due = cx.now + (PASS / buckets.div_ceil(STEP)).max(SHORTEST_STEP);

        let (mut busy, mut unanswered, mut unclaimed) = (Vec::new(), Vec::new(), Vec::new());
        let mut silent = Vec::new();
        let step = if cx.table().usage().0 == 0 { 0..0 } else { step };
        for (key, entry) in cx.table().entries_in(step) {
            if entry.is_dead() {
                cx.table().remove(key, entry.route);
            } else if entry.route.is_silent() {
                silent.push(key);
            } else if entry.route.is_unclaimed() {
                unclaimed.push(key);
            } else if entry.route.is_local() {
                if !repair.is_on_probation(key) {
                    repair.told_of.push(key);
                }
                unanswered.extend(entry.is_unanswered().then(|| (key, entry.age())));
            } else if is_in_use(entry) {
                busy.push(key);
            }
        }
        unclaimed.into_iter().for_each(|key| repair.claim(cx, links, key));
        silent.into_iter().for_each(|key| repair.queue(Verb::Find, key));
        silent_hosts.prune(cx);
        if !unanswered.is_empty() {
            let chosen = cx.random.choose_multiple(unanswered, MAX_KEYS / 2);
            links.flood(cx, News::Doubt(chosen));
        }
        if !busy.is_empty() {
            let chosen = cx.random.choose_multiple(busy, MAX_VERIFIED);
            let verify = links.originate(cx, News::List(Verb::Verify, Vec::new()));
            while self.sent.pop_front_if(|sent| cx.now - sent.1 > PASS).is_some() {}
            self.sent.push_back((verify.id, cx.now));
            follow_routes(cx, links, verify.id, verify.hops, chosen);
        }
    }

    /// When one of this switch's Verifies set out, if that was lately.
    pub(crate) fn sent_at(&self, id: MessageId) -> Instant {
        self.sent.iter().find(|sent| sent.0 == id).map_or(Instant::default(), |sent| sent.1)
    }

    pub(crate) fn on_verify(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        repair: &mut Repair,
        id: MessageId,
        hops: u16,
        keys: Vec<Key>,
    ) {
        if id.origin != cx.id && hops > 0 {
            return follow_routes(cx, links, id, hops - 1, keys);
        }
        let sent_at = self.sent_at(id);
        for key in keys {
            // A route that has just changed may have turned the Verify round.
            let is_storm =
                is_flooding(cx.table().get(key)) && stowaway::has_stood(cx, repair, key, sent_at);
            if cx.break_route(key, |entry| {
                (is_storm || !entry.is_locked()) && !entry.route.is_local()
            }) {
                self.loops_broken += 1;
                // No switch answers for a host on a hub, so the other routes must go too.
                repair.queue(if is_storm { Verb::Withdraw } else { Verb::Request }, key);
            }
        }
    }
}

/// An Announce has just built its tree, and that has no loop.
fn is_in_use(entry: Entry) -> bool {
    if entry.is_locked() { entry.route.cause() == Cause::Flood } else { entry.is_busy() }
}

/// A flood that circles renews its locks.
fn is_flooding(entry: Entry) -> bool {
    entry.route.cause() == Cause::Flood && entry.age() < LONGEST_LAP
}

fn follow_routes(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    id: MessageId,
    hops: u16,
    keys: Vec<Key>,
) {
    let mut by_port = BTreeMap::<PortId, Vec<Key>>::new();
    for key in keys {
        if let Some(port) =
            cx.table().get(key).port().filter(|&port| cx.state(port) == PortState::Fabric)
        {
            by_port.entry(port).or_default().push(key);
        }
    }
    for (port, keys) in by_port {
        for keys in keys.chunks(MAX_KEYS) {
            let news = News::List(Verb::Verify, keys.to_vec());
            links.send(cx, port, &Message::Relayed(Relayed { id, hops, news }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_verify_that_comes_back_breaks_the_route() {
        let ((mut cx, mut links), mut repair, mut sweep) =
            (switch(), Repair::default(), Sweep::default());
        place(&cx, 1, FABRIC);
        for (origin, sent) in [(id(1).origin, Verb::Verify), (cx.id, Verb::Request)] {
            sweep.on_verify(
                &mut cx,
                &mut links,
                &mut repair,
                MessageId { stamp: 1, origin },
                5,
                vec![key(1)],
            );
            assert_eq!(repair.flush(&mut cx, &mut links), [list(sent, 1)]);
        }
        assert!(sweep.loops_broken == 1 && cx.table().get(key(1)).is_broken());
    }
}
