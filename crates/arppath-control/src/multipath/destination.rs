//! What one switch knows of the ways to one host.

use std::collections::BTreeMap;
use std::time::Duration;

use arppath_common::lanes::{NextHops, Ways};
use arppath_common::{Datapath, Instant, Key, PortId};

use crate::context::Context;
use crate::message::{Distance, is_later};

/// The time between the news of one host.
pub(super) const ROUND: Duration = Duration::from_millis(250);
/// A next hop whose news is this much older than another's is given up.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
struct Hop {
    /// The end of its promise.
    until: Instant,
    /// What a new flow costs from there on.
    cost: u64,
}

/// What came of a neighbour's distance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Ignored,
    Noted,
    /// The other neighbours are to hear of it.
    News,
}

#[derive(Debug)]
pub(super) struct Destination {
    /// With none, nothing is known yet.
    epoch: Option<u64>,
    pub(super) began_at: Instant,
    /// The least that it has been in this epoch.
    distance: u8,
    hops: BTreeMap<PortId, Hop>,
    /// The end of this switch's own promises.
    promised_until: Instant,
    told_at: Instant,
    /// The host is local, and another switch has said the same in a later epoch.
    pub(super) is_outbid: bool,
}

impl Destination {
    pub(super) fn unknown() -> Self {
        Self {
            epoch: None,
            began_at: Instant::default(),
            distance: u8::MAX,
            hops: BTreeMap::new(),
            promised_until: Instant::default(),
            told_at: Instant::default(),
            is_outbid: false,
        }
    }

    /// One that goes on where an earlier agent left off.
    pub(super) fn inherit(left: NextHops) -> Self {
        let hop = Hop { until: left.usable_until, cost: 0 };
        Self {
            epoch: Some(left.epoch),
            distance: left.distance,
            hops: left.ways.iter().map(|port| (port, hop)).collect(),
            promised_until: left.promised_until,
            ..Self::unknown()
        }
    }

    pub(super) fn is_root(&self) -> bool {
        self.distance == 0
    }

    pub(super) fn has_way(&self) -> bool {
        !self.hops.is_empty()
    }

    pub(super) fn is_starved(&self) -> bool {
        !self.is_root() && !self.has_way()
    }

    /// Whether a neighbour may still rely on this switch.
    pub(super) fn is_bound(&self, at: Instant) -> bool {
        at < self.promised_until
    }

    pub(super) fn leads_through(&self, port: PortId) -> bool {
        self.hops.contains_key(&port)
    }

    /// Begins an epoch in which the host is local.
    pub(super) fn begin(&mut self, epoch: u64, now: Instant) {
        (self.epoch, self.began_at, self.distance, self.is_outbid) = (Some(epoch), now, 0, false);
        self.hops.clear();
    }

    pub(super) fn renew_root(&mut self, until: Instant) {
        self.promised_until = self.promised_until.max(until);
    }

    pub(super) fn note_rival(&mut self, epoch: u64) {
        self.is_outbid |= self.epoch.is_some_and(|own| is_later(epoch, own));
    }

    /// Takes a neighbour's distance. With no `until`, the neighbour is to be used no longer.
    pub(super) fn hear(
        &mut self,
        port: PortId,
        theirs: &Distance,
        until: Option<Instant>,
        now: Instant,
    ) -> Outcome {
        let is_newer = self.epoch.is_none_or(|own| is_later(theirs.epoch, own));
        let through = theirs.distance.saturating_add(1);
        if !is_newer && (self.epoch != Some(theirs.epoch) || through > self.distance) {
            return Outcome::Ignored;
        }
        let Some(until) = until.filter(|_| through < u8::MAX) else {
            return match self.hops.remove(&port) {
                None => Outcome::Ignored,
                Some(_) if self.has_way() => Outcome::Noted,
                Some(_) => Outcome::News,
            };
        };
        let is_news = is_newer || through < self.distance;
        if is_news {
            (self.epoch, self.distance) = (Some(theirs.epoch), through);
            self.hops.clear();
        }
        let was_starved = !self.has_way();
        self.hops.insert(port, Hop { until, cost: theirs.cost.into() });
        if is_news || was_starved || now - self.told_at >= ROUND / 2 {
            Outcome::News
        } else {
            Outcome::Noted
        }
    }

