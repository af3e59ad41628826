//! Ports, and what each has found on its other end.

mod bundles;
mod cable;
mod company;
mod gauge;
mod hello;
mod link;
mod marks;
mod neighbor;
mod pulse;
mod segment;
mod table;

pub(crate) use self::bundles::{block, make_akin, members};
pub(crate) use self::company::trial_time;
pub(crate) use self::hello::on_hello;
pub(crate) use self::link::{CHALLENGE_TIME, Link};
pub use self::neighbor::Neighbor;
pub(crate) use self::pulse::TRIES;
pub(crate) use self::table::{Change, HOP_LIMIT, Links};
