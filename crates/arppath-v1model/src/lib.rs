//! P4's v1model architecture, as BMv2's `simple_switch` runs it: all that happens around a program.
//!
//! A [`Machine`] runs the program's own blocks, by interpreting them or as compiled code. [`step`]
//! is the traffic manager between them, and [`Paths`] the `ArpPath` extern. They have no I/O and no
//! clock, and never allocate.

#![cfg_attr(not(test), no_std)]

mod hash;
mod manager;
mod memory;
mod meter;
mod paths;
mod payload;
mod report;
mod traits;
mod work;

pub use hash::{Algorithm, Crc, CrcParameters};
pub use manager::{Machine, Progress, block, step};
pub use memory::{Books, Replica, Replicas};
pub use meter::{Band, Meter};
pub use paths::{Method, Paths};
pub use payload::find_ip;
pub use report::Report;
pub use traits::Traits;
pub use work::{DROP_PORT, FLOOD_GROUP, Job, Standard, Work};
