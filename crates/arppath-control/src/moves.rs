//! Hosts that show up on an edge port while they are known somewhere else.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Duration;

use arppath_common::{Cause, Datapath, DropReason, Instant, Key, PortId, PortState, Route, Timers};

use crate::context::Context;
use crate::held::Held;
use crate::links::{CHALLENGE_TIME, Link, Links, make_akin};
use crate::message::Verb;
use crate::repair::Repair;

/// A host may move to this switch's ports this often in `FLAP_TIME`. Any more is two hosts with
/// one address, or a loop that hides from Hellos.
const MAX_MOVES: usize = 8;
const FLAP_TIME: Duration = Duration::from_secs(1);
/// A host that is back on a port so soon has a cable to each. One that takes longer can simply move.
const RETURN_TIME: Duration = Duration::from_millis(125);
/// A host that floods on two ports at once is remembered for so long after its last flood on the second.
const UNSURE_TIME: Duration = Duration::from_secs(10);
/// With this many of one host's floods waiting, the data plane had better take them.
const CROWD: usize = 16;
/// How many frames may wait, and how many recent moves are remembered.
const MAX_PENDING: usize = 1024;

/// A frame whose source is now known to be on its port.
#[derive(Debug)]
pub(crate) struct Settled {
    pub(crate) held: Held,
    /// This frame moved it.
    pub(crate) is_first: bool,
    /// It may be a copy of a flood that has passed already.
    pub(crate) is_suspect: bool,
    pub(crate) cables: Cables,
}

/// How many cables a host seems to have to this switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cables {
    One,
    /// It floods on two at once, as two machines with one address would too. It stays on the first.
    Unsure,
    Several,
}

