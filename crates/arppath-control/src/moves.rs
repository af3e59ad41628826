//! Hosts that show up on an edge port while they are known somewhere else.

use std::collections::VecDeque;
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
}

/// What a frame's arrival has suggested.
#[derive(Clone, Copy, Debug)]
struct Signs {
    /// It may be a copy of a flood that has passed already.
    is_suspect: bool,
    /// Its source had just flooded elsewhere, and this is no copy of that.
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
        let signs = Signs {
            is_suspect: is_flood && (is_contested || !cx.lag.is_zero()),
            is_concurrent: is_contested && is_flood && !entry.may_have_seen(&held.frame),
        };
        self.waiting.insert(place, (now + wait, held, signs));
    }

    /// Drops the frames that came in on a port.
    pub(crate) fn forget_port(&mut self, cx: &mut Context<impl Datapath>, port: PortId) {
        let (gone, kept) =
            mem::take(&mut self.waiting).into_iter().partition(|it| it.1.ingress == port);
        self.waiting = kept;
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
            if self.has_two_cables(cx, links, &held, signs) {
                return Some(Settled { held, is_first: false, is_suspect: false });
            }
            let is_suspect = signs.is_suspect;
            match self.move_host(cx, repair, held.source(), held.ingress) {
                Ok(is_first) => return Some(Settled { held, is_first, is_suspect }),
                Err(reason) => cx.discard(held, reason),
            }
        }
    }

    /// Whether a frame's source is on another of this switch's ports too, as a host with a bond is. If so, it
    /// may from now on send on either.
    fn has_two_cables(
        &self,
        cx: &Context<impl Datapath>,
        links: &Links,
        held: &Held,
        signs: Signs,
    ) -> bool {
        let (key, port, switch) = (held.source(), held.ingress, cx.switch());
        let Some(other) = cx.host_port(key) else { return false };
        // Only Probes can tell that from a loop through ordinary switches.
        let is_plain = |port| {
            links.get(port).is_some_and(|link| link.may_hide_switch() && !link.is_shared())
                && !switch.port(port).is_bundled()
        };
        let is_back = |&(at, moved, left): &(Instant, Key, _)| {
            (moved, left) == (key, Some(port)) && cx.now - at < RETURN_TIME
        };
        let is_its_twin = |it: &(Instant, Held, Signs)| {
            it.2.is_concurrent && (it.1.source(), it.1.ingress) == (key, port)
        };
        let has_shown_it = || {
            signs.is_concurrent
                || self.recent.iter().any(is_back)
                || self.waiting.iter().any(is_its_twin)
        };
        let is_so = is_plain(port)
            && is_plain(other)
            && (switch.are_akin(port, other) || (other != port && has_shown_it()));
        if is_so {
            make_akin(switch, [other, port]);
        }
        is_so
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
