//! A program in its one checked form.

mod entry;
pub(crate) mod expression;
pub(crate) mod index;
pub(crate) mod statement;

use arppath_common::Frame;
use arppath_common::control::is_control;
use arppath_v1model::{CrcParameters, Traits};
use num_bigint::BigUint;

pub use self::entry::{Call, Entry, Match, Target};
use self::expression::Field;
use self::index::Index;
pub use self::statement::Cells;
use self::statement::Graph;

/// A P4 program for v1model. Its objects go by their places in these lists.
#[derive(Debug, Default)]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub struct Program {
    /// The JSON that it was loaded from.
    pub source: String,
    pub tables: Vec<Table>,
    pub profiles: Vec<Profile>,
    pub counters: Vec<Array>,
    pub meters: Vec<Array>,
    pub registers: Vec<Array>,
    pub value_sets: Vec<ValueSet>,
    pub digests: Vec<Digest>,
    pub(crate) crcs: Vec<NamedCrc>,
    pub(crate) traits: Traits,
    /// Why it must see frames as they are on a wire.
    pub(crate) needs_wire_form: Option<String>,
    /// Each with its bit, in the order in which they run.
    pub(crate) blocks: Vec<(u32, Graph)>,
    pub(crate) indexes: Vec<Index>,
    /// How many words of shared memory it needs.
    pub(crate) words: u32,
}

impl Program {
    /// What it needs of a switch.
    pub fn traits(&self) -> Traits {
        self.traits
    }

    /// Whether it uses the `ArpPath` extern.
    pub fn uses_paths(&self) -> bool {
        self.traits.has(Traits::USES_PATHS)
    }

    /// Whether it meets this frame. With the extern, control frames are ARP-Path's.
    pub fn takes(&self, frame: &[u8]) -> bool {
        !(self.uses_paths() && frame.mac_at(0).is_some_and(|dst| is_control(&frame, dst)))
    }

    /// Why a batch or a frame with an unfinished checksum must go through the agent, if it must.
    pub fn needs_wire_form(&self) -> Option<&str> {
        self.needs_wire_form.as_deref()
    }

    /// The place and the values of the digest with this number, from the bytes that the program has emitted for it.
    pub fn read_digest(&self, id: u32, mut bytes: &[u8]) -> Option<(usize, Vec<BigUint>)> {
        let place = self.digests.iter().position(|it| it.id == id)?;
        let value =
            |width: &u32| bytes.split_off(..width.div_ceil(8) as usize).map(BigUint::from_bytes_be);
        Some((place, self.digests[place].widths.iter().map(value).collect::<Option<_>>()?))
    }

    /// How many words of memory its counters, meters and registers take.
    pub fn words(&self) -> usize {
        self.words as usize
    }
}

/// How a part of a key is matched. p4c writes `optional` as ternary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are P4's")]
pub enum MatchKind {
    Exact,
    Lpm,
    Ternary,
    Range,
}

/// A part of a table's key, or a parameter of an action.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Part {
    /// Its name.
    pub name: String,
    /// In bits.
    pub width: u32,
    /// Where it is, in the key or in the record.
    pub(crate) field: Field,
}

/// A part of a table's key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Key {
    /// Its name and its width.
    pub part: Part,
    /// How it is matched.
    pub kind: MatchKind,
    /// The bits that the program lets count.
    pub(crate) mask: BigUint,
}

/// An action, as a table's entries see it.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub struct Action {
    pub name: String,
    pub parameters: Vec<Part>,
}

/// A table.
#[derive(Debug)]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub struct Table {
    pub name: String,
    pub keys: Vec<Key>,
    /// With a profile, these are the profile's.
    pub actions: Vec<Action>,
    pub size: u32,
    pub profile: Option<usize>,
    /// Its direct counter, and its direct meter.
    pub counter: Option<usize>,
    pub meter: Option<usize>,
    /// When each entry was last hit, if they can time out.
    pub hits: Option<Cells>,
    /// The program's own entries, which are then the only ones.
    pub(crate) entries: Vec<Entry>,
    pub(crate) default: Option<Call>,
    /// Whether the default's action is fixed, and whether its arguments are too.
    pub(crate) is_default_fixed: [bool; 2],
    pub(crate) index: usize,
}

impl Table {
    /// Whether its entries have priorities.
    pub fn has_priorities(&self) -> bool {
        self.keys.iter().any(|key| matches!(key.kind, MatchKind::Ternary | MatchKind::Range))
    }

    /// Whether the program has given it all its entries.
    pub fn is_constant(&self) -> bool {
        !self.entries.is_empty()
    }
}

/// An action profile, or an action selector.
#[derive(Debug)]
#[allow(missing_docs, reason = "the names say it")]
#[non_exhaustive]
pub struct Profile {
    pub name: String,
    pub size: u32,
    pub has_selector: bool,
    /// Those of all its tables.
    pub actions: Vec<Action>,
    pub(crate) index: usize,
}

/// Counters, meters or registers.
#[derive(Debug)]
#[non_exhaustive]
pub struct Array {
    /// Its name.
    pub name: String,
    /// Where it is.
    pub cells: Cells,
    /// A register's width in bits.
    pub width: u32,
    /// The table whose entries have one each, if it is direct.
    pub table: Option<usize>,
    /// Whether a meter goes by bytes, and not by frames.
    pub(crate) counts_bytes: bool,
}

/// A parser's value set.
#[derive(Debug)]
#[non_exhaustive]
pub struct ValueSet {
    /// Its name, and the width of all its fields together.
    pub part: Part,
    pub(crate) index: usize,
}

/// A kind of digest.
#[derive(Debug)]
#[non_exhaustive]
pub struct Digest {
    /// Its name.
    pub name: String,
    /// Those of its fields, in bits.
    pub widths: Vec<u32>,
    /// The number that the program calls it by.
    pub(crate) id: u32,
}

#[derive(Debug)]
pub(crate) struct NamedCrc {
    pub(crate) name: String,
    pub(crate) start: u32,
    pub(crate) parameters: CrcParameters,
    /// Whether commands may change it.
    pub(crate) is_custom: bool,
}
