//! What differs between the hooks when a frame leaves in several copies.

use arppath_common::{Counters, DropReason, PortId, Switch};
use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::context::Context;
use crate::hook::Hook;
use crate::{handover, tc};

pub trait Courier: Hook {
    const CAN_COPY: bool;

    fn to_bits(action: Self::Action) -> u32;
    fn from_bits(bits: u32) -> Self::Action;

    /// Sends the frame, and keeps it. Counts it either way.
    fn copy_to(&self, _: &Switch, _: &mut Counters, _egress: PortId) {}

    /// Leaves the frame to a later hook that can copy, with a note for it.
    fn hand_over(&self, _: &Switch, _note: u8) -> Result<Self::Action, DropReason> {
        Err(DropReason::CopyLimit)
    }
}

impl Courier for TcContext {
    const CAN_COPY: bool = true;

    fn to_bits(action: i32) -> u32 {
        action.cast_unsigned()
    }

    fn from_bits(bits: u32) -> i32 {
        bits.cast_signed()
    }

    fn copy_to(&self, switch: &Switch, counters: &mut Counters, egress: PortId) {
        tc::copy_to(self, switch, counters, egress, Context::len(self));
    }
}

impl Courier for XdpContext {
    const CAN_COPY: bool = false;

    fn to_bits(action: u32) -> u32 {
        action
    }

    fn from_bits(bits: u32) -> u32 {
        bits
    }

    fn hand_over(&self, switch: &Switch, note: u8) -> Result<u32, DropReason> {
        let tagged = handover::tag_undecided(&mut self.whole(), switch, note);
        tagged.map(|()| XDP_PASS).ok_or(DropReason::EditFailed)
    }
}
