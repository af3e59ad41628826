//! The path table: a lock-free hash table in an array that the kernel and the agent both map.
//!
//! A BPF hash map would not do. User space cannot delete from one on condition that the entry has
//! not changed, so a sweep could remove a lock that was just taken.
//!
//! An address lives in one of two buckets. A slot is free while its key is zero, and changing
//! hands while it has a key and no route.

use core::ops::Range;

use crate::entry::Usage;
use crate::verifier::opaque;
use crate::{Datapath, Entry, Instant, MacAddr, Refusal, Route, Word};

/// Slots in a bucket.
pub(crate) const WAYS: u32 = 8;

/// An address goes to its first bucket, where it is found sooner, while that has fewer than this.
/// So many fill two cache lines. With one more, a full table now and then finds both buckets full.
const FIRST_BUCKET_LOAD: u32 = 5;

/// An address in one network: 16 bits of VLAN above 48 bits of MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(u64);

impl Key {
    /// The key of `mac` in the default network.
    pub const fn new(mac: MacAddr) -> Self {
        Self(mac.bits())
    }

    /// The key with these bits, as they are sent and stored.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The inverse of [`from_bits`](Self::from_bits).
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The VLAN, or 0.
    pub const fn vlan(self) -> u16 {
        (self.0 >> 48) as u16
    }

    /// The address.
    pub const fn mac(self) -> MacAddr {
        MacAddr::from_bits(self.0)
    }
}

/// The storage for one entry. All zeros is a free slot.
#[derive(Debug, Default)]
#[repr(C)]
struct Slot {
    key: Word,
    route: Word,
    usage: Word,
}

/// The unit that the table is allocated in. All zeros is an empty bucket.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Bucket([Slot; WAYS as usize]);

impl Bucket {
    fn position(&self, key: u64) -> Option<usize> {
        // BPF has no prefetch. This read has the second cache line come along with the first.
        self.0[FIRST_BUCKET_LOAD as usize - 1].key.get();
        self.0.iter().position(|slot| slot.key.get() == key)
    }

    /// How many slots hold `key`.
    fn count(&self, key: u64) -> u32 {
        // Arithmetic, since the verifier would follow every combination of eight branches.
        let is_zero = |bits: u64| (!bits & opaque(bits).wrapping_sub(1)) >> 63;
        self.0.iter().map(|slot| is_zero(slot.key.get() ^ key) as u32).sum()
    }
}

/// A view of the path table at one instant.
#[derive(Debug)]
pub struct Table<'a, D> {
    datapath: &'a D,
    now: Instant,
}

impl<'a, D: Datapath> Table<'a, D> {
    /// The table of `datapath`, with entries aged as of `now`.
    pub fn new(datapath: &'a D, now: Instant) -> Self {
        Self { datapath, now }
    }

    /// How many addresses the table holds, and how many it can.
    pub fn usage(&self) -> (u64, u64) {
        let switch = self.datapath.switch();
        (switch.entries.get(), switch.table_size.get())
    }

    /// How many buckets there are.
    pub fn buckets(&self) -> u32 {
        self.datapath.switch().buckets.get() as u32
    }

    /// The entry for `key`, which has [`Route::NONE`] if there is none.
    pub fn get(&self, key: Key) -> Entry {
        self.read(self.find(key), key)
    }

    /// The entries in some of the buckets, expired ones too.
    pub fn entries_in(&self, buckets: Range<u32>) -> impl Iterator<Item = (Key, Entry)> {
        self.slots(buckets).filter(|slot| slot.key.get() != 0).filter_map(|slot| {
            let key = Key(slot.key.get());
            let entry = self.read((key.0 != 0).then_some(slot), key);
            (entry.route != Route::NONE).then_some((key, entry))
        })
    }

    /// Every entry, expired ones too.
    pub fn entries(&self) -> impl Iterator<Item = (Key, Entry)> {
        self.entries_in(0..self.buckets())
    }

    /// The entry for a frame's destination. The frame renews it, unless it has expired.
    pub(crate) fn follow(&self, key: Key) -> Entry {
        let slot = self.find(key);
        let entry = self.read(slot, key);
        let usage = entry.usage.renewed(self.now, entry.timers);
        if let Some(slot) = slot
            && usage != entry.usage
            && (entry.port().is_some() || entry.is_broken())
        {
            slot.usage.set(usage.0);
        }
        entry
    }

    /// Holds the route of `key` as a flow toward it would, and leaves the route's own time alone.
    pub fn hold(&self, key: Key) {
        if let Some(slot) = self.find(key) {
            slot.usage.set(Usage::busy(self.now).0);
        }
    }

    /// Shows `decide` the entry for `key` and stores the route that it returns, as one atomic step.
    ///
    /// Returns the new route, or [`Route::NONE`] if the old one stands. Fails with
    /// [`Refusal::Contended`], and changes nothing, if another core got in between.
    pub fn update(
        &self,
        key: Key,
        decide: impl FnOnce(Entry) -> Result<Route, Refusal>,
    ) -> Result<Route, Refusal> {
        let slot = self.find(key);
        let entry = self.read(slot, key);
        let route = decide(entry)?;
        if route == entry.route {
            return Ok(Route::NONE);
        }
        let slot = match slot {
            Some(_) if entry.route == Route::NONE => return Err(Refusal::Contended),
            Some(slot) => slot,
            None => self.allocate(key)?,
        };
        if self.replace(slot, entry.route, route) { Ok(route) } else { Err(Refusal::Contended) }
    }

