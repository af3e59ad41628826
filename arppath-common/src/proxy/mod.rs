//! An edge switch answers ARP Requests and Neighbour Solicitations from what it has overheard.
//!
//! With the proxy off, a switch still notes its own hosts' addresses, so that people can name them.

mod bindings;
mod messages;

pub use self::bindings::{Binding, BindingBucket};

use self::bindings::{COMPLETE, Name, ROUTER, UNANNOUNCED};
use self::messages::Message;
use crate::networks::Audience;
use crate::{
    Datapath, DropReason, FrameMut, Headers, Hop, MacAddr, Outcome, PortState, Table, Verdict,
};

/// Gives an outcome if it has made the frame into its own answer.
pub(crate) fn resolve(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    hop: Hop,
) -> Option<Outcome> {
    let switch = datapath.switch();
    let is_edge = |port| switch.port(port).state() == PortState::Edge;
    if !is_edge(hop.ingress) && !switch.is_proxy() {
        return None;
    }
    let headers = Headers::parse(frame).ok()?;
    let message = Message::read(frame, &headers)?;
    let (network, is_flood) =
        (Audience::of(switch, frame).network, hop.outcome == Verdict::Flood.into());

    let sender = Name { network, ip: message.sender };
    let (slot, old) = sender.find(datapath)?;
    let is_same = MacAddr::from_bits(old) == headers.src;
    let kept =
        if is_same && message.flags == 0 { old & (COMPLETE | ROUTER) } else { message.flags };
    let is_news = !is_same || old & UNANNOUNCED != 0;
    let untold = if is_news && old != 0 && !is_flood { UNANNOUNCED } else { 0 };
    sender.store(datapath, slot, headers.src.bits() | kept | untold, hop.now);
    if !is_same {
        // An answer is on its way to the host that asked. A flood has no asker.
        slot.note_asker(headers.dst, hop.now);
    }
    // A question that brings news is flooded, so that every switch hears it.
    if !switch.is_proxy()
        || !is_flood
        || !is_edge(hop.ingress)
        || is_news
        || message.target[0] | message.target[1] == 0
    {
        return None;
    }

    let (slot, owner) = Name { network, ip: message.target }
        .find(datapath)
        .filter(|found| found.1 & COMPLETE != 0)?;
    slot.note_asker(headers.src, hop.now);
    let toward =
        Table::new(datapath, hop.now).get(network.key(MacAddr::from_bits(owner))).port()?;
    let is_fresh =
        hop.now.nanos() < slot.heard_at().nanos() + const { Binding::LIFE.as_nanos() as u64 };
    if !is_fresh || toward == hop.ingress || !switch.port(toward).state().forwards() {
        return None;
    }
    switch.proxied.add(1);
    Some(
        message
            .answer(frame, &headers, owner)
            .map_or(DropReason::EditFailed.into(), |()| Verdict::Forward(hop.ingress).into()),
    )
}
