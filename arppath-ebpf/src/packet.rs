//! Reading a frame directly.

use arppath_common::Frame;
use arppath_common::verifier::opaque;

/// The directly readable start of a frame.
pub struct Packet {
    start: u64,
    end: u64,
    /// So many bytes are known to be there.
    checked: usize,
    len: usize,
    loose_tag: u32,
}

impl Packet {
    pub fn new(bounds: [&u32; 2], len: usize, loose_tag: u32) -> Self {
        // Read afresh and hidden, or LLVM may keep these pointers as the 32-bit numbers that they seem.
        // SAFETY: both are references.
        let [start, end] =
            bounds.map(|field| opaque(unsafe { core::ptr::read_volatile(field) }.into()));
        Self { start, end, checked: 0, len, loose_tag }
    }

    /// Checks once for the first `N` bytes, and not at each read.
    pub fn with_at_least<const N: usize>(self) -> Option<Self> {
        self.pointer::<[u8; N]>(0).map(|_| Self { checked: N, ..self })
    }

    /// Takes this buffer for the whole frame.
    pub fn alone(self) -> Self {
        Self { len: self.readable(), ..self }
    }

    pub fn readable(&self) -> usize {
        (self.end - self.start) as usize
    }

    /// Where a value is, if all of it is directly readable.
    pub fn pointer<T>(&self, offset: usize) -> Option<*mut T> {
        if self.checked.checked_sub(size_of::<T>()).is_some_and(|last| offset <= last) {
            return Some((self.start as *mut T).wrapping_byte_add(offset));
        }
        // Hidden, or LLVM rewrites the check into a form that the verifier does not recognise.
        let at = opaque(self.start + offset as u64);
        (opaque(at + size_of::<T>() as u64) <= self.end).then_some(at as *mut T)
    }

    pub fn read<T>(&self, offset: usize) -> Option<T> {
        // SAFETY: the bytes are inside the packet, and the verifier accepts unaligned access
        // wherever the machine does. `read_unaligned` would load them one at a time.
        self.pointer(offset).map(|at: *mut T| unsafe { at.read_volatile() })
    }
}

/// Reads numbers as numbers. Made from bytes, they would be put together by shifting.
macro_rules! reads {
    () => {
        fn bytes_at<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
            self.read(offset)
        }

        fn u16_at(&self, offset: usize) -> Option<u16> {
            self.read(offset).map(u16::from_be)
        }

        fn u32_at(&self, offset: usize) -> Option<u32> {
            self.read(offset).map(u32::from_be)
        }

        fn u64_at(&self, offset: usize) -> Option<u64> {
            self.read(offset).map(u64::from_be)
        }
    };
}
pub(crate) use reads;

impl Frame for Packet {
    fn size(&self) -> usize {
        self.len
    }

    fn loose_tag(&self) -> u32 {
        self.loose_tag
    }

    reads!();
}
