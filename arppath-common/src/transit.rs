//! A unicast frame on its way through a switch.

use crate::{Instant, Key, PortId};

/// A unicast frame that needs a port.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Transit {
    pub ingress: PortId,
    pub now: Instant,
    pub is_reply: bool,
    pub source: Key,
    pub destination: Key,
}
