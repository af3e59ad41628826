//! The path of one frame through the switch.

use crate::frame::{ARP, C_TAG, DST, ETHERTYPE, IPV6, S_TAG};
use crate::networks::{self, Audience, Network};
use crate::pass::Pass;
use crate::{
    Datapath, DropReason, Frame, FrameMut, Headers, Hop, Instant, MacAddr, Mark, Outcome, PortId,
    PortState, Punt, Stage, Table, Verdict, mark, rules,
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
    if datapath.switch().has_claims() || Mark::of(frame).is_some() {
        hop.outcome = datapath.run(Stage::Enter, frame, hop);
    }
    if hop.outcome == Verdict::Flood.into() {
        return process_marked(datapath, frame, hop);
    } else if hop.outcome == Outcome::OPEN {
        hop.outcome = settle(datapath, || datapath.run(Stage::Rules, frame, hop));
    }
    finish(datapath, frame, hop)
}

/// Takes any mark off a frame, and lets it into its network. A marked frame comes out as a flood.
pub(crate) fn enter(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    ingress: PortId,
) -> Outcome {
    let is_marked = match mark::take(frame, datapath.switch().port(ingress)) {
        Ok(is_marked) => is_marked,
        Err(reason) => return reason.into(),
    };
    match networks::enter(datapath, frame, ingress) {
        Outcome::OPEN if is_marked => Verdict::Flood.into(),
        outcome => outcome,
    }
}

/// A rule may send a marked frame to a host, once it has won its race. Sent to a switch, it would go
/// on as a unicast beside its own copies, so it stays a flood.
fn process_marked(datapath: &impl Datapath, frame: &mut impl FrameMut, hop: Hop) -> Outcome {
    let ruling = settle(datapath, || datapath.run(Stage::Rules, frame, hop));
    let goes_on = ruling == Outcome::OPEN || ruling.egress().is_some();
    let raced = datapath.run(
        Stage::Decide,
        frame,
        if goes_on { hop } else { Hop { outcome: ruling, ..hop } },
    );
    let is_edge = |port| datapath.switch().port(port).state() == PortState::Edge;
    if raced == hop.outcome && ruling.egress().is_some_and(is_edge) { ruling } else { raced }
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
    if hop.outcome == Verdict::Flood.into() && !is_for_group(frame) {
        hop.outcome = flood_unicast(datapath, frame, hop.ingress, hop.now);
    }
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
    if is_for_group(frame) {
        copy(frame, audience);
    } else {
        copy(frame, audience.marked(None));
        for mark in Mark::ALL.into_iter().filter(|&mark| datapath.switch().sends(mark)) {
            let Some(()) = mark.put(frame) else { return };
            copy(frame, audience.marked(Some(mark)));
            let Some(()) = mark.remove(frame) else { return };
        }
    }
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

/// Whether a frame is a broadcast or a multicast.
pub fn is_for_group(frame: &impl Frame) -> bool {
    frame.mac_at(DST).is_some_and(MacAddr::is_group)
}

/// Asks the rules, and again if they changed while they were read.
fn settle(datapath: &impl Datapath, mut rule: impl FnMut() -> Outcome) -> Outcome {
    let changed = DropReason::Contended.into();
    if !rules::are_in_force(datapath.switch()) {
        return Outcome::OPEN;
    }
    (0..ATTEMPTS).map(|_| rule()).find(|&outcome| outcome != changed).unwrap_or(changed)
}

/// ARP-Path, as far as the earlier stages leave it anything to do. If it says to flood a unicast that
/// was not marked, [`flood_unicast`] must follow.
pub fn decide(datapath: &impl Datapath, frame: &impl Frame, hop: Hop) -> Outcome {
    let (Ok(outcome) | Err(outcome)) =
        Pass::new(datapath, frame, hop.ingress, hop.now).and_then(|pass| pass.run(hop.outcome));
    if outcome.punt().is_some() { datapath.hand_up(frame, Hop { outcome, ..hop }) } else { outcome }
}

/// Settles whether a frame that is to be punted may be. Only [`Datapath::hand_up`] calls this.
pub fn hand_up(datapath: &impl Datapath, frame: &impl Frame, hop: Hop) -> Outcome {
    let Some(punt) = hop.outcome.punt() else { return hop.outcome };
    let (Ok(outcome) | Err(outcome)) =
        Pass::new(datapath, frame, hop.ingress, hop.now).and_then(|pass| pass.hand_up(punt));
    outcome
}

/// Starts the flood of a host's unicast frame that has no path, and that its port has paid for. From
/// here on it is a flood in every way, and so it locks its source.
pub fn flood_unicast(
    datapath: &impl Datapath,
    frame: &mut impl FrameMut,
    ingress: PortId,
    now: Instant,
) -> Outcome {
    datapath.run(Stage::Decide, frame, Hop { ingress, now, outcome: Verdict::Flood.into() })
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
