//! What lies in the pages. The agent fills a block before it stores its address, and uses a block
//! again only when no frame can be reading it, so frames take no lock.
//!
//! ```text
//! Root -> directory -> Tuple -> slots -> Entry -> program -> Head -> Group -> program
//!         a table's    one mask  a hash   a flow   its Ops           Meter
//! ```

use arppath_common::rules::{Tally, TokenBucket};
use arppath_common::{Instant, MacAddr, PortId, Word};

use crate::key;
use crate::memory::{Address, Shared};

/// The version of all this, and of the agent's records. A change to either raises it.
pub const VERSION: u64 = 1;
/// How many flow tables there are.
pub const TABLES: u8 = 254;
/// How many groups one frame may be within.
pub const MAX_CHAIN: usize = 8;
/// How many buckets a group may have.
pub const MAX_BUCKETS: usize = 256;
/// How many bands a meter may have.
pub const MAX_BANDS: usize = 8;
/// How many copies of one frame may leave.
pub const MAX_COPIES: u32 = 1024;

/// OpenFlow's reserved port numbers.
#[allow(missing_docs, reason = "they have OpenFlow's names")]
pub mod port {
    /// The highest that is not reserved.
    pub const MAX: u32 = 0xffff_ff00;
    pub const IN_PORT: u32 = 0xffff_fff8;
    pub const TABLE: u32 = 0xffff_fff9;
    pub const NORMAL: u32 = 0xffff_fffa;
    pub const FLOOD: u32 = 0xffff_fffb;
    pub const ALL: u32 = 0xffff_fffc;
    pub const CONTROLLER: u32 = 0xffff_fffd;
    pub const LOCAL: u32 = 0xffff_fffe;
    pub const ANY: u32 = 0xffff_ffff;
}

/// The bits of a port's configuration.
#[allow(missing_docs, reason = "they have OpenFlow's names")]
pub mod config {
    pub const PORT_DOWN: u32 = 1;
    pub const NO_RECV: u32 = 1 << 2;
    pub const NO_FWD: u32 = 1 << 5;
    pub const NO_PACKET_IN: u32 = 1 << 6;
}

/// Where everything is found from.
#[derive(Debug)]
#[repr(C)]
pub struct Root {
    /// The [`VERSION`], or 0 in a new page.
    pub version: Word,
    /// Some of the constants below.
    pub flags: Word,
    /// It rises after each change that could alter a frame's fate.
    pub changes: Word,
    /// A secret, for the hashes.
    pub seed: Word,
    /// The time until which a controller is taken to be there. The agent keeps it ahead.
    pub controller_until: Word,
    /// The highest id of a port.
    pub last_port: Word,
    /// For each table, an array of [`Link`]s to its tuples, best first, that ends with a zero.
    pub directories: [Word; 256],
    ports: [Word; 256],
    /// How many frames have matched no flow, for each table.
    pub misses: [Word; 256],
    /// And how many have matched flows that are gone. Only the agent counts these.
    pub past_matches: [Word; 256],
    /// See [`Root::claim`].
    origins: [Word; 256],
    /// The id of each port number, a byte each.
    ids: [Word; 1 << 13],
}

/// A port, as OpenFlow sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// Its number, or 0 if there is no such port.
    pub number: u32,
    /// Some of the bits in [`config`].
    pub config: u32,
}

impl Root {
    /// A frame that matches no flow goes to `NORMAL`.
    pub const IS_HYBRID: u64 = 1;
    /// The ports send Hellos, and floods race.
    pub const USES_ARP_PATH: u64 = 2;
    /// IP fragments are dropped before the tables.
    pub const DROPS_FRAGMENTS: u64 = 4;
    /// Some controller wants the frames whose TTL runs out.
    pub const REPORTS_TTL: u64 = 8;

    /// Whether a flag is set.
    pub fn has(&self, flag: u64) -> bool {
        self.flags.get() & flag != 0
    }

    /// Sets or clears it.
    pub fn set(&self, flag: u64, is_set: bool) {
        self.flags.set(if is_set { self.flags.get() | flag } else { self.flags.get() & !flag });
        self.changes.add(1);
    }

    /// The port with an id.
    pub fn port(&self, id: PortId) -> Port {
        let word = self.ports[id.index()].get();
        Port { number: word as u32, config: (word >> 32) as u32 }
    }

    /// Adds, changes or removes it.
    pub fn set_port(&self, id: PortId, port: Port) {
        self.ports[id.index()].set((u64::from(port.config) << 32) | u64::from(port.number));
        let (ids, shift) = self.id_of(port.number);
        ids.set((ids.get() & !(0xff << shift)) | (u64::from(id.get()) << shift));
        let last = PortId::all().filter(|&id| self.port(id).number != 0).last();
        self.last_port.set(last.map_or(0, PortId::get).into());
        self.changes.add(1);
    }

    /// The id of the port with a number.
    pub fn find_port(&self, number: u32) -> Option<PortId> {
        let (ids, shift) = self.id_of(number);
        PortId::new((ids.get() >> shift) as u8)
            .filter(|&id| number != 0 && self.port(id).number == number)
    }

