//! Which of its ways a flow takes, and when it leaves one.

use super::flow::Flow;
use super::flowlet::Flowlet;
use super::memory::Lanes;
use super::next_hops::NextHops;
use super::ways::Ways;
use crate::verifier::{below, opaque};
use crate::{Instant, PortId, Switch};

/// A pause of 0.2 ms ends a burst. It is in a flowlet's units of time.
const BURST_GAP: u32 = 49;

/// What a unicast frame may choose from.
pub(crate) struct Choice<'a> {
    pub(crate) lanes: &'a Lanes,
    pub(crate) switch: &'a Switch,
    pub(crate) hops: NextHops,
}

/// The best of the ways, by two measures.
struct Ranking {
    /// The least busy, and what a new flow costs there.
    idlest: (u8, u64),
    /// The one that the flow's hash alone picks.
    drawn: u8,
    /// What a new flow costs on the way that this one has.
    present: u64,
}

impl Choice<'_> {
    /// The flow's port. `clock` is finer than `now`, and dearer.
    pub(crate) fn follow(
        &self,
        flow: Flow,
        now: Instant,
        clock: impl FnOnce() -> Instant,
    ) -> Option<PortId> {
        let flowlets = &self.lanes.flowlets;
        let slot = flowlets.slot(flow);
        let old = Flowlet(slot.get());
        let port = old.port().filter(|&it| flowlets.is_live(old, now) && self.is_open(it));
        let is_a_way = port.is_some_and(|it| self.hops.ways.contains(it));
        if is_a_way && old.is_settled(flow, now) {
            return port;
        }

        let renewed = old.renewed(flow, now);
        let Ranking { idlest: (idlest, least), drawn, present } = self.rank(flow.0, old.0 as u8);
        let (idlest, is_own) = (PortId::new(idlest)?, (old.0 ^ flow.0) & Flowlet::TAG == 0);
        let new = match port {
            None => Flowlet(flow.0 & Flowlet::TAG).renewed(flow, now).on(idlest),
            // Its way may be back in a moment, and all its flows would crowd onto the first other one.
            Some(_) if !is_a_way && is_own => {
                if 2 * u64::from(old.idle(now)) < flowlets.pause.get() {
                    return PortId::new(drawn);
                }
                renewed.on(PortId::new(drawn)?)
            }
            // The slot is another flow's. It must stay so, or this flow would take it in mid-burst.
            Some(_) if !is_a_way => {
                slot.replace(old.0, old.at(now).0);
                return PortId::new(drawn);
            }
            Some(port) => {
                let load = self.lanes.load(port);
                // The present cost has the flow's own on each link, and a little more must be gained.
                let own = load.unit.get() * u64::from(self.hops.distance);
                let may_leave =
                    renewed.0 & (Flow::IS_HEAVY | flowlets.staying.get()) == Flow::IS_HEAVY;
                let gains = least + own + own / 4 < present && may_leave;
                if old.0 & Flowlet::IS_LEAVING != 0 {
                    let now = clock();
                    match (gains, old.idle(now) >= BURST_GAP) {
                        (true, true) => renewed.on(idlest),
                        (true, false) => renewed.at(now),
                        (false, _) => renewed.on(port),
                    }
                } else if gains && load.lets_one_go.replace(1, 0) {
                    Flowlet(renewed.0 | Flowlet::IS_LEAVING).at(clock())
                } else {
                    renewed
                }
            }
        };
        if !slot.replace(old.0, new.0) {
            // Another core has had a frame of the same flow.
            let theirs = Flowlet(slot.get()).port().filter(|&it| self.hops.ways.contains(it));
            return theirs.or(new.port());
        }
        // The control logic counts again soon. Until then, the next flow must see this one.
        if (old.0 ^ new.0) & (Flowlet::PORT | Flow::IS_HEAVY) != 0 || port.is_none() {
            self.charge(Some(new), 1);
            self.charge(port.map(|_| old), -1);
        }
        new.port()
    }

    fn is_open(&self, port: PortId) -> bool {
        self.switch.port(port).state().forwards()
    }

    fn charge(&self, flowlet: Option<Flowlet>, sign: i64) {
        if let Some((flowlet, port)) = flowlet.and_then(|it| Some((it, it.port()?))) {
            let load = self.lanes.load(port);
            load.cost.add(sign * flowlet.cost(load.unit.get()).cast_signed());
        }
    }

    /// With no branch, since the verifier would follow each combination of the eight.
    fn rank(&self, hash: u64, present_port: u8) -> Ranking {
        const WORST: u64 = 1 << 62;
        let mask = |is: u32| i64::from(is.cast_signed()).cast_unsigned();
        let least = |a: u64, b: u64| {
            let difference = opaque(a.wrapping_sub(b));
            b.wrapping_add(difference & (difference.cast_signed() >> 63).cast_unsigned())
        };
        let (mut idlest, mut drawn, mut present) = (WORST, WORST, 0);
        let (mut ways, mut onward) =
            (self.hops.ways.to_bits(), u64::from_le_bytes(self.hops.onward));
        for _ in 0..Ways::MAX {
            let port = ways as u8;
            let load = &self.lanes.loads[usize::from(port)];
            let (unit, cost) = (load.unit.get(), load.cost.get());
            // A recount may have come between a flow's two charges.
            let cost = cost & !(opaque(cost).cast_signed() >> 63).cast_unsigned();
            let cost = (cost + unit + (onward & 0xff) * unit / 4) & 0xff_ffff_ffff;
            let dice = ((hash >> 32) | 1).wrapping_mul(crate::hash::mix(port.into())) >> 56;
            let closed = WORST & !mask(self.switch.forwarding_mask(port));
            idlest = least(idlest, closed | (cost << 16) | (dice << 8) | u64::from(port));
            drawn =
                least(drawn, closed | (((dice + 1) * (unit as u32 as u64)) << 8) | u64::from(port));
            present |= cost & mask(below((port ^ present_port).into(), 1));
            (ways, onward) = (ways >> 8, onward >> 8);
        }
        Ranking { idlest: (idlest as u8, idlest >> 16), drawn: drawn as u8, present }
    }
}
