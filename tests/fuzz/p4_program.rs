//! A P4 program with changes is refused, or it compiles and takes frames.

#![no_main]

#[path = "../../crates/arppath-p4/tests/rig/mod.rs"]
mod rig;

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    rig::mutate(script);
});
