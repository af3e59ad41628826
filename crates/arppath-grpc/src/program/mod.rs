//! P4Runtime for a user's own program, with any P4Info.

mod access;
mod binding;
mod cells;
mod codec;
mod installation;
mod notices;
mod others;
mod packets;
mod profiles;
mod tables;

pub use self::binding::read_p4info;
pub use self::installation::{Host, Installation};
