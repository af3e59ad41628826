//! Flows, groups and meters. A change is in force when its method returns, and one that fails
//! changes nothing.

mod flows;
mod groups;
mod heap;
mod index;
mod meters;
mod program;
mod record;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use arppath_common::Instant;
use arppath_common::rules::Count;
use arppath_flows::Address;
use arppath_flows::layout::{Entry, Head, Root, TABLES, VERSION};

use self::flows::Flows;
pub(crate) use self::flows::{Flow, Removed};
pub(crate) use self::groups::Group;
use self::groups::Groups;
use self::heap::{Full, Heap};
pub(crate) use self::meters::Meter;
use self::meters::Meters;
use self::program::Program;
use self::record::Record;
use crate::pages::Pages;
use crate::wire::action::Action;
use crate::wire::error::{self, Result, require};
use crate::wire::flow::{FlowMod, FlowSpec, Removal, Selection};
use crate::wire::group::{ALL_GROUPS, GroupMod};
use crate::wire::instruction::Instructions;
use crate::wire::meter::{ALL_METERS, MeterMod};
use crate::wire::request::Request;

/// How many flows a table has, and how many frames it has looked up and matched.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TableStats {
    pub(crate) flows: usize,
    pub(crate) lookups: u64,
    pub(crate) matches: u64,
}

#[derive(Debug)]
pub(crate) struct Tables {
    heap: Heap,
    flows: Flows,
    groups: Groups,
    meters: Meters,
    /// The numbers of the ports that are live.
    live_ports: BTreeSet<u32>,
}

impl Tables {
    /// Takes over all that an earlier agent left in the pages. Frames go on meanwhile.
    pub(crate) fn open(pages: Arc<dyn Pages>, seed: u64) -> io::Result<Self> {
        let (heap, blocks) = Heap::open(pages)?;
        match heap.root().version.get() {
            0 => heap.root().seed.set(seed),
            VERSION => {}
            other => {
                let why = format!("they have version {other}, and this arppath reads {VERSION}");
                return Err(io::Error::other(why));
            }
        }
        heap.root().version.set(VERSION);
        let (flows, groups, meters, live_ports) = Default::default();
        let mut tables = Self { heap, flows, groups, meters, live_ports };
        tables.adopt(blocks).map_err(|error| {
            io::Error::other(format!("one cannot be added again, with OpenFlow's {error:?}"))
        })?;
        Ok(tables)
    }

    fn adopt(&mut self, blocks: Vec<Address>) -> Result {
        let read = |&block: &Address| Some((Record::read(&self.heap, block)?, block));
        let mut records: Vec<_> = blocks.iter().filter_map(read).collect();
        records.sort_by_key(|(it, _)| (it.identity.home, Reverse(it.revision)));
        records.dedup_by_key(|(it, _)| it.identity.home);

        let (mut flows, mut groups) = (Vec::new(), Vec::new());
        for &(Record { identity, ref message, .. }, block) in &records {
            match Request::read(message)? {
                Request::Flow(change) => {
                    let FlowMod::Add(spec) = *change else { return Err(error::flow::BAD_COMMAND) };
                    flows.push((spec, identity, block));
                }
                Request::Group(GroupMod::Add(spec)) => groups.push((spec, identity, block)),
                Request::Meter(MeterMod::Add(spec)) => {
                    self.meters.adopt(&mut self.heap, (spec, identity, block))?
                }
                _ => return Err(error::request::BAD_TYPE),
            }
        }
        self.groups.adopt(&mut self.heap, groups)?;
        self.heap.end_change(true);
        for flow in flows {
            let program = self.compile(&flow.0.instructions)?;
            self.flows.adopt(&mut self.heap, flow, &program)?;
            self.heap.end_change(true);
        }
        require(self.flows.tidy(&mut self.heap), error::flow::TABLE_FULL)?;
        for table in (0..TABLES).filter(|&table| self.flows.len_of(table) == 0) {
            self.root().directories[usize::from(table)].set(0);
        }
        let kept: BTreeSet<_> =
            records.iter().flat_map(|(it, block)| [it.identity.home, *block]).collect();
        self.heap.settle(blocks.into_iter().filter(|it| !kept.contains(it)));
        Ok(())
    }

