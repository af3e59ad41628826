//! The tasks that serve one program: the interpreter, the ring from the kernel, and the timers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use arppath_common::layout::Record;
use arppath_common::{Datapath, DropReason, PortId};
use arppath_grpc::p4::Sessions;
use arppath_grpc::program::Installation;
use arppath_net::Network;
use arppath_p4::{Diverted, Effect, Origin, Switch};
use arppath_v1model::{Report, Traits};
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::debug;

use crate::agent::engine::Remote;
use crate::agent::offload;
use crate::dataplane::{self, Ring, Tables};

/// Frames taken before the other tasks get a turn.
const BATCH: usize = 64;
const QUEUE_LEN: usize = 4096;
const TICK: Duration = Duration::from_millis(10);

/// What the engine is to do about a frame from a port, or from the controller.
pub(in crate::agent) type Deed = (Option<PortId>, Effect, usize);

pub(in crate::agent) struct Worker {
    pub(super) installation: Arc<Installation>,
    interpreter: Mutex<Switch>,
    tables: Tables,
    sessions: Arc<Sessions>,
    engine: Remote,
    inbox: mpsc::Sender<(Origin, Vec<u8>)>,
}

impl Worker {
    /// The tasks end when their set is dropped.
    pub(super) fn start(
        installation: Arc<Installation>,
        interpreter: Switch,
        ring: Ring,
        (tables, sessions, engine): (Tables, Arc<Sessions>, Remote),
    ) -> (Arc<Self>, JoinSet<Result<()>>) {
        let ((inbox, frames), mut tasks) = (mpsc::channel(QUEUE_LEN), JoinSet::new());
        let worker = Arc::new(Self {
            installation,
            interpreter: interpreter.into(),
            tables,
            sessions,
            engine,
            inbox,
        });
        tasks.spawn(worker.clone().read_ring(ring));
        tasks.spawn(worker.clone().read_inbox(frames));
        if worker.installation.has_timers() {
            tasks.spawn(worker.clone().keep_time());
        }
        if worker.installation.program().traits().has(Traits::READS_QUEUES) {
            tasks.spawn(worker.clone().watch_queues());
        }
        (worker, tasks)
    }

    fn interpreter(&self) -> MutexGuard<'_, Switch> {
        self.interpreter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes a frame from the engine, which must not wait. While the tables are being changed, no carried frame passes.
    pub(in crate::agent) fn divert(&self, what: Diverted, frame: &[u8]) -> bool {
        match what {
            Diverted::From(origin) => self.inbox.try_send((origin, frame.into())).is_ok(),
            Diverted::Carried(ingress) => {
                let patiently = |tries: u32| {
                    std::thread::sleep(tries * Duration::from_micros(20));
                    self.installation.try_state()
                };
                (0..10).find_map(patiently).is_some_and(|state| {
                    self.interpreter().lets_pass(
                        &state,
                        &self.tables,
                        ingress,
                        frame,
                        dataplane::now(),
                    )
                })
            }
        }
    }

    pub(super) async fn packet_out(&self, frame: Vec<u8>) -> Result<()> {
        let mut deeds = Vec::new();
        self.interpret(Origin::Controller, frame, &mut deeds);
        self.settle(deeds).await
    }

    pub(super) fn trace(&self, port: u16, frame: &[u8]) -> Vec<String> {
        let state = self.installation.state();
        self.interpreter().trace(&state, &self.tables, port, frame, dataplane::now())
    }

    fn interpret(&self, origin: Origin, frame: Vec<u8>, deeds: &mut Vec<Deed>) {
        let (state, len) = (self.installation.state(), frame.len());
        let effects =
            self.interpreter().process(&state, &self.tables, origin, frame, dataplane::now());
        drop(state);
        let ingress = origin.port();
        effects.into_iter().for_each(|effect| self.take_effect((ingress, effect, len), deeds));
    }

