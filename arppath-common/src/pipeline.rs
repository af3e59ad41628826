//! The path of one frame through the switch.

use crate::control::{self, kind};
use crate::rules::{self, Ruling};
use crate::{
    Datapath, DropReason, Frame, Headers, Instant, Key, PortId, PortState, Punt, Rate, Refusal,
    Sighting, Table, Verdict,
};

/// How often a stage is tried while other cores change what it reads.
const ATTEMPTS: u32 = 4;

/// Decides what becomes of a frame that arrived on `ingress`, and learns from it.
pub fn process(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> Verdict {
    let ruling = rule_on(datapath, frame, ingress, now);
    datapath.decide(frame, ingress, now, ruling)
}

/// Like [`process`], for a frame that the rules have already counted and metered.
pub fn process_again(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> Verdict {
    let ruling = settle(datapath, || rules::consult(datapath, frame, ingress));
    datapath.decide(frame, ingress, now, ruling)
}

/// The first half of [`process`]: the operator's rules.
pub fn rule_on(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> Ruling {
    settle(datapath, || datapath.enforce(frame, ingress, now))
}

/// The second half of [`process`]: ARP-Path, as far as the ruling leaves it anything to do.
pub fn decide(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
    ruling: Ruling,
) -> Verdict {
    let (Ok(verdict) | Err(verdict)) =
        Pass::new(datapath, frame, ingress, now).and_then(|pass| pass.run(ruling));
    match verdict {
        Verdict::Punt(punt) if !datapath.switch().port(ingress).may_punt(punt, now) => {
            DropReason::PuntLimit.into()
        }
        _ => verdict,
    }
}

/// Asks again if the rules changed while they were read.
fn settle(datapath: &impl Datapath, rule: impl Fn() -> Ruling) -> Ruling {
    const CHANGED: Ruling = Ruling::Drop(DropReason::Contended);
    if !rules::are_in_force(datapath.switch()) {
        return Ruling::NONE;
    }
    (0..ATTEMPTS).map(|_| rule()).find(|&ruling| ruling != CHANGED).unwrap_or(CHANGED)
}

/// Looks again for the destination of a unicast frame that [`process`] punted for want of a path.
pub fn resume(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> Verdict {
    Pass::new(datapath, frame, ingress, now).map_or_else(|verdict| verdict, |pass| pass.forward())
}

/// Whether a frame is a flood whose source is locked to `ingress`, as it is just after [`process`]
/// has said to flood it.
pub fn has_won_race(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> bool {
    let route = |source| Table::new(datapath, now).get(Key::new(source)).route;
    Headers::parse(frame).is_ok_and(|it| it.dst.is_group() && route(it.src).port() == Some(ingress))
}

/// A stage's result: go on, or stop with this verdict.
type Stage<T = ()> = Result<T, Verdict>;

struct Pass<'a, D, F> {
    datapath: &'a D,
    frame: &'a F,
    headers: Headers,
    ingress: PortId,
    state: PortState,
    now: Instant,
}

impl<'a, D: Datapath, F: Frame> Pass<'a, D, F> {
    fn new(datapath: &'a D, frame: &'a F, ingress: PortId, now: Instant) -> Stage<Self> {
        let headers = Headers::parse(frame)?;
        let state = datapath.switch().port(ingress).state();
        Ok(Self { datapath, frame, headers, ingress, state, now })
    }

    fn run(self, ruling: Ruling) -> Stage<Verdict> {
        let is_flood = self.headers.dst.is_group();
        if is_flood {
            self.divert_control()?;
        }
        let chosen = match ruling {
            Ruling::Pass(chosen) => chosen,
            Ruling::Punt(punt) => return Err(Verdict::Punt(punt)),
            Ruling::Drop(reason) => return Err(reason.into()),
        };
        if is_flood && chosen.is_none() {
            self.filter_link_local()?;
        }
        self.admit(is_flood)?;
        let verdict = match chosen {
            Some(egress) => Verdict::Forward(egress),
            None if is_flood => Verdict::Flood,
            None => self.forward(),
        };
        match self.learn(verdict, is_flood) {
            // No switch learns from this frame, so no route depends on where its source is.
            Err(Refusal::Moved) if chosen.is_some() && !self.teaches(is_flood) => Ok(verdict),
            learned => Ok(learned.map(|()| verdict)?),
        }
    }

    fn divert_control(&self) -> Stage {
        if !control::is_control(self.frame, self.headers.dst) {
            return Ok(());
        }
        let trusted = self.datapath.switch().port(self.ingress).trusts_control.get() != 0;
        let header = self.frame.u16_at(control::VERSION_AT).map(u16::to_be_bytes);
        Err(match header {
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
        })
    }

    fn filter_link_local(&self) -> Stage {
        match self.headers.dst.link_local_index() {
            Some(bit) if (self.datapath.switch().link_local_mask.get() >> bit) & 1 == 0 => {
                Err(DropReason::LinkLocal.into())
            }
            _ => Ok(()),
        }
    }

    fn admit(&self, is_flood: bool) -> Stage {
        let port = self.datapath.switch().port(self.ingress);
        match self.state {
            PortState::Fabric => port.hear(self.now),
            PortState::Edge if is_flood => {
                if !port.floods.admit(Rate::every(port.flood_interval.get()), self.now) {
                    return Err(DropReason::FloodLimit.into());
                }
            }
            PortState::Edge => {}
            PortState::Closed => return Err(Verdict::Punt(Punt::Early)),
            PortState::Blocked => return Err(DropReason::PortClosed.into()),
        }
        Ok(())
    }

    /// Rule 3.
    fn forward(&self) -> Verdict {
        if !self.headers.dst.is_host() {
            return DropReason::BadAddress.into();
        }
        let entry = Table::new(self.datapath, self.now).follow(Key::new(self.headers.dst));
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

    /// Rules 1 and 2. A frame whose lesson cannot be recorded goes no further.
    fn learn(&self, verdict: Verdict, is_flood: bool) -> Result<(), Refusal> {
        let Self { frame, headers, ingress: port, now, .. } = *self;
        let from_host = self.state == PortState::Edge;
        if !from_host && !self.teaches(is_flood) {
            return Ok(());
        }
        let sighting = Sighting {
            source: Key::new(headers.src),
            port,
            now,
            flood: if is_flood { headers.fingerprint(frame) } else { 0 },
            from_host,
            last_hop: !from_host && self.leaves_fabric(verdict),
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

    fn leaves_fabric(&self, verdict: Verdict) -> bool {
        matches!(verdict, Verdict::Forward(egress)
            if self.datapath.switch().port(egress).state() == PortState::Edge)
    }
}
