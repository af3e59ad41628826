//! The ARP-Path forwarding rules: from a frame, a port, a time and the tables to a [`Verdict`].
//!
//! [`ArpPath`] is the protocol, and [`Pipeline`] what a switch does before and after it. They have no I/O and no clock,
//! and never allocate. XDP, tc, the agent and the simulator each implement [`FrameMut`] and [`Datapath`].

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", allow(internal_features, reason = "BPF has no stable atomics"))]

#[cfg(not(target_arch = "bpf"))]
extern crate alloc;

mod arp_path;
mod audience;
mod binding;
mod bucket;
#[cfg(arppath_loom)]
pub mod checker;
mod compat;
pub mod control;
mod counters;
mod datapath;
mod edit;
mod entry;
mod flood;
mod flow_cache;
mod frame;
mod hash;
mod key;
pub mod lanes;
pub mod layout;
mod learn;
mod limit;
mod listeners;
mod mac;
mod mark;
pub mod networks;
#[cfg(not(target_arch = "bpf"))]
mod numbering;
pub mod pipeline;
mod port;
mod port_id;
mod route;
pub mod rules;
mod shelf;
mod sighting;
pub mod snooping;
mod spreading;
mod stage;
mod switch;
mod table;
pub mod telemetry;
mod time;
mod transit;
mod verdict;
pub mod verifier;
mod word;

pub use arp_path::{ArpPath, Kind};
pub use binding::{Binding, BindingBucket};
pub use bucket::Bucket;
pub use counters::{Cast, Counters, PortCounters};
pub use datapath::Datapath;
pub use edit::{FrameMut, fold};
pub use entry::Entry;
pub use flood::FloodOrder;
pub use flow_cache::{CachedFlow, FlowCache};
pub use frame::{Frame, Headers, is_for_group};
pub use key::Key;
pub use learn::offer;
pub use limit::{Limiter, Rate};
pub use listeners::Listeners;
pub use mac::{MacAddr, ParseMacError};
pub use mark::Mark;
pub use pipeline::Pipeline;
pub use port::{Port, PortState, Reach};
pub use port_id::PortId;
pub use route::{Cause, Route};
pub use sighting::{Refusal, Sighting};
pub use stage::{Hop, Outcome, Stage, Step};
pub use switch::{Settings, Switch};
pub use table::Table;
pub use time::{Instant, Timers};
pub use transit::Transit;
pub use verdict::{DropReason, Punt, Ruling, Verdict};
pub use word::Word;

#[allow(deprecated, reason = "they are only passed on")]
pub use compat::{Memo, Memos};
#[cfg(not(target_arch = "bpf"))]
pub use numbering::Numbering;
