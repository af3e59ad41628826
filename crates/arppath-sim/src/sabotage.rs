//! Broken rules, which show that the checker notices them.

use arppath_common::lanes::Lanes;
use arppath_common::networks::{Alias, Membership};
use arppath_common::rules::RuleMemory;
use arppath_common::telemetry::Sample;
use arppath_common::{
    BindingBucket, Bucket, Cause, Datapath, Frame, FrameMut, Hop, Key, MacAddr, Outcome, PortId,
    Refusal, Route, Sighting, Stage, Switch, Table,
};
use arppath_control::Memory;

/// A rule to break on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// Every copy of a flood wins its race.
    NoLock,
    /// Every reply overwrites an unlocked route to its sender, so replies that cross can form a loop.
    RepliesOverwrite,
    /// A port with no settings takes any tag and any address.
    TrustsHosts,
}

/// A switch's tables, and the rule that it breaks.
#[derive(Debug)]
pub(crate) struct Tables {
    pub(crate) memory: Memory,
    pub(crate) sabotage: Option<Sabotage>,
}

impl Datapath for Tables {
    fn switch(&self) -> &Switch {
        self.memory.switch()
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        self.memory.bucket(index)
    }

    fn rules(&self) -> Option<&RuleMemory> {
        self.memory.rules()
    }

    fn bindings(&self, index: u32) -> Option<&BindingBucket> {
        self.memory.bindings(index)
    }

    fn lanes(&self) -> Option<&Lanes> {
        self.memory.lanes()
    }

    fn alias(&self, key: Alias) -> Option<MacAddr> {
        self.memory.alias(key)
    }

    fn set_alias(&self, key: Alias, mac: Option<MacAddr>) -> bool {
        self.memory.set_alias(key, mac)
    }

    fn notify_sample(&self, frame: &impl Frame, ingress: PortId, sample: Sample) {
        self.memory.notify_sample(frame, ingress, sample);
    }

    fn run(&self, stage: Stage, frame: &mut impl FrameMut, hop: Hop) -> Outcome {
        let is_plain = self.switch().port(hop.ingress).membership() == Membership::default();
        let is_skipped =
            self.sabotage == Some(Sabotage::TrustsHosts) && stage == Stage::Enter && is_plain;
        if is_skipped { hop.outcome } else { stage.run(self, frame, hop) }
    }

    fn notify_new_host(&self, key: Key) {
        self.memory.notify_new_host(key);
    }

    fn learn(&self, sighting: Sighting) -> Result<(), Refusal> {
        let Sighting { source, port, now, flood, from_host, .. } = sighting;
        let cause = match self.sabotage {
            Some(Sabotage::NoLock) if !from_host && flood != 0 => Cause::Flood,
            Some(Sabotage::RepliesOverwrite)
                if !from_host && flood == 0 && !Table::new(self, now).get(source).is_locked() =>
            {
                Cause::Unicast
            }
            _ => return sighting.learn(self),
        };
        Table::new(self, now)
            .update(source, |entry| Ok(entry.succeeded_by(Route::via(port, cause, now))))
            .map(drop)
    }
}
