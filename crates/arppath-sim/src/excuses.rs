//! The situations in which no protocol can keep a promise. `docs/simulator.md` has the arguments.

use std::time::Duration;

use arppath_common::{Instant, MacAddr};
use arppath_control::Status;
use arppath_topology::End;

use crate::cable::{Lane, Plug};
use crate::frames::{addresses, serial_of, unmarked};
use crate::node::HELLO_INTERVAL;
use crate::world::World;

/// What "no lasting loop" allows.
const LONGEST_LOOP: Duration = Duration::from_secs(3);

/// A cut that is not noticed lasts up to a second, and a quiet port probes every 1.25 s.
const NEXT_PROBE: Duration = Duration::from_millis(2250);

/// For how long a port calls before it opens.
const CALLING: Duration = Duration::from_millis(21);

impl World<'_> {
    /// A host's frame reaches a switch.
    pub(crate) fn note_entry(&mut self, lane: Lane, at: End, frame: &[u8]) {
        let cable = &self.cables[lane.cable];
        let source = || self.real(addresses(&unmarked(frame).0).1);
        // A port may have paired with another while a host's frame was on its way from their hub.
        if let (Plug::Ordinary(hub), Some(serial)) = (cable.plugs[lane.side], serial_of(frame))
            && self.ordinaries[hub].from_hosts.contains(&serial)
            && self.status(at) == Some(Status::Fabric)
        {
            return self.note_stowaway(serial, source());
        } else if !cable.has_failed || !cable.plugs[lane.side].is_switch() {
            return;
        }
        let source = source();
        match self.status(at) {
            Some(Status::Edge) => self.excuse_stray(lane, source),
            Some(Status::Listening | Status::Down) => {
                self.checker.early.entry(lane).or_default().push(source)
            }
            _ => {}
        }
    }

    /// Frames that came while a port listened go on when it opens.
    pub(crate) fn note_status(&mut self, at: End, status: Status) {
        let lane = self.nodes[at.switch].lane(at.port).reverse();
        if let (Plug::Ordinary(ordinary), Status::Edge) = (self.far_end(lane.reverse()), status) {
            self.note_opening(ordinary);
        }
        if status != Status::Listening
            && let Some(sources) = self.checker.early.remove(&lane)
            && status == Status::Edge
        {
            sources.into_iter().for_each(|source| self.excuse_stray(lane, source));
        }
    }

    /// A port behind an ordinary switch opens at once if a cut has lost its Calls. Another port there
    /// may still be open, since the kernel has not told of the cut.
    fn note_opening(&mut self, ordinary: usize) {
        let lanes = self.ordinaries[ordinary].lanes.iter();
        let open: Vec<_> = lanes.filter(|&&lane| self.leads_to(lane, Status::Edge)).collect();
        let is_sound = |lane: &&&Lane| {
            let cable = &self.cables[lane.cable];
            cable.has_carrier && self.now - cable.mended_at >= CALLING
        };
        if open.len() > 1 && open.iter().filter(is_sound).count() <= 1 {
            self.ordinaries[ordinary].blind_until = self.now + NEXT_PROBE;
        }
    }

    fn leads_to(&self, lane: Lane, status: Status) -> bool {
        matches!(self.far_end(lane), Plug::Switch(end) if self.status(end) == Some(status))
    }

    fn note_stowaway(&mut self, serial: usize, source: MacAddr) {
        if !self.checker.is_settled && self.checker.overheard.insert((serial, None)) {
            self.let_circle(source, self.now + LONGEST_LOOP);
        }
    }

    fn let_circle(&mut self, source: MacAddr, end: Instant) {
        let until = self.checker.circling.entry(source).or_default();
        *until = end.max(*until);
    }

    /// A port whose cable lost or held up every Hello takes a switch's frame for a host's. It knows
    /// better once Hellos have crossed both ways, and both agents have read them.
    fn excuse_stray(&mut self, lane: Lane, source: MacAddr) {
        self.excuse(source, self.after_hellos(lane));
    }

    fn after_hellos(&self, lane: Lane) -> Instant {
        let cable = &self.cables[lane.cable];
        let awake = cable.plugs.iter().fold(self.now, |awake, plug| match plug {
            Plug::Switch(end) => awake.max(self.nodes[end.switch].stalled_until),
            _ => awake,
        });
        awake + 2 * cable.backlog(self.now) + 2 * HELLO_INTERVAL
    }

    /// A frame enters an ordinary switch.
    pub(crate) fn note_passage(&mut self, ordinary: usize, ingress: Lane, frame: &[u8]) {
        let Some(serial) = serial_of(frame).filter(|_| !self.checker.is_settled) else { return };
        let (source, device) = (addresses(frame).1, &mut self.ordinaries[ordinary]);
        if self.now < device.blind_until && device.strays.insert(serial) {
            let ends = self.ordinaries[ordinary].lanes.iter().map(|&lane| self.after_hellos(lane));
            let end = ends.max().unwrap_or_default();
            self.excuse(source, end);
            self.let_circle(source, end);
        }
        if self.ordinaries[ordinary].is_hub() {
            self.note_hub(ordinary, ingress, serial, frame);
        }
    }

    /// If two switches take a hub for a cable, a third party gets what they send each other, and both
    /// take its frames for the other's.
    fn note_hub(&mut self, hub: usize, ingress: Lane, serial: usize, frame: &[u8]) {
        if matches!(self.far_end(ingress.reverse()), Plug::Host(_)) {
            self.ordinaries[hub].from_hosts.insert(serial);
        }
        let lanes = &self.ordinaries[hub].lanes;
        let (mut paired, mut others): (Vec<Lane>, Vec<_>) =
            lanes.iter().partition(|&&lane| self.leads_to(lane, Status::Fabric));
        if paired.is_empty() {
            return;
        } else if paired.len() > 2 {
            // One of them has yet to hear that it was replaced.
            others.append(&mut paired);
        }
        let (dst, src) = addresses(frame);
        for lane in others {
            if lane == ingress.reverse() || self.ordinaries[hub].from_hosts.contains(&serial) {
                self.note_stowaway(serial, src);
            }
            let is_for_it = matches!(self.far_end(lane), Plug::Host(it) if [self.hosts[it].mac, self.hosts[it].source].contains(&dst));
            self.checker.overheard.insert((serial, (!is_for_it).then_some(lane)));
        }
    }

    /// Whether the floods from an address may circle for now, and the routes to it form a loop.
    pub(crate) fn may_circle(&self, mac: MacAddr) -> bool {
        !self.checker.is_settled
            && self.checker.circling.get(&mac).is_some_and(|&until| self.now < until)
    }

    /// Whether a frame is from or for a third party on a link, or is on the `lane` to one.
    pub(crate) fn is_overheard(&self, serial: usize, lane: Lane) -> bool {
        [None, Some(lane)].iter().any(|&lane| self.checker.overheard.contains(&(serial, lane)))
    }

    pub(crate) fn status(&self, End { switch, port }: End) -> Option<Status> {
        self.nodes[switch].control.as_ref()?.status(port)
    }
}
