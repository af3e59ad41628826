//! The legs of a frame's [`Journey`], before the tables and after. Each is a global function.

use arppath_common::layout::{MAX_PUNT_LEN, Record};
use arppath_common::{Cast, Datapath, DropReason, Pipeline, PortId, Punt, Verdict};
use arppath_flows::layout::Root;
use arppath_flows::{Hybrid, Memory, Output, Packet, Race, Report, Run};
use aya_ebpf::helpers::bpf_jiffies64;
use aya_log_ebpf::macro_support::{Level, level_enabled};

use super::maps::{self, Journey, PACKET_INS, Pages};
use super::rewrite::Rewrite;
use crate::courier::Courier;
use crate::datapath::{FULL, Maps};
use crate::global::global_functions;
use crate::hook::{Arrival, send};
use crate::reshape::bounded;
use crate::{handover, ring};

/// In place of a verdict's code: the frame is to meet the tables.
pub const GO_ON: u32 = u32::MAX;

// The flags of `dispatch`.
pub const IS_LAST: u64 = 1;
const IS_FROM_TABLES: u64 = 2;

/// Where a frame has been before a program sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entrance {
    First = 1,
    BehindXdp,
    /// That depends on its port.
    Either,
}

/// Each gives 0 if it fails, which is no verdict's code.
pub trait Legs: Courier + Rewrite {
    /// Sends a frame after the last like it. Gives one more than what the program is to return.
    fn take_shortcut(&self) -> u32;
    /// Starts the journey, and says which of the first two entrances the frame has had.
    fn arrive(&self, entrance: u64) -> u32;
    /// All that comes before the tables. Gives [`GO_ON`] or a verdict.
    fn admit(&self) -> u32;
    /// The same, for a frame that XDP has passed up. It carries out a verdict that XDP has reached.
    fn take_over(&self) -> u32;
    /// Readies the run.
    fn begin(&self) -> u32;
    /// Makes the frame what the run has made of its copy.
    fn write_back(&self) -> u32;
    /// Gives the verdict on a copy for any [`Output`] but a port.
    fn judge(&self, output: u64) -> u32;
    /// Carries out a verdict.
    fn dispatch(&self, verdict: u64, flags: u64) -> u32;
    fn packet_in(&self) -> u32;
    /// Sees to a frame that the run has not sent.
    fn end(&self) -> u32;
}

global_functions! {
    impl Legs for Legs;

    fn take_shortcut(hook) { follow(hook) }

    fn arrive(hook, entrance) { start(hook, entrance) }

    fn admit(hook) {
        let Arrival { maps, ingress, now, .. } = resume(hook)?;
        match Hybrid::new(&maps, Pages.root()?, ingress, now).admit(&mut hook.whole()) {
            Ok(race) => maps::journey().map(|journey| journey.race = race).and(Some(GO_ON)),
            Err(verdict) => Some(verdict.code().into()),
        }
    }

    fn take_over(hook) { from_xdp(hook) }

    fn begin(hook) {
        let (run, Arrival { ingress, now, .. }) = (maps::run()?, resume(hook)?);
        let copy = |to: &mut [u8; Packet::WINDOW], len| {
            let len = bounded(len, Packet::WINDOW)?;
            // SAFETY: `to` has room for that many.
            unsafe { hook.copy(0, to.as_mut_ptr(), len) }.then_some(())
        };
        run.begin(&hook.whole(), (Some(ingress), Pages.root()?.port(ingress).number), now, copy);
        if maps::journey()?.is_from_xdp {
            run.take_over();
        }
        Some(1)
    }

    fn write_back(hook) {
        let run = maps::run()?;
        hook.rewrite(run, maps::journey()?)?;
        run.set_stale(false);
        Some(1)
    }

    fn judge(hook, output) {
        let output = [Output::Normal, Output::Flood, Output::Controller].into_iter().find(|&it| code_of(it) == output)?;
        let (Arrival { maps, ingress, now, .. }, race) = (resume(hook)?, maps::journey()?.race);
        // The proxy may turn the frame into its answer.
        maps::run()?.set_stale(true);
        let hybrid = Hybrid::new(&maps, Pages.root()?, ingress, now);
        Some(hybrid.verdict(&mut hook.whole(), output, race).code().into())
    }

    fn dispatch(hook, verdict, flags) { carry_out(hook, Verdict::from_code(verdict as u16)?, flags) }

    fn packet_in(hook) {
        let run = maps::run()?;
        let record = Record { len: hook.len() as u32, port: run.ingress()?.get().into(), ..Record::default() };
        Some(ring::push_to::<Report>(hook, &PACKET_INS, record, run.report(), 0).into())
    }

    fn end(hook) { conclude(hook) }
}

/// Sends one copy that the tables have made.
pub fn deliver(hook: &impl Legs, output: Output, is_last: bool, is_stale: bool) {
    let verdict = match output {
        _ if (is_stale || hook.hides_payload()) && hook.write_back() == 0 => {
            Verdict::Drop(DropReason::EditFailed).code().into()
        }
        Output::Port(egress) => Verdict::Forward(egress).code().into(),
        _ => hook.judge(code_of(output)),
    };
    hook.dispatch(verdict.into(), IS_FROM_TABLES | u64::from(is_last));
}

fn code_of(output: Output) -> u64 {
    match output {
        Output::Port(_) => 0,
        Output::Normal => 1,
        Output::Flood => 2,
        Output::Controller => 3,
    }
}

