//! LACP from the partners of a bond.

#![no_main]

#[path = "../../crates/arppath-control/tests/rig/edge.rs"]
mod edge;

libfuzzer_sys::fuzz_target!(|script: &[u8]| edge::play(edge::Protocol::Lacp, script));
