//! Records from the data plane.

use std::borrow::Borrow;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use arppath_common::layout::Record;
use arppath_flows::Report;
use aya::maps::{MapData, RingBuf};

/// The reading end of a ring buffer.
pub struct Ring<T = MapData>(pub RingBuf<T>);

impl<T> Ring<T> {
    /// The next record, and its frame as it was on the wire.
    pub fn pop(&mut self) -> Option<(Record, Vec<u8>)> {
        // SAFETY: nothing is read for the unit.
        unsafe { self.pop_with() }.map(|(record, (), frame)| (record, frame))
    }

    /// The next of a ring of OpenFlow's packet-ins.
    pub(crate) fn pop_packet_in(&mut self) -> Option<(Record, Report, Vec<u8>)> {
        // SAFETY: a report is all integers.
        unsafe { self.pop_with() }
    }

    /// # Safety
    /// `Extra` must be valid with any bits.
    unsafe fn pop_with<Extra>(&mut self) -> Option<(Record, Extra, Vec<u8>)> {
        let item = self.0.next()?;
        let (head, rest) = item.split_at_checked(size_of::<Record>())?;
        let (extra, rest) = rest.split_at_checked(size_of::<Extra>())?;
        // SAFETY: each has its type's size, and both types are valid with any bits.
        let (record, extra) = unsafe {
            (
                head.as_ptr().cast::<Record>().read_unaligned(),
                extra.as_ptr().cast::<Extra>().read_unaligned(),
            )
        };
        let mut frame = rest.get(..record.len as usize)?.to_vec();
        if record.vlan_tag != 0 && frame.len() >= 12 {
            frame.splice(12..12, record.vlan_tag.to_be_bytes());
        }
        Some((record, extra, frame))
    }
}

impl<T: Borrow<MapData>> AsFd for Ring<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl<T: Borrow<MapData>> AsRawFd for Ring<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
