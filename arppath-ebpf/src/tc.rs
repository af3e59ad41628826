//! The tc ingress hook.

use arppath_common::layout::{C_TAG, HEADER_LEN, IPV4, IPV6};
use arppath_common::networks::Audience;
use arppath_common::verifier::opaque;
use arppath_common::{
    Cast, Counters, Datapath, DropReason, FrameMut, Headers, Instant, Listeners, MacAddr, Pipeline,
    Port, PortId, Punt, Switch, fold,
};
use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_MARK_MANGLED_0, BPF_F_RECOMPUTE_CSUM, TC_ACT_SHOT, TC_ACT_UNSPEC,
};
use aya_ebpf::helpers::{
    bpf_get_prandom_u32, bpf_redirect, bpf_skb_adjust_room, bpf_skb_change_head,
    bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_skb_vlan_pop, bpf_skb_vlan_push,
};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;

use crate::context::{Context, Whole, whole_frame};
use crate::datapath::{FULL, IS_BUILT_IN, LEAN, Maps};
use crate::global::keep;
use crate::hook::{Arrival, Hook, coarse_time};
use crate::maps::{self, GATE};
use crate::packet::Packet;
use crate::ring;

/// Ends a frame that has been copied to where it goes. TCX would take `TC_ACT_STOLEN` for "go on",
/// and hand the frame to the machine.
pub const DONE: i32 = TC_ACT_SHOT;

/// Sends a flood in each of its forms. A global function, like the [`Calls`](crate::calls::Calls).
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_spread(context: *mut __sk_buff, ingress: u64, now: u64) -> i32 {
    spread::<FULL>(context, ingress, now)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_lean_spread(context: *mut __sk_buff, ingress: u64, now: u64) -> i32 {
    spread::<LEAN>(context, ingress, now)
}

fn spread<const IS_FULL: bool>(context: *mut __sk_buff, ingress: u64, now: u64) -> i32 {
    let hook = &TcContext::new(context);
    if let (Some(maps), Some(ingress)) = (Maps::<_, IS_FULL>::get(hook), PortId::new(ingress as u8))
    {
        Pipeline::new(&maps, ingress, Instant::from_nanos(now)).flood(
            &mut hook.whole(),
            |_, audience| {
                let listeners = if IS_BUILT_IN {
                    arppath_find_listeners(context, audience.to_bits())
                } else {
                    0
                };
                arppath_copy(context, ingress.get().into(), audience.to_bits(), listeners.into());
            },
        );
    }
    // Hidden, or LLVM would drop the result, and the verifier refuse the function.
    opaque(DONE as u64) as i32
}

/// Makes a clsact filter as safe as a link. The filter outlives a killed agent, but the kernel
/// empties `GATE` when its last descriptor closes, and the filter then does nothing.
#[classifier]
fn arppath_gate(context: TcContext) -> i32 {
    // SAFETY: the agent stores only a tc program there.
    unsafe { GATE.tail_call(&context, 0) };
    TC_ACT_UNSPEC
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_find_listeners(context: *mut __sk_buff, audience: u64) -> u32 {
    let (hook, network) = (&TcContext::new(context), Audience::from_bits(audience).network);
    let find = |maps| Listeners::find(&maps, &hook.whole(), network, coarse_time());
    Maps::<_, LEAN>::get(hook).map_or(0, find)
}

/// Sends the copies of one form.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn arppath_copy(
    context: *mut __sk_buff,
    ingress: u64,
    audience: u64,
    listeners: u64,
) -> u32 {
    keep(listeners);
    let audience = Audience::from_bits(audience);
    copy_to_ports(&TcContext::new(context), ingress as u8, audience, listeners as u32)
        .is_some()
        .into()
}

fn copy_to_ports(hook: &TcContext, ingress: u8, audience: Audience, listeners: u32) -> Option<()> {
    let (tables, len) = (Maps::<_, LEAN>::get(hook)?, Context::len(hook));
    let (switch, listeners) = (tables.switch(), Listeners::at(&tables, listeners));
    let counters = maps::counters(Cast::of(&hook.whole()))?;
    // SAFETY: the helper has no preconditions.
    let random = || unsafe { bpf_get_prandom_u32() };
    let copy = move |egress| {
        if listeners.includes(switch, egress) {
            copy_to(hook, switch, counters, egress, len);
        }
    };
    maps::flood_order()?.flood(switch, PortId::new(ingress)?, audience, random, copy);
    Some(())
}

/// Sends a copy of a frame of `len` bytes, and counts it.
pub fn copy_to(
    hook: &TcContext,
    switch: &Switch,
    counters: &mut Counters,
    egress: PortId,
    len: usize,
) {
    let port = switch.port(egress);
    if !port.fits(len, || hook.segment_size() as usize) {
        counters.dropped(egress, len, DropReason::TooBig);
    } else if hook.clone_redirect(port.ifindex(), 0).is_ok() {
        counters.sent(egress, len);
    } else {
        counters.dropped(egress, len, DropReason::SendFailed);
    }
}

// The kernel keeps the outer tag apart, and may not have finished the checksum.
whole_frame!(TcContext {
    fn push_tag(&mut self, control: u16) -> Option<()> {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_skb_vlan_push(self.0.skb.skb, C_TAG.to_be(), control) == 0 }.then_some(())
    }

    fn pop_tag(&mut self) -> Option<()> {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_skb_vlan_pop(self.0.skb.skb) == 0 }.then_some(())
    }

    fn replace_summed(&mut self, offset: usize, change: [MacAddr; 2], checksum: usize) -> Option<()> {
        let [old, new] = change.map(|mac| fold(mac.bits()).to_be().into());
        self.0.l4_csum_replace(checksum, old, new, u64::from(2 | BPF_F_MARK_MANGLED_0)).ok()?;
        self.0.store(offset, &change[1].octets(), 0).ok()
    }
});

