//! Tables and action profiles, as their entries see them.

use std::collections::HashMap;
use std::sync::Arc;

use arppath_v1model::Traits;
use num_bigint::BigUint;

use super::headers::{MAX_WIDTH, Member};
use super::json::{Json, Result};
use super::scope::Scope;
use crate::program::expression::{Expr, Field};
use crate::program::index::{Index, Search, scratch};
use crate::program::statement::{Note, Statement};
use crate::program::{Action, Call, Entry, Key, Match, MatchKind, Part, Profile, Table, Target};

const MAX_SIZE: u32 = 1 << 24;
/// How many masks one table's entries may have. A frame may have to try each.
const MAX_MASKS: u32 = 4096;
/// How many members all the groups of a selector may have, each counted by its weight.
const MAX_CHOICES: u32 = 1 << 16;

/// Each action and its statements, by its id.
pub(super) type Actions = HashMap<u32, (Action, Statement)>;

impl<'a> Scope<'a> {
    pub(super) fn actions(&mut self) -> Result<Actions> {
        let mut actions = Actions::new();
        for json in self.root.list("actions")? {
            let (name, mut at) = (json.name()?, scratch::ARGUMENTS_AT);
            for parameter in json.list("runtime_data")? {
                let width = parameter.get("bitwidth")?.number(0..=MAX_WIDTH)?;
                let field = Field::alone(scratch::FOUND + at, width);
                self.parameters.push(Part { name: parameter.name()?.into(), width, field });
                at += Field::room_for(width);
                let most = scratch::MAX_ARGUMENTS;
                parameter.check(
                    at <= scratch::ARGUMENTS_AT + most,
                    format_args!("an action's parameters may take {most} bytes"),
                )?;
            }
            let body = self.primitives(&json.list("primitives")?)?;
            let action =
                Action { name: name.into(), parameters: std::mem::take(&mut self.parameters) };
            let call = Statement::Call([vec![announce(&action)], body].concat().into());
            actions.insert(json.get("id")?.id()?, (action, call));
        }
        Ok(actions)
    }

    /// Its actions are all those of `tables`, which are its own.
    pub(super) fn add_profile(
        &mut self,
        json: Json<'a>,
        tables: &[Json<'a>],
        actions: &Actions,
    ) -> Result<usize> {
        let mut all = Vec::<Action>::new();
        for &table in tables {
            for (action, _) in actions_of(table, actions)? {
                self.spend(table, all.len() / 16)?;
                match all.iter().find(|it| it.name == action.name) {
                    Some(same) => table.check(
                        widths(same).eq(widths(action)),
                        format_args!("two actions are named {}", action.name),
                    )?,
                    None => all.push(action.clone()),
                }
            }
        }
        let (size, has_selector) =
            (json.get("max_size")?.number(0..=MAX_SIZE)?, json.find("selector").is_some());
        let capacity = size + if has_selector { MAX_CHOICES } else { 0 };
        let index = Index {
            search: Search::Exact,
            key_len: 16,
            record_len: record_len(&all),
            ranges: Vec::new(),
            capacity,
            max_masks: 1,
        };
        let index = self.add_index(json, index)?;
        self.program.profiles.push(Profile {
            name: json.name()?.into(),
            size,
            has_selector,
            actions: all,
            index,
        });
        Ok(self.program.profiles.len() - 1)
    }

    /// Gives its place, and the fields that its key is made of.
    pub(super) fn add_table(
        &mut self,
        json: Json<'a>,
        profile: Option<usize>,
        known: &Actions,
    ) -> Result<(usize, Vec<Member<'a>>)> {
        let (keys, members) = self.keys(json)?;
        let own = actions_of(json, known)?;
        let actions = match profile {
            Some(profile) => self.program.profiles[profile].actions.clone(),
            None => own.iter().map(|it| it.0.clone()).collect(),
        };
        self.spend(json, actions.len() * (1 + own.len() / 16))?;
        let call = |json: Json| {
            let id = json.get("action_id")?;
            let name = known.get(&id.id()?).map(|it| &it.0.name);
            let action = actions
                .iter()
                .position(|it| Some(&it.name) == name)
                .ok_or_else(|| id.fault("the table has no such action"))?;
            let (parameters, data) = (&actions[action].parameters, json.list("action_data")?);
            json.check(
                data.len() == parameters.len(),
                "the action has another number of parameters",
            )?;
            let arguments = data.iter().zip(parameters).map(|(value, it)| value.bits(it.width));
            Ok(Call { action, arguments: arguments.collect::<Result<_>>()? })
        };
        let default = json.find("default_entry");
        let is_default_fixed = ["action_const", "action_entry_const"]
            .map(|key| default.is_some_and(|it| it.flag(key)));
        let default =
            default.filter(|it| it.find("action_data").is_some()).map(call).transpose()?;
        let entry = |json: Json| {
            let (parts, priority) =
                (json.list("match_key")?, json.find("priority").map_or(Ok(0), Json::id)?);
            json.check(parts.len() == keys.len(), "the key has another number of parts")?;
            let matches = parts.into_iter().zip(&keys).map(|(part, key)| read_match(part, key));
            Ok(Entry::new(
                matches.collect::<Result<_>>()?,
                priority,
                Target::Call(call(json.get("action_entry")?)?),
            ))
        };
        let entries: Vec<_> =
            json.list("entries")?.into_iter().map(entry).collect::<Result<_>>()?;
        let size = json.get("max_size")?.number(0..=MAX_SIZE)?.max(entries.len() as u32);
        let size = if keys.is_empty() { size.min(1) } else { size };

        let index = self.add_index(json, index_for(&keys, &actions, size))?;
        let hits = json.flag("support_timeout").then(|| self.cells(json, size, 8)).transpose()?;
        self.flags |= hits.map_or(0, |_| Traits::NEEDS_CLOCK);
        let (name, counter, meter) = (json.name()?.into(), None, None);
        self.program.tables.push(Table {
            name,
            keys,
            actions,
            size,
            profile,
            counter,
            meter,
            hits,
            entries,
            default,
            is_default_fixed,
            index,
        });
        Ok((self.program.tables.len() - 1, members))
    }

    fn keys(&mut self, table: Json<'a>) -> Result<(Vec<Key>, Vec<Member<'a>>)> {
        let (mut keys, mut members, mut at) = (Vec::new(), Vec::new(), scratch::TAG_LEN);
        for json in table.list("key")? {
            let (target, kind) = (json.get("target")?, json.get("match_type")?);
            let member = match target.0.as_str() {
                Some(_) => self.headers.all[*target.among(&self.headers.named, "header")?]
                    .valid
                    .map(Member::flag),
                None => Some(self.named_member(target)?).filter(|it| it.len.is_none()),
            };
            let member = member.ok_or_else(|| target.fault("this cannot be part of a key"))?;
            let kind = match kind.text()? {
                "exact" | "valid" => MatchKind::Exact,
                "lpm" => MatchKind::Lpm,
                "ternary" | "optional" => MatchKind::Ternary,
                "range" => MatchKind::Range,
                other => {
                    return Err(kind.fault(format_args!("the match kind {other:?} is unknown")));
                }
            };
            let width = member.field.width;
            let names = || {
                target
                    .items()
                    .unwrap_or(vec![target])
                    .iter()
                    .filter_map(|it| it.0.as_str())
                    .collect::<Vec<_>>()
                    .join(".")
            };
            let part = Part {
                name: json.name().map_or_else(|_| names(), String::from),
                width,
                field: Field::alone(scratch::KEY + at, width),
            };
            let mask = json
                .find("mask")
                .map_or(Ok((BigUint::from(1_u32) << width) - 1_u32), |it| it.bits(width))?;
            at += Field::room_for(width);
            json.check(
                at <= scratch::MAX_KEY,
                format_args!("a key may take {} bytes", scratch::MAX_KEY - scratch::TAG_LEN),
            )?;
            self.note_read(member.field);
            keys.push(Key { part, kind, mask });
            members.push(member);
        }
        table.check(
            keys.iter().filter(|it| it.kind == MatchKind::Lpm).count() <= 1,
            "a key may have one lpm part",
        )?;
        Ok((keys, members))
    }
}

/// A table's own actions.
pub(super) fn actions_of<'k>(
    table: Json,
    known: &'k Actions,
) -> Result<Vec<&'k (Action, Statement)>> {
    let action = |json: Json| {
        known.get(&json.id()?).ok_or_else(|| json.fault("there is no action with this id"))
    };
    table.get("action_ids")?.items()?.into_iter().map(action).collect()
}

