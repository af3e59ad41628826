//! The controllers that have a stream open, and which of them is primary.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use arppath_common::{DropReason, PortId};
use tokio::sync::mpsc;
use tonic::Code;

use super::packets;
use crate::proto::google::rpc;
use crate::proto::p4::v1 as p4;
use crate::wire::v1::StreamMessageResponse;
use crate::wire::v1::stream_message_response::Update;
use crate::{Result, Status};

const MAX_SESSIONS: usize = 16;
/// How many packet-ins may wait for a controller.
const MAX_PACKETS: usize = 1024;
/// The room that packet-ins leave in its queue, for news of elections.
const RESERVE: usize = 64;

pub(crate) type Outbox = mpsc::Sender<Result<StreamMessageResponse>>;

pub(crate) fn outbox() -> (Outbox, mpsc::Receiver<Result<StreamMessageResponse>>) {
    mpsc::channel(MAX_PACKETS + RESERVE)
}

/// Queues a message unless the client is behind, and says whether it did.
pub(crate) fn offer(outbox: &Outbox, update: impl FnOnce() -> Update) -> bool {
    outbox.capacity() > RESERVE
        && outbox.try_send(Ok(StreamMessageResponse { update: Some(update()) })).is_ok()
}

/// A switch's controllers. Nothing here waits for one.
#[derive(Debug)]
pub struct Sessions {
    pub(crate) device_id: u64,
    pub(crate) cpu_port: u16,
    state: Mutex<State>,
    store: Store,
}

/// Keeps the highest election id for the next agent.
struct Store(Box<dyn Fn(u128) -> Result + Send + Sync>);

impl fmt::Debug for Store {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Store")
    }
}

#[derive(Debug, Default)]
struct State {
    live: BTreeMap<u64, Session>,
    /// The highest election id that there has ever been. Whoever has it is primary.
    highest: Option<u128>,
}

#[derive(Debug)]
struct Session {
    election_id: Option<u128>,
    outbox: Outbox,
}

pub(crate) fn widen(id: Option<p4::Uint128>) -> Option<u128> {
    id.map(|id| (u128::from(id.high) << 64) | u128::from(id.low))
}

pub(crate) fn narrow(id: u128) -> p4::Uint128 {
    p4::Uint128 { high: (id >> 64) as u64, low: id as u64 }
}

impl State {
    fn primary(&self) -> Option<(u64, &Session)> {
        let mut sessions = self.live.iter().map(|(&stream, session)| (stream, session));
        sessions.find(|(_, session)| {
            session.election_id.is_some() && session.election_id == self.highest
        })
    }
}

impl Sessions {
    /// No controllers, for a switch with these settings.
    pub fn new(device_id: u64, cpu_port: u16) -> Self {
        Self { device_id, cpu_port, state: Mutex::default(), store: Store(Box::new(|_| Ok(()))) }
    }

    /// Starts from the highest election id so far, and has `store` keep each higher one before it counts.
    #[must_use]
    pub fn remembering(
        self,
        highest: Option<u128>,
        store: impl Fn(u128) -> Result + Send + Sync + 'static,
    ) -> Self {
        self.state().highest = highest;
        Self { store: Store(Box::new(store)), ..self }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Like [`packet_in_from`](Self::packet_in_from), for a port whose number is its id.
    pub fn packet_in(&self, ingress: PortId, frame: &[u8]) -> Result<(), DropReason> {
        self.packet_in_from(ingress.get().into(), frame)
    }

    /// Queues a frame from the port with this number for the primary controller.
    pub fn packet_in_from(&self, ingress: u16, frame: &[u8]) -> Result<(), DropReason> {
        self.tell_primary(|| Update::Packet(packets::packet_in(ingress, frame.into())))
    }

    pub(crate) fn tell_primary(&self, update: impl FnOnce() -> Update) -> Result<(), DropReason> {
        let state = self.state();
        let (_, primary) = state.primary().ok_or(DropReason::NoController)?;
        let is_queued = offer(&primary.outbox, update);
        if is_queued { Ok(()) } else { Err(DropReason::ControllerSlow) }
    }

    pub(crate) fn check_device(&self, device_id: u64, role: &str, role_id: u64) -> Result {
        if device_id != self.device_id {
            Err(Status::not_found(format!(
                "this is device {}, and not {device_id}",
                self.device_id
            )))
        } else if !role.is_empty() || role_id != 0 {
            Err(Status::unimplemented("there is no role but the default"))
        } else {
            Ok(())
        }
    }

    pub(crate) fn check_primary(&self, election_id: Option<p4::Uint128>) -> Result {
        match self.state().primary() {
            Some((_, primary)) if primary.election_id == widen(election_id) => Ok(()),
            _ => Err(Status::permission_denied(
                "this is not the election id of the primary controller",
            )),
        }
    }

    pub(crate) fn is_primary(&self, stream: u64) -> bool {
        self.state().primary().is_some_and(|primary| primary.0 == stream)
    }

    /// An error ends the stream.
    pub(crate) fn arbitrate(
        &self,
        stream: u64,
        update: p4::MasterArbitrationUpdate,
        outbox: &Outbox,
    ) -> Result {
        let (mut state, election_id) = (self.state(), widen(update.election_id));
        let (role, is_known) = (update.role.unwrap_or_default(), state.live.contains_key(&stream));
        match self.check_device(update.device_id, &role.name, role.id) {
            Err(_) if is_known => {
                return Err(Status::failed_precondition(
                    "a stream cannot change its device or its role",
                ));
            }
            checked => checked?,
        }
        if role.config.is_some() {
            return Err(invalid!("the default role takes no configuration"));
        } else if election_id.is_some()
            && state
                .live
                .iter()
                .any(|(&other, it)| other != stream && it.election_id == election_id)
        {
            return Err(invalid!("election id already used by another controller"));
        } else if !is_known && state.live.len() >= MAX_SESSIONS {
            return Err(Status::resource_exhausted(format!(
                "there are {MAX_SESSIONS} controllers already"
            )));
        }
        election_id.filter(|_| election_id > state.highest).map_or(Ok(()), &self.store.0)?;
        let standing = |state: &State| (state.primary().map(|primary| primary.0), state.highest);
        let before = standing(&state);
        state.live.insert(stream, Session { election_id, outbox: outbox.clone() });
        state.highest = state.highest.max(election_id);
        self.announce(&state, (standing(&state) == before).then_some(stream));
        Ok(())
    }

    pub(crate) fn leave(&self, stream: u64) {
        let mut state = self.state();
        let was_primary = state.primary().is_some_and(|primary| primary.0 == stream);
        state.live.remove(&stream);
        if was_primary {
            self.announce(&state, None);
        }
    }

    /// Tells one controller where it stands, or all of them.
    fn announce(&self, state: &State, only: Option<u64>) {
        for (&stream, session) in
            state.live.iter().filter(|(stream, _)| only.is_none_or(|only| only == **stream))
        {
            let (code, message) = match state.primary() {
                Some((primary, _)) if primary == stream => (Code::Ok, "you are the primary"),
                Some(_) => (Code::AlreadyExists, "another controller is the primary"),
                None => (Code::NotFound, "there is no primary"),
            };
            let update = p4::MasterArbitrationUpdate {
                device_id: self.device_id,
                role: None,
                election_id: state.highest.map(narrow),
                status: Some(rpc::Status {
                    code: code.into(),
                    message: message.into(),
                    details: Vec::new(),
                }),
            };
            // One that has not read the last dozens of these has no use for another.
            let _ = session
                .outbox
                .try_send(Ok(StreamMessageResponse { update: Some(Update::Arbitration(update)) }));
        }
    }
}
