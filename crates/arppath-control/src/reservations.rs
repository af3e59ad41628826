//! Putting ports in networks, and spreading the reservations that keep those apart.

use arppath_common::networks::{
    Audience, Membership, Network, Networks, Reservation, Reservations, VirtualMac,
};
use arppath_common::{Datapath, DropReason, PortId, PortState};

use crate::context::Context;
use crate::held::Held;
use crate::links::{Links, block};

/// This switch's part of a virtual address.
pub(crate) fn own_number(cx: &Context<impl Datapath>) -> u16 {
    cx.config.device_id as u16 & VirtualMac::MAX_SWITCH
}

/// Puts a port in its networks, and says whether that is a change. If so, the port is blocked. A
/// pinned switch's port goes on as it is.
pub(crate) fn join(cx: &Context<impl Datapath>, port: PortId, networks: &Networks) -> bool {
    let membership =
        Membership { untagged: networks.untagged, is_trunk: !networks.trunk.is_empty() };
    let (switch, shared, trunk) = (cx.switch(), cx.switch().port(port), of_trunk(networks).words());
    let has_changed = shared.membership() != membership
        || (membership.is_trunk && switch.reservations_on(port).words() != trunk);
    if has_changed {
        block(cx, port);
        shared.session.iter().for_each(|word| word.set(0));
        shared.set_membership(membership);
        switch.reservations_on(port).set_words(&trunk);
    }
    has_changed
}

/// Those that a port in `networks` needs.
pub(crate) fn needed_by(cx: &Context<impl Datapath>, networks: &Networks) -> Reservations {
    let reservations = of_trunk(networks);
    match networks.untagged.tenant_id() {
        Some(_) => reservations.insert(Reservation::switch(own_number(cx))),
        None if networks.untagged == Network::DEFAULT => {}
        None => reservations.insert(Reservation::vlan(networks.untagged.vlan_id())),
    }
    reservations
}

fn of_trunk(networks: &Networks) -> Reservations {
    let reservations = Reservations::default();
    networks.trunk.iter().for_each(|&vlan| reservations.insert(Reservation::vlan(vlan)));
    reservations
}

/// Tells the neighbours at once if any reservation is new.
pub(crate) fn reserve(cx: &mut Context<impl Datapath>, links: &mut Links, words: &[u64]) {
    if cx.switch().reserve(words) {
        for port in links.ports_in(cx, PortState::Fabric) {
            links.with(cx, port, |link| link.due.hello = true);
        }
    }
}

/// Takes the reservations in a neighbour's Hello.
pub(crate) fn hear(
    cx: &mut Context<impl Datapath>,
    links: &mut Links,
    port: PortId,
    words: &[u64],
) {
    if words.is_empty() && !cx.switch().has_reservations() {
        return;
    }
    reserve(cx, links, words);
    let known = cx.switch().reservations_on(port);
    let before = known.words();
    known.set_words(words);
    if known.words() != before {
        // It may be waiting to see that we know them.
        links.with(cx, port, |link| link.due.hello = true);
    }
}

/// Gives back a frame that has waited, unless a reservation has come meanwhile. That can make a tag
/// or a source that meant nothing when the frame entered mean another network.
pub(crate) fn readmit(cx: &mut Context<impl Datapath>, held: Held) -> Option<Held> {
    let network = Audience::of(cx.switch(), &held.frame).network;
    let Membership { untagged, is_trunk } = cx.switch().port(held.ingress).membership();
    // It may also have waited before the agent got it.
    let is_foreign = cx.state(held.ingress) == PortState::Edge
        && network != untagged
        && !(is_trunk && network.tenant_id().is_none());
    if network == held.network && !is_foreign {
        return Some(held);
    }
    cx.discard(held, DropReason::WrongNetwork);
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_tag_that_is_reserved_while_its_frame_waits_opens_no_network() {
        for (ingress, is_read_first) in [(EDGE, true), (EDGE, false), (FABRIC, true)] {
            let (mut cx, mut links) = switch();
            let tagged = |cx: &Cx| {
                let mut frame = frame(cx, ingress, 1, 2).frame;
                frame[12..16].copy_from_slice(&[0x81, 0, 0, 20]);
                cx.held(ingress, frame)
            };
            let early = tagged(&cx);
            let early = readmit(&mut cx, early).unwrap();
            let reservations = Reservations::default();
            reservations.insert(Reservation::vlan(20));
            reserve(&mut cx, &mut links, &reservations.words());
            let held = if is_read_first { early } else { tagged(&cx) };
            assert!(readmit(&mut cx, held).is_none());
            assert_eq!(drops(&mut cx), [DropReason::WrongNetwork]);
        }
    }
}
