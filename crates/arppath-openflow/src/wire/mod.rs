//! The messages of OpenFlow 1.3.5. Decoding checks all that can be told without the tables.

pub(crate) mod action;
pub(crate) mod error;
pub(crate) mod features;
pub(crate) mod field;
pub(crate) mod flow;
pub(crate) mod group;
pub(crate) mod header;
pub(crate) mod hello;
pub(crate) mod instruction;
pub(crate) mod matching;
pub(crate) mod meter;
mod reader;
pub(crate) mod request;
pub(crate) mod writer;

pub use header::message_len;
