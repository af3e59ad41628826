//! MLD from hosts.

#![no_main]

#[path = "../../crates/arppath-control/tests/rig/edge.rs"]
mod edge;

libfuzzer_sys::fuzz_target!(|script: &[u8]| edge::play(edge::Protocol::Mld, script));
