//! Several ways to one host: the members of a bundle, or the next hops of multipath.
//!
//! The control logic says which ways are safe, and how busy each is. Here each flow takes one, and
//! keeps it for as long as its frames could overtake each other.

mod choice;
mod flow;
mod flowlet;
mod memory;
mod next_hops;
mod ways;

pub(crate) use self::choice::Choice;
pub(crate) use self::flow::{Flow, HEAVY_LEN};
pub use self::flowlet::Flowlet;
pub(crate) use self::flowlet::Moment;
pub use self::memory::{Lanes, Load};
pub use self::next_hops::NextHops;
pub use self::ways::Ways;
use crate::{Frame, PortId};

/// Where a frame goes, and what it could choose from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    /// The port of its flow.
    pub port: PortId,
    /// How many ways there are, up to 2. It is 0 where neither a bundle nor multipath has a say.
    pub ways: u8,
}

impl Spread {
    /// Whether a frame with so many ways has a flowlet. With one, that only serves to count heavy flows.
    pub(crate) fn tracks(ways: u8, frame: &impl Frame) -> bool {
        ways > 1 || (ways == 1 && frame.size() >= HEAVY_LEN)
    }
}
