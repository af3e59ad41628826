//! The flow tables.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use arppath_common::Instant;
use arppath_common::rules::Count;
use arppath_flows::layout::{Entry, Link, TABLES};
use arppath_flows::{Address, Shared, key};
use foldhash::HashMap;

use super::heap::{Full, Heap};
use super::index::{Index, len_of};
use super::program::Program;
use super::record::{self, Identity, Record};
use crate::wire::error::Result;
use crate::wire::error::flow::{OVERLAP, TABLE_FULL};
use crate::wire::flow::{ALL_TABLES, FlowSpec, Removal, Selection, flag};
use crate::wire::instruction::Instructions;

#[derive(Debug)]
pub(crate) struct Flow {
    pub(crate) spec: FlowSpec,
    pub(crate) identity: Identity,
    record: Address,
    /// When to look at its timeouts next.
    due: Option<Instant>,
}

/// A flow that has gone.
#[derive(Debug)]
pub(crate) struct Removed {
    pub(crate) spec: FlowSpec,
    pub(crate) added_at: Instant,
    pub(crate) count: Count,
    pub(crate) why: Removal,
}

/// A flow with its blocks, which no frame sees yet.
struct Draft {
    flow: Flow,
    program: Address,
}

#[derive(Debug)]
pub(super) struct Flows {
    indices: Vec<Index>,
    /// By their entries.
    all: HashMap<Address, Flow>,
    agenda: BTreeSet<(Instant, Address)>,
}

impl Default for Flows {
    fn default() -> Self {
        let indices = (0..TABLES).map(|_| Index::default()).collect();
        Self { indices, all: HashMap::default(), agenda: BTreeSet::new() }
    }
}

