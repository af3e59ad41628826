//! Tables' entries, with their direct counters and meters.

use arppath_p4::State;
use arppath_p4::program::{Entry, Match, Table, Target};
use arppath_p4::state::Change;
use prost::Message;

use super::access::{Reader, Writer, after, only_modify};
use super::codec::{read_key, status, write_match};
use super::profiles::weight;
use crate::wire::config::v1::{self as info, action_ref::Scope};
use crate::wire::v1::action_profile_action::WatchKind;
use crate::wire::v1::action_profile_action_set::ActionSelectionMode;
use crate::wire::v1::entity::Entity;
use crate::wire::v1::table_action::Type as Action;
use crate::wire::v1::update::Type;
use crate::wire::v1::{self as p4, TableEntry};
use crate::{Result, Status};

const MAX_METADATA: usize = 4096;

/// In P4Runtime the highest priority wins, and in BMv2 the lowest. This goes either way.
fn inverted(priority: u32) -> u32 {
    (i32::MAX as u32).saturating_sub(priority)
}

/// An entry's key and priority, and its handle if it exists.
fn locate(
    state: &State,
    declared: &info::Table,
    place: usize,
    entry: &TableEntry,
) -> Result<(Vec<Match>, u32, Option<u32>)> {
    let table = &state.program().tables[place];
    let matches = read_key(
        declared.match_fields.iter().zip(table.keys.iter().map(|it| it.part.width)),
        &entry.r#match,
    )?;
    let priority = match (table.has_priorities(), u32::try_from(entry.priority)) {
        (true, Ok(priority @ 1..)) => inverted(priority),
        (false, Ok(0)) => 0,
        (true, _) => return Err(invalid!("an entry of {} needs a positive priority", table.name)),
        (false, _) => return Err(invalid!("an entry of {} has no priority", table.name)),
    };
    let handle = state.tables()[place].find(table, &matches, priority).map_err(status)?;
    Ok((matches, priority, handle))
}

