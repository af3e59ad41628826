//! The OpenFlow switch.

mod conformance;
mod examples;
mod hybrid;
mod model;
mod offloads;
mod peers;
mod protocol;
mod random;
