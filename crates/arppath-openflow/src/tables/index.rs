//! One table's flows by mask and value, here and in the pages. `classifier.rs` of `arppath-flows`
//! searches the latter.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::mem;

use arppath_common::Word;
use arppath_flows::key::{self, Key};
use arppath_flows::layout::{Link, Tuple};
use arppath_flows::{Address, Shared};

use super::heap::{Full, Heap};
use crate::wire::features::MAX_FLOWS;
use crate::wire::matching::Pattern;

/// A frame may cost a hash probe for each.
const MAX_MASKS: usize = 4096;
/// The slot of a flow that has gone.
const VACATED: Link = Link { address: Address::NONE, number: 1 };

/// How many words of a key a mask needs.
pub(super) fn len_of(mask: &Key) -> usize {
    let used = mask.iter().rposition(|&word| word != 0).unwrap_or(0);
    key::TIERS.into_iter().find(|tier| tier.contains(&used)).map_or(key::WORDS, |tier| tier.end)
}

#[derive(Debug, Default)]
pub(super) struct Index {
    masks: BTreeMap<Key, Mask>,
    pub(super) len: usize,
    /// What frames read of `masks`.
    directory: Address,
    is_directory_stale: bool,
}

/// The flows that have one mask.
#[derive(Debug)]
struct Mask {
    /// Of those with one value, only the first has a slot.
    flows: BTreeMap<(Key, Reverse<u16>), Address>,
    /// How many have each priority.
    priorities: BTreeMap<u16, usize>,
    slots: Slots,
}

/// A hash table in the pages.
#[derive(Debug)]
struct Slots {
    tuple: Address,
    /// How many are not zero.
    used: usize,
}

impl Index {
    pub(super) fn get(&self, pattern: &Pattern, priority: u16) -> Option<Address> {
        self.masks.get(&pattern.mask)?.flows.get(&(pattern.value, Reverse(priority))).copied()
    }

    /// The flows that match no frame which `pattern` does not.
    pub(super) fn covered_by(&self, pattern: &Pattern) -> Vec<Address> {
        let mut found = Vec::new();
        for (&mask, flows) in &self.masks {
            if mask == pattern.mask {
                found.extend(flows.with(pattern.value));
            } else if mask.iter().zip(pattern.mask).all(|(has, needed)| needed & !has == 0) {
                let all = flows.flows.iter();
                found.extend(
                    all.filter(|((value, _), _)| pattern.covers(&Pattern { value: *value, mask }))
                        .map(|it| it.1),
                );
            }
        }
        found
    }

    /// Whether a flow with another match and this priority could take the same frame.
    pub(super) fn overlaps(&self, pattern: &Pattern, priority: u16) -> bool {
        self.masks.iter().any(|(&mask, Mask { flows, priorities, .. })| {
            let overlaps = |&(value, Reverse(other)): &(Key, _)| {
                other == priority && pattern.overlaps(&Pattern { value, mask })
            };
            mask != pattern.mask && priorities.contains_key(&priority) && flows.keys().any(overlaps)
        })
    }

    /// Makes sure that one more flow can be [`insert`](Self::insert)ed. It is a change of its own,
    /// which no frame can tell.
    pub(super) fn reserve(&mut self, heap: &mut Heap, mask: &Key) -> Result<(), Full> {
        let is_new = !self.masks.contains_key(mask);
        if self.len >= MAX_FLOWS || (is_new && self.masks.len() >= MAX_MASKS) {
            return Err(Full);
        }
        let reserved = match self.masks.get_mut(mask) {
            Some(flows) => flows.slots.reserve(heap),
            None => Slots::new(heap, mask).map(|slots| {
                let (flows, priorities) = Default::default();
                self.masks.insert(*mask, Mask { flows, priorities, slots });
                self.is_directory_stale = true;
            }),
        };
        heap.end_change(reserved.is_ok());
        reserved
    }

    /// Whether a flow with this mask and priority would need a new directory.
    pub(super) fn outranks(&self, mask: &Key, priority: u16) -> bool {
        self.is_directory_stale
            || self.masks.get(mask).is_none_or(|it| it.rank() <= priority.into())
    }

    /// Frames are sure to find it once the directory has been [`publish`](Self::publish)ed.
    pub(super) fn insert(&mut self, heap: &Heap, pattern: &Pattern, priority: u16, entry: Address) {
        self.len += 1;
        self.change(heap, pattern, |mask| {
            mask.flows.insert((pattern.value, Reverse(priority)), entry);
            *mask.priorities.entry(priority).or_default() += 1;
        });
    }

    pub(super) fn remove(&mut self, heap: &Heap, pattern: &Pattern, priority: u16) {
        self.len -= 1;
        self.change(heap, pattern, |mask| {
            mask.flows.remove(&(pattern.value, Reverse(priority)));
            if mask.priorities.entry(priority).and_modify(|count| *count -= 1).or_default() == &0 {
                mask.priorities.remove(&priority);
            }
        });
    }

