//! A program that runs in the interpreter.

use std::collections::HashMap;

use arppath_common::{Datapath, DropReason, Instant, PortId, Verdict};
use arppath_v1model::{Job, Paths, Progress, Work, step};

use crate::interpret::Sharing;
use crate::machine::{Answer, Native, Passage};
use crate::{Effect, State};

/// Where a frame comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It has arrived on a port.
    Port(PortId),
    /// It is a packet-out, and so arrives on the CPU port.
    Controller,
    /// It arrived on a port, and has been with ARP-Path's control logic, which has reached a verdict.
    Released(PortId, Verdict),
}

impl Origin {
    /// The port that it arrived on.
    pub fn port(self) -> Option<PortId> {
        match self {
            Self::Port(port) | Self::Released(port, _) => Some(port),
            Self::Controller => None,
        }
    }
}

/// Room for the interpreter to work in.
#[derive(Debug)]
pub struct Switch {
    work: Box<Work>,
    waiting: Box<[Job]>,
    cpu_port: u16,
    random: fastrand::Rng,
}

impl Switch {
    /// `seed` decides what `random` gives, and the order of floods.
    pub fn new(cpu_port: u16, seed: u64) -> Self {
        // SAFETY: both are all integers.
        let (work, waiting) = unsafe {
            (
                Box::new_zeroed().assume_init(),
                Box::new_zeroed_slice(Work::MAX_WAITING as usize + 1).assume_init(),
            )
        };
        Self { work, waiting, cpu_port, random: fastrand::Rng::with_seed(seed) }
    }

    /// Runs a frame through a program, on a switch whose ports and paths are in `datapath`.
    pub fn process(
        &mut self,
        state: &State,
        datapath: &impl Datapath,
        origin: Origin,
        mut frame: Vec<u8>,
        now: Instant,
    ) -> Vec<Effect> {
        let (ingress, answer) = match origin {
            Origin::Controller => (None, Answer::Dry),
            Origin::Released(ingress, verdict) => (Some(ingress), Answer::Given(verdict)),
            Origin::Port(ingress) if !state.program().uses_paths() => (Some(ingress), Answer::Dry),
            Origin::Port(ingress) => match (Paths { datapath, ingress, now }).admit(&mut frame) {
                Ok(is_marked) => (Some(ingress), Answer::Live { is_marked }),
                Err(Verdict::Punt(punt)) => return vec![Effect::Punt(punt, frame)],
                Err(Verdict::Drop(reason)) => return vec![Effect::Drop(reason)],
                Err(_) => return vec![Effect::Drop(DropReason::PortClosed)],
            },
        };
        let number = ingress.map_or(self.cpu_port, |it| datapath.switch().number_of(it));
        self.run(
            state,
            Arrival { datapath, ingress, number, frame: &frame, now },
            answer,
            Mode::Live,
        )
    }

    /// Says what would become of a frame from the port with this number. It changes nothing.
    pub fn trace(
        &mut self,
        state: &State,
        datapath: &impl Datapath,
        number: u16,
        frame: &[u8],
        now: Instant,
    ) -> Vec<String> {
        let arrival =
            Arrival { datapath, ingress: datapath.switch().numbered(number), number, frame, now };
        lines(self.run(state, arrival, Answer::Dry, Mode::Trace))
    }

    /// The same, but it is counted, and it writes registers. It is for a program that has no ports.
    pub fn rehearse(
        &mut self,
        state: &State,
        datapath: &impl Datapath,
        number: u16,
        frame: &[u8],
        now: Instant,
    ) -> Vec<String> {
        lines(self.run(
            state,
            Arrival { datapath, ingress: None, number, frame, now },
            Answer::Dry,
            Mode::Rehearsal,
        ))
    }

    /// Whether a program would let ARP-Path have a frame that is carried through this switch.
    pub fn lets_pass(
        &mut self,
        state: &State,
        datapath: &impl Datapath,
        ingress: PortId,
        frame: &[u8],
        now: Instant,
    ) -> bool {
        let arrival = Arrival {
            datapath,
            ingress: Some(ingress),
            number: datapath.switch().number_of(ingress),
            frame,
            now,
        };
        let effects = self.run(
            state,
            arrival,
            Answer::Given(Verdict::Punt(arppath_common::Punt::Carry)),
            Mode::Trace,
        );
        effects.iter().any(|it| matches!(it, Effect::Punt(..)))
    }

    fn run<D: Datapath>(
        &mut self,
        state: &State,
        arrival: Arrival<D>,
        answer: Answer,
        mode: Mode,
    ) -> Vec<Effect> {
        let Arrival { datapath, ingress, number, frame, now } = arrival;
        let (work, held) = (&mut *self.work, frame.len().min(Job::MAX_HEAD));
        work.job.head[..held].copy_from_slice(&frame[..held]);
        work.set_time(now.nanos(), state.memory().books().epoch.get());
        work.segments = 1;
        work.begin(number, held, frame.len());
        let (is_traced, random, effects) = (mode != Mode::Live, &mut self.random, Vec::new());
        let passage = Passage { datapath, ingress, frame, now, answer, is_traced, random, effects };
        let sharing =
            if mode == Mode::Trace { Sharing::Dry(HashMap::new()) } else { Sharing::Live };
        let mut machine = Native {
            state,
            work,
            waiting: &mut self.waiting,
            cpu_port: self.cpu_port,
            passage,
            sharing,
        };
        while step(&mut machine) == Progress::Unfinished {}
        machine.passage.effects
    }
}

struct Arrival<'a, D> {
    datapath: &'a D,
    ingress: Option<PortId>,
    number: u16,
    frame: &'a [u8],
    now: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Live,
    Rehearsal,
    Trace,
}

fn lines(effects: Vec<Effect>) -> Vec<String> {
    effects
        .into_iter()
        .filter_map(|it| if let Effect::Line(line) = it { Some(line) } else { None })
        .collect()
}