/// What a frame's arrival has suggested.
#[derive(Clone, Copy, Debug)]
struct Signs {
    /// It may be a copy of a flood that has passed already.
    is_suspect: bool,
    /// Its source had just flooded elsewhere, and this is taken for no copy of that.
    is_concurrent: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Moves {
    /// How many hosts have moved here.
    pub(crate) count: u64,
    /// When each frame is due.
    waiting: VecDeque<(Instant, Held, Signs)>,
    /// The last moves, each with any port of this switch that the host left.
    recent: VecDeque<(Instant, Key, Option<PortId>)>,
    /// The second ports of the hosts that are [`Cables::Unsure`], and when each last flooded there.
    unsure: BTreeMap<(Key, PortId), Instant>,
}

impl Moves {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|waiting| waiting.0)
    }

    fn admit(&mut self, key: Key, left: Option<PortId>, now: Instant) -> bool {
        while self.recent.pop_front_if(|(at, ..)| now - *at > FLAP_TIME).is_some() {}
        let earlier = self.recent.iter().filter(|(_, moved, _)| *moved == key).count();
        let admitted = earlier < MAX_MOVES && self.recent.len() < MAX_PENDING;
        if admitted {
            self.recent.push_back((now, key, left));
        }
        admitted
    }

    /// A move waits to see whether the port really leads to hosts. If the host flooded from its old
    /// place a moment ago, it also waits to see whether it still does.
    pub(crate) fn take(&mut self, cx: &mut Context<impl Datapath>, links: &mut Links, held: Held) {
        let entry = cx.table().get(held.source());
        let (now, is_contested) = (cx.now, entry.is_contested());
        let challenge = |link: &mut Link| {
            link.alert(now);
            link.challenge(now)
        };
        let wait = match links.with(cx, held.ingress, challenge) {
            _ if is_contested => Timers::CONTEST,
            true => CHALLENGE_TIME,
            false => Duration::ZERO,
        };
        if self.waiting.len() >= MAX_PENDING {
            return cx.discard(held, DropReason::HoldQueueFull);
        }
        let place = self.waiting.partition_point(|waiting| waiting.0 <= now + wait);
        // A deep queue may have kept a copy for longer than any contest.
        let is_flood = held.destination().mac().is_group();
        // The entry soon has the fingerprint of every flood, and could not show it again.
        self.unsure.retain(|_, &mut at| now - at < UNSURE_TIME);
        let is_own = self.unsure.contains_key(&(held.source(), held.ingress))
            || !entry.may_have_seen(&held.frame);
        let signs = Signs {
            is_suspect: is_flood && (is_contested || !cx.lag.is_zero()),
            is_concurrent: is_contested && is_flood && is_own,
        };
        self.waiting.insert(place, (now + wait, held, signs));
    }

    /// Drops the frames that came in on a port.
    pub(crate) fn forget_port(&mut self, cx: &mut Context<impl Datapath>, port: PortId) {
        let (gone, kept) =
            mem::take(&mut self.waiting).into_iter().partition(|it| it.1.ingress == port);
        self.waiting = kept;
        self.unsure.retain(|it, _| it.1 != port);
        gone.into_iter().for_each(|(_, held, _)| cx.discard(held, DropReason::PortClosed));
    }

    /// The next frame whose wait has ended. Those whose host may not move are dropped.
    pub(crate) fn next_settled(
        &mut self,
        cx: &mut Context<impl Datapath>,
        links: &Links,
        repair: &mut Repair,
    ) -> Option<Settled> {
        loop {
            let (_, held, signs) = self.waiting.pop_front_if(|it| it.0 <= cx.now)?;
            let cables = self.cables(cx, links, &held, signs);
            if cables != Cables::One {
                return Some(Settled { held, is_first: false, is_suspect: false, cables });
            }
            let is_suspect = signs.is_suspect;
            match self.move_host(cx, repair, held.source(), held.ingress) {
                Ok(is_first) => return Some(Settled { held, is_first, is_suspect, cables }),
                Err(reason) => cx.discard(held, reason),
            }
        }
    }

    /// Whether a frame's source is on another of this switch's ports too, as a host with a bond is. With several
    /// cables, it may from now on send on either.
    fn cables(
        &mut self,
        cx: &Context<impl Datapath>,
        links: &Links,
        held: &Held,
        signs: Signs,
    ) -> Cables {
        let (key, port, switch) = (held.source(), held.ingress, cx.switch());
        // Only Probes can tell that from a loop through ordinary switches.
        let is_plain = |port| {
            links.get(port).is_some_and(|link| link.may_hide_switch() && !link.is_shared())
                && !switch.port(port).is_bundled()
        };
        match cx.host_port(key).filter(|&other| is_plain(port) && is_plain(other)) {
            Some(other) if switch.are_akin(port, other) => Cables::Several,
            Some(other) if other != port => {
                let cables = self.weigh(held, signs, cx.table().get(key).is_contested(), cx.now);
                if cables == Cables::Several {
                    make_akin(switch, [other, port]);
                }
                cables
            }
            _ => Cables::One,
        }
    }

    /// What a host's frames on a second port show. With `floods_on`, it still floods on the first.
    fn weigh(&mut self, held: &Held, signs: Signs, floods_on: bool, now: Instant) -> Cables {
        let (key, port) = (held.source(), held.ingress);
        let is_back = |&(at, moved, left): &(Instant, Key, _)| {
            (moved, left) == (key, Some(port)) && now - at < RETURN_TIME
        };
        let is_flood = held.destination().mac().is_group();
        if self.recent.iter().any(is_back) || (floods_on && !is_flood) {
            return Cables::Several;
        }
        let behind =
            self.waiting.iter_mut().filter(|it| (it.1.source(), it.1.ingress) == (key, port));
        let behind = Vec::from_iter(behind.map(|it| &mut it.2));
        if !signs.is_concurrent && !behind.iter().any(|it| it.is_concurrent) {
            Cables::One
        } else if floods_on && behind.len() < CROWD {
            behind.into_iter().for_each(|it| it.is_concurrent = true);
            if self.unsure.len() < MAX_PENDING || self.unsure.contains_key(&(key, port)) {
                self.unsure.insert((key, port), now);
            }
            Cables::Unsure
        } else {
            Cables::Several
        }
    }

    /// Says whether the host was elsewhere.
    fn move_host(
        &mut self,
        cx: &Context<impl Datapath>,
        repair: &mut Repair,
        key: Key,
        port: PortId,
    ) -> Result<bool, DropReason> {
        if cx.state(port) != PortState::Edge {
            return Err(DropReason::PortClosed);
        } else if cx.host_port(key) == Some(port) {
            return Ok(false);
        } else if cx.table().get(key).is_contested() || !self.admit(key, cx.host_port(key), cx.now)
        {
            return Err(DropReason::HostFlapping);
        }
        let here = Route::local(port, Cause::Unicast, cx.now);
        if !cx.reroute(key, |entry| Some(entry.succeeded_by(here))) {
            return Err(DropReason::TableFull);
        }
        self.count += 1;
        repair.queue(Verb::Announce, key);
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_host_moves_after_its_port_is_challenged_and_only_so_often() {
        let ((mut cx, mut links), mut repair, mut moves) =
            (switch(), Repair::default(), Moves::default());
        for (turn, port) in [EDGE, OTHER_EDGE].into_iter().cycle().take(MAX_MOVES + 1).enumerate() {
            place(&cx, 1, FABRIC);
            let held = frame(&cx, port, 1, 2);
            moves.take(&mut cx, &mut links, held);
            assert!(moves.next_settled(&mut cx, &links, &mut repair).is_none());
            wait(&mut cx, CHALLENGE_TIME);
            let has_moved =
                moves.next_settled(&mut cx, &links, &mut repair).is_some_and(|it| it.is_first);
            assert_eq!([has_moved, cx.host_port(key(1)) == Some(port)], [turn < MAX_MOVES; 2]);
        }
        assert_eq!(drops(&mut cx), [DropReason::HostFlapping]);
        place(&cx, 1, EDGE);
        assert_eq!(repair.flush(&mut cx, &mut links), [list(Verb::Announce, 1)]);
    }
}
