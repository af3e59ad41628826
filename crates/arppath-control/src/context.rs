//! What every part of the control logic works with: the tables, the time, and the actions.

use std::cell::Cell;
use std::collections::VecDeque;
use std::iter;
use std::time::Duration;

use arppath_common::lanes::NextHops;
use arppath_common::networks::Audience;
use arppath_common::{
    Datapath, DropReason, Entry, Instant, Key, Pipeline, PortId, PortState, Refusal, Route, Switch,
    Table, Verdict,
};

use crate::held::Held;
use crate::{Action, Config, Detour, SwitchId, carry_out};

/// How often a table update is tried while the data plane changes the same entry.
const ATTEMPTS: usize = 64;
/// Longer than any queue.
const ANY_TIME: Duration = Duration::from_secs(3600);

#[derive(Debug)]
pub(crate) struct Context<D> {
    pub(crate) datapath: D,
    pub(crate) config: Config,
    pub(crate) id: SwitchId,
    /// These tables have had an agent before.
    pub(crate) has_taken_over: bool,
    pub(crate) now: Instant,
    /// When the agent was next due, as of its last turn.
    pub(crate) due: Option<Instant>,
    /// When an agent last broke a lock, or a controller sent past one, as far as this agent can tell.
    pub(crate) overruled_at: Cell<Instant>,
    /// The delay in the fabric's queues that the timers allow for.
    pub(crate) lag: Duration,
    /// When the last report of such a delay runs out.
    pub(crate) lag_ends: Instant,
    pub(crate) random: fastrand::Rng,
    pub(crate) actions: VecDeque<Action>,
    pub(crate) detour: Option<Box<dyn Detour>>,
    /// A controller or a program names each port by itself.
    pub(crate) is_programmed: bool,
}

impl<D: Datapath> Context<D> {
    /// Takes over the identity of any earlier agent on these tables.
    pub(crate) fn new(datapath: D, config: Config, now: Instant) -> Self {
        let (switch, mut random) = (datapath.switch(), fastrand::Rng::with_seed(config.seed));
        let is_first = switch.id.get() == 0;
        if is_first {
            switch.born.set(now.nanos());
            switch.id.set(random.u64(1..));
        }
        switch.device_id.set(config.device_id);
        let id = SwitchId(switch.id.get());
        Self {
            datapath,
            config,
            id,
            has_taken_over: !is_first,
            now,
            due: is_first.then_some(now),
            overruled_at: Cell::new(now),
            lag: Duration::ZERO,
            lag_ends: now,
            random,
            actions: VecDeque::new(),
            detour: None,
            is_programmed: false,
        }
    }

    /// How late this turn is. The first after another agent's may be any time late.
    pub(crate) fn overslept(&self) -> Duration {
        self.due.map_or(ANY_TIME, |due| self.now - due)
    }

    pub(crate) fn switch(&self) -> &Switch {
        self.datapath.switch()
    }

