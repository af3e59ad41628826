//! The link on each port, and the sending of control frames over them.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Duration;

use arppath_common::{Datapath, Instant, PortId, PortState, Rate};

use super::bundles;
use super::company::Probes;
use super::link::Link;
use super::neighbor::Neighbor;
use crate::context::Context;
use crate::message::{
    Echo, Extras, Hello, Message, MessageId, News, Purpose, Relayed, Verb, is_later,
};
use crate::seen::note_for_next_agent;
use crate::wire::{self, Envelope};
use crate::{Action, PortConfig, Role, Status};

/// A backstop, since each switch relays a message once.
pub(crate) const HOP_LIMIT: u16 = 1024;

/// What other parts must follow up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// The routes through this port no longer hold, and the frames that it brought may be a switch's.
    Stale(PortId),
    /// The link to a neighbour has failed. The frames that it brought are good.
    Failed(PortId),
    /// The neighbour no longer takes part in multipath.
    LostLanes(PortId),
    Status(PortId, Status),
}

#[derive(Debug)]
pub(crate) struct Links {
    links: BTreeMap<PortId, Link>,
    changes: VecDeque<Change>,
    /// That of the last frame.
    counter: u64,
    /// The latest stamp that this switch has made or seen.
    clock: u64,
    wants_greetings: bool,
    next_greeting: Instant,
    quarantined_until: Instant,
    pub(crate) probes: Probes,
}

impl Links {
    /// Counts on from any earlier agent.
    pub(crate) fn new(cx: &Context<impl Datapath>) -> Self {
        let (relayed, counter) = (cx.switch().relayed.get(), cx.switch().counter.get());
        // An earlier agent made fewer stamps since the last that it noted than there have been
        // nanoseconds. One that noted no counter started it where it started its stamps.
        let stamp = if relayed == 0 { 0 } else { relayed.wrapping_add(cx.now.nanos()) };
        let counter = if counter == 0 { stamp } else { counter }.max(cx.config.first_counter);
        Self {
            links: BTreeMap::new(),
            changes: VecDeque::new(),
            counter,
            clock: counter.max(stamp),
            wants_greetings: false,
            next_greeting: cx.now,
            quarantined_until: cx.now,
            probes: Probes::new(cx),
        }
    }

    /// Adds a port, which resumes any session that an earlier agent had on it.
    pub(crate) fn add(
        &mut self,
        cx: &mut Context<impl Datapath>,
        port: PortId,
        config: &PortConfig,
        bond: Option<u64>,
    ) {
        let mut link =
            Link::new(config.mac, config.role, cx.config.hello_interval, cx.random.u64(..));
        link.bond = bond;
        let shared = cx.switch().port(port);
        shared.trust_control(config.role != Role::Edge);
        shared.set_limits(
            config.max_hosts,
            (config.flood_rate > 0).then(|| Rate::new(config.flood_rate, 1)),
        );
        link.resume(shared, cx.now);
        self.links.insert(port, link);
        self.with(cx, port, |_| ());
    }

    /// Removes a port, and tells its neighbour.
    pub(crate) fn remove(&mut self, cx: &mut Context<impl Datapath>, port: PortId) {
        if self.get(port).is_some() {
            self.with(cx, port, |link| link.end_session(Status::Silent));
            self.links.remove(&port);
        }
        cx.switch().port(port).trust_control(false);
        bundles::block(cx, port);
        self.changes.extend([Change::LostLanes(port), Change::Stale(port)]);
    }

    pub(crate) fn get(&self, port: PortId) -> Option<&Link> {
        self.links.get(&port)
    }

