//! Hosts' frames.

use arppath_common::networks::Network;
use arppath_common::{Headers, Key, Kind, MacAddr, PortId};

/// A host's frame that is in the control logic's hands.
#[derive(Debug)]
pub(crate) struct Held {
    pub(crate) ingress: PortId,
    pub(crate) network: Network,
    pub(crate) frame: Vec<u8>,
}

impl Held {
    fn address(&self, at: usize) -> Key {
        let octets = self.frame.get(at..).and_then(|rest| rest.first_chunk());
        self.network.key(octets.copied().map(MacAddr::new).unwrap_or_default())
    }

    pub(crate) fn destination(&self) -> Key {
        self.address(0)
    }

    /// Whether it keeps to the route, whatever multipath says.
    pub(crate) fn is_reply(&self) -> bool {
        Headers::parse(&self.frame).is_ok_and(|it| Kind::of(&self.frame, &it, false) == Kind::Reply)
    }

    pub(crate) fn source(&self) -> Key {
        self.address(6)
    }
}
