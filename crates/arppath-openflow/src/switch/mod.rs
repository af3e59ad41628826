//! The switch, which routes each message to the part that it is for.

mod native;
mod peers;
mod ports;
mod rows;
mod stats;
mod trace;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arppath_common::{Datapath, Instant, PortId, Punt, Verdict};
use arppath_flows::layout::{Root, config, port};
use arppath_flows::{Address, Hybrid, Race, Reason, Report};
use bytes::Bytes;

use self::native::{Copy, Event, Native};
pub use self::native::{passes_to_arp_path, payload};
pub use self::peers::Peer;
use self::peers::{Connection, News, Peers};
use self::ports::Ports;
pub use self::ports::{Port, PortStatus};
pub use self::rows::{FlowRow, GroupRow, MeterRow, PartRow};
use crate::pages::Pages;
use crate::tables::{Removed, Tables};
use crate::wire::action::Action;
use crate::wire::error::{self, Result, require};
use crate::wire::flow::{Selection, flag};
use crate::wire::group::ALL_GROUPS;
use crate::wire::header::{Header, NO_BUFFER, kind};
use crate::wire::meter::ALL_METERS;
use crate::wire::request::{PortMod, Query, Request, Role};
use crate::wire::writer::{self, Writer, message};
use crate::wire::{features, field, hello, matching};

/// While there is a peer, the switch looks at its timers this often.
const TICK: Duration = Duration::from_millis(250);
/// For so long after that, frames take it that the controller is still there.
const LEASE: Duration = Duration::from_secs(2);

/// What a switch needs to know about itself.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Settings {
    pub name: String,
    pub datapath_id: u64,
    /// A frame that matches no flow goes to ARP-Path, and is not dropped.
    pub is_hybrid: bool,
    /// A secret, for the hashes.
    pub seed: u64,
}

/// Something for the caller to do. It must be done before it sends what the switch has for a peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Carry out a verdict on a frame from this port.
    Frame(PortId, Vec<u8>, Verdict),
    /// Set a port's interface up, or down.
    SetUp(PortId, bool),
    /// Let the ports send Hellos from now on.
    StartArpPath,
}

/// An OpenFlow switch, beside the ARP-Path tables of a data plane.
#[derive(Debug)]
pub struct Switch<D> {
    datapath: D,
    settings: Settings,
    tables: Tables,
    ports: Ports,
    peers: Peers,
    effects: Vec<Effect>,
    ticked_at: Instant,
    packet_ins: u64,
}

impl<D: Datapath> Switch<D> {
    /// One with no ports and no peers. It has the flows that an earlier one left in `pages`.
    pub fn open(datapath: D, pages: Arc<dyn Pages>, settings: Settings) -> io::Result<Self> {
        let tables = Tables::open(pages, settings.seed)?;
        let root = tables.root();
        root.set(Root::IS_HYBRID, settings.is_hybrid);
        root.set(Root::USES_ARP_PATH, settings.is_hybrid || root.has(Root::USES_ARP_PATH));
        let (ports, peers, effects, ticked_at) = Default::default();
        let switch =
            Self { datapath, settings, tables, ports, peers, effects, ticked_at, packet_ins: 0 };
        switch.follow_peers(ticked_at);
        Ok(switch)
    }

    /// Whether the ports are to send Hellos. Otherwise they wait for [`Effect::StartArpPath`].
    pub fn uses_arp_path(&self) -> bool {
        self.tables.root().has(Root::USES_ARP_PATH)
    }

    /// Takes all the ports that there are now.
    pub fn set_ports(&mut self, ports: Vec<Port>, now: Instant) {
        for (reason, status) in self.ports.set(self.tables.root(), ports, now) {
            self.peers.tell(News::PortStatus, reason, &status);
        }
        PortId::all().for_each(|id| self.follow_config(id));
        self.tables.set_live_ports(self.ports.live());
    }

    /// Whether the ports should be [set](Self::set_ports) afresh before this message is received.
    pub fn reads_ports(message: &[u8]) -> bool {
        let is_multipart = Header::of(message).is_some_and(|it| it.kind == kind::MULTIPART_REQUEST);
        is_multipart
            && matches!(Request::read(message), Ok(Request::Multipart(_, it)) if matches!(*it, Query::Ports | Query::PortStats(_)))
    }

