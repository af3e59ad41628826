//! Multicast groups, clone sessions, value sets, and how digests are sent.

use std::collections::BTreeSet;

use arppath_p4::BigUint;
use arppath_p4::program::{Match, MatchKind};
use arppath_p4::state::{Change, Multicast, Pace, Session};
use prost::Message;

use super::access::{Reader, Writer, after, only_modify};
use super::codec::{kind_of, number, ones, read_key, write_match};
use crate::wire::config::v1 as info;
use crate::wire::v1::entity::Entity;
use crate::wire::v1::packet_replication_engine_entry::Type as Replication;
use crate::wire::v1::replica::PortKind;
use crate::wire::v1::update::Type;
use crate::wire::v1::{self as p4, CloneSessionEntry, MulticastGroupEntry};
use crate::{Result, Status};

fn id(id: u32) -> Result<u16> {
    u16::try_from(id)
        .ok()
        .filter(|&it| it != 0)
        .ok_or_else(|| invalid!("the id must be from 1 to 65535"))
}

fn read_replicas(all: &[p4::Replica]) -> Result<Vec<[u16; 2]>> {
    let replica = |it: &p4::Replica| {
        let port = match &it.port_kind {
            Some(PortKind::Port(bytes)) => number(bytes, 9, "the port")?.try_into().ok(),
            Some(PortKind::EgressPort(port)) => (*port).try_into().ok(),
            None => Some(0),
        };
        if !it.backup_replicas.is_empty() {
            return Err(Status::unimplemented("a replica cannot have backups"));
        }
        port.zip(it.instance.try_into().ok())
            .map(<[u16; 2]>::from)
            .ok_or_else(|| invalid!("a port has 9 bits, and an instance 16"))
    };
    let replicas: Vec<_> = all.iter().map(replica).collect::<Result<_>>()?;
    if BTreeSet::from_iter(&replicas).len() < replicas.len() {
        Err(invalid!("a replica is given twice"))
    } else {
        Ok(replicas)
    }
}

/// In the form that they were `written` in, unless commands have changed them.
fn write_replicas(replicas: Vec<[u16; 2]>, written: Vec<p4::Replica>) -> Vec<p4::Replica> {
    let replica = |[port, instance]: [u16; 2]| p4::Replica {
        port_kind: Some(PortKind::EgressPort(port.into())),
        instance: instance.into(),
        backup_replicas: Vec::new(),
    };
    if read_replicas(&written).is_ok_and(|it| it == replicas) {
        written
    } else {
        replicas.into_iter().map(replica).collect()
    }
}

fn fields_of(
    set: &info::ValueSet,
) -> impl DoubleEndedIterator<Item = (&info::MatchField, u32)> + Clone {
    set.r#match.iter().map(|it| (it, it.bitwidth.cast_unsigned()))
}