fn widths(action: &Action) -> impl Iterator<Item = u32> {
    action.parameters.iter().map(|it| it.width)
}

fn announce(action: &Action) -> Statement {
    let mut pieces = vec![format!("  action {}(", action.name)];
    for (place, parameter) in action.parameters.iter().enumerate() {
        pieces[place] += &format!("{}{}=", if place == 0 { "" } else { ", " }, parameter.name);
        pieces.push(String::new());
    }
    pieces[action.parameters.len()].push(')');
    let values = action.parameters.iter().map(|it| Expr::from(it.field)).collect();
    Statement::Note(Arc::new(Note { pieces, values, is_logged: false }))
}

fn record_len(actions: &[Action]) -> u32 {
    let longest = actions.iter().map(|it| widths(it).map(Field::room_for).sum::<u32>()).max();
    scratch::ARGUMENTS_AT + longest.unwrap_or(0).next_multiple_of(8)
}

fn index_for(keys: &[Key], actions: &[Action], capacity: u32) -> Index {
    let of_kind = |kind| keys.iter().filter(move |it| it.kind == kind).map(|it| it.part.field);
    let ranges: Vec<_> = of_kind(MatchKind::Range).collect();
    let (search, max_masks) = match of_kind(MatchKind::Lpm).next() {
        _ if of_kind(MatchKind::Ternary).count() + ranges.len() > 0 => (Search::Masked, MAX_MASKS),
        Some(field) => (Search::Prefix, field.width + 1),
        None => (Search::Exact, 1),
    };
    let end = keys.last().map_or(scratch::TAG_LEN, |it| it.part.field.end() / 8 - scratch::KEY);
    Index {
        search,
        key_len: end.next_multiple_of(8),
        record_len: record_len(actions),
        ranges,
        capacity,
        max_masks: max_masks.min(capacity),
    }
}

fn read_match(json: Json, key: &Key) -> Result<Match> {
    let bits = |name| match json.get(name)? {
        truth if truth.0.is_boolean() => Ok(u32::from(truth.0 == true).into()),
        number => number.bits(key.part.width),
    };
    Ok(match key.kind {
        MatchKind::Exact => Match::Exact(bits("key")?),
        MatchKind::Lpm => {
            Match::Prefix(bits("key")?, json.get("prefix_length")?.number(0..=key.part.width)?)
        }
        MatchKind::Ternary => Match::Ternary(bits("key")?, bits("mask")?),
        MatchKind::Range => Match::Range(bits("start")?, bits("end")?),
    })
}
