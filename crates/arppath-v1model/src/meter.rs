//! Two-rate, three-colour meters (RFC 2698).

use arppath_common::Word;

/// Tokens are billionths of a unit, so that a nanosecond earns a whole number of them.
const TOKENS: u64 = 1_000_000_000;

/// One of a meter's two limits, in bytes or in frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Band {
    /// Units a second.
    pub rate: u64,
    /// Units at once, up to [`MAX_BURST`](Self::MAX_BURST).
    pub burst: u64,
}

impl Band {
    /// The most that a bucket holds.
    pub const MAX_BURST: u64 = u32::MAX as u64;
}

#[derive(Debug, Default)]
#[repr(C)]
struct Bucket {
    rate: Word,
    burst: Word,
    tokens: Word,
}

impl Bucket {
    fn fill(&self, nanos: u64) {
        let (rate, room) = (self.rate.get(), self.burst.get() * TOKENS);
        let earned = nanos.min(room / rate.max(1) + 1) * rate;
        self.tokens.set((self.tokens.get() + earned).min(room));
    }

    fn pay(&self, units: u64) -> bool {
        self.tokens.get().checked_sub(units * TOKENS).map(|left| self.tokens.set(left)).is_some()
    }
}

/// A meter, which is always green until it is configured. One frame at a time may use it.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Meter {
    is_on: Word,
    filled_at: Word,
    /// The committed one, and the peak.
    buckets: [Bucket; 2],
}

impl Meter {
    /// Gives it the committed and the peak band, with full buckets, or none.
    pub fn configure(&self, bands: Option<[Band; 2]>) {
        self.is_on.set(0);
        for (bucket, band) in self.buckets.iter().zip(bands.into_iter().flatten()) {
            bucket.rate.set(band.rate);
            bucket.burst.set(band.burst);
            bucket.tokens.set(band.burst * TOKENS);
        }
        self.is_on.set(bands.is_some().into());
    }

    /// What it was last given.
    pub fn bands(&self) -> Option<[Band; 2]> {
        let band = |it: &Bucket| Band { rate: it.rate.get(), burst: it.burst.get() };
        (self.is_on.get() != 0).then(|| self.buckets.each_ref().map(band))
    }

    /// Charges it, and gives 0 for green, 1 for yellow or 2 for red.
    pub fn charge(&self, units: u64, now: u64) -> u64 {
        if self.is_on.get() == 0 {
            return 0;
        }
        // Another processor may have read the clock later, and come here sooner.
        let nanos = now.saturating_sub(self.filled_at.get());
        self.filled_at.set(self.filled_at.get() + nanos);
        let [committed, peak] = &self.buckets;
        committed.fill(nanos);
        peak.fill(nanos);
        if peak.pay(units) { (!committed.pay(units)).into() } else { 2 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_coloured_by_the_two_rates() {
        let meter = Meter::default();
        assert_eq!(meter.charge(1 << 20, 0), 0);
        meter.configure(Some([Band { rate: 100, burst: 10 }, Band { rate: 300, burst: 20 }]));
        let mut colours = [0; 3];
        (0..=10_000).for_each(|ms| colours[meter.charge(1, ms * 1_000_000) as usize] += 1);
        assert_eq!(colours, [1010, 2010, 6981]);
        assert_eq!(meter.charge(10, u64::MAX), 0);
    }
}
