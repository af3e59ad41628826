//! Telling a cable from a hub, or from an ordinary switch that passes Hellos on.
//!
//! A link between two switches must have nothing else on it. Once a port shows a third party, all
//! the switches there stop pairing, and treat the segment as they do any ordinary switch.

use std::mem;
use std::time::Duration;

use arppath_common::{Instant, PortId};

use crate::SwitchId;
use crate::wire::Envelope;

/// Hellos this far apart say nothing about one another. It outlasts three of a quiet port's.
const MEMORY: Duration = Duration::from_secs(4);

/// The last Hello from one port of one switch.
#[derive(Clone, Copy, Debug)]
struct Voice {
    sender: (SwitchId, PortId),
    counter: u64,
    heard_at: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Segment {
    /// This port has seen a third party.
    has_proof: bool,
    /// The last Hello said that its sender has. So one end can take back a mistake.
    pub(super) is_told: bool,
    /// The last two that differ, the later first.
    voices: [Option<Voice>; 2],
    /// The time of ours up to which the neighbour had had our frames, as of its last two Hellos.
    echoes: [Instant; 2],
    /// The arguments of the last call to `hears_data`.
    last_data: Option<(Instant, Instant)>,
}

impl Segment {
    pub(crate) fn is_shared(&self) -> bool {
        self.has_proof || self.is_told
    }

    pub(super) fn has_proof(&self) -> bool {
        self.has_proof
    }

    pub(super) fn prove(&mut self) {
        self.has_proof = true;
    }

    /// Notes a Hello, and says whether two switches are taking turns. One that has restarted
    /// under a new id does not count, since the old id is not heard again.
    pub(crate) fn hears_two(&mut self, envelope: &Envelope, now: Instant) -> bool {
        let (sender, counter) = ((envelope.sender, envelope.port), envelope.counter);
        let [last, other] = self.voices;
        let is_back = other.is_some_and(|it| {
            it.sender == sender && it.counter < counter && now - it.heard_at < MEMORY
        });
        let earlier = if last.is_some_and(|it| it.sender == sender) { other } else { last };
        self.voices = [Some(Voice { sender, counter, heard_at: now }), earlier];
        is_back
    }

    /// Takes a Hello of the neighbour's.
    pub(super) fn note_echo(&mut self, echo: Instant) {
        self.echoes = [self.echoes[1], echo];
    }

    /// What the neighbour heard between its last two Hellos was sent after about this time.
    pub(crate) fn heard_since(&self) -> Instant {
        self.echoes[0]
    }

    /// Notes a Hello from a port of this same switch that has been `blocked` since then. Says whether
    /// data has come since its last, which that port cannot have sent.
    pub(crate) fn hears_data(&mut self, blocked: Option<Instant>, data_at: Instant) -> bool {
        let last = mem::replace(&mut self.last_data, blocked.map(|since| (since, data_at)));
        last.is_some_and(|(since, earlier)| Some(since) == blocked && earlier != data_at)
    }

    /// With no other switch left, the next one may be on a cable.
    pub(crate) fn expire(&mut self, interval: Duration, now: Instant) {
        if self.voices[0].is_none_or(|last| now - last.heard_at > MEMORY.max(4 * interval)) {
            *self = Self::default();
        }
    }
}
