//! Rate limits that need one word of state.

use crate::{Instant, Word};

const SECOND: u64 = 1_000_000_000;

/// A steady rate and the burst allowed above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    interval: u64,
    tolerance: u64,
}

impl Rate {
    /// `per_second` events, of which `burst` may come at once. Both must be at least 1.
    pub const fn new(per_second: u32, burst: u32) -> Self {
        let interval = SECOND.div_ceil(per_second as u64);
        Self { interval, tolerance: interval * (burst as u64 - 1) }
    }

    /// One event every `interval` nanoseconds, and a second's worth at once.
    pub(crate) const fn every(interval: u64) -> Self {
        Self { interval, tolerance: SECOND.saturating_sub(interval) }
    }

    pub(crate) const fn interval(self) -> u64 {
        self.interval
    }
}

/// The generic cell rate algorithm. Cores that race may each admit the same event.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Limiter {
    due: Word,
}

impl Limiter {
    /// Counts one event, unless it would exceed the rate.
    pub fn admit(&self, rate: Rate, now: Instant) -> bool {
        let due = self.due.get().max(now.nanos());
        let conforms = due - now.nanos() <= rate.tolerance;
        if conforms {
            self.due.set(due + rate.interval);
        }
        conforms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn admits_the_burst_and_then_the_rate() {
        let limiter = Limiter::default();
        let admitted = |nanos| {
            let now = Instant::from_nanos(nanos);
            (0..1000).filter(|_| limiter.admit(Rate::new(100, 30), now)).count()
        };
        assert_eq!(admitted(SECOND), 30);
        assert_eq!(admitted(SECOND + SECOND / 10), 10);
        assert_eq!(admitted(9 * SECOND), 30);
    }
}
