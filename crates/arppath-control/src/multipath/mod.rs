//! Multipath: beside each host's tree, every path to it with the fewest links.
//!
//! A host's switch says that it is 0 links away, and each switch tells its other neighbours its own
//! distance. A neighbour that is nearer is a next hop. Two rules keep frames out of loops:
//!
//! - Within an *epoch*, a switch's distance only falls. One that has lost its last next hop asks the
//!   host's switch for a new epoch, and holds frames until that comes.
//! - A distance is a *promise* not to send the host's frames by its route for a while, since that
//!   may lead anywhere. A switch promises for less long than its next hops have, so when the news
//!   stops, the furthest switches go back to the route first.

mod destination;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use arppath_common::{Datapath, Instant, Key, PortId, PortState};

use self::destination::{Destination, Outcome, ROUND};
use crate::context::Context;
use crate::links::Links;
use crate::message::{Distance, MAX_DISTANCES, MAX_KEYS, News};

/// What a host's own switch promises.
const LEASE: Duration = Duration::from_secs(3);
/// The time between the words that some switch wants multipath, and how long one holds.
const CALL_INTERVAL: Duration = Duration::from_secs(1);
const CALL_LIFE: Duration = Duration::from_millis(3500);
/// Renews that come this soon after a new epoch crossed it on the way.
const MERGE_TIME: Duration = Duration::from_millis(5);
/// The data plane has room for no more.
const MAX_HOSTS: usize = 4096;

#[derive(Debug, Default)]
pub(crate) struct Multipath {
    /// This switch spreads flows. Any other takes one next hop.
    pub(crate) is_on: bool,
    /// When this switch or another last said that it does.
    called_at: Option<Instant>,
    destinations: BTreeMap<Key, Destination>,
    /// Hosts that may be this switch's own.
    hosts: BTreeSet<Key>,
    /// Those whose distance the neighbours are to hear, and those that need a new epoch.
    to_tell: BTreeSet<Key>,
    to_renew: BTreeSet<Key>,
    /// Those for which frames may go on.
    mended: Vec<Key>,
    next_round: Instant,
}

impl Multipath {
    /// Takes over from an earlier agent, whose promises hold.
    pub(crate) fn new(cx: &Context<impl Datapath>, links: &mut Links) -> Self {
        let mut multipath = Self::default();
        let Some(lanes) = cx.datapath.lanes().filter(|_| cx.switch().has_lanes()) else {
            return multipath;
        };
        for (key, left) in lanes.destinations().filter_map(|it| Some((it, lanes.next_hops(it)?))) {
            links.observe(left.epoch);
            multipath.destinations.insert(key, Destination::inherit(left));
            if left.distance == 0 && left.in_force(cx.now).is_some() {
                multipath.hosts.insert(key);
                multipath.called_at = Some(cx.now);
            }
        }
        multipath.drop_ports(cx, |port| cx.state(port) != PortState::Fabric);
        multipath
    }

    fn is_wanted(&self, now: Instant) -> bool {
        self.is_on || self.called_at.is_some_and(|at| now - at < CALL_LIFE)
    }

    pub(crate) fn deadline(&self, now: Instant) -> Option<Instant> {
        (self.is_wanted(now) || !self.destinations.is_empty()).then_some(self.next_round)
    }

    /// Another switch spreads flows, so this one tells of its hosts too.
    pub(crate) fn on_call(&mut self, now: Instant) {
        self.called_at = Some(now);
    }

    /// The new neighbour is to hear all at once.
    pub(crate) fn on_new_neighbor(&mut self, now: Instant) {
        self.called_at.take_if(|_| self.is_on);
        self.next_round = now;
    }

    /// A host may be local. Nothing is said of it before the fabric has been told that it is.
    pub(crate) fn note_host(&mut self, cx: &Context<impl Datapath>, links: &mut Links, key: Key) {
        if self.is_wanted(cx.now) && self.hosts.len() < MAX_HOSTS {
            let is_rooted = self.destinations.get(&key).is_some_and(Destination::is_root);
            if self.hosts.insert(key) || !is_rooted {
                self.root(cx, links, key, false);
            }
        }
    }

    /// Some switch has lost its last next hop toward these hosts.
    pub(crate) fn on_renew(
        &mut self,
        cx: &Context<impl Datapath>,
        links: &mut Links,
        keys: &[Key],
    ) {
        for &key in keys {
            let is_new = |it: &Destination| it.is_root() && cx.now - it.began_at < MERGE_TIME;
            if !self.destinations.get(&key).is_some_and(is_new) {
                self.root(cx, links, key, true);
            }
        }
    }

