//! Tables of the caller's own, such as OpenFlow's, that come between the rules and ARP-Path.

use std::fmt::Debug;

use arppath_common::{Instant, PortId, Verdict};

/// Sees the hosts' frames that reach the control logic before they have met those tables. What comes
/// out of them goes to [`Control::carry_out`](crate::Control::carry_out).
pub trait Detour: Debug + Send {
    /// Takes a frame that has had to wait before it could enter, or gives it back for lack of room.
    fn enter(&self, ingress: PortId, frame: Vec<u8>) -> Result<(), Vec<u8>>;

    /// Says whether a frame that is carried from switch to switch may go on. If not, it has taken it.
    fn lets_pass(&self, ingress: PortId, frame: &[u8], now: Instant) -> bool;

    /// Takes a frame that is about to be forwarded or flooded, if the caller sends those itself, and
    /// says whether it had room.
    fn leave(&self, _ingress: PortId, _frame: &[u8], _: Verdict) -> Option<bool> {
        None
    }
}
