//! The group table.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use arppath_common::Instant;
use arppath_common::rules::Count;
use arppath_flows::layout::{Bucket, Head, Link, MAX_CHAIN, port};
use arppath_flows::{Address, Shared};

use super::heap::{Full, Heap};
use super::program::Program;
use super::record::{self, Identity, Record};
use crate::wire::action::Action;
use crate::wire::error::group::*;
use crate::wire::error::{Result, action, require};
use crate::wire::features::MAX_GROUPS;
use crate::wire::group::{BucketSpec, GroupSpec};

#[derive(Debug)]
pub(crate) struct Group {
    pub(crate) spec: GroupSpec,
    pub(crate) identity: Identity,
    record: Address,
    /// Its buckets' array, and then their programs.
    blocks: Vec<Address>,
}

#[derive(Debug, Default)]
pub(super) struct Groups(pub(super) BTreeMap<u32, Group>);

impl Groups {
    pub(super) fn head(&self, id: u32) -> Address {
        self.0.get(&id).map_or(Address::NONE, |group| group.identity.home)
    }

    pub(super) fn check_targets(&self, actions: impl Iterator<Item = Action>) -> Result {
        require(
            actions.filter_map(Action::group).all(|id| self.0.contains_key(&id)),
            action::BAD_OUT_GROUP,
        )
    }

    pub(super) fn add(&mut self, heap: &mut Heap, spec: GroupSpec, now: Instant) -> Result {
        require(!self.0.contains_key(&spec.id), GROUP_EXISTS)?;
        require(self.0.len() < MAX_GROUPS, OUT_OF_GROUPS)?;
        self.check_links(&spec, [spec.id])?;
        let home = heap.allocate(Head::WORDS).map_err(|Full| OUT_OF_GROUPS)?;
        self.replace(heap, spec, Identity { home, added_at: now }).map_err(|Full| OUT_OF_GROUPS)
    }

    pub(super) fn modify(&mut self, heap: &mut Heap, spec: GroupSpec) -> Result {
        let identity = self.0.get(&spec.id).ok_or(UNKNOWN_GROUP)?.identity;
        // Any chain may run through it.
        let starts =
            spec.links().next().map(|_| [spec.id].into_iter().chain(self.0.keys().copied()));
        self.check_links(&spec, starts.into_iter().flatten())?;
        self.replace(heap, spec, identity).map_err(|Full| OUT_OF_BUCKETS)
    }

    /// Takes over an earlier agent's groups, which keep their counts.
    pub(super) fn adopt(
        &mut self,
        heap: &mut Heap,
        groups: Vec<(GroupSpec, Identity, Address)>,
    ) -> Result {
        let group = |(spec, identity, record): (GroupSpec, _, _)| {
            (spec.id, Group { spec, identity, record, blocks: Vec::new() })
        };
        self.0.extend(groups.into_iter().map(group));
        for id in self.0.keys().copied().collect::<Vec<_>>() {
            let blocks = self.compile(heap, &self.0[&id].spec).map_err(|Full| OUT_OF_GROUPS)?;
            let Some(group) = self.0.get_mut(&id) else { continue };
            for (index, count) in group.counts(heap).enumerate() {
                heap.at::<Bucket>(blocks[0].item::<Bucket>(index)).tally.set(count);
            }
            group.blocks = blocks;
            group.install(heap);
        }
        Ok(())
    }

    /// The flows that send to them must have gone. Chains go from their starts, so that a crash
    /// leaves no link to a group that has gone.
    pub(super) fn remove(&mut self, heap: &mut Heap, ids: BTreeSet<u32>) {
        let (mut ids, mut lengths) = (Vec::from_iter(ids), BTreeMap::new());
        ids.sort_by_cached_key(|id| {
            Reverse(self.chain_len(&self.0[id].spec, *id, &mut lengths).ok())
        });
        for Group { identity, record, blocks, .. } in ids.iter().filter_map(|id| self.0.remove(id))
        {
            [record, identity.home].into_iter().chain(blocks).for_each(|block| heap.retire(block));
        }
    }

