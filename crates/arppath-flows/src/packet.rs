//! A copy of a frame's headers. Actions change the copy, and a hook writes it back only when the
//! frame is sent. So each bucket of a group can start from the same frame, on any hook.

use arppath_common::Frame;
use arppath_common::layout::{C_TAG, ETHERTYPE_AT, IPV4, S_TAG};
use arppath_common::verifier::{opaque, repeat};

pub(crate) const MPLS: u16 = 0x8847;
pub(crate) const MPLS_MULTICAST: u16 = 0x8848;

const ROOM: usize = 512;
/// Enough for any IPv4 header and the ports behind it.
const IPV4_WINDOW: usize = 128;
/// No read or write is longer.
const OVERHANG: usize = 32;
const SHORTEST_FRAME: usize = 60;

/// A frame, as the actions so far have left it. Places are indices into `bytes`, so pushing or
/// popping one header moves none behind it.
#[derive(Debug)]
#[repr(C, align(8))]
pub struct Packet {
    bytes: [u8; ROOM + OVERHANG],
    pub(crate) extent: Extent,
}

/// All of a [`Packet`] but its bytes.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Extent {
    pub(crate) tunnel_id: u64,
    pub(crate) start: u32,
    pub(crate) end: u32,
    /// How many bytes of the frame lie beyond the copy.
    pub(crate) rest: u32,
    segment_size: u32,
    /// One more than the queue that an action has chosen, or 0.
    pub(crate) queue: u32,
    /// It is padded to this, so that a pop makes no runt.
    least_len: u32,
}

impl Packet {
    /// The most that is copied of a frame.
    pub const WINDOW: usize = 384;
    /// The longest that the [`head`](Self::head) can become.
    pub const MAX_HEAD: usize = ROOM;
    /// Where the copy starts. Pushes take the room before it.
    const FIRST: usize = ROOM - Self::WINDOW;

    /// Has `copy` fill the start of its first argument with as many of the frame's bytes as its second says.
    pub(crate) fn fill(
        &mut self,
        frame: &impl Frame,
        copy: impl FnOnce(&mut [u8; Self::WINDOW], usize) -> Option<()>,
    ) -> Option<()> {
        let is_ipv4 = frame.u16_at(ETHERTYPE_AT)? == IPV4;
        let size = frame.size();
        let len = size.min(if is_ipv4 { IPV4_WINDOW } else { Self::WINDOW });
        copy(self.bytes[Self::FIRST..].first_chunk_mut()?, len)?;
        self.extent = Extent {
            start: Self::FIRST as u32,
            end: (Self::FIRST + len) as u32,
            rest: (size - len) as u32,
            segment_size: frame.segment_size() as u32,
            ..Extent::default()
        };
        let tag = frame.loose_tag();
        if tag != 0 {
            self.open(Self::FIRST + ETHERTYPE_AT, 4)?;
            self.set_u32(Self::FIRST + ETHERTYPE_AT - 4, tag);
        }
        self.extent.least_len =
            if self.size() < SHORTEST_FRAME { 0 } else { SHORTEST_FRAME as u32 };
        Some(())
    }

    /// The bytes that have been copied, from `offset` on.
    pub fn head(&self, offset: usize) -> &[u8] {
        let from = bounded(self.start() + offset);
        // SAFETY: the copy ends within the room.
        unsafe {
            core::slice::from_raw_parts(
                self.bytes.as_ptr().add(from),
                self.end().saturating_sub(from),
            )
        }
    }

    /// The outer VLAN tag, type first, or 0.
    pub fn outer_tag(&self) -> u32 {
        let at = self.start() + ETHERTYPE_AT;
        if matches!(self.u16(at), C_TAG | S_TAG) && at + 6 <= self.end() { self.u32(at) } else { 0 }
    }

    /// Whether an MPLS label follows one or two VLAN tags.
    pub fn has_tagged_label(&self) -> bool {
        let type_behind = |tags: usize| self.u16(self.start() + ETHERTYPE_AT + 4 * tags);
        let tags = 1 + usize::from(matches!(type_behind(1), C_TAG | S_TAG));
        self.outer_tag() != 0 && matches!(type_behind(tags), MPLS | MPLS_MULTICAST)
    }

    /// How many of the frame's last bytes follow the [`head`](Self::head), unchanged.
    pub fn rest(&self) -> usize {
        self.extent.rest as usize
    }

    /// How many zeros follow those.
    pub fn padding(&self) -> usize {
        (self.extent.least_len as usize).saturating_sub(self.size())
    }

