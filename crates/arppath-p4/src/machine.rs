//! The interpreter, as the traffic manager sees it.

use std::collections::HashMap;

use arppath_common::layout::HEADER_LEN;
use arppath_common::{
    Datapath, DropReason, FloodOrder, Instant, Key, MacAddr, PortId, Punt, Table, Verdict,
    is_for_group,
};
use arppath_v1model::{Job, Machine, Method, Paths, Replicas, Standard, Traits, Work, block};
use num_bigint::BigUint;

use crate::State;
use crate::interpret::{Interpreter, Sharing, Surroundings};

/// Something that comes of a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// A copy leaves on this port.
    Send(PortId, Vec<u8>),
    /// One goes to the controller.
    PacketIn(Vec<u8>),
    /// The values of the digest in this place.
    Digest(usize, Vec<BigUint>),
    /// A copy goes nowhere.
    Drop(DropReason),
    /// ARP-Path's control logic is to have this frame.
    Punt(Punt, Vec<u8>),
    /// A line of a trace, or of the program's log.
    Line(String),
}

/// How the extern answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// By the protocol. The frame may have had the mark of a flood.
    Live { is_marked: bool },
    /// From the table as it is, which learns nothing.
    Dry,
    /// With what the control logic has decided.
    Given(Verdict),
}

/// One frame, and the switch that it is in.
pub(crate) struct Passage<'a, D> {
    pub(crate) datapath: &'a D,
    /// With none it comes from the controller.
    pub(crate) ingress: Option<PortId>,
    pub(crate) frame: &'a [u8],
    pub(crate) now: Instant,
    pub(crate) answer: Answer,
    pub(crate) is_traced: bool,
    pub(crate) random: &'a mut fastrand::Rng,
    pub(crate) effects: Vec<Effect>,
}

impl<'a, D: Datapath> Passage<'a, D> {
    /// A frame from the controller comes from a port that does not exist.
    fn paths(&self) -> Option<Paths<'a, D>> {
        let unused =
            || PortId::all().filter(|&it| self.datapath.switch().port(it).ifindex() == 0).last();
        Some(Paths {
            datapath: self.datapath,
            ingress: self.ingress.or_else(unused)?,
            now: self.now,
        })
    }

    fn decide(&self, port: Option<u64>, method: Method, address: MacAddr) -> Option<Verdict> {
        let is_flood = method == Method::Flood || is_for_group(&self.frame);
        match (self.answer, self.ingress) {
            (Answer::Live { is_marked }, Some(ingress)) => {
                let named = port.map_or(Some(ingress), |it| {
                    self.datapath.switch().numbered(it.try_into().ok()?)
                });
                let Some(ingress) = named else { return Some(DropReason::NoPort.into()) };
                Paths { ingress, ..self.paths()? }.decide(&self.frame, method, address, is_marked)
            }
            _ if method == Method::PathReply => None,
            (Answer::Given(verdict), _) => Some(verdict),
            // With no port to lock its source to, it would come back and win again.
            (_, None) if is_flood => Some(DropReason::LostRace.into()),
            _ if is_flood => Some(Verdict::Flood),
            _ => {
                let entry = Table::new(self.datapath, self.now).get(Key::new(address));
                Some(entry.port().map_or(DropReason::NoPort.into(), Verdict::Forward))
            }
        }
    }
}

impl<D: Datapath> Surroundings for Passage<'_, D> {
    fn random(&mut self) -> u64 {
        self.random.u64(..)
    }

    fn call(&mut self, work: &mut Work, method: Method) {
        let (port, Some(paths)) = (method.port(work), self.paths()) else { return };
        paths.call(work, &self.frame, method, |method, address| self.decide(port, method, address));
        if self.is_traced {
            self.say(format!("  ArpPath: {method:?}"));
        }
    }

    fn listens(&self, is_logged: bool) -> bool {
        is_logged || self.is_traced
    }

    fn say(&mut self, line: String) {
        self.effects.push(Effect::Line(line));
    }
}

pub(crate) struct Native<'a, D> {
    pub(crate) state: &'a State,
    pub(crate) work: &'a mut Work,
    pub(crate) waiting: &'a mut [Job],
    pub(crate) cpu_port: u16,
    pub(crate) passage: Passage<'a, D>,
    pub(crate) sharing: Sharing,
}

