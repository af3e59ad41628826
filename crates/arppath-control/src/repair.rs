//! Repair: a switch that lacks a path floods a question, and the host's edge switch floods the
//! answer. That builds a new tree to the host, so one repair serves every flow to it.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::iter;
use std::time::Duration;

use arppath_common::{Cause, Datapath, Entry, Instant, Key, PortId, PortState, Route, offer};

use crate::context::Context;
use crate::links::{CHALLENGE_TIME, Links};
use crate::message::{MAX_KEYS, MessageId, News, Verb};
use crate::order::Order;
use crate::seen::Seen;
use crate::{RepairStats, SwitchId};

/// Requests that come this soon after an Announce crossed it on the way.
const MERGE_TIME: Duration = Duration::from_millis(5);
/// The search for a failed link's routes reads the whole table. Flows that miss are mended first.
const HEAD_START: Duration = Duration::from_millis(3);
/// The time between the Requests for a route that stays broken.
const REQUEST_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Repair {
    pub(crate) stats: RepairStats,
    /// Addresses to be listed. Sets, so that repeats merge.
    queued: BTreeMap<Verb, BTreeSet<Key>>,
    /// New hosts whose ports are being challenged, with what to say of each afterwards.
    on_probation: HashMap<Key, Vec<Verb>>,
    probation_ends: VecDeque<(Instant, Key)>,
    order: Order,
    /// Routes that broke here, and when to ask for them again.
    orphans: VecDeque<(Instant, Vec<Key>)>,
    /// Links that have failed, and when to search for their routes.
    failed: VecDeque<(Instant, PortId)>,
    /// The local hosts that the fabric has just been told of.
    pub(crate) told_of: Vec<Key>,
}

impl Repair {
    pub(crate) fn queue(&mut self, verb: Verb, key: Key) {
        self.queued.entry(verb).or_default().insert(key);
    }

    pub(crate) fn is_waiting(&self) -> bool {
        !self.queued.is_empty()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let probation = self.probation_ends.front().map(|end| end.0);
        let others = [self.orphans.front().map(|it| it.0), self.failed.front().map(|it| it.0)];
        others.into_iter().flatten().chain(probation).min()
    }

    /// When an address was last announced or withdrawn, if that was lately.
    pub(crate) fn announced_at(&self, key: Key) -> Instant {
        self.order.latest(key).map_or(Instant::default(), |(_, at)| at)
    }

    /// Whether a new host's port may yet turn out to lead to a switch.
    pub(crate) fn is_on_probation(&self, key: Key) -> bool {
        self.on_probation.contains_key(&key)
    }

    /// Queues an Announce or an Offer, but not before the host's probation has ended.
    fn answer(&mut self, verb: Verb, key: Key) {
        match self.on_probation.get_mut(&key) {
            Some(answers) if answers.contains(&verb) => {}
            Some(answers) => answers.push(verb),
            None => self.queue(verb, key),
        }
    }

    /// Asks the fabric where an address is.
    pub(crate) fn ask(&mut self, cx: &Context<impl Datapath>, key: Key) {
        // Routes that lead to a failure may be what keeps an Offer away.
        self.queue(if has_failed(cx.table().get(key)) { Verb::Request } else { Verb::Find }, key);
    }

    /// Points an address at a neighbour, on a controller's word, and says whether it may be.
    pub(crate) fn set_path(cx: &Context<impl Datapath>, key: Key, port: PortId) -> bool {
        let is_allowed = cx.state(port) == PortState::Fabric && cx.host_port(key).is_none();
        if is_allowed {
            let route = Route::via(port, Cause::Announce, cx.now);
            cx.reroute(key, |entry| Some(entry.succeeded_by(route).confirmed()));
        }
        is_allowed
    }

    pub(crate) fn forget_path(&mut self, cx: &Context<impl Datapath>, key: Key) {
        if cx.host_port(key).is_some() {
            self.queue(Verb::Withdraw, key);
        }
        self.give_up(cx, key, |_| true);
    }

