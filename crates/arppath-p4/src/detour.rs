//! The way from ARP-Path's control logic back to a program, for hosts' frames that it has held.

use arppath_common::{Instant, PortId, Verdict};
use arppath_control::Detour;

use crate::Origin;

/// What a program is to do with a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Diverted {
    /// [Process](crate::Switch::process) it.
    From(Origin),
    /// Say whether it [lets it pass](crate::Switch::lets_pass).
    Carried(PortId),
}

/// Gives each such frame to a function, which says whether it has taken it, or lets it pass.
pub struct Diversion<F>(pub F);

impl<F> std::fmt::Debug for Diversion<F> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Diversion")
    }
}

impl<F: Fn(Diverted, &[u8]) -> bool + Send> Detour for Diversion<F> {
    fn enter(&self, ingress: PortId, frame: Vec<u8>) -> Result<(), Vec<u8>> {
        if self.0(Diverted::From(Origin::Port(ingress)), &frame) { Ok(()) } else { Err(frame) }
    }

    fn lets_pass(&self, ingress: PortId, frame: &[u8], _: Instant) -> bool {
        self.0(Diverted::Carried(ingress), frame)
    }

    fn leave(&self, ingress: PortId, frame: &[u8], verdict: Verdict) -> Option<bool> {
        Some(self.0(Diverted::From(Origin::Released(ingress, verdict)), frame))
    }
}
