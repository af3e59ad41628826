//! Making global functions, which the verifier checks once each.

/// Implements each method of a trait with a global function for each hook. One that gives nothing returns 0.
macro_rules! global_functions {
    (impl $calls:ident for $bound:ident; $(fn $name:ident($hook:ident $(, $argument:ident)*) $body:block)*) => {
        $(fn $name($hook: &impl $bound $(, $argument: u64)*) -> Option<u32> $body)*

        global_functions!(@for $calls, "tc", TcContext, __sk_buff: $($name($($argument)*))*);
        global_functions!(@for $calls, "xdp", XdpContext, xdp_md: $($name($($argument)*))*);
    };
    (@for $calls:ident, $prefix:literal, $hook:ident, $raw:ident: $($name:ident($($argument:ident)*))*) => {
        impl $calls for aya_ebpf::programs::$hook {$(
            fn $name(&self $(, $argument: u64)*) -> u32 {
                use $crate::global::keep;

                #[unsafe(export_name = concat!("arppath_", $prefix, "_", stringify!($name)))]
                #[inline(never)]
                extern "C" fn $name(context: *mut aya_ebpf::bindings::$raw $(, $argument: u64)*) -> u32 {
                    keep(context as u64);
                    $(keep($argument);)*
                    self::$name(&aya_ebpf::programs::$hook::new(context) $(, $argument)*).unwrap_or(0)
                }
                let result = $name(aya_ebpf::EbpfContext::as_ptr(self).cast() $(, $argument)*);
                keep(result.into());
                result
            }
        )*}
    };
}
pub(crate) use global_functions;

/// Uses a value. LLVM would not pass an unused argument or result, and the verifier would refuse the call.
pub fn keep(value: u64) {
    // SAFETY: the instruction changes nothing.
    unsafe { core::arch::asm!("{0} = {0}", in(reg) value, options(nomem, nostack)) };
}
