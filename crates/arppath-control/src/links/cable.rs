//! Telling a cable from an ordinary switch that passes Hellos on.
//!
//! Such a switch is no link even with nothing else on it. A host's frames and the frames for that host
//! may cross a link the same way, and a switch that has learned from the first drops the second. So
//! a port sends an Echo to its own address, and acknowledges no Hello until that has come back.

/// So many other Echoes are not answered in a row by chance, even if half of all are lost.
pub(super) const MAX_MISSES: u32 = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Cable {
    /// No switch that answers a Bounce has been heard.
    #[default]
    Untested,
    /// This many other Echoes have been answered, and no Bounce.
    InDoubt(u32),
    /// The Bounce with this counter has come back.
    Proven(u64),
}

impl Cable {
    pub(super) fn is_in_doubt(self) -> bool {
        matches!(self, Self::InDoubt(_))
    }
}
