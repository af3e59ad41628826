//! The subcommands, but for `run`.

pub(crate) mod capture;
mod checks;
pub(crate) mod clean;
pub(crate) mod controller;
pub(crate) mod demo;
pub(crate) mod doctor;
pub(crate) mod flow;
pub(crate) mod lab;
mod lanes;
mod output;
pub(crate) mod p4;
pub(crate) mod p4info;
mod pcapng;
pub(crate) mod port;
pub(crate) mod rule;
pub(crate) mod show;
pub(crate) mod sim;
pub(crate) mod trace;
