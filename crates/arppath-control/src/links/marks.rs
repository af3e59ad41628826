//! Finding a [`Mark`] that a link passes.

use arppath_common::{Mark, Port};

use crate::message::Extras;

/// How often a better mark is tried again, in case its Echo was merely lost.
const TRIES: u32 = 4;

/// What one link is known to pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Marks {
    /// The neighbour is recent enough to know of marks, so we accept them.
    pub(crate) are_known: bool,
    /// It accepts ours, and so its session has begun too.
    pub(crate) are_read: bool,
    proven: Option<Mark>,
    tries: u32,
}

impl Marks {
    pub(crate) fn resume(port: &Port) -> Self {
        Self { are_known: port.reads_marks(), proven: port.mark(), ..Self::default() }
    }

    pub(crate) fn save(&self, port: &Port) {
        port.set_marks(self.are_known, self.proven);
    }

    /// Takes the neighbour's Hello, and says whether it calls for one of ours at once.
    pub(crate) fn on_hello(&mut self, extras: Option<&Extras>) -> bool {
        let old = *self;
        (self.are_known, self.are_read) =
            (extras.is_some(), extras.is_some_and(|it| it.reads_marks));
        *self != old
    }

    /// The marks to try on an Echo behind the next Hello.
    pub(crate) fn trials(&mut self) -> Vec<Mark> {
        let is_due = self.are_read && (self.proven.is_none() || self.tries < TRIES);
        self.tries = self.tries.saturating_add(is_due.into());
        let is_better = |mark: &Mark| is_due && self.proven.is_none_or(|proven| *mark < proven);
        Mark::ALL.into_iter().filter(is_better).collect()
    }

    /// An Echo with this mark has been answered.
    pub(crate) fn prove(&mut self, mark: Mark) {
        self.proven = Some(self.proven.map_or(mark, |proven| proven.min(mark)));
    }
}
