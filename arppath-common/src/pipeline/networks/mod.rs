//! Where a frame enters its network, and where it leaves it.

mod passage;
mod tenant;
mod vlan;

use self::passage::{Passage, admit};
use crate::audience::Audience;
use crate::frame::{DST, SRC, outer_tag};
use crate::networks::Membership;
use crate::{Datapath, DropReason, FrameMut, PortId, PortState, Punt, Verdict, control};

/// Checks that a frame may come from its port, and gives it the fabric's form.
pub(super) fn enter(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    ingress: PortId,
) -> Passage {
    let (switch, port) = (datapath.switch(), datapath.switch().port(ingress));
    let [dst, src] = [DST, SRC].map(|at| frame.mac_at(at).unwrap_or_default());
    let is_lacp = port.speaks_lacp() && dst == control::SLOW_PROTOCOLS;
    if !src.is_host() || is_lacp || control::is_control(frame, dst) {
        return Ok(());
    }
    let (membership, tag) = (port.membership(), outer_tag(frame));
    let is_virtual = |mac| switch.virtual_mac(mac).is_some();
    let state = port.state();
    match membership.untagged.tenant_id() {
        // Or the port could open before the next stage, which would let the frame in unchecked.
        _ if state == PortState::Closed => Err(Verdict::Punt(Punt::Early)),
        _ if state == PortState::Blocked => Err(DropReason::PortClosed.into()),
        _ if state == PortState::Fabric => {
            admit(Audience::new(switch, src, tag).includes(switch, ingress))
        }
        _ if is_virtual(src) => admit(false),
        _ if membership == Membership::default() => {
            admit(!is_virtual(dst) && Audience::new(switch, src, tag) == Audience::ORDINARY)
        }
        _ if !datapath.is_full() => admit(false),
        Some(tenant) => tenant::enter(datapath, frame, ingress, tenant, [dst, src]),
        None if is_virtual(dst) => admit(false),
        None => vlan::enter(frame, tag, membership, switch.reservations_on(ingress)),
    }
}

/// Checks that a frame may go to its port, and gives it the form that the port needs. A flood has
/// no port, and gets the form that hosts see.
pub(super) fn leave(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    egress: Option<PortId>,
) -> Passage {
    let switch = datapath.switch();
    let audience = Audience::of(switch, frame);
    match egress {
        Some(egress) if audience.includes(switch, egress) => Ok(()),
        Some(egress) if !audience.outside().includes(switch, egress) => admit(false),
        _ if !datapath.is_full() => admit(false),
        _ => match audience.network.tenant_id() {
            Some(tenant) => tenant::leave(datapath, frame, tenant),
            None => vlan::leave(frame),
        },
    }
}