/// A member's fields as one value, and one mask.
fn read_member(set: &info::ValueSet, member: &p4::ValueSetMember) -> Result<[BigUint; 2]> {
    let mut parts = read_key(fields_of(set), &member.r#match)?.into_iter().zip(fields_of(set));
    parts.try_fold([BigUint::ZERO; 2], |[values, masks], (part, (_, width))| {
        let (value, mask) = match part {
            Match::Exact(value) => (value, ones(width)),
            Match::Ternary(value, mask) => (value, mask),
            Match::Prefix(value, len) => (value, ones(len) << (width - len)),
            Match::Range(..) => {
                return Err(Status::unimplemented("a value set cannot have ranges"));
            }
        };
        Ok([(values << width) | value, (masks << width) | mask])
    })
}

fn write_member(set: &info::ValueSet, member: &[BigUint; 2]) -> p4::ValueSetMember {
    let (mut rest, mut parts) = (member.clone(), Vec::new());
    for (field, width) in fields_of(set).rev() {
        let [value, mask] = rest.each_ref().map(|it| it & ones(width));
        let part = match kind_of(field) {
            Some(MatchKind::Ternary) => Match::Ternary(value, mask),
            Some(MatchKind::Lpm) => Match::Prefix(value, mask.count_ones() as u32),
            _ => Match::Exact(value),
        };
        parts.splice(..0, write_match(field, width, &part));
        rest = rest.map(|it| it >> width);
    }
    p4::ValueSetMember { r#match: parts }
}

impl Writer<'_> {
    pub(super) fn multicast_group(&mut self, kind: Type, given: &MulticastGroupEntry) -> Result {
        let id = id(given.multicast_group_id)?;
        let new = || {
            Ok(Multicast {
                replicas: read_replicas(&given.replicas)?,
                nodes: Vec::new(),
                note: given.encode_to_vec(),
            })
        };
        let group =
            after(kind, self.state.replication().groups.contains_key(&id), "multicast group", new)?;
        self.change(Change::Multicast { id, group })
    }

    pub(super) fn clone_session(&mut self, kind: Type, given: &CloneSessionEntry) -> Result {
        let id = id(given.session_id)?;
        let session = after(
            kind,
            self.state.replication().sessions.contains_key(&id),
            "clone session",
            || {
                if given.class_of_service != 0 {
                    return Err(Status::unimplemented("there are no classes of service"));
                }
                let cut_to = given
                    .packet_length_bytes
                    .try_into()
                    .map_err(|_| invalid!("the length is negative"))?;
                Ok(Session {
                    replicas: read_replicas(&given.replicas)?,
                    group: None,
                    cut_to,
                    note: given.encode_to_vec(),
                })
            },
        )?;
        self.change(Change::Session { id, session })
    }

    pub(super) fn value_set(&mut self, kind: Type, given: &p4::ValueSetEntry) -> Result {
        only_modify(kind, "a value set")?;
        let (declared, set) = self.binding.value_sets.get(given.value_set_id)?;
        let values: Vec<_> =
            given.members.iter().map(|it| read_member(declared, it)).collect::<Result<_>>()?;
        if BTreeSet::from_iter(&values).len() < values.len() {
            return Err(Status::already_exists("a member is given twice"));
        }
        self.change(Change::ValueSet { set, values })
    }

    pub(super) fn digest(&mut self, kind: Type, given: &p4::DigestEntry) -> Result {
        let (_, digest) = self.binding.digests.get(given.digest_id)?;
        let read = |it: p4::digest_entry::Config| {
            Some(Pace {
                max_wait: it.max_timeout_ns.try_into().ok()?,
                max_len: it.max_list_size.try_into().ok()?,
                ack_timeout: it.ack_timeout_ns.try_into().ok()?,
            })
        };
        let new = || {
            given
                .config
                .and_then(read)
                .ok_or_else(|| invalid!("the config is missing, or has a negative number"))
        };
        let pace = after(kind, self.state.paces().contains_key(&digest), "digest entry", new)?;
        self.change(Change::Digest { digest, pace })
    }
}

impl Reader<'_> {
    pub(super) fn replication(&self, filter: &p4::PacketReplicationEngineEntry) -> Vec<Entity> {
        let all = self.state.replication();
        let (group_id, session_id) = match &filter.r#type {
            Some(Replication::MulticastGroupEntry(it)) => (Some(it.multicast_group_id), None),
            Some(Replication::CloneSessionEntry(it)) => (None, Some(it.session_id)),
            None => (Some(0), Some(0)),
        };
        let is_chosen =
            |wanted: Option<u32>, id: u16| wanted.is_some_and(|it| it == 0 || it == u32::from(id));
        let groups =
            all.groups.iter().filter(|it| is_chosen(group_id, *it.0)).map(|(&id, group)| {
                let written =
                    MulticastGroupEntry::decode(group.note.as_slice()).unwrap_or_default();
                let replicas = write_replicas(all.replicas_of(group), written.replicas);
                Replication::MulticastGroupEntry(MulticastGroupEntry {
                    multicast_group_id: id.into(),
                    replicas,
                    metadata: written.metadata,
                })
            });
        let sessions =
            all.sessions.iter().filter(|it| is_chosen(session_id, *it.0)).map(|(&id, session)| {
                let written =
                    CloneSessionEntry::decode(session.note.as_slice()).unwrap_or_default();
                let replicas = write_replicas(all.replicas_of_session(session), written.replicas);
                Replication::CloneSessionEntry(CloneSessionEntry {
                    session_id: id.into(),
                    replicas,
                    class_of_service: 0,
                    packet_length_bytes: session.cut_to.cast_signed(),
                })
            });
        groups
            .chain(sessions)
            .map(|it| {
                Entity::PacketReplicationEngineEntry(p4::PacketReplicationEngineEntry {
                    r#type: Some(it),
                })
            })
            .collect()
    }

    pub(super) fn value_sets(&self, filter: &p4::ValueSetEntry) -> Result<Vec<Entity>> {
        let entity = |(value_set_id, declared, place): (u32, _, usize)| {
            let members = self.state.value_sets()[place]
                .iter()
                .map(|it| write_member(declared, it))
                .collect();
            Entity::ValueSetEntry(p4::ValueSetEntry { value_set_id, members })
        };
        Ok(self.binding.value_sets.select(filter.value_set_id)?.into_iter().map(entity).collect())
    }

    pub(super) fn digests(&self, filter: &p4::DigestEntry) -> Result<Vec<Entity>> {
        let entity = |(digest_id, _, place): (u32, _, usize)| {
            let Pace { max_wait, max_len, ack_timeout } = *self.state.paces().get(&place)?;
            let config = p4::digest_entry::Config {
                max_timeout_ns: max_wait.cast_signed(),
                max_list_size: max_len.cast_signed(),
                ack_timeout_ns: ack_timeout.cast_signed(),
            };
            Some(Entity::DigestEntry(p4::DigestEntry { digest_id, config: Some(config) }))
        };
        Ok(self.binding.digests.select(filter.digest_id)?.into_iter().filter_map(entity).collect())
    }
}
