//! The parts of the program that are global functions. The verifier checks each once, and not on
//! every path that leads to it. And since they follow one another, they share the 512 bytes of stack.

use arppath_common::{Hop, Instant, Outcome, PortId, Sighting, Stage, pipeline};
use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::context::Hook;
use crate::maps::Maps;
use crate::ring;

pub const LEARNED: u32 = u32::MAX;

/// Makes each function a method of [`Stages`], and a global function for each hook. Every argument
/// is a `u64`, since the verifier cannot know that the caller cleared the bits of a narrower one.
macro_rules! stages {
    ($(fn $name:ident($hook:ident $(, $argument:ident)*) $body:block)*) => {
        pub trait Stages {
            $(fn $name(&self $(, $argument: u64)*) -> u32;)*
        }

        $(fn $name($hook: &impl Hook $(, $argument: u64)*) -> Option<u32> $body)*

        stages!(@for "tc", TcContext, __sk_buff: $($name($($argument)*))*);
        stages!(@for "xdp", XdpContext, xdp_md: $($name($($argument)*))*);
    };
    (@for $prefix:literal, $hook:ty, $raw:ty: $($name:ident($($argument:ident)*))*) => {
        impl Stages for $hook {$(
            fn $name(&self $(, $argument: u64)*) -> u32 {
                #[unsafe(export_name = concat!("arppath_", $prefix, "_", stringify!($name)))]
                #[inline(never)]
                extern "C" fn $name(context: *mut $raw $(, $argument: u64)*) -> u32 {
                    keep(context as u64);
                    $(keep($argument);)*
                    self::$name(&<$hook>::new(context) $(, $argument)*).unwrap_or(0)
                }
                let result = $name(self.as_ptr().cast() $(, $argument)*);
                keep(result.into());
                result
            }
        )*}
    };
}

stages! {
    fn enter(hook, now, rest) { run(Stage::Enter, hook, now, rest) }
    fn rules(hook, now, rest) { run(Stage::Rules, hook, now, rest) }
    fn resolve(hook, now, rest) { run(Stage::Resolve, hook, now, rest) }
    fn trace(hook, now, rest) { run(Stage::Trace, hook, now, rest) }
    fn leave(hook, now, rest) { run(Stage::Leave, hook, now, rest) }

    // These two only read, and not far, so they can read directly.
    fn decide(hook, now, rest) {
        Some(pipeline::decide(&Maps::get(hook)?, &hook.frame(hook.len()), hop(now, rest)?).0.into())
    }

    fn hand_up(hook, now, rest) {
        Some(pipeline::hand_up(&Maps::get(hook)?, &hook.frame(hook.len()), hop(now, rest)?).0.into())
    }

    fn learn(hook, first, second, third) {
        let outcome = Sighting::from_words([first, second, third])?.learn(&Maps::get(hook)?);
        Some(outcome.err().map_or(LEARNED, |refusal| refusal as u32))
    }

    fn capture_verdict(_hook, verdict) {
        ring::capture_verdict(Outcome(verdict as u16)).map(|()| 1)
    }

    fn push(hook, ring, port, verdict, detail) {
        Some(ring::push(hook, ring as u32, port as u16, verdict as u16, detail).into())
    }
}

/// Runs a stage through its global function.
pub fn call(hook: &impl Hook, stage: Stage, hop: Hop) -> Outcome {
    let (now, rest) = arguments(hop);
    Outcome(match stage {
        Stage::Enter => hook.enter(now, rest),
        Stage::Rules => hook.rules(now, rest),
        Stage::Decide => hook.decide(now, rest),
        Stage::Resolve => hook.resolve(now, rest),
        Stage::Trace => hook.trace(now, rest),
        Stage::Leave => hook.leave(now, rest),
    } as u16)
}

/// The inverse of [`hop`].
pub fn arguments(hop: Hop) -> (u64, u64) {
    (hop.now.nanos(), (u64::from(hop.outcome.0) << 8) | u64::from(hop.ingress.get()))
}

/// Uses a value. LLVM would not pass an unused argument or result, and the verifier would refuse the call.
fn keep(value: u64) {
    // SAFETY: the instruction changes nothing.
    unsafe { core::arch::asm!("{0} = {0}", in(reg) value, options(nomem, nostack)) };
}

fn hop(now: u64, rest: u64) -> Option<Hop> {
    Some(Hop {
        ingress: PortId::new(rest as u8)?,
        now: Instant::from_nanos(now),
        outcome: Outcome((rest >> 8) as u16),
    })
}

fn run(stage: Stage, hook: &impl Hook, now: u64, rest: u64) -> Option<u32> {
    Some(stage.run(&Maps::get(hook)?, &mut hook.whole(), hop(now, rest)?).0.into())
}
