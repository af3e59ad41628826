//! IGMP and MLD snooping (RFC 4541): which edge ports have listeners, and which have routers.
//!
//! Hosts report only when a querier asks them. So a network's multicast floods until one has asked, and
//! they have had time to answer.

mod message;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use arppath_common::networks::Network;
use arppath_common::snooping::{Family, GroupKey, Traffic};
use arppath_common::{Datapath, DropReason, Instant, PortId, PortState};

use self::message::Message;
use crate::context::Context;
use crate::held::Held;
use crate::links::Links;
use crate::message::News;

/// How many groups one port may join. With more, it gets all multicast.
const MAX_GROUPS_FOR_PORT: usize = 512;
/// In how many networks and families there may be a querier. The rest flood.
const MAX_QUERIERS: usize = 256;
/// How long a report holds until a querier says otherwise, and the longest that one may say.
const USUAL_HOLD: Duration = Duration::from_secs(260);
const LONGEST_HOLD: Duration = Duration::from_secs(3600);
/// After a Leave, the querier asks twice whether anyone else listens, a second apart.
const LEAVE_TIME: Duration = Duration::from_secs(3);
/// For the answers to a query to get here.
const SLACK: Duration = Duration::from_millis(500);
/// The control logic has a turn at least each second.
const LEASE: Duration = Duration::from_secs(2);

type Scope = (Network, Family);
/// When each port's interest ends.
type Ports = BTreeMap<PortId, Instant>;

/// A group that has listeners on a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// Its network.
    pub network: Network,
    /// Its address.
    pub address: IpAddr,
    /// The ports that have joined it.
    pub ports: Vec<PortId>,
    /// Whether there is a querier, so that other ports go without it.
    pub is_pruned: bool,
}

