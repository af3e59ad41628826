//! A program as one call sees it, and what the call must undo if its batch fails.

use arppath_p4::state::Change;
use arppath_p4::{Memory, State};

use super::binding::Binding;
use super::codec::status;
use crate::wire::v1::update::Type;
use crate::{Result, Status};

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub(super) binding: &'a Binding,
    pub(super) state: &'a State,
    pub(super) now: u64,
}

/// A change to a counter, a meter or a register.
pub(super) type Deed = Box<dyn FnOnce(&Memory)>;

pub(super) enum Undo {
    Change(Change),
    Deed(Deed),
}

pub(super) struct Writer<'a> {
    pub(super) binding: &'a Binding,
    pub(super) state: &'a mut State,
    pub(super) now: u64,
    pub(super) undo: Vec<Undo>,
}

impl Writer<'_> {
    pub(super) fn change(&mut self, change: Change) -> Result {
        self.undo.push(Undo::Change(self.state.enter(change, self.now).map_err(status)?));
        Ok(())
    }

    /// Undoes all but the first `kept` steps.
    pub(super) fn roll_back(&mut self, kept: usize) -> Result {
        self.undo.split_off(kept).into_iter().rev().try_for_each(|undo| match undo {
            Undo::Change(change) => self.state.restore(change).map(drop).map_err(status),
            Undo::Deed(deed) => {
                deed(self.state.memory());
                Ok(())
            }
        })
    }
}

/// Checks an update against whether its entity exists. Gives the new one, which a delete has not.
pub(super) fn after<T>(
    kind: Type,
    exists: bool,
    what: &str,
    new: impl FnOnce() -> Result<T>,
) -> Result<Option<T>> {
    match (kind, exists) {
        (Type::Unspecified, _) => Err(invalid!("the update has no type")),
        (Type::Insert, true) => Err(Status::already_exists(format!("the {what} exists already"))),
        (Type::Modify | Type::Delete, false) => {
            Err(Status::not_found(format!("there is no such {what}")))
        }
        (Type::Delete, true) => Ok(None),
        _ => new().map(Some),
    }
}

pub(super) fn only_modify(kind: Type, what: &str) -> Result {
    if kind == Type::Modify { Ok(()) } else { Err(invalid!("{what} can only be modified")) }
}
