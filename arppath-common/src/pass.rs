//! ARP-Path itself: one pass over a frame's headers and the path table.

use crate::control::{self, kind};
use crate::networks::{Audience, Network};
use crate::pipeline::ATTEMPTS;
use crate::telemetry::{APT, Tags};
use crate::{
    Datapath, DropReason, Frame, Headers, Instant, Outcome, PortId, PortState, Punt, Refusal,
    Sighting, Table, Verdict,
};

/// Go on, or stop with this outcome.
type Step<T = ()> = Result<T, Outcome>;

pub(crate) struct Pass<'a, D, F> {
    datapath: &'a D,
    frame: &'a F,
    headers: Headers,
    network: Network,
    ingress: PortId,
    state: PortState,
    now: Instant,
}

impl<'a, D: Datapath, F: Frame> Pass<'a, D, F> {
    pub(crate) fn new(datapath: &'a D, frame: &'a F, ingress: PortId, now: Instant) -> Step<Self> {
        let headers = Headers::parse(frame)?;
        let state = datapath.switch().port(ingress).state();
        let network = Audience::of(datapath.switch(), frame).network;
        Ok(Self { datapath, frame, headers, network, ingress, state, now })
    }

    /// `ruling` is the earlier stages': a port, an end to the frame, a flood if it had a mark, or nothing.
    pub(crate) fn run(&self, ruling: Outcome) -> Step<Outcome> {
        let (is_marked, is_steered) = (ruling == Verdict::Flood.into(), ruling.egress().is_some());
        let is_flood = self.headers.dst.is_group() || is_marked;
        if is_flood {
            self.divert_control()?;
        }
        if self.state == PortState::Blocked {
            // A port that seemed to be cabled to its own switch has hosts after all.
            self.datapath.switch().port(self.ingress).hear(self.now);
        }
        self.check_telemetry(is_flood)?;
        if ruling != Outcome::OPEN && !is_steered && !is_marked {
            return Err(ruling);
        }
        if is_flood && !is_steered {
            self.filter_link_local()?;
        }
        self.admit()?;
        // A host that is refused must not make a route busy here and nowhere further on.
        let from_host = self.state == PortState::Edge;
        if from_host {
            match self.learn(ruling, is_flood) {
                // No switch learns from this frame, so no route depends on where its source is.
                Err(Refusal::Moved) if is_steered && !self.teaches(is_flood) => {}
                learned => learned.map_err(Verdict::from)?,
            }
        }
        let outcome = match ruling {
            _ if is_steered => ruling,
            _ if is_flood => Verdict::Flood.into(),
            _ => self.forward().into(),
        };
        if !from_host && self.teaches(is_flood) {
            self.learn(outcome, is_flood).map_err(Verdict::from)?;
        }
        Ok(outcome)
    }

    /// Gives the frame to the control logic, within the port's budget. A host's frame with no path is
    /// to be flooded instead, if its destination is known to be silent or if it would otherwise be lost.
    pub(crate) fn hand_up(&self, punt: Punt) -> Step<Outcome> {
        let port = self.datapath.switch().port(self.ingress);
        let may_flood = matches!(punt, Punt::Broken | Punt::Unknown)
            && self.state == PortState::Edge
            && self.datapath.switch().floods_unicast();
        let key = self.network.key(self.headers.dst);
        let is_silent = may_flood && Table::new(self.datapath, self.now).get(key).route.is_silent();
        let must_flood = is_silent || (may_flood && self.datapath.is_control_behind());
        if !must_flood && port.may_punt(punt, self.now) {
            Ok(Verdict::Punt(punt).into())
        } else if may_flood {
            self.charge_flood(is_silent && !port.is_scanning()).map(|()| Verdict::Flood.into())
        } else {
            Err(DropReason::PuntLimit.into())
        }
    }

    fn charge_flood(&self, is_stream: bool) -> Step {
        let is_paid = self.datapath.switch().port(self.ingress).may_flood(is_stream, self.now);
        if is_paid { Ok(()) } else { Err(DropReason::FloodLimit.into()) }
    }