    /// Takes a connection that the switch has dialled, or else accepted.
    pub fn connect(&mut self, has_dialled: bool, now: Instant) -> Peer {
        self.peers.add(has_dialled, now)
    }

    /// Forgets one. The flows stay.
    pub fn disconnect(&mut self, peer: Peer, now: Instant) {
        self.peers.remove(peer);
        self.follow_peers(now);
    }

    /// Takes one message, of the length that [`message_len`](crate::message_len) gives.
    pub fn receive(&mut self, peer: Peer, message: &[u8], now: Instant) {
        let connection = self.peers.get_mut(peer).filter(|it| it.end.is_none());
        let Some((header, connection)) = Header::of(message).zip(connection) else { return };
        connection.hear(now);
        if !connection.has_agreed {
            match hello::agree(header, message) {
                Ok(()) => connection.has_agreed = true,
                Err((answer, why)) => {
                    connection.send(&answer);
                    connection.end = Some(why);
                }
            }
            return self.follow_peers(now);
        }
        let answer =
            Request::read(message).and_then(|request| self.answer(peer, header, request, now));
        let Some(connection) = self.peers.get_mut(peer) else { return };
        connection.send(&answer.unwrap_or_else(|error| writer::error(header.xid, error, message)));
        if usize::from(header.len) != message.len() {
            connection.end = Some("it sent a message that is shorter than its header".into());
        }
    }

    /// The next bytes to send to a peer.
    pub fn take_output(&mut self, peer: Peer, now: Instant) -> Bytes {
        self.peers.get_mut(peer).map(|it| it.take_output(now)).unwrap_or_default()
    }

    /// Why a connection is to be closed, once it has no more output.
    pub fn end_of(&self, peer: Peer) -> Option<&str> {
        self.peers.get(peer)?.end.as_deref()
    }

    /// Whether a peer has so much to read that its messages should wait.
    pub fn is_busy(&self, peer: Peer) -> bool {
        self.peers.get(peer).is_some_and(Connection::is_busy)
    }

    /// The peers that have output, or that are to be closed.
    pub fn peers_to_serve(&self) -> impl Iterator<Item = Peer> {
        self.peers.iter().filter(|it| it.1.has_output()).map(|it| it.0)
    }

