//! The bodies of the global functions.

use arppath_common::lanes::Spread;
use arppath_common::snooping::Traffic;
use arppath_common::{Instant, Key, Outcome, PortId, Sighting, Stage, Step, Transit};

use crate::calls::{Calls, LEARNED, unpack};
use crate::context::Context;
use crate::datapath::{FULL, LEAN, Maps};
use crate::global::global_functions;
use crate::packet::Packet;
use crate::ring;

global_functions! {
    impl Calls for Context;

    fn enter(hook, now, rest) { run::<FULL>(Stage::Enter, hook, now, rest) }
    fn lean_enter(hook, now, rest) { run::<LEAN>(Stage::Enter, hook, now, rest) }
    fn rules(hook, now, rest) { run::<FULL>(Stage::Rules, hook, now, rest) }
    fn resolve(hook, now, rest) { run::<FULL>(Stage::Resolve, hook, now, rest) }
    fn lean_resolve(hook, now, rest) { run::<LEAN>(Stage::Resolve, hook, now, rest) }
    fn trace(hook, now, rest) { run::<FULL>(Stage::Trace, hook, now, rest) }
    fn lean_trace(hook, now, rest) { run::<LEAN>(Stage::Trace, hook, now, rest) }
    fn leave(hook, now, rest) { run::<FULL>(Stage::Leave, hook, now, rest) }
    fn lean_leave(hook, now, rest) { run::<LEAN>(Stage::Leave, hook, now, rest) }

    // The first makes readable what all three read.
    fn check(hook, now, rest) { take(Step::Check, hook, hook.frame(hook.len()), now, rest) }
    fn arp_path(hook, now, rest) { take(Step::ArpPath, hook, hook.head(hook.len()), now, rest) }
    fn hand_up(hook, now, rest) { take(Step::HandUp, hook, hook.head(hook.len()), now, rest) }

    fn learn(hook, first, second, third) {
        let learned = Sighting::from_words([first, second, third])?.learn(&Maps::<_, FULL>::get(hook)?);
        Some(learned.err().map_or(LEARNED, |refusal| refusal as u32))
    }

    fn pass(hook, now, rest, source, destination) {
        let (ingress, now, is_reply) = (PortId::new(rest as u8)?, Instant::from_nanos(now), rest >> 8 != 0);
        let [source, destination] = [source, destination].map(Key::from_bits);
        let transit = Transit { ingress, now, is_reply, source, destination };
        Some(transit.decide(&Maps::<_, FULL>::get(hook)?).code().into())
    }

    fn spread(hook, now, egress) {
        let (maps, frame) = (Maps::<_, LEAN>::get(hook)?, hook.frame(hook.len()));
        let Spread { port, ways } = Spread::find(&maps, &frame, PortId::new(egress as u8)?, Instant::from_nanos(now));
        Some(u32::from(u16::from_be_bytes([ways, port.get()])))
    }

    fn is_snooped(hook, now) {
        let maps = Maps::<_, LEAN>::get(hook)?;
        Some(Traffic::is_snooped(&maps, &hook.whole(), Instant::from_nanos(now)).into())
    }

    fn capture_verdict(_hook, verdict) {
        ring::capture_verdict(Outcome(verdict as u16)).map(|()| 1)
    }

    fn push(hook, ring, port, verdict, detail) {
        Some(ring::push(hook, ring as u32, port as u16, verdict as u16, detail).into())
    }
}

fn run<const IS_FULL: bool>(stage: Stage, hook: &impl Context, now: u64, rest: u64) -> Option<u32> {
    Some(stage.run(&Maps::<_, IS_FULL>::get(hook)?, &mut hook.whole(), unpack(now, rest)?).0.into())
}

fn take(step: Step, hook: &impl Context, frame: Packet, now: u64, rest: u64) -> Option<u32> {
    Some(step.take(&Maps::<_, FULL>::get(hook)?, &frame, unpack(now, rest)?).0.into())
}