impl Flows {
    pub(super) fn get(&self, entry: Address) -> Option<&Flow> {
        self.all.get(&entry)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Flow> {
        self.all.values()
    }

    pub(super) fn select(&self, selection: &Selection) -> Vec<&Flow> {
        let tables =
            (0..).zip(&self.indices).filter(|it| [it.0, ALL_TABLES].contains(&selection.table));
        let entries = tables.flat_map(|(_, index)| match selection.priority {
            Some(priority) => Vec::from_iter(index.get(&selection.pattern, priority)),
            None => index.covered_by(&selection.pattern),
        });
        entries.map(|entry| &self.all[&entry]).filter(|flow| selection.admits(&flow.spec)).collect()
    }

    /// Adds a flow, or replaces the one with its match and priority.
    pub(super) fn add(
        &mut self,
        heap: &mut Heap,
        spec: FlowSpec,
        program: &Program,
        now: Instant,
    ) -> Result {
        let (index, pattern) = (&self.indices[usize::from(spec.table)], &spec.matching.pattern);
        if spec.flags & flag::CHECK_OVERLAP != 0 && index.overlaps(pattern, spec.priority) {
            return Err(OVERLAP);
        }
        let added = match index.get(pattern, spec.priority) {
            Some(home) => {
                let resets_counts = spec.flags & flag::RESET_COUNTS != 0;
                let draft = self.draft(heap, spec, Identity { home, added_at: now }, program);
                draft.map(|draft| self.commit(heap, draft, resets_counts))
            }
            None => self.add_new(heap, spec, program, now),
        };
        added.map_err(|Full| TABLE_FULL)
    }

    fn add_new(
        &mut self,
        heap: &mut Heap,
        spec: FlowSpec,
        program: &Program,
        now: Instant,
    ) -> Result<(), Full> {
        let (table, pattern, priority) = (spec.table, spec.matching.pattern, spec.priority);
        let index = &mut self.indices[usize::from(table)];
        index.reserve(heap, &pattern.mask)?;
        let directory = index
            .outranks(&pattern.mask, priority)
            .then(|| index.draft_directory(heap))
            .transpose()?;
        let len = len_of(&pattern.mask);
        let home = heap.allocate(Entry::WORDS - key::WORDS + len)?;
        let draft = self.draft(heap, spec, Identity { home, added_at: now }, program)?;

        let value = &heap.at::<Entry>(home).value[..len];
        value.iter().zip(pattern.value).for_each(|(word, bits)| word.set(bits));
        self.commit(heap, draft, false);
        let index = &mut self.indices[usize::from(table)];
        index.insert(heap, &pattern, priority, home);
        directory.into_iter().for_each(|block| index.publish(heap, table, block));
        Ok(())
    }

    /// Takes over an earlier agent's flow. Frames keep to the old index until [`tidy`](Self::tidy).
    pub(super) fn adopt(
        &mut self,
        heap: &mut Heap,
        flow: (FlowSpec, Identity, Address),
        program: &Program,
    ) -> Result {
        let (spec, identity, record) = flow;
        let index = &mut self.indices[usize::from(spec.table)];
        index.reserve(heap, &spec.matching.pattern.mask).map_err(|Full| TABLE_FULL)?;
        let program = program.store(heap, spec.is_miss()).map_err(|Full| TABLE_FULL)?;
        index.insert(heap, &spec.matching.pattern, spec.priority, identity.home);
        self.install(heap, Draft { flow: Flow { spec, identity, record, due: None }, program });
        Ok(())
    }

    /// Gives all the selected flows new instructions, or none of them.
    pub(super) fn modify(
        &mut self,
        heap: &mut Heap,
        selection: &Selection,
        (instructions, program): (&Arc<Instructions>, &Program),
        resets_counts: bool,
    ) -> Result {
        let selected = self.select(selection);
        heap.check_room(selected.len(), program.words()).map_err(|Full| TABLE_FULL)?;
        let draft = |flow: &Flow| {
            let spec = FlowSpec { instructions: instructions.clone(), ..flow.spec.clone() };
            self.draft(heap, spec, flow.identity, program).map_err(|Full| TABLE_FULL)
        };
        let drafts = selected.into_iter().map(draft).collect::<Result<Vec<_>>>()?;
        drafts.into_iter().for_each(|draft| self.commit(heap, draft, resets_counts));
        Ok(())
    }

    fn draft(
        &self,
        heap: &mut Heap,
        spec: FlowSpec,
        identity: Identity,
        program: &Program,
    ) -> Result<Draft, Full> {
        let old = self.get(identity.home).map_or(Address::NONE, |old| old.record);
        // First, so that it is next to a new entry, in the same lines of the processor's cache.
        let program = program.store(heap, spec.is_miss())?;
        let record = Record::draft(heap, identity, &spec.to_message(), old)?;
        Ok(Draft { flow: Flow { spec, identity, record, due: None }, program })
    }

    fn commit(&mut self, heap: &mut Heap, draft: Draft, resets_counts: bool) {
        let (home, table) = (draft.flow.identity.home, draft.flow.spec.table);
        record::commit(
            heap,
            draft.flow.record,
            self.get(home).map_or(Address::NONE, |old| old.record),
        );
        if resets_counts {
            take_count(heap, table, home);
        }
        let old_program = Address::within(&heap.at::<Entry>(home).program);
        self.install(heap, draft);
        heap.retire(old_program);
    }

    fn install(&mut self, heap: &Heap, Draft { mut flow, program }: Draft) {
        let home = flow.identity.home;
        let entry: &Entry = heap.at(home);
        entry.cookie.set(flow.spec.cookie);
        Link { address: program, number: u32::from(flow.spec.priority) + 1 }.store(&entry.program);
        self.forget(home);
        flow.due = flow.expiry(heap).map(|(at, _)| at);
        self.agenda.extend(flow.due.map(|due| (due, home)));
        self.all.insert(home, flow);
    }

    fn forget(&mut self, home: Address) -> Option<Flow> {
        let flow = self.all.remove(&home)?;
        flow.due.map(|due| self.agenda.remove(&(due, home)));
        Some(flow)
    }

    /// Follow with [`tidy`](Self::tidy).
    pub(super) fn remove(
        &mut self,
        heap: &mut Heap,
        home: Address,
        why: Removal,
    ) -> Option<Removed> {
        let Flow { spec, identity, record, .. } = self.forget(home)?;
        heap.retire(record);
        self.indices[usize::from(spec.table)].remove(heap, &spec.matching.pattern, spec.priority);
        let count = take_count(heap, spec.table, home);
        heap.retire(Address::within(&heap.at::<Entry>(home).program));
        heap.retire(home);
        Some(Removed { spec, added_at: identity.added_at, count, why })
    }

    /// Brings the directories up to date, and says whether all are.
    pub(super) fn tidy(&mut self, heap: &mut Heap) -> bool {
        (0..)
            .zip(&mut self.indices)
            .fold(true, |all, (table, index)| index.tidy(heap, table) && all)
    }

    pub(super) fn len_of(&self, table: u8) -> usize {
        self.indices[usize::from(table)].len
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.agenda.first().map(|first| first.0)
    }

    /// Removes the flows whose time is up.
    pub(super) fn expire(&mut self, heap: &mut Heap, now: Instant) -> Vec<Removed> {
        let later = self.agenda.split_off(&(now, Address(u32::MAX)));
        let mut removed = Vec::new();
        for (_, home) in mem::replace(&mut self.agenda, later) {
            let Some(flow) = self.all.get_mut(&home) else { continue };
            match flow.expiry(heap) {
                Some((at, why)) if at <= now => removed.extend(self.remove(heap, home, why)),
                expiry => {
                    flow.due = expiry.map(|(at, _)| at);
                    self.agenda.extend(flow.due.map(|due| (due, home)));
                }
            }
        }
        removed
    }
}

impl Flow {
    /// When it ends unless a frame matches it, and why.
    fn expiry(&self, heap: &Heap) -> Option<(Instant, Removal)> {
        let Identity { home, added_at } = self.identity;
        let used_at = Instant::from_nanos(heap.at::<Entry>(home).used_at.get()).max(added_at);
        let after = |start: Instant, seconds: u16, why| {
            (seconds != 0).then(|| (start + Duration::from_secs(seconds.into()), why))
        };
        let hard = after(added_at, self.spec.hard_timeout, Removal::HardTimeout);
        let idle = after(used_at, self.spec.idle_timeout, Removal::IdleTimeout);
        hard.into_iter().chain(idle).min_by_key(|&(at, _)| at)
    }
}

/// Moves a flow's count to its table's. Frames that match meanwhile stay with the flow.
fn take_count(heap: &Heap, table: u8, home: Address) -> Count {
    let tally = &heap.at::<Entry>(home).tally;
    let count = tally.get();
    tally.add(Count { frames: count.frames.wrapping_neg(), bytes: count.bytes.wrapping_neg() });
    heap.root().past_matches[usize::from(table)].add(count.frames.cast_signed());
    count
}
