//! Changing a frame, wherever its bytes are.

use crate::frame::{C_TAG, ETHERTYPE, TAG_LEN};
use crate::{Frame, MacAddr};

/// Write access to a frame. A method that fails may leave it garbled, and it is then dropped.
pub trait FrameMut: Frame + Sized {
    /// Overwrites the bytes at `offset`.
    fn write<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()>;

    /// Adds `len` bytes at the front. The caller rewrites the Ethernet header.
    fn grow(&mut self, len: usize) -> Option<()>;

    /// Removes `len` bytes at the front, likewise. The payload's type will be `ethertype`.
    fn shrink(&mut self, len: usize, ethertype: u16) -> Option<()>;

    /// Adds an 802.1Q tag with these control bits in front of any that the frame has.
    fn push_tag(&mut self, control: u16) -> Option<()> {
        keeping_front(self, ETHERTYPE, |frame| frame.grow(TAG_LEN))?;
        self.write(ETHERTYPE, ((u32::from(C_TAG) << 16) | u32::from(control)).to_be_bytes())
    }

    /// Removes the outer VLAN tag.
    fn pop_tag(&mut self) -> Option<()> {
        keeping_front(self, ETHERTYPE, |frame| frame.shrink(TAG_LEN, 0))
    }

    /// Replaces an address in a UDP or ICMPv6 payload, and mends the checksum at `checksum`.
    fn replace_summed(
        &mut self,
        offset: usize,
        [old, new]: [MacAddr; 2],
        checksum: usize,
    ) -> Option<()> {
        let sum = self.u16_at(checksum)?;
        // UDP writes 0 for no checksum, and so all ones for a sum of 0.
        let mended = !fold(u64::from(!sum) + u64::from(!fold(old.bits())) + new.bits());
        self.write(
            checksum,
            if sum == 0 {
                0
            } else if mended == 0 {
                !0
            } else {
                mended
            }
            .to_be_bytes(),
        )?;
        self.write(offset, new.octets())
    }
}

/// The ones' complement sum of the 16-bit parts of `bits`.
pub fn fold(bits: u64) -> u16 {
    (0..4).fold((bits >> 32) + (bits & 0xffff_ffff), |sum, _| (sum >> 16) + (sum & 0xffff)) as u16
}

/// Resizes a frame behind its first `len` bytes, which are the addresses and up to two tags.
pub(crate) fn keeping_front<F: FrameMut>(
    frame: &mut F,
    len: usize,
    resize: impl FnOnce(&mut F) -> Option<()>,
) -> Option<()> {
    // The second read overlaps the first, and the third the second.
    let (first, second, last) = (frame.u64_at(0)?, frame.u64_at(4)?, frame.u64_at(len - 8)?);
    resize(frame)?;
    frame.write(0, first.to_be_bytes())?;
    frame.write(4, second.to_be_bytes())?;
    if len > ETHERTYPE { frame.write(len - 8, last.to_be_bytes()) } else { Some(()) }
}

#[cfg(not(target_arch = "bpf"))]
mod owned {
    use alloc::vec::Vec;

    use super::{Frame, FrameMut};

    impl Frame for Vec<u8> {
        fn size(&self) -> usize {
            self.len()
        }

        fn bytes_at<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
            self.as_slice().bytes_at(offset)
        }
    }

    impl FrameMut for Vec<u8> {
        fn write<const N: usize>(&mut self, offset: usize, bytes: [u8; N]) -> Option<()> {
            self.get_mut(offset..)?.first_chunk_mut().map(|place| *place = bytes)
        }

        fn grow(&mut self, len: usize) -> Option<()> {
            self.splice(..0, core::iter::repeat_n(0, len));
            Some(())
        }

        fn shrink(&mut self, len: usize, _: u16) -> Option<()> {
            (len <= self.len()).then(|| drop(self.drain(..len)))
        }
    }
}
