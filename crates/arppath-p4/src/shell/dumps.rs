//! The commands that show tables and action profiles, in the forms of `simple_switch_CLI`.

use std::collections::BTreeSet;

use num_bigint::BigUint;

use super::tables::existing;
use super::words::Words;
use crate::program::{Action, Call, Entry, Match, Table, Target};
use crate::{Result, State};

type Reply = Result<String>;

const RULE: &str = "==========";
const STARS: &str = "**********";

fn lines(all: impl IntoIterator<Item = String>) -> String {
    all.into_iter().collect::<Vec<_>>().join("\n")
}

pub(super) fn in_bytes(value: &BigUint, width: u32) -> String {
    format!("{value:0digits$x}", digits = 2 * width.div_ceil(8) as usize)
}

fn signature(action: &Action) -> String {
    let parameters: Vec<_> =
        action.parameters.iter().map(|it| format!("{}({})", it.name, it.width)).collect();
    format!("{:30} [{}]", action.name, parameters.join(",\t"))
}

fn summary(state: &State, table: &Table) -> String {
    let profile = table.profile.map_or("None", |it| &state.program().profiles[it].name);
    let part = |key: &crate::program::Key| {
        format!(
            "{}({}, {})",
            key.part.name,
            format!("{:?}", key.kind).to_lowercase(),
            key.part.width
        )
    };
    format!(
        "{:30} [implementation={profile}, mk={}]",
        table.name,
        table.keys.iter().map(part).collect::<Vec<_>>().join(",\t")
    )
}

fn show_call(actions: &[Action], call: &Call) -> String {
    let action = &actions[call.action];
    let arguments: Vec<_> = call
        .arguments
        .iter()
        .zip(&action.parameters)
        .map(|(value, it)| in_bytes(value, it.width))
        .collect();
    format!("Action entry: {} - {}", action.name, arguments.join(", "))
}

fn show_target(table: &Table, target: &Target) -> String {
    match target {
        Target::Call(call) => show_call(&table.actions, call),
        Target::Member(id) => format!("Index: member({id})"),
        Target::Group(id) => format!("Index: group({id})"),
        Target::Set(calls) => lines(calls.iter().map(|(call, weight)| {
            format!("{} (weight {weight})", show_call(&table.actions, call))
        })),
    }
}

fn show_entry(words: &Words, table: &Table, handle: u32, entry: &Entry) -> String {
    let mut all = vec![format!("Dumping entry {handle:#x}"), "Match key:".into()];
    for (key, part) in table.keys.iter().zip(&entry.matches) {
        let hex = |value| in_bytes(value, key.part.width);
        let text = match part {
            Match::Exact(value) => hex(value),
            Match::Prefix(value, len) => format!("{}/{len}", hex(value)),
            Match::Ternary(value, mask) => format!("{} &&& {}", hex(value), hex(mask)),
            Match::Range(low, high) => format!("{} -> {}", hex(low), hex(high)),
        };
        all.push(format!(
            "* {:20}: {:10}{text}",
            key.part.name,
            format!("{:?}", key.kind).to_uppercase()
        ));
    }
    all.extend(table.has_priorities().then(|| format!("Priority: {}", entry.priority)));
    all.push(show_target(table, &entry.target));
    let idle = table
        .hits
        .and_then(|it| words.state.memory().last_hit(it, handle))
        .map(|it| words.now.saturating_sub(it.get()));
    all.extend(idle.map(|idle| {
        format!(
            "Life: {}ms since hit, timeout is {}ms",
            idle / 1_000_000,
            entry.timeout / 1_000_000
        )
    }));
    lines(all)
}

/// Those that p4c makes of plain statements have no key, and are left out.
pub(super) fn tables(words: &mut Words) -> Reply {
    let all = words
        .state
        .program()
        .tables
        .iter()
        .filter(|it| !it.keys.is_empty() || !it.is_default_fixed[1]);
    Ok(lines(all.map(|it| summary(words.state, it))))
}

