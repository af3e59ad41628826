//! The kernel's side of arppath: entry points that adapt XDP and tc to the shared pipeline.

#![no_std]
#![feature(asm_experimental_arch, core_intrinsics)]
#![allow(internal_features, reason = "to tell constant offsets from others")]

mod context;
mod guard;
mod handover;
mod maps;
mod ring;
mod stages;
mod tc;
mod xdp;

use arppath_common::control::{KIND_AT, kind};
use arppath_common::{
    Cast, Counters, Datapath, DropReason, FrameMut, Hop, Instant, Memo, Outcome, PortId, Switch,
    Verdict, pipeline, telemetry,
};
use aya_ebpf::helpers::{bpf_jiffies64, bpf_ktime_get_coarse_ns};
use aya_log_ebpf::debug;
use aya_log_ebpf::macro_support::{Level, level_enabled};

use crate::context::Hook;
use crate::maps::Maps;

/// A frame that has arrived on one of the switch's ports.
struct Arrival<'a, H> {
    hook: &'a H,
    maps: Maps<'a, H>,
    ingress: PortId,
    now: Instant,
    len: usize,
}

impl<'a, H: Hook> Arrival<'a, H> {
    fn new(hook: &'a H) -> Option<Self> {
        let maps = Maps::get(hook)?;
        let ingress = maps.switch().port_of(hook.ifindex())?;
        Some(Self { hook, maps, ingress, now: now(), len: hook.len() })
    }

    /// Runs the pipeline, has the hook carry out the verdict, and keeps the books.
    fn run(self, memo: Option<&mut Memo>) -> H::Action {
        if let Some(action) = H::take_over(&self) {
            return action;
        }
        let (switch, mut frame) = (self.maps.switch(), self.hook.whole());
        if let Some(counters) = maps::counters(Cast::of(&frame)) {
            counters.received(self.ingress, self.len);
        }
        if switch.is_capturing() {
            ring::capture(&self);
        }
        let is_timed = telemetry::may_concern(switch, &frame);
        let arrived = if is_timed { self.maps.clock(self.now) } else { self.now };
        let decided = pipeline::process(&self.maps, &mut frame, self.ingress, self.now);

        if switch.is_capturing() {
            self.hook.capture_verdict(decided.0.into());
        }
        debug!(
            self.hook,
            "port {}: {} bytes, verdict {:x}",
            self.ingress.get(),
            self.len,
            decided.0
        );
        let hop = Hop { ingress: self.ingress, now: arrived, outcome: decided };
        let memo = memo.filter(|memo| {
            !level_enabled(Level::Debug)
                && memo.may_keep(switch, &frame, Hop { now: self.now, ..hop })
        });
        let outcome = if decided.egress().is_some() {
            pipeline::depart(&self.maps, &mut frame, hop, is_timed)
        } else {
            decided
        };
        if let (Some(memo), Some(egress)) = (memo, outcome.egress()) {
            memo.keep(&frame, self.ingress, egress);
        }
        let Some(counters) = maps::counters(Cast::of(&frame)) else { return H::DROP };
        self.execute(outcome, counters).unwrap_or_else(|reason| {
            counters.dropped(self.ingress, self.len, reason);
            if self.maps.switch().is_capturing() && !decided.is_drop() {
                self.hook.capture_verdict(Outcome::from(reason).0.into());
            }
            H::DROP
        })
    }

    fn execute(&self, outcome: Outcome, counters: &mut Counters) -> Result<H::Action, DropReason> {
        let egress = match outcome.verdict().ok_or(DropReason::PortClosed)? {
            Verdict::Forward(egress) => egress,
            Verdict::Reflect => {
                self.hook
                    .whole()
                    .write(KIND_AT, [kind::ECHO_REPLY])
                    .ok_or(DropReason::EditFailed)?;
                self.ingress
            }
            Verdict::Flood => return H::flood(self),
            Verdict::Punt(punt) => return H::punt(self, punt),
            Verdict::Drop(reason) => return Err(reason),
        };
        send(self.hook, self.maps.switch(), counters, egress, self.hook.len())
    }
}

fn send<H: Hook>(
    hook: &H,
    switch: &Switch,
    counters: &mut Counters,
    egress: PortId,
    len: usize,
) -> Result<H::Action, DropReason> {
    if !switch.port(egress).fits(len, || hook.segment_size() as usize) {
        return Err(DropReason::TooBig);
    }
    hook.redirect(switch, egress).inspect(|_| counters.sent(egress, len))
}

/// Handles a frame at either hook.
fn handle<H: Hook>(hook: &H) -> H::Action {
    let (Some(maps), Some(memos), Some(counters)) =
        (Maps::get(hook), maps::memos(), maps::counters(Cast::Unicast))
    else {
        return H::DROP;
    };
    let (switch, len) = (maps.switch(), hook.len());
    let head = hook.head(len);
    // SAFETY: the helper has no preconditions. The verifier makes it one load.
    let memo = memos.open(switch, &head, hook.ifindex(), unsafe { bpf_jiffies64() });
    let Some((memo, [ingress, egress])) =
        memo.as_deref().and_then(|memo| Some((memo, memo.ports(&head)?)))
    else {
        core::hint::cold_path();
        return Arrival::new(hook).map_or(H::DROP, |arrival| arrival.run(memo));
    };
    counters.received(ingress, len);
    let edited =
        if memo.has_edits() { memo.edit(&mut hook.whole()).map(|()| hook.len()) } else { Ok(len) };
    edited.and_then(|len| send(hook, switch, counters, egress, len)).unwrap_or_else(|reason| {
        counters.dropped(ingress, len, reason);
        H::DROP
    })
}

/// The coarse clock is a few milliseconds behind, and much cheaper to read than the fine one.
fn now() -> Instant {
    // SAFETY: the helper has no preconditions.
    Instant::from_nanos(unsafe { bpf_ktime_get_coarse_ns() })
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses an endless loop, so a program that can panic does not load.
    loop {}
}