    /// Removes `key` if its route is still `route`.
    pub fn remove(&self, key: Key, route: Route) {
        if let Some(slot) = self.find(key)
            && self.replace(slot, route, Route::NONE)
        {
            slot.key.set(0);
            self.datapath.switch().entries.add(-1);
        }
    }

    /// Frees the slots that an agent was filling or emptying when it was killed. `wait` must give
    /// the data plane time to finish with its own.
    pub fn recover(&self, wait: impl Fn()) {
        for slot in self.slots(0..self.buckets()) {
            let key = slot.key.get();
            if key != 0 && slot.route.get() == 0 {
                wait();
                if slot.route.get() == 0 && slot.key.replace(key, 0) {
                    self.datapath.switch().entries.add(-1);
                }
            }
        }
    }

    fn read(&self, slot: Option<&Slot>, key: Key) -> Entry {
        let timers = self.datapath.switch().timers();
        let mut entry =
            Entry { route: Route::NONE, usage: Usage::default(), now: self.now, timers };
        if let Some(slot) = slot {
            // The slot may change hands meanwhile, so its key is read before the route and after it.
            let before = slot.key.get();
            let (route, usage) = (Route(slot.route.get_after(before)), Usage(slot.usage.get()));
            if route != Route::NONE && (before ^ key.0) | (slot.key.get_after(route.0) ^ key.0) == 0
            {
                (entry.route, entry.usage) = (route, usage);
            }
        }
        entry
    }

    fn slots(&self, buckets: Range<u32>) -> impl Iterator<Item = &'a Slot> {
        let datapath = self.datapath;
        buckets.filter_map(|index| datapath.bucket(index)).flat_map(|bucket| &bucket.0)
    }

    /// The key's two buckets. The second is looked up only if it is needed.
    fn homes(&self, key: Key) -> impl Fn(u32) -> Option<&'a Bucket> {
        let hash = mix(key.0 ^ self.datapath.switch().hash_seed.get());
        let (datapath, buckets) = (self.datapath, u64::from(self.buckets()));
        move |choice| {
            datapath.bucket(((u64::from((hash >> (32 * choice)) as u32) * buckets) >> 32) as u32)
        }
    }

    fn find(&self, key: Key) -> Option<&'a Slot> {
        let home = self.homes(key);
        self.find_in(home(0)?, key.0).or_else(|| self.find_in(home(1)?, key.0))
    }

    fn find_in(&self, bucket: &'a Bucket, key: u64) -> Option<&'a Slot> {
        // If the verifier knew which slot this is, it would check all that follows for each.
        let way = bucket.position(key)? ^ self.datapath.switch().zero.get() as usize;
        Some(&bucket.0[way % WAYS as usize])
    }

    fn replace(&self, slot: &Slot, old: Route, new: Route) -> bool {
        let replaced = slot.route.replace(old.0, new.0);
        if replaced {
            self.count_host(old, -1);
            self.count_host(new, 1);
            if old.port().is_some() && (old.port(), old.is_local()) != (new.port(), new.is_local())
            {
                self.datapath.switch().note_change();
            }
        }
        replaced
    }

    fn count_host(&self, route: Route, delta: i64) {
        if let Some(port) = route.port().filter(|_| route.is_local()) {
            self.datapath.switch().port(port).hosts.add(delta);
        }
    }

    fn allocate(&self, key: Key) -> Result<&'a Slot, Refusal> {
        let switch = self.datapath.switch();
        let has_room = switch.entries.add(1) < switch.table_size.get();
        let claimed = if has_room { self.claim(key) } else { Err(Refusal::TableFull) };
        match claimed {
            Ok(slot) => slot.usage.set(0),
            Err(_) => drop(switch.entries.add(-1)),
        }
        claimed
    }

    /// Takes a free slot for `key`. Of two cores that take different slots for one key, at least
    /// one sees the other's and gives its own back.
    fn claim(&self, key: Key) -> Result<&'a Slot, Refusal> {
        let home = self.homes(key);
        let (first, second) = home(0).zip(home(1)).ok_or(Refusal::TableFull)?;
        let room = first.count(0);
        let bucket =
            if room > WAYS - FIRST_BUCKET_LOAD || room >= second.count(0) { first } else { second };
        let slot = self.find_in(bucket, 0).ok_or(Refusal::TableFull)?;
        if !slot.key.replace(0, key.0) {
            return Err(Refusal::Contended);
        }
        // The two buckets may be one, which then counts twice.
        let ours = if core::ptr::eq(first, second) { 2 } else { 1 };
        if first.count(key.0) + second.count(key.0) > ours {
            slot.key.set(0);
            return Err(Refusal::Contended);
        }
        Ok(slot)
    }
}

pub(crate) const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// Spreads every input bit over the result.
pub(crate) const fn mix(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 32)).wrapping_mul(GOLDEN_RATIO);
    let bits = (bits ^ (bits >> 29)).wrapping_mul(GOLDEN_RATIO);
    bits ^ (bits >> 32)
}