    pub(crate) fn neighbor(&self, port: PortId) -> Option<&Neighbor> {
        self.get(port)?.neighbor.as_ref()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (PortId, &Link)> + Clone {
        self.links.iter().map(|(&port, link)| (port, link))
    }

    /// The ports whose link meets a condition.
    pub(crate) fn ports(&self, condition: impl Fn(PortId, &Link) -> bool) -> Vec<PortId> {
        self.iter().filter(|&(port, link)| condition(port, link)).map(|(port, _)| port).collect()
    }

    /// The ports in `state`, in random order.
    pub(crate) fn ports_in(
        &self,
        cx: &mut Context<impl Datapath>,
        state: PortState,
    ) -> Vec<PortId> {
        let mut ports = self.ports(|port, _| cx.state(port) == state);
        cx.random.shuffle(&mut ports);
        ports
    }

    /// The same, with one port for each bundle.
    pub(crate) fn links_in(
        &self,
        cx: &mut Context<impl Datapath>,
        state: PortState,
    ) -> Vec<PortId> {
        let mut ports = self.ports_in(cx, state);
        ports.retain(|&port| !cx.switch().port(port).skips_floods());
        ports
    }

    /// The ports of the bond that a port is in, or else the port alone. To whatever is at the other
    /// end they are one port, so Probes and Calls know them by the first, and reach them all.
    pub(crate) fn mates(&self, port: PortId) -> Vec<PortId> {
        match self.get(port).filter(|link| link.neighbor.is_none()).and_then(|link| link.bond) {
            Some(bond) => self.ports(|_, link| link.bond == Some(bond) && link.neighbor.is_none()),
            None => vec![port],
        }
    }

    /// The ports on which `news` is flooded.
    fn ports_for(&self, cx: &mut Context<impl Datapath>, news: &News) -> Vec<PortId> {
        match news {
            // The others would count it as an unknown frame.
            News::Veto => self.ports(|_, link| link.marks.are_known),
            _ if news.needs_lanes() => {
                self.ports(|_, link| link.status == Status::Fabric && link.knows_lanes())
            }
            _ if news.crosses_trials() => self.ports(|_, link| link.neighbor.is_some()),
            _ => self.ports_in(cx, PortState::Fabric),
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.links.values().filter_map(Link::deadline).min()
    }

    pub(crate) fn follow_interval(&mut self, cx: &Context<impl Datapath>, now: Instant) {
        self.links.values_mut().for_each(|link| link.set_interval(cx.config.hello_interval, now));
    }

    /// How long frames take to a port's neighbour and back.
    pub(crate) fn delay(&self, cx: &Context<impl Datapath>, port: PortId) -> Duration {
        let link = self.get(port).filter(|link| link.neighbor.is_some());
        let data_at = cx.switch().port(port).heard_at();
        link.map_or(Duration::ZERO, |link| link.gauge.lag(data_at, cx.config.hello_interval))
    }

    /// A host has moved, or seems to have. A port that has heard no host may be the deaf end of a
    /// one-way cable, and only its Hellos can close the other end.
    pub(crate) fn alert_deaf_ports(&mut self, cx: &Context<impl Datapath>) {
        let deaf = self.links.iter_mut().filter(|(port, _)| cx.switch().port(**port).hosts() == 0);
        deaf.for_each(|(_, link)| link.alert(cx.now));
    }

    /// A question with no answer is followed by frames for every edge port, so the deaf ones are
    /// greeted. That waits for the end of the turn, since the answer is more urgent.
    pub(crate) fn note_question(&mut self) {
        self.wants_greetings = true;
    }

    pub(crate) fn end_turn(&mut self, cx: &mut Context<impl Datapath>) {
        if mem::take(&mut self.wants_greetings) && cx.now >= self.next_greeting {
            self.greet_deaf_ports(cx);
        }
    }

    /// If such a port leads to a switch after all, a Hello closes the other end. A challenge closes
    /// this one, even while that switch's agent is away.
    pub(crate) fn greet_deaf_ports(&mut self, cx: &mut Context<impl Datapath>) {
        let now = cx.now;
        self.next_greeting = now + cx.config.hello_interval / 3;
        let is_deaf =
            |port, link: &Link| link.may_hide_switch() && cx.switch().port(port).hosts() == 0;
        for port in self.ports(is_deaf) {
            self.with(cx, port, |link| link.due.hello |= link.challenge(now));
        }
    }

    /// Keeps every port closed until then, but for those that are set to have hosts.
    pub(crate) fn quarantine(&mut self, cx: &mut Context<impl Datapath>, until: Instant) {
        let now = cx.now;
        self.quarantined_until = self.quarantined_until.max(until);
        for port in self.ports(|_, _| true) {
            self.with(cx, port, |link| link.quarantine(until, now));
        }
    }

    /// Whether that holds for the whole switch, and not just for some port.
    pub(crate) fn are_quarantined(&self, now: Instant) -> bool {
        now < self.quarantined_until
    }

    /// The longest to any switch that is a neighbour, or may be about to become one.
    pub(crate) fn longest_round_trip(&self) -> Duration {
        let links = self.links.values().filter(|it| {
            it.neighbor.is_some() || (it.status == Status::Listening && it.has_sighted())
        });
        links.map(|link| link.gauge.round_trip()).max().unwrap_or_default()
    }

    /// Runs one event on a port's link, sends what the link then wants, and notes any [`Change`].
    pub(crate) fn with<T>(
        &mut self,
        cx: &mut Context<impl Datapath>,
        port: PortId,
        event: impl FnOnce(&mut Link) -> T,
    ) -> T {
        let link = self.links.get_mut(&port).expect("callers check the port");
        let (was, state) = (link.status, cx.state(port));
        let session = link.neighbor.as_ref().map(|neighbor| (neighbor.id, neighbor.nonce));
        (link.gauge.overslept, link.lag) = (cx.overslept(), cx.lag);
        let knew_lanes = link.knows_lanes();
        let result = event(link);
        // Its other end counts on a member only once it has heard that this one forwards.
        let has_opened = link.status == Status::Fabric && was != Status::Fabric;
        link.due.hello |= link.knows_lanes() && (has_opened || !knew_lanes);
        let seat = link.seat().filter(|_| cx.has_own_pipeline());
        bundles::seat(cx, port, seat);
        let keeps_kin = state == link.status.port_state()
            && !link.is_shared()
            && !cx.switch().port(port).is_bundled();
        if seat.is_none() && link.status.port_state().forwards() && !keeps_kin {
            bundles::stand_alone(cx.switch(), port);
        }
        link.save(cx.switch().port(port));
        if knew_lanes && !link.knows_lanes() {
            self.changes.push_back(Change::LostLanes(port));
        }
        cx.switch().note_change();
        let (status, due) = (link.status, mem::take(&mut link.due));
        if due.forgetting {
            self.changes.push_back(Change::Stale(port));
        }
        let has_found_switch = was == Status::Edge && link.has_sighted();

        if due.hello {
            self.greet(cx, port);
        }
        for (is_due, purpose) in [(due.echo, Purpose::Ping), (due.call, Purpose::Call)] {
            if is_due {
                self.echo(cx, port, purpose);
            }
        }
        if due.probe {
            let is_open = |&port: &PortId| cx.state(port) == PortState::Edge;
            self.probe(cx, port, !self.mates(port).iter().any(is_open));
        }
        if has_found_switch {
            // It may be on other edge ports too, with a cable that works only toward it.
            self.flood(cx, News::List(Verb::Find, Vec::new()));
            self.note_question();
        }
        if state.forwards() && state != status.port_state() {
            if let Some((neighbor, nonce)) = session {
                // The kernel may tell the other end of a lost carrier up to a second late.
                self.flood(cx, News::Fail { neighbor, nonce });
                self.disown_hosts(cx);
            }
            let change = if state == PortState::Fabric && !status.port_state().forwards() {
                Change::Failed
            } else {
                Change::Stale
            };
            self.changes.push_back(change(port));
        }
        if status != was {
            if was == Status::Fabric {
                cx.switch().reservations_on(port).set_words(&[]);
            }
            cx.act(Action::Status(port, status));
            self.changes.push_back(Change::Status(port, status));
        }
        result
    }

    pub(crate) fn next_change(&mut self) -> Option<Change> {
        self.changes.pop_front()
    }

    /// Sends a Hello, and behind it the Echoes that try the link.
    fn greet(&mut self, cx: &mut Context<impl Datapath>, port: PortId) {
        let Some(link) = self.links.get_mut(&port) else { return };
        let (switch, now) = (cx.switch(), cx.now);
        let has_reservations = switch.has_reservations() && link.neighbor.is_some();
        let mut reservations =
            if has_reservations { switch.reservations().words().into() } else { Vec::new() };
        while reservations.pop_if(|word| *word == 0).is_some() {}
        let hello = Hello {
            ack: link.ack(now),
            clock: self.clock,
            sent_at: now,
            echo: link.gauge.echo(now),
            device_id: cx.config.device_id,
            name: cx.config.name.clone(),
            reservations,
            extras: Some(Extras {
                number: switch.number_of(port),
                reads_marks: link.marks.are_known,
                is_shared: link.segment.has_proof(),
                lag: cx.lag,
                lag_holds: Some(cx.lag_ends - cx.now),
                has_lost: link.has_lost,
                bounces: link.bounces(),
                has_probes: self.probes.go_round(cx),
                knows_lanes: cx.has_own_pipeline(),
                is_open: link.status == Status::Fabric,
                loser: switch.port(port).take_loser(),
            }),
        };
        let trials = link.trials();
        self.send(cx, port, &Message::Hello(hello));
        trials.into_iter().for_each(|purpose| self.echo(cx, port, purpose));
    }

    /// A link has failed, so hosts that other switches have learned through this one's ordinary switches
    /// may turn up elsewhere. The next Probe says that the port is open again.
    pub(crate) fn disown_hosts(&mut self, cx: &mut Context<impl Datapath>) {
        for port in self.ports(|_, link| link.status == Status::Edge && link.is_shared()) {
            self.probe(cx, port, true);
        }
    }

    fn probe(&mut self, cx: &mut Context<impl Datapath>, port: PortId, is_closed: bool) {
        let probe =
            self.originate(cx, News::Probe { port: self.mates(port)[0], is_closed, lag: cx.lag });
        self.send(cx, port, &Message::Relayed(probe));
    }

    fn echo(&mut self, cx: &mut Context<impl Datapath>, port: PortId, purpose: Purpose) {
        self.send(cx, port, &Message::Echo(Echo { sent_at: cx.now, purpose }));
    }

    pub(crate) fn send(
        &mut self,
        cx: &mut Context<impl Datapath>,
        port: PortId,
        message: &Message,
    ) {
        let Some(link) = self.links.get(&port) else { return };
        self.counter += 1;
        cx.switch().counter.set(self.counter);
        let is_probe =
            matches!(message, Message::Relayed(Relayed { news: News::Probe { .. }, .. }));
        let named = if is_probe { self.mates(port)[0] } else { port };
        let envelope =
            Envelope { sender: cx.id, port: named, nonce: link.nonce(), counter: self.counter };
        let mut frame =
            wire::encode(link.addresses(message), &envelope, message, cx.config.secret.as_ref());
        if let Message::Echo(Echo { purpose: Purpose::Try(mark), .. }) = message {
            mark.put(&mut frame);
        }
        cx.act(Action::Send(port, frame));
    }

    pub(crate) fn observe(&mut self, stamp: u64) {
        if is_later(stamp, self.clock) {
            self.clock = stamp;
        }
    }

    pub(crate) fn next_stamp(&mut self) -> u64 {
        self.clock = self.clock.wrapping_add(1);
        self.clock
    }

    pub(crate) fn originate(&mut self, cx: &Context<impl Datapath>, news: News) -> Relayed {
        Relayed { id: MessageId { stamp: self.next_stamp(), origin: cx.id }, hops: HOP_LIMIT, news }
    }

    /// Sends `news` to every switch, at once.
    pub(crate) fn flood(&mut self, cx: &mut Context<impl Datapath>, news: News) -> MessageId {
        let ports = self.ports_for(cx, &news);
        self.flood_on(cx, &ports, news)
    }

    pub(crate) fn flood_on(
        &mut self,
        cx: &mut Context<impl Datapath>,
        ports: &[PortId],
        news: News,
    ) -> MessageId {
        let relayed = self.originate(cx, news);
        let (id, message) = (relayed.id, Message::Relayed(relayed));
        note_for_next_agent(cx.switch(), id);
        ports.iter().for_each(|&port| self.send(cx, port, &message));
        id
    }

    /// Passes a message on to all the other neighbours that understand it.
    pub(crate) fn pass_on(
        &mut self,
        cx: &mut Context<impl Datapath>,
        ingress: PortId,
        relayed: &Relayed,
    ) {
        note_for_next_agent(cx.switch(), relayed.id);
        let onward = self.ports_for(cx, &relayed.news);
        self.relay(cx, ingress, &onward, relayed);
    }

    pub(crate) fn relay(
        &mut self,
        cx: &mut Context<impl Datapath>,
        ingress: PortId,
        ports: &[PortId],
        relayed: &Relayed,
    ) {
        let Some(hops) = relayed.hops.checked_sub(1) else { return };
        let message = Message::Relayed(Relayed { hops, ..relayed.clone() });
        ports
            .iter()
            .filter(|&&port| port != ingress)
            .for_each(|&port| self.send(cx, port, &message));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_lost_carrier_closes_the_port_and_is_reported_once() {
        let ((mut cx, mut links), now) = (switch(), Instant::default());
        for _ in 0..2 {
            links.with(&mut cx, FABRIC, |link| link.set_carrier(false, now));
        }
        let changes: Vec<_> = std::iter::from_fn(|| links.next_change()).collect();
        assert_eq!(changes, [Change::Failed(FABRIC), Change::Status(FABRIC, Status::Down)]);
        assert_eq!((cx.state(FABRIC), links.neighbor(FABRIC)), (PortState::Closed, None));
    }

    #[test]
    fn a_flood_goes_to_neighbours_alone_and_follows_all_that_was_seen() {
        let (mut cx, mut links) = switch();
        links.observe(500);
        assert!(links.flood(&mut cx, News::Number(1)).follows(id(500)));
        assert!(matches!(cx.actions.make_contiguous(), [Action::Send(FABRIC, _)]));
    }

    #[test]
    fn a_message_goes_neither_back_nor_past_its_hop_limit() {
        let (mut cx, mut links) = switch();
        for (ingress, hops, copies) in [(EDGE, 1, 1), (FABRIC, 1, 0), (EDGE, 0, 0)] {
            links.pass_on(&mut cx, ingress, &Relayed { id: id(1), hops, news: News::Number(1) });
            assert_eq!(news(&mut cx).len(), copies);
        }
    }
}