impl Writer<'_> {
    pub(super) fn table_entry(&mut self, kind: Type, given: &TableEntry) -> Result {
        let ((declared, place), program) =
            (self.binding.tables.get(given.table_id)?, self.state.program().clone());
        let table = &program.tables[place];
        if given.is_default_action {
            return self.default_entry(kind, given, declared, place);
        } else if table.is_constant() {
            return Err(Status::permission_denied(format!(
                "the entries of {} are constant",
                table.name
            )));
        }
        let (matches, priority, handle) = locate(self.state, declared, place, given)?;
        let entry = after(kind, handle.is_some(), "entry", || {
            let old = handle.map(|it| self.state.tables()[place].entries[&it].target.clone());
            let target = self
                .target(given, declared, table)?
                .or(old)
                .ok_or_else(|| invalid!("the entry has no action"))?;
            let timeout = given
                .idle_timeout_ns
                .try_into()
                .map_err(|_| invalid!("the timeout is negative"))?;
            if given.is_const || given.metadata.len() > MAX_METADATA {
                return Err(invalid!(
                    "is_const is for the switch to set, and metadata may have {MAX_METADATA} bytes"
                ));
            }
            let note = TableEntry {
                controller_metadata: given.controller_metadata,
                metadata: given.metadata.clone(),
                ..TableEntry::default()
            };
            Ok(Entry { matches, priority, target, timeout, note: note.encode_to_vec() })
        })?;
        let handle = handle.unwrap_or(self.state.tables()[place].next_handle());
        // An entry has its counts and its meter before any frame meets it. If a batch gives a
        // deleted entry's handle to another, undoing these brings the first one's back.
        if kind != Type::Delete {
            let zeros = (kind == Type::Insert && table.counter.is_some()).then(Default::default);
            if let Some(data) = given.counter_data.or(zeros) {
                self.set_direct_counts(place, handle, &data)?;
            }
            if given.meter_config.is_some() || table.meter.is_some() {
                self.set_direct_meter(place, handle, given.meter_config.as_ref())?;
            }
        }
        self.change(Change::Entry { table: place, handle, entry })
    }

    fn default_entry(
        &mut self,
        kind: Type,
        given: &TableEntry,
        declared: &info::Table,
        table: usize,
    ) -> Result {
        only_modify(kind, "a default entry")?;
        if !given.r#match.is_empty() || given.priority != 0 || given.idle_timeout_ns != 0 {
            return Err(invalid!("a default entry has no key, no priority and no timeout"));
        } else if given.counter_data.is_some() || given.meter_config.is_some() {
            return Err(no_default_cells());
        }
        let target = self.target(given, declared, &self.state.program().tables[table])?;
        self.change(Change::Default { table, target })
    }

    fn target(
        &self,
        given: &TableEntry,
        declared: &info::Table,
        table: &Table,
    ) -> Result<Option<Target>> {
        let barred = if given.is_default_action { Scope::TableOnly } else { Scope::DefaultOnly };
        let call = |action: Option<&p4::Action>| {
            let listed = action.and_then(|action| {
                declared.action_refs.iter().find(|it| it.id == action.action_id)
            });
            match (self.binding.read_call(&table.actions, action)?, listed) {
                (call, Some(listed)) if listed.scope() != barred => Ok(call),
                (call, _) => Err(Status::permission_denied(format!(
                    "{} cannot be used here",
                    table.actions[call.action].name
                ))),
            }
        };
        let weighted = |it: &p4::ActionProfileAction| {
            let watches = !matches!(&it.watch_kind, None | Some(WatchKind::Watch(0)))
                && it.watch_kind != Some(WatchKind::WatchPort(Vec::new()));
            Ok((call(it.action.as_ref())?, weight(it.weight, watches)?))
        };
        Ok(Some(match given.action.as_ref().and_then(|it| it.r#type.as_ref()) {
            None => return Ok(None),
            Some(Action::Action(action)) => Target::Call(call(Some(action))?),
            Some(&Action::ActionProfileMemberId(id)) => Target::Member(id),
            Some(&Action::ActionProfileGroupId(id)) => Target::Group(id),
            Some(Action::ActionProfileActionSet(set))
                if set.action_selection_mode() == ActionSelectionMode::Random =>
            {
                return Err(Status::unimplemented("a selector chooses by its hash"));
            }
            Some(Action::ActionProfileActionSet(set)) => {
                Target::Set(set.action_profile_actions.iter().map(weighted).collect::<Result<_>>()?)
            }
        }))
    }

    fn set_direct_counts(&mut self, table: usize, handle: u32, data: &p4::CounterData) -> Result {
        let counter = self.state.program().tables[table]
            .counter
            .ok_or_else(|| invalid!("the table has no direct counter"))?;
        self.set_counts(self.state.program().counters[counter].cells, handle..handle + 1, data)
    }

    fn set_direct_meter(
        &mut self,
        table: usize,
        handle: u32,
        config: Option<&p4::MeterConfig>,
    ) -> Result {
        let meter = self.state.program().tables[table]
            .meter
            .ok_or_else(|| invalid!("the table has no direct meter"))?;
        self.set_meters(self.state.program().meters[meter].cells, handle..handle + 1, config)
    }

    /// The table and the handle of the entry that has a direct counter or meter.
    fn owner(&self, kind: Type, entry: Option<&TableEntry>) -> Result<(usize, u32)> {
        only_modify(kind, "a direct counter or meter")?;
        let entry = entry.ok_or_else(|| invalid!("the table entry is missing"))?;
        let (declared, place) = self.binding.tables.get(entry.table_id)?;
        if entry.is_default_action {
            return Err(no_default_cells());
        }
        Ok((
            place,
            locate(self.state, declared, place, entry)?
                .2
                .ok_or_else(|| Status::not_found("there is no such entry"))?,
        ))
    }

    pub(super) fn direct_counter(&mut self, kind: Type, given: &p4::DirectCounterEntry) -> Result {
        let (table, handle) = self.owner(kind, given.table_entry.as_ref())?;
        self.set_direct_counts(table, handle, &given.data.unwrap_or_default())
    }

    pub(super) fn direct_meter(&mut self, kind: Type, given: &p4::DirectMeterEntry) -> Result {
        let (table, handle) = self.owner(kind, given.table_entry.as_ref())?;
        self.set_direct_meter(table, handle, given.config.as_ref())
    }
}

fn no_default_cells() -> Status {
    Status::unimplemented("as in BMv2, a default entry has no counter and no meter")
}

