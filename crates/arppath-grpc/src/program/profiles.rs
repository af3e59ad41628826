//! Action profiles' members and groups.

use arppath_p4::state::{Change, Group};

use super::access::{Reader, Writer, after};
use crate::wire::config::v1::action_profile::SelectorSizeSemantics::SumOfMembers;
use crate::wire::v1 as p4;
use crate::wire::v1::action_profile_group::Member;
use crate::wire::v1::action_profile_group::member::WatchKind;
use crate::wire::v1::entity::Entity;
use crate::wire::v1::update::Type;
use crate::{Result, Status};

/// A member's weight, unless it watches a port.
pub(super) fn weight(weight: i32, watches: bool) -> Result<u32> {
    if watches {
        return Err(Status::unimplemented("a program's groups cannot watch ports"));
    }
    u32::try_from(weight)
        .ok()
        .filter(|&it| it > 0)
        .ok_or_else(|| invalid!("a weight must be positive"))
}

fn check_id(id: u32) -> Result<u32> {
    if id == 0 { Err(invalid!("the id 0 stands for all")) } else { Ok(id) }
}

impl Writer<'_> {
    pub(super) fn member(&mut self, kind: Type, member: &p4::ActionProfileMember) -> Result {
        let ((_, profile), id) =
            (self.binding.profiles.get(member.action_profile_id)?, check_id(member.member_id)?);
        let (actions, exists) = (
            &self.state.program().profiles[profile].actions,
            self.state.profiles()[profile].members.contains_key(&id),
        );
        let call = after(kind, exists, "member", || {
            self.binding.read_call(actions, member.action.as_ref())
        })?;
        self.change(Change::Member { profile, id, call })
    }

    pub(super) fn group(&mut self, kind: Type, group: &p4::ActionProfileGroup) -> Result {
        let ((declared, profile), id) =
            (self.binding.profiles.get(group.action_profile_id)?, check_id(group.group_id)?);
        let member = |it: &Member| {
            let watches = !matches!(&it.watch_kind, None | Some(WatchKind::Watch(0)))
                && it.watch_kind != Some(WatchKind::WatchPort(Vec::new()));
            Ok((it.member_id, weight(it.weight, watches)?))
        };
        let group =
            after(kind, self.state.profiles()[profile].groups.contains_key(&id), "group", || {
                let members: Vec<_> = group.members.iter().map(member).collect::<Result<_>>()?;
                let max_size =
                    u32::try_from(group.max_size).map_err(|_| invalid!("max_size is negative"))?;
                let counts_members =
                    matches!(declared.selector_size_semantics, Some(SumOfMembers(_)));
                let size: u64 =
                    members.iter().map(|it| if counts_members { 1 } else { u64::from(it.1) }).sum();
                if members.iter().map(|it| it.0).collect::<std::collections::BTreeSet<_>>().len()
                    < members.len()
                {
                    Err(invalid!("the group has a member twice"))
                } else if [max_size, declared.max_group_size.cast_unsigned()]
                    .iter()
                    .any(|&it| it > 0 && size > it.into())
                {
                    Err(Status::resource_exhausted(
                        "the weights add up to more than the group's size",
                    ))
                } else {
                    Ok(Group { members, max_size })
                }
            })?;
        self.change(Change::Group { profile, id, group })
    }
}

impl Reader<'_> {
    pub(super) fn members(&self, filter: &p4::ActionProfileMember) -> Result<Vec<Entity>> {
        let mut found = Vec::new();
        for (action_profile_id, _, place) in
            self.binding.profiles.select(filter.action_profile_id)?
        {
            let chosen = self.state.profiles()[place]
                .members
                .iter()
                .filter(|it| [0, *it.0].contains(&filter.member_id));
            found.extend(chosen.map(|(&member_id, call)| {
                let action =
                    self.binding.write_call(&self.state.program().profiles[place].actions, call);
                Entity::ActionProfileMember(p4::ActionProfileMember {
                    action_profile_id,
                    member_id,
                    action,
                })
            }));
        }
        Ok(found)
    }

    pub(super) fn groups(&self, filter: &p4::ActionProfileGroup) -> Result<Vec<Entity>> {
        let mut found = Vec::new();
        for (action_profile_id, _, place) in
            self.binding.profiles.select(filter.action_profile_id)?
        {
            let chosen = self.state.profiles()[place]
                .groups
                .iter()
                .filter(|it| [0, *it.0].contains(&filter.group_id));
            found.extend(chosen.map(|(&group_id, group)| {
                let members = group.members.iter().map(|&(member_id, weight)| Member {
                    member_id,
                    weight: weight.cast_signed(),
                    watch_kind: None,
                });
                Entity::ActionProfileGroup(p4::ActionProfileGroup {
                    action_profile_id,
                    group_id,
                    members: members.collect(),
                    max_size: group.max_size.cast_signed(),
                })
            }));
        }
        Ok(found)
    }
}
