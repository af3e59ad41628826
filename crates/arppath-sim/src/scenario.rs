//! A run's inputs, and what comes of it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Sabotage;
use arppath_topology::Topology;
use serde::Serialize;

/// One run's inputs. The same scenario always gives the same report.
#[derive(Clone, Copy, Debug)]
pub struct Scenario<'a> {
    /// The network.
    pub topology: &'a Topology,
    /// Decides everything else.
    pub seed: u64,
    /// How long the faults go on, in simulated time.
    pub duration: Duration,
    /// A rule to break on purpose.
    pub sabotage: Option<Sabotage>,
}

/// More about a run.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// How many ordinary switches and hubs are added to the topology.
    pub ordinary_switches: u8,
    /// Links get parallel cables, which form bundles.
    pub bundles: bool,
    /// Switches have multipath: all of them in half of the runs, and some in the others.
    pub multipath: bool,
    /// A run that breaks a promise is cut down to the faults and frames that it takes.
    pub shrink: bool,
}

/// What the protocol promises. `docs/protocol.md` has the wording.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs, reason = "see above")]
pub enum Promise {
    NoStorm,
    ExactlyOnce,
    NoLastingLoop,
    Reach,
    Transparent,
    FailSafe,
    Isolation,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Violation {
    /// Which.
    pub promise: Promise,
    /// How.
    pub detail: String,
    /// The faults until then, and the last events that concern the address involved.
    pub trace: Vec<String>,
}

/// What happened in a run.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Report {
    pub seed: u64,
    pub events: u64,
    pub frames_sent: u64,
    pub frames_delivered: u64,
    pub control_frames: u64,
    /// How many faults there were of each kind.
    pub faults: BTreeMap<&'static str, u64>,
    /// How many frames the switches dropped for each reason.
    pub drops: BTreeMap<&'static str, u64>,
    /// Runs with a passing duplicate or loop in a situation that no switch can
    /// recognise. `docs/simulator.md` describes them.
    pub excused: u64,
    pub violation: Option<Violation>,
}

/// Sees each frame that enters a cable: the time, the sender's interface, and the bytes.
pub type Observer<'a> = &'a mut dyn FnMut(Duration, &str, &[u8]);
