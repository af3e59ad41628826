//! Blocks of the shared pages.
//!
//! A word before each block has its length, and says whether it is a record or unused. So the next agent
//! of a pinned switch can walk the pages. A block that frames may be reading is *retired*, and is used
//! again only after they have all left.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{io, mem};

use arppath_common::Word;
use arppath_flows::layout::Root;
use arppath_flows::{Address, Memory, Page, Shared};

use crate::pages::Pages;

/// Waiting for frames to leave takes some milliseconds, so for fewer words a new page is better.
const WORTH_RECYCLING: usize = 1 << 16;
/// The other half is for the next agent, which compiles everything again before the old form goes.
const MOST_IN_USE: usize = Page::MAX as usize * Page::WORDS / 2;
const IS_RECORD: u64 = 1 << 32;
const IS_UNUSED: u64 = 1 << 33;

/// There is no room.
#[derive(Clone, Copy, Debug)]
pub(super) struct Full;

#[derive(Debug)]
pub(super) struct Heap {
    pages: Arc<dyn Pages>,
    /// For each page, where its unused words start.
    tops: Vec<usize>,
    /// By length.
    free: BTreeMap<usize, Vec<Address>>,
    retired: Vec<Address>,
    retired_words: usize,
    used_words: usize,
    most_in_use: usize,
    /// What has been handed out since the last change ended.
    draft: Vec<Address>,
}

impl Heap {
    /// Also gives the blocks that an earlier agent was using, for [`settle`](Self::settle).
    pub(super) fn open(pages: Arc<dyn Pages>) -> io::Result<(Self, Vec<Address>)> {
        if pages.get(0).is_none() {
            pages.add(0)?;
        }
        let (mut tops, mut blocks) = (Vec::new(), Vec::new());
        for (index, Page(words)) in
            (0..Page::MAX).map_while(|index| Some((index, pages.get(index)?)))
        {
            let mut top = if index == 0 { Root::WORDS } else { 0 };
            while let Some(len @ 1..) = words[..Page::WORDS].get(top).map(len_in) {
                blocks.push(Address::new(index, top + 1));
                top += 1 + len;
            }
            tops.push(top);
        }
        let (free, retired, retired_words, used_words, draft) = Default::default();
        let most_in_use = usize::MAX;
        let mut heap =
            Self { pages, tops, free, retired, retired_words, used_words, most_in_use, draft };
        heap.used_words = blocks.iter().map(|&block| heap.len_of(block)).sum();
        let (unused, used): (Vec<_>, _) =
            blocks.into_iter().partition(|&block| heap.header(block).get() & IS_UNUSED != 0);
        unused.into_iter().for_each(|block| heap.retire(block));
        Ok((heap, used))
    }

    /// Ends the taking over, with those of the earlier agent's blocks that are not kept.
    pub(super) fn settle(&mut self, old: impl Iterator<Item = Address>) {
        old.for_each(|block| self.retire(block));
        self.most_in_use = MOST_IN_USE;
    }

    pub(super) fn pages(&self) -> &dyn Pages {
        &*self.pages
    }

    pub(super) fn root(&self) -> &Root {
        self.pages().root().expect("the first page was made")
    }

    pub(super) fn at<T: Shared>(&self, address: Address) -> &T {
        self.pages().at(address).expect("addresses come from this heap")
    }

    /// The words of a block.
    pub(super) fn words(&self, block: Address) -> impl Iterator<Item = &Word> {
        (0..self.len_of(block)).map(move |index| self.at(block.plus(index)))
    }

    pub(super) fn is_record(&self, block: Address) -> bool {
        self.header(block).get() & IS_RECORD != 0
    }

    pub(super) fn mark_as_record(&self, block: Address) {
        self.header(block).set(self.header(block).get() | IS_RECORD);
    }

    /// Refuses at once what is sure not to fit: so many blocks of so many words.
    pub(super) fn check_room(&self, count: usize, words: usize) -> Result<(), Full> {
        let wanted = count.saturating_mul(rounded(words));
        if wanted <= self.most_in_use.saturating_sub(self.used_words) { Ok(()) } else { Err(Full) }
    }

