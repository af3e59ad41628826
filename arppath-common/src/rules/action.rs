//! What an entry does.

use crate::PortId;

/// What an entry does to a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Nothing.
    Pass,
    /// Drops it if the meter with this index marks it red.
    Meter(u16),
    /// Drops it.
    Drop,
    /// Hands it to the controller.
    ToController,
    /// Sends it on this port.
    Forward(PortId),
    /// Sends it on a port of the ECMP group with this index.
    Spread(u16),
    /// Starts its telemetry, if the packet meter with this index passes it, or the index is 0.
    Tag(u16),
    /// Ends its telemetry with a report.
    Untag,
}

/// An effect, and the index of the counter that goes with it, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action(pub(super) u64);

impl Action {
    /// Passes a frame and counts nothing.
    pub const NONE: Self = Self(0);

    /// An action that counts in `tally`, unless that is 0.
    pub fn new(effect: Effect, tally: u32) -> Self {
        let (kind, argument) = match effect {
            Effect::Pass => (0, 0),
            Effect::Meter(index) => (1, index),
            Effect::Drop => (2, 0),
            Effect::ToController => (3, 0),
            Effect::Forward(port) => (4, port.get().into()),
            Effect::Spread(index) => (5, index),
            Effect::Tag(index) => (6, index),
            Effect::Untag => (7, 0),
        };
        Self((u64::from(tally) << 32) | (u64::from(argument) << 16) | kind)
    }

    pub(crate) fn effect(self) -> Effect {
        let argument = (self.0 >> 16) as u16;
        match self.0 as u8 {
            0 => Effect::Pass,
            1 => Effect::Meter(argument),
            3 => Effect::ToController,
            4 => PortId::new(argument as u8).map_or(Effect::Drop, Effect::Forward),
            5 => Effect::Spread(argument),
            6 => Effect::Tag(argument),
            7 => Effect::Untag,
            _ => Effect::Drop,
        }
    }

    /// Whether later tables are skipped.
    pub(super) fn is_final(self) -> bool {
        self.0 as u8 > 1
    }

    pub(super) fn tally(self) -> u32 {
        (self.0 >> 32) as u32
    }
}
