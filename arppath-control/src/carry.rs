//! Delivery to every edge port, for a frame that the data plane must not flood.
//!
//! Flooding unknown unicast as it is would duplicate it wherever a switch does know the way, and
//! could send it in circles. Inside a control frame it has an identity, and passes each switch once.

use std::collections::{BTreeMap, VecDeque};

use arppath_common::{Datapath, DropReason, Headers, Key, Limiter, PortId, PortState, Rate};

use crate::message::{MAX_PIECE, MessageId, News};
use crate::{Action, Control, Held};

/// How many frames each port may have carried.
const RATE: Rate = Rate::new(2_000, 2_000);
const MAX_WAITING_BYTES: usize = 4 << 20;
/// How many frames may be part way through arriving.
const MAX_PARTIAL: usize = 64;
/// Enough pieces for the largest MTU.
const MAX_PIECES: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct Carry {
    limiters: BTreeMap<PortId, Limiter>,
    waiting: VecDeque<Vec<u8>>,
    waiting_bytes: usize,
    /// The pieces so far, by the identity of the first.
    partial: VecDeque<(MessageId, Vec<Vec<u8>>)>,
}

impl Carry {
    pub(crate) fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }
}

impl<D: Datapath> Control<D> {
    pub(crate) fn carry(&mut self, held: Held) {
        let carry = &mut self.carry;
        if held.frame.len() > MAX_PIECE * MAX_PIECES {
            return self.discard(held, DropReason::TooBig);
        }
        if carry.waiting_bytes + held.frame.len() > MAX_WAITING_BYTES
            || !carry.limiters.entry(held.ingress).or_default().admit(RATE, self.now)
        {
            return self.discard(held, DropReason::CarryLimit);
        }
        self.repair.stats.carried += 1;
        self.deliver(&held.frame, Some(held.ingress));
        self.carry.waiting_bytes += held.frame.len();
        self.carry.waiting.push_back(held.frame);
    }

    /// Floods the next waiting frame, and says in how many pieces.
    pub(crate) fn send_carried(&mut self) -> usize {
        let Some(frame) = self.carry.waiting.pop_front() else { return 0 };
        self.carry.waiting_bytes -= frame.len();
        let count = frame.len().div_ceil(MAX_PIECE);
        for (index, piece) in (0..).zip(frame.chunks(MAX_PIECE)) {
            self.flood(News::Carry { index, count: count as u8, piece: piece.to_vec() });
        }
        count
    }

    pub(crate) fn on_piece(&mut self, id: MessageId, index: u8, count: u8, piece: Vec<u8>) {
        let first = MessageId { stamp: id.stamp.wrapping_sub(index.into()), ..id };
        let partial = &mut self.carry.partial;
        let known =
            partial.iter().position(|(id, _)| *id == first).and_then(|at| partial.remove(at));
        let mut pieces =
            known.map_or_else(|| vec![Vec::new(); MAX_PIECES.min(count.into())], |known| known.1);
        if let Some(place) = pieces.get_mut(usize::from(index)) {
            *place = piece;
        }
        if pieces.iter().any(Vec::is_empty) {
            partial.push_front((first, pieces));
            partial.truncate(MAX_PARTIAL);
        } else if pieces.len() == usize::from(count) {
            self.deliver(&pieces.concat(), None);
        }
    }

    fn deliver(&mut self, frame: &[u8], ingress: Option<PortId>) {
        let Ok(headers) = Headers::parse(&frame) else { return };
        let source_port = self.host_port(Key::new(headers.src));
        let ports = match self.host_port(Key::new(headers.dst)) {
            Some(port) => vec![port],
            None => self.ports_in(PortState::Edge),
        };
        for port in
            ports.into_iter().filter(|&port| Some(port) != ingress && Some(port) != source_port)
        {
            self.actions.push_back(Action::Send(port, frame.to_vec()));
        }
    }
}
