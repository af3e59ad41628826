//! How a program's indexes lie in the kernel's maps.
//!
//! Indexes with keys of one length share a hash map. A key starts with a *tag*, which tells the index
//! and the mask. An index with masks has a list of *probes* in shared memory, one for each, and a
//! frame looks its key up once for each probe that could still win.

use std::io;

use arppath_common::Word;

use crate::program::Program;
use crate::program::index::{Index, Search};

/// Places for probes that frames may still be reading.
const SPARE_PROBES: u32 = 8;

/// The words of a probe. The mask follows them, and then the two ends of each range, with the most
/// significant word first.
pub(crate) mod probe {
    /// One more than the place of the next, or 0.
    pub(crate) const NEXT: u32 = 0;
    /// No record with this mask has a lower rank.
    pub(crate) const BEST: u32 = 1;
    pub(crate) const MASK: u32 = 2;
}

/// One of a program's hash maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Map {
    /// That of [`Replicas`](arppath_v1model::Replicas).
    Replicas,
    /// One of the [`Shelves`].
    Shelf(usize),
}

/// The kernel's copy of a program's tables.
pub trait Mirror: Send {
    /// Stores a value in one step, or removes it.
    fn set(&mut self, map: Map, key: &[u8], value: Option<&[u8]>) -> io::Result<()>;
    /// As many words as [`Shelves::probe_words`].
    fn probes(&self) -> &[Word];
    /// Returns when every frame that was under way has ended.
    fn synchronize(&mut self);
}

/// The size of a hash map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Shelf {
    pub key_len: u32,
    pub value_len: u32,
    pub capacity: u32,
}

/// The maps that a program needs.
#[derive(Debug, Default)]
pub struct Shelves {
    /// Its hash maps.
    pub all: Vec<Shelf>,
    /// How many words its probes take.
    pub probe_words: u64,
    pub(crate) places: Vec<Placing>,
}

/// Where one index is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placing {
    pub(crate) shelf: usize,
    /// The tag of its default record. That of an exact key, or of the first probe, is one more.
    pub(crate) tag: u32,
    /// The word that leads to the first probe. The probes follow it.
    pub(crate) head: u64,
    pub(crate) stride: u32,
    pub(crate) probes: u32,
}

impl Placing {
    pub(crate) fn probe(&self, place: u32) -> usize {
        self.head as usize + 1 + place as usize * self.stride as usize
    }
}

impl Shelves {
    /// Those of a program.
    pub fn of(program: &Program) -> Self {
        let mut shelves = Self::default();
        (0..).zip(&program.indexes).for_each(|(number, index)| shelves.add(number, index));
        shelves
    }

    fn add(&mut self, number: u32, index: &Index) {
        let shelf =
            self.all.iter().position(|it| it.key_len == index.key_len).unwrap_or_else(|| {
                self.all.push(Shelf { key_len: index.key_len, value_len: 0, capacity: 0 });
                self.all.len() - 1
            });
        let it = &mut self.all[shelf];
        // With room for the default, and for a group that is stored before its old members go.
        (it.value_len, it.capacity) =
            (it.value_len.max(index.record_len), it.capacity + index.capacity + 2);
        let ends: u32 = index.ranges.iter().map(|it| 2 * it.width.div_ceil(64)).sum();
        let probes = if index.search == Search::Exact { 0 } else { index.max_masks + SPARE_PROBES };
        let stride = probe::MASK + index.key_len / 8 + ends;
        self.places.push(Placing {
            shelf,
            tag: number << 16,
            head: self.probe_words,
            stride,
            probes,
        });
        self.probe_words += 1 + u64::from(stride) * u64::from(probes);
    }
}