    /// A peer's role, once it has agreed on the version.
    pub fn role_of(&self, peer: Peer) -> Option<&'static str> {
        Some(match self.peers.get(peer).filter(|it| it.has_agreed)?.role {
            Role::Equal => "equal",
            Role::Master => "master",
            Role::Slave => "slave",
        })
    }

    /// What there is to do.
    pub fn effects(&mut self) -> &mut Vec<Effect> {
        &mut self.effects
    }

    /// Does what is due.
    pub fn tick(&mut self, now: Instant) {
        self.ticked_at = now;
        let removed = self.tables.expire(now);
        self.report(removed, now);
        self.peers.tick(now);
        self.follow_peers(now);
    }

    /// When [`tick`](Self::tick) is next due. That comes sooner only when a peer connects.
    pub fn deadline(&self) -> Option<Instant> {
        let next = self.ticked_at + TICK;
        if self.peers.is_empty() {
            self.tables.deadline().map(|it| it.max(next))
        } else {
            Some(next)
        }
    }

    /// Hands the controllers a frame that the tables have sent them.
    pub fn packet_in(&mut self, ingress: PortId, frame: Vec<u8>, report: &Report) {
        let &Report { cookie, metadata, tunnel_id, in_port, table, reason } = report;
        let context = [
            (field::IN_PORT, in_port.into()),
            (field::METADATA, metadata),
            (field::TUNNEL_ID, tunnel_id),
        ];
        let packet_in = message(kind::PACKET_IN, 0, |out| {
            out.u32(NO_BUFFER).u16(frame.len() as u16).u8(reason as u8).u8(table as u8).u64(cookie);
            matching::write(out, context.into_iter().filter(|&(_, value)| value != 0));
            out.pad(2).bytes(&frame)
        });
        match self.peers.packet_in(reason as u8, &packet_in) {
            Ok(()) => self.packet_ins += 1,
            Err(reason) => self.effects.push(Effect::Frame(ingress, frame, reason.into())),
        }
    }

    /// How many frames some controller has been sent.
    pub fn packet_ins(&self) -> u64 {
        self.packet_ins
    }

    /// Takes a frame that had to wait before it could enter, as the kernel takes any other.
    pub fn enter(&mut self, ingress: PortId, mut frame: Vec<u8>, now: Instant) {
        match Hybrid::new(&self.datapath, self.tables.root(), ingress, now).admit(&mut frame) {
            Ok(race) => self.run(ingress, &frame, race, now),
            Err(verdict) => self.effects.push(Effect::Frame(ingress, frame, verdict)),
        }
    }

    /// Takes a carried frame that does not [pass](passes_to_arp_path). Flows may send it to ports by number.
    pub fn intercept(&mut self, ingress: PortId, frame: &[u8], now: Instant) {
        self.run(ingress, frame, Race::LOST, now);
    }

    /// The flows, by table and then the best first.
    pub fn flows(&self, now: Instant) -> Vec<FlowRow> {
        self.tables
            .flows(&Selection::ALL)
            .into_iter()
            .map(|it| rows::flow(&self.tables, it, now))
            .collect()
    }

    /// The groups.
    pub fn groups(&self) -> Vec<GroupRow> {
        self.tables.groups(ALL_GROUPS).map(|it| rows::group(&self.tables, it)).collect()
    }

    /// The meters.
    pub fn meters(&self) -> Vec<MeterRow> {
        self.tables.meters(ALL_METERS).map(|it| rows::meter(&self.tables, it)).collect()
    }

    /// Explains what would become of a frame, such as `in_port=1,tcp,tcp_dst=22`, a line for each step.
    pub fn trace(&mut self, words: &str, now: Instant) -> Result<Vec<String>, String> {
        trace::trace(&self.datapath, &mut self.tables, words, now)
    }

    /// Gives the reply, which may be empty.
    fn answer(
        &mut self,
        peer: Peer,
        header: Header,
        request: Request,
        now: Instant,
    ) -> Result<Vec<u8>> {
        let reply = |body: &dyn Fn(&mut Vec<u8>) -> &mut Vec<u8>| {
            message(header.kind + 1, header.xid, body)
        };
        let Some(connection) = self.peers.get_mut(peer) else { return Ok(Vec::new()) };
        let root = self.tables.root();
        require(
            !(request.is_command() && connection.role == Role::Slave),
            error::request::IS_SLAVE,
        )?;
        match request {
            Request::Echo(data) => return Ok(reply(&|out| out.bytes(data))),
            // Each request is in force before the next is read.
            Request::Barrier => return Ok(reply(&|out| out)),
            Request::Features => {
                let blocks_ports = root.has(Root::USES_ARP_PATH);
                return Ok(reply(&|out| {
                    features::switch(out, self.settings.datapath_id, blocks_ports)
                }));
            }
            Request::GetConfig => {
                let flags = root.has(Root::DROPS_FRAGMENTS).into();
                return Ok(reply(&|out| out.u16(flags).u16(connection.miss_send_len)));
            }
            Request::GetAsync => {
                return Ok(reply(&|out| {
                    connection.masks.concat().into_iter().fold(out, Writer::u32)
                }));
            }
            Request::QueueConfig(number) => {
                require(number == port::ANY || self.ports.has(number), error::queue::BAD_PORT)?;
                return Ok(reply(&|out| out.u32(number).pad(4)));
            }
            Request::Multipart(kind, query) => {
                let entries =
                    stats::answer(*query, &self.settings.name, &self.tables, &self.ports, now)?;
                return Ok(writer::multipart(header.xid, kind, entries));
            }
            Request::Role(wanted, generation) => {
                let role = wanted.unwrap_or(connection.role);
                wanted.map_or(Ok(()), |role| self.peers.set_role(peer, role, generation))?;
                self.follow_peers(now);
                return Ok(reply(&|out| out.u32(role as u32).pad(4).u64(self.peers.generation())));
            }
            Request::SetConfig { drops_fragments, miss_send_len } => {
                root.set(Root::DROPS_FRAGMENTS, drops_fragments);
                connection.miss_send_len = miss_send_len;
            }
            Request::SetAsync(masks) => {
                connection.masks = masks;
                self.follow_peers(now);
            }
            command => self.obey(command, now)?,
        }
        Ok(Vec::new())
    }

    fn obey(&mut self, command: Request, now: Instant) -> Result {
        let starts_arp_path = !self.uses_arp_path() && command.uses_normal();
        let removed = match command {
            Request::Flow(change) => self.tables.change_flows(*change, now)?,
            Request::Group(change) => self.tables.change_groups(change, now)?,
            Request::Meter(change) => self.tables.change_meters(change, now)?,
            Request::Port(change) => return self.configure_port(change),
            Request::PacketOut { in_port, actions, frame } => {
                self.packet_out(in_port, &actions, frame, now).map(|()| Vec::new())?
            }
            _ => return Ok(()),
        };
        if starts_arp_path {
            self.tables.root().set(Root::USES_ARP_PATH, true);
            self.effects.push(Effect::StartArpPath);
        }
        self.report(removed, now);
        Ok(())
    }

    fn report(&mut self, removed: Vec<Removed>, now: Instant) {
        for Removed { spec, added_at, count, why } in removed {
            if spec.flags & flag::SEND_FLOW_REM != 0 {
                self.peers.tell(
                    News::FlowRemoved,
                    why as u8,
                    &spec.removed(why, now - added_at, count),
                );
            }
        }
    }

    fn configure_port(&mut self, change: PortMod) -> Result {
        let (id, news) = self.ports.configure(self.tables.root(), change)?;
        self.follow_config(id);
        news.into_iter().for_each(|(reason, it)| self.peers.tell(News::PortStatus, reason, &it));
        if change.mask & config::PORT_DOWN != 0 {
            self.effects.push(Effect::SetUp(id, change.config & config::PORT_DOWN == 0));
        }
        Ok(())
    }

    /// ARP-Path's floods must know of a port that may not send.
    fn follow_config(&self, id: PortId) {
        let (port, config) = (self.datapath.switch().port(id), self.tables.root().port(id).config);
        if port.is_muted() != (config & config::NO_FWD != 0) {
            port.set_muted(!port.is_muted());
        }
    }

    fn follow_peers(&self, now: Instant) {
        let root = self.tables.root();
        root.set(Root::REPORTS_TTL, self.peers.any_wants(News::PacketIn, Reason::InvalidTtl as u8));
        root.controller_until.set(if self.peers.answer_misses(now) {
            (now + LEASE).nanos()
        } else {
            0
        });
    }

    fn packet_out(
        &mut self,
        in_port: u32,
        actions: &[Action],
        frame: &[u8],
        now: Instant,
    ) -> Result {
        let ingress = self.tables.root().find_port(in_port);
        require(ingress.is_some() || in_port == port::CONTROLLER, error::request::BAD_PORT)?;
        let mut events = Vec::new();
        for actions in Action::with_tables_last(actions) {
            let run = |tables: &Tables, program: Address| {
                Native { datapath: &self.datapath, pages: tables.pages(), ingress, frame, now }
                    .run(Some(program))
            };
            events.extend(self.tables.with_program(&actions, run)?);
        }
        // ARP-Path takes the controller for a port that does not exist.
        let unused = || PortId::all().filter(|&id| self.tables.root().port(id).number == 0).last();
        // A packet-out with no actions is how a controller drops a frame, and that is no loss.
        events.retain(|event| !actions.is_empty() || !matches!(event, Event::Dropped(_)));
        self.deliver(
            ingress.or_else(unused).unwrap_or(PortId::FIRST),
            frame,
            events,
            Race::PAST,
            now,
        );
        Ok(())
    }

    fn run(&mut self, ingress: PortId, frame: &[u8], race: Race, now: Instant) {
        let (datapath, pages) = (&self.datapath, self.tables.pages());
        let events = Native { datapath, pages, ingress: Some(ingress), frame, now }.run(None);
        self.deliver(ingress, frame, events, race, now);
    }

    fn deliver(
        &mut self,
        ingress: PortId,
        original: &[u8],
        events: Vec<Event>,
        race: Race,
        now: Instant,
    ) {
        for event in events {
            match event {
                Event::Sent(Copy { output, mut frame, report }) => {
                    let hybrid = Hybrid::new(&self.datapath, self.tables.root(), ingress, now);
                    match hybrid.verdict(&mut frame, output, race) {
                        Verdict::Punt(Punt::Controller) => self.packet_in(ingress, frame, &report),
                        verdict => self.effects.push(Effect::Frame(ingress, frame, verdict)),
                    }
                }
                Event::Dropped(reason) => {
                    self.effects.push(Effect::Frame(ingress, original.into(), reason.into()))
                }
                Event::Note(_) => {}
            }
        }
    }
}
