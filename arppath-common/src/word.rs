//! The one kind of memory that cores and the agent share.

/// An atomic 64-bit word that also compiles for BPF, where `core` has no compare-and-swap.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Word(imp::Cell);

impl Word {
    /// Reads the word.
    #[inline]
    pub fn get(&self) -> u64 {
        imp::get(&self.0)
    }

    /// Overwrites the word.
    #[inline]
    pub fn set(&self, value: u64) {
        imp::set(&self.0, value);
    }

    /// Stores `new` if the word still holds `old`, and says whether it did. A full barrier.
    pub(crate) fn replace(&self, old: u64, new: u64) -> bool {
        imp::replace(&self.0, old, new)
    }

    /// Adds `delta` and returns the value from before.
    pub(crate) fn add(&self, delta: i64) -> u64 {
        imp::add(&self.0, delta.cast_unsigned())
    }
}

#[cfg(not(target_arch = "bpf"))]
mod imp {
    use core::sync::atomic::{AtomicU64, Ordering};

    pub(super) type Cell = AtomicU64;

    #[inline]
    pub(super) fn get(cell: &Cell) -> u64 {
        cell.load(Ordering::SeqCst)
    }

    #[inline]
    pub(super) fn set(cell: &Cell, value: u64) {
        cell.store(value, Ordering::Release);
    }

    pub(super) fn replace(cell: &Cell, old: u64, new: u64) -> bool {
        cell.compare_exchange(old, new, Ordering::SeqCst, Ordering::SeqCst).is_ok()
    }

    pub(super) fn add(cell: &Cell, delta: u64) -> u64 {
        cell.fetch_add(delta, Ordering::SeqCst)
    }
}

#[cfg(target_arch = "bpf")]
mod imp {
    use core::cell::UnsafeCell;
    use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg, atomic_xadd};

    pub(super) type Cell = UnsafeCell<u64>;

    // SAFETY: every access goes through the atomic operations below.
    unsafe impl Sync for super::Word {}

    pub(super) fn get(cell: &Cell) -> u64 {
        // SAFETY: the pointer is valid and aligned, and BPF loads 64 aligned bits at once.
        unsafe { cell.get().read_volatile() }
    }

    pub(super) fn set(cell: &Cell, value: u64) {
        // SAFETY: as in `get`.
        unsafe { cell.get().write_volatile(value) }
    }

    pub(super) fn replace(cell: &Cell, old: u64, new: u64) -> bool {
        // SAFETY: the pointer is valid and aligned.
        unsafe { atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(cell.get(), old, new).1 }
    }

    pub(super) fn add(cell: &Cell, delta: u64) -> u64 {
        // SAFETY: the pointer is valid and aligned.
        unsafe { atomic_xadd::<u64, u64, { SeqCst }>(cell.get(), delta) }
    }
}