    pub(crate) fn pages(&self) -> &dyn Pages {
        self.heap.pages()
    }

    pub(crate) fn root(&self) -> &Root {
        self.heap.root()
    }

    /// Gives the flows that it removes, as the next two do.
    pub(crate) fn change_flows(&mut self, change: FlowMod, now: Instant) -> Result<Vec<Removed>> {
        let done = match change {
            FlowMod::Add(spec) => {
                let program = self.compile(&spec.instructions)?;
                self.flows.add(&mut self.heap, spec, &program, now)
            }
            FlowMod::Modify { selection, instructions, resets_counts } => {
                let program = self.compile(&instructions)?;
                self.flows.modify(
                    &mut self.heap,
                    &selection,
                    (&instructions, &program),
                    resets_counts,
                )
            }
            FlowMod::Delete(selection) => {
                let homes =
                    self.flows.select(&selection).iter().map(|it| it.identity.home).collect();
                return Ok(self.remove_flows(homes, Removal::Delete));
            }
        };
        self.end_change(done)
    }

    pub(crate) fn change_groups(&mut self, change: GroupMod, now: Instant) -> Result<Vec<Removed>> {
        let is_new = matches!(change, GroupMod::Add(_));
        let (id, done) = match change {
            GroupMod::Add(spec) => (spec.id, self.groups.add(&mut self.heap, spec, now)),
            GroupMod::Modify(spec) => (spec.id, self.groups.modify(&mut self.heap, spec)),
            GroupMod::Delete(id) => return self.remove_groups(id),
        };
        let is_live = |port| self.live_ports.contains(&port);
        if done.is_ok() && self.groups.judge(&self.heap, id, is_live) && !is_new {
            self.groups.judge_all(&self.heap, is_live);
        }
        self.end_change(done)
    }

    pub(crate) fn change_meters(&mut self, change: MeterMod, now: Instant) -> Result<Vec<Removed>> {
        let done = match change {
            MeterMod::Add(spec) => self.meters.add(&mut self.heap, spec, now),
            MeterMod::Modify(spec) => self.meters.modify(&mut self.heap, spec),
            MeterMod::Delete(id) => {
                let ids: BTreeSet<_> = self.meters(id).map(|meter| meter.spec.id).collect();
                let homes =
                    self.flows_that(|it| it.instructions.meter.is_some_and(|id| ids.contains(&id)));
                let removed = self.remove_flows(homes, Removal::Delete);
                ids.into_iter().for_each(|id| self.meters.remove(&mut self.heap, id));
                return Ok(removed);
            }
        };
        self.end_change(done)
    }

    fn end_change(&mut self, done: Result) -> Result<Vec<Removed>> {
        self.heap.end_change(done.is_ok());
        done.map(|()| Vec::new())
    }

    fn compile(&self, instructions: &Instructions) -> Result<Program> {
        self.groups.check_targets(instructions.actions())?;
        let meter = instructions.meter.map(|id| self.meters.head(id)).transpose()?;
        Ok(Program::of_instructions(instructions, meter, |id| self.groups.head(id)))
    }

    fn remove_groups(&mut self, id: u32) -> Result<Vec<Removed>> {
        let is_linked = self.groups.0.values().any(|group| group.spec.links().any(|it| it == id));
        require(!is_linked, error::group::CHAINED_GROUP)?;
        let ids: BTreeSet<_> = self.groups(id).map(|group| group.spec.id).collect();
        let sends_there = |it: &FlowSpec| {
            it.instructions.actions().filter_map(Action::group).any(|id| ids.contains(&id))
        };
        let removed = self.remove_flows(self.flows_that(sends_there), Removal::GroupDelete);
        self.groups.remove(&mut self.heap, ids);
        Ok(removed)
    }

    fn flows_that(&self, is_chosen: impl Fn(&FlowSpec) -> bool) -> Vec<Address> {
        self.flows.iter().filter(|flow| is_chosen(&flow.spec)).map(|it| it.identity.home).collect()
    }

    fn remove_flows(&mut self, homes: Vec<Address>, why: Removal) -> Vec<Removed> {
        let removed =
            homes.into_iter().filter_map(|it| self.flows.remove(&mut self.heap, it, why)).collect();
        self.flows.tidy(&mut self.heap);
        removed
    }

