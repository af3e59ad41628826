//! Counters, and the two-rate three-colour marker of RFC 2698.

use crate::{Frame, Instant, Word};

/// A number of frames and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Count {
    pub frames: u64,
    pub bytes: u64,
}

impl Count {
    /// What a frame amounts to once any offloaded batch is split.
    pub fn on_the_wire(frame: &impl Frame, headers_len: usize) -> Self {
        let frames = match frame.segment_size() {
            0 => 1,
            size => frame.size().saturating_sub(headers_len).div_ceil(size).max(1),
        };
        Self { frames: frames as u64, bytes: (frame.size() + (frames - 1) * headers_len) as u64 }
    }
}

/// A [`Count`] that cores share.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Tally {
    frames: Word,
    bytes: Word,
}

impl Tally {
    /// Reads the count.
    pub fn get(&self) -> Count {
        Count { frames: self.frames.get(), bytes: self.bytes.get() }
    }

    /// Overwrites the count.
    pub fn set(&self, count: Count) {
        self.frames.set(count.frames);
        self.bytes.set(count.bytes);
    }

    /// Adds to it.
    #[inline]
    pub fn add(&self, count: Count) {
        self.frames.add(count.frames.cast_signed());
        self.bytes.add(count.bytes.cast_signed());
    }
}

/// A rate in bytes a second, and a burst in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Band {
    pub rate: u64,
    pub burst: u64,
}

/// A meter's mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Color {
    /// Within the committed band.
    Green,
    /// Within the peak band.
    Yellow,
    /// Outside both.
    Red,
}

/// A colour-blind meter.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Meter {
    committed: TokenBucket,
    peak: TokenBucket,
    /// What has been marked, in the order of [`Color`].
    pub marked: [Tally; 3],
}

impl Meter {
    /// Sets the bands, fills the buckets and clears the counts.
    pub fn reset(&self, committed: Band, peak: Band) {
        self.committed.reset(committed);
        self.peak.reset(peak);
        self.marked.iter().for_each(|tally| tally.set(Count::default()));
    }

    /// When it will next pass so much, in nanoseconds.
    pub(super) fn next_pass(&self, count: Count) -> u64 {
        let TokenBucket { rate, depth, full_at } = &self.peak;
        (full_at.get() + count.bytes * TICKS_PER_SECOND / rate.get().max(1))
            .saturating_sub(depth.get())
            / TICKS_PER_NANOSECOND
    }

    pub(super) fn mark(&self, count: Count, now: Instant) -> Color {
        let color = if !self.peak.take(count, now) {
            Color::Red
        } else if self.committed.take(count, now) {
            Color::Green
        } else {
            Color::Yellow
        };
        self.marked[color as usize].add(count);
        color
    }
}

/// Time is in sixteenths of a nanosecond, so that small frames at high rates round well.
const TICKS_PER_NANOSECOND: u64 = 16;
const TICKS_PER_SECOND: u64 = TICKS_PER_NANOSECOND * 1_000_000_000;

/// Holds no tokens, but the time at which it will be full again: one word, so cores need no lock.
#[derive(Debug, Default)]
#[repr(C)]
pub struct TokenBucket {
    rate: Word,
    /// How long it takes to fill.
    depth: Word,
    full_at: Word,
}

impl TokenBucket {
    /// Sets the band, and fills the bucket.
    pub fn reset(&self, Band { rate, burst }: Band) {
        let depth = u128::from(burst) * u128::from(TICKS_PER_SECOND) / u128::from(rate.max(1));
        self.rate.set(rate);
        self.depth.set(depth.min(1 << 62) as u64);
        self.full_at.set(0);
    }

    /// Says whether so much is within the band, and then takes its tokens.
    ///
    /// An offloaded batch passes if its first segment would, and leaves a debt for the rest. Held to
    /// its whole size, it would starve behind small frames, and never fit a small burst.
    pub fn take(&self, count: Count, now: Instant) -> bool {
        let rate = self.rate.get();
        let cost = count.bytes * TICKS_PER_SECOND / rate.max(1);
        let now = if rate == 0 { 0 } else { now.nanos() * TICKS_PER_NANOSECOND };
        let full_at = self.full_at.get();
        if full_at.saturating_sub(now) + cost / count.frames.max(1) > self.depth.get() {
            return false;
        }
        if full_at >= now || !self.full_at.replace(full_at, now + cost) {
            self.full_at.add(cost.cast_signed());
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers each count once a millisecond for ten seconds, and gives the bytes by colour.
    fn offer(committed: Band, peak: Band, counts: &[Count]) -> [u64; 3] {
        let meter = Meter::default();
        meter.reset(committed, peak);
        for millisecond in 1..=10_000 {
            let now = Instant::from_nanos(millisecond * 1_000_000);
            counts.iter().for_each(|&count| _ = meter.mark(count, now));
        }
        meter.marked.each_ref().map(|tally| tally.get().bytes)
    }

    const FRAME: Count = Count { frames: 1, bytes: 1000 };

    #[test]
    fn each_band_passes_its_burst_and_its_rate() {
        let committed = Band { rate: 100_000, burst: 5000 };
        let peak = Band { rate: 400_000, burst: 8000 };
        assert_eq!(offer(committed, peak, &[FRAME]), [1_004_000, 3_003_000, 5_993_000]);
    }

    #[test]
    fn a_rate_of_zero_passes_one_burst() {
        let once = Band { rate: 0, burst: 2500 };
        assert_eq!(offer(Band::default(), once, &[FRAME]), [0, 2000, 9_998_000]);
    }

    #[test]
    fn batches_larger_than_the_burst_get_the_rate_and_no_more() {
        let band = Band { rate: 1_000_000, burst: 3000 };
        let [green, ..] = offer(band, band, &[Count { frames: 50, bytes: 50_000 }]);
        assert!((10_000_000..=10_050_000).contains(&green), "{green}");
    }
}
