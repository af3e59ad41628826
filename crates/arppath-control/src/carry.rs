//! Delivery to every edge port, for a frame that the data plane must not flood.
//!
//! That is a flood from a host that has just moved, which other switches' locks would stop, or a
//! unicast that cannot be marked as a flood. Inside a control frame it has an identity, and passes
//! each switch once.

use std::collections::{BTreeMap, VecDeque};

use arppath_common::control::is_control;
use arppath_common::networks::Audience;
use arppath_common::telemetry::APT;
use arppath_common::{
    Datapath, DropReason, Headers, Limiter, PortId, PortState, Rate, Ruling, Verdict,
};

use crate::Action;
use crate::context::Context;
use crate::held::Held;
use crate::links::Links;
use crate::message::{MAX_PIECE, MessageId, News, Relayed};

/// How many frames each port may have carried.
const RATE: Rate = Rate::new(2_000, 2_000);
const MAX_WAITING_BYTES: usize = 4 << 20;
/// So many frames are sent within a few milliseconds.
const SHORT_QUEUE: usize = 32;
/// How many frames may be part way through arriving.
const MAX_PARTIAL: usize = 64;
/// Enough pieces for the largest MTU.
const MAX_PIECES: usize = 64;

/// A Carry, and the port that it came on.
type Piece = (PortId, Relayed);

#[derive(Debug, Default)]
pub(crate) struct Carry {
    /// How many frames have set out from here.
    pub(crate) count: u64,
    limiters: BTreeMap<PortId, Limiter>,
    waiting: VecDeque<Vec<u8>>,
    waiting_bytes: usize,
    /// The pieces so far, by the identity of the first.
    partial: VecDeque<(MessageId, Vec<Option<Piece>>)>,
}

impl Carry {
    pub(crate) fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(crate) fn has_backlog(&self) -> bool {
        self.waiting.len() >= SHORT_QUEUE
    }

    /// Gives a frame to this switch's hosts, and queues it for the other switches.
    pub(crate) fn take(&mut self, cx: &mut Context<impl Datapath>, links: &Links, held: Held) {
        if held.frame.len() > MAX_PIECE * MAX_PIECES {
            return cx.discard(held, DropReason::TooBig);
        }
        if self.waiting_bytes + held.frame.len() > MAX_WAITING_BYTES
            || !self.limiters.entry(held.ingress).or_default().admit(RATE, cx.now)
        {
            return cx.discard(held, DropReason::CarryLimit);
        }
        self.count += 1;
        deliver(cx, links, &held);
        self.waiting_bytes += held.frame.len();
        self.waiting.push_back(held.frame);
    }

    /// Floods the next waiting frame, and says in how many pieces.
    pub(crate) fn send_next(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
    ) -> usize {
        let Some(frame) = self.waiting.pop_front() else { return 0 };
        self.waiting_bytes -= frame.len();
        let count = frame.len().div_ceil(MAX_PIECE);
        let ports = ports_for(cx, links, &frame);
        for (index, piece) in (0..).zip(frame.chunks(MAX_PIECE)) {
            links.flood_on(
                cx,
                &ports,
                News::Carry { index, count: count as u8, piece: piece.to_vec() },
            );
        }
        count
    }

    /// A frame goes no further until all its pieces are here, and the rules have seen it. Gives it
    /// back, with its verdict, if it is carried no further.
    pub(crate) fn on_piece(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &mut Links,
        ingress: PortId,
        relayed: Relayed,
    ) -> Option<(Held, Verdict)> {
        let pieces = self.gather(ingress, relayed)?;
        let bytes = |(_, relayed): &Piece| match &relayed.news {
            News::Carry { piece, .. } => piece.clone(),
            _ => Vec::new(),
        };
        let mut held = cx.held(ingress, pieces.iter().flat_map(bytes).collect());
        // No rule looks at a control frame, and no host is meant to get one, or telemetry.
        if Headers::parse(&held.frame)
            .is_ok_and(|it| is_control(&held.frame, it.dst) || it.ethertype == APT)
        {
            return Some((held, DropReason::ControlRefused.into()));
        } else if !ports_for(cx, links, &held.frame).contains(&ingress) {
            return Some((held, DropReason::WrongNetwork.into()));
        }
        let mut onward = ports_for(cx, links, &held.frame);
        match cx.pipeline(ingress).rules(&mut held.frame) {
            Ruling::Normal | Ruling::Flood => {
                if cx.detour.as_ref().is_some_and(|it| !it.lets_pass(ingress, &held.frame, cx.now))
                {
                    return None;
                }
                // A switch that took the frame for a host's would carry it again, and so on.
                links.greet_deaf_ports(cx);
                deliver(cx, links, &held)
            }
            Ruling::Steer(egress) if onward.contains(&egress) => onward = vec![egress],
            Ruling::Steer(egress) => return Some((held, Verdict::Forward(egress))),
            Ruling::Stop(verdict) => return Some((held, verdict)),
        }
        pieces.iter().for_each(|(port, piece)| links.relay(cx, *port, &onward, piece));
        None
    }

