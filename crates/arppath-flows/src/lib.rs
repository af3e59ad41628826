//! OpenFlow's data plane: a frame meets the flow tables, and leaves in any number of copies.
//!
//! `arppath-openflow` compiles flows, groups and meters into a [`Memory`] that it shares with the
//! kernel. A [`Run`] takes one frame through them, on a copy of its headers, and gives each
//! [`Output`] to a [`Hook`]. [`Hybrid`] is where ARP-Path comes in, before the tables and after.
//!
//! There is no I/O, no clock and no allocation here. XDP, tc and the agent run the same code.

#![cfg_attr(not(test), no_std)]

mod cache;
mod checksum;
mod classifier;
mod edit;
mod groups;
mod hook;
mod hybrid;
pub mod key;
pub mod layout;
mod machine;
mod memory;
mod meters;
mod op;
mod packet;
mod parse;
mod run;

pub use cache::{Cache, Shortcut};
pub use hook::{Hook, Memory, Note, Part};
pub use hybrid::{Hybrid, Race};
pub use memory::{Address, Page, PageWords, Shared};
pub use op::{Code, Layer, Op, Site};
pub use packet::Packet;
pub use run::{Output, Reason, Report, Run};