    pub(crate) fn table(&self) -> Table<'_, D> {
        Table::new(&self.datapath, self.now)
    }

    pub(crate) fn pipeline(&self, ingress: PortId) -> Pipeline<'_, D> {
        Pipeline::new(&self.datapath, ingress, self.now)
    }

    pub(crate) fn state(&self, port: PortId) -> PortState {
        self.switch().port(port).state()
    }

    /// The edge port of one of this switch's own hosts.
    pub(crate) fn host_port(&self, key: Key) -> Option<PortId> {
        let entry = self.table().get(key);
        entry.port().filter(|&port| entry.route.is_local() && self.state(port) == PortState::Edge)
    }

    /// Whether frames meet only the built-in pipeline. No other has bundles, multipath or snooping.
    pub(crate) fn has_own_pipeline(&self) -> bool {
        !self.is_programmed && self.detour.is_none() && self.datapath.lanes().is_some()
    }

    /// Those of multipath, if they outrank the route.
    pub(crate) fn next_hops(&self, key: Key) -> Option<NextHops> {
        self.datapath.lanes()?.next_hops(key)?.in_force(self.now)
    }

    /// Whether an address has a route that leads on.
    pub(crate) fn has_route(&self, key: Key) -> bool {
        self.table().get(key).port().is_some_and(|port| self.state(port).forwards())
    }

    /// Whether a unicast for an address would go on, if it is no reply.
    pub(crate) fn has_path(&self, key: Key) -> bool {
        match self.next_hops(key) {
            Some(hops) if hops.distance == 0 => self.host_port(key).is_some(),
            Some(hops) => !hops.ways.is_empty(),
            None => self.has_route(key),
        }
    }

    pub(crate) fn update(
        &self,
        key: Key,
        decide: impl Fn(Entry) -> Result<Route, Refusal>,
    ) -> Result<Route, Refusal> {
        let mut outcomes = iter::repeat_with(|| self.table().update(key, &decide)).take(ATTEMPTS);
        outcomes
            .find(|outcome| *outcome != Err(Refusal::Contended))
            .unwrap_or(Err(Refusal::Contended))
    }

    /// Changes a route, unless `change` gives none. Says whether it did.
    pub(crate) fn reroute(&self, key: Key, change: impl Fn(Entry) -> Option<Route>) -> bool {
        self.update(key, |entry| Ok(change(entry).unwrap_or(entry.route)))
            .is_ok_and(|route| route != Route::NONE)
    }

    /// Marks a route as broken if `is_wrong`. The mark stays a while, since neighbours may still
    /// point here, and a reply from one of them must not teach the way back.
    pub(crate) fn break_route(&self, key: Key, is_wrong: impl Fn(Entry) -> bool) -> bool {
        self.break_route_with(key, is_wrong, |entry| entry.broken())
    }

    /// The same, with another mark.
    pub(crate) fn break_route_with(
        &self,
        key: Key,
        is_wrong: impl Fn(Entry) -> bool,
        mark: impl Fn(Entry) -> Route,
    ) -> bool {
        self.reroute(key, |entry| {
            let breaks = entry.route.port().is_some() && is_wrong(entry);
            if breaks && entry.is_locked() {
                self.overruled_at.set(self.overruled_at.get().max(self.now));
            }
            breaks.then(|| mark(entry))
        })
    }

    pub(crate) fn held(&self, ingress: PortId, frame: Vec<u8>) -> Held {
        Held { ingress, network: Audience::of(self.switch(), &frame).network, frame }
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub(crate) fn discard(&mut self, held: Held, reason: DropReason) {
        self.act(Action::Drop(held.ingress, held.frame, reason));
    }

    /// Says whether the detour has taken a host's frame that was to be sent.
    pub(crate) fn divert(&mut self, held: &Held, verdict: Verdict) -> bool {
        let had_room =
            self.detour.as_ref().and_then(|it| it.leave(held.ingress, &held.frame, verdict));
        if had_room == Some(false) {
            self.act(Action::Drop(held.ingress, held.frame.clone(), DropReason::PuntQueueFull));
        }
        had_room.is_some()
    }

    /// Sends a flood that has won its race.
    pub(crate) fn flood(&mut self, Held { ingress, mut frame, .. }: Held) {
        let Self { datapath, now, random, actions, .. } = self;
        let send = |egress, frame: &[u8]| actions.push_back(Action::Send(egress, frame.into()));
        carry_out(datapath, &mut frame, ingress, *now, Verdict::Flood, random, send);
    }

    /// Sends a frame in the form that its port needs, if the port may have it.
    pub(crate) fn forward(&mut self, mut held: Held, egress: PortId) {
        match self.pipeline(egress).depart(&mut held.frame, egress, None) {
            Verdict::Drop(reason) => self.discard(held, reason),
            _ if self.switch().port(egress).is_muted() => {
                self.discard(held, DropReason::PortDisabled)
            }
            _ => self.act(Action::Send(egress, held.frame)),
        }
    }
}
