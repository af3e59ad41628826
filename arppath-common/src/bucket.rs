//! The path table's memory.

use crate::Word;
use crate::verifier::opaque;

/// Slots in a bucket.
pub(crate) const WAYS: u32 = 8;
/// An address goes to its first bucket, where it is found sooner, while that has fewer than this.
/// So many fill two cache lines. With one more, a full table now and then finds both buckets full.
pub(crate) const FIRST_BUCKET_LOAD: u32 = 5;

/// The storage for one entry. All zeros is a free slot.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct Slot {
    pub(crate) key: Word,
    pub(crate) route: Word,
    pub(crate) usage: Word,
}

/// The unit that the table is allocated in. All zeros is an empty bucket.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Bucket(pub(crate) [Slot; WAYS as usize]);

impl Bucket {
    pub(crate) fn position(&self, key: u64) -> Option<usize> {
        // BPF has no prefetch. This read has the second cache line come along with the first.
        self.0[FIRST_BUCKET_LOAD as usize - 1].key.get();
        self.0.iter().position(|slot| slot.key.get() == key)
    }

    /// How many slots hold `key`.
    pub(crate) fn count(&self, key: u64) -> u32 {
        self.0.iter().map(|slot| is_zero(slot.key.get() ^ key) as u32).sum()
    }
}

/// 1 or 0. Arithmetic, since the verifier would follow every combination of eight branches.
pub(crate) fn is_zero(bits: u64) -> u64 {
    (!bits & opaque(bits).wrapping_sub(1)) >> 63
}
