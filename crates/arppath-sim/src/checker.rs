//! The promises.

use arppath_common::control::{self, KIND_AT, kind};
use arppath_common::networks::Audience;
use arppath_common::{Datapath, Frame, Headers, Instant, Key, MacAddr, PortId, Table, Verdict};
use arppath_topology::End;

use crate::Promise;
use crate::cable::{Lane, Plug};
use crate::frames::{addresses, serial_of, unmarked};
use crate::world::{Event, World};

/// Repairs may turn a unicast round a few times. Only a loop sends a frame one way this often.
const MAX_CROSSINGS: u32 = 8;

impl World<'_> {
    /// Excuses second copies of the frames from `source`, and loops toward it, until `end`. A storm
    /// is not excused even then, and at the end there must be no loop.
    pub(crate) fn excuse(&mut self, source: MacAddr, end: Instant) {
        let until = self.checker.excused.entry(source).or_default();
        *until = end.max(*until);
        self.faults_end = self.faults_end.max(end);
        self.schedule(end, Event::Audit);
    }

    pub(crate) fn audit(&mut self) {
        self.checker.routes.clear();
        self.checker.next_hops.clear();
        (0..self.nodes.len()).for_each(|switch| self.check_routes(switch));
    }

    pub(crate) fn fail_unless_excused(
        &mut self,
        promise: Promise,
        suspect: MacAddr,
        detail: String,
    ) {
        let until = self.checker.excused.get(&self.real(suspect));
        if until.is_some_and(|&until| self.now < until) || self.may_circle(suspect) {
            self.report.excused = 1
        } else {
            self.fail(promise, suspect, detail)
        }
    }

    /// A frame enters a cable.
    pub(crate) fn check_crossing(&mut self, lane: Lane, frame: &[u8]) {
        let (frame, is_marked) = unmarked(frame);
        let frame = &frame[..];
        let (dst, src) = addresses(frame);
        let Some(serial) = serial_of(frame) else {
            return self.check_control_crossing(lane, frame);
        };
        self.check_isolation(lane, frame);
        let count = self.checker.crossings.entry((serial, lane)).or_default();
        *count += 1;
        let (is_flood, count) = (dst.is_group() || is_marked, *count);
        if count == 1 || (!is_flood && count <= MAX_CROSSINGS) {
            return;
        }
        let (suspect, circles) = (if is_flood { src } else { dst }, count > MAX_CROSSINGS);
        if self.may_circle(suspect) || (!circles && self.is_overheard(serial, lane)) {
            self.report.excused = 1;
        } else if !is_flood {
            let detail = format!("frame {serial} to {dst} keeps leaving {}", self.lane_name(lane));
            self.fail_unless_excused(Promise::NoLastingLoop, dst, detail);
        } else if circles {
            let detail =
                format!("flood {serial} from {src} keeps leaving {}", self.lane_name(lane));
            self.fail(Promise::NoStorm, src, detail);
        } else {
            let detail = format!("flood {serial} from {src} left {} twice", self.lane_name(lane));
            self.fail_unless_excused(Promise::NoStorm, src, detail);
        }
    }

    fn check_control_crossing(&mut self, lane: Lane, frame: &[u8]) {
        const ID_AT: usize = 44;
        self.report.control_frames += 1;
        let is_flood = !matches!(
            frame[KIND_AT],
            kind::HELLO | kind::ECHO | kind::ECHO_REPLY | kind::PROBE | kind::VERIFY
        );
        // The origin and the stamp, and the first address, since an Offer may go on in parts.
        let first = if frame[KIND_AT] == kind::OFFER { ID_AT + 18 } else { ID_AT };
        let id = || [ID_AT, ID_AT + 8, first].map(|at| frame.u64_at(at).unwrap_or_default());
        // An ordinary switch repeats what each of the others sends.
        if is_flood
            && self.cables[lane.cable].plugs[lane.side].is_switch()
            && !self.checker.control_crossings.insert((id(), lane))
        {
            let detail = format!(
                "a {} left {} twice",
                kind::name(frame[KIND_AT]).unwrap_or_default(),
                self.lane_name(lane)
            );
            self.fail(Promise::NoStorm, MacAddr::default(), detail);
        }
    }

    pub(crate) fn check_delivery(&mut self, host: usize, lane: Lane, serial: usize, frame: &[u8]) {
        let ((dst, src), name) = (addresses(frame), &self.scenario.topology.hosts[host].name);
        let suspect = if dst.is_group() { src } else { dst };
        self.report.frames_delivered += 1;
        let is_changed =
            self.checker.sent.get(serial).is_none_or(|(_, sent)| {
                sent != frame && self.unmasked(sent) != self.unmasked(frame)
            });
        let is_first = self.checker.delivered.insert((serial, host, self.hosts[host].moves));
        if (is_changed || !is_first) && self.is_overheard(serial, lane) {
            self.report.excused = 1;
        } else if is_changed {
            self.fail(Promise::Transparent, suspect, format!("{name} got frame {serial} changed"));
        } else if !is_first {
            self.fail_unless_excused(
                Promise::ExactlyOnce,
                src,
                format!("{name} got frame {serial} twice"),
            );
        }
    }

    /// In a settled fabric, a frame must have reached each of its receivers that has a physical path.
    pub(crate) fn check_arrival(&mut self, sender: usize, serial: usize, islands: &[usize]) {
        let (dst, src) = addresses(&self.unmasked(&self.checker.sent[serial].1));

        let is_missed = |&host: &usize| {
            let is_for_it =
                if dst.is_group() { host != sender } else { self.hosts[host].mac == dst };
            is_for_it
                && islands[host] == islands[sender]
                && !self.checker.delivered.contains(&(serial, host, self.hosts[host].moves))
        };
        if let Some(host) =
            self.directory.members[&self.hosts[sender].network].iter().copied().find(is_missed)
        {
            let (promise, suspect) =
                if dst.is_group() { (Promise::ExactlyOnce, src) } else { (Promise::Reach, dst) };
            let name = &self.scenario.topology.hosts[host].name;
            self.fail(
                promise,
                suspect,
                format!("{name} never got frame {serial} from {src} to {dst}"),
            );
        }
    }

    /// The pipeline has run, and may have changed the route to the frame's source.
    pub(crate) fn check_pipeline(&mut self, at: End, frame: &[u8], verdict: Verdict) {
        let Ok(headers) = Headers::parse(&frame) else { return };
        if control::is_control(&frame, headers.dst) {
            return;
        }
        self.trace_frame(frame, |it| format!("{}: {verdict:?}", it.name(at)));
        let Some(control) = &self.nodes[at.switch].control else { return };
        let source = Audience::of(control.datapath().switch(), &frame).network.key(headers.src);
        if verdict == Verdict::Flood && self.route(at.switch, source) != Some(at.port) {
            self.fail(
                Promise::FailSafe,
                headers.src,
                format!("{} flooded a frame from {} with no lock", self.name(at), headers.src),
            );
        }
        self.check_route(at.switch, source);
    }

    /// An agent has run, and may have changed any route.
    pub(crate) fn check_routes(&mut self, switch: usize) {
        self.check_next_hops(switch);
        let routes =
            std::array::from_fn(|index| self.route(switch, self.key(*self.talkers.get(index)?)?));
        let before = self.checker.routes.insert(switch, routes).unwrap_or_default();
        for (index, &route) in
            routes.iter().enumerate().filter(|&(index, route)| before[index] != *route)
        {
            let Some(key) = self.key(self.talkers[index]) else { continue };
            let mac = key.mac();
            if self.suspect == Some(mac) {
                self.trace(|it| {
                    format!(
                        "{} has {} toward {mac}",
                        it.scenario.topology.switches[switch].name,
                        route.map_or("no port".into(), |port| format!("{port:?}"))
                    )
                });
            }
            self.check_route(switch, key);
        }
    }

    /// The forwarding port toward `key`.
    pub(crate) fn route(&self, switch: usize, key: Key) -> Option<PortId> {
        let tables = self.nodes[switch].control.as_ref()?.datapath();
        Table::new(tables, self.nodes[switch].clock.coarse(self.now))
            .get(key)
            .port()
            .filter(|&port| tables.switch().port(port).state().forwards())
    }

    /// The switch that takes the frames which leave a port.
    pub(crate) fn next_switch(&self, End { switch, port }: End) -> Option<usize> {
        let lane = self.nodes[switch].lane(port);
        let Plug::Switch(next) = self.far_end(lane) else { return None };
        let tables = self.nodes[next.switch].control.as_ref()?.datapath();
        (tables.switch().port(next.port).state().forwards() && self.cables[lane.cable].works())
            .then_some(next.switch)
    }

    /// A new loop must pass through the switch that has just changed.
    fn check_route(&mut self, start: usize, key: Key) {
        self.check_ways(start, key);
        let (mut switch, mut way, mac) = (start, Vec::new(), key.mac());
        while let Some(port) = self.route(switch, key).filter(|_| way.len() < self.nodes.len()) {
            let Some(next) = self.next_switch(End { switch, port }) else { return };
            way.push(End { switch, port });
            switch = next;
            if switch == start {
                let way: Vec<_> = way.iter().map(|&end| self.name(end)).collect();
                return self.fail_unless_excused(
                    Promise::NoLastingLoop,
                    mac,
                    format!("the routes to {mac} form a loop: {}", way.join(", ")),
                );
            }
        }
    }
}