    /// Says whether there were any.
    pub(super) fn drop_ports(&mut self, is_gone: impl Fn(PortId) -> bool) -> bool {
        self.hops.extract_if(.., |&port, _| is_gone(port)).count() > 0
    }

    /// Drops those that lag behind. The data plane uses none once the first has run out, so one that
    /// may do so before the next round goes now, if another will last.
    pub(super) fn drop_stale_ports(&mut self, now: Instant) -> bool {
        let latest = self.latest().unwrap_or(now);
        let notice = if latest - now > ROUND { ROUND } else { Duration::ZERO };
        let is_stale = |hop: &Hop| hop.until - now <= notice || latest - hop.until > PATIENCE;
        self.hops.extract_if(.., |_, hop| is_stale(hop)).count() > 0
    }

    fn latest(&self) -> Option<Instant> {
        self.hops.values().map(|it| it.until).max()
    }

    /// What to tell the neighbours. With no way, that is a lease of 0.
    pub(super) fn tell(&mut self, cx: &Context<impl Datapath>, key: Key) -> Distance {
        let end = if self.is_root() { Some(self.promised_until) } else { self.latest() };
        let end = end.unwrap_or(cx.now);
        // The rest allows for clocks that run at different speeds.
        let lease = (end - cx.now) * 7 / 8;
        (self.promised_until, self.told_at) = (self.promised_until.max(end), cx.now);
        let cost = |(&port, hop): (&PortId, &Hop)| {
            let load = cx.datapath.lanes()?.load(port);
            Some(hop.cost + load.cost.get().cast_signed().max(0).cast_unsigned() + load.unit.get())
        };
        let cost = self.hops.iter().filter_map(cost).min().unwrap_or(0);
        Distance {
            key,
            epoch: self.epoch.unwrap_or_default(),
            cost: cost.try_into().unwrap_or(u32::MAX),
            lease,
            distance: self.distance,
        }
    }

    /// Tells the data plane, and says whether that had room. Unless it `spreads`, it gets one neighbour.
    pub(super) fn install(&self, cx: &Context<impl Datapath>, key: Key, spreads: bool) -> bool {
        let (switch, Some(lanes)) = (cx.switch(), cx.datapath.lanes()) else { return false };
        let mut hops: Vec<_> = self.hops.iter().map(|(&port, &hop)| (port, hop)).collect();
        // Where not all are taken, hosts take different ones, and each always the same.
        hops.sort_by_key(|it| {
            fastrand::Rng::with_seed(key.bits() ^ cx.id.0 ^ (u64::from(it.0.get()) << 56)).u64(..)
        });
        if let (false, Some(&(first, _))) = (spreads, hops.first()) {
            hops.retain(|it| switch.are_bundled(it.0, first));
        }
        hops.truncate(Ways::MAX);

        let least = hops.iter().map(|it| it.1.cost).min().unwrap_or(0);
        let mut onward = [0; Ways::MAX];
        for (quarters, (port, hop)) in onward.iter_mut().zip(&hops) {
            let unit = lanes.load(*port).unit.get().max(1);
            *quarters = (4 * (hop.cost - least) / unit).try_into().unwrap_or(u8::MAX);
        }
        switch.set_has_lanes(true);
        let next_hops = NextHops {
            ways: hops.iter().map(|it| it.0).collect(),
            onward,
            distance: self.distance,
            usable_until: hops.iter().map(|it| it.1.until).min().unwrap_or_default(),
            promised_until: self.promised_until,
            epoch: self.epoch.unwrap_or_default(),
        };
        lanes.set_next_hops(key, Some(next_hops))
    }
}