    /// Breaks a route that may be local. If this switch has just announced it, others are still
    /// turning toward here, so the mark holds for a whole guard.
    fn give_up(&self, cx: &Context<impl Datapath>, key: Key, is_wrong: impl Fn(Entry) -> bool) {
        let guard = cx.switch().lock_time() / 8 + 2 * cx.lag;
        let latest = self.order.latest(key);
        if latest.is_some_and(|(id, at)| id.origin == cx.id && cx.now - at < guard) {
            cx.break_route_with(key, is_wrong, |entry| entry.succeeded_by(Route::broken(cx.now)));
        } else {
            cx.break_route(key, is_wrong);
        }
    }

    pub(crate) fn on_failed_link(&mut self, port: PortId, now: Instant) {
        self.failed.push_back((now + HEAD_START, port));
    }

    /// A port that opens again must have none of its old routes.
    pub(crate) fn on_open_port(&mut self, cx: &Context<impl Datapath>, port: PortId) {
        if self.failed.iter().any(|it| it.1 == port) {
            self.failed.retain(|it| it.1 != port);
            self.abandon_routes(cx, port);
        }
    }

    /// A frame has missed. Starts on its route, and says so, if that leads over a link that has just failed.
    pub(crate) fn on_miss(&mut self, cx: &Context<impl Datapath>, key: Key) -> bool {
        let is_affected = |entry: Entry| {
            self.failed.iter().any(|it| entry.route.port() == Some(it.1))
                && heir_of(cx, entry).is_none()
        };
        let is_ours = cx.break_route(key, is_affected) && !cx.config.asks_controller;
        if is_ours {
            self.request(cx, vec![key]);
        }
        is_ours
    }

    /// Breaks the routes through a port, and starts on those in use before a frame misses them.
    pub(crate) fn abandon_routes(&mut self, cx: &Context<impl Datapath>, port: PortId) {
        self.abandon_routes_via(cx, |it| it == port);
    }

    pub(crate) fn abandon_routes_via(
        &mut self,
        cx: &Context<impl Datapath>,
        is_closed: impl Fn(PortId) -> bool,
    ) {
        if cx.table().usage().0 == 0 {
            return;
        }
        let is_affected = |entry: Entry| entry.route.port().is_some_and(&is_closed);
        let affected: Vec<_> =
            cx.table().entries().filter(|&(_, entry)| is_affected(entry)).collect();
        let mut requested = Vec::new();
        for (key, entry) in affected {
            if let Some(heir) = heir_of(cx, entry) {
                cx.reroute(key, |entry| is_affected(entry).then(|| entry.route.on(heir)));
                continue;
            }
            self.give_up(cx, key, is_affected);
            if entry.route.is_local() {
                self.queue(Verb::Withdraw, key);
            } else if entry.is_recent() && !cx.config.asks_controller {
                requested.push(key);
            }
        }
        self.request(cx, requested);
    }

    /// The switches behind this one refuse a host's floods from any other side until their locks
    /// end. No frame misses to show that, so the question is repeated for as long as they may.
    fn request(&mut self, cx: &Context<impl Datapath>, keys: Vec<Key>) {
        keys.iter().for_each(|&key| self.queue(Verb::Request, key));
        if !keys.is_empty() {
            self.orphans.push_back((cx.now + REQUEST_INTERVAL, keys));
        }
    }

    /// A new link may lead where the lost routes did.
    pub(crate) fn on_new_neighbor(&mut self, now: Instant) {
        self.orphans.iter_mut().for_each(|(due, _)| *due = now);
    }

    /// Tells the fabric of a new host, once its port has had time to show that it leads to a switch.
    pub(crate) fn claim(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links, key: Key) {
        let now = cx.now;
        if cx.reroute(key, |entry| Some(entry.route.with_unclaimed(false)))
            && let Some(port) = cx.host_port(key)
        {
            links.with(cx, port, |link| link.challenge(now));
            self.on_probation.entry(key).or_default();
            self.probation_ends.push_back((now + CHALLENGE_TIME, key));
        }
    }

    pub(crate) fn tick(&mut self, cx: &Context<impl Datapath>) {
        while let Some((_, port)) = self.failed.pop_front_if(|it| it.0 <= cx.now) {
            self.abandon_routes(cx, port);
        }
        while let Some((_, mut keys)) = self.orphans.pop_front_if(|it| it.0 <= cx.now) {
            keys.retain(|&key| {
                let entry = cx.table().get(key);
                has_failed(entry) && entry.is_recent()
            });
            self.request(cx, keys);
        }
        // Those that are nearly due go along, so that a crowd of new hosts takes few frames.
        let soon = cx.now + CHALLENGE_TIME / 10;
        while let Some((_, key)) = self.probation_ends.pop_front_if(|end| end.0 <= soon) {
            let answers = self.on_probation.remove(&key).unwrap_or_default();
            answers.into_iter().chain([Verb::Claim]).for_each(|verb| self.queue(verb, key));
        }
    }