impl<D: Datapath> Native<'_, D> {
    /// What has been emitted, and as much of the rest as the program has not cut.
    fn deparsed(&self) -> Vec<u8> {
        let (frame, emitted) = (self.passage.frame, self.work.job.get(Standard::Emitted) as usize);
        let mut whole =
            [&self.work.out[..emitted], &frame[frame.len() - self.work.job.rest()..]].concat();
        whole.truncate(self.work.lengths()[1]);
        whole
    }

    fn depart(&self, port: u32, mut frame: Vec<u8>) -> Result<Option<Effect>, DropReason> {
        let switch = self.passage.datapath.switch();
        let egress =
            self.state.memory().books().port(switch, port.into()).ok_or(DropReason::NoPort)?;
        if frame.len() < HEADER_LEN {
            return Err(DropReason::Runt);
        }
        let paths = self.passage.paths().filter(|_| self.traits().has(Traits::USES_PATHS));
        match paths.map_or(Verdict::Forward(egress), |it| {
            it.depart(&mut frame, egress, self.work.job.is_flooded())
        }) {
            Verdict::Forward(egress) => Ok(Some(Effect::Send(egress, frame))),
            Verdict::Drop(reason) => Err(reason),
            _ => Ok(None),
        }
    }
}

impl<D: Datapath> Machine for Native<'_, D> {
    const CAN_COPY: bool = true;

    fn traits(&self) -> Traits {
        self.state.program().traits().with_cpu_port(self.cpu_port)
    }

    fn work(&mut self) -> &mut Work {
        self.work
    }

    fn run(&mut self, blocks: u32) {
        // Ingress has had such a frame once, and has counted it and made its clones.
        let is_repeat =
            matches!(self.passage.answer, Answer::Given(_)) && blocks & block::INGRESS != 0;
        let (books, traits) = (self.state.memory().books(), self.state.program().traits());
        let takes_turns = block::take_turns(blocks, traits);
        let mut dry = Sharing::Dry(HashMap::new());
        let sharing = if is_repeat { &mut dry } else { &mut self.sharing };
        let mut interpreter = Interpreter {
            state: self.state,
            work: self.work,
            sharing,
            surroundings: &mut self.passage,
            turns: 0,
        };
        let chosen = self.state.program().blocks.iter().filter(|it| it.0 & blocks != 0);
        if takes_turns {
            books.lock();
        }
        chosen.for_each(|(_, graph)| interpreter.run(graph));
        if takes_turns {
            books.unlock();
        }
        if is_repeat {
            [Standard::Clone, Standard::Digest].into_iter().for_each(|it| self.work.job.set(it, 0));
        }
    }

    fn put_aside(&mut self, place: u32) {
        self.waiting[place as usize]
            .copy_from(&self.work.job, self.state.program().traits().state_len());
    }

    fn take_up(&mut self, place: u32) {
        self.work
            .job
            .copy_from(&self.waiting[place as usize], self.state.program().traits().state_len());
    }

    fn replicas(&self, list: u32) -> Option<&Replicas> {
        self.state.replication().lists.get(&list).map(Box::as_ref)
    }

    fn list_flood(&mut self) {
        if let Some(paths) = self.passage.paths() {
            let Passage { frame, random, .. } = &mut self.passage;
            paths.list_flood(self.work, frame, &mut FloodOrder::default(), || random.u32(..));
        }
    }

    fn number_of(&self, port: PortId) -> u16 {
        self.passage.datapath.switch().number_of(port)
    }

    fn queue_depth(&self, port: u32) -> u64 {
        self.state.memory().books().depths.get(port as usize).map_or(0, |it| it.get())
    }

    fn send(&mut self, port: u32, _: bool) {
        let frame = self.deparsed();
        if self.passage.is_traced {
            self.passage.say(format!("sent to port {port}: {}", hex::encode(&frame)));
        } else if port == u32::from(self.cpu_port) {
            self.passage.effects.push(Effect::PacketIn(frame));
        } else {
            let effect =
                self.depart(port, frame).unwrap_or_else(|reason| Some(Effect::Drop(reason)));
            self.passage.effects.extend(effect);
        }
    }

    fn digest(&mut self, id: u32) {
        let emitted = &self.work.out[..self.work.job.get(Standard::Emitted) as usize];
        let Some((place, values)) = self.state.program().read_digest(id, emitted) else { return };
        if self.passage.is_traced {
            let values: Vec<_> = values.iter().map(|it| format!("{it:#x}")).collect();
            self.passage.say(format!(
                "digest {}: {}",
                self.state.program().digests[place].name,
                values.join(", ")
            ));
        } else {
            self.passage.effects.push(Effect::Digest(place, values));
        }
    }

    fn punt(&mut self, punt: Punt) {
        self.passage.effects.push(Effect::Punt(punt, self.passage.frame.into()));
    }

    fn discard(&mut self, reason: DropReason) {
        if self.passage.is_traced {
            self.passage.say(format!("dropped: {}", reason.name()));
        } else {
            self.passage.effects.push(Effect::Drop(reason));
        }
    }

    fn note_timeout(&mut self) {
        if matches!(self.sharing, Sharing::Live) {
            self.state.memory().books().parser_timeouts.add(1);
        }
    }
}
