//! Users' own P4 programs, in the JSON that p4c writes for BMv2's `simple_switch`.
//!
//! ```text
//! JSON --load--> Program --interpret--> Switch      the reference, and the way for ns-3 and the agent
//!                   |                     |
//!                compile                State       entries, groups, counters: changed by `command` or P4Runtime
//!                   v                     v
//!               Compiled                Mirror      the same in the kernel's maps
//! ```
//!
//! The loader turns all that a program can do into a dozen kinds of statement, so the interpreter
//! and the compiler are small. What happens between a program's blocks is in `arppath-v1model`.
//! Nothing here has I/O or a clock.

#[macro_use]
mod error;

pub mod compile;
mod detour;
mod interpret;
mod load;
mod machine;
mod memory;
pub mod program;
mod shell;
pub mod state;
mod switch;

pub use arppath_v1model::{Band, Replica};
pub use num_bigint::BigUint;

pub use crate::detour::{Diversion, Diverted};
pub use crate::error::{Error, Kind, Result};
pub use crate::machine::Effect;
pub use crate::memory::Memory;
pub use crate::program::Program;
pub use crate::shell::{command, parse_frame};
pub use crate::state::State;
pub use crate::switch::{Origin, Switch};