    /// Says that a host is here, if it is.
    fn root(&mut self, cx: &Context<impl Datapath>, links: &mut Links, key: Key, renews: bool) {
        if cx.host_port(key).is_none() {
            self.hosts.remove(&key);
            return;
        }
        let destination = self.destinations.entry(key).or_insert_with(Destination::unknown);
        if renews || !destination.is_root() || destination.is_outbid {
            destination.begin(links.next_stamp(), cx.now);
            self.mended.push(key);
        }
        destination.renew_root(cx.now + LEASE);
        self.to_tell.insert(key);
        self.install(cx, key);
    }

    /// Takes a neighbour's distances. `sent_at` is on this switch's clock, and no later than they were sent.
    pub(crate) fn on_distances(
        &mut self,
        cx: &Context<impl Datapath>,
        links: &mut Links,
        port: PortId,
        sent_at: Instant,
        distances: &[Distance],
    ) {
        for distance in distances {
            let (key, until) = (distance.key, sent_at.min(cx.now) + distance.lease.min(LEASE));
            links.observe(distance.epoch);
            let is_useful = until - cx.now >= 2 * ROUND;
            if !is_useful && !self.destinations.contains_key(&key) {
                continue;
            }
            let destination = self.destinations.entry(key).or_insert_with(Destination::unknown);
            if cx.host_port(key).is_some() && destination.is_root() {
                destination.note_rival(distance.epoch);
                continue;
            }
            let had_way = destination.has_way();
            match destination.hear(port, distance, is_useful.then_some(until), cx.now) {
                Outcome::Ignored => continue,
                Outcome::Noted => {}
                Outcome::News => drop(self.to_tell.insert(key)),
            }
            if !had_way && destination.has_way() {
                self.mended.push(key);
            }
            self.install(cx, key);
        }
    }

    /// Stops using some ports at once. Where that leaves no way, a new epoch is asked for.
    pub(crate) fn drop_ports(
        &mut self,
        cx: &Context<impl Datapath>,
        is_gone: impl Fn(PortId) -> bool,
    ) {
        for (&key, destination) in &mut self.destinations {
            if destination.drop_ports(&is_gone) {
                destination.install(cx, key, self.is_on);
                if !destination.has_way() {
                    self.to_tell.insert(key);
                    self.to_renew.insert(key);
                }
            }
        }
    }

    fn install(&mut self, cx: &Context<impl Datapath>, key: Key) {
        // A switch must not promise what its data plane does not know of.
        if !self.destinations.get(&key).is_some_and(|it| it.install(cx, key, self.is_on)) {
            self.destinations.remove(&key);
        }
    }

    /// The hosts that have a way again.
    pub(crate) fn take_mended(&mut self) -> Vec<Key> {
        mem::take(&mut self.mended)
    }

    pub(crate) fn tick(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) {
        if self.deadline(cx.now).is_some_and(|due| due <= cx.now) {
            self.round(cx, links);
        }
        self.tell(cx, links);
        let starved = Vec::from_iter(mem::take(&mut self.to_renew));
        for keys in starved.chunks(MAX_KEYS) {
            links.flood(cx, News::Renew(keys.into()));
        }
    }

    fn round(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) {
        let now = cx.now;
        self.next_round = now.next_multiple_of(ROUND);
        if self.is_on && self.called_at.is_none_or(|at| now - at >= CALL_INTERVAL) {
            self.called_at = Some(now);
            links.flood(cx, News::Multipath);
        }
        if !self.is_wanted(now) {
            self.hosts.clear();
        }
        self.hosts.clone().into_iter().for_each(|key| self.root(cx, links, key, false));

        let Some(lanes) = cx.datapath.lanes() else { return };
        for (&key, destination) in &mut self.destinations {
            if destination.drop_stale_ports(now) {
                destination.install(cx, key, self.is_on);
            }
            if destination.is_starved() && destination.is_bound(now + ROUND) {
                self.to_renew.insert(key);
            }
        }
        for (key, _) in self.destinations.extract_if(.., |_, it| !it.has_way() && !it.is_bound(now))
        {
            lanes.set_next_hops(key, None);
        }
    }

    fn tell(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links) {
        if self.to_tell.is_empty() {
            return;
        }
        let mut news = Vec::new();
        for key in mem::take(&mut self.to_tell) {
            let Some(destination) = self.destinations.get_mut(&key) else { continue };
            let distance = destination.tell(cx, key);
            if destination.install(cx, key, self.is_on) {
                news.push(distance);
            }
        }
        for port in
            links.ports(|port, link| link.knows_lanes() && cx.state(port) == PortState::Fabric)
        {
            // A next hop has no use for it.
            let is_further = |it: &&Distance| !self.destinations[&it.key].leads_through(port);
            let distances: Vec<_> = news.iter().filter(is_further).copied().collect();
            let Some(sent_at) = links.get(port).map(|link| link.gauge.echo(cx.now)) else {
                continue;
            };
            for distances in distances.chunks(MAX_DISTANCES) {
                links.flood_on(
                    cx,
                    &[port],
                    News::Distances { sent_at, distances: distances.into() },
                );
            }
        }
    }
}