    /// No port's number has the low half of `LOCAL`.
    fn id_of(&self, number: u32) -> (&Word, u32) {
        (&self.ids[usize::from(number as u16) / 8], number % 8 * 8)
    }

    /// Notes that a flood starts here, though its source is on no port. Its copies must then lose
    /// here, or they would go round for ever. Fails if another source has the place.
    pub(crate) fn claim(&self, source: MacAddr, now: Instant, until: Instant) -> bool {
        let (origin, name) = self.origin(source);
        let old = origin.get();
        let is_free = old >> 48 == name || old << 16 <= now.nanos();
        if is_free {
            origin.set((name << 48) | (until.nanos() >> 16));
        }
        is_free
    }

    pub(crate) fn has_claimed(&self, source: MacAddr, now: Instant) -> bool {
        let (origin, name) = self.origin(source);
        let claim = origin.get();
        claim >> 48 == name && claim << 16 > now.nanos()
    }

    fn origin(&self, source: MacAddr) -> (&Word, u64) {
        let hash = key::hash(self.seed.get(), 0, |_| source.bits());
        (&self.origins[usize::from(hash as u8)], (hash >> 16).into())
    }
}

/// An address, and a number beside it, so that one store changes both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "each use says what they are")]
pub struct Link {
    pub address: Address,
    pub number: u32,
}

impl Link {
    /// Reads one.
    #[inline]
    pub fn within(word: &Word) -> Self {
        let bits = word.get();
        Self { address: Address(bits as u32), number: (bits >> 32) as u32 }
    }

    /// Writes it.
    pub fn store(self, word: &Word) {
        word.set((u64::from(self.number) << 32) | u64::from(self.address.0));
    }
}

/// The flows of one table that have one mask. The directory has its best rank.
#[derive(Debug)]
#[repr(C)]
pub struct Tuple {
    /// A [`Link`] to the slots, with one less than their count, which is a power of two. Each slot
    /// is a link to an entry, with its hash. A search goes on from slot to slot until one is zero.
    pub slots: Word,
    /// How many words of the key count.
    pub len: Word,
    /// The mask.
    pub mask: [Word; key::WORDS],
}

/// A flow. Its block ends with the words of `value` that count.
#[derive(Debug)]
#[repr(C)]
pub struct Entry {
    /// What has matched it.
    pub tally: Tally,
    /// When a frame last did, in nanoseconds.
    pub used_at: Word,
    /// A [`Link`] to its program, with its rank, which is one more than its priority.
    pub program: Word,
    /// For packet-ins.
    pub cookie: Word,
    /// What a masked key must be.
    pub value: [Word; key::WORDS],
}

/// The part of a group or a meter that stays in its place when it is changed.
#[derive(Debug)]
#[repr(C)]
pub struct Head {
    /// What has come to it.
    pub tally: Tally,
    /// A [`Link`] to its [`Bucket`]s or [`Band`]s. The number has their count in its low half, and
    /// a [`GroupKind`] or the meter's flags in its high half.
    pub body: Word,
    /// Whether a group has a live bucket, for those that watch it.
    pub is_live: Word,
}

impl Head {
    /// The meter counts frames, and not bytes.
    pub const COUNTS_FRAMES: u16 = 1;
    /// It has a band that changes frames.
    pub const REMARKS: u16 = 2;

    /// Gives it a new body.
    pub fn set_body(&self, address: Address, count: usize, kind: u16) {
        Link { address, number: (u32::from(kind) << 16) | count as u32 }.store(&self.body);
    }

    /// What [`set_body`](Self::set_body) was given.
    pub fn body(&self) -> (Address, u32, u16) {
        let Link { address, number } = Link::within(&self.body);
        (address, number & 0xffff, (number >> 16) as u16)
    }
}

/// Which buckets of a group get a frame. The numbers are OpenFlow's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    /// Each.
    All,
    /// One that is live, by the hash of the frame's flow.
    Select,
    /// The only one.
    Indirect,
    /// The first that is live.
    FastFailover,
}

/// One of a group's buckets.
#[derive(Debug)]
#[repr(C)]
pub struct Bucket {
    /// What it has got.
    pub tally: Tally,
    /// A [`Link`] to its program, with its weight.
    pub program: Word,
    /// A [`Link`] to the head of the group that it watches, with the port that it watches.
    pub watch: Word,
}

/// One of a meter's bands.
#[derive(Debug)]
#[repr(C)]
pub struct Band {
    /// What it has been applied to.
    pub tally: Tally,
    /// Of the bands that a frame exceeds, the one with the highest is applied.
    pub rate: Word,
    /// [`Band::DROP`], or by how much to raise the drop precedence.
    pub effect: Word,
    /// What is within its rate.
    pub tokens: TokenBucket,
}

impl Band {
    /// The effect of a band that drops.
    pub const DROP: u64 = u64::MAX;
}

macro_rules! shared {
    ($($type:ty),*) => {$(
        // SAFETY: it is `repr(C)` or transparent, and has only words.
        unsafe impl Shared for $type {}
    )*};
}

shared!(Word, [Word; 3], Tally, Root, Tuple, Entry, Head, Bucket, Band);
