//! P4Runtime's messages with all their fields, as the server reads and writes them. See `build.rs`.

#![allow(
    dead_code,
    unreachable_pub,
    missing_docs,
    clippy::all,
    clippy::allow_attributes_without_reason,
    reason = "generated"
)]

use prost::Message;

pub(crate) const DESCRIPTORS: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/whole/descriptors.bin"));

pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/whole/p4.v1.rs"));
}

pub mod config {
    pub mod v1 {
        include!(concat!(env!("OUT_DIR"), "/whole/p4.config.v1.rs"));
    }
}

/// The same message of the other set.
pub(crate) fn recast<T: Message + Default>(message: &impl Message) -> T {
    T::decode(message.encode_to_vec().as_slice()).unwrap_or_default()
}
