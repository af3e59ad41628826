//! A program's counters, meters and registers, which the kernel's code and the interpreter share.

use std::sync::Arc;

use arppath_common::Word;
use arppath_v1model::{Books, Crc, Meter};
use num_bigint::BigUint;

use crate::program::{Cells, Program};

/// The words of one program.
#[derive(Clone)]
pub struct Memory(Arc<dyn AsRef<[Word]> + Send + Sync>);

impl std::fmt::Debug for Memory {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Memory").finish_non_exhaustive()
    }
}

impl Memory {
    /// Over words that the caller has, of which there must be [`Program::words`].
    pub fn new(words: impl AsRef<[Word]> + Send + Sync + 'static) -> Self {
        Self(Arc::new(words))
    }

    /// Of its own. Pages that are never written cost nothing.
    pub fn zeroed(program: &Program) -> Self {
        // SAFETY: a word is an atomic integer.
        Self::new(unsafe { Box::<[Word]>::new_zeroed_slice(program.words()).assume_init() })
    }

    /// Takes the values of another memory of the same program.
    pub fn copy_from(&self, other: &Self) {
        let pairs =
            self.words().iter().zip(other.words()).filter(|(own, other)| own.get() != other.get());
        pairs.for_each(|(own, other)| own.set(other.get()));
    }

    /// What the architecture keeps there.
    pub fn books(&self) -> &Books {
        // SAFETY: `Books` is all words.
        unsafe { view(self.words()) }
    }

    /// A counter's frames and bytes.
    pub fn count(&self, counters: Cells, index: u32) -> Option<[u64; 2]> {
        Some(self.cell(counters, index)?.first_chunk()?.each_ref().map(Word::get))
    }

    /// Sets them.
    pub fn set_count(&self, counters: Cells, index: u32, counts: [u64; 2]) -> Option<()> {
        self.cell(counters, index)?.iter().zip(counts).for_each(|(word, count)| word.set(count));
        Some(())
    }

    /// A register's value.
    pub fn register(&self, registers: Cells, index: u32) -> Option<BigUint> {
        let halves = |word: &Word| [word.get() as u32, (word.get() >> 32) as u32];
        Some(BigUint::new(self.cell(registers, index)?.iter().flat_map(halves).collect()))
    }

    /// Sets it to a value that fits.
    pub fn set_register(&self, registers: Cells, index: u32, value: &BigUint) -> Option<()> {
        let mut digits = value.iter_u64_digits();
        self.cell(registers, index)?.iter().for_each(|word| word.set(digits.next().unwrap_or(0)));
        Some(())
    }

    /// A meter.
    pub fn meter(&self, meters: Cells, index: u32) -> Option<&Meter> {
        // SAFETY: a `Meter` is all words.
        self.cell(meters, index).map(|words| unsafe { view(words) })
    }

    /// When an entry was last hit, in nanoseconds.
    pub fn last_hit(&self, hits: Cells, handle: u32) -> Option<&Word> {
        self.cell(hits, handle)?.first()
    }

    pub(crate) fn crc(&self, start: u32) -> &Crc {
        // SAFETY: a `Crc` is all words.
        unsafe { view(&self.words()[start as usize..]) }
    }

    pub(crate) fn cell(&self, cells: Cells, index: u32) -> Option<&[Word]> {
        let start = cells.start + Some(index).filter(|&it| it < cells.len)? * cells.stride;
        self.words().get(start as usize..(start + cells.stride) as usize)
    }

    fn words(&self) -> &[Word] {
        (*self.0).as_ref()
    }
}

/// # Safety
/// `T` must be made of words alone.
unsafe fn view<T>(words: &[Word]) -> &T {
    assert!(size_of_val(words) >= size_of::<T>(), "the loader has made room for it");
    // SAFETY: there are enough of them, and the caller vouches for the rest.
    unsafe { &*words.as_ptr().cast() }
}
