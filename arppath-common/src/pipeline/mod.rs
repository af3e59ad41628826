//! The built-in pipeline: a frame enters its network, meets the rules and then [`ArpPath`](crate::ArpPath), and leaves.

mod checks;
mod networks;
mod proxy;
mod punt;
mod rules;
mod stages;
mod trace;

use self::stages::Stages;
use crate::audience::Audience;
pub use crate::compat::pipeline::*;
use crate::frame::{ARP, C_TAG, ETHERTYPE, IPV6, S_TAG, is_for_group, is_tag};
use crate::networks::Network;
use crate::rules::{are_in_force, may_tag};
use crate::telemetry::APT;
use crate::{
    Datapath, DropReason, Frame, FrameMut, Headers, Instant, Mark, PortId, PortState, Punt, Ruling,
    Stage, Switch, Table, Transit, Verdict,
};

/// How often the rules are asked while the agent changes them.
const ATTEMPTS: u32 = 4;

/// The way through a switch, for frames that arrive on one port at one time.
///
/// [`run`](Self::run) is all of it up to the verdict, and [`depart`](Self::depart) or
/// [`flood`](Self::flood) the rest. Another pipeline puts its own tables in the place of
/// [`rules`](Self::rules), and gives their [`Ruling`] to [`switch`](Self::switch).
#[derive(Debug)]
pub struct Pipeline<'a, D>(Stages<'a, D>);

impl<'a, D: Datapath> Pipeline<'a, D> {
    /// The pipeline of `datapath`, for frames from `ingress`.
    pub fn new(datapath: &'a D, ingress: PortId, now: Instant) -> Self {
        Self(Stages { datapath, ingress, now })
    }

    /// Decides what becomes of a frame, and learns from it. The frame is left in the fabric's form.
    pub fn run(&self, frame: &mut impl FrameMut) -> Verdict {
        let ruling = match self.enter(frame) {
            Ruling::Flood => {
                let ruling = self.rules(frame);
                return self.switch_marked(frame, ruling);
            }
            Ruling::Normal => self.rules(frame),
            refused => refused,
        };
        let verdict = self.switch(frame, ruling);
        let Stages { datapath, ingress, now } = self.0;
        // The control logic reads IGMP and MLD where they enter, and then floods them.
        if verdict == Verdict::Flood
            && self.state(ingress) == PortState::Edge
            && datapath.is_snooped(frame, now)
        {
            return self.hand_up(frame, Verdict::Punt(Punt::Control));
        }
        verdict
    }

    /// Lets a frame into its network. One that had a [`Mark`] loses it, and is a flood.
    pub fn enter(&self, frame: &mut impl FrameMut) -> Ruling {
        let is_plain = !self.tables().has_reservations() && Mark::of(frame).is_none();
        if is_plain { Ruling::Normal } else { self.0.enter(frame) }
    }

    /// Asks the operator's rules, and charges the frame to their counters and meters.
    pub fn rules(&self, frame: &mut impl FrameMut) -> Ruling {
        self.settle(|| self.0.rules(frame))
    }

    /// Asks them about a frame that they have been charged for.
    pub fn recall_rules(&self, frame: &impl Frame) -> Ruling {
        self.settle(|| rules::consult(self.0.datapath, frame, self.0.ingress))
    }

    /// Runs ARP-Path as far as `ruling` leaves it anything to do, and then the proxy.
    pub fn switch(&self, frame: &mut impl FrameMut, ruling: Ruling) -> Verdict {
        let mut verdict = self.0.decide(frame, ruling);
        if verdict == Verdict::Flood && !is_for_group(frame) {
            verdict = self.race(frame);
        } else if ruling == Ruling::Normal {
            verdict = self.spread(frame, verdict);
        }
        self.resolve(frame, verdict)
    }

    /// All that a frame must pass before [`ArpPath`](crate::ArpPath) may see it, for a caller that takes the steps itself.
    pub fn check(&self, frame: &impl Frame, ruling: Ruling) -> Result<(), Verdict> {
        self.0.check(frame, ruling)
    }

    /// What follows those steps: a punt is charged to its port, and may become a drop or a [`race`](Self::race).
    pub fn hand_up(&self, frame: &impl Frame, verdict: Verdict) -> Verdict {
        self.0.hand_up(frame, verdict.into()).settled()
    }

    /// Has the proxy learn from a frame with this verdict, and answer it if it can.
    pub fn resolve(&self, frame: &mut impl FrameMut, verdict: Verdict) -> Verdict {
        match verdict {
            // These two have not entered their network yet, and the control logic brings them here again.
            Verdict::Drop(_) | Verdict::Punt(Punt::Stranger | Punt::Early) => verdict,
            _ if !matches!(frame.u16_at(ETHERTYPE), Some(ARP | IPV6 | C_TAG | S_TAG)) => verdict,
            _ => self.0.revise(Stage::Resolve, frame, verdict),
        }
    }

    /// Starts the flood of a host's unicast frame that has no path, and that its port has paid for.
    /// From here on it is a flood in every way, and so it locks its source.
    pub fn race(&self, frame: &mut impl FrameMut) -> Verdict {
        self.0.decide(frame, Ruling::Flood)
    }