    /// The queue that an action has chosen.
    pub fn queue(&self) -> Option<u32> {
        self.extent.queue.checked_sub(1)
    }

    pub(crate) fn start(&self) -> usize {
        self.extent.start as usize
    }

    pub(crate) fn end(&self) -> usize {
        self.extent.end as usize
    }

    /// A place past the end gives old bytes, so callers check first.
    fn get<T>(&self, at: usize) -> T {
        const { assert!(size_of::<T>() <= OVERHANG) };
        // SAFETY: the bytes are within the overhang, and callers read integers.
        unsafe { read(self.bytes.as_ptr().add(bounded(at)).cast()) }
    }

    fn set<T>(&mut self, at: usize, value: T) {
        const { assert!(size_of::<T>() <= OVERHANG) };
        // SAFETY: as in `get`.
        unsafe { write(self.bytes.as_mut_ptr().add(bounded(at)).cast(), value) }
    }

    pub(crate) fn u8(&self, at: usize) -> u8 {
        self.get(at)
    }

    pub(crate) fn u16(&self, at: usize) -> u16 {
        u16::from_be(self.get(at))
    }

    pub(crate) fn u32(&self, at: usize) -> u32 {
        u32::from_be(self.get(at))
    }

    pub(crate) fn u64(&self, at: usize) -> u64 {
        u64::from_be(self.get(at))
    }

    pub(crate) fn mac(&self, at: usize) -> u64 {
        self.u64(at) >> 16
    }

    pub(crate) fn set_u8(&mut self, at: usize, value: u8) {
        self.set(at, value);
    }

    pub(crate) fn set_u16(&mut self, at: usize, value: u16) {
        self.set(at, value.to_be());
    }

    pub(crate) fn set_u32(&mut self, at: usize, value: u32) {
        self.set(at, value.to_be());
    }

    pub(crate) fn set_u64(&mut self, at: usize, value: u64) {
        self.set(at, value.to_be());
    }

    /// Makes room for `len` bytes just before `at`, by moving what is in front.
    pub(crate) fn open(&mut self, at: usize, len: usize) -> Option<()> {
        let start = self.start();
        let to = start.checked_sub(len)?;
        if at == start + ETHERTYPE_AT {
            self.move_addresses(to);
        } else {
            repeat(((at - start) / 2) as u32, |index| {
                let index = 2 * index as usize;
                self.set_u16(to + index, self.u16(start + index));
            });
        }
        self.extent.start = to as u32;
        Some(())
    }

    /// Removes the `len` bytes from `at`, likewise.
    pub(crate) fn close(&mut self, at: usize, len: usize) {
        let start = self.start();
        if at == start + ETHERTYPE_AT {
            self.move_addresses(start + len);
        } else {
            repeat(((at - start) / 2) as u32, |index| {
                let from = at - 2 - 2 * index as usize;
                self.set_u16(from + len, self.u16(from));
            });
        }
        self.extent.start = (start + len) as u32;
    }

    /// Copies the two Ethernet addresses.
    pub(crate) fn move_addresses(&mut self, to: usize) {
        let (front, back): (u64, u32) = (self.get(self.start()), self.get(self.start() + 8));
        self.set(to, front);
        self.set(to + 8, back);
    }

    pub(crate) fn copy_from(&mut self, other: &Self) {
        const STRIDE: usize = 32;
        self.extent = other.extent;
        repeat((other.end() - other.start()).div_ceil(STRIDE) as u32, |index| {
            let at = other.start() + STRIDE * index as usize;
            self.set(at, other.get::<[u64; STRIDE / 8]>(at));
        });
    }
}

impl Frame for Packet {
    fn size(&self) -> usize {
        self.end() - self.start() + self.rest()
    }

    fn segment_size(&self) -> usize {
        self.extent.segment_size as usize
    }

    fn bytes_at<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        (self.start() + offset + N <= self.end()).then(|| self.get(self.start() + offset))
    }
}

/// Hidden, or LLVM would drop a bound that the verifier needs to see.
fn bounded(at: usize) -> usize {
    opaque(at as u64) as usize % ROOM
}

/// The verifier accepts unaligned access wherever the machine does, and LLVM would make it byte by byte.
unsafe fn read<T>(from: *const T) -> T {
    // SAFETY: the caller gives a readable place.
    unsafe { if cfg!(target_arch = "bpf") { from.read() } else { from.read_unaligned() } }
}

unsafe fn write<T>(to: *mut T, value: T) {
    // SAFETY: the caller gives a writable place.
    unsafe { if cfg!(target_arch = "bpf") { to.write(value) } else { to.write_unaligned(value) } }
}
