//! P4Runtime and gNMI: the server, over any [`Device`], and what a client needs to talk to it.

macro_rules! invalid {
    ($($argument:tt)*) => { $crate::Status::invalid_argument(format!($($argument)*)) };
}

mod basics;
mod client;
mod device;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod gnmi;
mod gnoi;
mod listener;
pub mod p4;
pub mod program;
pub mod proto;
mod runtime;
mod tree;
mod wire;

pub use tonic::{Code, Status, async_trait};

pub use self::client::{Client, Inbox};
pub use self::listener::{Listener, Tls};
pub use crate::basics::Result;
use crate::basics::root_cause;
pub use crate::device::{Destination, Device};
