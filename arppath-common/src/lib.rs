//! The ARP-Path forwarding rules: from a frame, a port, a time and the tables to a [`Verdict`].
//!
//! This crate has no I/O and no clock, and the pipeline never allocates. XDP, tc, the agent and the simulator each
//! implement [`FrameMut`] and [`Datapath`], and call [`pipeline::process`].

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", allow(internal_features, reason = "BPF has no stable atomics"))]

#[cfg(not(target_arch = "bpf"))]
extern crate alloc;

pub mod control;
mod counters;
mod datapath;
mod edit;
mod entry;
mod flood;
mod frame;
pub mod layout;
mod learn;
mod limit;
mod mac;
mod mark;
mod memo;
pub mod networks;
#[cfg(not(target_arch = "bpf"))]
mod numbering;
mod pass;
pub mod pipeline;
mod port;
mod proxy;
pub mod rules;
mod stage;
mod switch;
mod table;
pub mod telemetry;
mod time;
mod verdict;
pub mod verifier;
mod word;

pub use counters::{Cast, Counters, PortCounters};
pub use datapath::Datapath;
pub use edit::{FrameMut, fold};
pub use entry::{Cause, Entry, Route};
pub use flood::FloodOrder;
pub use frame::{Frame, Headers};
pub use learn::{Refusal, Sighting, offer};
pub use limit::{Limiter, Rate};
pub use mac::{MacAddr, ParseMacError};
pub use mark::Mark;
pub use memo::{Memo, Memos};
#[cfg(not(target_arch = "bpf"))]
pub use numbering::Numbering;
pub use port::{Port, PortId, PortState, Reach};
pub use proxy::{Binding, BindingBucket};
pub use stage::{Hop, Outcome, Stage};
pub use switch::{Settings, Switch};
pub use table::{Bucket, Key, Table};
pub use time::{Instant, Timers};
pub use verdict::{DropReason, Punt, Verdict};
pub use word::Word;
