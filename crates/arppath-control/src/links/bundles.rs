//! Ports that lead to one neighbour, or to one LACP partner, are one link.
//!
//! All that is known of a bundle is in the data plane's tables, so a new agent finds it as it was.

use arppath_common::lanes::Ways;
use arppath_common::{Datapath, PortId, PortState, Switch};

use crate::context::Context;

/// A port's place in a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seat {
    /// Names what is at the other end.
    pub(super) partner: u64,
    /// That end forwards too.
    pub(super) is_ready: bool,
}

/// Moves a port to its seat, or out of the one that it has. Call it *before* the port opens or closes,
/// so that no flood ever takes two members.
pub(super) fn seat(cx: &Context<impl Datapath>, id: PortId, seat: Option<Seat>) {
    let (switch, Some(lanes)) = (cx.switch(), cx.datapath.lanes()) else { return };
    let (port, old) = (switch.port(id), seat_of(cx, id));
    if old == seat {
        return;
    }
    let stays = old.map(|it| it.partner) == seat.map(|it| it.partner);
    if old.is_some() && !stays {
        // It keeps its label, by which the routes through it find their heir.
        arrange(cx, port.label(), id, false);
    }
    let Some(Seat { partner, is_ready }) = seat else { return };
    if !stays {
        let is_mate = |&other: &PortId| seat_of(cx, other).is_some_and(|it| it.partner == partner);
        let mate = PortId::all().filter(|&other| other != id).find(is_mate);
        let label = mate.map_or_else(|| free_label(switch), |it| switch.port(it).label());
        lanes.partners[usize::from(label)].set(partner);
        port.set_skips_floods(true);
        port.set_label(label, true);
    }
    port.set_ready(is_ready);
    arrange(cx, port.label(), id, true);
}

/// Closes a port that may be in a bundle, whatever its link says.
pub(crate) fn block(cx: &Context<impl Datapath>, id: PortId) {
    seat(cx, id, None);
    cx.switch().port(id).set_state(PortState::Blocked);
}

/// Lets a port that has no seat forward by itself.
pub(super) fn stand_alone(switch: &Switch, id: PortId) {
    switch.port(id).set_label(0, false);
    switch.port(id).set_skips_floods(false);
}

/// Lets hosts go back and forth between two edge ports that are in no bundle.
pub(crate) fn make_akin(switch: &Switch, ports: [PortId; 2]) {
    let labels = ports.map(|it| switch.port(it).label());
    let label = labels.into_iter().find(|&it| it != 0).unwrap_or_else(|| free_label(switch));
    ports.into_iter().for_each(|it| switch.port(it).set_label(label, false));
}

/// The ports that forward in the bundle with this label.
pub(crate) fn members(switch: &Switch, label: u8) -> impl Iterator<Item = PortId> {
    PortId::all().filter(move |&id| {
        let port = switch.port(id);
        port.label() == label && port.is_bundled() && port.state().forwards()
    })
}

fn seat_of(cx: &Context<impl Datapath>, id: PortId) -> Option<Seat> {
    let port = Some(cx.switch().port(id)).filter(|it| it.is_bundled() && it.state().forwards())?;
    let partner = cx.datapath.lanes()?.partners[usize::from(port.label())].get();
    Some(Seat { partner, is_ready: port.is_ready() })
}

fn free_label(switch: &Switch) -> u8 {
    let mut is_taken = [false; 256];
    PortId::all().for_each(|id| is_taken[usize::from(switch.port(id).label())] = true);
    (1..=u8::MAX).find(|&it| !is_taken[usize::from(it)]).expect("there are more labels than ports")
}

/// Chooses the members that carry frames, now that one has come or gone. Floods stay where they are if they can.
fn arrange(cx: &Context<impl Datapath>, label: u8, changed: PortId, is_member: bool) {
    let (switch, Some(lanes)) = (cx.switch(), cx.datapath.lanes()) else { return };
    let others = members(switch, label).filter(|&it| it != changed);
    let mut all: Vec<_> = others.chain(is_member.then_some(changed)).collect();
    let old = lanes.bundle(label);
    all.sort_by_key(|&id| {
        (!switch.port(id).is_ready(), old.iter().position(|it| it == id).unwrap_or(Ways::MAX))
    });
    let ready = all.iter().filter(|&&it| switch.port(it).is_ready()).count();
    let ways: Ways = all.iter().copied().take(ready.max(1)).collect();

    let skipped = all.iter().skip(1).copied().chain((!is_member).then_some(changed));
    skipped.for_each(|it| switch.port(it).set_skips_floods(true));
    ways.first().into_iter().for_each(|it| switch.port(it).set_skips_floods(false));
    lanes.set_bundle(label, ways);
    if ways.has_several() {
        switch.set_has_lanes(true);
    }
}
