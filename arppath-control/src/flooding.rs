//! Passing messages to every switch once, and at a pace that their queues can take.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use arppath_common::{Datapath, DropReason, Instant, PortId, PortState};

use crate::Control;
use crate::message::{Message, MessageId, News, Relayed, Verb};
use crate::wire::{Envelope, SwitchId};

/// A backstop, since each switch relays a message once.
const HOP_LIMIT: u16 = 1024;

/// How long a message is remembered.
pub(crate) const MEMORY: Duration = Duration::from_secs(10);
/// How many messages are remembered. Past that, those older than a second are forgotten early.
const MAX_REMEMBERED: usize = 1 << 16;

/// A switch originates at most this many frames in each `BURST_TIME`.
const BURST: usize = 16;
const BURST_TIME: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(crate) struct Flooding {
    clock: u64,
    seen: HashSet<MessageId>,
    seen_order: VecDeque<(Instant, MessageId)>,
    burst_end: Instant,
    burst_left: usize,
}

impl Flooding {
    pub(crate) fn new(clock: u64) -> Self {
        Self {
            clock,
            seen: HashSet::new(),
            seen_order: VecDeque::new(),
            burst_end: Instant::default(),
            burst_left: 0,
        }
    }

    pub(crate) fn clock(&self) -> u64 {
        self.clock
    }

    pub(crate) fn observe(&mut self, stamp: u64) {
        if stamp.wrapping_sub(self.clock).cast_signed() > 0 {
            self.clock = stamp;
        }
    }

    pub(crate) fn originate(&mut self, origin: SwitchId, news: News) -> Relayed {
        self.clock = self.clock.wrapping_add(1);
        Relayed { id: MessageId { stamp: self.clock, origin }, hops: HOP_LIMIT, news }
    }

    /// Records a message. One that cannot be recorded is not new, so it goes no further.
    pub(crate) fn is_new(&mut self, id: MessageId, now: Instant) -> bool {
        while let Some(&(at, oldest)) = self.seen_order.front() {
            let is_full = self.seen.len() >= MAX_REMEMBERED;
            if now - at < if is_full { Duration::from_secs(1) } else { MEMORY } {
                break;
            }
            self.seen.remove(&oldest);
            self.seen_order.pop_front();
        }
        let is_new = self.seen.len() < MAX_REMEMBERED && self.seen.insert(id);
        if is_new {
            self.seen_order.push_back((now, id));
        }
        is_new
    }
}

impl<D: Datapath> Control<D> {
    /// Sends `news` to every switch, at once.
    pub(crate) fn flood(&mut self, news: News) -> MessageId {
        let relayed = self.flooding.originate(self.id, news);
        let id = relayed.id;
        let message = Message::Relayed(relayed);
        for port in self.ports_in(PortState::Fabric) {
            self.send(port, &message);
        }
        id
    }

    pub(crate) fn relay(&mut self, ingress: PortId, ports: &[PortId], relayed: &Relayed) {
        let Some(hops) = relayed.hops.checked_sub(1) else { return };
        let message = Message::Relayed(Relayed { hops, ..relayed.clone() });
        ports.iter().filter(|&&port| port != ingress).for_each(|&port| self.send(port, &message));
    }

    pub(crate) fn on_relayed(
        &mut self,
        port: PortId,
        envelope: &Envelope,
        relayed: Relayed,
    ) -> Result<(), DropReason> {
        // A Probe is the one message that may come from a switch that is not a neighbour.
        if self.neighbor(port).is_some() || !matches!(relayed.news, News::Probe(_)) {
            let is_carry = matches!(relayed.news, News::Carry { .. });
            self.with_link(port, |link| link.accept(envelope, is_carry))?;
            self.flooding.observe(relayed.id.stamp);
        }
        match relayed.news {
            News::Probe(origin_port) => self.on_probe(port, origin_port, relayed),
            News::List(Verb::Verify, keys) => self.on_verify(relayed.id, relayed.hops, keys),
            _ if relayed.id.origin == self.id || !self.flooding.is_new(relayed.id, self.now) => {}
            _ => self.on_flooded(port, relayed),
        }
        Ok(())
    }

    fn on_flooded(&mut self, port: PortId, relayed: Relayed) {
        // The neighbours must have an Announce before the frames that it releases.
        let onward = self.ports_in(PortState::Fabric);
        self.relay(port, &onward, &relayed);
        match relayed.news {
            News::List(verb, keys) => self.on_list(port, relayed.id, verb, &keys),
            News::Carry { index, count, piece } => self.on_piece(relayed.id, index, count, piece),
            News::Fail { neighbor, nonce } if neighbor == self.id => self.on_fail(nonce),
            News::Fail { .. } | News::Probe(_) => {}
        }
    }

    pub(crate) fn flooding_deadline(&self) -> Option<Instant> {
        let wanted =
            if self.carry.is_waiting() { Some(self.now) } else { self.repair.deadline(self.now) };
        wanted.map(
            |at| if self.flooding.burst_left == 0 { at.max(self.flooding.burst_end) } else { at },
        )
    }

    /// Sends what is queued, repairs first.
    pub(crate) fn tick_flooding(&mut self) {
        if self.now >= self.flooding.burst_end {
            (self.flooding.burst_end, self.flooding.burst_left) = (self.now + BURST_TIME, BURST);
        }
        while self.flooding.burst_left > 0 {
            let sent = if self.send_list() { 1 } else { self.send_carried() };
            if sent == 0 {
                break;
            }
            self.flooding.burst_left = self.flooding.burst_left.saturating_sub(sent);
        }
    }
}
