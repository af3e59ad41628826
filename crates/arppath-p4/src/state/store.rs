//! The contents of an index, searched by tuple space, and kept alike in the kernel.

use std::collections::{BTreeMap, HashMap};
use std::io;

use num_bigint::BigUint;

use super::mirror::{Map, Mirror, Placing, probe};
use crate::Result;
use crate::program::expression::Field;
use crate::program::index::{Index, Search, scratch};

/// What a key must be like, apart from its value. Each vector is laid out as a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Shape {
    pub(super) mask: Vec<u8>,
    /// The lowest and the highest, for the parts that are matched by range.
    pub(super) ends: [Vec<u8>; 2],
}

#[derive(Debug)]
struct Probe {
    place: u32,
    best: u64,
    /// The records for each value, by rank.
    rows: HashMap<Vec<u8>, BTreeMap<u64, Vec<u8>>>,
}

#[derive(Debug)]
pub(crate) struct Store {
    index: Index,
    placing: Placing,
    value_len: usize,
    probes: BTreeMap<Shape, Probe>,
    default: Vec<u8>,
    len: u32,
    /// The places of the probes in the kernel's order, each with its first rank.
    order: Vec<(u64, u32)>,
    /// How many places have ever been used, those that are free again, and those that soon will be.
    used: u32,
    free: Vec<u32>,
    retired: Vec<u32>,
}

pub(super) type Kernel<'a> = &'a mut Option<Box<dyn Mirror>>;

/// The bytes that a field takes, in a buffer that stands for the state from `base` on.
pub(super) fn span(field: Field, base: u32) -> std::ops::Range<usize> {
    (field.bit / 8 - base) as usize..(field.end() / 8 - base) as usize
}

/// Writes a value that fits a field.
pub(super) fn put(buffer: &mut [u8], base: u32, field: Field, value: &BigUint) {
    let room = buffer[span(field, base)].iter_mut().rev();
    room.zip(value.to_bytes_le()).for_each(|(to, byte)| *to = byte);
}

pub(super) fn failed(error: io::Error) -> crate::Error {
    error!(System, "the kernel refuses the change: {error}")
}

impl Store {
    pub(super) fn new(index: Index, placing: Placing, value_len: u32) -> Self {
        let (probes, order, free, retired) = Default::default();
        let (default, value_len) = (vec![0; index.record_len as usize], value_len as usize);
        Self { index, placing, value_len, probes, default, len: 0, order, used: 0, free, retired }
    }

    /// An empty key, and an empty record.
    pub(super) fn blanks(&self) -> [Vec<u8>; 2] {
        [self.index.key_len, self.index.record_len].map(|len| vec![0; len as usize])
    }

    /// The shape of a whole key.
    pub(super) fn exact(&self) -> Shape {
        Shape { mask: vec![0xff; self.index.key_len as usize], ends: Default::default() }
    }

    pub(super) fn room(&self) -> u32 {
        self.index.capacity.saturating_sub(self.len)
    }

    /// The record for the key at the start of `key`.
    pub(crate) fn find(&self, key: &[u8]) -> &[u8] {
        let (mut found, mut masked) = ((u64::MAX, &self.default), Vec::new());
        for (Shape { mask, ends: [low, high] }, probe) in &self.probes {
            let is_within = |&field: &Field| {
                let span = span(field, scratch::KEY);
                (&low[span.clone()]..=&high[span.clone()]).contains(&&key[span])
            };
            if probe.best < found.0 && self.index.ranges.iter().all(is_within) {
                masked.clear();
                masked.extend(key.iter().zip(mask).map(|(byte, mask)| byte & mask));
                let best = probe.rows.get(&masked).and_then(BTreeMap::first_key_value);
                found = best
                    .filter(|it| *it.0 < found.0)
                    .map_or(found, |(&rank, record)| (rank, record));
            }
        }
        found.1
    }

    pub(super) fn set_default(&mut self, kernel: Kernel, record: Vec<u8>) -> Result {
        self.tell(kernel, self.placing.tag, &self.blanks()[0], Some(&record))?;
        self.default = record;
        Ok(())
    }

