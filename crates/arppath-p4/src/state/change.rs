//! All that a controller can change of a program's tables. A pinned switch stores these.

use num_bigint::BigUint;
use serde::{Deserialize, Serialize};

use crate::program::{Call, Entry, Target};

/// Adds or replaces one thing, or with `None` removes it. Objects go by their places in the program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub enum Change {
    /// An entry that is replaced keeps its key.
    Entry {
        table: usize,
        handle: u32,
        entry: Option<Entry>,
    },
    /// With none, the table has the program's.
    Default {
        table: usize,
        target: Option<Target>,
    },
    Member {
        profile: usize,
        id: u32,
        call: Option<Call>,
    },
    Group {
        profile: usize,
        id: u32,
        group: Option<Group>,
    },
    Multicast {
        id: u16,
        group: Option<Multicast>,
    },
    Node {
        handle: u32,
        node: Option<Node>,
    },
    Session {
        id: u16,
        session: Option<Session>,
    },
    /// Each value has its mask.
    ValueSet {
        set: usize,
        values: Vec<[BigUint; 2]>,
    },
    Digest {
        digest: usize,
        pace: Option<Pace>,
    },
}

/// A group of a selector.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Each with its weight.
    pub members: Vec<(u32, u32)>,
    /// The most members that the controller has said it will have, or 0.
    pub max_size: u32,
}

/// A multicast group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Multicast {
    /// Each copy's port and `egress_rid`, as P4Runtime gives them.
    pub replicas: Vec<[u16; 2]>,
    /// More copies, as `simple_switch_CLI` gives them.
    pub nodes: Vec<u32>,
    /// Whatever else the controller has given it.
    #[serde(with = "hex")]
    pub note: Vec<u8>,
}

/// Ports that get a copy with one `egress_rid`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Node {
    pub instance: u16,
    pub ports: Vec<u16>,
}

/// A clone session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// As in a [`Multicast`].
    pub replicas: Vec<[u16; 2]>,
    /// A multicast group whose copies it makes too.
    pub group: Option<u16>,
    /// The length to cut each to, or 0.
    pub cut_to: u32,
    /// Whatever else the controller has given it.
    #[serde(with = "hex")]
    pub note: Vec<u8>,
}

/// How digests of one kind are sent. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pace {
    /// How long one may wait for others.
    pub max_wait: u64,
    /// How many are sent at once, or 0 for any number.
    pub max_len: u32,
    /// How long one that is not acknowledged keeps its like from being sent.
    pub ack_timeout: u64,
}

impl Change {
    /// The change that removes what this one sets.
    #[must_use]
    pub fn removal(self) -> Self {
        match self {
            Self::Entry { table, handle, .. } => Self::Entry { table, handle, entry: None },
            Self::Default { table, .. } => Self::Default { table, target: None },
            Self::Member { profile, id, .. } => Self::Member { profile, id, call: None },
            Self::Group { profile, id, .. } => Self::Group { profile, id, group: None },
            Self::Multicast { id, .. } => Self::Multicast { id, group: None },
            Self::Node { handle, .. } => Self::Node { handle, node: None },
            Self::Session { id, .. } => Self::Session { id, session: None },
            Self::ValueSet { set, .. } => Self::ValueSet { set, values: Vec::new() },
            Self::Digest { digest, .. } => Self::Digest { digest, pace: None },
        }
    }
}
