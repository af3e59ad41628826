//! Blocks of the shared pages.
//!
//! A word before each block has its length, and says whether it is a record. So the next agent of a
//! pinned switch can walk the pages. A block that frames may be reading is *retired*, and is used again
//! only after they have all left.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{io, mem};

use arppath_common::Word;
use arppath_flows::layout::Root;
use arppath_flows::{Address, Memory, Page, Shared};

use crate::pages::Pages;

/// Waiting for frames to leave takes some milliseconds, so for fewer words a new page is better.
const WORTH_RECYCLING: usize = 1 << 16;
const IS_RECORD: u64 = 1 << 32;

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
    /// What has been handed out since the last change ended.
    draft: Vec<Address>,
}

impl Heap {
    /// Also gives the blocks that an earlier agent left. They are the caller's to keep or retire.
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
        let (free, retired, draft) = Default::default();
        Ok((Self { pages, tops, free, retired, retired_words: 0, draft }, blocks))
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
        (0..len_in(self.header(block))).map(move |index| self.at(block.plus(index)))
    }

    pub(super) fn is_record(&self, block: Address) -> bool {
        self.header(block).get() & IS_RECORD != 0
    }

    pub(super) fn mark_as_record(&self, block: Address) {
        self.header(block).set(self.header(block).get() | IS_RECORD);
    }

    /// A block of at least so many zeros, for the change that is being made.
    pub(super) fn allocate(&mut self, words: usize) -> Result<Address, Full> {
        let len =
            if words <= 64 { words.max(1).next_multiple_of(2) } else { words.next_power_of_two() };
        let block = (self.reuse(len, len).or_else(|| self.carve(len)))
            .or_else(|| self.recycle(WORTH_RECYCLING).and_then(|()| self.reuse(len, len)))
            .or_else(|| self.grow().and_then(|()| self.carve(len)))
            .or_else(|| self.reuse(len, usize::MAX))
            .or_else(|| self.recycle(1).and_then(|()| self.reuse(len, usize::MAX)));
        self.draft.extend(block);
        block.ok_or(Full)
    }

    /// Ends a change. One that has failed has shown no frame any of its blocks.
    pub(super) fn end_change(&mut self, is_kept: bool) {
        for block in mem::take(&mut self.draft).into_iter().filter(|_| !is_kept) {
            self.release(block);
        }
    }

    /// Takes back a block that no new frame can reach.
    pub(super) fn retire(&mut self, block: Address) {
        if block != Address::NONE {
            let len = len_in(self.header(block));
            self.header(block).set(len as u64);
            self.retired_words += len;
            self.retired.push(block);
        }
    }

    fn release(&mut self, block: Address) {
        self.free.entry(len_in(self.header(block))).or_default().push(block);
    }

    fn header(&self, block: Address) -> &Word {
        self.at(Address(block.0 - 1))
    }

    fn reuse(&mut self, least: usize, most: usize) -> Option<Address> {
        let block = self.free.range_mut(least..=most).find_map(|(_, blocks)| blocks.pop())?;
        self.words(block).for_each(|word| word.set(0));
        Some(block)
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
        mem::take(&mut self.retired).into_iter().for_each(|block| self.release(block));
        self.retired_words = 0;
        Some(())
    }

    fn grow(&mut self) -> Option<()> {
        let index = Some(self.tops.len() as u32).filter(|&index| index < Page::MAX)?;
        self.pages.add(index).ok().map(|()| self.tops.push(0))
    }
}

fn len_in(header: &Word) -> usize {
    header.get() as u32 as usize
}
