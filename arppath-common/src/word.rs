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

    /// Reads the word, and not before the read that gave `earlier`. Only x86 keeps reads in order
    /// by itself.
    pub(crate) fn get_after(&self, earlier: u64) -> u64 {
        imp::get_after(&self.0, earlier)
    }

    /// Overwrites the word.
    #[inline]
    pub fn set(&self, value: u64) {
        imp::set(&self.0, value);
    }

    /// Stores `new` if the word still holds `old`, and says whether it did. A full barrier.
    pub fn replace(&self, old: u64, new: u64) -> bool {
        imp::replace(&self.0, old, new)
    }

    /// Adds `delta` and returns the value from before.
    #[inline]
    pub fn add(&self, delta: i64) -> u64 {
        imp::add(&self.0, delta.cast_unsigned())
    }
}

/// A run of bits in a word that has one writer.
#[derive(Clone, Copy)]
pub(crate) struct Bits {
    shift: u32,
    mask: u64,
}

impl Bits {
    pub(crate) const fn new(shift: u32, width: u32) -> Self {
        Self { shift, mask: (1 << width) - 1 }
    }

    pub(crate) fn of(self, word: &Word) -> u64 {
        (word.get() >> self.shift) & self.mask
    }

    pub(crate) fn set(self, word: &Word, value: u64) {
        word.set((word.get() & !(self.mask << self.shift)) | ((value & self.mask) << self.shift));
    }
}

/// Keeps all the reads before it ahead of those after it. It costs more than [`Word::get_after`].
pub(crate) fn order_reads() {
    imp::order_reads();
}

#[cfg(arppath_loom)]
use crate::checker as imp;

#[cfg(not(any(target_arch = "bpf", arppath_loom)))]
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

    pub(super) fn get_after(cell: &Cell, _: u64) -> u64 {
        get(cell)
    }

    /// Each read is already in order.
    pub(super) fn order_reads() {}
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

    /// No processor makes a read before it knows the address, so this one's depends on `earlier`.
    pub(super) fn get_after(cell: &Cell, earlier: u64) -> u64 {
        let mut at = cell.get();
        // SAFETY: the instructions add zero to the pointer, which is then as in `get`.
        unsafe {
            core::arch::asm!("{1} &= 0", "{0} += {1}", inout(reg) at, inout(reg) earlier => _, options(nostack));
            at.read_volatile()
        }
    }

    /// The agent sets this when it loads the programs. While it is 0, the verifier removes the barrier.
    #[unsafe(no_mangle)]
    static ARPPATH_REORDERS_READS: u8 = 0;

    /// BPF has no fence, but an atomic operation that returns a value is a full barrier.
    pub(super) fn order_reads() {
        // SAFETY: the pointer is to a static.
        if unsafe { (&raw const ARPPATH_REORDERS_READS).read_volatile() } != 0 {
            let cell = Cell::new(0);
            // SAFETY: the instruction changes nothing. It keeps LLVM from seeing that the cell is private.
            unsafe { core::arch::asm!("{0} = {0}", in(reg) cell.get(), options(nostack)) };
            replace(&cell, 0, 0);
        }
    }
}
