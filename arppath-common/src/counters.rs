//! Counts of frames, by port and by drop reason.

use core::ops::AddAssign;

use crate::frame::DST;
use crate::{DropReason, Frame, MacAddr, PortId};

/// Whom a frame is for. Each kind has a set of [`Counters`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Cast {
    Unicast,
    Multicast,
    Broadcast,
}

impl Cast {
    /// That of a frame.
    pub fn of(frame: &impl Frame) -> Self {
        match frame.mac_at(DST) {
            Some(MacAddr::BROADCAST) => Self::Broadcast,
            Some(destination) if destination.is_group() => Self::Multicast,
            _ => Self::Unicast,
        }
    }
}

/// One port's counts. The kernel keeps a set for each CPU, so they need no atomics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
#[allow(missing_docs, reason = "the names say it")]
pub struct PortCounters {
    pub rx_frames: u64,
    pub rx_bytes: u64,
    pub tx_frames: u64,
    pub tx_bytes: u64,
    pub dropped_frames: u64,
    pub dropped_bytes: u64,
}

/// A switch's counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Counters {
    ports: [PortCounters; 256],
    drops: [u64; 256],
}

impl Default for Counters {
    fn default() -> Self {
        Self { ports: [PortCounters::default(); 256], drops: [0; 256] }
    }
}

impl Counters {
    /// Counts a frame of `len` bytes that arrived.
    pub fn received(&mut self, port: PortId, len: usize) {
        let port = &mut self.ports[port.index()];
        port.rx_frames += 1;
        port.rx_bytes += len as u64;
    }

    /// Counts a frame of `len` bytes that left.
    pub fn sent(&mut self, port: PortId, len: usize) {
        let port = &mut self.ports[port.index()];
        port.tx_frames += 1;
        port.tx_bytes += len as u64;
    }

    /// Counts a discarded frame.
    pub fn dropped(&mut self, port: PortId, len: usize, reason: DropReason) {
        self.lost(port, 1, reason);
        self.ports[port.index()].dropped_bytes += len as u64;
    }

    /// Counts discarded frames whose length is not known.
    pub fn lost(&mut self, port: PortId, frames: u64, reason: DropReason) {
        self.drops[reason as usize] += frames;
        self.ports[port.index()].dropped_frames += frames;
    }

    /// The counts of one port.
    pub fn port(&self, port: PortId) -> PortCounters {
        self.ports[port.index()]
    }

    /// How many frames were dropped for `reason`.
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }
}

impl AddAssign<&Self> for Counters {
    fn add_assign(&mut self, other: &Self) {
        for (sum, port) in self.ports.iter_mut().zip(&other.ports) {
            sum.rx_frames += port.rx_frames;
            sum.rx_bytes += port.rx_bytes;
            sum.tx_frames += port.tx_frames;
            sum.tx_bytes += port.tx_bytes;
            sum.dropped_frames += port.dropped_frames;
            sum.dropped_bytes += port.dropped_bytes;
        }
        for (sum, drops) in self.drops.iter_mut().zip(&other.drops) {
            *sum += drops;
        }
    }
}