    /// Gives all of a frame's pieces once the last has come.
    fn gather(&mut self, port: PortId, relayed: Relayed) -> Option<Vec<Piece>> {
        let News::Carry { index, count, .. } = relayed.news else { return None };
        let first = MessageId { stamp: relayed.id.stamp.wrapping_sub(index.into()), ..relayed.id };
        let partial = &mut self.partial;
        let known =
            partial.iter().position(|(id, _)| *id == first).and_then(|at| partial.remove(at));
        let mut pieces =
            known.map_or_else(|| vec![None; MAX_PIECES.min(count.into())], |known| known.1);
        if let Some(place) = pieces.get_mut(usize::from(index)) {
            *place = Some((port, relayed));
        }
        if pieces.iter().any(Option::is_none) {
            partial.push_front((first, pieces));
            partial.truncate(MAX_PARTIAL);
            return None;
        }
        (pieces.len() == usize::from(count)).then(|| pieces.into_iter().flatten().collect())
    }
}

/// The neighbours that know the frame's network.
fn ports_for(cx: &mut Context<impl Datapath>, links: &Links, frame: &[u8]) -> Vec<PortId> {
    let mut ports = links.ports_in(cx, PortState::Fabric);
    ports.retain(|&port| Audience::of(cx.switch(), &frame).includes(cx.switch(), port));
    ports
}

fn deliver(cx: &mut Context<impl Datapath>, links: &Links, held: &Held) {
    if Headers::parse(&held.frame).is_err() {
        return;
    }
    let source_port = cx.host_port(held.source());
    let ports = match cx.host_port(held.destination()) {
        Some(port) => vec![port],
        None => links.links_in(cx, PortState::Edge),
    };
    let leads_back = |&port: &PortId| {
        [Some(held.ingress), source_port]
            .into_iter()
            .flatten()
            .any(|it| cx.switch().are_bundled(it, port))
    };
    for port in Vec::from_iter(ports.into_iter().filter(|it| !leads_back(it))) {
        let mut frame = held.frame.clone();
        if !cx.switch().port(port).is_muted()
            && !cx.divert(held, Verdict::Forward(port))
            && cx.pipeline(port).depart(&mut frame, port, None) == Verdict::Forward(port)
        {
            cx.act(Action::Send(port, frame));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_long_frame_is_delivered_once_all_its_pieces_have_come_in_any_order() {
        let ((mut cx, mut links), mut carry) = (switch(), Carry::default());
        let mut held = frame(&cx, EDGE, 1, 2);
        held.frame.resize(MAX_PIECE + 100, 5);
        let whole = held.frame.clone();
        carry.take(&mut cx, &links, held);
        assert_eq!(cx.actions.pop_front(), Some(Action::Send(OTHER_EDGE, whole.clone())));
        assert_eq!(carry.send_next(&mut cx, &mut links), 2);

        place(&cx, 2, EDGE);
        // A port with no host would be greeted.
        place(&cx, 3, OTHER_EDGE);
        for (stamp, news) in news(&mut cx).into_iter().enumerate().rev() {
            assert!(cx.actions.is_empty());
            carry.on_piece(
                &mut cx,
                &mut links,
                FABRIC,
                Relayed { id: id(stamp as u64), hops: 1, news },
            );
        }
        assert_eq!(cx.actions, [Action::Send(EDGE, whole)]);
    }
}
