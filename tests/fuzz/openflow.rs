//! An OpenFlow switch, at the mercy of its controller.

#![no_main]

#[path = "../../crates/arppath-openflow/tests/rig/mod.rs"]
mod rig;

libfuzzer_sys::fuzz_target!(|script: &[u8]| rig::play(script));
