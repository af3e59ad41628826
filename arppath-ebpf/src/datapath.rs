//! The maps, as the pipeline sees them.

use arppath_common::lanes::{Lanes, Spread};
use arppath_common::networks::Alias;
use arppath_common::rules::{RuleMemory, Scratch};
use arppath_common::snooping::Groups;
use arppath_common::telemetry::Sample;
use arppath_common::{
    BindingBucket, Bucket, Datapath, DropReason, Frame, FrameMut, Hop, Instant, Key, MacAddr,
    Outcome, PortId, Refusal, Sighting, Stage, Step, Switch, Transit, Verdict,
};
use aya_ebpf::helpers::bpf_ktime_get_ns;

use crate::calls::{LEARNED, pack};
use crate::context::Context;
use crate::maps::{ALIASES, BINDINGS, LANES, LISTENERS, RULES, SCRATCH, TABLE, switch};
use crate::ring;

/// The program that has everything.
pub const FULL: bool = true;
/// The one that is verified sooner. It has no rules, proxy, capture or log, and no ports in networks.
/// It does pass on other switches' networks and telemetry, which may come at any moment.
pub const LEAN: bool = false;

/// OpenFlow and P4 name each port by itself, and have no bundles, multipath or snooping.
pub const IS_BUILT_IN: bool = !cfg!(any(feature = "openflow", feature = "p4"));

/// The maps, and the hook whose frame it works on.
pub struct Maps<'a, H, const IS_FULL: bool> {
    switch: &'static Switch,
    hook: &'a H,
}

impl<'a, H, const IS_FULL: bool> Maps<'a, H, IS_FULL> {
    pub fn new(switch: &'static Switch, hook: &'a H) -> Self {
        Self { switch, hook }
    }

    pub fn get(hook: &'a H) -> Option<Self> {
        switch().map(|switch| Self::new(switch, hook))
    }
}

impl<H: Context, const IS_FULL: bool> Datapath for Maps<'_, H, IS_FULL> {
    fn switch(&self) -> &Switch {
        self.switch
    }

    fn is_full(&self) -> bool {
        IS_FULL
    }

    fn rules(&self) -> Option<&RuleMemory> {
        let words = IS_FULL.then(|| RULES.get_value_ptr_mut(0, &0))?;
        // SAFETY: the words are a `RuleMemory`, which is all atomics and so valid with any bits.
        words.map(|words| unsafe { &*words.cast() })
    }

    fn lanes(&self) -> Option<&Lanes> {
        IS_BUILT_IN.then(|| LANES.get(0))?
    }

    fn groups(&self) -> Option<&Groups> {
        IS_BUILT_IN.then(|| LISTENERS.get(0))?
    }

    fn pass(&self, transit: Transit) -> Verdict {
        let Transit { ingress, now, is_reply, source, destination } = transit;
        let rest = (u64::from(is_reply) << 8) | u64::from(ingress.get());
        let code = self.hook.pass(now.nanos(), rest, source.bits(), destination.bits());
        Outcome(code as u16).verdict().unwrap_or(DropReason::PortClosed.into())
    }

    fn spread(&self, _: &impl Frame, egress: PortId, now: Instant) -> Spread {
        let bits = if IS_BUILT_IN { self.hook.spread(now.nanos(), egress.get().into()) } else { 0 };
        Spread { port: PortId::new(bits as u8).unwrap_or(egress), ways: (bits >> 8) as u8 & 3 }
    }

    fn is_snooped(&self, _: &impl Frame, now: Instant) -> bool {
        IS_BUILT_IN && self.hook.is_snooped(now.nanos()) != 0
    }

    fn bindings(&self, index: u32) -> Option<&BindingBucket> {
        BINDINGS.get(index)
    }

    fn alias(&self, key: Alias) -> Option<MacAddr> {
        // SAFETY: the value is copied at once, and the kernel frees none while a program runs.
        unsafe { ALIASES.get(key.0) }.map(|&bits| MacAddr::from_bits(bits))
    }

    fn set_alias(&self, _: Alias, _: Option<MacAddr>) -> bool {
        false
    }

    fn notify_sample(&self, _: &impl Frame, ingress: PortId, sample: Sample) {
        ring::sample(self.hook, ingress, sample);
    }

    fn is_control_behind(&self) -> bool {
        !ring::has_spare_room()
    }

    fn clock(&self, _: Instant) -> Instant {
        // SAFETY: the helper has no preconditions.
        Instant::from_nanos(unsafe { bpf_ktime_get_ns() })
    }

    fn with_scratch<T>(&self, task: impl FnOnce(&mut Scratch) -> T) -> Option<T> {
        // SAFETY: as in `maps::counters`, and no task asks for it again.
        SCRATCH.get_ptr_mut(0).map(|scratch| task(unsafe { &mut *scratch }))
    }

    fn run(&self, stage: Stage, frame: &mut impl FrameMut, hop: Hop) -> Outcome {
        let (hook, (now, rest)) = (self.hook, pack(hop));
        Outcome(match stage {
            Stage::Decide => hop.decide(self, frame).0.into(),
            Stage::Enter if IS_FULL => hook.enter(now, rest),
            Stage::Enter => hook.lean_enter(now, rest),
            Stage::Resolve if IS_FULL => hook.resolve(now, rest),
            Stage::Resolve => hook.lean_resolve(now, rest),
            Stage::Trace if IS_FULL => hook.trace(now, rest),
            Stage::Trace => hook.lean_trace(now, rest),
            Stage::Rules if IS_FULL => hook.rules(now, rest),
            Stage::Rules => hop.outcome.0.into(),
            Stage::Leave if IS_FULL => hook.leave(now, rest),
            Stage::Leave => hook.lean_leave(now, rest),
        } as u16)
    }

    fn step(&self, step: Step, _: &impl Frame, hop: Hop) -> Outcome {
        let (hook, (now, rest)) = (self.hook, pack(hop));
        Outcome(match step {
            Step::Check => hook.check(now, rest),
            Step::ArpPath => hook.arp_path(now, rest),
            Step::HandUp => hook.hand_up(now, rest),
        } as u16)
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        TABLE.get(index)
    }

    fn notify_new_host(&self, key: Key) {
        ring::new_host(key);
    }

    fn learn(&self, sighting: Sighting) -> Result<(), Refusal> {
        let [first, second, third] = sighting.to_words();
        match self.hook.learn(first, second, third) {
            LEARNED => Ok(()),
            code if code == Refusal::LostRace as u32 => Err(Refusal::LostRace),
            code if code == Refusal::Moved as u32 => Err(Refusal::Moved),
            code if code == Refusal::HostLimit as u32 => Err(Refusal::HostLimit),
            code if code == Refusal::Contended as u32 => Err(Refusal::Contended),
            _ => Err(Refusal::TableFull),
        }
    }
}
