//! What XDP and tc have in common.

use core::mem::MaybeUninit;

use arppath_common::verifier::opaque;
use arppath_common::{DropReason, Frame, PortId, Punt, Switch};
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

    /// The segment size and the VLAN tag that the kernel holds apart from the bytes.
    fn offloads(&self) -> (u32, u32) {
        (0, 0)
    }

    fn make_echo_reply(&self) -> Result<(), DropReason>;
    fn redirect(switch: &Switch, egress: PortId) -> Result<Self::Action, DropReason>;
    fn flood(&self, ingress: PortId) -> Self::Action;
    fn punt(arrival: &Arrival<Self>, punt: Punt) -> Result<Self::Action, DropReason>;
}

/// The directly readable start of a frame.
pub struct Packet {
    pub start: usize,
    pub end: usize,
    pub len: usize,
}

impl Packet {
    fn read<T>(&self, offset: usize) -> Option<T> {
        // Hidden, or LLVM rewrites the check into a form that the verifier does not recognise.
        let at = opaque((self.start + offset) as u64);
        // SAFETY: the bytes are inside the packet, and the verifier accepts unaligned access
        // wherever the machine does. `read_unaligned` would load them one at a time.
        (opaque(at + size_of::<T>() as u64) <= self.end as u64)
            .then(|| unsafe { (at as *const T).read_volatile() })
    }
}

impl Frame for Packet {
    fn size(&self) -> usize {
        self.len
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
}

/// A frame that can be read to its end. A sender chooses how far in the ports are, and the kernel
/// chooses how much is directly readable.
pub struct Whole<'a, H> {
    pub hook: &'a H,
    pub len: usize,
}

impl<H: Hook> Whole<'_, H> {
    fn read<T>(&self, offset: usize) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: `value` has room, and is an integer that the copy fills.
        unsafe {
            self.hook
                .copy(offset as u32, value.as_mut_ptr().cast(), size_of::<T>() as u32)
                .then(|| value.assume_init())
        }
    }
}

impl<H: Hook> Frame for Whole<'_, H> {
    fn size(&self) -> usize {
        self.len
    }

    fn segment_size(&self) -> usize {
        self.hook.offloads().0 as usize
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
}