    /// Adds, replaces or removes the record with this rank for a value. If it fails, no frame sees a change.
    pub(super) fn set(
        &mut self,
        kernel: Kernel,
        shape: &Shape,
        value: &[u8],
        rank: u64,
        record: Option<Vec<u8>>,
    ) -> Result {
        if !self.probes.contains_key(shape) {
            let most = self.index.max_masks;
            ensure!(
                self.probes.len() < most as usize,
                Full,
                "a table's entries may have {most} different masks or ranges"
            );
            let place = self.link(kernel, shape, rank);
            self.probes.insert(shape.clone(), Probe { place, best: rank, rows: HashMap::new() });
        }
        let probe = &self.probes[shape];
        let others = probe.rows.get(value).into_iter().flatten().find(|it| *it.0 != rank);
        let winner =
            others.into_iter().chain(record.as_ref().map(|it| (&rank, it))).min_by_key(|it| it.0);
        let best = probe.best.min(rank);
        if let Some(kernel) = kernel.as_ref().filter(|_| self.has_probes()) {
            kernel.probes()[self.placing.probe(probe.place) + probe::BEST as usize].set(best);
        }
        let told = self.tell(
            kernel,
            self.placing.tag + 1 + probe.place,
            value,
            winner.map(|it| &it.1[..]),
        );

        let Some(probe) = self.probes.get_mut(shape) else { return told };
        if told.is_ok() {
            let (row, is_added) = (probe.rows.entry(value.into()).or_default(), record.is_some());
            let old = match record {
                Some(record) => row.insert(rank, record),
                None => row.remove(&rank),
            };
            (self.len, probe.best) =
                (self.len + u32::from(is_added) - u32::from(old.is_some()), best);
            if row.is_empty() {
                probe.rows.remove(value);
            }
        }
        if probe.rows.is_empty() {
            let place = probe.place;
            self.probes.remove(shape);
            self.unlink(kernel, place);
        }
        told
    }

    fn has_probes(&self) -> bool {
        self.index.search != Search::Exact
    }

    fn tell(&self, kernel: Kernel, tag: u32, value: &[u8], record: Option<&[u8]>) -> Result {
        let Some(kernel) = kernel else { return Ok(()) };
        let key = [&tag.to_ne_bytes(), &value[scratch::TAG_LEN as usize..]].concat();
        let record = record.map(|it| [it, &vec![0; self.value_len - it.len()]].concat());
        kernel.set(Map::Shelf(self.placing.shelf), &key, record.as_deref()).map_err(failed)
    }

    /// Writes a probe, and then puts it in the list with one store.
    fn link(&mut self, kernel: Kernel, shape: &Shape, rank: u64) -> u32 {
        let Some(kernel) = kernel.as_mut().filter(|_| self.has_probes()) else { return 0 };
        if self.free.is_empty() && self.used < self.placing.probes {
            self.free.push(self.used);
            self.used += 1;
        } else if self.free.is_empty() {
            kernel.synchronize();
            self.free.append(&mut self.retired);
        }
        let (place, position) =
            (self.free.pop().unwrap_or(0), self.order.partition_point(|it| it.0 <= rank));
        let mask = shape.mask.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
        let ends = self.index.ranges.iter().flat_map(|&field| {
            shape.ends.iter().flat_map(move |end| limbs(&end[span(field, scratch::KEY)]))
        });
        let (words, before) = (kernel.probes(), self.word_before(position));
        let values = [words[before].get(), rank].into_iter().chain(mask).chain(ends);
        words[self.placing.probe(place)..]
            .iter()
            .zip(values)
            .for_each(|(word, value)| word.set(value));
        words[before].set(u64::from(place) + 1);
        self.order.insert(position, (rank, place));
        place
    }

    fn unlink(&mut self, kernel: Kernel, place: u32) {
        if let Some((kernel, position)) =
            kernel.as_ref().zip(self.order.iter().position(|it| it.1 == place))
        {
            let words = kernel.probes();
            words[self.word_before(position)]
                .set(words[self.placing.probe(place) + probe::NEXT as usize].get());
            self.retired.push(self.order.remove(position).1);
        }
    }

    /// The word that leads to the probe at a position.
    fn word_before(&self, position: usize) -> usize {
        let before = position.checked_sub(1).map(|it| self.placing.probe(self.order[it].1));
        before.map_or(self.placing.head as usize, |probe| probe + probe::NEXT as usize)
    }
}

/// A big-endian number as words, the most significant first.
fn limbs(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes
        .rchunks(8)
        .rev()
        .map(|limb| limb.iter().fold(0, |sum, &byte| (sum << 8) | u64::from(byte)))
}
