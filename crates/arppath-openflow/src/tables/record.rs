//! What the next agent of a pinned switch needs, since it cannot read the compiled form back.
//!
//! Each flow, group and meter has a record in the pages, with the message that would add it. A record
//! is written before frames see the change, and counts from one store, so a crash leaves no half of one.

use arppath_common::{Instant, Word};
use arppath_flows::Address;

use super::heap::{Full, Heap};

/// What a flow, a group or a meter keeps when it is modified.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Identity {
    /// Its entry or head, which has its counters.
    pub(crate) home: Address,
    pub(crate) added_at: Instant,
}

#[derive(Debug)]
pub(super) struct Record {
    pub(super) identity: Identity,
    /// Of two for one home, the higher holds.
    pub(super) revision: u64,
    pub(super) message: Vec<u8>,
}

impl Record {
    /// Writes one that does not count until it is [`commit`]ted. It is to replace the record `old`.
    pub(super) fn draft(
        heap: &mut Heap,
        Identity { home, added_at }: Identity,
        message: &[u8],
        old: Address,
    ) -> Result<Address, Full> {
        let revision =
            if old == Address::NONE { 0 } else { heap.at::<Word>(old.plus(2)).get() + 1 };
        let head = [home.0.into(), added_at.nanos(), revision, message.len() as u64];
        let block = heap.allocate(head.len() + message.len().div_ceil(8))?;
        // All these messages are a multiple of 8 long.
        let body = message.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        heap.words(block).zip(head.into_iter().chain(body)).for_each(|(word, bits)| word.set(bits));
        Ok(block)
    }

    pub(super) fn read(heap: &Heap, block: Address) -> Option<Self> {
        let mut words = heap.is_record(block).then(|| heap.words(block))?.map(Word::get);
        let (home, added_at) = (Address(words.next()? as u32), Instant::from_nanos(words.next()?));
        let (revision, len) = (words.next()?, words.next()? as usize);
        let message = words.flat_map(u64::to_le_bytes).take(len).collect();
        Some(Self { identity: Identity { home, added_at }, revision, message })
    }
}

pub(super) fn commit(heap: &mut Heap, new: Address, old: Address) {
    heap.mark_as_record(new);
    heap.retire(old);
}