    /// Looks for the destination of a unicast frame, and learns nothing from it.
    pub fn look_up(&self, frame: &impl Frame) -> Verdict {
        let Stages { datapath, ingress, now } = self.0;
        let forward = |it: Headers| {
            let [source, destination] = [it.src, it.dst].map(|mac| self.network(frame).key(mac));
            let is_reply = it.is_reply(frame);
            datapath.pass(Transit { ingress, now, is_reply, source, destination })
        };
        self.spread(frame, Headers::parse(frame).map_or_else(Verdict::from, forward))
    }

    /// Whether a frame is a flood whose source is locked to its port, as it is just after
    /// [`run`](Self::run) has said to flood it.
    pub fn has_won_race(&self, frame: &impl Frame) -> bool {
        let Stages { datapath, ingress, now } = self.0;
        let route = |source| Table::new(datapath, now).get(self.network(frame).key(source)).route;
        let is_here = |port| port == ingress || self.tables().are_akin(port, ingress);
        Headers::parse(frame)
            .is_ok_and(|it| it.dst.is_group() && route(it.src).port().is_some_and(is_here))
    }

    /// The time on the fine clock, if a frame may have telemetry tags or get them. Read it before
    /// [`run`](Self::run), for [`depart`](Self::depart).
    pub fn start_timing(&self, frame: &impl Frame) -> Option<Instant> {
        may_be_traced(self.tables(), frame).then(|| self.0.datapath.clock(self.0.now))
    }

    /// Readies a frame for the port that it is forwarded to. With no `arrived`, it is not traced.
    pub fn depart(
        &self,
        frame: &mut impl FrameMut,
        egress: PortId,
        arrived: Option<Instant>,
    ) -> Verdict {
        let mut verdict = Verdict::Forward(egress);
        if let Some(now) = arrived {
            verdict = Stages { now, ..self.0 }.revise(Stage::Trace, frame, verdict);
        }
        if self.tables().has_reservations() && verdict.egress().is_some() {
            verdict = self.0.revise(Stage::Leave, frame, verdict);
        }
        verdict
    }

    /// Has `copy` send a flood in each form that it needs, to the ports that take that form.
    pub fn flood<F: FrameMut>(&self, frame: &mut F, mut copy: impl FnMut(&F, Audience)) {
        let audience = Audience::of(self.tables(), frame);
        if is_for_group(frame) {
            copy(frame, audience);
        } else {
            copy(frame, audience.marked(None));
            for mark in Mark::ALL.into_iter().filter(|&mark| self.tables().sends(mark)) {
                let Some(()) = mark.put(frame) else { return };
                copy(frame, audience.marked(Some(mark)));
                let Some(()) = mark.remove(frame) else { return };
            }
        }
        if audience.network != Network::DEFAULT
            && self.0.revise(Stage::Leave, frame, Verdict::Flood) == Verdict::Flood
        {
            copy(frame, audience.outside());
        }
    }

    /// Is to a frame that had a [`Mark`] what [`switch`](Self::switch) is to others.
    ///
    /// A rule may send a marked frame to a host, once it has won its race. Sent to a switch, it would go
    /// on as a unicast beside its own copies, so it stays a flood.
    pub fn switch_marked(&self, frame: &mut impl FrameMut, ruling: Ruling) -> Verdict {
        let raced =
            self.0.decide(frame, if let Ruling::Stop(_) = ruling { ruling } else { Ruling::Flood });
        match (raced, ruling) {
            (Verdict::Flood, Ruling::Steer(port)) if self.state(port) == PortState::Edge => {
                Verdict::Forward(port)
            }
            _ => raced,
        }
    }

    /// Where there are several ways, gives the frame that of its flow.
    fn spread(&self, frame: &impl Frame, verdict: Verdict) -> Verdict {
        match verdict {
            Verdict::Forward(egress) if self.tables().has_lanes() => {
                Verdict::Forward(self.0.datapath.spread(frame, egress, self.0.now).port)
            }
            _ => verdict,
        }
    }

    /// Asks the rules, and again if they changed while they were read.
    fn settle(&self, mut ask: impl FnMut() -> Ruling) -> Ruling {
        let changed = DropReason::Contended.into();
        if !self.0.datapath.is_full() || !are_in_force(self.tables()) {
            return Ruling::Normal;
        }
        (0..ATTEMPTS).map(|_| ask()).find(|&ruling| ruling != changed).unwrap_or(changed)
    }

    fn tables(&self) -> &Switch {
        self.0.datapath.switch()
    }

    fn state(&self, port: PortId) -> PortState {
        self.tables().port(port).state()
    }

    fn network(&self, frame: &impl Frame) -> Network {
        Audience::of(self.tables(), frame).network
    }
}

pub(crate) fn may_be_traced(switch: &Switch, frame: &impl Frame) -> bool {
    may_tag(switch) || frame.u16_at(ETHERTYPE).is_some_and(|it| it == APT || is_tag(it))
}
