//! Action profiles: members, groups, and who refers to them.

use std::collections::{BTreeMap, HashMap};

use super::change::Group;
use super::store::{Kernel, Store, put};
use crate::Result;
use crate::program::index::{Index, choice, scratch};
use crate::program::{Action, Call, Profile};

/// How many choices one group may have, with each member counted by its weight.
const MAX_WEIGHTS: u64 = 4096;

/// The contents of a profile.
#[derive(Debug, Default)]
pub struct Members {
    /// By id.
    pub members: BTreeMap<u32, Call>,
    /// By id.
    pub groups: BTreeMap<u32, Group>,
    /// How many entries and groups refer to each choice.
    pub(super) users: HashMap<u64, u32>,
    /// How many actions each group has in the index.
    sizes: HashMap<u64, u32>,
}

pub(super) fn check_call(actions: &[Action], call: &Call) -> Result {
    let action =
        actions.get(call.action).ok_or_else(|| error!(Invalid, "there is no such action"))?;
    let (name, count) = (&action.name, action.parameters.len());
    ensure!(
        call.arguments.len() == count,
        Invalid,
        "{name} takes {count} arguments, not {}",
        call.arguments.len()
    );
    for (it, value) in action.parameters.iter().zip(&call.arguments) {
        ensure!(
            value.bits() <= it.width.into(),
            Invalid,
            "{value:#x} does not fit the {} bits of {}",
            it.width,
            it.name
        );
    }
    Ok(())
}

/// A record with a rank, a slot and a choice.
pub(super) fn record(store: &Store, words: [u64; 3]) -> Vec<u8> {
    let [_, mut record] = store.blanks();
    record[..24].copy_from_slice(words.map(u64::to_be_bytes).as_flattened());
    record
}

pub(super) fn record_of_call(
    store: &Store,
    [rank, slot]: [u64; 2],
    actions: &[Action],
    call: &Call,
) -> Vec<u8> {
    let mut record = record(store, [rank, slot, call.action as u64 + 1]);
    let arguments = actions[call.action].parameters.iter().zip(&call.arguments);
    arguments.for_each(|(it, value)| put(&mut record, scratch::FOUND, it.field, value));
    record
}

/// A profile, with all that a change to it touches.
pub(super) struct Editor<'a> {
    pub(super) profile: &'a Profile,
    pub(super) contents: &'a mut Members,
    pub(super) store: &'a mut Store,
    pub(super) kernel: Kernel<'a>,
}

