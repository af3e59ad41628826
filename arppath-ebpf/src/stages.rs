//! The parts of the program that are global functions. The verifier checks each once, and not on
//! every path that leads to it. And since they follow one another, they share the 512 bytes of stack.

use arppath_common::rules::{self, Ruling};
use arppath_common::{Instant, PortId, Sighting, pipeline};
use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::context::{Hook, Whole};
use crate::maps::{self, Maps};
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
                    self::$name(&<$hook>::new(context) $(, $argument)*).unwrap_or(0)
                }
                $name(self.as_ptr().cast() $(, $argument)*)
            }
        )*}
    };
}

stages! {
    fn enforce(hook, ingress) {
        let (maps, frame) = (Maps::get(hook)?, Whole { hook, len: hook.len() });
        // A meter with a small burst needs the fine clock.
        // SAFETY: the helper has no preconditions.
        let clock = || Instant::from_nanos(unsafe { bpf_ktime_get_ns() });
        Some(rules::enforce(&maps, &frame, PortId::new(ingress as u8)?, maps::scratch()?, clock).code().into())
    }

    fn decide(hook, ingress, now, ruling) {
        let (maps, frame) = (Maps::get(hook)?, hook.frame(hook.len()));
        let (now, ruling) = (Instant::from_nanos(now), Ruling::from_code(ruling as u16));
        Some(pipeline::decide(&maps, &frame, PortId::new(ingress as u8)?, now, ruling).code().into())
    }

    fn learn(hook, first, second, third) {
        // Or LLVM passes no context, which the verifier refuses.
        core::hint::black_box(hook.as_ptr());
        let outcome = Sighting::from_words([first, second, third])?.learn(&Maps::get(hook)?);
        Some(outcome.err().map_or(LEARNED, |refusal| refusal as u32))
    }

    fn push(hook, ring, port, verdict) {
        Some(ring::push(hook, ring as u32, port as u16, verdict as u16).into())
    }
}
