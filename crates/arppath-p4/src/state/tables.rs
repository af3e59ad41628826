//! Tables: checking entries, and turning them into the records of an index.

use std::collections::{BTreeMap, BTreeSet};

use num_bigint::BigUint;

use super::profiles::{Editor, Members, check_call, record, record_of_call};
use super::store::{Kernel, Shape, Store, put};
use crate::Result;
use crate::program::index::{choice, scratch};
use crate::program::{Entry, Key, Match, MatchKind, Profile, Table, Target};

/// The contents of a table.
#[derive(Debug, Default)]
pub struct Entries {
    /// By handle.
    pub entries: BTreeMap<u32, Entry>,
    /// The default that a controller has set.
    pub(super) default: Option<Target>,
    handles: BTreeMap<(Vec<Match>, u32), u32>,
    /// The free handles below the highest that has been used.
    free: BTreeSet<u32>,
    used: u32,
}

fn ones(width: u32) -> BigUint {
    (BigUint::from(1_u32) << width) - 1_u32
}

impl Entries {
    /// The handle for a new entry.
    pub fn next_handle(&self) -> u32 {
        self.free.first().copied().unwrap_or(self.used)
    }

    /// That of the entry with this key.
    pub fn find(&self, table: &Table, matches: &[Match], priority: u32) -> Result<Option<u32>> {
        Ok(self.handles.get(&identity(table, matches, priority)?).copied())
    }
}

/// A key with the bits that do not count cleared.
pub(super) fn identity(
    table: &Table,
    matches: &[Match],
    priority: u32,
) -> Result<(Vec<Match>, u32)> {
    let (name, count) = (&table.name, table.keys.len());
    ensure!(
        matches.len() == count,
        Invalid,
        "the key of {name} has {count} parts, not {}",
        matches.len()
    );
    let cleared = table.keys.iter().zip(matches).map(|(key, it)| clear(key, it));
    Ok((cleared.collect::<Result<_>>()?, if table.has_priorities() { priority } else { 0 }))
}

fn clear(key: &Key, given: &Match) -> Result<Match> {
    let (name, width) = (&key.part.name, key.part.width);
    let fit = |value: &BigUint| {
        ensure!(
            value.bits() <= width.into(),
            Invalid,
            "{value:#x} does not fit the {width} bits of {name}"
        );
        Ok(value.clone())
    };
    Ok(match (key.kind, given) {
        (MatchKind::Exact, Match::Exact(value)) => Match::Exact(fit(value)? & &key.mask),
        (MatchKind::Lpm, &Match::Prefix(ref value, len)) => {
            ensure!(len <= width, Invalid, "a prefix of {name} may have {width} bits");
            Match::Prefix((fit(value)? >> (width - len) << (width - len)) & &key.mask, len)
        }
        (MatchKind::Ternary, Match::Ternary(value, mask)) => {
            Match::Ternary(fit(value)? & fit(mask)? & &key.mask, mask.clone())
        }
        (MatchKind::Range, Match::Range(low, high)) => {
            ensure!(low <= high, Invalid, "the range of {name} ends before it starts");
            Match::Range(fit(low)?, fit(high)?)
        }
        _ => return Err(error!(Invalid, "{name} is matched in another way")),
    })
}

/// A table, with all that a change to it touches.
pub(super) struct TableEditor<'a> {
    pub(super) table: &'a Table,
    pub(super) place: usize,
    pub(super) contents: &'a mut Entries,
    pub(super) store: &'a mut Store,
    pub(super) kernel: Kernel<'a>,
    pub(super) profile: Option<(&'a Profile, &'a mut Members, &'a mut Store)>,
}

