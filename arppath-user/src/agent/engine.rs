//! The loop that joins the control logic to sockets and the clock.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use arppath_common::layout::{AGENT_MARK, Record};
use arppath_common::telemetry::Sample;
use arppath_common::{Cast, Counters, DropReason, Key, PortId, Punt, Verdict};
use arppath_control::{Action, Control, MemberState, Notice, Status};
use arppath_grpc::p4::Sessions;
use arppath_net::PacketSocket;
use crossbeam_channel::{Receiver, Sender};
use polling::{Event, Events, PollMode, Poller};
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tracing::{info, warn};

use super::carrier::Carriers;
use super::interfaces::PortSet;
use super::notices::Notices;
use super::offload;
use super::roster::Roster;
use super::rulebook::Rulebook;
use super::waiting::Waiting;
use crate::api::Captured;
use crate::dataplane::{self, Hook, Ring, Tables};

/// Poll keys. A port's AF_XDP sockets have its number.
const RINGS: usize = 256;
const LINK_NOTICES: usize = 257;
const ADDRESS_NOTICES: usize = 258;
const XDP_NOTICES: usize = 259;

/// Frames taken from one queue before the others, and the timers, get their turn.
const CONTROL_BATCH: usize = 256;
const DATA_BATCH: usize = 64;

/// The switch says that it is ready when no port is still listening, or after this long.
const READY_PATIENCE: Duration = Duration::from_millis(150);

/// A frame this long after the carrier went shows that it is back, before the kernel says so.
const STALE_FRAMES: Duration = Duration::from_millis(20);

type Taker = Box<dyn Fn(PortId, &[u8]) -> Option<bool> + Send>;
type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// Has the engine do things, from another thread.
#[derive(Clone)]
pub(super) struct Remote {
    jobs: Sender<Job>,
    poller: Arc<Poller>,
}

impl Remote {
    /// Does nothing if the engine has ended.
    pub(super) fn post(&self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        if self.jobs.send(Box::new(job)).is_ok() {
            // Failing this, the engine still wakes for its next timer.
            let _ = self.poller.notify();
        }
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        self.post(move |engine| drop(answer.send(job(engine))));
        answered.await.context("the switch is stopping")
    }
}

pub(super) struct Engine {
    pub(super) control: Control<Tables>,
    pub(super) ports: PortSet,
    pub(super) waiting: Waiting,
    pub(super) notices: Notices,
    pub(super) carriers: Carriers,
    /// What the agent itself sent and dropped, for each [`Cast`].
    pub(super) counters: Box<[Counters; 3]>,
    /// Gets the frames that it sends and drops, during a capture.
    pub(super) tap: Option<mpsc::Sender<Captured>>,
    pub(super) rulebook: Arc<Rulebook>,
    /// The controllers, which get the packet-ins.
    pub(super) sessions: Arc<Sessions>,
    /// Told of each change to a port or a setting.
    pub(super) events: watch::Sender<()>,
    /// Gets the telemetry reports too.
    pub(super) reports: broadcast::Sender<Vec<u8>>,
    /// An OpenFlow or P4 switch that does not use ARP-Path has only edge ports, which send none.
    pub(super) sends_hellos: bool,
    /// Takes the frames that AF_XDP brings for a P4 program, and says whether it had room.
    pub(super) program: Option<Taker>,
    /// How each port of a bond stood when that was last logged.
    pub(super) members: BTreeMap<PortId, MemberState>,
    roster: Roster,
    control_ring: Ring,
    data_ring: Ring,
    socket: PacketSocket,
    poller: Arc<Poller>,
    jobs: Receiver<Job>,
    stopping: bool,
}

impl Drop for Engine {
    /// Restores the interfaces after an error or a panic too.
    fn drop(&mut self) {
        if let Err(error) = self.close_all() {
            warn!("{error:#}");
        }
    }
}

