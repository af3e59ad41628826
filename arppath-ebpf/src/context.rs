//! What XDP and tc have in common.

use core::mem::MaybeUninit;

use arppath_common::verifier::opaque;
use arppath_common::{DropReason, Frame, FrameMut, PortId, Punt, Switch};
use aya_ebpf::EbpfContext;

use crate::Arrival;
use crate::stages::Stages;

/// One of the kernel's hooks, with a frame in hand.
pub trait Hook: EbpfContext + Stages + Sized {
    /// What the program returns.
    type Action;
    const DROP: Self::Action;

    fn ifindex(&self) -> u32;
    fn len(&self) -> usize;

    /// As much of the frame as is directly readable.
    fn head(&self, len: usize) -> Packet;

    /// The frame, with all that the pipeline reads made readable.
    fn frame(&self, len: usize) -> Packet {
        self.head(len)
    }

    /// Copies `len` bytes from `offset`, which may lie in several buffers.
    ///
    /// # Safety
    /// `to` must have room for them.
    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool;

    /// Overwrites `len` bytes from `offset`.
    ///
    /// # Safety
    /// `from` must have them.
    unsafe fn store(&self, offset: u32, from: *const u8, len: u32) -> bool;

    /// As in [`FrameMut`].
    fn grow(&self, len: u32) -> bool;
    fn shrink(&self, len: u32, ethertype: u16) -> bool;

    /// As in [`Frame`].
    fn segment_size(&self) -> u32 {
        0
    }

    fn loose_tag(&self) -> u32 {
        0
    }

    /// The frame, for the stages that change it or read deep into it.
    fn whole(&self) -> impl FrameMut;

    /// Finishes with a frame that has been through the pipeline at an earlier hook, if it has.
    fn take_over(_: &Arrival<Self>) -> Option<Self::Action> {
        None
    }

    fn redirect(&self, switch: &Switch, egress: PortId) -> Result<Self::Action, DropReason>;
    fn flood(arrival: &Arrival<Self>) -> Result<Self::Action, DropReason>;
    fn punt(arrival: &Arrival<Self>, punt: Punt) -> Result<Self::Action, DropReason>;
}

/// The directly readable start of a frame.
pub struct Packet {
    start: u64,
    end: u64,
    len: usize,
    loose_tag: u32,
}

impl Packet {
    pub fn new(bounds: [&u32; 2], len: usize, loose_tag: u32) -> Self {
        // Read afresh and hidden, or LLVM may keep these pointers as the 32-bit numbers that they seem.
        // SAFETY: both are references.
        let [start, end] =
            bounds.map(|field| opaque(unsafe { core::ptr::read_volatile(field) }.into()));
        Self { start, end, len, loose_tag }
    }

    pub fn readable(&self) -> usize {
        (self.end - self.start) as usize
    }

    fn read<T>(&self, offset: usize) -> Option<T> {
        // Hidden, or LLVM rewrites the check into a form that the verifier does not recognise.
        let at = opaque(self.start + offset as u64);
        // SAFETY: the bytes are inside the packet, and the verifier accepts unaligned access
        // wherever the machine does. `read_unaligned` would load them one at a time.
        (opaque(at + size_of::<T>() as u64) <= self.end)
            .then(|| unsafe { (at as *const T).read_volatile() })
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

impl Frame for Packet {
    fn size(&self) -> usize {
        self.len
    }

    fn loose_tag(&self) -> u32 {
        self.loose_tag
    }

    reads!();
}

/// A frame that can be read to its end. A sender chooses how far in the ports are, and the kernel
/// chooses how much is directly readable.
pub struct Whole<'a, H>(pub &'a H);

impl<H: Hook> Whole<'_, H> {
    fn read<T>(&self, offset: usize) -> Option<T> {
        const ALWAYS_READABLE: usize = 14;
        if core::intrinsics::is_val_statically_known(offset)
            && offset + size_of::<T>() <= ALWAYS_READABLE
        {
            return self.0.head(0).read(offset);
        }
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: `value` has room, and is made of integers that the copy fills.
        unsafe {
            self.0
                .copy(offset as u32, value.as_mut_ptr().cast(), size_of::<T>() as u32)
                .then(|| value.assume_init())
        }
    }
}

/// Implements [`FrameMut`] for a hook's [`Whole`], with any methods of its own.
macro_rules! whole_frame {
    ($hook:ty { $($methods:tt)* }) => {
        impl arppath_common::FrameMut for Whole<'_, $hook> {
            fn write<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()> {
                // SAFETY: `bytes` has `N`.
                unsafe { Hook::store(self.0, offset as u32, bytes.as_ptr(), N as u32) }.then_some(())
            }

            fn grow(&mut self, len: usize) -> Option<()> {
                self.0.grow(len as u32).then_some(())
            }

            fn shrink(&mut self, len: usize, ethertype: u16) -> Option<()> {
                self.0.shrink(len as u32, ethertype).then_some(())
            }

            $($methods)*
        }
    };
}
pub(crate) use whole_frame;

impl<H: Hook> Frame for Whole<'_, H> {
    fn size(&self) -> usize {
        self.0.len()
    }

    fn segment_size(&self) -> usize {
        self.0.segment_size() as usize
    }

    fn loose_tag(&self) -> u32 {
        self.0.loose_tag()
    }

    reads!();
}