impl TableEditor<'_> {
    pub(super) fn set_entry(&mut self, handle: u32, entry: Option<Entry>) -> Result<Option<Entry>> {
        let (name, old) = (&self.table.name, self.contents.entries.get(&handle).cloned());
        let Some(mut entry) = entry else {
            let old = old.ok_or_else(|| error!(Missing, "{name} has no entry {handle}"))?;
            let (shape, value, rank) = self.lay_out(&old, handle);
            self.store.set(self.kernel, &shape, &value, rank, None)?;
            self.contents.handles.remove(&(old.matches.clone(), old.priority));
            self.contents.entries.remove(&handle);
            self.contents.free.insert(handle);
            return self.release(Some(&old.target), None, handle).map(|()| Some(old));
        };
        let key = identity(self.table, &entry.matches, entry.priority)?;
        let twin = self.contents.handles.get(&key).copied();
        ensure!(!self.table.keys.is_empty(), Invalid, "{name} has no key, and so only a default");
        ensure!(
            twin.is_none_or(|it| it == handle),
            Duplicate,
            "{name} has an entry with this key already"
        );
        ensure!(twin.is_some() == old.is_some(), Invalid, "an entry cannot change its key");
        ensure!(handle < self.table.size, Full, "{name} is full: its size is {}", self.table.size);
        ensure!(
            entry.timeout == 0 || self.table.hits.is_some(),
            Invalid,
            "{name} has no timeouts; give it support_timeout"
        );
        ensure!(
            self.profile.is_none() || !matches!(entry.target, Target::Call(_)),
            Invalid,
            "{name} takes its actions from a profile"
        );
        (entry.matches, entry.priority) = key.clone();

        let (shape, value, rank) = self.lay_out(&entry, handle);
        let record = self.claim(&entry.target, [rank, u64::from(handle) + 1], handle)?;
        let stored = self.store.set(self.kernel, &shape, &value, rank, Some(record));
        let was = old.as_ref().map(|it| &it.target);
        stored.or_else(|error| self.release(Some(&entry.target), was, handle).and(Err(error)))?;
        self.release(was, Some(&entry.target), handle)?;
        let Entries { entries, handles, free, used, .. } = &mut *self.contents;
        free.extend(*used..handle);
        free.remove(&handle);
        *used = (*used).max(handle + 1);
        handles.insert(key, handle);
        Ok(entries.insert(handle, entry))
    }

    pub(super) fn set_default(&mut self, target: Option<Target>) -> Result<Option<Target>> {
        let Table { name, default, is_default_fixed: [is_action_fixed, is_fixed], .. } = self.table;
        if let Some(target) = &target {
            let is_same = matches!((target, default), (Target::Call(new), Some(old)) if new.action == old.action);
            ensure!(
                !is_fixed && (!is_action_fixed || is_same),
                Constant,
                "the default action of {name} is constant"
            );
        }
        let record = match target.clone().or(default.clone().map(Target::Call)) {
            Some(target) => self.claim(&target, [u64::MAX, 0], u32::MAX)?,
            None => record(self.store, [u64::MAX, 0, 0]),
        };
        self.store.set_default(self.kernel, record)?;
        let old = std::mem::replace(&mut self.contents.default, target.clone());
        self.release(old.as_ref(), target.as_ref(), u32::MAX).map(|()| old)
    }

    /// The shape of an entry's key, its value, and its rank. Of two with one priority the older handle wins.
    fn lay_out(&self, entry: &Entry, handle: u32) -> (Shape, Vec<u8>, u64) {
        let [blank, _] = self.store.blanks();
        let (mut shape, mut value) =
            (Shape { mask: blank.clone(), ends: [blank.clone(), blank.clone()] }, blank);
        let mut precedence = entry.priority;
        for (key, part) in self.table.keys.iter().zip(&entry.matches) {
            let (field, width) = (key.part.field, key.part.width);
            let (bits, mask) = match part {
                Match::Exact(bits) => (bits, ones(width)),
                Match::Ternary(bits, mask) => (bits, mask.clone()),
                &Match::Prefix(ref bits, len) => {
                    precedence += if self.table.has_priorities() { 0 } else { width - len };
                    (bits, ones(len) << (width - len))
                }
                Match::Range(low, high) => {
                    shape
                        .ends
                        .iter_mut()
                        .zip([low, high])
                        .for_each(|(end, it)| put(end, scratch::KEY, field, it));
                    continue;
                }
            };
            put(&mut value, scratch::KEY, field, bits);
            put(&mut shape.mask, scratch::KEY, field, &mask);
        }
        (shape, value, (u64::from(precedence) << 32) | u64::from(handle))
    }

    /// Checks a target, keeps what it refers to from going, and gives its record.
    fn claim(&mut self, target: &Target, [rank, slot]: [u64; 2], handle: u32) -> Result<Vec<u8>> {
        if let Target::Call(call) = target {
            check_call(&self.table.actions, call)?;
            return Ok(record_of_call(self.store, [rank, slot], &self.table.actions, call));
        }
        let (chosen, name) = (self.choice(target, handle), &self.table.name);
        let mut editor =
            self.editor().ok_or_else(|| error!(Invalid, "{name} has no action profile"))?;
        match target {
            Target::Member(id) => ensure!(
                editor.contents.members.contains_key(id),
                Missing,
                "there is no member {id}"
            ),
            Target::Group(id) => {
                ensure!(editor.contents.groups.contains_key(id), Missing, "there is no group {id}")
            }
            Target::Set(calls) => editor.fill(chosen, Some(calls))?,
            Target::Call(_) => {}
        }
        editor.contents.refer(chosen, 1);
        Ok(record(self.store, [rank, slot, chosen]))
    }

    /// Undoes a claim. A set that `successor` replaces is that one's now.
    fn release(
        &mut self,
        target: Option<&Target>,
        successor: Option<&Target>,
        handle: u32,
    ) -> Result {
        let Some(target) = target.filter(|it| !matches!(it, Target::Call(_))) else {
            return Ok(());
        };
        let chosen = self.choice(target, handle);
        let Some(mut editor) = self.editor() else { return Ok(()) };
        editor.contents.refer(chosen, -1);
        match (target, successor) {
            (Target::Set(_), Some(Target::Set(_))) => Ok(()),
            (Target::Set(_), _) => editor.fill(chosen, None),
            _ => Ok(()),
        }
    }

    fn choice(&self, target: &Target, handle: u32) -> u64 {
        match *target {
            Target::Member(id) => choice::MEMBER | u64::from(id),
            Target::Group(id) => choice::GROUP | u64::from(id),
            _ => choice::SET | ((self.place as u64) << 32) | u64::from(handle),
        }
    }

    fn editor(&mut self) -> Option<Editor<'_>> {
        let (profile, contents, store) = self.profile.as_mut()?;
        Some(Editor { profile, contents, store, kernel: self.kernel })
    }
}
