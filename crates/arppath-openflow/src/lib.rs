//! The switch's side of OpenFlow 1.3, as a state machine with no I/O and no clock.
//!
//! Feed a [`Switch`] with controllers' messages, ports and the time. Send what it has for each
//! [`Peer`], and carry out its [`Effect`]s. It compiles flows, groups and meters into [`Pages`], where
//! `arppath-flows` runs them.
//!
//! ```text
//! switch    controllers and their roles, ports, statistics, packet-outs, traces
//! tables    flows, groups and meters, and their compiled form
//! text      the same in words
//! wire      the messages
//! ```

mod pages;
mod switch;
mod tables;
mod text;
mod wire;

pub use pages::{OwnPages, Pages};
pub use switch::{
    Effect, FlowRow, GroupRow, MeterRow, PartRow, Peer, Port, PortStatus, Settings, Switch,
    passes_to_arp_path, payload,
};
pub use wire::message_len;
