//! The path of one frame through the switch.

use crate::frame::{ARP, C_TAG, ETHERTYPE, IPV6, S_TAG};
use crate::networks::{Audience, Network};
use crate::pass::Pass;
use crate::{
    Datapath, DropReason, Frame, FrameMut, Headers, Hop, Instant, Outcome, PortId, Punt, Stage,
    Table, rules,
};

/// How often a stage is tried while other cores change what it reads.
pub(crate) const ATTEMPTS: u32 = 4;

/// Decides what becomes of a frame that arrived on `ingress`, and learns from it. The frame is left
/// in the fabric's form, and [`depart`] or [`flood`] takes it from there.
pub fn process(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    ingress: PortId,
    now: Instant,
) -> Outcome {
    let mut hop = Hop { ingress, now, outcome: Outcome::OPEN };
    if datapath.switch().has_claims() {
        hop.outcome = datapath.run(Stage::Enter, frame, hop);
    }
    if hop.outcome == Outcome::OPEN {
        hop.outcome = settle(datapath, || datapath.run(Stage::Rules, frame, hop));
    }
    finish(datapath, frame, hop)
}

/// Like [`process`], for a frame that has the fabric's form, and that the rules have counted.
pub fn process_again(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    ingress: PortId,
    now: Instant,
) -> Outcome {
    let outcome = settle(datapath, || rules::consult(datapath, frame, ingress));
    finish(datapath, frame, Hop { ingress, now, outcome })
}

fn finish(datapath: &impl Datapath, frame: &mut impl FrameMut, mut hop: Hop) -> Outcome {
    hop.outcome = datapath.run(Stage::Decide, frame, hop);
    // These have not entered their network yet, and the control logic brings them here again.
    let is_outside = matches!(hop.outcome.punt(), Some(Punt::Stranger | Punt::Early));
    if hop.outcome.is_drop()
        || is_outside
        || !matches!(frame.u16_at(ETHERTYPE), Some(ARP | IPV6 | C_TAG | S_TAG))
    {
        return hop.outcome;
    }
    datapath.run(Stage::Resolve, frame, hop)
}

/// Readies a frame for the port that `hop` forwards it to. With `is_timed`, which
/// [`may_concern`](crate::telemetry::may_concern) gives, `hop.now` is its arrival on the fine clock.
pub fn depart(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    mut hop: Hop,
    is_timed: bool,
) -> Outcome {
    if is_timed {
        hop.outcome = datapath.run(Stage::Trace, frame, hop);
    }
    if datapath.switch().has_claims() && hop.outcome.egress().is_some() {
        hop.outcome = datapath.run(Stage::Leave, frame, hop);
    }
    hop.outcome
}

/// Has `copy` send a flood in each form that it needs, to the ports that take that form.
pub fn flood<F: FrameMut>(
    datapath: &impl Datapath,
    frame: &mut F,
    hop: Hop,
    mut copy: impl FnMut(&F, Audience),
) {
    let audience = Audience::of(datapath.switch(), frame);
    copy(frame, audience);
    if audience.network != Network::DEFAULT && !datapath.run(Stage::Leave, frame, hop).is_drop() {
        copy(frame, audience.outside());
    }
}

/// Applies the rules alone, to a frame that came inside a control frame.
pub fn rule_on(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    ingress: PortId,
    now: Instant,
) -> Outcome {
    settle(datapath, || {
        datapath.run(Stage::Rules, frame, Hop { ingress, now, outcome: Outcome::OPEN })
    })
}

/// Asks the rules, and again if they changed while they were read.
fn settle(datapath: &impl Datapath, mut rule: impl FnMut() -> Outcome) -> Outcome {
    let changed = DropReason::Contended.into();
    if !rules::are_in_force(datapath.switch()) {
        return Outcome::OPEN;
    }
    (0..ATTEMPTS).map(|_| rule()).find(|&outcome| outcome != changed).unwrap_or(changed)
}

/// ARP-Path, as far as the earlier stages leave it anything to do.
pub fn decide(
    datapath: &impl Datapath,
    frame: &impl Frame,
    Hop { ingress, now, outcome }: Hop,
) -> Outcome {
    let (Ok(outcome) | Err(outcome)) =
        Pass::new(datapath, frame, ingress, now).and_then(|pass| pass.run(outcome));
    match outcome.punt() {
        Some(punt) if !datapath.switch().port(ingress).may_punt(punt, now) => {
            DropReason::PuntLimit.into()
        }
        _ => outcome,
    }
}

/// Looks again for the destination of a unicast frame that [`process`] punted for want of a path.
pub fn resume(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> Outcome {
    Pass::new(datapath, frame, ingress, now)
        .map_or_else(|outcome| outcome, |pass| pass.forward().into())
}

/// Whether a frame is a flood whose source is locked to `ingress`, as it is just after [`process`]
/// has said to flood it.
pub fn has_won_race(
    datapath: &impl Datapath,
    frame: &impl Frame,
    ingress: PortId,
    now: Instant,
) -> bool {
    let network = Audience::of(datapath.switch(), frame).network;
    let route = |source| Table::new(datapath, now).get(network.key(source)).route;
    Headers::parse(frame).is_ok_and(|it| it.dst.is_group() && route(it.src).port() == Some(ingress))
}
