//! The tc ingress hook.

use arppath_common::control::{KIND_AT, kind};
use arppath_common::{Datapath, DropReason, Headers, PortId, Punt, Switch, pipeline};
use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_STOLEN, TC_ACT_UNSPEC};
use aya_ebpf::helpers::{bpf_get_prandom_u32, bpf_redirect, bpf_skb_load_bytes};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;

use crate::context::{Hook, Packet};
use crate::maps::{self, GATE, Maps};
use crate::{Arrival, handle, now, ring};

#[classifier]
fn arppath_tc(context: TcContext) -> i32 {
    handle(&context)
}

/// Runs behind the XDP program, which passes up nothing but the floods that won their race. It
/// checks all the same, since a killed agent's two programs are detached one after the other.
#[classifier]
fn arppath_flood(context: TcContext) -> i32 {
    let Some(arrival) = Arrival::new(&context) else { return TC_ACT_SHOT };
    let frame = context.frame(arrival.len);
    if pipeline::has_won_race(&arrival.maps, &frame, arrival.ingress, now()) {
        context.flood(arrival.ingress)
    } else {
        TC_ACT_SHOT
    }
}

/// Makes a clsact filter as safe as a link. The filter outlives a killed agent, but the kernel
/// empties `GATE` when its last descriptor closes, and the filter then does nothing.
#[classifier]
fn arppath_gate(context: TcContext) -> i32 {
    // SAFETY: the agent stores only a tc program there.
    unsafe { GATE.tail_call(&context, 0) };
    TC_ACT_UNSPEC
}

/// Sends a flood's copies. A global function, like those in [`stages`](crate::stages).
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_copy(context: *mut __sk_buff, ingress: u64) -> u32 {
    copy_to_ports(&TcContext::new(context), ingress as u8).is_some().into()
}

fn copy_to_ports(hook: &TcContext, ingress: u8) -> Option<()> {
    let (maps, counters, len) = (Maps::get(hook)?, maps::counters()?, Hook::len(hook));
    let switch = maps.switch();
    // SAFETY: the helper has no preconditions.
    let random = || unsafe { bpf_get_prandom_u32() };
    maps::flood_order()?.flood(switch, PortId::new(ingress)?, random, |egress| {
        match hook.clone_redirect(switch.port(egress).ifindex(), 0) {
            Ok(()) => counters.sent(egress, len),
            Err(_) => counters.dropped(egress, len, DropReason::SendFailed),
        }
    });
    Some(())
}

impl Hook for TcContext {
    type Action = i32;
    const DROP: i32 = TC_ACT_SHOT;

    fn ifindex(&self) -> u32 {
        // SAFETY: the context is the kernel's.
        unsafe { (*self.skb.skb).ifindex }
    }

    fn len(&self) -> usize {
        self.skb.len() as usize
    }

    fn head(&self, len: usize) -> Packet {
        Packet { start: self.data(), end: self.data_end(), len }
    }

    fn frame(&self, len: usize) -> Packet {
        // Pulling copies the head of a cloned buffer, so a TCP segment with its Ethernet header
        // in reach is left alone. The pipeline reads no further into one.
        let reach = len.min(Headers::REACH);
        if self.data_end() - self.data() < reach && self.offloads().0 == 0 {
            // If this fails, the pipeline finds the frame too short.
            let _ = self.pull_data(reach as u32);
        }
        self.head(len)
    }

    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller gives room for `len` bytes.
        unsafe { bpf_skb_load_bytes(self.skb.skb.cast(), offset, to.cast(), len) == 0 }
    }

    fn offloads(&self) -> (u32, u32) {
        // SAFETY: the context is the kernel's.
        let skb = unsafe { &*self.skb.skb };
        let tag = (u32::from(u16::from_be(skb.vlan_proto as u16)) << 16) | skb.vlan_tci;
        (skb.gso_size, if skb.vlan_present == 0 { 0 } else { tag })
    }

    fn make_echo_reply(&self) -> Result<(), DropReason> {
        self.store(KIND_AT, &kind::ECHO_REPLY, 0).map_err(|_| DropReason::SendFailed)
    }

    fn redirect(switch: &Switch, egress: PortId) -> Result<i32, DropReason> {
        // SAFETY: the helper has no preconditions.
        Ok(unsafe { bpf_redirect(switch.port(egress).ifindex(), 0) } as i32)
    }

    fn flood(&self, ingress: PortId) -> i32 {
        arppath_copy(self.skb.skb, ingress.get().into());
        TC_ACT_STOLEN
    }

    fn punt(arrival: &Arrival<Self>, punt: Punt) -> Result<i32, DropReason> {
        ring::punt(arrival, punt).map(|()| TC_ACT_STOLEN)
    }
}
