//! Tuple space search: one hash probe for each distinct mask of a table, from the mask with the
//! best flow down, until no mask that is left can do better.

use arppath_common::Word;
use arppath_common::verifier::repeat_while;

use crate::hook::{Hook, Memory};
use crate::key;
use crate::layout::{Entry, Link, Tuple};
use crate::memory::Address;
use crate::run::{Run, Search};

/// Far more than a search takes.
const MAX_TURNS: u32 = 1 << 20;

impl Run {
    /// Finds the best flow of the present table.
    pub(crate) fn find<'m>(&mut self, hook: &impl Hook<'m>) -> Option<()> {
        let root = hook.root()?;
        let link = Address::within(&root.directories[usize::from(self.report.table as u8)]);
        self.search = Search { link, ..Search::default() };
        if link != Address::NONE {
            self.complete_key();
            let seed = root.seed.get();
            repeat_while(MAX_TURNS, || self.probe(hook, seed).is_some());
        }
        Some(())
    }

    /// Looks in one slot. Gives nothing once the search is over.
    fn probe<'m>(&mut self, memory: &impl Memory<'m>, seed: u64) -> Option<()> {
        let (search, key) = (&mut self.search, &self.key);
        let [this, next, _]: &[Word; 3] = memory.at(search.link)?;
        let tuple: &Tuple = memory.at(Address::within(this))?;
        let masked = |at: usize| key[at] & tuple.mask[at].get();
        let hash = key::hash(seed, tuple.len.get() as usize, masked);

        let slots = Link::within(&tuple.slots);
        let index = hash.wrapping_add(search.probes) & slots.number;
        let slot = Link::within(memory.at(slots.address.plus(index as usize))?);
        search.probes += 1;
        if slot.address == Address::NONE {
            // A removed flow leaves a number, and the search goes on past it.
            if slot.number != 0 {
                return Some(());
            }
        } else if slot.number != hash {
            return Some(());
        } else {
            let entry: &Entry = memory.at(slot.address)?;
            let differ = |bits, at: usize| bits | (masked(at) ^ entry.value[at].get());
            if key::fold(tuple.len.get() as usize, 0, differ) != 0 {
                return Some(());
            }
            let rank = Link::within(&entry.program).number;
            if rank > search.best_rank {
                (search.best, search.best_rank) = (slot.address, rank);
            }
        }
        (search.link, search.probes) = (search.link.plus(1), 0);
        (Link::within(next).number > search.best_rank).then_some(())
    }
}
