//! Commands and frames for a P4 program.

#![no_main]

#[path = "../../crates/arppath-p4/tests/rig/mod.rs"]
mod rig;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| rig::converse(&String::from_utf8_lossy(bytes)));
