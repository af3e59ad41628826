//! Flow-mods, and the messages that describe flows.

use std::sync::Arc;
use std::time::Duration;

use arppath_common::rules::Count;
use arppath_flows::layout::{TABLES, port};

use super::action::Action;
use super::error::flow::*;
use super::error::{Result, request, require};
use super::group::ANY_GROUP;
use super::header::{NO_BUFFER, kind};
use super::instruction::Instructions;
use super::matching::{Match, Pattern};
use super::reader::Reader;
use super::writer::{Writer, message, sized};

pub(crate) const ALL_TABLES: u8 = 0xff;

pub(crate) mod flag {
    pub(crate) const SEND_FLOW_REM: u16 = 1;
    pub(crate) const CHECK_OVERLAP: u16 = 2;
    pub(crate) const RESET_COUNTS: u16 = 4;
    /// With the two that allow a switch not to count, which this one does anyway.
    pub(super) const ALL: u16 = 0x1f;
}

/// Why a flow has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Removal {
    IdleTimeout,
    HardTimeout,
    Delete,
    GroupDelete,
}

/// A flow, as a controller gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FlowSpec {
    pub(crate) table: u8,
    pub(crate) priority: u16,
    pub(crate) cookie: u64,
    pub(crate) idle_timeout: u16,
    pub(crate) hard_timeout: u16,
    pub(crate) flags: u16,
    pub(crate) matching: Match,
    pub(crate) instructions: Arc<Instructions>,
}

/// The flows that a request is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Selection {
    pub(crate) table: u8,
    pub(crate) pattern: Pattern,
    /// Only the one with this priority and the very same pattern.
    pub(crate) priority: Option<u16>,
    cookie: u64,
    cookie_mask: u64,
    out_port: u32,
    out_group: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum FlowMod {
    Add(FlowSpec),
    Modify { selection: Selection, instructions: Arc<Instructions>, resets_counts: bool },
    Delete(Selection),
}

impl FlowMod {
    pub(crate) fn read(mut body: Reader) -> Result<Self> {
        const ADD: u8 = 0;
        const MODIFY_STRICT: u8 = 2;
        const DELETE: u8 = 3;
        const DELETE_STRICT: u8 = 4;
        let (cookie, cookie_mask, table, command) =
            (body.u64()?, body.u64()?, body.u8()?, body.u8()?);
        let (idle_timeout, hard_timeout, priority) = (body.u16()?, body.u16()?, body.u16()?);
        let (buffer, out_port, out_group, flags) =
            (body.u32()?, body.u32()?, body.u32()?, body.u16()?);
        let (matching, known) = Match::read(body.pad(2)?)?;
        require(command <= DELETE_STRICT, BAD_COMMAND)?;
        require(table < TABLES || (table == ALL_TABLES && command >= DELETE), BAD_TABLE_ID)?;
        let selection = Selection {
            table,
            pattern: matching.pattern,
            priority: matches!(command, MODIFY_STRICT | DELETE_STRICT).then_some(priority),
            cookie,
            cookie_mask,
            ..Selection::ALL
        };
        if command >= DELETE {
            return Ok(Self::Delete(Selection { out_port, out_group, ..selection }));
        }
        require(flags & !flag::ALL == 0, BAD_FLAGS)?;
        let instructions = Instructions::read(body.rest, table, known)?.into();
        require(buffer == NO_BUFFER, request::BUFFER_UNKNOWN)?;
        Ok(if command == ADD {
            Self::Add(FlowSpec {
                table,
                priority,
                cookie,
                idle_timeout,
                hard_timeout,
                flags,
                matching,
                instructions,
            })
        } else {
            Self::Modify { selection, instructions, resets_counts: flags & flag::RESET_COUNTS != 0 }
        })
    }
}

impl Selection {
    pub(crate) const ALL: Self = Self {
        table: ALL_TABLES,
        pattern: Pattern { value: [0; _], mask: [0; _] },
        priority: None,
        cookie: 0,
        cookie_mask: 0,
        out_port: port::ANY,
        out_group: ANY_GROUP,
    };

    /// That of a request for statistics.
    pub(crate) fn read(body: &mut Reader) -> Result<Self> {
        let (table, out_port, out_group) = (body.u8()?, body.pad(3)?.u32()?, body.u32()?);
        let (cookie, cookie_mask) = (body.pad(4)?.u64()?, body.u64()?);
        let pattern = Match::read(body)?.0.pattern;
        require(table < TABLES || table == ALL_TABLES, request::BAD_TABLE_ID)?;
        Ok(Self { table, pattern, priority: None, cookie, cookie_mask, out_port, out_group })
    }

    /// Whether it takes a flow whose table and match it takes.
    pub(crate) fn admits(&self, flow: &FlowSpec) -> bool {
        let has = |wanted| flow.instructions.actions().any(|action| action == wanted);
        (flow.cookie ^ self.cookie) & self.cookie_mask == 0
            && (self.out_port == port::ANY || has(Action::Output(self.out_port)))
            && (self.out_group == ANY_GROUP || has(Action::Group(self.out_group)))
    }
}

impl FlowSpec {
    /// Whether it is its table's table-miss flow.
    pub(crate) fn is_miss(&self) -> bool {
        self.priority == 0 && self.matching.pattern == Pattern::default()
    }

    /// The flow-mod that adds it.
    pub(crate) fn to_message(&self) -> Vec<u8> {
        message(kind::FLOW_MOD, 0, |out| {
            out.u64(self.cookie).u64(0).u8(self.table).u8(0);
            out.u16(self.idle_timeout).u16(self.hard_timeout).u16(self.priority);
            out.u32(NO_BUFFER).u32(port::ANY).u32(ANY_GROUP).u16(self.flags).pad(2);
            out.bytes(&self.matching.wire).bytes(&self.instructions.wire)
        })
    }

    /// Its entry in a reply with statistics.
    pub(crate) fn stats(&self, age: Duration, count: Count) -> Vec<u8> {
        sized(0, |out| {
            out.pad(2).u8(self.table).pad(1).duration(age).u16(self.priority);
            out.u16(self.idle_timeout).u16(self.hard_timeout).u16(self.flags).pad(4);
            out.u64(self.cookie)
                .count(count)
                .bytes(&self.matching.wire)
                .bytes(&self.instructions.wire)
        })
    }

    /// The message that says it has gone.
    pub(crate) fn removed(&self, why: Removal, age: Duration, count: Count) -> Vec<u8> {
        message(kind::FLOW_REMOVED, 0, |out| {
            out.u64(self.cookie).u16(self.priority).u8(why as u8).u8(self.table).duration(age);
            out.u16(self.idle_timeout)
                .u16(self.hard_timeout)
                .count(count)
                .bytes(&self.matching.wire)
        })
    }
}