    fn change(&mut self, heap: &Heap, pattern: &Pattern, edit: impl FnOnce(&mut Mask)) {
        let Some(mask) = self.masks.get_mut(&pattern.mask) else { return };
        let (rank, old) = (mask.rank(), mask.with(pattern.value).next());
        edit(mask);
        let new = mask.with(pattern.value).next();
        let hash = key::hash(heap.root().seed.get(), len_of(&pattern.mask), |at| pattern.value[at]);
        mask.slots.replace(heap, hash, old, new);
        self.is_directory_stale |= mask.rank() != rank;
    }

    /// Room for the next directory.
    pub(super) fn draft_directory(&self, heap: &mut Heap) -> Result<Address, Full> {
        heap.allocate(self.masks.len() + 1)
    }

    /// Has frames search the masks as they are now, the best first.
    pub(super) fn publish(&mut self, heap: &mut Heap, table: u8, block: Address) {
        let empty: Vec<_> = self.masks.extract_if(.., |_, mask| mask.flows.is_empty()).collect();
        let link = |mask: &Mask| Link { address: mask.slots.tuple, number: mask.rank() };
        let mut links: Vec<_> = self.masks.values().map(link).collect();
        links.sort_by_key(|link| Reverse(link.number));
        links.iter().zip(heap.words(block)).for_each(|(link, word)| link.store(word));
        let first = if links.is_empty() { Address::NONE } else { block };
        heap.root().directories[usize::from(table)].set(first.0.into());

        heap.retire(mem::replace(&mut self.directory, block));
        for (_, Mask { slots, .. }) in empty {
            heap.retire(slots.array(heap).address);
            heap.retire(slots.tuple);
        }
        self.is_directory_stale = false;
    }

    /// The same, if it is needed. With no room the old directory stays, which is only slower as long
    /// as flows have only gone. Says whether it is up to date.
    pub(super) fn tidy(&mut self, heap: &mut Heap, table: u8) -> bool {
        if self.is_directory_stale
            && let Ok(block) = self.draft_directory(heap)
        {
            self.publish(heap, table, block);
            heap.end_change(true);
        }
        !self.is_directory_stale
    }
}

impl Mask {
    /// The flows with a value, the best first.
    fn with(&self, value: Key) -> impl Iterator<Item = Address> {
        self.flows.range((value, Reverse(u16::MAX))..=(value, Reverse(0))).map(|it| *it.1)
    }

    /// One more than the best priority, or 0.
    fn rank(&self) -> u32 {
        self.priorities.last_key_value().map_or(0, |(&best, _)| u32::from(best) + 1)
    }
}

impl Slots {
    const FEWEST: usize = 8;

    fn new(heap: &mut Heap, mask: &Key) -> Result<Self, Full> {
        let (block, array) = (heap.allocate(Tuple::WORDS)?, heap.allocate(Self::FEWEST)?);
        let tuple: &Tuple = heap.at(block);
        tuple.mask.iter().zip(mask).for_each(|(word, &bits)| word.set(bits));
        tuple.len.set(len_of(mask) as u64);
        Link { address: array, number: Self::FEWEST as u32 - 1 }.store(&tuple.slots);
        Ok(Self { tuple: block, used: 0 })
    }

    fn array(&self, heap: &Heap) -> Link {
        Link::within(&heap.at::<Tuple>(self.tuple).slots)
    }

    /// Keeps half of them zero, so that every search is short and ends.
    fn reserve(&mut self, heap: &mut Heap) -> Result<(), Full> {
        let old = self.array(heap);
        if 2 * self.used <= old.number as usize {
            return Ok(());
        }
        let links = heap.words(old.address).map(Link::within);
        let links: Vec<_> = links.filter(|link| link.address != Address::NONE).collect();
        // With room for a quarter more, but for the largest, which is all that a page holds.
        let count =
            (links.len() * 5 / 2 + 2).min(2 * MAX_FLOWS).next_power_of_two().max(Self::FEWEST);
        let new = Link { address: heap.allocate(count)?, number: count as u32 - 1 };
        links.iter().for_each(|link| link.store(find(heap, new, link.number, Address::NONE)));
        new.store(&heap.at::<Tuple>(self.tuple).slots);
        heap.retire(old.address);
        self.used = links.len();
        Ok(())
    }

    fn replace(&mut self, heap: &Heap, hash: u32, old: Option<Address>, new: Option<Address>) {
        let slot = find(heap, self.array(heap), hash, old.unwrap_or(Address::NONE));
        self.used += usize::from(slot.get() == 0);
        new.map_or(VACATED, |address| Link { address, number: hash }).store(slot);
    }
}

/// The first slot on a hash's way that has this entry, or that has none.
fn find(heap: &Heap, array: Link, hash: u32, entry: Address) -> &Word {
    let slot =
        |step| heap.at(array.address.plus((hash.wrapping_add(step) & array.number) as usize));
    (0..=array.number)
        .map(slot)
        .find(|&slot| Address::within(slot) == entry)
        .expect("half are free")
}