    /// Checks the chains from `starts`, as they would be with `new`.
    fn check_links(&self, new: &GroupSpec, starts: impl IntoIterator<Item = u32>) -> Result {
        require(new.links().all(|id| id != new.id), LOOP)?;
        self.check_targets(new.actions())?;
        require(new.links().all(|id| self.0.contains_key(&id)), BAD_WATCH)?;
        let mut lengths = BTreeMap::new();
        starts.into_iter().try_for_each(|id| {
            require(self.chain_len(new, id, &mut lengths)? <= MAX_CHAIN, CHAINING_UNSUPPORTED)
        })
    }

    /// `lengths` has none for the groups on the way here.
    fn chain_len(
        &self,
        new: &GroupSpec,
        id: u32,
        lengths: &mut BTreeMap<u32, Option<usize>>,
    ) -> Result<usize> {
        if let Some(&known) = lengths.get(&id) {
            return known.ok_or(LOOP);
        }
        lengths.insert(id, None);
        let mut len = 1;
        for next in if id == new.id { new } else { &self.0[&id].spec }.links() {
            len = len.max(1 + self.chain_len(new, next, lengths)?);
        }
        lengths.insert(id, Some(len));
        Ok(len)
    }

    fn replace(
        &mut self,
        heap: &mut Heap,
        spec: GroupSpec,
        identity: Identity,
    ) -> Result<(), Full> {
        let old_record = self.0.get(&spec.id).map_or(Address::NONE, |old| old.record);
        let record = Record::draft(heap, identity, &spec.to_message(), old_record)?;
        let group = Group { blocks: self.compile(heap, &spec)?, spec, identity, record };
        record::commit(heap, record, old_record);
        group.install(heap);
        let old = self.0.insert(group.spec.id, group);
        old.into_iter().flat_map(|old| old.blocks).for_each(|block| heap.retire(block));
        Ok(())
    }

    fn compile(&self, heap: &mut Heap, spec: &GroupSpec) -> Result<Vec<Address>, Full> {
        let mut blocks = vec![heap.allocate(spec.buckets.len() * Bucket::WORDS)?];
        for (index, BucketSpec { weight, watch_port, watch_group, actions }) in
            spec.buckets.iter().enumerate()
        {
            let program = Program::of_actions(actions, |id| self.head(id)).store(heap, false)?;
            let bucket: &Bucket = heap.at(blocks[0].item::<Bucket>(index));
            Link { address: program, number: (*weight).into() }.store(&bucket.program);
            let address = watch_group.map_or(Address::NONE, |id| self.head(id));
            Link { address, number: watch_port.unwrap_or(port::ANY) }.store(&bucket.watch);
            blocks.push(program);
        }
        Ok(blocks)
    }

    /// Tells frames whether a group has a live bucket, and says whether that is news. They look at a
    /// watched port themselves.
    pub(super) fn judge(&self, heap: &Heap, id: u32, is_port_live: impl Fn(u32) -> bool) -> bool {
        let word = |id| &heap.at::<Head>(self.head(id)).is_live;
        let is_live =
            self.0[&id].spec.buckets.iter().any(|it| match (it.watch_port, it.watch_group) {
                (None, None) => true,
                (port, group) => {
                    port.is_some_and(&is_port_live) || group.is_some_and(|id| word(id).get() != 0)
                }
            });
        let is_news = word(id).get() != is_live.into();
        word(id).set(is_live.into());
        is_news
    }

    /// The same for all. Each round settles one more link of every chain.
    pub(super) fn judge_all(&self, heap: &Heap, is_port_live: impl Fn(u32) -> bool) {
        while self.0.keys().filter(|&&id| self.judge(heap, id, &is_port_live)).count() != 0 {}
    }
}

impl Group {
    /// Where its buckets are.
    pub(crate) fn buckets(&self) -> Address {
        self.blocks[0]
    }

    fn install(&self, heap: &Heap) {
        let head: &Head = heap.at(self.identity.home);
        head.set_body(self.buckets(), self.spec.buckets.len(), self.spec.kind as u16);
    }

    /// What each bucket has had.
    pub(super) fn counts(&self, heap: &Heap) -> impl Iterator<Item = Count> {
        let (array, count, _) = heap.at::<Head>(self.identity.home).body();
        let indices = 0..self.spec.buckets.len().min(count as usize);
        indices.map(move |index| heap.at::<Bucket>(array.item::<Bucket>(index)).tally.get())
    }
}
