//! Hello, repair and ageing, as a state machine with no I/O and no clock.
//!
//! Feed a [`Control`] with events and the time, call [`Control::tick`] by [`Control::deadline`],
//! and carry out its [`Action`]s. The agent does so with sockets, the simulator with a queue.
//!
//! `Control` only routes. Each of its parts owns its state, and is lent the parts below it:
//!
//! ```text
//! tenants   moves   hold   sweep   carry   silent   refresh   early     hosts and their frames
//! repair    multipath   load   snooping   lag   veto                    paths, and the whole fabric
//! bonds                                                                 LACP
//! links                                                                 ports and neighbours
//! context                                                               tables, time and actions
//! ```

mod action;
mod bonds;
mod carry;
mod compat;
mod config;
mod context;
mod control;
mod detour;
mod early;
mod held;
mod hold;
mod hook;
mod lag;
pub mod limits;
mod links;
mod load;
mod memory;
mod message;
mod moves;
mod multipath;
mod native;
mod order;
mod pace;
mod probe;
mod reader;
mod refresh;
mod repair;
mod reservations;
mod restart;
mod seen;
mod silent;
mod snooping;
mod stats;
mod status;
mod stowaway;
mod sweep;
mod switch_id;
mod telemetry;
mod tenants;
#[cfg(test)]
mod testing;
mod veto;
mod wire;

pub use action::Action;
pub use bonds::MemberState;
#[allow(deprecated, reason = "it is only passed on")]
pub use compat::dispatch;
pub use config::{Config, PortConfig};
pub use control::Control;
pub use detour::Detour;
pub use hook::carry_out;
pub use links::Neighbor;
pub use load::Flows;
pub use memory::{Memory, Notice};
pub use native::Native;
pub use snooping::Group;
pub use stats::RepairStats;
pub use status::{Role, Status};
pub use switch_id::SwitchId;
pub use telemetry::{probe_frame, untag};
pub use tenants::TenantHost;
pub use wire::{Secret, reencode};
