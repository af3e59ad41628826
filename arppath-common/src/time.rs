//! Time as the caller supplies it, and the protocol's timers.

use core::ops::{Add, Sub};
use core::time::Duration;

use crate::verifier::excess;

/// A point on a monotonic clock, real or simulated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The instant `nanos` after the clock's origin.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the clock's origin.
    pub const fn nanos(self) -> u64 {
        self.0
    }

    /// The next instant after this one that is a multiple of `period`. Timers that use it share their wake-ups.
    #[must_use]
    pub const fn next_multiple_of(self, period: Duration) -> Self {
        let period = period.as_nanos() as u64;
        Self((self.0 / period + 1) * period)
    }

    pub(crate) const fn stamp(self) -> Stamp {
        Stamp((self.0 >> TICK_SHIFT) as u32)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration.as_nanos() as u64)
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// The time since `earlier`, or zero if that is later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A tick is 2^20 ns, about a millisecond, so that the data plane shifts and never divides.
const TICK_SHIFT: u32 = 20;

/// A length of time, in ticks.
pub(crate) type Ticks = u32;

const fn ticks(duration: Duration) -> Ticks {
    (duration.as_nanos() >> TICK_SHIFT) as Ticks
}

pub(crate) const fn duration(ticks: Ticks) -> Duration {
    Duration::from_nanos((ticks as u64) << TICK_SHIFT)
}

/// An instant in 32 bits, so that it shares one atomic word with a port. It wraps after 52 days.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp(pub(crate) u32);

impl Stamp {
    /// How far a stamp may be ahead of `now`: the agent's clock is finer than the data plane's.
    const SKEW: Ticks = 64;

    pub(crate) fn age(self, now: Instant) -> Ticks {
        excess(now.stamp().0.wrapping_sub(self.0).wrapping_add(Self::SKEW), Self::SKEW)
    }
}

/// The lock time, the learn time, and the times that follow from them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub(crate) lock: Ticks,
    pub(crate) learn: Ticks,
    /// How long a frame may be under way, and so how long an old route may still deliver floods.
    pub(crate) guard: Ticks,
}

impl Timers {
    /// A host that shows on a second port this soon after a flood may be that flood coming back.
    pub const CONTEST: Duration = Duration::from_millis(20);
    pub(crate) const CONTEST_TICKS: Ticks = ticks(Self::CONTEST);

    /// A flow writes its entry at most this often.
    pub(crate) const USE_TICKS: Ticks = 16;

    /// Timers with a lock time of up to a minute, and a learn time of up to 26 days.
    pub const fn new(lock: Duration, learn: Duration) -> Self {
        Self { lock: ticks(lock), learn: ticks(learn), guard: ticks(lock) / 8 }
    }

    /// These timers in a fabric whose queues delay frames by `lag`, and lately by `recent_lag`.
    /// Every rule counts on a lock outlasting the frames in flight.
    pub(crate) fn stretched(self, lag: Duration, recent_lag: Duration) -> Self {
        let longer =
            |time: Ticks, lag: Duration| time.saturating_add(ticks(2 * lag)).min(u16::MAX.into());
        Self {
            lock: longer(self.lock, lag.max(recent_lag)),
            guard: longer(self.guard, lag),
            ..self
        }
    }

    pub(crate) const fn to_bits(self) -> u64 {
        ((self.learn as u64) << 32) | ((self.guard as u64) << 16) | self.lock as u64
    }

    pub(crate) const fn from_bits(bits: u64) -> Self {
        Self {
            lock: bits as u16 as Ticks,
            guard: (bits >> 16) as u16 as Ticks,
            learn: (bits >> 32) as Ticks,
        }
    }

    /// How long an entry counts as in use. It is kept that long even if it is broken or has expired.
    pub(crate) const fn lately(self) -> Ticks {
        self.lock * 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn age_survives_the_wrap_and_a_clock_that_lags() {
        let wrap = Instant::from_nanos(1 << (32 + TICK_SHIFT));
        assert_eq!(Stamp(u32::MAX - 9).age(wrap), 10);
        assert_eq!(Stamp(4).age(wrap), 0);
        assert!(Stamp(1000).age(wrap) > 1 << 31);
    }
}