fn follow<H: Courier>(hook: &H) -> Option<u32> {
    let (switch, len) = (crate::maps::switch()?, hook.len());
    // SAFETY: the helper has no preconditions. The verifier makes it one load.
    let epoch = switch.epoch(unsafe { bpf_jiffies64() }) + Pages.root()?.changes.get();
    let shortcut = maps::cache()?.open(&hook.head(len), hook.ifindex(), epoch)?;
    let ([ingress, egress], counters) = (shortcut.ports()?, crate::maps::counters(Cast::Unicast)?);
    shortcut.count(&Pages, &hook.whole());
    counters.received(ingress, len);
    let action = send(hook, switch, counters, egress, len).unwrap_or_else(|reason| {
        counters.dropped(ingress, len, reason);
        H::DROP
    });
    Some(H::to_bits(action) + 1)
}

fn start<H: Courier>(hook: &H, entrance: u64) -> Option<u32> {
    let (arrival, journey) = (Arrival::<_, FULL>::new(hook)?, maps::journey()?);
    let is_from_xdp = entrance == Entrance::BehindXdp as u64
        || (entrance == Entrance::Either as u64 && arrival.is_from_xdp());
    let (now, len, ingress) = (arrival.now, arrival.len as u32, arrival.ingress.get());
    *journey = Journey {
        now,
        len,
        ingress,
        is_from_xdp,
        action: H::to_bits(H::DROP),
        ..Journey::default()
    };
    if !is_from_xdp {
        arrival.note_frame();
    }
    Some(if is_from_xdp { Entrance::BehindXdp } else { Entrance::First } as u32)
}

fn resume<H>(hook: &H) -> Option<Arrival<'_, H, FULL>> {
    let &mut Journey { now, len, ingress, .. } = maps::journey()?;
    Some(Arrival {
        hook,
        maps: Maps::get(hook)?,
        ingress: PortId::new(ingress)?,
        now,
        len: len as usize,
    })
}

/// It checks the port, since a killed agent's two programs are detached one after the other.
fn from_xdp<H: Courier>(hook: &H) -> Option<u32> {
    let (arrival, mut frame) = (resume(hook).filter(|_| H::CAN_COPY)?, hook.whole());
    let switch = arrival.maps.switch();
    if !switch.port(arrival.ingress).state().forwards() {
        None
    } else if let Some(code) = handover::untag_undecided(&mut frame, switch) {
        maps::journey()?.race = Race::from_code(code, &frame);
        Some(GO_ON)
    } else {
        let action = arrival.send_on(handover::untag(&mut frame, switch)?);
        maps::journey()?.action = H::to_bits(action);
        None
    }
}

fn carry_out<H: Legs>(hook: &H, decided: Verdict, flags: u64) -> Option<u32> {
    let (arrival, run, mut frame) = (resume(hook)?, maps::run()?, hook.whole());
    let (pipeline, switch) =
        (Pipeline::new(&arrival.maps, arrival.ingress, arrival.now), arrival.maps.switch());
    arrival.note_verdict(decided);
    if flags & IS_FROM_TABLES != 0 {
        hook.choose_queue(run.packet().queue(), maps::journey()?);
    }
    let arrived =
        if Pages.root()?.has(Root::USES_ARP_PATH) { pipeline.start_timing(&frame) } else { None };
    let verdict =
        decided.egress().map_or(decided, |egress| pipeline.depart(&mut frame, egress, arrived));
    if arrived.is_some() || switch.has_reservations() {
        run.set_stale(true);
    } else if let (Verdict::Forward(egress), true) = (verdict, verdict == decided) {
        maps::journey()?.egress = egress.get();
    }
    let action = arrival.conclude(decided, |counters| match verdict {
        Verdict::Forward(egress) if flags & IS_LAST == 0 => {
            hook.copy_to(switch, counters, egress);
            Ok(H::DROP)
        }
        Verdict::Punt(Punt::Controller) if flags & IS_FROM_TABLES != 0 => match hook.packet_in() {
            0 if hook.len() > MAX_PUNT_LEN => Err(DropReason::TooBig),
            0 => Err(DropReason::PuntQueueFull),
            _ => Ok(H::DROP),
        },
        _ => arrival.execute(verdict, counters),
    });
    maps::journey()?.action = H::to_bits(action);
    Some(1)
}

fn conclude<H: Courier>(hook: &H) -> Option<u32> {
    let (run, journey) = (maps::run()?, maps::journey()?);
    let outcome = match run.dropped() {
        _ if run.is_handed_over() => hook.hand_over(crate::maps::switch()?, journey.race.code()),
        Some(reason) => Err(reason),
        None => return remember(hook, run, journey),
    };
    match outcome {
        Ok(action) => journey.action = H::to_bits(action),
        Err(reason) => {
            let arrival = resume(hook)?;
            arrival.note_verdict(reason.into());
            arrival.conclude(reason.into(), |_| Err(reason));
        }
    }
    Some(1)
}

fn remember(hook: &impl Courier, run: &Run, journey: &Journey) -> Option<u32> {
    let is_plain =
        journey.race == Race::OPEN && !journey.is_from_xdp && !level_enabled(Level::Debug);
    let egress = PortId::new(journey.egress).filter(|_| is_plain)?;
    maps::cache()?.keep(crate::maps::switch()?, &hook.whole(), run, egress);
    Some(1)
}
