//! What both hooks do with a frame, whatever decides its fate: the verdict, and the books.

use arppath_common::control::{KIND_AT, kind};
use arppath_common::{
    Cast, Counters, Datapath, DropReason, FrameMut, Instant, Port, PortId, Punt, Switch, Verdict,
};
use aya_ebpf::helpers::bpf_ktime_get_coarse_ns;
use aya_log_ebpf::debug;

use crate::context::Context;
use crate::datapath::Maps;
use crate::packet::Packet;
use crate::{maps, ring};

/// How a hook carries out verdicts.
pub trait Hook: Context {
    /// What the program returns.
    type Action;
    const DROP: Self::Action;

    /// Up to what length frames like this one may take the flow cache's shortcut to a port, if any may.
    fn longest_shortcut(&self, egress: &Port) -> Option<u16>;
    /// The start of a frame. Its size is right if it is within that length.
    fn short_head(&self) -> Packet;
    /// Sends to such a port. If its device has just gone, the frame is dropped.
    fn redirect_itself(&self, switch: &Switch, egress: PortId) -> Self::Action;
    /// Sends to any port.
    fn redirect(&self, switch: &Switch, egress: PortId) -> Result<Self::Action, DropReason> {
        Ok(self.redirect_itself(switch, egress))
    }
    fn flood<const IS_FULL: bool>(
        arrival: &Arrival<Self, IS_FULL>,
    ) -> Result<Self::Action, DropReason>;
    fn punt(&self, ingress: PortId, punt: Punt) -> Result<Self::Action, DropReason>;
}

/// A frame that has arrived on one of the switch's ports.
pub struct Arrival<'a, H, const IS_FULL: bool> {
    pub hook: &'a H,
    pub maps: Maps<'a, H, IS_FULL>,
    pub ingress: PortId,
    pub now: Instant,
    pub len: usize,
}

impl<'a, H: Hook, const IS_FULL: bool> Arrival<'a, H, IS_FULL> {
    pub fn new(hook: &'a H) -> Option<Self> {
        let maps = Maps::get(hook)?;
        let ingress = maps.switch().port_of(hook.ifindex())?;
        Some(Self { hook, maps, ingress, now: coarse_time(), len: hook.len() })
    }

    /// Whether the XDP program has seen the frame, and has passed it up.
    pub fn is_from_xdp(&self) -> bool {
        self.maps.switch().port(self.ingress).is_on_xdp()
    }

    /// Carries out a verdict that XDP has reached and counted.
    pub fn send_on(&self, verdict: Verdict) -> H::Action {
        match verdict {
            Verdict::Forward(egress) => self.hook.redirect(self.maps.switch(), egress),
            _ => H::flood(self),
        }
        .unwrap_or(H::DROP)
    }

    /// Counts and captures the frame as it came.
    pub fn note_frame(&self) {
        if let Some(counters) = maps::counters(Cast::of(&self.hook.whole())) {
            counters.received(self.ingress, self.len);
        }
        if self.is_captured() {
            ring::capture(self.hook, self.ingress);
        }
    }

    pub fn note_verdict(&self, verdict: Verdict) {
        self.capture(verdict);
        if IS_FULL {
            let (port, code) = (self.ingress.get(), verdict.code());
            debug!(self.hook, "port {}: {} bytes, verdict {:x}", port, self.len, code);
        }
    }

    /// Has `execute` carry out what was `decided`, and counts the frame as dropped if it fails.
    pub fn conclude(
        &self,
        decided: Verdict,
        execute: impl FnOnce(&mut Counters) -> Result<H::Action, DropReason>,
    ) -> H::Action {
        let Some(counters) = maps::counters(Cast::of(&self.hook.whole())) else { return H::DROP };
        execute(counters).unwrap_or_else(|reason| {
            counters.dropped(self.ingress, self.len, reason);
            if !matches!(decided, Verdict::Drop(_)) {
                self.capture(reason.into());
            }
            H::DROP
        })
    }

    pub fn execute(
        &self,
        verdict: Verdict,
        counters: &mut Counters,
    ) -> Result<H::Action, DropReason> {
        let egress = match verdict {
            Verdict::Forward(egress) => egress,
            Verdict::Reflect => {
                self.hook
                    .whole()
                    .write(KIND_AT, [kind::ECHO_REPLY])
                    .ok_or(DropReason::EditFailed)?;
                self.ingress
            }
            Verdict::Flood => return H::flood(self),
            Verdict::Punt(punt) => return self.hook.punt(self.ingress, punt),
            Verdict::Drop(reason) => return Err(reason),
        };
        send(self.hook, self.maps.switch(), counters, egress, self.hook.len())
    }

    fn is_captured(&self) -> bool {
        IS_FULL && self.maps.switch().is_capturing()
    }

    pub fn capture(&self, verdict: Verdict) {
        if self.is_captured() {
            self.hook.capture_verdict(verdict.code().into());
        }
    }
}

pub fn send<H: Hook>(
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

/// The coarse clock is a few milliseconds behind, and much cheaper to read than the fine one.
pub fn coarse_time() -> Instant {
    // SAFETY: the helper has no preconditions.
    Instant::from_nanos(unsafe { bpf_ktime_get_coarse_ns() })
}