    /// Points each address at `port`. Gives those that were recorded, and only they may be passed
    /// on, or a neighbour would point at a switch that knows no way.
    pub(crate) fn on_announce(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        port: PortId,
        id: MessageId,
        mut keys: Vec<Key>,
    ) -> Vec<Key> {
        let route = Route::via(port, Cause::Announce, cx.now);
        let delay = links.delay(cx, port);
        links.alert_deaf_ports(cx);
        keys.retain(|&key| {
            if !self.order.supersedes(key, id, cx.now) {
                return false;
            }
            self.claim(cx, links, key);
            if cx.host_port(key).is_some() && self.on_probation.contains_key(&key) {
                // The switch that the host has just left does not know yet.
                self.answer(Verb::Announce, key);
                return false;
            }
            let queued =
                |entry: Entry| if entry.port() == Some(port) { Duration::ZERO } else { delay };
            // An earlier one of the same batch may have broken it.
            if cx.break_route(key, |entry| may_be_newer(cx, entry, queued(entry)))
                || may_be_newer(cx, cx.table().get(key), Duration::ZERO)
            {
                self.request(cx, vec![key]);
                return false;
            }
            cx.update(key, |entry| Ok(entry.succeeded_by(route))).is_ok()
        });
        keys
    }

    /// Takes any list but an Announce, an Offer or a Verify. `is_wanted` says whether frames wait for an address.
    pub(crate) fn on_list(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        id: MessageId,
        verb: Verb,
        keys: &[Key],
        is_wanted: impl Fn(Key) -> bool,
    ) {
        let now = cx.now;
        if verb == Verb::Withdraw {
            links.alert_deaf_ports(cx);
        } else if matches!(verb, Verb::Find | Verb::Request) {
            links.note_question();
        }
        for &key in keys {
            if verb == Verb::Withdraw && !self.order.supersedes(key, id, now) {
                continue;
            }
            // The notice of a new host may still be on its way.
            self.claim(cx, links, key);
            match (verb, cx.host_port(key)) {
                (Verb::Request, Some(_)) => {
                    let latest = self.order.latest(key);
                    if !latest.is_some_and(|(id, at)| id.origin == cx.id && now - at < MERGE_TIME) {
                        self.answer(Verb::Announce, key);
                    }
                }
                (Verb::Find, Some(_)) => {
                    self.answer(Verb::Offer, key);
                }
                (Verb::Withdraw, Some(port)) => {
                    links.with(cx, port, |link| link.alert(now));
                    self.answer(Verb::Announce, key);
                }
                (Verb::Withdraw, None) => {
                    cx.break_route(key, |entry| !entry.route.is_local());
                }
                (Verb::Claim, Some(_)) => {
                    self.give_up(cx, key, |entry| entry.route.is_local());
                    self.queue(Verb::Withdraw, key);
                }
                (Verb::Claim, None) if is_wanted(key) || cx.table().get(key).route.is_silent() => {
                    self.queue(Verb::Find, key)
                }
                _ => {}
            }
        }
    }

    /// Races each address as a flood from it would. Gives those that won, and are to be passed on.
    pub(crate) fn on_offer(
        &self,
        cx: &Context<impl Datapath>,
        seen: &mut Seen,
        port: PortId,
        id: MessageId,
        mut keys: Vec<Key>,
    ) -> Vec<Key> {
        keys.retain(|&key| {
            let is_stale = self.order.latest(key).is_some_and(|latest| !id.follows(latest.0));
            // The addresses of one Offer may win on different ports, so each is remembered apart.
            let ticket = MessageId { origin: SwitchId(id.origin.0 ^ key.bits()), ..id };
            !is_stale
                && !may_be_newer(cx, cx.table().get(key), Duration::ZERO)
                && !seen.has_seen(ticket)
                && cx.update(key, |entry| offer(entry, port)).is_ok()
                && seen.is_new(ticket, cx.now)
        });
        keys
    }

