//! Groups: which buckets get a frame, and each from the frame as it came to the group.

use arppath_common::DropReason;
use arppath_common::verifier::repeat_while;

use crate::hook::{Hook, Note};
use crate::key;
use crate::layout::{Bucket, GroupKind, Head, Link, MAX_BUCKETS, MAX_CHAIN, port};
use crate::memory::Address;
use crate::run::{Phase, Run};

impl Run {
    pub(crate) fn enter_group<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        let head: &Head = hook.at(Address(self.op.operand))?;
        hook.note(Note::Group(Address(self.op.operand)));
        if self.is_charged() {
            head.tally.add(self.count());
        }
        let (buckets, count, kind) = head.body();
        let (next, end) = if kind == GroupKind::All as u16 || kind == GroupKind::Indirect as u16 {
            (0, count)
        } else {
            let chosen = self.choose(hook, buckets, count, kind == GroupKind::Select as u16)?;
            (chosen, count.min(chosen + 1))
        };
        if next == end {
            self.reason = DropReason::NoBucket as u8;
            return Some(());
        }
        let is_tail = self.is_at_tail();
        if is_tail && end - next == 1 {
            return self.start_bucket(hook, buckets.item::<Bucket>(next as usize));
        }
        let Some(call) = self.calls.get_mut(usize::from(self.depth)) else {
            self.stop(DropReason::CopyLimit);
            return Some(());
        };
        call.resume = if is_tail { Address::NONE } else { self.next };
        (call.buckets, call.next, call.end, call.cookie) = (buckets, next, end, self.report.cookie);
        call.packet.copy_from(&self.packet);
        (self.depth, self.phase) = (self.depth + 1, Phase::Bucket);
        Some(())
    }

    /// Goes on with the innermost group, or with what follows it.
    pub(crate) fn next_bucket<'m>(&mut self, hook: &mut impl Hook<'m>) -> Option<()> {
        let call = &mut self.calls[usize::from(self.depth).wrapping_sub(1) % MAX_CHAIN];
        let (bucket, is_over) =
            (call.buckets.item::<Bucket>(call.next as usize), call.next == call.end);
        call.next += 1;
        if is_over || (call.next == call.end && call.resume == Address::NONE) {
            self.depth -= 1;
        }
        (self.phase, self.next, self.report.cookie) = (Phase::Program, call.resume, call.cookie);
        if self.is_edited {
            self.packet.copy_from(&call.packet);
            self.note_edit();
        } else {
            self.packet.extent = call.packet.extent;
        }
        if is_over { Some(()) } else { self.start_bucket(hook, bucket) }
    }

    fn start_bucket<'m>(&mut self, hook: &mut impl Hook<'m>, address: Address) -> Option<()> {
        hook.note(Note::Bucket(address));
        self.ensure_parsed(hook);
        let bucket: &Bucket = hook.at(address)?;
        if self.is_charged() {
            bucket.tally.add(self.count());
        }
        (self.phase, self.next) = (Phase::Program, Address::within(&bucket.program));
        self.report.cookie = Self::NO_COOKIE;
        Some(())
    }

    /// Gives the index of a live bucket, or `count`. With `by_weight`, each takes the place of those
    /// before it by a chance that is its share of the weights so far, so one pass is enough.
    fn choose<'m>(
        &mut self,
        hook: &impl Hook<'m>,
        buckets: Address,
        count: u32,
        by_weight: bool,
    ) -> Option<u32> {
        let flow = self.flow_hash(hook.root()?.seed.get() ^ u64::from(self.op.operand));
        self.counters = [0, 0, count];
        repeat_while(count.min(MAX_BUCKETS as u32), || {
            let [next, total, chosen] = &mut self.counters;
            let index = core::mem::replace(next, *next + 1);
            let bucket = hook.at::<Bucket>(buckets.item::<Bucket>(index as usize));
            let Some(bucket) = bucket.filter(|bucket| is_live(hook, bucket)) else { return true };
            let weight = Link::within(&bucket.program).number;
            *total += weight;
            let chance = key::hash(flow.into(), 0, |_| index.into());
            if !by_weight || (u64::from(chance) * u64::from(*total)) >> 32 < weight.into() {
                *chosen = index;
            }
            by_weight
        });
        Some(self.counters[2])
    }

    /// Of the addresses, the protocol and the ports, which all frames of a flow share. A fragment
    /// counts without its ports, so that all fragments go one way.
    fn flow_hash(&self, seed: u64) -> u32 {
        const MASK: key::Key = key::FLOW;
        let mut hash = key::hash(seed, key::WORDS, |at| self.key[at] & MASK[at]);
        if !self.layers.is_fragment && self.layers.has_ports() {
            let ports = (key::SRC_PORT.of(&self.key) << 16) | key::DST_PORT.of(&self.key);
            hash = key::hash(hash.into(), 0, |_| ports);
        }
        hash
    }
}

/// One that watches nothing is live.
fn is_live<'m>(hook: &impl Hook<'m>, bucket: &Bucket) -> bool {
    let Link { address: group, number } = Link::within(&bucket.watch);
    let has_live_port =
        || hook.root().and_then(|root| root.find_port(number)).is_some_and(|id| hook.is_live(id));
    if group == Address::NONE {
        number == port::ANY || has_live_port()
    } else {
        hook.at::<Head>(group).is_some_and(|head| head.is_live.get() != 0) || has_live_port()
    }
}
