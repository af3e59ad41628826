//! The XDP hook.

use arppath_common::control::{KIND_AT, kind};
use arppath_common::layout::QUEUES_PER_PORT;
use arppath_common::{DropReason, PortId, Punt, Switch};
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{bpf_xdp_get_buff_len, bpf_xdp_load_bytes, bpf_xdp_store_bytes};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;

use crate::context::{Hook, Packet};
use crate::maps::{DEVICES, SOCKETS};
use crate::{Arrival, handle, ring};

#[xdp(frags)]
fn arppath_xdp(context: XdpContext) -> u32 {
    handle(&context)
}

impl Hook for XdpContext {
    type Action = u32;
    const DROP: u32 = XDP_DROP;

    fn ifindex(&self) -> u32 {
        self.ingress_ifindex() as u32
    }

    fn len(&self) -> usize {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_xdp_get_buff_len(self.ctx) as usize }
    }

    fn head(&self, len: usize) -> Packet {
        Packet { start: self.data(), end: self.data_end(), len }
    }

    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller gives room for `len` bytes.
        unsafe { bpf_xdp_load_bytes(self.ctx, offset, to.cast(), len) == 0 }
    }

    fn make_echo_reply(&self) -> Result<(), DropReason> {
        let mut reply = kind::ECHO_REPLY;
        // SAFETY: one byte is read from `reply`.
        let status =
            unsafe { bpf_xdp_store_bytes(self.ctx, KIND_AT as u32, (&raw mut reply).cast(), 1) };
        if status == 0 { Ok(()) } else { Err(DropReason::SendFailed) }
    }

    fn redirect(_: &Switch, egress: PortId) -> Result<u32, DropReason> {
        DEVICES.redirect(egress.get().into(), 0).map_err(|_| DropReason::SendFailed)
    }

    /// `arppath_flood` makes the copies. A devmap broadcast has a fixed order, cannot skip a
    /// closed port, and loses multi-buffer frames.
    fn flood(&self, _: PortId) -> u32 {
        XDP_PASS
    }

    fn punt(arrival: &Arrival<Self>, punt: Punt) -> Result<u32, DropReason> {
        let queue = arrival.hook.rx_queue_index();
        let socket = u32::from(arrival.ingress.get()) * QUEUES_PER_PORT + queue;
        if matches!(punt, Punt::Hello | Punt::Control)
            && queue < QUEUES_PER_PORT
            && let Ok(action) = SOCKETS.redirect(socket, 0)
        {
            return Ok(action);
        }
        ring::punt(arrival, punt).map(|()| XDP_DROP)
    }
}
