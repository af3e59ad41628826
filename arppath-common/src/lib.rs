//! The ARP-Path forwarding rules: from a frame, a port, a time and the tables to a [`Verdict`].
//!
//! This crate has no I/O, no clock and no allocator. XDP, tc, the agent and the simulator each
//! implement [`Frame`] and [`Datapath`], and call [`pipeline::process`].

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", allow(internal_features, reason = "BPF has no stable atomics"))]

pub mod control;
mod counters;
mod entry;
mod flood;
mod frame;
pub mod layout;
mod learn;
mod limit;
mod mac;
pub mod pipeline;
mod port;
pub mod rules;
mod shortcut;
mod switch;
mod table;
mod time;
mod verdict;
pub mod verifier;
mod word;

pub use counters::{Counters, PortCounters};
pub use entry::{Cause, Entry, Route};
pub use flood::FloodOrder;
pub use frame::{Frame, Headers};
pub use learn::{Refusal, Sighting, race};
pub use limit::{Limiter, Rate};
pub use mac::{MacAddr, ParseMacError};
pub use port::{Port, PortId, PortState};
pub use shortcut::shortcut;
pub use switch::{Datapath, Settings, Switch};
pub use table::{Bucket, Key, Table};
pub use time::{Instant, Timers};
pub use verdict::{DropReason, Punt, Verdict};
pub use word::Word;
