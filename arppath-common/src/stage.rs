//! The pipeline's stages, in a form that the kernel can call as functions of their own.

use crate::{
    Datapath, DropReason, FrameMut, Instant, PortId, Punt, Verdict, networks, pipeline, proxy,
    rules, telemetry,
};

/// A part of the pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Takes any mark off a frame, and gives a host's frame the form that its network has inside the fabric.
    Enter,
    /// The operator's rules.
    Rules,
    /// ARP-Path.
    Decide,
    /// Learns from ARP and neighbour discovery, and may answer them.
    Resolve,
    /// Adds or removes telemetry.
    Trace,
    /// Undoes `Enter`, for a port that is in the frame's network.
    Leave,
}

impl Stage {
    /// Runs the stage. Only [`Datapath::run`] calls this.
    pub fn run(self, datapath: &impl Datapath, frame: &mut impl FrameMut, hop: Hop) -> Outcome {
        match self {
            Self::Enter => pipeline::enter(datapath, frame, hop.ingress),
            Self::Rules => rules::enforce(datapath, frame, hop),
            Self::Decide => pipeline::decide(datapath, frame, hop),
            Self::Resolve => proxy::resolve(datapath, frame, hop).unwrap_or(hop.outcome),
            Self::Trace => telemetry::trace(datapath, frame, hop),
            Self::Leave => networks::leave(datapath, frame, hop.outcome),
        }
    }
}

/// A frame's passage through one switch.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    /// Where it arrived.
    pub ingress: PortId,
    /// When.
    pub now: Instant,
    /// What the stages so far have made of it.
    pub outcome: Outcome,
}

/// A [`Verdict`], or none yet. It is one number, which a BPF call can pass and return.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome(pub u16);

impl Outcome {
    /// No verdict yet.
    pub const OPEN: Self = Self(0);

    /// The verdict, if there is one.
    pub fn verdict(self) -> Option<Verdict> {
        Verdict::from_code(self.0)
    }

    /// The port, if the verdict is to forward.
    pub fn egress(self) -> Option<PortId> {
        PortId::new(self.0 as u8).filter(|&port| self == Verdict::Forward(port).into())
    }

    /// The reason, if the verdict is to punt.
    pub fn punt(self) -> Option<Punt> {
        Punt::from_code(self.0 as u8).filter(|&punt| self == Verdict::Punt(punt).into())
    }

    /// Whether the verdict is to drop.
    pub fn is_drop(self) -> bool {
        self.0 >> 8 == Self::from(DropReason::Rule).0 >> 8
    }
}

impl From<Verdict> for Outcome {
    fn from(verdict: Verdict) -> Self {
        Self(verdict.code())
    }
}

impl From<DropReason> for Outcome {
    fn from(reason: DropReason) -> Self {
        Verdict::Drop(reason).into()
    }
}
