//! What the pipeline needs from whatever runs it.

use crate::lanes::{Lanes, Spread};
use crate::networks::Alias;
use crate::rules::{RuleMemory, Scratch};
use crate::snooping::{Groups, Traffic};
use crate::telemetry::Sample;
use crate::{
    BindingBucket, Bucket, Frame, FrameMut, Hop, Instant, Key, MacAddr, Outcome, PortId, Refusal,
    Sighting, Stage, Step, Switch, Transit, Verdict,
};

/// Where a data plane keeps its tables: BPF maps in the kernel, plain memory elsewhere.
pub trait Datapath: Sized {
    /// The settings and ports.
    fn switch(&self) -> &Switch;

    /// One bucket of the path table, for an `index` below [`Settings::buckets`](crate::Settings::buckets).
    fn bucket(&self, index: u32) -> Option<&Bucket>;

    /// One bucket of the cache of IP addresses, for an `index` below [`Binding::buckets`](crate::Binding::buckets).
    fn bindings(&self, index: u32) -> Option<&BindingBucket>;

    /// The rules, if there have ever been any.
    fn rules(&self) -> Option<&RuleMemory>;

    /// The address that a key leads to.
    fn alias(&self, key: Alias) -> Option<MacAddr>;

    /// Sets or removes that address, and says whether it could. Only the control logic does so.
    fn set_alias(&self, key: Alias, mac: Option<MacAddr>) -> bool;

    /// Tells the control logic of a new host on an edge port. The sweep makes up for a lost notice.
    fn notify_new_host(&self, key: Key);

    /// Hands the control logic the first [`SAMPLE_LEN`](crate::telemetry::SAMPLE_LEN) bytes of a frame.
    fn notify_sample(&self, frame: &impl Frame, ingress: PortId, sample: Sample);

    /// The memory for bundles and multipath. With none, each port stands alone.
    fn lanes(&self) -> Option<&Lanes> {
        None
    }

    /// Another member of the bundle of a port that has closed.
    fn heir(&self, port: PortId) -> Option<PortId> {
        self.lanes()?.heir(self.switch(), port)
    }

    /// The memory for snooping. With none, all multicast floods.
    fn groups(&self) -> Option<&Groups> {
        None
    }

    /// Whether it can have rules, the proxy, and ports in networks. A lean one has no code for them.
    fn is_full(&self) -> bool {
        true
    }

    /// Whether the queue to the control logic is too full for a frame with no path.
    fn is_control_behind(&self) -> bool {
        false
    }

    /// The time on the finest clock that there is.
    fn clock(&self, now: Instant) -> Instant {
        now
    }

    /// Lends `task` room to work in.
    fn with_scratch<T>(&self, task: impl FnOnce(&mut Scratch) -> T) -> Option<T> {
        Some(task(&mut Scratch::default()))
    }

    /// Calls [`Stage::run`]. The kernel does so through a function that is verified apart.
    fn run(&self, stage: Stage, frame: &mut impl FrameMut, hop: Hop) -> Outcome {
        stage.run(self, frame, hop)
    }

    /// Calls [`Step::take`], likewise.
    fn step(&self, step: Step, frame: &impl Frame, hop: Hop) -> Outcome {
        step.take(self, frame, hop)
    }

    /// Calls [`Sighting::learn`], likewise.
    fn learn(&self, sighting: Sighting) -> Result<(), Refusal> {
        sighting.learn(self)
    }

    /// Calls [`Transit::decide`], likewise.
    fn pass(&self, transit: Transit) -> Verdict {
        transit.decide(self)
    }

    /// Calls [`Spread::find`], likewise.
    fn spread(&self, frame: &impl Frame, egress: PortId, now: Instant) -> Spread {
        Spread::find(self, frame, egress, now)
    }

    /// Calls [`Traffic::is_snooped`], likewise.
    fn is_snooped(&self, frame: &impl Frame, now: Instant) -> bool {
        Traffic::is_snooped(self, frame, now)
    }
}
