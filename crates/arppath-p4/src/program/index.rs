//! The form of an index: what tables, action profiles and value sets are all looked up in.

use arppath_v1model::Job;

use super::expression::Field;

/// The end of a job's state, which no copy needs. Offsets are in bytes.
pub(crate) mod scratch {
    use super::{Field, Job};

    /// The key. The first four bytes are kept for the kernel's maps.
    pub(crate) const KEY: u32 = FOUND - MAX_KEY;
    pub(crate) const MAX_KEY: u32 = 256;
    pub(crate) const TAG_LEN: u32 = 4;

    /// The record that was found for it: three words, and the action's arguments.
    pub(crate) const FOUND: u32 = STAGING - ARGUMENTS_AT - MAX_ARGUMENTS;
    pub(crate) const ARGUMENTS_AT: u32 = 24;
    pub(crate) const MAX_ARGUMENTS: u32 = 512;
    /// The lowest of those that match wins.
    pub(crate) const RANK: Field = Field::alone(FOUND, 64);
    /// One more than the entry's handle, or 0 for a miss.
    pub(crate) const SLOT: Field = Field::alone(FOUND + 8, 64);
    /// See [`choice`](super::choice).
    pub(crate) const CHOICE: Field = Field::alone(FOUND + 16, 64);

    /// Where the input of a hash is put together.
    pub(crate) const STAGING: u32 = ENTRY_AT - MAX_STAGED;
    pub(crate) const MAX_STAGED: u32 = 512;

    const ENTRY_AT: u32 = Job::MAX_STATE as u32 - 16;
    /// The table's own `SLOT`, while a profile is looked up.
    pub(crate) const ENTRY: Field = Field::alone(ENTRY_AT, 64);
    /// The first primitive of an action that a jump does not pass over.
    pub(crate) const RESUME: Field = Field::alone(ENTRY_AT + 8, 32);
}

/// What a record says to do. A number below `MEMBER` is one more than an action's place, or 0 for
/// none. The others are keys of a profile's index, where a group's first record has its size.
pub(crate) mod choice {
    pub(crate) const MEMBER: u64 = 1 << 56;
    pub(crate) const GROUP: u64 = 2 << 56;
    /// A group that belongs to one entry.
    pub(crate) const SET: u64 = 3 << 56;
}

/// How an index is searched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Search {
    /// For the whole key.
    Exact,
    /// With each of its masks, until one matches.
    Prefix,
    /// With each that may still win.
    Masked,
}

#[derive(Clone, Debug)]
pub(crate) struct Index {
    pub(crate) search: Search,
    /// In bytes, and whole words, like the next.
    pub(crate) key_len: u32,
    pub(crate) record_len: u32,
    /// The parts of the key that are matched by range.
    pub(crate) ranges: Vec<Field>,
    /// How many records it may have.
    pub(crate) capacity: u32,
    /// How many masks, with each set of ranges counted as one.
    pub(crate) max_masks: u32,
}

impl Index {
    /// The parts of a profile's key: a choice, and a place in a group.
    pub(crate) const PLACE: Field = Field::alone(scratch::KEY + scratch::TAG_LEN, 32);
    pub(crate) const CHOSEN: Field = Field::alone(scratch::KEY + 8, 64);
}
