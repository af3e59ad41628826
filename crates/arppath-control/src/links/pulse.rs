//! Whether a neighbour is still there.

use std::mem;
use std::time::Duration;

use arppath_common::Instant;

/// A link fails after this many unanswered Echoes, and a port decides after this many Hellos.
pub(crate) const TRIES: u32 = 3;
/// For how long data frames stand in for Hellos, which a full queue may drop.
const DATA_VOUCHES: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Pulse {
    pub(super) next_echo: Instant,
    unanswered: u32,
    /// When data had last come, at the last Echo.
    data_at: Instant,
}

impl Pulse {
    /// The neighbour has sent a Hello, or answered an Echo.
    pub(super) fn beat(&mut self, interval: Duration, now: Instant) {
        (self.unanswered, self.next_echo) = (0, now + interval * 3 / 2);
    }

    /// For how long the Echoes since then will have been away, when the next is due.
    pub(super) fn overdue(&self, interval: Duration) -> Duration {
        interval / 2 * self.unanswered
    }

    /// An Echo is due. Says whether the neighbour, last heard at `heard_at`, gets one more.
    ///
    /// This counts frames that were sent and not answered, never time alone. An agent that was
    /// kept waiting for the processor thus blames no neighbour.
    pub(super) fn tries_again(
        &mut self,
        [heard_at, data_at]: [Instant; 2],
        interval: Duration,
        now: Instant,
    ) -> bool {
        if mem::replace(&mut self.data_at, data_at) != data_at && now - heard_at < DATA_VOUCHES {
            self.unanswered = 0;
        }
        if self.unanswered >= TRIES {
            return false;
        }
        (self.unanswered, self.next_echo) = (self.unanswered + 1, now + interval / 2);
        true
    }
}
