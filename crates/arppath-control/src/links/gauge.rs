//! Measuring a link's delay.

use std::time::Duration;

use arppath_common::Instant;

use crate::message::Hello;

/// What Hellos and Echoes show of one link's delay.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Gauge {
    /// For how long the frames that are now read may have waited for this agent, and not on the link.
    /// That delay is over, and longer timers would only drop floods.
    pub(super) overslept: Duration,
    /// The neighbour's time in its last Hello, and ours when that arrived.
    last_hello: Option<(Instant, Instant)>,
    /// When the last time of ours that came back was read, and how long it was away.
    round_trip: Option<(Instant, Duration)>,
}

impl Gauge {
    pub(crate) fn on_hello(&mut self, hello: &Hello, hears_us: bool, now: Instant) {
        let theirs = hello.sent_at.nanos().wrapping_add(self.overslept.as_nanos() as u64);
        let theirs = Instant::from_nanos(theirs);
        let last = self.last_hello.replace((theirs, now));
        if hears_us && hello.echo != Instant::default() {
            self.on_echo(hello.echo, now);
        } else if let Some(((earlier, _), (sent_at, _))) = last.zip(self.round_trip.as_mut()) {
            // A new agent has no time of ours to return. Its Hello is not overdue for all that.
            *sent_at = *sent_at + (theirs - earlier).min(now - *sent_at);
        }
    }

    pub(crate) fn on_echo(&mut self, sent_at: Instant, now: Instant) {
        let sent_at = (sent_at.min(now) + self.overslept).min(now);
        self.round_trip = Some((sent_at, now - sent_at));
    }

    /// The neighbour's time in its last Hello, plus how long we have had it.
    pub(crate) fn echo(&self, now: Instant) -> Instant {
        let advanced = |(theirs, at): (Instant, Instant)| {
            theirs.nanos().wrapping_add(now.nanos() - at.nanos())
        };
        Instant::from_nanos(self.last_hello.map_or(0, advanced))
    }

    /// The last one that was measured, or zero.
    pub(crate) fn round_trip(&self) -> Duration {
        self.round_trip.map_or(Duration::ZERO, |(_, away)| away)
    }

    /// Data that arrives while the next Hello or Echo is overdue is ahead of it in a long queue.
    pub(crate) fn lag(&self, data_at: Instant, interval: Duration) -> Duration {
        self.round_trip.map_or(Duration::ZERO, |(sent_at, away)| {
            away.max((data_at - sent_at).saturating_sub(2 * interval))
        })
    }
}