    /// Sees to what is for the controller or the log, and leaves the rest to the engine.
    fn take_effect(&self, (ingress, effect, len): Deed, deeds: &mut Vec<Deed>) {
        match effect {
            Effect::PacketIn(frame) => {
                let refused = self.installation.packet_in(&self.sessions, &frame).err();
                deeds.extend(refused.map(|reason| (ingress, Effect::Drop(reason), len)));
            }
            Effect::Digest(place, values) => {
                self.installation.digest(&self.sessions, place, values, dataplane::now().nanos())
            }
            Effect::Line(line) => debug!("{line}"),
            effect => deeds.push((ingress, effect, len)),
        }
    }

    /// Waiting for the engine keeps a flood of frames from filling its queue.
    async fn settle(&self, deeds: Vec<Deed>) -> Result<()> {
        if deeds.is_empty() {
            tokio::task::yield_now().await;
            return Ok(());
        }
        self.engine.call(|engine| engine.do_deeds(deeds)).await
    }

    async fn read_inbox(
        self: Arc<Self>,
        mut frames: mpsc::Receiver<(Origin, Vec<u8>)>,
    ) -> Result<()> {
        let mut batch = Vec::new();
        while frames.recv_many(&mut batch, BATCH).await > 0 {
            let mut deeds = Vec::new();
            batch.drain(..).for_each(|(origin, frame)| self.interpret(origin, frame, &mut deeds));
            self.settle(deeds).await?;
        }
        Ok(())
    }

    async fn read_ring(self: Arc<Self>, ring: Ring) -> Result<()> {
        // SAFETY: the ring owns its descriptor.
        let mut ring = unsafe { AsyncFd::register(ring) }.map_err(std::io::Error::from)?;
        loop {
            let (mut ready, mut deeds) = (ring.readable_mut().await?, Vec::new());
            while deeds.len() < BATCH {
                let Some((record, bytes)) = ready.get_inner_mut().pop() else {
                    ready.clear_ready();
                    break;
                };
                self.take_record(&record, bytes, &mut deeds);
                tokio::task::coop::consume_budget().await;
            }
            self.settle(deeds).await?;
        }
    }

    /// The interpreter and the controller get frames as they would be on a wire.
    fn take_record(&self, record: &Record, bytes: Vec<u8>, deeds: &mut Vec<Deed>) {
        let (Some(ingress), report) =
            (PortId::new(record.port as u8), Report::from_bits(record.detail))
        else {
            return;
        };
        if let Report::Digest(id) = report {
            let digest = self.installation.program().read_digest(id, &bytes);
            return digest.into_iter().for_each(|(place, values)| {
                self.take_effect((None, Effect::Digest(place, values), 0), deeds)
            });
        }
        let frames = offload::finish_behind_any(bytes, record.segment_size as usize)
            .unwrap_or_else(|batch| {
                deeds.push((Some(ingress), Effect::Drop(DropReason::TooBig), batch.len()));
                Vec::new()
            });
        for frame in frames {
            let len = frame.len();
            match report {
                Report::Departure(egress) => deeds.extend(
                    PortId::new(egress).map(|it| (Some(ingress), Effect::Send(it, frame), len)),
                ),
                Report::PacketIn => {
                    self.take_effect((Some(ingress), Effect::PacketIn(frame), len), deeds)
                }
                _ => self.interpret(Origin::Port(ingress), frame, deeds),
            }
        }
    }

    async fn keep_time(self: Arc<Self>) -> Result<()> {
        loop {
            sleep(TICK).await;
            self.installation.tick(&self.sessions, dataplane::now().nanos());
        }
    }

    async fn watch_queues(self: Arc<Self>) -> Result<()> {
        let (network, switch, memory) =
            (Network::current()?, self.tables.switch(), self.installation.state().memory().clone());
        loop {
            let (started, lengths) =
                (dataplane::now(), network.queue_lengths().unwrap_or_default());
            for port in PortId::all().filter(|&it| switch.port(it).ifindex() != 0) {
                let longest = lengths
                    .iter()
                    .filter(|it| it.0 == switch.port(port).ifindex())
                    .map(|it| it.1)
                    .max();
                memory
                    .books()
                    .depths
                    .get(usize::from(switch.number_of(port)))
                    .inspect(|it| it.set(longest.unwrap_or(0).into()));
            }
            // The kernel lists every queue of the namespace, which in a large lab takes a while.
            sleep(TICK.max(50 * (dataplane::now() - started))).await;
        }
    }
}