    /// A Claim can be lost, and leave a host at a switch that it has left.
    pub(crate) fn on_doubt(&mut self, cx: &Context<impl Datapath>, hosts: &[(Key, Duration)]) {
        for &(key, silence) in hosts {
            if cx.host_port(key).is_some() && cx.table().get(key).age() < silence {
                self.answer(Verb::Announce, key);
            }
        }
    }

    /// Floods the most urgent list. Returns false if none is due.
    pub(crate) fn send_list(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) -> bool {
        let Some(mut queued) = self.queued.first_entry() else { return false };
        let verb = *queued.key();
        let mut keys: Vec<_> =
            iter::from_fn(|| queued.get_mut().pop_first()).take(MAX_KEYS).collect();
        if queued.get().is_empty() {
            queued.remove();
        }
        // Things may have changed while the addresses were queued.
        keys.retain(|&key| match verb {
            Verb::Announce | Verb::Offer | Verb::Claim => cx.host_port(key).is_some(),
            _ => cx.table().get(key).port().is_none(),
        });
        if keys.is_empty() {
            return true;
        }
        let id = links.flood(cx, News::List(verb, keys.clone()));
        if matches!(verb, Verb::Announce | Verb::Offer | Verb::Claim) {
            self.told_of.extend(&keys);
        }
        match verb {
            Verb::Request | Verb::Find => self.stats.requested += keys.len() as u64,
            Verb::Announce | Verb::Offer => {
                self.stats.announced += keys.len() as u64;
                // Every other switch will hold a route to here, and rely on this end being held too.
                keys.iter().for_each(|&key| cx.table().hold(key));
            }
            _ => {}
        }
        if matches!(verb, Verb::Find | Verb::Request) {
            links.note_question();
        } else if matches!(verb, Verb::Announce | Verb::Withdraw) {
            links.alert_deaf_ports(cx);
            for key in keys {
                self.order.supersedes(key, id, cx.now);
            }
        }
        true
    }
}

/// Whether the data plane set a route while a message waited for about a guard, in a queue and for
/// this agent. The sender may since have learned its own route from this switch.
fn may_be_newer(cx: &Context<impl Datapath>, entry: Entry, queued: Duration) -> bool {
    let waited = queued + cx.overslept();
    waited >= cx.switch().lock_time() / 16
        && entry.age() <= waited
        && entry.route.cause() != Cause::Announce
}

/// The member of a bundle that takes over a route whose own has closed.
fn heir_of(cx: &Context<impl Datapath>, entry: Entry) -> Option<PortId> {
    cx.datapath.heir(entry.route.port().filter(|&port| !cx.state(port).forwards())?)
}

fn has_failed(entry: Entry) -> bool {
    entry.is_broken() && !entry.route.is_silent()
}

