//! Records for the agent.

use arppath_common::layout::{MAX_PUNT_LEN, Record};
use arppath_common::{DropReason, PortId};
use arppath_v1model::{Report, Work};
use aya_ebpf::helpers::bpf_ringbuf_output;

use super::maps::{self, P4_RING};
use crate::context::Context;
use crate::global::global_functions;
use crate::ring;

pub trait Reports: Context {
    fn report(&self, port: u64, detail: u64) -> u32;
}

global_functions! {
    impl Reports for Context;

    fn report(hook, port, detail) {
        let record = Record { detail, len: hook.len() as u32, port: port as u16, ..Record::default() };
        Some(ring::push_to(hook, &P4_RING, record, &(), 0).into())
    }
}

/// Hands up the hook's frame.
pub fn frame(hook: &impl Reports, ingress: PortId, report: Report) -> Result<(), DropReason> {
    match hook.report(ingress.get().into(), report.to_bits()) {
        0 if hook.len() > MAX_PUNT_LEN => Err(DropReason::TooBig),
        0 => Err(DropReason::PuntQueueFull),
        _ => Ok(()),
    }
}

/// Hands up the first `len` bytes of what the program has emitted.
pub fn emitted(
    desk: &mut maps::Desk,
    len: usize,
    segment_size: u32,
    report: Report,
) -> Result<(), DropReason> {
    let (detail, port) = (report.to_bits(), desk.journey.ingress.into());
    desk.work.record = Record { detail, len: len as u32, segment_size, port, ..Record::default() };
    let most = size_of::<Record>() + Work::MAX_OUT;
    let len = crate::reshape::bounded(size_of::<Record>() + len, most).ok_or(DropReason::TooBig)?;
    let (ring, record) = (&raw const P4_RING, &raw mut desk.work.record);
    // SAFETY: `out` follows the record, and the two have that many bytes.
    let failed =
        unsafe { bpf_ringbuf_output(ring.cast_mut().cast(), record.cast(), len.into(), 0) };
    if failed == 0 { Ok(()) } else { Err(DropReason::PuntQueueFull) }
}
