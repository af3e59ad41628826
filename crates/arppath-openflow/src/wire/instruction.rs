//! A flow's instructions.

use arppath_flows::layout::TABLES;

use super::action::{Action, check_consistency};
use super::error::instruction::*;
use super::error::{Result, require};
use super::field::Known;
use super::reader::Reader;

pub(crate) const GOTO: u16 = 1;
const METADATA: u16 = 2;
const WRITE: u16 = 3;
const APPLY: u16 = 4;
const CLEAR: u16 = 5;
pub(crate) const METER: u16 = 6;

/// At most one of each kind. They run in this order, however they were sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Instructions {
    pub(crate) meter: Option<u32>,
    pub(crate) apply: Vec<Action>,
    pub(crate) clears: bool,
    pub(crate) write: Vec<Action>,
    /// A value and a mask.
    pub(crate) metadata: Option<[u64; 2]>,
    pub(crate) goto: Option<u8>,
    /// As the controller sent them.
    pub(crate) wire: Box<[u8]>,
}

impl Instructions {
    /// Those of a flow in `table`, whose match says what is `known`.
    pub(crate) fn read(wire: &[u8], table: u8, known: Known) -> Result<Self> {
        let (mut all, mut seen) = (Self { wire: wire.into(), ..Self::default() }, 0);
        Reader::new(wire, BAD_LEN).items(|kind, body| {
            all.add(kind, body)?;
            require(seen & (1 << kind) == 0, UNSUP_INST)?;
            seen |= 1 << kind;
            Ok(())
        })?;
        require(all.goto.is_none_or(|next| next > table && next < TABLES), BAD_TABLE_ID)?;
        // Other tables add to the action set, so this flow cannot tell what its own part will meet.
        check_consistency(&all.apply, known).map(|()| all)
    }

    fn add(&mut self, kind: u16, mut body: Reader) -> Result {
        match kind {
            GOTO => self.goto = Some(body.u8()?),
            METADATA => self.metadata = Some([body.pad(4)?.u64()?, body.u64()?]),
            WRITE => return Action::list(body.pad(4)?.rest, false).map(|list| self.write = list),
            APPLY => return Action::list(body.pad(4)?.rest, false).map(|list| self.apply = list),
            CLEAR => self.clears = true,
            METER => self.meter = Some(body.u32()?),
            0xffff => return Err(BAD_EXPERIMENTER),
            _ => return Err(UNKNOWN_INST),
        }
        require(body.rest.len() < 8, BAD_LEN)
    }

    pub(crate) fn actions(&self) -> impl Iterator<Item = Action> {
        self.apply.iter().chain(&self.write).copied()
    }
}
