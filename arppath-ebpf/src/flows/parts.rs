//! The hook that a [`Run`] sees. Each of its parts is a global function, which is verified once.

use arppath_common::{Instant, PortId};
use arppath_flows::{Memory, Output, Page, Part, Run};
use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::programs::{TcContext, XdpContext};

use super::legs::{Legs, deliver};
use super::maps::Pages;
use crate::global::keep;
use crate::maps;

/// A [`Run`], as the verifier sees an argument.
type RunWords = [u64; size_of::<Run>() / 8];

pub trait Parts: Legs {
    fn call(&self, part: Part, run: &mut Run);
}

macro_rules! parts {
    ($($part:ident),*) => {
        parts!(@for "tc", TcContext, __sk_buff: $($part)*);
        parts!(@for "xdp", XdpContext, xdp_md: $($part)*);
    };
    (@for $prefix:literal, $hook:ty, $raw:ty: $($part:ident)*) => {
        impl Parts for $hook {
            #[inline(always)]
            fn call(&self, part: Part, run: &mut Run) {
                match part {
                    $(Part::$part => {
                        #[unsafe(export_name = concat!("arppath_", $prefix, "_", stringify!($part)))]
                        #[inline(never)]
                        extern "C" fn perform(context: *mut $raw, run: *mut RunWords) -> u32 {
                            keep(context as u64);
                            // SAFETY: the caller lends its run.
                            if let Some(run) = unsafe { unknown(run).cast::<Run>().as_mut() } {
                                run.perform(Part::$part, &mut Kernel(&<$hook>::new(context)));
                            }
                            arppath_common::verifier::opaque(0) as u32
                        }
                        keep(perform(self.as_ptr().cast(), (&raw mut *run).cast()).into());
                    })*
                    // It only calls others.
                    Part::Deliver => run.perform(part, &mut Kernel(self)),
                }
            }
        }
    };
}

parts!(
    Step,
    Parse,
    ParseIpv6,
    ParseTransport,
    Find,
    Edit,
    Reshape,
    MendCrc,
    EnterGroup,
    NextBucket,
    Meter,
    Send
);

/// The verifier insists on a test for null, which LLVM would find needless.
fn unknown<T>(mut pointer: *mut T) -> *mut T {
    // SAFETY: the instruction changes nothing.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) pointer, options(nostack)) };
    pointer
}

pub struct Kernel<'a, H>(pub &'a H);

impl<H> Memory<'static> for Kernel<'_, H> {
    fn page(&self, index: u32) -> Option<&'static Page> {
        Pages.page(index)
    }
}

impl<H: Parts> arppath_flows::Hook<'static> for Kernel<'_, H> {
    fn send(&mut self, run: &mut Run, output: Output, is_last: bool) {
        deliver(self.0, output, is_last, run.is_stale());
    }

    fn is_live(&self, port: PortId) -> bool {
        maps::switch().is_some_and(|switch| switch.port(port).state().forwards())
    }

    fn clock(&self, _: Instant) -> Instant {
        // SAFETY: the helper has no preconditions.
        Instant::from_nanos(unsafe { bpf_ktime_get_ns() })
    }

    fn can_copy(&self) -> bool {
        H::CAN_COPY
    }

    fn is_checksum_unfinished(&mut self) -> bool {
        self.0.is_checksum_unfinished()
    }

    #[inline(always)]
    fn call(&mut self, part: Part, run: &mut Run) {
        self.0.call(part, run);
    }
}
