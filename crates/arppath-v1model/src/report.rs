//! What the kernel hands the agent of a program's frames.

/// What the bytes of a record are. It is the record's `detail`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    /// A frame that is yet to meet the program.
    Arrival,
    /// One that it has sent to the CPU port.
    PacketIn,
    /// One that the hook cannot send, for the port with this id.
    Departure(u8),
    /// The digest with this number.
    Digest(u32),
}

impl Report {
    /// It as a word.
    pub const fn to_bits(self) -> u64 {
        match self {
            Self::Arrival => 0,
            Self::PacketIn => 1 << 32,
            Self::Departure(port) => (2 << 32) | port as u64,
            Self::Digest(id) => (3 << 32) | id as u64,
        }
    }

    /// The inverse of [`to_bits`](Self::to_bits).
    pub const fn from_bits(bits: u64) -> Self {
        match bits >> 32 {
            0 => Self::Arrival,
            1 => Self::PacketIn,
            2 => Self::Departure(bits as u8),
            _ => Self::Digest(bits as u32),
        }
    }
}
