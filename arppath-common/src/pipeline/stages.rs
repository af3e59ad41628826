//! Both ends of each call through [`Datapath::run`]. Only here are rulings and verdicts packed
//! into numbers.

use super::{checks, networks, proxy, punt, rules, trace};
use crate::audience::Audience;
use crate::{
    ArpPath, Datapath, DropReason, Frame, FrameMut, Headers, Hop, Instant, Kind, Mark, Outcome,
    Port, PortId, Ruling, Stage, Step, Verdict,
};

/// The stages, as the pipeline calls them.
#[derive(Debug)]
pub(super) struct Stages<'a, D> {
    pub(super) datapath: &'a D,
    pub(super) ingress: PortId,
    pub(super) now: Instant,
}

impl<D: Datapath> Stages<'_, D> {
    pub(super) fn enter(&self, frame: &mut impl FrameMut) -> Ruling {
        self.call(Stage::Enter, frame, Ruling::Normal).ruling()
    }

    pub(super) fn rules(&self, frame: &mut impl FrameMut) -> Ruling {
        self.call(Stage::Rules, frame, Ruling::Normal).ruling()
    }

    pub(super) fn decide(&self, frame: &mut impl FrameMut, ruling: Ruling) -> Verdict {
        self.call(Stage::Decide, frame, ruling).settled()
    }

    pub(super) fn check(&self, frame: &impl Frame, ruling: Ruling) -> Result<(), Verdict> {
        let outcome = self.datapath.step(Step::Check, frame, self.hop(ruling));
        if outcome == Ruling::Normal.into() { Ok(()) } else { Err(outcome.settled()) }
    }

    pub(super) fn hand_up(&self, frame: &impl Frame, outcome: Outcome) -> Outcome {
        if outcome.is_punt() {
            self.datapath.step(Step::HandUp, frame, self.hop(outcome))
        } else {
            outcome
        }
    }

    /// Any of the stages that come after ARP-Path, and may overturn its verdict.
    pub(super) fn revise(
        &self,
        stage: Stage,
        frame: &mut impl FrameMut,
        verdict: Verdict,
    ) -> Verdict {
        self.call(stage, frame, verdict).settled()
    }

    fn call(&self, stage: Stage, frame: &mut impl FrameMut, so_far: impl Into<Outcome>) -> Outcome {
        self.datapath.run(stage, frame, self.hop(so_far))
    }

    fn hop(&self, so_far: impl Into<Outcome>) -> Hop {
        Hop { ingress: self.ingress, now: self.now, outcome: so_far.into() }
    }
}

impl Stage {
    /// Runs the stage. Only [`Datapath::run`] calls this.
    pub fn run(self, datapath: &impl Datapath, frame: &mut impl FrameMut, hop: Hop) -> Outcome {
        let Hop { ingress, now, outcome } = hop;
        let overturned = match self {
            Self::Enter => return enter(datapath, frame, ingress).into(),
            Self::Rules => return rules::enforce(datapath, frame, ingress, now).into(),
            Self::Decide => return hop.decide(datapath, frame),
            Self::Resolve => {
                proxy::resolve(datapath, frame, ingress, now, outcome == Verdict::Flood.into())
            }
            Self::Trace => {
                outcome.egress().map(|egress| trace::trace(datapath, frame, [ingress, egress], now))
            }
            Self::Leave => networks::leave(datapath, frame, outcome.egress()).err(),
        };
        overturned.map_or(outcome, Outcome::from)
    }
}

impl Hop {
    /// [`Stage::Decide`], for a frame that can only be read.
    pub fn decide(self, datapath: &impl Datapath, frame: &impl Frame) -> Outcome {
        let mut outcome = datapath.step(Step::Check, frame, self);
        if outcome == Ruling::Normal.into() {
            outcome = datapath.step(Step::ArpPath, frame, self);
        }
        if outcome.is_punt() {
            datapath.step(Step::HandUp, frame, Self { outcome, ..self })
        } else {
            outcome
        }
    }
}

impl Step {
    /// Takes the step. Only [`Datapath::step`] calls this.
    pub fn take(self, datapath: &impl Datapath, frame: &impl Frame, hop: Hop) -> Outcome {
        let Hop { ingress, now, outcome } = hop;
        if self == Self::HandUp {
            let hand_up = |punt| punt::hand_up(datapath, frame, ingress, now, punt).into();
            return outcome.punt().map_or(outcome, hand_up);
        }
        match Headers::parse(frame) {
            Err(reason) => reason.into(),
            Ok(headers) if self == Self::ArpPath => arp_path(datapath, frame, &headers, hop).into(),
            Ok(headers) => {
                checks::check(datapath.switch(), frame, headers, ingress, now, outcome.ruling())
                    .map_or_else(Outcome::from, |()| Ruling::Normal.into())
            }
        }
    }
}

fn arp_path(datapath: &impl Datapath, frame: &impl Frame, headers: &Headers, hop: Hop) -> Verdict {
    let kind = Kind::of(frame, headers, hop.outcome == Ruling::Flood.into());
    let network = Audience::of(datapath.switch(), frame).network;
    let [source, destination] = [headers.src, headers.dst].map(|mac| network.key(mac));
    let paths = ArpPath::new(datapath, hop.ingress, hop.now);
    match hop.outcome.egress() {
        // The agent has closed the port since the checks.
        _ if !paths.is_open() => Ok(DropReason::PortClosed.into()),
        Some(egress) => paths.steer(kind, source, egress),
        None => paths.switch(kind, source, destination),
    }
    .unwrap_or_else(Verdict::from)
}

/// Takes any mark off a frame, and lets it into its network. A marked frame is a flood.
fn enter(datapath: &impl Datapath, frame: &mut impl FrameMut, ingress: PortId) -> Ruling {
    let ruling = match unmark(frame, datapath.switch().port(ingress)) {
        Ok(true) => Ruling::Flood,
        Ok(false) => Ruling::Normal,
        Err(reason) => return reason.into(),
    };
    if !datapath.switch().has_reservations() {
        return ruling;
    }
    networks::enter(datapath, frame, ingress).map_or_else(Ruling::Stop, |()| ruling)
}

/// Says whether the frame had a mark.
fn unmark(frame: &mut impl FrameMut, ingress: &Port) -> Result<bool, DropReason> {
    match Mark::of(frame) {
        None => Ok(false),
        Some(mark) if ingress.reads_marks() => {
            mark.remove(frame).map(|()| true).ok_or(DropReason::EditFailed)
        }
        Some(Mark::Source) => Err(DropReason::BadAddress),
        // The next switch would take the tag off, and believe the one behind it.
        Some(Mark::Tag) => Err(DropReason::WrongNetwork),
    }
}