impl Engine {
    pub(super) fn new(
        mut control: Control<Tables>,
        ports: PortSet,
        notices: Notices,
        rulebook: Rulebook,
        sessions: Sessions,
    ) -> Result<(Self, Remote)> {
        let (sender, jobs) = crossbeam_channel::unbounded();
        let remote = Remote { jobs: sender, poller: Arc::new(Poller::new()?) };
        let shared = ports.dataplane.clone();
        let mut dataplane = shared.lock();
        let engine = Self {
            roster: Roster::open(&ports.config.name, &mut control)?,
            reports: broadcast::Sender::new(256),
            control,
            carriers: Carriers::default(),
            counters: Box::default(),
            tap: None,
            sends_hellos: true,
            program: None,
            members: BTreeMap::new(),
            rulebook: rulebook.into(),
            sessions: sessions.into(),
            events: watch::Sender::default(),
            control_ring: Ring(dataplane.take_map("CONTROL_RING")?.try_into()?),
            data_ring: Ring(dataplane.take_map("DATA_RING")?.try_into()?),
            ports,
            socket: PacketSocket::sender().context("cannot open a packet socket")?,
            notices,
            waiting: Waiting::default(),
            poller: remote.poller.clone(),
            jobs,
            stopping: false,
        };
        drop(dataplane);
        engine.watch(engine.control_ring.as_fd(), RINGS)?;
        engine.watch(engine.data_ring.as_fd(), RINGS)?;
        engine.watch(engine.notices.links.as_fd(), LINK_NOTICES)?;
        engine.watch(engine.notices.addresses.as_fd(), ADDRESS_NOTICES)?;
        engine.notices.xdp.iter().try_for_each(|it| engine.watch(it.as_fd(), XDP_NOTICES))?;
        engine.socket.set_mark(AGENT_MARK).context("cannot mark the agent's frames")?;
        let poster = remote.clone();
        engine.carriers.poll(move |port, up, read_at| {
            poster.post(move |engine| {
                if engine.ports.open.get(&port).is_some_and(|open| open.carrier_at < read_at) {
                    engine.set_carrier(port, up);
                }
            });
        })?;
        Ok((engine, remote))
    }

    pub(super) fn watch(&self, fd: BorrowedFd, key: usize) -> Result<()> {
        // SAFETY: epoll forgets a descriptor when it closes, and none of these is duplicated.
        Ok(unsafe {
            self.poller.add_with_mode(fd.as_raw_fd(), Event::readable(key), PollMode::Level)
        }?)
    }

    pub(super) fn stop(&mut self) {
        self.stopping = true;
    }

    pub(super) fn run(&mut self, on_ready: impl FnOnce()) -> Result<()> {
        // Repairs should not queue behind the load that they serve. Without the right, they do.
        // SAFETY: the call has no preconditions. On Linux it affects this thread alone.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -10) };
        let outcome = self.turn_until_stopped(on_ready);
        if self.ports.config.pin.is_some() {
            info!("the switch is pinned and goes on forwarding; `arppath clean` ends that");
        }
        self.close_all().and(outcome)
    }

    fn turn_until_stopped(&mut self, on_ready: impl FnOnce()) -> Result<()> {
        let (started, mut on_ready) = (dataplane::now(), Some(on_ready));
        let mut events = Events::new();
        while !self.stopping {
            events.clear();
            let deadline =
                self.waiting.deadline().into_iter().fold(self.control.deadline(), Ord::min);
            self.poller.wait(&mut events, Some(deadline - dataplane::now()))?;
            self.turn(&events)?;
            let is_listening = |&port| self.control.status(port) == Some(Status::Listening);
            let is_ready = |_: &mut _| {
                !self.ports.open.keys().any(is_listening)
                    || dataplane::now() - started > READY_PATIENCE
            };
            on_ready.take_if(is_ready).into_iter().for_each(|on_ready| on_ready());
        }
        Ok(())
    }

    /// Control frames come before data, and both before timers, so that an answer that is waiting
    /// is never taken for a missing one.
    fn turn(&mut self, events: &Events) -> Result<()> {
        for event in events.iter() {
            match event.key {
                LINK_NOTICES => self.read_link_notices()?,
                ADDRESS_NOTICES => self.read_address_notices(),
                XDP_NOTICES => self.read_xdp_notices(),
                RINGS => {}
                port => {
                    PortId::new(port as u8).into_iter().for_each(|port| self.read_sockets(port))
                }
            }
        }
        self.read_ring(|engine| &mut engine.control_ring, CONTROL_BATCH);
        self.flush();
        self.read_ring(|engine| &mut engine.data_ring, DATA_BATCH);
        while let Ok(job) = self.jobs.try_recv() {
            job(self);
        }
        self.try_again();
        self.control.tick(dataplane::now());
        self.flush();
        self.name_bad_members();
        self.roster.save(&self.control, self.stopping);
        Ok(())
    }

    fn read_sockets(&mut self, port: PortId) {
        let Some(open) = self.ports.open.get_mut(&port) else { return };
        let sockets = open.attachment.sockets.iter_mut();
        let frames: Vec<_> = sockets
            .flat_map(|socket| std::iter::from_fn(|| socket.pop()).take(CONTROL_BATCH))
            .collect();
        for frame in frames {
            match self.program.as_ref().and_then(|takes| takes(port, &frame)) {
                Some(true) => {}
                Some(false) => self.discard(port, frame, DropReason::PuntQueueFull),
                None => self.receive(port, Punt::Control, frame),
            }
        }
    }

    fn read_ring(&mut self, ring: fn(&mut Self) -> &mut Ring, batch: usize) {
        for _ in 0..batch {
            let Some((record, frame)) = ring(self).pop() else { return };
            self.on_record(&record, frame);
        }
    }

