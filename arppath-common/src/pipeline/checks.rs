//! What a frame must pass before ARP-Path may learn from it or forward it.

use crate::control::{self, kind};
use crate::telemetry::{APT, Tags};
use crate::{
    DropReason, Frame, Headers, Instant, Port, PortId, PortState, Punt, Ruling, Switch, Verdict,
};

/// Go on, or end with this verdict.
type Check = Result<(), Verdict>;

pub(super) fn check(
    switch: &Switch,
    frame: &impl Frame,
    headers: Headers,
    ingress: PortId,
    now: Instant,
    ruling: Ruling,
) -> Check {
    let (port, is_flood) =
        (switch.port(ingress), headers.dst.is_group() || ruling == Ruling::Flood);
    Checks { switch, port, state: port.state(), frame, headers, is_flood, now }.pass(ruling)
}

struct Checks<'a, F> {
    switch: &'a Switch,
    port: &'a Port,
    state: PortState,
    frame: &'a F,
    headers: Headers,
    is_flood: bool,
    now: Instant,
}

impl<F: Frame> Checks<'_, F> {
    fn pass(&self, ruling: Ruling) -> Check {
        if control::is_control(self.frame, self.headers.dst) {
            return Err(self.divert_control());
        }
        if self.port.speaks_lacp() && self.headers.dst == control::SLOW_PROTOCOLS {
            // With the Hellos, so that a storm of IGMP cannot crowd it out.
            return Err(Verdict::Punt(Punt::Hello));
        }
        if self.state == PortState::Blocked {
            // A port that seemed to be cabled to its own switch has hosts after all.
            self.port.hear(self.now);
        }
        self.check_telemetry()?;
        match ruling {
            Ruling::Stop(verdict) => return Err(verdict),
            Ruling::Normal | Ruling::Flood if self.is_flood => self.filter_link_local()?,
            _ => {}
        }
        self.admit()
    }

    fn divert_control(&self) -> Verdict {
        let trusted = self.port.trusts_control.get() != 0;
        match self.frame.u16_at(control::VERSION_AT).map(u16::to_be_bytes) {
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
        }
    }

    /// Only a switch may send tags, and only on unicast.
    fn check_telemetry(&self) -> Check {
        let is_sound = || {
            !self.is_flood
                && self.state != PortState::Edge
                && Tags::of(self.frame, &self.headers).is_some()
        };
        if self.headers.ethertype != APT || is_sound() {
            Ok(())
        } else {
            Err(DropReason::BadTelemetry.into())
        }
    }

    fn filter_link_local(&self) -> Check {
        if self.switch.keeps_on_link(self.headers.dst) {
            return Err(DropReason::LinkLocal.into());
        }
        Ok(())
    }

    fn admit(&self) -> Check {
        let dst = self.headers.dst;
        match self.state {
            PortState::Fabric => self.port.hear(self.now),
            PortState::Edge
                if dst.is_group() && !self.port.may_flood(dst.is_stream(), self.now) =>
            {
                return Err(DropReason::FloodLimit.into());
            }
            PortState::Edge => {}
            PortState::Closed => return Err(Verdict::Punt(Punt::Early)),
            PortState::Blocked => return Err(DropReason::PortClosed.into()),
        }
        Ok(())
    }
}
