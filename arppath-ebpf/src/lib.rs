//! The kernel's side of arppath: entry points that adapt XDP and tc to the shared pipeline.

#![no_std]
#![feature(asm_experimental_arch, core_intrinsics)]
#![cfg_attr(
    any(feature = "openflow", feature = "p4"),
    allow(dead_code, reason = "it has no lean form and no flow cache")
)]
#![allow(internal_features, reason = "to tell constant offsets from others")]

mod calls;
mod context;
#[cfg(any(feature = "openflow", feature = "p4"))]
mod courier;
mod datapath;
#[cfg(feature = "openflow")]
mod flows;
mod global;
mod guard;
mod handover;
mod hook;
mod maps;
#[cfg(feature = "p4")]
mod p4;
mod packet;
#[cfg(not(any(feature = "openflow", feature = "p4")))]
mod plain;
#[cfg(any(feature = "openflow", feature = "p4"))]
mod reshape;
mod ring;
mod stages;
mod tc;
mod xdp;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses an endless loop, so a program that can panic does not load.
    loop {}
}