impl Reader<'_> {
    /// An entry as far as its key, and what the controller has noted on it.
    pub(super) fn key_of(&self, place: usize, entry: &Entry) -> Option<TableEntry> {
        let ((table_id, declared), table) =
            (self.binding.tables.at(place)?, &self.state.program().tables[place]);
        let parts = declared.match_fields.iter().zip(&table.keys).zip(&entry.matches);
        Some(TableEntry {
            table_id,
            r#match: parts
                .filter_map(|((field, key), part)| write_match(field, key.part.width, part))
                .collect(),
            priority: if table.has_priorities() {
                inverted(entry.priority).cast_signed()
            } else {
                0
            },
            idle_timeout_ns: entry.timeout.cast_signed(),
            ..TableEntry::decode(entry.note.as_slice()).unwrap_or_default()
        })
    }

    fn action_of(&self, table: &Table, target: &Target) -> Option<p4::TableAction> {
        let call = |call| self.binding.write_call(&table.actions, call);
        let action = match target {
            Target::Call(it) => Action::Action(call(it)?),
            &Target::Member(id) => Action::ActionProfileMemberId(id),
            &Target::Group(id) => Action::ActionProfileGroupId(id),
            Target::Set(calls) => {
                let all = calls.iter().map(|(it, weight)| p4::ActionProfileAction {
                    action: call(it),
                    weight: weight.cast_signed(),
                    watch_kind: None,
                });
                Action::ActionProfileActionSet(p4::ActionProfileActionSet {
                    action_profile_actions: all.collect(),
                    ..Default::default()
                })
            }
        };
        Some(p4::TableAction { r#type: Some(action) })
    }

    /// The entries that a filter selects: each one's table, its handle, and itself as far as its key.
    fn select(&self, filter: &TableEntry) -> Result<Vec<(usize, u32, TableEntry)>> {
        let mut found = Vec::new();
        if filter.table_id == 0 && !filter.r#match.is_empty() {
            return Err(invalid!("a key needs a table"));
        }
        for (_, declared, place) in self.binding.tables.select(filter.table_id)? {
            let entries = &self.state.tables()[place].entries;
            let handles: Vec<_> = if filter.r#match.is_empty() {
                entries.keys().copied().collect()
            } else {
                locate(self.state, declared, place, filter)?.2.into_iter().collect()
            };
            found.extend(handles.into_iter().filter_map(|handle| {
                Some((place, handle, self.key_of(place, &entries[&handle])?))
            }));
        }
        found.retain(|(_, _, it)| {
            [0, it.priority].contains(&filter.priority)
                && [0, it.controller_metadata].contains(&filter.controller_metadata)
                && (filter.metadata.is_empty() || filter.metadata == it.metadata)
        });
        Ok(found)
    }

    pub(super) fn table_entries(&self, filter: &TableEntry) -> Result<Vec<Entity>> {
        let program = self.state.program();
        let default = |(table_id, _, place): (u32, _, usize)| {
            let action = self
                .state
                .default_of(place)
                .and_then(|it| self.action_of(&program.tables[place], &it));
            TableEntry { table_id, action, is_default_action: true, ..TableEntry::default() }
        };
        let entry = |(place, handle, key): (usize, u32, TableEntry)| {
            let table = &program.tables[place];
            let last_hit = table.hits.and_then(|it| self.state.memory().last_hit(it, handle));
            let idle = last_hit.map(|it| p4::table_entry::IdleTimeout {
                elapsed_ns: self.now.saturating_sub(it.get()).cast_signed(),
            });
            TableEntry {
                action: self.action_of(table, &self.state.tables()[place].entries[&handle].target),
                counter_data: filter
                    .counter_data
                    .and(table.counter)
                    .and_then(|it| self.counts(program.counters[it].cells, handle)),
                meter_config: filter
                    .meter_config
                    .and(table.meter)
                    .and_then(|it| self.rates(program.meters[it].cells, handle)),
                time_since_last_hit: filter.time_since_last_hit.and(idle),
                is_const: table.is_constant(),
                ..key
            }
        };
        let mut found: Vec<_> = if filter.is_default_action {
            self.binding.tables.select(filter.table_id)?.into_iter().map(default).collect()
        } else {
            self.select(filter)?.into_iter().map(entry).collect()
        };
        let action_id = |it: &TableEntry| {
            if let Action::Action(call) = it.action.as_ref()?.r#type.as_ref()? {
                Some(call.action_id)
            } else {
                None
            }
        };
        found.retain(|it| {
            action_id(filter).is_none_or(|wanted| [Some(0), action_id(it)].contains(&Some(wanted)))
        });
        Ok(found.into_iter().map(Entity::TableEntry).collect())
    }

    pub(super) fn direct_counters(&self, filter: &p4::DirectCounterEntry) -> Result<Vec<Entity>> {
        let (program, filter) =
            (self.state.program(), filter.table_entry.clone().unwrap_or_default());
        let entity = |(place, handle, key): (usize, u32, _)| {
            let data = self.counts(program.counters[program.tables[place].counter?].cells, handle);
            Some(Entity::DirectCounterEntry(p4::DirectCounterEntry {
                table_entry: Some(key),
                data,
            }))
        };
        if filter.is_default_action {
            Err(no_default_cells())
        } else {
            Ok(self.select(&filter)?.into_iter().filter_map(entity).collect())
        }
    }

    pub(super) fn direct_meters(&self, filter: &p4::DirectMeterEntry) -> Result<Vec<Entity>> {
        let (program, filter) =
            (self.state.program(), filter.table_entry.clone().unwrap_or_default());
        let entity = |(place, handle, key): (usize, u32, _)| {
            let config = self.rates(program.meters[program.tables[place].meter?].cells, handle);
            Some(Entity::DirectMeterEntry(p4::DirectMeterEntry {
                table_entry: Some(key),
                config,
                counter_data: None,
            }))
        };
        if filter.is_default_action {
            Err(no_default_cells())
        } else {
            Ok(self.select(&filter)?.into_iter().filter_map(entity).collect())
        }
    }
}