    /// A block of at least so many zeros, for the change that is being made.
    pub(super) fn allocate(&mut self, words: usize) -> Result<Address, Full> {
        self.check_room(1, words)?;
        let len = rounded(words);
        let block = (self.reuse(len, len).or_else(|| self.carve(len)))
            .or_else(|| self.recycle(WORTH_RECYCLING).and_then(|()| self.reuse(len, len)))
            .or_else(|| self.reuse(len, usize::MAX))
            .or_else(|| self.grow().and_then(|()| self.carve(len)))
            .or_else(|| self.merge().and_then(|()| self.reuse(len, usize::MAX)))
            .ok_or(Full)?;
        self.used_words += self.len_of(block);
        self.draft.push(block);
        Ok(block)
    }

    /// Ends a change. One that has failed has shown no frame any of its blocks.
    pub(super) fn end_change(&mut self, is_kept: bool) {
        self.root().changes.add(is_kept.into());
        for block in mem::take(&mut self.draft).into_iter().filter(|_| !is_kept) {
            self.used_words -= self.len_of(block);
            self.release(block, self.len_of(block));
        }
    }

    /// Takes back a block that no new frame can reach.
    pub(super) fn retire(&mut self, block: Address) {
        if block != Address::NONE {
            let len = self.len_of(block);
            self.header(block).set(len as u64 | IS_UNUSED);
            self.root().changes.add(1);
            self.used_words -= len;
            self.retired_words += len;
            self.retired.push(block);
        }
    }

    fn release(&mut self, block: Address, len: usize) {
        self.header(block).set(len as u64 | IS_UNUSED);
        self.free.entry(len).or_default().push(block);
    }

    fn len_of(&self, block: Address) -> usize {
        len_in(self.header(block))
    }

    fn header(&self, block: Address) -> &Word {
        self.at(Address(block.0 - 1))
    }

    /// Takes the first `len` words of the shortest free block that has them, and at most `most`.
    fn reuse(&mut self, len: usize, most: usize) -> Option<Address> {
        let (&whole, blocks) = self.free.range_mut(len..=most).next()?;
        let block = blocks.pop()?;
        if blocks.is_empty() {
            self.free.remove(&whole);
        }
        let is_split = whole > len + 1;
        if is_split {
            self.release(block.plus(len + 1), whole - len - 1);
        }
        self.header(block).set(if is_split { len } else { whole } as u64);
        self.words(block).for_each(|word| word.set(0));
        Some(block)
    }

    /// Joins the unused blocks that are neighbours.
    fn merge(&mut self) -> Option<()> {
        self.recycle(1);
        let mut blocks: Vec<_> = mem::take(&mut self.free).into_values().flatten().collect();
        blocks.sort_unstable();
        let runs: Vec<_> = blocks
            .chunk_by(|&first, &next| first.plus(self.len_of(first) + 1) == next)
            .map(|run| (run[0], run.iter().map(|&it| 1 + self.len_of(it)).sum::<usize>() - 1))
            .collect();
        runs.into_iter().for_each(|(block, len)| self.release(block, len));
        (!self.free.is_empty()).then_some(())
    }

    fn carve(&mut self, len: usize) -> Option<Address> {
        let (page, top) =
            (0..).zip(&mut self.tops).find(|(_, top)| **top + 1 + len <= Page::WORDS)?;
        let block = Address::new(page, *top + 1);
        *top += 1 + len;
        self.header(block).set(len as u64);
        Some(block)
    }

    fn recycle(&mut self, least_words: usize) -> Option<()> {
        (self.retired_words >= least_words).then(|| self.pages.synchronize())?.ok()?;
        for block in mem::take(&mut self.retired) {
            self.release(block, self.len_of(block));
        }
        self.retired_words = 0;
        Some(())
    }

    fn grow(&mut self) -> Option<()> {
        let index = Some(self.tops.len() as u32).filter(|&index| index < Page::MAX)?;
        self.pages.add(index).ok().map(|()| self.tops.push(0))
    }
}

/// Few lengths, so that a freed block is likely to suit the next.
fn rounded(words: usize) -> usize {
    if words <= 64 { words.max(1).next_multiple_of(2) } else { words.next_power_of_two() }
}

fn len_in(header: &Word) -> usize {
    header.get() as u32 as usize
}
