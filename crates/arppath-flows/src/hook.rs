//! What a [`Run`] needs from whatever runs it.

use arppath_common::verifier::opaque;
use arppath_common::{Instant, PortId};

use crate::layout::Root;
use crate::memory::{Address, Page, Shared};
use crate::run::{Output, Run};

/// A part of the work. The kernel makes each a function of its own, which is verified once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "only `Run::perform` tells them apart")]
pub enum Part {
    Step,
    Parse,
    ParseIpv6,
    ParseTransport,
    Find,
    Edit,
    Reshape,
    MendCrc,
    EnterGroup,
    NextBucket,
    Meter,
    Send,
    Deliver,
}

/// What happens to a frame, for a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// In this table it matches the entry at this address, or none.
    Table(u8, Address),
    /// The action set starts.
    ActionSet,
    /// It comes to the group whose head is here.
    Group(Address),
    /// And to the bucket at this address.
    Bucket(Address),
}

/// The pages, wherever they are.
pub trait Memory<'m> {
    /// A page that exists.
    fn page(&self, index: u32) -> Option<&'m Page>;

    /// What lies at an address.
    fn at<T: Shared>(&self, address: Address) -> Option<&'m T> {
        const { assert!(T::WORDS <= Page::OVERHANG) };
        let page = self.page(address.0 >> Address::WORD_BITS)?;
        // The verifier must see the bound of the very register that is added.
        let word = opaque(u64::from(address.0) % (1 << Address::WORD_BITS)) as usize;
        // SAFETY: `T` is words, and ends within the overhang.
        (word < Page::WORDS).then(|| unsafe { &*page.0.as_ptr().add(word).cast() })
    }

    /// The start of the first page.
    fn root(&self) -> Option<&'m Root> {
        const { assert!(Root::WORDS < Page::WORDS) };
        // SAFETY: the root is words, and fits.
        self.page(0).map(|page| unsafe { &*page.0.as_ptr().cast() })
    }
}

/// A place where frames run through the tables: XDP, tc or the agent.
pub trait Hook<'m>: Memory<'m> + Sized {
    /// Sends the [packet](Run::packet), where [`Hybrid::verdict`](crate::Hybrid::verdict) says. With `is_last`, nothing more is done with the frame.
    fn send(&mut self, run: &mut Run, output: Output, is_last: bool);

    /// Whether a port has a carrier, and any neighbour on it answers Hellos.
    fn is_live(&self, port: PortId) -> bool;

    /// The time on the finest clock that there is.
    fn clock(&self, now: Instant) -> Instant {
        now
    }

    /// Whether it can send a frame more than once.
    fn can_copy(&self) -> bool {
        true
    }

    /// Whether the frame's transport checksum has been left to a NIC, and so has only the sum of the
    /// pseudo-header.
    fn is_checksum_unfinished(&mut self) -> bool {
        false
    }

    /// Hears of each step.
    fn note(&mut self, _note: Note) {}

    /// Calls [`Run::perform`].
    fn call(&mut self, part: Part, run: &mut Run) {
        run.perform(part, self);
    }
}
