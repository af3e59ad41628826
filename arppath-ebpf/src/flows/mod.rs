//! The programs of an OpenFlow switch. They have the names of the plain ones.
//!
//! XDP can send a frame only once. One that needs copies passes up to tc as it came, and meets the
//! tables again there.
//!
//! ARP-Path takes most of the 512 bytes of stack, so all that may lead to it must be small. Whatever
//! else there is to do is in a global function, and its state in a map.

mod legs;
mod maps;
mod parts;
mod rewrite;

use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

use self::legs::{Entrance, GO_ON};
use self::parts::{Kernel, Parts};

#[xdp(frags)]
fn arppath_xdp(context: XdpContext) -> u32 {
    handle(&context, Entrance::First)
}

#[classifier]
fn arppath_tc(context: TcContext) -> i32 {
    handle(&context, Entrance::Either)
}

/// For a switch with every port on XDP.
#[classifier]
fn arppath_flood(context: TcContext) -> i32 {
    handle(&context, Entrance::BehindXdp)
}

fn handle<H: Parts>(hook: &H, entrance: Entrance) -> H::Action {
    if entrance != Entrance::BehindXdp
        && let Some(action) = hook.take_shortcut().checked_sub(1)
    {
        return H::from_bits(action);
    }
    let code = match hook.arrive(entrance as u64) {
        0 => return H::DROP,
        code if code == Entrance::First as u32 && entrance != Entrance::BehindXdp => hook.admit(),
        _ => hook.take_over(),
    };
    if code != GO_ON {
        hook.dispatch(code.into(), legs::IS_LAST);
    } else if let (1, Some(run)) = (hook.begin(), maps::run()) {
        run.finish(&mut Kernel(hook));
        hook.end();
    }
    maps::journey().map_or(H::DROP, |journey| H::from_bits(journey.action))
}
