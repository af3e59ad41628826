//! How busy each port is, by the flows that take it.
//!
//! Flows are counted and not bytes, since one TCP flow fills a link as well as ten, and a shaper hides
//! what a link can carry.

use std::collections::BTreeMap;
use std::time::Duration;

use arppath_common::{Datapath, Instant, PortId};

use crate::context::Context;

const PERIOD: Duration = Duration::from_millis(100);
/// A flow that has paused for this long, and for the lag, has no frame left in any queue.
const PAUSE: Duration = Duration::from_millis(64);
/// What a heavy flow costs on a link of 1 Mb/s.
const SLOWEST_UNIT: u64 = 1 << 28;
/// That of a port which does not know its own, in Mb/s. It is a veth's.
const USUAL_SPEED: u32 = 10_000;
/// A port lets a flow go in one of so many periods. Other switches may have the same idea, and
/// each must see what came of the last move.
const PERIODS_FOR_A_MOVE: u32 = 3;

/// The flows on one port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flows {
    /// Those that have sent a frame lately.
    pub count: u32,
    /// Those of them that carry data, and not just ACKs or the like.
    pub heavy: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Load {
    flows: BTreeMap<PortId, Flows>,
    due: Instant,
}

impl Load {
    pub(crate) fn set_speed(cx: &Context<impl Datapath>, port: PortId, megabits: Option<u32>) {
        let speed = megabits.filter(|&it| it > 0).unwrap_or(USUAL_SPEED);
        if let Some(lanes) = cx.datapath.lanes() {
            lanes.load(port).unit.set((SLOWEST_UNIT / u64::from(speed)).max(1));
        }
    }

    pub(crate) fn flows(&self, port: PortId) -> Flows {
        self.flows.get(&port).copied().unwrap_or_default()
    }

    pub(crate) fn deadline(&self, cx: &Context<impl Datapath>) -> Option<Instant> {
        cx.switch().has_lanes().then_some(self.due)
    }

    /// A TCP flow that does not pause may leave a busy port. With `moves_any_flow`, so may others.
    pub(crate) fn tick(
        &mut self,
        cx: &mut Context<impl Datapath>,
        ports: impl Iterator<Item = PortId>,
        moves_any_flow: bool,
    ) {
        let is_due = self.deadline(cx).is_some_and(|due| due <= cx.now);
        let Some(lanes) = cx.datapath.lanes().filter(|_| is_due) else { return };
        self.due = cx.now.next_multiple_of(PERIOD);
        self.flows.clear();
        if !lanes.are_needed() {
            return cx.switch().set_has_lanes(false);
        }
        lanes.set_pause(PAUSE + cx.lag);
        lanes.set_moves_any_flow(moves_any_flow);
        let mut costs = [0; 256];
        for (flowlet, port) in lanes.flowlets(cx.now).filter_map(|it| Some((it, it.port()?))) {
            costs[port.index()] += flowlet.cost(lanes.load(port).unit.get());
            let flows = self.flows.entry(port).or_default();
            (flows.count, flows.heavy) =
                (flows.count + 1, flows.heavy + u32::from(flowlet.is_heavy()));
        }
        for port in ports {
            let has_heavy = self.flows(port).heavy > 0;
            lanes.load(port).cost.set(costs[port.index()]);
            lanes
                .load(port)
                .lets_one_go
                .set((has_heavy && cx.random.u32(..PERIODS_FOR_A_MOVE) == 0).into());
        }
    }
}
