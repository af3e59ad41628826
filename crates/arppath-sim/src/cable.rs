//! Cables: two queues with a delay each, and the ways in which they fail.

use std::time::Duration;

use arppath_common::Instant;
use arppath_common::networks::Network;
use arppath_topology::End;

/// What a cable is plugged into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Plug {
    Switch(End),
    Ordinary(usize),
    Host(usize),
    Nothing,
}

impl Plug {
    pub(crate) fn is_switch(self) -> bool {
        matches!(self, Self::Switch(_))
    }
}

/// One direction of one cable. It carries what the plug at `side` sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Lane {
    pub(crate) cable: usize,
    pub(crate) side: usize,
}

impl Lane {
    /// The other direction of its cable.
    pub(crate) fn reverse(self) -> Self {
        Self { side: self.side ^ 1, ..self }
    }
}

/// A queue that fills for `ramp`, and then drains as fast.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Congestion {
    pub(crate) start: Instant,
    pub(crate) ramp: Duration,
}

impl Congestion {
    pub(crate) fn end(self) -> Instant {
        self.start + 2 * self.ramp
    }

    pub(crate) fn delay(self, now: Instant) -> Duration {
        (now - self.start).min(self.end() - now) / 2
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Direction {
    /// The share of frames that are lost.
    pub(crate) loss: f64,
    pub(crate) congestion: Congestion,
    /// Some frames fall behind later ones by up to this long.
    pub(crate) disorder: Duration,
    /// Nothing arrives before then.
    pub(crate) held_until: Instant,
    last_arrival: Instant,
}

#[derive(Clone, Debug)]
pub(crate) struct Cable {
    pub(crate) plugs: [Plug; 2],
    pub(crate) has_carrier: bool,
    /// That of the port that it is in, unless it joins two switches.
    pub(crate) network: Network,
    /// Rises with each cut, which loses the frames that are under way.
    pub(crate) cuts: u32,
    /// When it last got its carrier back.
    pub(crate) mended_at: Instant,
    /// It has lost or held up frames while it had a carrier.
    pub(crate) has_failed: bool,
    pub(crate) delay: Duration,
    /// Every crossing takes just that long.
    pub(crate) is_steady: bool,
    pub(crate) directions: [Direction; 2],
}

impl Cable {
    pub(crate) fn new(plugs: [Plug; 2], delay: Duration) -> Self {
        Self {
            plugs,
            has_carrier: plugs[1] != Plug::Nothing,
            network: Network::DEFAULT,
            cuts: 0,
            mended_at: Instant::default(),
            has_failed: false,
            delay,
            is_steady: false,
            directions: Default::default(),
        }
    }

    /// When a frame sent now arrives, unless it is lost.
    pub(crate) fn transmit(
        &mut self,
        side: usize,
        len: usize,
        now: Instant,
        random: &mut fastrand::Rng,
    ) -> Option<Instant> {
        let direction = &mut self.directions[side];
        self.has_failed |= direction.loss > 0.0 || now < direction.congestion.end();
        if !self.has_carrier || (direction.loss > 0.0 && random.f64() < direction.loss) {
            return None;
        }
        let queue = direction.congestion.delay(now);
        // Other traffic makes a crossing up to twice as long, and now and then much longer, so that
        // races have different winners.
        let jitter = if self.is_steady {
            Duration::ZERO
        } else if random.u8(..8) == 0 {
            (20 * self.delay).min(self.delay + Duration::from_millis(1))
        } else {
            self.delay
        };
        let delay = self.delay + part_of(jitter, random);
        let at_1_gbps = Duration::from_nanos(8 * len as u64);
        direction.last_arrival = direction.last_arrival.max(now + queue + delay) + at_1_gbps;
        let is_overtaken = !direction.disorder.is_zero() && random.u8(..4) == 0;
        let behind =
            if is_overtaken { part_of(direction.disorder, random) } else { Duration::ZERO };
        Some(direction.last_arrival + behind)
    }

    /// How long the frames that are in flight spend on the cable, at most.
    pub(crate) fn backlog(&self, now: Instant) -> Duration {
        let spent = |it: &Direction| {
            (it.last_arrival.max(it.held_until) - now).max(it.congestion.delay(now))
        };
        spent(&self.directions[0]).max(spent(&self.directions[1]))
    }

    pub(crate) fn works(&self) -> bool {
        self.has_carrier && self.directions.iter().all(|direction| direction.loss < 1.0)
    }
}

/// Any time up to `whole`.
pub(crate) fn part_of(whole: Duration, random: &mut fastrand::Rng) -> Duration {
    Duration::from_nanos(random.u64(..=whole.as_nanos() as u64))
}
