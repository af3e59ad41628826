//! The BPF maps. The agent sizes `TABLE` and `BINDINGS`, and maps them and `SWITCH` into its own memory.

use arppath_common::layout::{QUEUES_PER_PORT, RuleWords};
use arppath_common::networks::Alias;
use arppath_common::rules::{RuleMemory, Scratch};
use arppath_common::telemetry::Sample;
use arppath_common::{
    BindingBucket, Bucket, Cast, Counters, Datapath, FloodOrder, Frame, FrameMut, Hop, Instant,
    Key, MacAddr, Memos, Outcome, PortId, Refusal, Sighting, Stage, Switch,
};
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, bpf_timer};
use aya_ebpf::btf_maps::{self, ArrayOfMaps};
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, DevMap, HashMap, PerCpuArray, ProgramArray, RingBuf, XskMap};

use crate::context::Hook;
use crate::ring;
use crate::stages::{self, LEARNED};

#[map]
static SWITCH: Array<Switch> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static TABLE: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static BINDINGS: Array<BindingBucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static ALIASES: HashMap<u64, u64> =
    HashMap::with_max_entries(2 * Alias::MAX_HOSTS, BPF_F_NO_PREALLOC);

/// Empty until the first rule, so that a switch with none does not pay for the memory.
#[btf_map]
static RULES: ArrayOfMaps<btf_maps::Array<RuleWords, 1, { BPF_F_MMAPABLE as usize }>, 1> =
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

#[map]
static MEMOS: PerCpuArray<Memos> = PerCpuArray::with_max_entries(1, 0);

#[map]
static FLOOD_ORDER: PerCpuArray<FloodOrder> = PerCpuArray::with_max_entries(1, 0);

#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

/// Hello and repair frames that take no AF_XDP socket. Data never competes for this space.
#[map]
pub static CONTROL_RING: RingBuf = RingBuf::with_byte_size(1 << 19, 0);

/// Hosts' frames that wait for the agent, and notices of new hosts.
#[map]
pub static DATA_RING: RingBuf = RingBuf::with_byte_size(ring::DATA_RING_LEN, 0);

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

pub fn switch() -> Option<&'static Switch> {
    SWITCH.get(0)
}

/// The maps, as the pipeline sees them, and the hook whose frame it works on.
pub struct Maps<'a, H> {
    switch: &'static Switch,
    hook: &'a H,
}

impl<'a, H> Maps<'a, H> {
    pub fn get(hook: &'a H) -> Option<Self> {
        switch().map(|switch| Self { switch, hook })
    }
}

impl<H: Hook> Datapath for Maps<'_, H> {
    fn switch(&self) -> &Switch {
        self.switch
    }

    fn rules(&self) -> Option<&RuleMemory> {
        // SAFETY: the words are a `RuleMemory`, which is all atomics and so valid with any bits.
        RULES.get_value_ptr_mut(0, &0).map(|words| unsafe { &*words.cast() })
    }

    fn bindings(&self, index: u32) -> Option<&BindingBucket> {
        BINDINGS.get(index)
    }

    fn alias(&self, key: Alias) -> Option<MacAddr> {
        // SAFETY: the value is copied at once, and the kernel frees none while a program runs.
        unsafe { ALIASES.get(key.0) }.map(|&bits| MacAddr::from_bits(bits))
    }

    fn set_alias(&self, _: Alias, _: Option<MacAddr>) -> bool {
        false
    }

    fn notify_sample(&self, _: &impl Frame, ingress: PortId, sample: Sample) {
        ring::sample(self.hook, ingress, sample);
    }

    fn is_control_behind(&self) -> bool {
        !ring::has_spare_room()
    }

    fn clock(&self, _: Instant) -> Instant {
        // SAFETY: the helper has no preconditions.
        Instant::from_nanos(unsafe { bpf_ktime_get_ns() })
    }

    fn with_scratch<T>(&self, task: impl FnOnce(&mut Scratch) -> T) -> Option<T> {
        // SAFETY: as in `counters`, and no task asks for it again.
        SCRATCH.get_ptr_mut(0).map(|scratch| task(unsafe { &mut *scratch }))
    }

    fn run(&self, stage: Stage, _: &mut impl FrameMut, hop: Hop) -> Outcome {
        stages::call(self.hook, stage, hop)
    }

    fn hand_up(&self, _: &impl Frame, hop: Hop) -> Outcome {
        let (now, rest) = stages::arguments(hop);
        Outcome(self.hook.hand_up(now, rest) as u16)
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        TABLE.get(index)
    }

    fn notify_new_host(&self, key: Key) {
        ring::new_host(key);
    }

    fn learn(&self, sighting: Sighting) -> Result<(), Refusal> {
        let [first, second, third] = sighting.to_words();
        match self.hook.learn(first, second, third) {
            LEARNED => Ok(()),
            code if code == Refusal::LostRace as u32 => Err(Refusal::LostRace),
            code if code == Refusal::Moved as u32 => Err(Refusal::Moved),
            code if code == Refusal::HostLimit as u32 => Err(Refusal::HostLimit),
            code if code == Refusal::Contended as u32 => Err(Refusal::Contended),
            _ => Err(Refusal::TableFull),
        }
    }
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

pub fn memos<'a>() -> Option<&'a mut Memos> {
    // SAFETY: as in `counters`.
    MEMOS.get_ptr_mut(0).map(|memos| unsafe { &mut *memos })
}
