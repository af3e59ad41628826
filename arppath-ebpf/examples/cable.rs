//! The benchmark's yardsticks, on each hook: two ports joined by a bare redirect, and the least
//! that a switch can do, which is to look the destination up first.

#![no_std]

use aya_ebpf::bindings::{TC_ACT_SHOT, xdp_action::XDP_DROP};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, DevMap, HashMap};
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

/// The interface index for each address.
#[map]
static PORTS: HashMap<u64, u32> = HashMap::with_max_entries(65_536, 0);

fn look_up(start: usize, end: usize) -> Option<u32> {
    // SAFETY: the bytes are inside the packet, and the value is copied at once.
    unsafe {
        let bytes = (start + 8 <= end).then(|| (start as *const u64).read_volatile())?;
        PORTS.get(u64::from_be(u64::from_be(bytes) & !0xffff)).copied()
    }
}

#[xdp(frags)]
fn lookup_xdp(context: XdpContext) -> u32 {
    look_up(context.data(), context.data_end())
        .and_then(|port| XDP_PEERS.redirect(port, 0).ok())
        .unwrap_or(XDP_DROP)
}

#[classifier]
fn lookup_tc(context: TcContext) -> i32 {
    // SAFETY: the helper has no preconditions.
    look_up(context.data(), context.data_end())
        .map_or(TC_ACT_SHOT, |port| unsafe { bpf_redirect(port, 0) } as i32)
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
