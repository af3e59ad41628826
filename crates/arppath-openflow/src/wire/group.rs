//! Group-mods.

use arppath_flows::layout::{GroupKind, MAX_BUCKETS, port};

use super::action::{Action, is_port};
use super::error::group::*;
use super::error::{Result, require};
use super::header::{MAX_LEN, kind};
use super::reader::Reader;
use super::writer::{MULTIPART_LEN, Writer, message, sized};

const MAX_GROUP: u32 = 0xffff_ff00;
pub(crate) const ALL_GROUPS: u32 = 0xffff_fffc;
pub(crate) const ANY_GROUP: u32 = 0xffff_ffff;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BucketSpec {
    pub(crate) weight: u16,
    /// It is live if either of these is, or if it watches neither.
    pub(crate) watch_port: Option<u32>,
    pub(crate) watch_group: Option<u32>,
    /// In the order in which they run, which is that of an action set.
    pub(crate) actions: Vec<Action>,
}

/// A group, as a controller gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GroupSpec {
    pub(crate) id: u32,
    pub(crate) kind: GroupKind,
    pub(crate) buckets: Vec<BucketSpec>,
    /// The buckets, as they were sent.
    wire: Box<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum GroupMod {
    Add(GroupSpec),
    Modify(GroupSpec),
    Delete(u32),
}

impl GroupMod {
    pub(crate) fn read(mut body: Reader) -> Result<Self> {
        let (command, kind, id) = (body.u16()?, body.u8()?, body.pad(1)?.u32()?);
        match command {
            0 => GroupSpec::read(id, kind, body.rest).map(Self::Add),
            1 => GroupSpec::read(id, kind, body.rest).map(Self::Modify),
            2 => require(id <= MAX_GROUP || id == ALL_GROUPS, INVALID_GROUP)
                .map(|()| Self::Delete(id)),
            _ => Err(BAD_COMMAND),
        }
    }
}

impl GroupSpec {
    fn read(id: u32, kind: u8, wire: &[u8]) -> Result<Self> {
        use GroupKind::*;
        let kind = *[All, Select, Indirect, FastFailover].get(usize::from(kind)).ok_or(BAD_TYPE)?;
        require(id <= MAX_GROUP, INVALID_GROUP)?;
        let (mut reader, mut buckets) = (Reader::new(wire, BAD_BUCKET), Vec::new());
        while !reader.rest.is_empty() {
            buckets.push(BucketSpec::read(&mut reader, kind)?);
        }
        require(kind != Indirect || buckets.len() == 1, INVALID_GROUP)?;
        // Its description must fit in one message too.
        require(
            buckets.len() <= MAX_BUCKETS && MULTIPART_LEN + 8 + wire.len() <= MAX_LEN,
            OUT_OF_BUCKETS,
        )?;
        // Libraries make weights 0 unless they are told otherwise.
        if buckets.iter().all(|bucket| bucket.weight == 0) {
            buckets.iter_mut().for_each(|bucket| bucket.weight = 1);
        }
        Ok(Self { id, kind, buckets, wire: wire.into() })
    }

    pub(crate) fn actions(&self) -> impl Iterator<Item = Action> {
        self.buckets.iter().flat_map(|bucket| &bucket.actions).copied()
    }

    /// The groups that it sends to or watches.
    pub(crate) fn links(&self) -> impl Iterator<Item = u32> {
        let watched = self.buckets.iter().filter_map(|bucket| bucket.watch_group);
        self.actions().filter_map(Action::group).chain(watched)
    }

    /// The group-mod that adds it.
    pub(crate) fn to_message(&self) -> Vec<u8> {
        message(kind::GROUP_MOD, 0, |out| out.bytes(&[0, 0]).bytes(&self.description()[2..]))
    }

    /// Its entry in a reply that describes groups.
    pub(crate) fn description(&self) -> Vec<u8> {
        sized(0, |out| out.pad(2).u8(self.kind as u8).pad(1).u32(self.id).bytes(&self.wire))
    }
}

impl BucketSpec {
    fn read(reader: &mut Reader, kind: GroupKind) -> Result<Self> {
        let (len, weight) = (usize::from(reader.u16()?), reader.u16()?);
        let (port, group) = (reader.u32()?, reader.u32()?);
        let actions = reader.pad(4)?.bytes(len.checked_sub(16).ok_or(BAD_BUCKET)?)?;
        let actions = Action::as_set(&Action::list(actions, false)?);
        // Only failover requires these two to be set, so a select bucket may have just zeros.
        let watches = kind == GroupKind::FastFailover || (kind == GroupKind::Select && port != 0);
        let watch_port = Some(port).filter(|&it| watches && it != port::ANY);
        let watch_group = Some(group).filter(|&it| watches && it != ANY_GROUP);
        require(watch_port.is_none_or(is_port), BAD_WATCH)?;
        Ok(Self { weight, watch_port, watch_group, actions })
    }
}
