//! From a frame at a hook to a job on the desk.

use arppath_common::layout::{ETHERTYPE_AT, TAG_LEN};
use arppath_common::verifier::opaque;
use arppath_common::{DropReason, Switch};
use arppath_v1model::{Job, Report, Traits};
use aya_ebpf::helpers::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};

use super::holes::traits;
use super::maps::{self, Desk, Journey, PARCELS};
use super::paths::Extern;
use super::report::{self, Reports};
use super::rewrite::Rewrite;
use super::words::{self, SHORT};
use crate::context::Context;
use crate::courier::Courier;
use crate::handover::{self, UNTOUCHED};
use crate::reshape::bounded;

/// A parcel whose frame has not reached tc in this time is lost.
const PARCEL_NANOS: u64 = 1_000_000_000;

/// Gives nothing if the frame has been seen to.
pub fn arrive<H: Extern + Reports + Rewrite>(hook: &H, desk: &mut Desk) -> Option<()> {
    let action = H::to_bits(H::DROP);
    desk.journey.action = action;
    let switch = crate::maps::switch()?;
    let ingress = switch.port_of(hook.ifindex())?;
    let len = hook.len() as u32;
    desk.journey = Journey {
        action,
        progress: 0,
        len,
        cut: 0,
        added: 0,
        ingress: ingress.get(),
        is_marked: false,
    };
    if traits().has(Traits::NEEDS_CLOCK) {
        // SAFETY: the helper has no preconditions.
        desk.work.set_time(unsafe { bpf_ktime_get_ns() }, maps::books()?.epoch.get());
    }
    desk.work.segments = hook.segments().into();
    if H::CAN_COPY && switch.port(ingress).is_on_xdp() {
        match handover::untag_undecided(&mut hook.whole(), switch) {
            Some(UNTOUCHED) => {}
            Some(index) => return unpack(desk, index),
            None => return send_on(hook, desk, switch),
        }
    }
    desk.journey.arrival(hook)?.note_frame();

    let is_for_agent = traits().has(Traits::IS_INTERPRETED)
        || (traits().has(Traits::NEEDS_WIRE_FORM) && !hook.is_in_wire_form());
    if traits().has(Traits::USES_PATHS) {
        (hook.admit(is_for_agent.into()) != 0).then_some(())?;
        desk.journey.len = hook.len() as u32;
    }
    if !is_for_agent {
        return hold(hook, desk, switch.number_of(ingress));
    }
    if let Some(action) = hook.to_socket(ingress) {
        desk.journey.action = action;
    } else if let Err(reason) = report::frame(hook, ingress, Report::Arrival) {
        discard(hook, &desk.journey, reason);
    }
    None
}

/// Copies the frame's head, with its VLAN tag where it would be on a wire.
fn hold(hook: &impl Context, desk: &mut Desk, ingress: u16) -> Option<()> {
    let (len, tag, head) = (desk.journey.len as usize, hook.loose_tag(), &mut desk.work.job.head);
    let window =
        if hook.segment_size() == 0 { 0 } else { Traits::BATCH_WINDOW }.max(traits().window());
    let room = if tag == 0 { 0 } else { TAG_LEN };
    // A short frame is held whole, which makes it cheaper to give it another length.
    let wanted = if len <= SHORT { len } else { len.min(window) };
    let held = bounded(wanted.min(Job::MAX_HEAD - room), Job::MAX_HEAD)?;
    if tag != 0 || words::load(hook, head, held as usize).is_none() {
        // SAFETY: the head has room for that many.
        unsafe { hook.copy(0, head.as_mut_ptr().add(room), held) }.then_some(())?;
    }
    if tag != 0 {
        let words = head.as_chunks_mut::<TAG_LEN>().0;
        (words[0], words[1], words[2]) = (words[1], words[2], words[3]);
        words[ETHERTYPE_AT / TAG_LEN] = tag.to_be_bytes();
    }
    desk.work.begin(ingress, held as usize + room, len + room);
    Some(())
}

/// Sends what XDP has deparsed and counted, for a port that it cannot reach.
fn send_on<H: Courier>(hook: &H, desk: &mut Desk, switch: &Switch) -> Option<()> {
    let egress = handover::untag(&mut hook.whole(), switch)?.egress()?;
    desk.journey.action = H::to_bits(hook.redirect(switch, egress).ok()?);
    None
}

/// Leaves the job to tc.
pub fn pack<H: Courier + Rewrite>(hook: &H, desk: &mut Desk) -> Option<()> {
    // SAFETY: the helper has no preconditions.
    let now = unsafe { bpf_ktime_get_coarse_ns() };
    let index = opaque(maps::books()?.handovers.add(1)) as u32 % PARCELS;
    let parcel = maps::parcel(index)?;
    let sent_at = parcel.sent_at.get();
    (sent_at + PARCEL_NANOS < now && parcel.sent_at.replace(sent_at, now)).then_some(())?;
    parcel.is_marked = desk.journey.is_marked.into();
    parcel.job.copy_from(&desk.work.job, traits().state_len());
    hook.pad();
    desk.journey.action = H::to_bits(hook.hand_over(crate::maps::switch()?, index as u8).ok()?);
    Some(())
}

/// The parcel is empty if the program has been replaced meanwhile.
fn unpack(desk: &mut Desk, index: u8) -> Option<()> {
    let parcel = maps::parcel(index.into()).filter(|_| traits().has(Traits::COPIES))?;
    let sent_at = Some(parcel.sent_at.get()).filter(|&it| it != 0)?;
    desk.journey.is_marked = parcel.is_marked != 0;
    desk.work.job.copy_from(&parcel.job, traits().state_len());
    desk.work.resume();
    parcel.sent_at.replace(sent_at, 0).then_some(())
}

/// Counts a copy that goes nowhere.
pub fn discard(hook: &impl Courier, journey: &Journey, reason: DropReason) {
    if let Some(arrival) = journey.arrival(hook) {
        arrival.capture(reason.into());
        arrival.conclude(reason.into(), |_| Err(reason));
    }
}
