//! Users' own P4 programs: putting one in force, and replacing it.

mod book;
mod host;
mod ports;
mod worker;

pub(super) use self::host::Host;
