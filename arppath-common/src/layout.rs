//! What the eBPF object and the agent agree on, beyond the tables.

pub use crate::frame::{
    ARP, C_TAG, ETHERTYPE as ETHERTYPE_AT, HEADER_LEN, IPV4, IPV6, S_TAG, TAG_LEN,
};

/// The version of everything in the maps. A change to their layout or meaning raises it.
pub const VERSION: u32 = 2;

/// The socket mark on the agent's own frames, which lets them out of a port.
pub const AGENT_MARK: u32 = u32::from_be_bytes(*b"ARPP");

/// AF_XDP sockets for each port. Control frames on later queues take the ring buffer.
pub const QUEUES_PER_PORT: u32 = 256;

/// The longest frame that the agent takes: a full offloaded batch and its headers.
pub const MAX_PUNT_LEN: usize = 65_536 + 128;

/// The [`Record::verdict`] of a captured frame, whose verdict follows in a record of its own.
pub const NO_VERDICT: u16 = 0;

/// The head of each record in a ring buffer. The frame follows it.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Record {
    /// When the frame arrived, in nanoseconds on the monotonic clock.
    pub time: u64,
    /// The [`Key`](crate::Key) of a new host in a record with no frame, or else a
    /// [`Sample`](crate::telemetry::Sample). A capture has a record of each frame as it arrived, and
    /// then one with no frame for each verdict. Those share a number here, whose high half is the CPU.
    pub detail: u64,
    /// The frame's length.
    pub len: u32,
    /// The payload per segment if the frame is an offloaded batch, or 0.
    pub segment_size: u32,
    /// A VLAN tag that the kernel took out of the frame (type, then control bits), or 0.
    pub vlan_tag: u32,
    /// The [`Verdict::code`](crate::Verdict::code).
    pub verdict: u16,
    /// The port that the frame arrived on.
    pub port: u16,
}

/// A [`RuleMemory`](crate::rules::RuleMemory), as the value of a map.
pub type RuleWords = [u64; size_of::<crate::rules::RuleMemory>() / 8];