/// The kernel shrinks only what it takes for IP, and takes a frame's type from its bytes again
/// only when it pops a VLAN tag. So a tag is pushed into the bytes, with IP behind it, and popped.
/// Unlike moving the payload, this keeps an unfinished checksum in its place.
pub fn shrink(hook: &TcContext, len: u32, ethertype: u16, flags: u32) -> bool {
    let (skb, had_tag) = (hook.skb.skb, hook.loose_tag() != 0);
    let posing = if ethertype == IPV6 { IPV6 } else { IPV4 };
    // SAFETY: the context is the kernel's.
    unsafe {
        let push = || bpf_skb_vlan_push(skb, C_TAG.to_be(), 0) == 0;
        let pop = || bpf_skb_vlan_pop(skb) == 0;
        (had_tag || push())
            && push()
            && Whole(hook).write(16, posing.to_be_bytes()).is_some()
            && pop()
            && (had_tag || pop())
            && bpf_skb_adjust_room(skb, -len.cast_signed(), BPF_ADJ_ROOM_MAC, flags.into()) == 0
    }
}

impl Context for TcContext {
    fn ifindex(&self) -> u32 {
        // SAFETY: the context is the kernel's.
        unsafe { (*self.skb.skb).ifindex }
    }

    fn len(&self) -> usize {
        self.skb.len() as usize
    }

    fn head(&self, len: usize) -> Packet {
        // SAFETY: the context is the kernel's.
        let skb = unsafe { &*self.skb.skb };
        Packet::new([&skb.data, &skb.data_end], len, self.loose_tag())
    }

    fn frame(&self, len: usize) -> Packet {
        // Pulling copies the head of a cloned buffer, so a TCP segment with its Ethernet header
        // in reach is left alone. The pipeline reads no further into one.
        let reach = len.min(Headers::REACH);
        if self.head(len).readable() < reach && self.segment_size() == 0 {
            // If this fails, the pipeline finds the frame too short.
            let _ = self.pull_data(reach as u32);
        }
        self.head(len)
    }

    unsafe fn copy(&self, offset: u32, to: *mut u8, len: u32) -> bool {
        // SAFETY: the caller gives room for `len` bytes.
        unsafe { bpf_skb_load_bytes(self.skb.skb.cast(), offset, to.cast(), len) == 0 }
    }

    unsafe fn store(&self, offset: u32, from: *const u8, len: u32) -> bool {
        // A NIC's sum of the frame leaves out the link's header, which a redirect adds to it.
        let flags = if offset < HEADER_LEN as u32 { 0 } else { BPF_F_RECOMPUTE_CSUM };
        // SAFETY: the caller gives `len` bytes.
        unsafe { bpf_skb_store_bytes(self.skb.skb, offset, from.cast(), len, flags.into()) == 0 }
    }

    fn grow(&self, len: u32) -> bool {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_skb_change_head(self.skb.skb, len, 0) == 0 }
    }

    fn shrink(&self, len: u32, ethertype: u16) -> bool {
        shrink(self, len, ethertype, 0)
    }

    fn segment_size(&self) -> u32 {
        // SAFETY: the context is the kernel's.
        unsafe { (*self.skb.skb).gso_size }
    }

    fn loose_tag(&self) -> u32 {
        // SAFETY: the context is the kernel's.
        let skb = unsafe { &*self.skb.skb };
        if skb.vlan_present == 0 {
            0
        } else {
            (u32::from(u16::from_be(skb.vlan_proto as u16)) << 16) | skb.vlan_tci
        }
    }

    fn whole(&self) -> impl FrameMut {
        Whole(self)
    }
}

impl Hook for TcContext {
    type Action = i32;
    const DROP: i32 = TC_ACT_SHOT;

    fn longest_shortcut(&self, _: &Port) -> Option<u16> {
        Some(u16::MAX)
    }

    fn short_head(&self) -> Packet {
        self.head(Context::len(self))
    }

    fn redirect_itself(&self, switch: &Switch, egress: PortId) -> i32 {
        // SAFETY: the helper has no preconditions.
        unsafe { bpf_redirect(switch.port(egress).ifindex(), 0) as i32 }
    }

    fn flood<const IS_FULL: bool>(arrival: &Arrival<Self, IS_FULL>) -> Result<i32, DropReason> {
        let spread = if IS_FULL { arppath_spread } else { arppath_lean_spread };
        Ok(spread(arrival.hook.skb.skb, arrival.ingress.get().into(), arrival.now.nanos()))
    }

    fn punt(&self, ingress: PortId, punt: Punt) -> Result<i32, DropReason> {
        ring::punt(self, ingress, punt).map(|()| DONE)
    }
}
