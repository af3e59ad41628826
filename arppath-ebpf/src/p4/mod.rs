//! The programs of a P4 switch, less the user's own. The agent compiles that, and links it in the
//! place of the functions in `holes.rs`.
//!
//! A frame's first bytes are copied to the desk, the program works there, and each copy that leaves
//! is written back over the frame. XDP can send a frame only once, so it leaves a job that needs
//! copies to tc.

mod arrival;
mod holes;
mod machine;
mod maps;
mod paths;
mod report;
mod rewrite;
mod words;

use arppath_common::DropReason;
use arppath_common::verifier::{opaque, repeat_while};
use arppath_v1model::{Progress, Traits, Work};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

use self::holes::traits;
use self::machine::Steps;
use crate::global::global_functions;

/// How often one frame may call the extern.
const MAX_CALLS: u32 = 32;

#[xdp(frags)]
fn arppath_p4_xdp(context: XdpContext) -> u32 {
    handle(&context)
}

#[classifier]
fn arppath_p4_tc(context: TcContext) -> i32 {
    handle(&context)
}

#[xdp(frags)]
fn arppath_paths_xdp(context: XdpContext) -> u32 {
    handle_with_paths(&context)
}

#[classifier]
fn arppath_paths_tc(context: TcContext) -> i32 {
    handle_with_paths(&context)
}

fn handle<H: Steps>(hook: &H) -> H::Action {
    let Some(desk) = maps::desk() else { return H::DROP };
    if arrival::arrive(hook, desk).is_some() {
        take_steps(hook, desk);
    }
    H::from_bits(desk.journey.action)
}

/// ARP-Path needs nearly all of the stack, so all else is in functions that have returned when it is called.
fn handle_with_paths<H: Halves>(hook: &H) -> H::Action {
    let mut calls = if hook.arrive() == 0 { 0 } else { MAX_CALLS };
    while calls > 0 && hook.go_on() == Progress::NeedsPaths as u32 {
        calls = opaque((calls - 1).into()) as u32;
        if calls == 0 {
            hook.discard(DropReason::CopyLimit as u64)
        } else {
            hook.call_paths()
        };
    }
    maps::desk().map_or(H::DROP, |desk| H::from_bits(desk.journey.action))
}

/// Takes steps until the frame is done, or needs something.
fn take_steps(hook: &impl Steps, desk: &mut maps::Desk) {
    let mut is_unfinished = move || {
        desk.journey.progress = hook.step();
        desk.journey.progress == Progress::Unfinished as u32
    };
    if is_unfinished() && traits().has(Traits::COPIES | Traits::REPEATS) {
        repeat_while(Work::MAX_STEPS, is_unfinished);
    }
}

trait Halves: Steps {
    fn arrive(&self) -> u32;
    /// Gives a [`Progress`].
    fn go_on(&self) -> u32;
}

global_functions! {
    impl Halves for Steps;

    fn arrive(hook) { arrival::arrive(hook, maps::desk()?).map(|()| 1) }

    fn go_on(hook) {
        let desk = maps::desk()?;
        take_steps(hook, desk);
        Some(desk.journey.progress)
    }
}
