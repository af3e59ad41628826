//! A small hash table that only the control logic writes.

use crate::Word;
use crate::bucket::is_zero;
use crate::hash::mix;

const WAYS: usize = 8;

/// Holds up to `8 * BUCKETS` values, under keys that are not zero. All zeros is an empty one.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Shelf<T, const BUCKETS: usize>([Row<T>; BUCKETS]);

#[derive(Debug)]
#[repr(C)]
struct Row<T> {
    keys: [Word; WAYS],
    values: [T; WAYS],
}

impl<T> Row<T> {
    fn find(&self, key: u64) -> Option<usize> {
        // Arithmetic, since the verifier would follow each of eight branches to the end.
        let ways = (1..).zip(&self.keys).map(|(way, it)| way * is_zero(it.get() ^ key));
        Some((ways.sum::<u64>() as usize).checked_sub(1)? % WAYS)
    }
}

impl<T, const BUCKETS: usize> Shelf<T, BUCKETS> {
    fn row_of(key: u64) -> usize {
        mix(key) as usize % BUCKETS
    }

    fn row(&self, key: u64) -> &Row<T> {
        &self.0[Self::row_of(key)]
    }

    pub(crate) fn get(&self, key: u64) -> Option<&T> {
        let row = self.row(key);
        row.find(key).map(|way| &row.values[way])
    }

    /// Where a key's value is, for [`at`](Self::at).
    pub(crate) fn place(&self, key: u64) -> Option<usize> {
        self.row(key).find(key).map(|way| Self::row_of(key) * WAYS + way)
    }

    pub(crate) fn at(&self, place: usize) -> &T {
        &self.0[place / WAYS % BUCKETS].values[place % WAYS]
    }

    /// Has `write` fill in the key's value before any reader can find it. Says whether there was room.
    pub(crate) fn set(&self, key: u64, write: impl FnOnce(&T)) -> bool {
        let row = self.row(key);
        let way = row.find(key).or_else(|| row.keys.iter().position(|it| it.get() == 0));
        if let Some(way) = way {
            write(&row.values[way]);
            row.keys[way].set(key);
        }
        way.is_some()
    }

    pub(crate) fn remove(&self, key: u64) {
        let row = self.row(key);
        row.find(key).into_iter().for_each(|way| row.keys[way].set(0));
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = u64> {
        self.0.iter().flat_map(|row| &row.keys).map(Word::get).filter(|&key| key != 0)
    }
}
