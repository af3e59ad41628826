//! The controllers: what waits for each, whether it is still there, its role and what it wants to hear.

use std::collections::BTreeMap;
use std::time::Duration;

use arppath_common::{DropReason, Instant};
use arppath_flows::Reason;
use bytes::{Bytes, BytesMut};

use crate::wire::error::{self, Result, require};
use crate::wire::header::kind;
use crate::wire::hello;
use crate::wire::request::Role;
use crate::wire::writer::message;

/// A peer that has been silent so long gets an echo, and is dropped if it stays so for as long again.
const PATIENCE: Duration = Duration::from_secs(5);
/// One that has connected by itself may be `ovs-ofctl`, and is a controller once it has stayed so long.
const VISIT: Duration = Duration::from_secs(1);

// With this many bytes waiting for a peer, it gets no packet-in, then its requests wait, and then it
// is dropped. The last is more than the longest reply.
const BEHIND: usize = 1 << 19;
const BUSY: usize = 1 << 20;
const HOPELESS: usize = 1 << 29;
/// How much is handed over to be sent at once.
const CHUNK: usize = 1 << 16;

/// One connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Peer(u64);

/// The messages that nobody has asked for, in the order of their masks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum News {
    PacketIn,
    PortStatus,
    FlowRemoved,
}

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) has_agreed: bool,
    pub(super) role: Role,
    /// For each kind of [`News`], the reasons that it wants as a master and as a slave.
    pub(super) masks: [[u32; 2]; 3],
    pub(super) miss_send_len: u16,
    /// Why it is to be closed, once all has been sent.
    pub(super) end: Option<String>,
    outbox: BytesMut,
    controls_from: Instant,
    heard_at: Instant,
    is_probed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Peers {
    all: BTreeMap<Peer, Connection>,
    count: u64,
    generation: Option<u64>,
}

impl Connection {
    pub(super) fn send(&mut self, message: &[u8]) {
        if self.outbox.len() > HOPELESS {
            (self.outbox, self.end) = (BytesMut::new(), Some("it reads too slowly".into()));
        }
        if self.end.is_none() {
            self.outbox.extend_from_slice(message);
        }
    }

    pub(super) fn hear(&mut self, now: Instant) {
        (self.heard_at, self.is_probed) = (now, false);
    }

    pub(super) fn is_busy(&self) -> bool {
        self.outbox.len() > BUSY
    }

    pub(super) fn has_output(&self) -> bool {
        !self.outbox.is_empty() || self.end.is_some()
    }

    pub(super) fn take_output(&mut self, now: Instant) -> Bytes {
        // Its requests are not being read, so only this shows that it lives.
        if self.is_busy() {
            self.hear(now);
        }
        let output = self.outbox.split_to(self.outbox.len().min(CHUNK)).freeze();
        if self.outbox.is_empty() {
            self.outbox = BytesMut::new();
        }
        output
    }

    fn wants(&self, news: News, reason: u8) -> bool {
        let mask = self.masks[news as usize][usize::from(self.role == Role::Slave)];
        self.has_agreed && self.end.is_none() && mask & (1 << reason) != 0
    }

    fn deadline(&self) -> Instant {
        self.heard_at + PATIENCE * (1 + u32::from(self.is_probed))
    }
}

impl Peers {
    pub(super) fn add(&mut self, has_dialled: bool, now: Instant) -> Peer {
        self.count += 1;
        let connection = Connection {
            has_agreed: false,
            role: Role::Equal,
            // A slave hears only of ports, and nobody of TTLs that run out.
            masks: [[0b11, 0], [0b111, 0b111], [0b1111, 0]],
            miss_send_len: 128,
            end: None,
            outbox: hello::ours().as_slice().into(),
            controls_from: if has_dialled { now } else { now + VISIT },
            heard_at: now,
            is_probed: false,
        };
        self.all.insert(Peer(self.count), connection);
        Peer(self.count)
    }

    pub(super) fn remove(&mut self, peer: Peer) {
        self.all.remove(&peer);
    }

    pub(super) fn get(&self, peer: Peer) -> Option<&Connection> {
        self.all.get(&peer)
    }

    pub(super) fn get_mut(&mut self, peer: Peer) -> Option<&mut Connection> {
        self.all.get_mut(&peer)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Peer, &Connection)> {
        self.all.iter().map(|(&peer, connection)| (peer, connection))
    }

    /// A new master makes the old one a slave.
    pub(super) fn set_role(&mut self, peer: Peer, role: Role, generation: u64) -> Result {
        if role != Role::Equal {
            let is_stale = |last: u64| generation.wrapping_sub(last).cast_signed() < 0;
            require(!self.generation.is_some_and(is_stale), error::role::STALE)?;
            self.generation = Some(generation);
        }
        for (&other, connection) in &mut self.all {
            if other == peer {
                connection.role = role;
            } else if role == Role::Master && connection.role == Role::Master {
                connection.role = Role::Slave;
            }
        }
        Ok(())
    }

    /// The newest generation of masters, or all ones.
    pub(super) fn generation(&self) -> u64 {
        self.generation.unwrap_or(u64::MAX)
    }

    pub(super) fn any_wants(&self, news: News, reason: u8) -> bool {
        self.all.values().any(|it| it.wants(news, reason))
    }

    pub(super) fn tell(&mut self, news: News, reason: u8, message: &[u8]) {
        self.all.values_mut().filter(|it| it.wants(news, reason)).for_each(|it| it.send(message));
    }

    /// Fails if nobody gets it.
    pub(super) fn packet_in(&mut self, reason: u8, message: &[u8]) -> Result<(), DropReason> {
        let mut outcome = Err(DropReason::NoController);
        for connection in self.all.values_mut().filter(|it| it.wants(News::PacketIn, reason)) {
            if connection.outbox.len() < BEHIND {
                connection.send(message);
                outcome = Ok(());
            } else {
                outcome = outcome.map_err(|_| DropReason::ControllerSlow);
            }
        }
        outcome
    }

    /// Whether some controller can be expected to answer for a frame that matches no flow.
    pub(super) fn answer_misses(&self, now: Instant) -> bool {
        self.all.values().any(|it| {
            it.wants(News::PacketIn, Reason::NoMatch as u8)
                && it.controls_from <= now
                && now < it.heard_at + PATIENCE + VISIT
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn tick(&mut self, now: Instant) {
        for connection in self.all.values_mut().filter(|it| it.deadline() <= now) {
            if connection.is_probed {
                let why = format!("it has not answered for {:?}", 2 * PATIENCE);
                (connection.outbox, connection.end) = (BytesMut::new(), Some(why));
            } else if connection.has_agreed {
                connection.send(&message(kind::ECHO_REQUEST, 0, |out| out));
            }
            // The time for its answer starts now, however late this is.
            (connection.heard_at, connection.is_probed) =
                (connection.heard_at.max(back(now)), true);
        }
    }
}

fn back(now: Instant) -> Instant {
    Instant::from_nanos(now.nanos().saturating_sub(PATIENCE.as_nanos() as u64))
}