pub(super) fn actions(words: &mut Words) -> Reply {
    let all = words.state.program().tables.iter().flat_map(|it| &it.actions);
    Ok(lines(all.map(signature).collect::<BTreeSet<_>>()))
}

pub(super) fn table_actions(words: &mut Words) -> Reply {
    let table = words.table()?;
    Ok(lines(words.state.program().tables[table].actions.iter().map(signature)))
}

pub(super) fn table_info(words: &mut Words) -> Reply {
    let table = words.table().map(|it| &words.state.program().tables[it])?;
    Ok(lines(
        [summary(words.state, table), "*".repeat(80)]
            .into_iter()
            .chain(table.actions.iter().map(signature)),
    ))
}

pub(super) fn count(words: &mut Words) -> Reply {
    words.table().map(|table| words.state.tables()[table].entries.len().to_string())
}

pub(super) fn entry(words: &mut Words) -> Reply {
    let table = words.table()?;
    let (handle, entry) = existing(words, table)?;
    Ok(show_entry(words, &words.state.program().tables[table], handle, &entry))
}

pub(super) fn entry_by_key(words: &mut Words) -> Reply {
    let (place, program) = (words.table()?, words.state.program().clone());
    let table = &program.tables[place];
    let (priority, matches, contents) =
        (words.priority(table)?, words.matches(table)?, &words.state.tables()[place]);
    let handle = contents
        .find(table, &matches, priority)?
        .ok_or_else(|| error!(Missing, "no entry has this key"))?;
    Ok(show_entry(words, table, handle, &contents.entries[&handle]))
}

pub(super) fn table(words: &mut Words) -> Reply {
    let place = words.table()?;
    let table = &words.state.program().tables[place];
    let entries = words.state.tables()[place]
        .entries
        .iter()
        .map(|(&handle, it)| format!("{STARS}\n{}", show_entry(words, table, handle, it)));
    let default =
        words.state.default_of(place).map_or("EMPTY".into(), |it| show_target(table, &it));
    let end = [RULE.into(), "Dumping default entry".into(), default, RULE.into()];
    let profile = table.profile.map(|it| show_profile(words.state, it));
    Ok(lines(
        [format!("{RULE}\nTABLE ENTRIES")].into_iter().chain(entries).chain(profile).chain(end),
    ))
}

fn show_member(state: &State, profile: usize, id: u32) -> Reply {
    let call = state.profiles()[profile]
        .members
        .get(&id)
        .ok_or_else(|| error!(Missing, "there is no member {id}"))?;
    Ok(format!(
        "Dumping member {id}\n{}",
        show_call(&state.program().profiles[profile].actions, call)
    ))
}

fn show_group(state: &State, profile: usize, id: u32) -> Reply {
    let group = state.profiles()[profile]
        .groups
        .get(&id)
        .ok_or_else(|| error!(Missing, "there is no group {id}"))?;
    Ok(format!(
        "Dumping group {id}\nMembers: {:?}",
        group.members.iter().map(|it| it.0).collect::<Vec<_>>()
    ))
}

fn show_profile(state: &State, profile: usize) -> String {
    let (contents, starred) = (&state.profiles()[profile], |text| format!("{STARS}\n{text}"));
    let members =
        contents.members.keys().flat_map(|&id| show_member(state, profile, id)).map(starred);
    let groups = contents.groups.keys().flat_map(|&id| show_group(state, profile, id)).map(starred);
    lines(
        [format!("{RULE}\nMEMBERS")]
            .into_iter()
            .chain(members)
            .chain([format!("{RULE}\nGROUPS")])
            .chain(groups),
    )
}

pub(super) fn member(words: &mut Words) -> Reply {
    let (profile, id) = (words.profile()?, words.number()?);
    show_member(words.state, profile, id)
}

pub(super) fn group(words: &mut Words) -> Reply {
    let (profile, id) = (words.profile()?, words.number()?);
    show_group(words.state, profile, id)
}

pub(super) fn profile(words: &mut Words) -> Reply {
    words.profile().map(|it| show_profile(words.state, it))
}
