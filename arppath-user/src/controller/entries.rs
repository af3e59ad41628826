//! The table entries that each switch should have, and bringing it up to them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::time::Instant;

use arppath_common::rules::{Band, Field, MAX_MEMBERS, Member};
use arppath_common::{MacAddr, Numbering, PortId};
use arppath_grpc::proto::p4::v1::TableEntry;
use arppath_grpc::proto::p4::v1::update::Type;
use arppath_grpc::{Client, Code, p4};
use arppath_rules::{
    Action, EcmpEntry, Entry, Key, Limit, Match, Metadata, TableId, Target, Ternary,
};

use super::lldp;
use super::world::World;

/// The `controller_metadata` of our entries. No others are touched.
const OURS: u64 = u64::from_be_bytes(*b"arppath\0");
/// A traced pair's frames are sampled ten times a second.
const SAMPLING: Band = Band { rate: 10, burst: 1 };
/// Our entries of `ecmp` start here.
const FIRST_GROUP: u16 = 0x8000;
const SPREAD: &str = "spread";

/// Each has what it is for, its *owner*, as its metadata.
pub(super) struct Wanted {
    entries: Vec<TableEntry>,
    /// The paths are not known yet, so the spreads that a switch has should stay.
    keeps_spreads: bool,
}

pub(super) fn rule_owner(id: u32) -> String {
    format!("rule {id}")
}

pub(super) fn spread_owner(id: u32) -> String {
    format!("{SPREAD} {id}")
}

fn between(source: MacAddr, destination: MacAddr) -> Match {
    let exact = |mac: MacAddr| Ternary::exact(Field::MAC_SRC, mac.bits());
    Match::default().with(Field::MAC_SRC, exact(source)).with(Field::MAC_DST, exact(destination))
}

impl Wanted {
    pub(super) fn by(world: &World, switch: usize) -> Self {
        let mut wanted = Self { entries: Vec::new(), keeps_spreads: !world.warm_up().is_zero() };
        let lldp = between(lldp::SOURCE, lldp::DESTINATION)
            .with(Field::ETHERTYPE, Ternary::exact(Field::ETHERTYPE, lldp::ETHERTYPE));
        wanted.add(
            "lldp",
            TableId::L2Fwd,
            Key { matches: lldp, priority: i32::MAX.cast_unsigned() },
            &Entry::new(Action::Controller),
        );

        let mut filters: Vec<_> = world.intent.rules.iter().collect();
        // Of two entries with one match and priority the first is installed, and a denial must win.
        filters.sort_by_key(|(_, filter)| filter.allows());
        for (&id, filter) in filters {
            let rules = filter.rules().unwrap_or_default();
            for table in TableId::FILTERS {
                rules
                    .table(table)
                    .entries()
                    .for_each(|(&key, entry)| wanted.add(&rule_owner(id), table, key, entry));
            }
        }
        for (keys, _) in
            world.traces.iter().filter(|(_, trace)| trace.wanted_until > Instant::now())
        {
            let mut entry =
                match keys.map(|key| world.locate(key).is_some_and(|end| end.0 == switch)) {
                    [true, _] => Entry::new(Action::Tag),
                    [_, true] => Entry::new(Action::Untag),
                    _ => continue,
                };
            entry.limit = (entry.action == Action::Tag)
                .then_some(Limit { committed: SAMPLING, peak: SAMPLING });
            wanted.add(
                "trace",
                TableId::TagPacket,
                Key { matches: between(keys[0].mac(), keys[1].mac()), priority: 1 },
                &entry,
            );
        }
        for (&id, spread) in world.intent.spreads.iter().filter(|_| world.warm_up().is_zero()) {
            let ([a, b], group) = (spread.keys(), FIRST_GROUP | (id << 1) as u16);
            wanted.add_spread(world, switch, (id, group), [a, b]);
            wanted.add_spread(world, switch, (id, group + 1), [b, a]);
        }
        wanted
    }

    fn push(&mut self, owner: &str, entry: TableEntry) {
        self.entries.push(TableEntry {
            controller_metadata: OURS,
            metadata: owner.into(),
            ..entry
        });
    }