#[derive(Clone, Copy, Debug)]
struct Querier {
    /// When hosts have answered its first query.
    settled_at: Instant,
    until: Instant,
    holds: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct Snooping {
    pub(crate) is_off: bool,
    queriers: BTreeMap<Scope, Querier>,
    routers: BTreeMap<Scope, Ports>,
    /// The other ports that get every group: those with too many, and those that no query has asked yet.
    unknown: BTreeMap<Scope, Ports>,
    groups: BTreeMap<(Network, IpAddr), Ports>,
    counts: BTreeMap<PortId, usize>,
    installed: BTreeSet<GroupKey>,
    /// When the data plane's tables next need a change.
    due: Option<Instant>,
}

fn family_of(address: IpAddr) -> Family {
    if address.is_ipv4() { Family::V4 } else { Family::V6 }
}

fn key_of(network: Network, address: IpAddr) -> Option<GroupKey> {
    let (is_link_local, end) = match address {
        IpAddr::V4(it) => (it.to_bits() >> 8 == 0xe0_0000, it.to_bits()),
        IpAddr::V6(it) => (it.segments()[0] & 0xf <= 2, it.to_bits() as u32),
    };
    (!is_link_local).then(|| GroupKey::new(network, family_of(address), end))
}

impl Snooping {
    /// An earlier agent's listeners are not known, so all floods again.
    pub(crate) fn new(cx: &Context<impl Datapath>) -> Self {
        if let Some(groups) = cx.datapath.groups().filter(|_| cx.has_taken_over) {
            groups.clear();
        }
        Self::default()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub(crate) fn groups(&self, now: Instant) -> impl Iterator<Item = Group> {
        self.groups.iter().map(move |(&(network, address), ports)| Group {
            network,
            address,
            ports: ports.keys().copied().collect(),
            is_pruned: self
                .queriers
                .get(&(network, family_of(address)))
                .is_some_and(|it| it.settled_at <= now),
        })
    }

    /// Reads a host's frame that is about to be flooded, if it is IGMP, MLD or PIM.
    pub(crate) fn read(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        held: &Held,
    ) -> Result<(), DropReason> {
        let (Some(Traffic::Signal(family) | Traffic::Report(family)), false) =
            (Traffic::of(&held.frame), self.is_off)
        else {
            return Ok(());
        };
        let (scope, port, now) = ((held.network, family), held.ingress, cx.now);
        match message::parse(&held.frame)? {
            Message::GeneralQuery { response_time, holds } => {
                self.on_querier(scope, response_time, holds, now);
                self.add_router(scope, port, now + self.holds(scope), now);
                links.flood(
                    cx,
                    News::Querier { network: held.network, family, response_time, holds },
                );
            }
            // It has timers of its own.
            Message::Router => {
                self.add_router(scope, port, now + self.holds(scope).max(USUAL_HOLD), now)
            }
            Message::Report(groups) => {
                for (address, listens) in
                    groups.into_iter().filter(|it| key_of(held.network, it.0).is_some())
                {
                    if listens {
                        self.join(held.network, address, port, now)
                    } else {
                        self.leave(cx, held.network, address, port)
                    }
                }
            }
            Message::Other => {}
        }
        Ok(())
    }

    /// A querier has asked every host, here or on another switch.
    pub(crate) fn on_querier(
        &mut self,
        scope: Scope,
        response_time: Duration,
        holds: Duration,
        now: Instant,
    ) {
        if self.is_off
            || (self.queriers.len() >= MAX_QUERIERS && !self.queriers.contains_key(&scope))
        {
            return;
        }
        let (settled_at, holds) = (now + response_time + SLACK, holds.min(LONGEST_HOLD));
        let querier =
            self.queriers.entry(scope).or_insert(Querier { settled_at, until: now, holds });
        (querier.until, querier.holds) = (now + holds, holds);
        for until in self.unknown.get_mut(&scope).into_iter().flat_map(Ports::values_mut) {
            *until = settled_at.min(*until);
        }
        self.due = Some(now);
    }

    /// The hosts on a port have gone, unless they are behind the `heir` of its bond too.
    pub(crate) fn forget_port(&mut self, port: PortId, heir: Option<PortId>, now: Instant) {
        let others = self.routers.values_mut().chain(self.unknown.values_mut());
        for ports in self.groups.values_mut().chain(others) {
            if let Some((until, heir)) = ports.remove(&port).zip(heir) {
                ports.entry(heir).and_modify(|it| *it = until.max(*it)).or_insert(until);
            }
        }
        self.due = self.due.map(|_| now);
    }

    /// A host need not report again when its carrier comes back. A port that joins a bond has that one's listeners.
    pub(crate) fn on_open_port(&mut self, cx: &Context<impl Datapath>, port: PortId) {
        let has_mate = PortId::all()
            .any(|it| it != port && cx.switch().are_bundled(it, port) && cx.state(it).forwards());
        if cx.state(port) == PortState::Edge && !has_mate {
            for (&scope, querier) in &self.queriers {
                self.unknown.entry(scope).or_default().insert(port, cx.now + querier.holds);
            }
        }
        self.due = self.due.map(|_| cx.now);
    }

    fn holds(&self, scope: Scope) -> Duration {
        self.queriers.get(&scope).map_or(USUAL_HOLD, |it| it.holds)
    }

    fn add_router(&mut self, scope: Scope, port: PortId, until: Instant, now: Instant) {
        if self.routers.entry(scope).or_default().insert(port, until).is_none() {
            self.due = Some(now);
        }
    }

    fn join(&mut self, network: Network, address: IpAddr, port: PortId, now: Instant) {
        let scope = (network, family_of(address));
        let until = now + self.holds(scope);
        let count = self.counts.entry(port).or_default();
        if let Some(known) =
            self.groups.get_mut(&(network, address)).and_then(|it| it.get_mut(&port))
        {
            *known = until;
        } else if *count < MAX_GROUPS_FOR_PORT {
            *count += 1;
            self.groups.entry((network, address)).or_default().insert(port, until);
            self.due = Some(now);
        } else if self.unknown.entry(scope).or_default().insert(port, until).is_none() {
            self.due = Some(now);
        }
    }

    fn leave(
        &mut self,
        cx: &Context<impl Datapath>,
        network: Network,
        address: IpAddr,
        port: PortId,
    ) {
        let (end, ports) = (cx.now + LEAVE_TIME, self.groups.get_mut(&(network, address)));
        for (_, until) in ports
            .into_iter()
            .flatten()
            .filter(|it| *it.0 == port || cx.switch().are_akin(*it.0, port))
        {
            *until = end.min(*until);
            self.due = self.due.map(|due| due.min(end));
        }
    }

    pub(crate) fn tick(&mut self, cx: &Context<impl Datapath>, links: &Links) {
        let Some(table) = cx.datapath.groups() else { return };
        let is_on = !self.is_off && cx.has_own_pipeline();
        table.keep_until(if is_on { cx.now + LEASE } else { Instant::default() });
        if self.due.is_none_or(|due| due > cx.now) {
            return;
        }
        self.expire(cx.now);
        let wanted = self.wanted(cx, links);
        self.installed
            .iter()
            .filter(|it| !wanted.contains_key(it))
            .for_each(|&key| table.remove(key));
        self.installed = wanted.keys().copied().collect();

        // The listeners of a group that finds no room get all that is not wanted elsewhere.
        let mut homeless = BTreeMap::<Scope, BTreeSet<PortId>>::new();
        for (&key, (scope, ports)) in &wanted {
            if key != GroupKey::others(scope.0, scope.1) && !table.set(key, ports.iter().copied()) {
                homeless.entry(*scope).or_default().extend(ports);
            }
        }
        for (&key, (scope, ports)) in
            wanted.iter().filter(|(key, it)| **key == GroupKey::others(it.0.0, it.0.1))
        {
            table.set(key, ports.iter().chain(homeless.get(scope).into_iter().flatten()).copied());
        }
    }

    /// Forgets what has run out, and notes when more will.
    fn expire(&mut self, now: Instant) {
        let renew = |ports: &mut Ports| {
            ports.retain(|_, until| *until > now);
            !ports.is_empty()
        };
        self.groups.retain(|_, ports| renew(ports));
        self.routers.retain(|_, ports| renew(ports));
        self.unknown.retain(|_, ports| renew(ports));
        self.queriers.retain(|_, it| it.until > now);
        self.counts.clear();
        self.groups
            .values()
            .flat_map(Ports::keys)
            .for_each(|&port| *self.counts.entry(port).or_default() += 1);
        let others = self.routers.values().chain(self.unknown.values());
        let ports = self.groups.values().chain(others).flat_map(Ports::values).copied();
        let queriers = self.queriers.values().flat_map(|it| [it.settled_at, it.until]);
        // Once a second at least, since bundles and ordinary switches come and go.
        let soon = (!self.queriers.is_empty()).then(|| now + Duration::from_secs(1));
        self.due = ports.chain(queriers).chain(soon).filter(|&it| it > now).min();
    }

    /// The ports for each key of the data plane.
    fn wanted(
        &self,
        cx: &Context<impl Datapath>,
        links: &Links,
    ) -> BTreeMap<GroupKey, (Scope, BTreeSet<PortId>)> {
        let edge = links.ports(|port, _| cx.state(port) == PortState::Edge);
        // Floods may take any cable to a host that has several.
        let with_kin = |ports: &Ports| -> Vec<PortId> {
            let is_wanted = |&port: &PortId| {
                ports.keys().any(|&it| it == port || cx.switch().are_akin(it, port))
            };
            edge.iter().copied().filter(is_wanted).collect()
        };
        let mut wanted = BTreeMap::new();
        for (&scope, querier) in &self.queriers {
            // Behind an ordinary switch may be more of the fabric, whose reports come here only by chance.
            let mut ports = BTreeSet::from_iter(links.ports(|_, link| link.is_shared()));
            ports.extend(self.routers.get(&scope).map(with_kin).unwrap_or_default());
            wanted.insert(GroupKey::routers(scope.0, scope.1), (scope, ports.clone()));
            if querier.settled_at <= cx.now {
                ports.extend(self.unknown.get(&scope).map(with_kin).unwrap_or_default());
                wanted.insert(GroupKey::others(scope.0, scope.1), (scope, ports));
            }
        }
        for (&(network, address), ports) in &self.groups {
            let routers = wanted.get(&GroupKey::others(network, family_of(address))).cloned();
            if let Some((key, routers)) = key_of(network, address).zip(routers) {
                wanted.entry(key).or_insert(routers).1.extend(with_kin(ports));
            }
        }
        wanted
    }
}
