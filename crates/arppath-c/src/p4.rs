//! A P4 program in the place of a switch's pipeline.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};

use arppath_common::{Instant, PortId, Settings};
use arppath_control::{Memory, Native};
use arppath_p4::{Diversion, Diverted, Effect, Origin, Program, State};

use crate::boundary::Result;
use crate::news::{News, may_be_held};

const CPU_PORT: u16 = 255;

pub(crate) struct P4 {
    /// The control logic asks it about frames that are carried through the switch.
    running: Arc<Mutex<(State, arppath_p4::Switch)>>,
    /// The frames that the control logic has held, and let go.
    released: mpsc::Receiver<(Origin, Vec<u8>)>,
    pub(crate) news: VecDeque<News>,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A program, with its tables filled.
pub(crate) fn load(json: &[u8], commands: &[u8], now: Instant) -> Result<State> {
    let json = arppath_text::decode(json).map_err(|why| format!("the program: {why}"))?;
    let commands = arppath_text::decode(commands).map_err(|why| format!("the commands: {why}"))?;
    let loaded = Program::load(&json).and_then(|program| State::alone(program, now.nanos()));
    let mut state = loaded.map_err(|why| format!("the program: {why}"))?;
    for (number, line) in (1..).zip(commands.lines()) {
        arppath_p4::command(&mut state, line, now.nanos())
            .map_err(|why| format!("line {number} of the commands: {why}"))?;
    }
    Ok(state)
}

impl P4 {
    pub(crate) fn start(
        state: State,
        native: &mut Native,
        seed: u64,
        settings: &Settings,
        now: Instant,
    ) -> Self {
        let running = Arc::new(Mutex::new((state, arppath_p4::Switch::new(CPU_PORT, seed))));
        let (shared, (release, released)) = (running.clone(), mpsc::channel());
        // The control logic has the real tables in hand when it asks, and the answer needs none.
        let no_tables = Memory::new(&Settings { table_size: 1, ..*settings }, seed);
        let divert = move |what, frame: &[u8]| match what {
            Diverted::From(origin) => release.send((origin, frame.into())).is_ok(),
            Diverted::Carried(ingress) => {
                let (state, interpreter) = &mut *lock(&shared);
                interpreter.lets_pass(state, &no_tables, ingress, frame, now)
            }
        };
        native.tell(now, |control| control.set_detour(Box::new(Diversion(divert))));
        Self { running, released, news: VecDeque::new() }
    }

    pub(crate) fn uses_paths(&self) -> bool {
        lock(&self.running).0.program().uses_paths()
    }

    pub(crate) fn takes(&self, frame: &[u8]) -> bool {
        lock(&self.running).0.program().takes(frame)
    }

    pub(crate) fn command(&self, line: &str, now: Instant) -> Result<String> {
        let state = &mut lock(&self.running).0;
        let answer = arppath_p4::command(state, line, now.nanos()).map_err(|why| why.message);
        // Nothing keeps a journal of them.
        state.take_changes();
        answer
    }

    pub(crate) fn set_queue_depth(&self, port: PortId, frames: u32) {
        lock(&self.running).0.memory().books().depths[usize::from(port.get())].set(frames.into());
    }

    /// Says whether the control logic has the frame now.
    pub(crate) fn process(
        &mut self,
        native: &mut Native,
        origin: Origin,
        frame: &[u8],
        now: Instant,
    ) -> bool {
        let (program, effects) = {
            let (state, interpreter) = &mut *lock(&self.running);
            let tables = native.control().datapath();
            (state.program().clone(), interpreter.process(state, tables, origin, frame.into(), now))
        };
        let ingress = origin.port();
        let port = ingress.map_or(CPU_PORT.into(), |it| it.get().into());
        let mut is_held = false;
        for effect in effects {
            match (effect, ingress) {
                (Effect::Send(egress, frame), _) => self.news.push_back(News::send(egress, frame)),
                (Effect::PacketIn(frame), _) => self.news.push_back(News::packet_in(port, frame)),
                (Effect::Drop(reason), _) => {
                    self.news.push_back(News::drop(port, frame.into(), reason))
                }
                (Effect::Digest(place, values), _) => {
                    let values: Vec<_> = values.iter().map(|it| format!("{it:#x}")).collect();
                    self.news.push_back(News::digest(
                        port,
                        &program.digests[place].name,
                        values.join(" "),
                    ));
                }
                (Effect::Punt(punt, frame), Some(ingress)) => {
                    is_held |= may_be_held(punt);
                    native.tell(now, |control| control.receive(ingress, punt, frame, now));
                }
                _ => {}
            }
        }
        if native.control().datapath().has_notices() {
            native.tell(now, |_| ());
        }
        is_held
    }

    /// Runs what the control logic has let go.
    pub(crate) fn settle(&mut self, native: &mut Native, now: Instant) {
        while let Ok((origin, frame)) = self.released.try_recv() {
            self.process(native, origin, &frame, now);
        }
    }
}
