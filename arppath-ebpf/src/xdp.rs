//! The XDP hook.

use arppath_common::layout::QUEUES_PER_PORT;
use arppath_common::{
    Datapath, DropReason, Frame, FrameMut, Port, PortId, Punt, Reach, Switch, is_for_group,
};
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{
    bpf_redirect_map, bpf_xdp_adjust_head, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
    bpf_xdp_store_bytes,
};
use aya_ebpf::programs::XdpContext;

use crate::context::{Context, Whole, whole_frame};
use crate::hook::{Arrival, Hook};
use crate::maps::{DEVICES, SOCKETS};
use crate::packet::Packet;
use crate::{handover, ring};

fn pass_up(hook: &XdpContext, switch: &Switch, egress: Option<PortId>) -> Result<u32, DropReason> {
    handover::tag(&mut hook.whole(), switch, egress)
        .map(|()| XDP_PASS)
        .ok_or(DropReason::EditFailed)
}

whole_frame!(XdpContext {});

impl Context for XdpContext {
    fn ifindex(&self) -> u32 {
        self.ingress_ifindex() as u32
    }

    fn len(&self) -> usize {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_xdp_get_buff_len(self.ctx) as usize }
    }

    fn head(&self, len: usize) -> Packet {
        // SAFETY: the context is the kernel's.
        let context = unsafe { &*self.ctx };
        Packet::new([&context.data, &context.data_end], len, 0)
    }

    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller gives room for `len` bytes.
        unsafe { bpf_xdp_load_bytes(self.ctx, offset, to.cast(), len) == 0 }
    }

    unsafe fn store(&self, offset: u32, from: *const u8, len: u32) -> bool {
        // SAFETY: the caller gives `len` bytes, which the helper only reads.
        unsafe { bpf_xdp_store_bytes(self.ctx, offset, from.cast_mut().cast(), len) == 0 }
    }

    fn grow(&self, len: u32) -> bool {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_xdp_adjust_head(self.ctx, -len.cast_signed()) == 0 }
    }

    fn shrink(&self, len: u32, _: u16) -> bool {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_xdp_adjust_head(self.ctx, len.cast_signed()) == 0 }
    }

    fn whole(&self) -> impl FrameMut {
        Whole(self)
    }
}

impl Hook for XdpContext {
    type Action = u32;
    const DROP: u32 = XDP_DROP;

    /// Only veths have the shortcut, and they keep a frame of the usual MTU in one buffer. But a NIC that
    /// splits headers off may have had it first, if another program has redirected it here.
    fn longest_shortcut(&self, egress: &Port) -> Option<u16> {
        let is_whole = self.short_head().size() == self.len();
        (is_whole && egress.reach() == Reach::Redirect).then_some(1522)
    }

    fn short_head(&self) -> Packet {
        self.head(0).alone()
    }

    fn redirect_itself(&self, _: &Switch, egress: PortId) -> u32 {
        let devices = core::ptr::from_ref(&DEVICES).cast_mut().cast();
        // SAFETY: it is a map of devices.
        unsafe { bpf_redirect_map(devices, egress.get().into(), XDP_DROP.into()) as u32 }
    }

    fn redirect(&self, switch: &Switch, egress: PortId) -> Result<u32, DropReason> {
        match switch.port(egress).reach() {
            Reach::Redirect => Some(self.redirect_itself(switch, egress))
                .filter(|&it| it != XDP_DROP)
                .ok_or(DropReason::SendFailed),
            Reach::ViaTc => pass_up(self, switch, Some(egress)),
            Reach::Refused => Err(DropReason::SendFailed),
        }
    }

    /// The tc program makes the copies. A devmap broadcast has a fixed order, cannot skip a
    /// closed port, and loses multi-buffer frames.
    fn flood<const IS_FULL: bool>(arrival: &Arrival<Self, IS_FULL>) -> Result<u32, DropReason> {
        // Beside flows all that passes up has a tag, so that none is taken for a host's own.
        if is_for_group(&arrival.hook.whole()) && !cfg!(feature = "openflow") {
            Ok(XDP_PASS)
        } else {
            pass_up(arrival.hook, arrival.maps.switch(), None)
        }
    }

    fn punt(&self, ingress: PortId, punt: Punt) -> Result<u32, DropReason> {
        let queue = self.rx_queue_index();
        let socket = u32::from(ingress.get()) * QUEUES_PER_PORT + queue;
        if matches!(punt, Punt::Hello | Punt::Control)
            && queue < QUEUES_PER_PORT
            && let Ok(action) = SOCKETS.redirect(socket, 0)
        {
            return Ok(action);
        }
        ring::punt(self, ingress, punt).map(|()| XDP_DROP)
    }
}
