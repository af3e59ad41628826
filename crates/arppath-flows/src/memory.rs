//! The memory that the agent writes and frames read. It grows a page at a time, so a switch with
//! few flows is small.

use arppath_common::Word;

/// A page, with room after its last block for any [`Shared`] but the root to overhang.
#[derive(Debug)]
#[repr(C)]
pub struct Page(pub [Word; Self::WORDS + Self::OVERHANG]);

impl Page {
    /// How many pages there may be.
    pub const MAX: u32 = 256;
    /// The words that blocks may take: 4 MiB, and a few for the head of a block that large.
    pub const WORDS: usize = (1 << 19) + 8;
    pub(crate) const OVERHANG: usize = 24;
}

/// A [`Page`], as the value of a map.
pub type PageWords = [u64; size_of::<Page>() / 8];

/// The place of a word. Zero is none, since the root is there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Address(pub u32);

impl Address {
    /// No place.
    pub const NONE: Self = Self(0);
    pub(crate) const WORD_BITS: u32 = 20;

    /// That of a word in a page.
    pub const fn new(page: u32, word: usize) -> Self {
        Self((page << Self::WORD_BITS) | word as u32)
    }

    /// That in the low half of a word.
    pub fn within(word: &Word) -> Self {
        Self(word.get() as u32)
    }

    /// The address so many words on.
    pub const fn plus(self, words: usize) -> Self {
        Self(self.0.wrapping_add(words as u32))
    }

    /// The address of an item of the array that starts here.
    pub const fn item<T: Shared>(self, index: usize) -> Self {
        self.plus(index * T::WORDS)
    }
}

/// Something that lies in a [`Page`].
///
/// # Safety
/// It must be made of [`Word`]s alone.
pub unsafe trait Shared: Sized {
    /// Its length.
    const WORDS: usize = size_of::<Self>() / size_of::<Word>();
}
