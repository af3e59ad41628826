//! The BPF maps. The agent sizes `TABLE`, and maps it and `SWITCH` into its own memory.

use arppath_common::layout::QUEUES_PER_PORT;
use arppath_common::{Bucket, Counters, Datapath, FloodOrder, Key, Refusal, Sighting, Switch};
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, PerCpuArray, ProgramArray, RingBuf, XskMap};

#[map]
static SWITCH: Array<Switch> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static TABLE: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

#[map]
static FLOOD_ORDER: PerCpuArray<FloodOrder> = PerCpuArray::with_max_entries(1, 0);

/// Hello and repair frames that take no AF_XDP socket. Data never competes for this space.
#[map]
pub static CONTROL_RING: RingBuf = RingBuf::with_byte_size(1 << 19, 0);

/// Hosts' frames that wait for the agent, and notices of new hosts.
#[map]
pub static DATA_RING: RingBuf = RingBuf::with_byte_size(crate::ring::DATA_RING_LEN, 0);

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

/// The maps, as the pipeline sees them.
pub struct Maps(&'static Switch);

impl Maps {
    pub fn get() -> Option<Self> {
        SWITCH.get(0).map(Self)
    }
}

impl Datapath for Maps {
    fn switch(&self) -> &Switch {
        self.0
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        TABLE.get(index)
    }

    fn notify_new_host(&self, key: Key) {
        crate::ring::new_host(key);
    }

    fn learn(&self, sighting: Sighting) -> Result<(), Refusal> {
        let [first, second, third] = sighting.to_words();
        match arppath_learn(first, second, third) {
            0 => Ok(()),
            code if code == Refusal::LostRace as u32 => Err(Refusal::LostRace),
            code if code == Refusal::Moved as u32 => Err(Refusal::Moved),
            code if code == Refusal::HostLimit as u32 => Err(Refusal::HostLimit),
            code if code == Refusal::Contended as u32 => Err(Refusal::Contended),
            _ => Err(Refusal::TableFull),
        }
    }
}

/// A global function, which the verifier checks once and not on every path that leads to it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_learn(first: u64, second: u64, third: u64) -> u32 {
    let outcome = match Maps::get().zip(Sighting::from_words([first, second, third])) {
        Some((maps, sighting)) => sighting.learn(&maps),
        None => Err(Refusal::TableFull),
    };
    outcome.err().map_or(0, |refusal| refusal as u32)
}

pub fn counters<'a>() -> Option<&'a mut Counters> {
    // SAFETY: the value is this CPU's, and one CPU runs one of our programs at a time.
    COUNTERS.get_ptr_mut(0).map(|counters| unsafe { &mut *counters })
}

pub fn flood_order<'a>() -> Option<&'a mut FloodOrder> {
    // SAFETY: as in `counters`.
    FLOOD_ORDER.get_ptr_mut(0).map(|order| unsafe { &mut *order })
}
