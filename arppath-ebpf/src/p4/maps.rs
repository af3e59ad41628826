//! The maps that each program gets for itself. The agent makes them, and those of its tables.

use arppath_common::{Instant, PortId, Word};
use arppath_v1model::{Books, Job, Replicas, Work};
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, PerCpuArray, RingBuf};

use crate::datapath::{FULL, Maps};
use crate::hook::Arrival;

/// The agent makes it longer, for the program's counters and registers.
#[map]
static P4_MEMORY: Array<Books> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static P4_REPLICAS: HashMap<u32, Replicas> =
    HashMap::with_max_entries(1 << 14, BPF_F_NO_PREALLOC);

/// Packet-ins, digests, and frames for the interpreter.
#[map]
pub static P4_RING: RingBuf = RingBuf::with_byte_size(1 << 21, 0);

#[map]
static P4_DESK: PerCpuArray<Desk> = PerCpuArray::with_max_entries(1, 0);

#[map]
static P4_WAITING: PerCpuArray<Job> = PerCpuArray::with_max_entries(Work::MAX_WAITING + 1, 0);

/// Twice as many as XDP takes before tc sees the first.
pub const PARCELS: u32 = 128;

#[map]
static P4_PARCELS: Array<Parcel> = Array::with_max_entries(PARCELS, 0);

/// Compiled code takes it for a `Work`.
#[repr(C)]
pub struct Desk {
    pub work: Work,
    pub journey: Journey,
}

/// What a hook keeps of a frame, from its arrival to its last copy.
#[repr(C)]
pub struct Journey {
    /// What the program is to return.
    pub action: u32,
    /// What its last step has given.
    pub progress: u32,
    /// The frame's length as it came.
    pub len: u32,
    /// How many bytes the last copy lost at its end.
    pub cut: u32,
    /// How many it got in front of its payload.
    pub added: u32,
    pub ingress: u8,
    /// It came with the mark of a flooded unicast.
    pub is_marked: bool,
}

impl Journey {
    pub fn arrival<'a, H>(&self, hook: &'a H) -> Option<Arrival<'a, H, FULL>> {
        let (maps, ingress) = (Maps::get(hook)?, PortId::new(self.ingress)?);
        Some(Arrival { hook, maps, ingress, now: Instant::from_nanos(0), len: self.len as usize })
    }
}

/// A job on its way from XDP to tc.
#[repr(C)]
pub struct Parcel {
    /// When it was sent, or 0 if this one is free.
    pub sent_at: Word,
    pub is_marked: u64,
    pub job: Job,
}

pub fn books() -> Option<&'static Books> {
    P4_MEMORY.get(0)
}

pub fn desk<'a>() -> Option<&'a mut Desk> {
    // SAFETY: the value is this CPU's, and one CPU runs one of our programs at a time.
    P4_DESK.get_ptr_mut(0).map(|desk| unsafe { &mut *desk })
}

pub fn waiting<'a>(place: u32) -> Option<&'a mut Job> {
    // SAFETY: as in `desk`.
    P4_WAITING.get_ptr_mut(place).map(|job| unsafe { &mut *job })
}

pub fn parcel<'a>(index: u32) -> Option<&'a mut Parcel> {
    // SAFETY: whoever has set `sent_at` has the rest to itself, until the frame passes up.
    P4_PARCELS.get_ptr_mut(index).map(|parcel| unsafe { &mut *parcel })
}
