//! The tc egress hook, which keeps the machine's own stack from speaking on a port. It serves
//! where nftables cannot.

use arppath_common::layout::AGENT_MARK;
use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;

use crate::maps::{self, GUARD_GATE};

/// Lets out what came in on a port, and what the agent sends.
#[classifier]
fn arppath_guard(context: TcContext) -> i32 {
    // SAFETY: the context is the kernel's.
    let skb = unsafe { &mut *context.skb.skb };
    let came_in_on_port =
        |ifindex| ifindex != 0 && maps::switch().is_some_and(|it| it.port_of(ifindex).is_some());
    if came_in_on_port(skb.ingress_ifindex) {
        TC_ACT_UNSPEC
    } else if skb.mark == AGENT_MARK {
        // A tunnel would route by it.
        skb.mark = 0;
        TC_ACT_UNSPEC
    } else {
        TC_ACT_SHOT
    }
}

/// Is to the guard what `arppath_gate` is to the ingress program.
#[classifier]
fn arppath_exit(context: TcContext) -> i32 {
    // SAFETY: the agent stores only a tc program there.
    unsafe { GUARD_GATE.tail_call(&context, 0) };
    TC_ACT_UNSPEC
}
