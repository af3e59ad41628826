//! The commands that change tables and action profiles.

use super::words::{Words, first_free};
use crate::Result;
use crate::program::{Entry, Target};
use crate::state::{Change, Group};

type Reply = Result<String>;

fn add_entry(words: &mut Words, table: usize, entry: Entry) -> Reply {
    let handle = words.state.tables()[table].next_handle();
    words.apply(Change::Entry { table, handle, entry: Some(entry) })?;
    Ok(format!("Entry has been added with handle {handle}"))
}

pub(super) fn existing(words: &mut Words, table: usize) -> Result<(u32, Entry)> {
    let handle = words.number()?;
    let entry = words.state.tables()[table].entries.get(&handle).cloned();
    Ok((handle, entry.ok_or_else(|| error!(Missing, "the table has no entry {handle}"))?))
}

pub(super) fn add(words: &mut Words) -> Reply {
    let (place, program) = (words.table()?, words.state.program().clone());
    let table = &program.tables[place];
    let (action, priority, matches) =
        (words.action(&table.actions)?, words.priority(table)?, words.matches(table)?);
    let target = Target::Call(words.call(action)?);
    add_entry(words, place, Entry::new(matches, priority, target))
}

/// A member, or a group if the command's name ends so.
fn indirect(words: &mut Words) -> Result<Target> {
    let id = words.number()?;
    Ok(if words.usage.contains("_with_group") { Target::Group(id) } else { Target::Member(id) })
}

pub(super) fn add_indirect(words: &mut Words) -> Reply {
    let (place, program) = (words.table()?, words.state.program().clone());
    let (priority, matches) =
        (words.priority(&program.tables[place])?, words.matches(&program.tables[place])?);
    let target = indirect(words)?;
    add_entry(words, place, Entry::new(matches, priority, target))
}

pub(super) fn modify(words: &mut Words) -> Reply {
    let (table, program) = (words.table()?, words.state.program().clone());
    let (action, (handle, old)) =
        (words.action(&program.tables[table].actions)?, existing(words, table)?);
    let target = Target::Call(words.call(action)?);
    words.apply(Change::Entry { table, handle, entry: Some(Entry { target, ..old }) })?;
    Ok(format!("Modifying entry {handle} of {}", program.tables[table].name))
}

pub(super) fn set_timeout(words: &mut Words) -> Reply {
    let table = words.table()?;
    let ((handle, old), millis) = (existing(words, table)?, words.number::<u32>()?);
    let timeout = u64::from(millis) * 1_000_000;
    words.apply(Change::Entry { table, handle, entry: Some(Entry { timeout, ..old }) })?;
    Ok(format!("Setting a {millis} ms timeout for entry {handle}"))
}

pub(super) fn delete(words: &mut Words) -> Reply {
    let (table, handle) = (words.table()?, words.number()?);
    words.apply(Change::Entry { table, handle, entry: None })?;
    Ok(format!("Deleting entry {handle} from {}", words.state.program().tables[table].name))
}

pub(super) fn clear(words: &mut Words) -> Reply {
    let table = words.table()?;
    let handles: Vec<_> = words.state.tables()[table].entries.keys().copied().collect();
    handles
        .into_iter()
        .try_for_each(|handle| words.apply(Change::Entry { table, handle, entry: None }))?;
    Ok(String::new())
}

pub(super) fn set_default(words: &mut Words) -> Reply {
    let (table, program) = (words.table()?, words.state.program().clone());
    let target = if words.usage.starts_with("table_indirect") {
        indirect(words)?
    } else {
        Target::Call(words.action(&program.tables[table].actions).and_then(|it| words.call(it))?)
    };
    words.apply(Change::Default { table, target: Some(target) })?;
    Ok(format!("Setting default action of {}", program.tables[table].name))
}

pub(super) fn reset_default(words: &mut Words) -> Reply {
    let table = words.table()?;
    words.apply(Change::Default { table, target: None }).map(|()| String::new())
}

pub(super) fn create_member(words: &mut Words) -> Reply {
    let (profile, program) = (words.profile()?, words.state.program().clone());
    let call = words.action(&program.profiles[profile].actions).and_then(|it| words.call(it))?;
    let id = first_free(words.state.profiles()[profile].members.keys());
    words.apply(Change::Member { profile, id, call: Some(call) })?;
    Ok(format!("Member has been created with handle {id}"))
}

pub(super) fn modify_member(words: &mut Words) -> Reply {
    let (profile, program) = (words.profile()?, words.state.program().clone());
    let (action, id) = (words.action(&program.profiles[profile].actions)?, words.number()?);
    ensure!(
        words.state.profiles()[profile].members.contains_key(&id),
        Missing,
        "there is no member {id}"
    );
    let call = Some(words.call(action)?);
    words.apply(Change::Member { profile, id, call }).map(|()| String::new())
}

pub(super) fn delete_member(words: &mut Words) -> Reply {
    let (profile, id) = (words.profile()?, words.number()?);
    words.apply(Change::Member { profile, id, call: None }).map(|()| String::new())
}

pub(super) fn create_group(words: &mut Words) -> Reply {
    let profile = words.profile()?;
    let id = first_free(words.state.profiles()[profile].groups.keys());
    words.apply(Change::Group { profile, id, group: Some(Group::default()) })?;
    Ok(format!("Group has been created with handle {id}"))
}

pub(super) fn delete_group(words: &mut Words) -> Reply {
    let (profile, id) = (words.profile()?, words.number()?);
    words.apply(Change::Group { profile, id, group: None }).map(|()| String::new())
}

/// Adds a member to a group, or removes it. As in BMv2, a hash counts members in the order of their handles.
pub(super) fn regroup(words: &mut Words) -> Reply {
    let (profile, member, id) = (words.profile()?, words.number::<u32>()?, words.number()?);
    let group = words.state.profiles()[profile].groups.get(&id).cloned();
    let mut group = group.ok_or_else(|| error!(Missing, "there is no group {id}"))?;
    match (group.members.iter().position(|it| it.0 == member), words.usage.contains("_add_")) {
        (None, true) => {
            group.members.insert(group.members.partition_point(|it| it.0 < member), (member, 1))
        }
        (Some(place), false) => drop(group.members.remove(place)),
        (Some(_), true) => {
            return Err(error!(Duplicate, "the group has the member {member} already"));
        }
        (None, false) => return Err(error!(Missing, "the group has no member {member}")),
    }
    words.apply(Change::Group { profile, id, group: Some(group) }).map(|()| String::new())
}
