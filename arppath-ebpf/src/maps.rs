//! The BPF maps. The agent sizes `TABLE`, `BINDINGS` and `FLOW_CACHES`, and maps most arrays into its own memory.

use arppath_common::lanes::Lanes;
use arppath_common::layout::{QUEUES_PER_PORT, RuleWords};
use arppath_common::networks::Alias;
use arppath_common::rules::Scratch;
use arppath_common::snooping::Groups;
use arppath_common::{BindingBucket, Bucket, Cast, Counters, FloodOrder, FlowCache, Switch};
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, bpf_timer};
use aya_ebpf::btf_maps::{self, ArrayOfMaps};
use aya_ebpf::helpers::bpf_get_smp_processor_id;
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, DevMap, HashMap, PerCpuArray, ProgramArray, RingBuf, XskMap};

pub const DATA_RING_LEN: u32 = 1 << 20;

#[map]
static SWITCH: Array<Switch> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static TABLE: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static BINDINGS: Array<BindingBucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static LANES: Array<Lanes> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static LISTENERS: Array<Groups> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub static ALIASES: HashMap<u64, u64> =
    HashMap::with_max_entries(2 * Alias::MAX_HOSTS, BPF_F_NO_PREALLOC);

/// Empty until the first rule, so that a switch with none does not pay for the memory.
#[btf_map]
pub static RULES: ArrayOfMaps<btf_maps::Array<RuleWords, 1, { BPF_F_MMAPABLE as usize }>, 1> =
    ArrayOfMaps::new();

/// For unicast.
#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

/// For multicast, and for broadcast.
#[map]
static GROUP_COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(2, 0);

/// The number of the frame that was captured last.
#[map]
static CAPTURED: PerCpuArray<u32> = PerCpuArray::with_max_entries(1, 0);

/// One for each CPU. In a per-CPU map, finding it would take another load, and its entries would
/// straddle cache lines.
#[map]
static FLOW_CACHES: Array<FlowCache> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static FLOOD_ORDER: PerCpuArray<FloodOrder> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

/// Hello and repair frames that take no AF_XDP socket. Data never competes for this space.
#[map]
pub static CONTROL_RING: RingBuf = RingBuf::with_byte_size(1 << 19, 0);

/// Hosts' frames that wait for the agent, and notices of new hosts.
#[map]
pub static DATA_RING: RingBuf = RingBuf::with_byte_size(DATA_RING_LEN, 0);

#[repr(C)]
pub struct Alarm {
    pub timer: bpf_timer,
}

/// Wakes the reader of `DATA_RING`.
#[btf_map]
pub static ALARM: btf_maps::Array<Alarm, 1> = btf_maps::Array::new();

#[map]
pub static CAPTURE_RING: RingBuf = RingBuf::with_byte_size(1 << 21, 0);

/// XDP only: the interface of each port.
#[map]
pub static DEVICES: DevMap = DevMap::with_max_entries(256, 0);

/// XDP only: the AF_XDP socket of each port and receive queue.
#[map]
pub static SOCKETS: XskMap = XskMap::with_max_entries(256 * QUEUES_PER_PORT, 0);

/// clsact only: the tc program. See `arppath_gate`.
#[map]
pub static GATE: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// clsact only: the guard.
#[map]
pub static GUARD_GATE: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// A user's P4 program, for each hook.
#[map]
pub static P4_TC_GATE: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[map]
pub static P4_XDP_GATE: ProgramArray = ProgramArray::with_max_entries(1, 0);

pub fn switch() -> Option<&'static Switch> {
    SWITCH.get(0)
}

pub fn counters<'a>(cast: Cast) -> Option<&'a mut Counters> {
    let counters = match cast {
        Cast::Unicast => COUNTERS.get_ptr_mut(0),
        _ => GROUP_COUNTERS.get_ptr_mut((cast == Cast::Broadcast).into()),
    };
    // SAFETY: the value is this CPU's, and one CPU runs one of our programs at a time.
    counters.map(|counters| unsafe { &mut *counters })
}

pub fn captured<'a>() -> Option<&'a mut u32> {
    // SAFETY: as in `counters`.
    CAPTURED.get_ptr_mut(0).map(|number| unsafe { &mut *number })
}

pub fn flood_order<'a>() -> Option<&'a mut FloodOrder> {
    // SAFETY: as in `counters`.
    FLOOD_ORDER.get_ptr_mut(0).map(|order| unsafe { &mut *order })
}

pub fn flow_cache<'a>() -> Option<&'a mut FlowCache> {
    // SAFETY: as in `counters`. The helper has no preconditions.
    unsafe { FLOW_CACHES.get_ptr_mut(bpf_get_smp_processor_id()).map(|cache| &mut *cache) }
}
