//! Records for the agent, in ring buffers.

use core::ffi::c_void;

use arppath_common::layout::{MAX_PUNT_LEN, NO_VERDICT, Record};
use arppath_common::telemetry::{SAMPLE_LEN, Sample};
use arppath_common::verifier::opaque;
use arppath_common::{DropReason, Key, Outcome, PortId, Punt, Verdict};
use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::{
    bpf_get_smp_processor_id, bpf_ktime_get_ns, bpf_timer_init, bpf_timer_set_callback,
    bpf_timer_start,
};
use aya_ebpf::maps::RingBuf;

use crate::context::Context;
use crate::maps::{self, ALARM, Alarm, CAPTURE_RING, CONTROL_RING, DATA_RING, DATA_RING_LEN};

const CONTROL: u32 = 0;
const DATA: u32 = 1;
const CAPTURE: u32 = 2;

pub fn punt(hook: &impl Context, ingress: PortId, punt: Punt) -> Result<(), DropReason> {
    let ring = match punt {
        // `sample` has sent all that is needed of it.
        Punt::Sample => return Ok(()),
        Punt::Hello | Punt::Control => CONTROL,
        // The last quarter is kept for frames that wait for a real repair.
        Punt::Broken | Punt::Moved => DATA,
        _ if has_spare_room() => DATA,
        _ => return Err(DropReason::PuntQueueFull),
    };
    if hook.len() > MAX_PUNT_LEN {
        return Err(DropReason::TooBig);
    }
    let pushed = hook.push(ring.into(), ingress.get().into(), Verdict::Punt(punt).code().into(), 0);
    if pushed != 0 { Ok(()) } else { Err(DropReason::PuntQueueFull) }
}

pub fn has_spare_room() -> bool {
    DATA_RING.query(BPF_RB_AVAIL_DATA.into()) < u64::from(DATA_RING_LEN / 4 * 3)
}

pub fn sample(hook: &impl Context, ingress: PortId, sample: Sample) {
    if has_spare_room() {
        hook.push(
            DATA.into(),
            ingress.get().into(),
            Verdict::Punt(Punt::Sample).code().into(),
            sample.to_bits(),
        );
    }
}

/// Copies a frame before any stage changes it. A slow reader loses records, as with tcpdump.
pub fn capture(hook: &impl Context, ingress: PortId) {
    if let Some(number) = maps::captured() {
        *number = number.wrapping_add(1);
        let port = ingress.get().into();
        hook.push(CAPTURE.into(), port, NO_VERDICT.into(), capture_id(*number));
    }
}

/// Says what became of that frame.
pub fn capture_verdict(verdict: Outcome) -> Option<()> {
    let detail = capture_id(*maps::captured()?);
    let mut entry = CAPTURE_RING.reserve::<Record>(0)?;
    entry.write(Record { detail, verdict: verdict.0, ..Record::default() });
    entry.submit(0);
    Some(())
}

fn capture_id(number: u32) -> u64 {
    // SAFETY: the helper has no preconditions.
    (u64::from(unsafe { bpf_get_smp_processor_id() }) << 32) | u64::from(number)
}

/// The agent is woken a moment later, or it would take the CPU in the middle of the host's first
/// exchange, which needs nothing from it.
pub fn new_host(key: Key) {
    let is_first = DATA_RING.query(BPF_RB_AVAIL_DATA.into()) == 0;
    if let Some(mut entry) = DATA_RING.reserve::<Record>(0) {
        entry.write(Record { detail: key.bits(), ..Record::default() });
        entry.submit(if is_first && wake_soon() { BPF_RB_NO_WAKEUP.into() } else { 0 });
    }
}

fn wake_soon() -> bool {
    // Past the next clock tick, so that starting it seldom reprograms the hardware's timer.
    const DELAY_NANOS: u64 = 5_000_000;
    const CLOCK_MONOTONIC: u64 = 1;
    extern "C" fn wake(_map: *mut c_void, _key: *mut u32, _alarm: *mut Alarm) -> i64 {
        if let Some(entry) = DATA_RING.reserve::<u64>(0) {
            entry.discard(BPF_RB_FORCE_WAKEUP.into());
        }
        0
    }
    // SAFETY: the timer is in the map that is named. Setting it up again fails, and does no harm.
    ALARM.get_ptr_mut(0).is_some_and(|alarm| unsafe {
        let timer = &raw mut (*alarm).timer;
        bpf_timer_init(timer, (&raw const ALARM).cast_mut().cast(), CLOCK_MONOTONIC);
        bpf_timer_set_callback(timer, wake as *mut c_void) == 0
            && bpf_timer_start(timer, DELAY_NANOS, 0) == 0
    })
}

/// What a ring holds of one frame. `T` is what its reader expects between the two.
#[repr(C)]
struct Framed<T, const N: usize> {
    record: Record,
    extra: T,
    frame: [u8; N],
}

/// Copies the hook's frame into a ring, and says whether there was room.
pub fn push(hook: &impl Context, ring: u32, port: u16, verdict: u16, detail: u64) -> bool {
    // The kernel wakes the reader only for the first record, which may be one that `new_host` left.
    let flags = if ring == DATA { BPF_RB_FORCE_WAKEUP.into() } else { 0 };
    let is_sample = ring == DATA && detail != 0;
    let ring = match ring {
        CONTROL => &CONTROL_RING,
        DATA => &DATA_RING,
        _ => &CAPTURE_RING,
    };
    let len = if is_sample { hook.len().min(SAMPLE_LEN) } else { hook.len() } as u32;
    push_to(hook, ring, Record { detail, len, verdict, port, ..Record::default() }, &(), flags)
}

/// The same for any ring. It fills in the record's time, and what the kernel keeps beside the frame.
pub fn push_to<T: Copy + 'static>(
    hook: &impl Context,
    ring: &RingBuf,
    record: Record,
    extra: &T,
    flags: u64,
) -> bool {
    let (segment_size, vlan_tag) = (hook.segment_size(), hook.loose_tag());
    // SAFETY: the helper has no preconditions.
    let record = Record { time: unsafe { bpf_ktime_get_ns() }, segment_size, vlan_tag, ..record };
    // The size of a reservation must be a constant, so there are four.
    match record.len {
        ..=160 => push_sized::<T, 160>(hook, ring, record, extra, flags),
        161..=1536 => push_sized::<T, 1536>(hook, ring, record, extra, flags),
        1537..=9216 => push_sized::<T, 9216>(hook, ring, record, extra, flags),
        _ => push_sized::<T, MAX_PUNT_LEN>(hook, ring, record, extra, flags),
    }
}

fn push_sized<T: Copy + 'static, const N: usize>(
    hook: &impl Context,
    ring: &RingBuf,
    record: Record,
    extra: &T,
    flags: u64,
) -> bool {
    let Some(mut entry) = ring.reserve::<Framed<T, N>>(0) else { return false };
    let framed = entry.as_mut_ptr();
    // The verifier must see the bounds of the very register that the copy gets.
    let last = opaque(u64::from(record.len).wrapping_sub(1));
    // SAFETY: `framed` is reserved, with room for the record, a `T` and `N` bytes.
    let copied = unsafe {
        (&raw mut (*framed).record).write(record);
        (&raw mut (*framed).extra).write(*extra);
        last < N as u64 && hook.copy(0, (&raw mut (*framed).frame).cast(), last as u32 + 1)
    };
    if copied {
        entry.submit(flags)
    } else {
        entry.discard(0)
    }
    copied
}