    /// Only a switch may send tags, and only on unicast.
    fn check_telemetry(&self, is_flood: bool) -> Step {
        let is_sound = || {
            !is_flood
                && self.state != PortState::Edge
                && Tags::of(self.frame, &self.headers).is_some()
        };
        if self.headers.ethertype != APT || is_sound() {
            Ok(())
        } else {
            Err(DropReason::BadTelemetry.into())
        }
    }

    fn divert_control(&self) -> Step {
        if !control::is_control(self.frame, self.headers.dst) {
            return Ok(());
        }
        let trusted = self.datapath.switch().port(self.ingress).trusts_control.get() != 0;
        let header = self.frame.u16_at(control::VERSION_AT).map(u16::to_be_bytes);
        let verdict: Verdict = match header {
            _ if !trusted => DropReason::ControlRefused.into(),
            None => DropReason::ControlMalformed.into(),
            Some(_) if self.frame.size() > control::MAX_LEN => DropReason::ControlMalformed.into(),
            Some([control::VERSION, kind]) => match kind {
                // Answered here, so that a link outlives a busy or restarting agent.
                kind::ECHO => Verdict::Reflect,
                kind::HELLO | kind::ECHO_REPLY => Verdict::Punt(Punt::Hello),
                kind::CARRY if self.state == PortState::Edge => DropReason::ControlRefused.into(),
                kind::CARRY => Verdict::Punt(Punt::Carry),
                _ => Verdict::Punt(Punt::Control),
            },
            Some(_) => DropReason::ControlUnknown.into(),
        };
        Err(verdict.into())
    }

    fn filter_link_local(&self) -> Step {
        match self.headers.dst.link_local_index() {
            Some(bit) if (self.datapath.switch().link_local_mask.get() >> bit) & 1 == 0 => {
                Err(DropReason::LinkLocal.into())
            }
            _ => Ok(()),
        }
    }

    fn admit(&self) -> Step {
        match self.state {
            PortState::Fabric => self.datapath.switch().port(self.ingress).hear(self.now),
            PortState::Edge if self.headers.dst.is_group() => {
                self.charge_flood(self.headers.dst.is_stream())?
            }
            PortState::Edge => {}
            PortState::Closed => return Err(Verdict::Punt(Punt::Early).into()),
            PortState::Blocked => return Err(DropReason::PortClosed.into()),
        }
        Ok(())
    }

    /// Follows the destination's entry.
    pub(crate) fn forward(&self) -> Verdict {
        if !self.headers.dst.is_host() {
            return DropReason::BadAddress.into();
        }
        let entry = Table::new(self.datapath, self.now).follow(self.network.key(self.headers.dst));
        let Some(egress) = entry.port() else {
            return Verdict::Punt(if entry.is_broken() { Punt::Broken } else { Punt::Unknown });
        };
        match self.datapath.switch().port(egress).state() {
            PortState::Blocked | PortState::Closed => Verdict::Punt(Punt::Broken),
            _ if egress != self.ingress => Verdict::Forward(egress),
            PortState::Edge => DropReason::SamePort.into(),
            // The frame was under way when the route turned round, and the neighbour turned first.
            PortState::Fabric if entry.is_locked() => Verdict::Forward(egress),
            PortState::Fabric => Verdict::Punt(Punt::Broken),
        }
    }

    /// Locks or confirms the source. A frame whose lesson cannot be recorded goes no further.
    fn learn(&self, outcome: Outcome, is_flood: bool) -> Result<(), Refusal> {
        let Self { frame, headers, ingress: port, now, .. } = *self;
        let from_host = self.state == PortState::Edge;
        let sighting = Sighting {
            source: self.network.key(headers.src),
            port,
            now,
            flood: if is_flood { headers.fingerprint(frame) } else { 0 },
            from_host,
            last_hop: !from_host && self.leaves_fabric(outcome),
        };
        for _ in 0..ATTEMPTS {
            match self.datapath.learn(sighting) {
                Err(Refusal::Contended) => {}
                outcome => return outcome,
            }
        }
        Err(Refusal::Contended)
    }

    /// Whether the switches that get this frame from a neighbour learn from it.
    fn teaches(&self, is_flood: bool) -> bool {
        is_flood || self.headers.is_reply(self.frame)
    }

    fn leaves_fabric(&self, outcome: Outcome) -> bool {
        outcome
            .egress()
            .is_some_and(|egress| self.datapath.switch().port(egress).state() == PortState::Edge)
    }
}