    /// When a flow may next time out.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.flows.deadline()
    }

    pub(crate) fn expire(&mut self, now: Instant) -> Vec<Removed> {
        let removed = self.flows.expire(&mut self.heap, now);
        self.flows.tidy(&mut self.heap);
        removed
    }

    pub(crate) fn set_live_ports(&mut self, ports: BTreeSet<u32>) {
        self.groups.judge_all(&self.heap, |port| ports.contains(&port));
        self.live_ports = ports;
    }

    /// Lends `task` the program of a packet-out.
    pub(crate) fn with_program<T>(
        &mut self,
        actions: &[Action],
        task: impl FnOnce(&Self, Address) -> T,
    ) -> Result<T> {
        self.groups.check_targets(actions.iter().copied())?;
        let program =
            Program::of_actions(actions, |id| self.groups.head(id)).store(&mut self.heap, false);
        let outcome = program.map(|program| task(self, program));
        self.heap.end_change(false);
        outcome.map_err(|Full| error::action::TOO_MANY)
    }

    /// By table, and then the best first.
    pub(crate) fn flows(&self, selection: &Selection) -> Vec<&Flow> {
        let mut flows = self.flows.select(selection);
        flows.sort_by_key(|it| (it.spec.table, Reverse(it.spec.priority), it.identity.added_at));
        flows
    }

    /// The flow with this entry.
    pub(crate) fn flow(&self, entry: Address) -> Option<&Flow> {
        self.flows.get(entry)
    }

    /// One, or all.
    pub(crate) fn groups(&self, id: u32) -> impl Iterator<Item = &Group> {
        self.groups.0.range(if id == ALL_GROUPS { 0..=id } else { id..=id }).map(|it| it.1)
    }

    /// Likewise.
    pub(crate) fn meters(&self, id: u32) -> impl Iterator<Item = &Meter> {
        self.meters.0.range(if id == ALL_METERS { 0..=id } else { id..=id }).map(|it| it.1)
    }

    pub(crate) fn flow_count(&self, flow: &Flow) -> Count {
        self.heap.at::<Entry>(flow.identity.home).tally.get()
    }

    /// What has come to it, and to each bucket.
    pub(crate) fn group_counts(&self, group: &Group) -> (Count, Vec<Count>) {
        (self.heap.at::<Head>(group.identity.home).tally.get(), group.counts(&self.heap).collect())
    }

    /// Likewise.
    pub(crate) fn meter_counts(&self, meter: &Meter) -> (Count, Vec<Count>) {
        (self.heap.at::<Head>(meter.identity.home).tally.get(), meter.counts(&self.heap).collect())
    }

    /// How many flows and groups send to each group that any does.
    pub(crate) fn group_users(&self) -> BTreeMap<u32, u32> {
        fn targets(actions: impl Iterator<Item = Action>) -> BTreeSet<u32> {
            actions.filter_map(Action::group).collect()
        }
        let of_flows = self.flows.iter().flat_map(|it| targets(it.spec.instructions.actions()));
        tally(of_flows.chain(self.groups.0.values().flat_map(|it| targets(it.spec.actions()))))
    }

    /// How many flows use each meter that any does.
    pub(crate) fn meter_users(&self) -> BTreeMap<u32, u32> {
        tally(self.flows.iter().filter_map(|flow| flow.spec.instructions.meter))
    }

    pub(crate) fn stats(&self) -> Vec<TableStats> {
        let root = self.root();
        let mut matches: Vec<_> = root.past_matches.iter().map(|word| word.get()).collect();
        for flow in self.flows.iter() {
            matches[usize::from(flow.spec.table)] += self.flow_count(flow).frames;
        }
        let stats = |(table, matches): (u8, u64)| {
            let lookups = matches + root.misses[usize::from(table)].get();
            TableStats { flows: self.flows.len_of(table), lookups, matches }
        };
        (0..TABLES).zip(matches).map(stats).collect()
    }
}

fn tally(ids: impl Iterator<Item = u32>) -> BTreeMap<u32, u32> {
    let mut counts = BTreeMap::new();
    ids.for_each(|id| *counts.entry(id).or_default() += 1);
    counts
}
