//! A table's entries.

use num_bigint::BigUint;
use serde::{Deserialize, Serialize};

/// What a part of a key must be.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Match {
    /// This.
    Exact(BigUint),
    /// Like this in so many of its first bits.
    Prefix(BigUint, u32),
    /// Like the first in the bits of the second.
    Ternary(BigUint, BigUint),
    /// From the first to the second.
    Range(BigUint, BigUint),
}

/// An action, with its arguments.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    /// Its place among the actions of the table or the profile.
    pub action: usize,
    /// One for each parameter.
    pub arguments: Vec<BigUint>,
}

/// What an entry does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// An action.
    Call(Call),
    /// That of a member of the table's profile.
    Member(u32),
    /// One from a group of the profile, by a hash.
    Group(u32),
    /// One of these, each with its weight.
    Set(Vec<(Call, u32)>),
}

/// An entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// One for each part of the key.
    pub matches: Vec<Match>,
    /// As in BMv2, the lowest wins. It is 0 in a table with none.
    pub priority: u32,
    /// What it does.
    pub target: Target,
    /// After how many nanoseconds with no hit the controller is told, or 0.
    pub timeout: u64,
    /// Whatever else the controller has given it.
    #[serde(with = "hex")]
    pub note: Vec<u8>,
}

impl Entry {
    /// One with no timeout and no note.
    pub fn new(matches: Vec<Match>, priority: u32, target: Target) -> Self {
        Self { matches, priority, target, timeout: 0, note: Vec::new() }
    }
}