impl Editor<'_> {
    pub(super) fn set_member(&mut self, id: u32, call: Option<Call>) -> Result<Option<Call>> {
        let chosen = choice::MEMBER | u64::from(id);
        let Some(call) = call else {
            self.check_unused(chosen, "member", id, self.contents.members.contains_key(&id))?;
            self.set(chosen, 0, None)?;
            return Ok(self.contents.members.remove(&id));
        };
        check_call(&self.profile.actions, &call)?;
        self.check_room(self.contents.members.contains_key(&id), self.contents.members.len())?;
        self.set(
            chosen,
            0,
            Some(record_of_call(self.store, [0, 1], &self.profile.actions, &call)),
        )?;
        let old = self.contents.members.insert(id, call);
        let has_it = |group: &Group| old.is_some() && group.members.iter().any(|it| it.0 == id);
        let groups: Vec<_> = self
            .contents
            .groups
            .iter()
            .filter(|it| has_it(it.1))
            .map(|(&id, it)| (id, it.clone()))
            .collect();
        groups.into_iter().try_for_each(|(id, group)| self.set_group(id, Some(group)).map(drop))?;
        Ok(old)
    }

    pub(super) fn set_group(&mut self, id: u32, group: Option<Group>) -> Result<Option<Group>> {
        let (chosen, exists) =
            (choice::GROUP | u64::from(id), self.contents.groups.contains_key(&id));
        let old = if let Some(group) = group {
            self.check_room(exists, self.contents.groups.len())?;
            let call = |&(id, weight): &(u32, u32)| {
                let call = self
                    .contents
                    .members
                    .get(&id)
                    .ok_or_else(|| error!(Missing, "there is no member {id}"))?;
                Ok((call.clone(), weight))
            };
            self.fill(chosen, Some(&group.members.iter().map(call).collect::<Result<Vec<_>>>()?))?;
            group
                .members
                .iter()
                .for_each(|it| self.contents.refer(choice::MEMBER | u64::from(it.0), 1));
            self.contents.groups.insert(id, group)
        } else {
            self.check_unused(chosen, "group", id, exists)?;
            self.fill(chosen, None)?;
            self.contents.groups.remove(&id)
        };
        old.iter()
            .flat_map(|it| &it.members)
            .for_each(|it| self.contents.refer(choice::MEMBER | u64::from(it.0), -1));
        Ok(old)
    }

    /// Stores a group's actions, and then its size. Only then do any go that it has no more.
    pub(super) fn fill(&mut self, chosen: u64, calls: Option<&[(Call, u32)]>) -> Result {
        let all = calls.unwrap_or_default();
        ensure!(
            self.profile.has_selector,
            Invalid,
            "{} has no selector, and so no groups",
            self.profile.name
        );
        all.iter().try_for_each(|it| check_call(&self.profile.actions, &it.0))?;
        let size: u64 = all.iter().map(|it| u64::from(it.1)).sum();
        ensure!(size <= MAX_WEIGHTS, Full, "the weights of a group may add up to {MAX_WEIGHTS}");
        let (size, old) = (size as u32, self.contents.sizes.get(&chosen).copied());
        ensure!(
            size < self.store.room() + old.map_or(0, |it| it + 1),
            Full,
            "the groups of {} have no more room",
            self.profile.name
        );
        self.contents.sizes.insert(chosen, size.max(old.unwrap_or(0)));
        for (place, call) in
            (1..).zip(all.iter().flat_map(|it| std::iter::repeat_n(&it.0, it.1 as usize)))
        {
            self.set(
                chosen,
                place,
                Some(record_of_call(self.store, [0, 1], &self.profile.actions, call)),
            )?;
        }
        self.set(chosen, 0, calls.map(|_| record(self.store, [0, 1, size.into()])))?;
        (size + 1..=old.unwrap_or(0)).try_for_each(|place| self.set(chosen, place, None))?;
        match calls {
            Some(_) => self.contents.sizes.insert(chosen, size),
            None => self.contents.sizes.remove(&chosen),
        };
        Ok(())
    }

    fn set(&mut self, chosen: u64, place: u32, record: Option<Vec<u8>>) -> Result {
        let ([mut key, _], shape) = (self.store.blanks(), self.store.exact());
        put(&mut key, scratch::KEY, Index::CHOSEN, &chosen.into());
        put(&mut key, scratch::KEY, Index::PLACE, &place.into());
        self.store.set(self.kernel, &shape, &key, 0, record)
    }

    fn check_room(&self, exists: bool, len: usize) -> Result {
        let Profile { name, size, .. } = self.profile;
        let has_room = len < *size as usize && self.store.room() > 0;
        ensure!(exists || has_room, Full, "{name} is full: its size is {size}");
        Ok(())
    }

    fn check_unused(&self, chosen: u64, what: &str, id: u32, exists: bool) -> Result {
        ensure!(exists, Missing, "{} has no {what} {id}", self.profile.name);
        ensure!(
            !self.contents.users.contains_key(&chosen),
            InUse,
            "the {what} {id} is still in use"
        );
        Ok(())
    }
}

impl Members {
    pub(super) fn refer(&mut self, chosen: u64, by: i32) {
        match self.users.remove(&chosen).unwrap_or(0).saturating_add_signed(by) {
            0 => None,
            count => self.users.insert(chosen, count),
        };
    }
}
