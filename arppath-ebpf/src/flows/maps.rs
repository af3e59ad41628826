//! The maps that only an OpenFlow switch has.

use arppath_common::Instant;
use arppath_flows::{Cache, Memory, Page, PageWords, Race, Run};
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, ArrayOfMaps};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{PerCpuArray, RingBuf};

#[btf_map]
static FLOW_PAGES: ArrayOfMaps<
    Array<PageWords, 1, { BPF_F_MMAPABLE as usize }>,
    { Page::MAX as usize },
> = ArrayOfMaps::new();

/// Apart from all others, so that a slow controller takes no room from a repair.
#[map]
pub static PACKET_INS: RingBuf = RingBuf::with_byte_size(1 << 21, 0);

#[map]
static RUN: PerCpuArray<Run> = PerCpuArray::with_max_entries(1, 0);

#[map]
static SHORTCUTS: PerCpuArray<Cache> = PerCpuArray::with_max_entries(1, 0);

#[map]
static JOURNEY: PerCpuArray<Journey> = PerCpuArray::with_max_entries(1, 0);

/// What a hook keeps of a frame, from its arrival to its last copy.
#[derive(Default)]
#[repr(C)]
pub struct Journey {
    pub now: Instant,
    pub race: Race,
    /// The frame's length as it came.
    pub len: u32,
    /// What the program is to return.
    pub action: u32,
    /// How many zeros the last copy got at its end.
    pub padding: u32,
    /// How many bytes it got in front of its payload.
    pub added: u32,
    pub ingress: u8,
    /// The port that its last copy has left on, if all like it could follow, or 0.
    pub egress: u8,
    pub is_from_xdp: bool,
    /// An action has chosen a queue for it.
    pub has_queue: bool,
}

pub struct Pages;

impl Memory<'static> for Pages {
    fn page(&self, index: u32) -> Option<&'static Page> {
        // SAFETY: the words are a `Page`, which is all atomics and so valid with any bits.
        FLOW_PAGES.get_value_ptr_mut(index, &0).map(|words| unsafe { &*words.cast() })
    }
}

pub fn run<'a>() -> Option<&'a mut Run> {
    // SAFETY: the value is this CPU's, and one CPU runs one of our programs at a time.
    RUN.get_ptr_mut(0).map(|run| unsafe { &mut *run })
}

pub fn cache<'a>() -> Option<&'a mut Cache> {
    // SAFETY: as in `run`.
    SHORTCUTS.get_ptr_mut(0).map(|cache| unsafe { &mut *cache })
}

pub fn journey<'a>() -> Option<&'a mut Journey> {
    // SAFETY: as in `run`.
    JOURNEY.get_ptr_mut(0).map(|journey| unsafe { &mut *journey })
}