    fn add(&mut self, owner: &str, table: TableId, key: Key, entry: &Entry) {
        self.push(owner, p4::table_entry(table, Some(&key), entry));
    }

    /// The entries match only frames that come from upstream. One that a failure has turned back is
    /// then left to ARP-Path, and not sent to the failure again.
    fn add_spread(
        &mut self,
        world: &World,
        switch: usize,
        (id, group): (u32, u16),
        hosts: [arppath_common::Key; 2],
    ) -> Option<()> {
        let (first, last) = (world.locate(hosts[0])?, world.locate(hosts[1])?);
        let (behind, ahead) = (world.distances(first.0), world.distances(last.0));
        let left = ahead[switch]
            .filter(|&left| left > 0 && behind[switch].map(|done| done + left) == ahead[first.0])?;
        let toward = |distances: Vec<Option<usize>>, distance| {
            world
                .neighbors(switch)
                .filter(move |&(_, next)| distances[next] == Some(distance))
                .map(|(port, _)| port)
        };
        let upstream: Vec<_> = match behind[switch]?.checked_sub(1) {
            Some(distance) => toward(behind, distance).collect(),
            None => vec![first.1],
        };
        // Any ids will do, since the message has the numbers.
        let mut numbering = Numbering::default();
        let member = |(port, number)| {
            numbering.set(port, number);
            Member { port: Some(port), watch: None, weight: 1 }
        };
        let members = PortId::all().zip(toward(ahead, left - 1)).take(MAX_MEMBERS).map(member);
        let choice =
            EcmpEntry { target: Target::Set(members.collect()), metadata: Metadata::default() };
        let mut entry = p4::ecmp_entry(group, &choice);
        p4::number_ports(&mut entry, &numbering);
        self.push(&spread_owner(id), entry);
        for port in upstream {
            let matches = between(hosts[0].mac(), hosts[1].mac())
                .with(Field::INGRESS_PORT, Ternary::exact(Field::INGRESS_PORT, port));
            self.add(
                &spread_owner(id),
                TableId::L2Fwd,
                Key { matches, priority: 1 },
                &Entry::new(Action::Spread(group)),
            );
        }
        Some(())
    }

    /// Brings a switch up to these entries, and gives the owners whose entries it refused, with why.
    pub(super) async fn reconcile(
        self,
        client: &Client,
    ) -> arppath_grpc::Result<BTreeMap<String, String>> {
        let identity = |entry: &TableEntry| (entry.table_id, entry.priority, entry.r#match.clone());
        let owner = |entry: &TableEntry| String::from_utf8_lossy(&entry.metadata).into_owned();
        let mut present: HashMap<_, _> =
            client.entries(OURS).await?.into_iter().map(|it| (identity(&it), it)).collect();
        let (mut seen, mut changes) = (HashSet::new(), Vec::new());
        for entry in self.entries.into_iter().filter(|entry| seen.insert(identity(entry))) {
            match present.remove(&identity(&entry)) {
                None => changes.push((Type::Insert, entry)),
                Some(old) if old != entry => changes.push((Type::Modify, entry)),
                Some(_) => {}
            }
        }
        let stale = present
            .into_values()
            .filter(|entry| !(self.keeps_spreads && owner(entry).starts_with(SPREAD)));
        changes.splice(..0, stale.map(|entry| (Type::Delete, entry)));

        let mut refusals = BTreeMap::new();
        if changes.is_empty() || client.write(changes.clone()).await.is_ok() {
            return Ok(refusals);
        }
        // One owner's trouble must not hold up the others.
        for each in changes.iter().map(|(_, entry)| owner(entry)).collect::<BTreeSet<_>>() {
            match client
                .write(changes.iter().filter(|(_, entry)| owner(entry) == each).cloned())
                .await
            {
                Ok(()) => {}
                Err(status) if matches!(status.code(), Code::Unavailable | Code::Cancelled) => {
                    return Err(status);
                }
                Err(status) => drop(refusals.insert(
                    each,
                    status.message().rsplit("failed: ").next().unwrap_or_default().into(),
                )),
            }
        }
        Ok(refusals)
    }
}
