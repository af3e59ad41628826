//! Unicast that XDP cannot send passes up to the tc program, with its verdict in a VLAN tag. Not
//! every driver passes metadata on, and every one passes the frame.

use arppath_common::layout::{ETHERTYPE_AT, S_TAG};
use arppath_common::{FrameMut, PortId, Switch, Verdict};

/// In place of a port.
const FLOOD: u8 = 0;
/// The note of a frame that has not met the P4 program at all.
pub const UNTOUCHED: u8 = u8::MAX;

/// The tag's upper three bytes. When a killed agent's XDP program has gone and its tc program not
/// yet, a host's own tags get this far, so one byte is hard to guess.
fn prefix(switch: &Switch) -> u32 {
    (u32::from(S_TAG) << 8) | u32::from(switch.secret_byte())
}

/// With no port, the frame is to be flooded.
pub fn tag(frame: &mut impl FrameMut, switch: &Switch, egress: Option<PortId>) -> Option<()> {
    push(frame, prefix(switch), egress.map_or(FLOOD, PortId::get))
}

/// The inverse of [`tag`].
pub fn untag(frame: &mut impl FrameMut, switch: &Switch) -> Option<Verdict> {
    pop(frame, prefix(switch)).map(|id| PortId::new(id).map_or(Verdict::Flood, Verdict::Forward))
}

/// Marks a frame that has no verdict yet, with a byte of the caller's.
pub fn tag_undecided(frame: &mut impl FrameMut, switch: &Switch, note: u8) -> Option<()> {
    push(frame, prefix(switch) ^ 1, note)
}

/// The inverse of [`tag_undecided`].
#[cfg(any(feature = "openflow", feature = "p4"))]
pub fn untag_undecided(frame: &mut impl FrameMut, switch: &Switch) -> Option<u8> {
    pop(frame, prefix(switch) ^ 1)
}

fn push(frame: &mut impl FrameMut, prefix: u32, byte: u8) -> Option<()> {
    frame.push_tag(0)?;
    frame.write(ETHERTYPE_AT, ((prefix << 8) | u32::from(byte)).to_be_bytes())
}

fn pop(frame: &mut impl FrameMut, prefix: u32) -> Option<u8> {
    let tag = Some(frame.loose_tag()).filter(|tag| tag >> 8 == prefix)?;
    frame.pop_tag().map(|()| tag as u8)
}
