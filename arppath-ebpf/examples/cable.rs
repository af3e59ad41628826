//! The benchmark's yardstick: two ports joined by a bare redirect, on each hook.

#![no_std]

use aya_ebpf::bindings::{TC_ACT_SHOT, xdp_action::XDP_DROP};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, DevMap};
use aya_ebpf::programs::{TcContext, XdpContext};

/// The other end of the cable, by interface index. One map for each hook, as the kernel demands.
#[map]
static XDP_PEERS: DevMap = DevMap::with_max_entries(256, 0);

#[map]
static TC_PEERS: Array<u32> = Array::with_max_entries(256, 0);

#[xdp(frags)]
fn cable_xdp(context: XdpContext) -> u32 {
    XDP_PEERS.redirect(context.ingress_ifindex() as u32, 0).unwrap_or(XDP_DROP)
}

#[classifier]
fn cable_tc(context: TcContext) -> i32 {
    // SAFETY: the context is the kernel's, and the helper has no preconditions.
    unsafe {
        let peer = TC_PEERS.get((*context.skb.skb).ifindex);
        peer.map_or(TC_ACT_SHOT, |&peer| bpf_redirect(peer, 0) as i32)
    }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
