//! Actions.

use arppath_common::Numbering;
use arppath_flows::Op;
use arppath_flows::layout::port;

use super::error::action::*;
use super::error::{Result, require};
use super::field::ethertype::*;
use super::field::{self, Field, Known, Need, Setter};
use super::reader::Reader;

/// The most in one list.
const MAX_ACTIONS: usize = 1024;
/// The number of each action that there is.
pub(crate) const KINDS: [u16; 16] = [0, 11, 12, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27];
/// A queue is a class of a shaper, and those have 16 bits.
const MAX_QUEUE: u32 = 0xfffe;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Output(u32),
    CopyTtlOut,
    CopyTtlIn,
    SetMplsTtl(u8),
    DecrementMplsTtl,
    PushVlan(u16),
    PopVlan,
    PushMpls(u16),
    PopMpls(u16),
    Queue(u32),
    Group(u32),
    SetIpTtl(u8),
    DecrementIpTtl,
    Set(&'static Field, u128),
    PushPbb(u16),
    PopPbb,
}

/// Whether a switch can have a port with this number.
pub(crate) fn is_port(number: u32) -> bool {
    (1..=Numbering::MAX.into()).contains(&number) || number == port::LOCAL
}

impl Action {
    /// Reads a list. Only a packet-out may send to the tables.
    pub(crate) fn list(bytes: &[u8], is_packet_out: bool) -> Result<Vec<Self>> {
        let actions = Reader::new(bytes, BAD_LEN).items(Self::read)?;
        let to_tables = actions.iter().filter(|&&it| it == Self::Output(port::TABLE)).count();
        require(is_packet_out || to_tables == 0, BAD_OUT_PORT)?;
        require(actions.len() <= MAX_ACTIONS && to_tables <= 1, TOO_MANY).map(|()| actions)
    }

    fn read(kind: u16, mut body: Reader) -> Result<Self> {
        let mut one_of = |types: &[u16]| {
            body.u16().and_then(|it| require(types.contains(&it), BAD_ARGUMENT).map(|()| it))
        };
        let (action, padding) = match kind {
            // Every packet-in has the whole frame, whatever length is asked for.
            0 => (Self::Output(body.u32()?), 8),
            11 => (Self::CopyTtlOut, 4),
            12 => (Self::CopyTtlIn, 4),
            15 => (Self::SetMplsTtl(body.u8()?), 3),
            16 => (Self::DecrementMplsTtl, 4),
            17 => (Self::PushVlan(one_of(&[C_TAG, S_TAG])?), 2),
            18 => (Self::PopVlan, 4),
            19 => (Self::PushMpls(one_of(&[MPLS, MPLS_MULTICAST])?), 2),
            20 => (Self::PopMpls(body.u16()?), 2),
            21 => (Self::Queue(body.u32()?), 0),
            22 => (Self::Group(body.u32()?), 0),
            23 => (Self::SetIpTtl(body.u8()?), 3),
            24 => (Self::DecrementIpTtl, 4),
            25 => return Self::read_set(body),
            26 => (Self::PushPbb(one_of(&[PBB])?), 2),
            27 => (Self::PopPbb, 4),
            0xffff => return Err(BAD_EXPERIMENTER),
            _ => return Err(BAD_TYPE),
        };
        body.end(padding)?;
        match action {
            Self::Output(it) if !is_port(it) && !(port::IN_PORT..port::ANY).contains(&it) => {
                Err(BAD_OUT_PORT)
            }
            Self::Queue(queue) if queue > MAX_QUEUE => Err(BAD_QUEUE),
            _ => Ok(action),
        }
    }

    fn read_set(mut body: Reader) -> Result<Self> {
        let (field, has_mask, len) = Field::of_header(body.u32()?);
        let field = field.filter(|it| it.setter != Setter::Never).ok_or(BAD_SET_TYPE)?;
        require(!has_mask, BAD_SET_ARGUMENT)?;
        require(len == field.len() && body.rest.len() == len.next_multiple_of(8), BAD_SET_LEN)?;
        let value = body.number(len)?;
        require(value <= field.all_ones(), BAD_SET_ARGUMENT).map(|()| Self::Set(field, value))
    }

    /// Its place in an action set, which holds one action for each and runs them in that order.
    pub(crate) fn place(self) -> u8 {
        match self {
            Self::CopyTtlIn => 1,
            Self::PopVlan => 2,
            Self::PopMpls(_) => 3,
            Self::PopPbb => 4,
            Self::PushMpls(_) => 5,
            Self::PushPbb(_) => 6,
            Self::PushVlan(_) => 7,
            Self::CopyTtlOut => 8,
            Self::DecrementMplsTtl => 9,
            Self::DecrementIpTtl => 10,
            Self::SetMplsTtl(_) => 11,
            Self::SetIpTtl(_) => 12,
            // These two last, since they change what the other fields are.
            Self::Set(field::IP_PROTO, _) => 53,
            Self::Set(field::ETH_TYPE, _) => 54,
            Self::Set(field, _) => 13 + field.number,
            Self::Queue(_) => 55,
            Self::Group(_) => Op::GROUP_PLACE,
            Self::Output(_) => Op::OUTPUT_PLACE,
        }
    }

    /// What runs of actions that are written to a set, and in what order.
    pub(crate) fn as_set(actions: &[Self]) -> Vec<Self> {
        let mut set: Vec<_> = actions.iter().rev().copied().collect();
        set.sort_by_key(|action| action.place());
        set.dedup_by_key(|action| action.place().min(Op::GROUP_PLACE));
        set
    }

    /// The lists that together do what a packet-out's does. The tables do not give a frame back, so
    /// in each they come last if at all.
    pub(crate) fn with_tables_last(actions: &[Self]) -> Vec<Vec<Self>> {
        let Some(at) = actions.iter().position(|&it| it == Self::Output(port::TABLE)) else {
            return vec![actions.into()];
        };
        let edits = actions[..at].iter().filter(|it| it.place() < Op::GROUP_PLACE);
        let rest =
            (at + 1 < actions.len()).then(|| edits.chain(&actions[at + 1..]).copied().collect());
        [actions[..=at].into()].into_iter().chain(rest).collect()
    }

    pub(crate) fn group(self) -> Option<u32> {
        if let Self::Group(id) = self { Some(id) } else { None }
    }
}

/// Refuses to set a field that the frames of a flow need not have.
pub(crate) fn check_consistency(actions: &[Action], mut known: Known) -> Result {
    for &action in actions {
        match action {
            Action::Set(field, value) => {
                let need = if field == field::VLAN_VID { Need::Tag } else { field.need };
                require(known.meets(need), MATCH_INCONSISTENT)?;
                known.learn(field, value);
            }
            Action::PushVlan(_) => known.has_tag = true,
            Action::PushMpls(next) | Action::PushPbb(next) => known.ethertype = Some(next),
            // No match can say what is within.
            Action::PopMpls(_) | Action::PopPbb => break,
            _ => {}
        }
    }
    Ok(())
}