#[cfg(test)]
impl Repair {
    /// Sends all that is queued, and gives it.
    pub(crate) fn flush(&mut self, cx: &mut crate::testing::Cx, links: &mut Links) -> Vec<News> {
        while self.send_list(cx, links) {}
        crate::testing::news(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_closed_port_withdraws_its_hosts_and_asks_for_its_routes() {
        let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
        [(1, EDGE), (2, OTHER_EDGE), (3, FABRIC)]
            .into_iter()
            .for_each(|(host, port)| place(&cx, host, port));
        [EDGE, FABRIC].into_iter().for_each(|port| repair.abandon_routes(&cx, port));
        let sent = repair.flush(&mut cx, &mut links);
        assert!(
            sent.len() == 2
                && sent.contains(&list(Verb::Withdraw, 1))
                && sent.contains(&list(Verb::Request, 3))
        );
        assert_eq!(
            [1, 2, 3].map(|host| cx.table().get(key(host)).is_broken()),
            [true, false, true]
        );
    }

    #[test]
    fn a_flow_over_a_failed_link_is_requested_before_the_table_is_searched() {
        for reopens in [false, true] {
            let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
            [1, 2].into_iter().for_each(|host| place(&cx, host, FABRIC));
            repair.on_failed_link(FABRIC, cx.now);
            assert!(repair.on_miss(&cx, key(1)));
            repair.tick(&cx);
            assert_eq!(repair.flush(&mut cx, &mut links), [list(Verb::Request, 1)]);
            if reopens {
                repair.on_open_port(&cx, FABRIC);
            } else {
                cx.now = repair.deadline().unwrap();
                repair.tick(&cx);
            }
            assert_eq!(repair.flush(&mut cx, &mut links), [list(Verb::Request, 2)]);
        }
    }

    #[test]
    fn a_lost_route_is_requested_again_until_it_is_mended() {
        let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
        [1, 2].into_iter().for_each(|host| place(&cx, host, FABRIC));
        repair.abandon_routes(&cx, FABRIC);
        repair.flush(&mut cx, &mut links);
        place(&cx, 2, FABRIC);
        repair.on_new_neighbor(cx.now);
        assert_eq!(repair.deadline(), Some(cx.now));
        let mut requests = Vec::new();
        while let Some(due) = repair.deadline() {
            cx.now = due;
            repair.tick(&cx);
            requests.extend(repair.flush(&mut cx, &mut links));
            assert!(requests.len() < 5, "the requests must end");
        }
        assert!(!requests.is_empty() && requests.iter().all(|it| *it == list(Verb::Request, 1)));
    }

    #[test]
    fn requests_that_cross_an_announce_get_no_second_one() {
        let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
        place(&cx, 1, EDGE);
        for (pause, answers) in [(0, 1), (1, 0), (5, 1)] {
            wait(&mut cx, ms(pause));
            repair.on_list(&mut cx, &mut links, id(1), Verb::Request, &[key(1), key(2)], |_| false);
            assert_eq!(repair.flush(&mut cx, &mut links), vec![list(Verb::Announce, 1); answers]);
        }
    }

    #[test]
    fn an_announce_that_waited_for_the_agent_yields_to_a_route_set_meanwhile() {
        for (overslept, news) in [(ms(1), vec![]), (ms(200), vec![list(Verb::Request, 1)])] {
            let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
            cx.due = Some(cx.now);
            wait(&mut cx, overslept);
            place(&cx, 1, FABRIC);
            let onward = repair.on_announce(&mut cx, &mut links, FABRIC, id(1), vec![key(1)]);
            assert_eq!(onward.is_empty(), !news.is_empty());
            assert_eq!(repair.flush(&mut cx, &mut links), news);
        }
    }

    #[test]
    fn nor_does_the_next_announce_or_offer_that_waited() {
        let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
        let mut seen = Seen::new(cx.switch(), cx.now);
        cx.due = Some(cx.now);
        wait(&mut cx, ms(100));
        place(&cx, 1, FABRIC);
        wait(&mut cx, ms(200));
        for stamp in [1, 2] {
            repair.on_announce(&mut cx, &mut links, FABRIC, id(stamp), vec![key(1)]);
        }
        repair.on_offer(&cx, &mut seen, FABRIC, id(3), vec![key(1)]);
        assert!(cx.table().get(key(1)).is_broken());
    }

    #[test]
    fn a_host_that_was_just_announced_here_is_not_offered_back() {
        for (pause, is_taken) in [(ms(5), false), (ms(130), true)] {
            let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
            let mut seen = Seen::new(cx.switch(), cx.now);
            place(&cx, 1, EDGE);
            wait(&mut cx, ms(2000));
            repair.queue(Verb::Announce, key(1));
            repair.flush(&mut cx, &mut links);
            wait(&mut cx, pause);
            cx.due = Some(cx.now);
            let later = id(repair.order.latest(key(1)).unwrap().0.stamp + 1);
            repair.on_list(&mut cx, &mut links, later, Verb::Claim, &[key(1)], |_| false);
            let onward = repair.on_offer(&cx, &mut seen, FABRIC, later, vec![key(1)]);
            assert_eq!(!onward.is_empty(), is_taken);
        }
    }

    #[test]
    fn a_late_announce_does_not_undo_a_withdraw() {
        let ((mut cx, mut links), mut repair) = (switch(), Repair::default());
        repair.on_list(&mut cx, &mut links, id(5), Verb::Withdraw, &[key(1)], |_| false);
        for (stamp, port) in [(4, None), (6, Some(FABRIC))] {
            let onward = repair.on_announce(&mut cx, &mut links, FABRIC, id(stamp), vec![key(1)]);
            assert_eq!((onward.len(), cx.table().get(key(1)).port()), (port.iter().count(), port));
        }
    }
}