    fn on_record(&mut self, record: &Record, mut frame: Vec<u8>) {
        let (Some(port), Some(Verdict::Punt(punt))) =
            (PortId::new(record.port as u8), Verdict::from_code(record.verdict))
        else {
            return self
                .control
                .notice(Notice::NewHost(Key::from_bits(record.detail)), dataplane::now());
        };
        if let Some(sample) = Sample::from_bits(record.detail) {
            return self.control.notice(Notice::Sample(port, sample, frame), dataplane::now());
        }
        // A checksum cannot be finished behind telemetry tags.
        let is_stand_in = matches!(punt, Punt::Broken | Punt::Unknown | Punt::Controller)
            && !arppath_control::untag(&mut frame);
        if is_stand_in || self.ports.open.get(&port).is_some_and(|it| it.hook == Hook::Xdp) {
            return self.receive(port, punt, frame);
        }
        match offload::finish(frame, record.segment_size as usize) {
            Ok(frames) => frames.into_iter().for_each(|frame| self.receive(port, punt, frame)),
            Err(frame) => self.discard(port, frame, DropReason::TooBig),
        }
    }

    fn receive(&mut self, port: PortId, punt: Punt, frame: Vec<u8>) {
        let now = dataplane::now();
        if self
            .ports
            .open
            .get(&port)
            .is_some_and(|it| !it.interface.has_carrier && now - it.carrier_at > STALE_FRAMES)
        {
            self.set_carrier(port, true);
        }
        self.control.receive(port, punt, frame, dataplane::now());
    }

    /// Carries out what the control logic has asked for.
    pub(super) fn flush(&mut self) {
        while let Some(action) = self.control.next_action() {
            match action {
                Action::Send(port, frame) => self.send(port, frame),
                Action::Drop(port, frame, reason) => self.discard(port, frame, reason),
                Action::PacketIn(port, frame) => {
                    if let Err(reason) =
                        self.sessions.packet_in_from(self.ports.number(port), &frame)
                    {
                        self.discard(port, frame, reason);
                    }
                }
                Action::Miss(port, frame) => {
                    if self.sessions.packet_in_from(self.ports.number(port), &frame).is_err() {
                        self.control.repair_alone(frame, dataplane::now());
                    }
                }
                Action::Report(port, frame) => {
                    let is_heard = self.reports.send(frame.clone()).is_ok();
                    if let (Err(reason), false) =
                        (self.sessions.packet_in_from(self.ports.number(port), &frame), is_heard)
                    {
                        self.discard(port, frame, reason);
                    }
                }
                Action::TenantHosts => self.roster.has_changed = true,
                Action::Twin(twin) => warn!(
                    "the switch {twin} has tenants and the same device id, {}, so two hosts may get one virtual address; give each switch its own --device-id",
                    self.ports.config.device_id
                ),
                Action::Status(port, _) if self.control.status(port).is_none() => {}
                Action::Status(port, status) => {
                    self.events.send_replace(());
                    if status == Status::Fabric
                        || (status == Status::Edge && self.control.bond(port).is_some())
                    {
                        self.follow_speed(port);
                    }
                    let interface =
                        self.ports.config.ports.get(port).map_or("", |it| &it.interface);
                    let neighbor = self.control.neighbor(port).filter(|_| status == Status::Fabric);
                    let neighbor =
                        neighbor.map(|it| format!(", to port {} of {}", it.number, it.name));
                    info!(
                        "port {} ({interface}) is {}{}",
                        self.ports.number(port),
                        status.name(),
                        neighbor.unwrap_or_default()
                    );
                }
            }
        }
    }

    pub(super) fn send(&mut self, port: PortId, frame: Vec<u8>) {
        match self.ports.open.get(&port).map(|open| self.socket.send(open.interface.index, &frame))
        {
            Some(Ok(())) => {
                self.counters[Cast::of(&frame.as_slice()) as usize].sent(port, frame.len());
                self.copy_to_tap(port, None, frame);
            }
            Some(Err(error)) if error.raw_os_error() == Some(libc::EMSGSIZE) => {
                self.discard(port, frame, DropReason::TooBig)
            }
            _ => self.discard(port, frame, DropReason::SendFailed),
        }
    }

    fn discard(&mut self, port: PortId, frame: Vec<u8>, reason: DropReason) {
        self.counters[Cast::of(&frame.as_slice()) as usize].dropped(port, frame.len(), reason);
        self.copy_to_tap(port, Some(reason.into()), frame);
    }

    fn copy_to_tap(&self, port: PortId, verdict: Option<Verdict>, frame: Vec<u8>) {
        if let Some(tap) = &self.tap {
            let (time, verdict) = (dataplane::now().nanos(), verdict.map(Verdict::code));
            // A slow reader loses frames, and holds nothing up.
            let _ = tap.try_send(Captured {
                time,
                port: self.ports.number(port),
                verdict,
                egress: None,
                frame,
            });
        }
    }
}
