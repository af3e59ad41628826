//! A program with its tables and its P4Info, and the switch that runs it.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arppath_common::DropReason;
use arppath_p4::{BigUint, Program, State};
use prost::Message;

use super::access::{Reader, Writer};
use super::binding::Binding;
use super::notices::Notices;
use super::packets;
use crate::basics::abort_others;
use crate::p4::Sessions;
use crate::proto::p4::v1::PacketOut;
use crate::wire::v1 as p4;
use crate::wire::v1::entity::Entity;
use crate::wire::v1::packet_replication_engine_entry::Type as Replication;
use crate::wire::v1::stream_message_response::Update;
use crate::wire::v1::update::Type;
use crate::wire::v1::write_request::Atomicity;
use crate::{Result, Status};

/// A switch that can run users' programs.
#[tonic::async_trait]
pub trait Host: Send + Sync + 'static {
    /// The program that frames meet, unless they meet the built-in tables.
    fn running(&self) -> Option<Arc<Installation>>;

    /// Puts a program in force, with all that its tables have, or with none the built-in tables.
    async fn install(&self, program: Option<Arc<Installation>>) -> Result;

    /// Stores the latest changes to the running program's tables, if the switch is pinned.
    fn save(&self) -> Result;

    /// Has a frame arrive on the CPU port.
    async fn packet_out(&self, frame: Vec<u8>) -> Result;

    /// The time on the clock that frames read, in nanoseconds.
    fn now(&self) -> u64;
}

/// A program, its tables, and what controllers know it by.
pub struct Installation {
    program: Arc<Program>,
    state: Mutex<State>,
    binding: Option<Binding>,
    cookie: Option<u64>,
    notices: Mutex<Notices>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Installation {
    /// Loads a program's JSON, and checks any binary P4Info against it.
    pub fn new(
        json: &str,
        info: Option<&[u8]>,
        cookie: Option<u64>,
        now: u64,
    ) -> Result<Self, String> {
        let state =
            Program::load(json).and_then(|it| State::alone(it, now)).map_err(|why| why.message)?;
        let binding = info.map(|it| Binding::new(it, state.program())).transpose();
        let binding = binding.map_err(|why| format!("the P4Info is not this program's: {why}"))?;
        Ok(Self {
            program: state.program().clone(),
            state: state.into(),
            binding,
            cookie,
            notices: Mutex::default(),
        })
    }

    /// The program.
    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    /// Its tables.
    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The same, unless another thread has them.
    pub fn try_state(&self) -> Option<MutexGuard<'_, State>> {
        self.state.try_lock().ok()
    }

    /// The P4Info and the cookie that it was made with.
    pub fn description(&self) -> (Option<Vec<u8>>, Option<u64>) {
        (self.binding.as_ref().map(|it| it.info.encode_to_vec()), self.cookie)
    }

    /// Gives the primary controller a frame that the program has sent to the CPU port.
    pub fn packet_in(&self, sessions: &Sessions, frame: &[u8]) -> Result<(), DropReason> {
        let info = &self.binding.as_ref().ok_or(DropReason::NoController)?.info;
        let packet = packets::packet_in(info, frame).ok_or(DropReason::Runt)?;
        sessions.tell_primary(|| Update::Packet(packet))
    }

    /// Passes on the digest in this place, at the pace that the controller has asked for.
    pub fn digest(&self, sessions: &Sessions, place: usize, values: Vec<BigUint>, now: u64) {
        if let Some(binding) = &self.binding {
            lock(&self.notices).add_digest(
                &Reader { binding, state: &self.state(), now },
                sessions,
                place,
                values,
            );
        }
    }

    /// Whether it needs [`tick`](Self::tick), every few milliseconds.
    pub fn has_timers(&self) -> bool {
        self.binding.is_some()
            && (!self.program.digests.is_empty()
                || self.program.tables.iter().any(|it| it.hits.is_some()))
    }

    /// Sends the digests that have waited long enough, and reports idle entries.
    pub fn tick(&self, sessions: &Sessions, now: u64) {
        if let Some(binding) = &self.binding {
            let (mut notices, state) = (lock(&self.notices), self.state());
            notices.send_digests(&Reader { binding, state: &state, now }, sessions);
            notices.report_idle(&Reader { binding, state: &state, now }, sessions);
        }
    }

    /// Says whether there is such a kind of digest.
    pub(crate) fn acknowledge(&self, ack: &p4::DigestListAck) -> bool {
        let found = self.binding.as_ref().and_then(|it| it.digests.get(ack.digest_id).ok());
        found.inspect(|(_, place)| lock(&self.notices).acknowledge(*place, ack.list_id)).is_some()
    }

    pub(crate) fn frame_of(&self, packet: &PacketOut) -> Result<Vec<u8>> {
        packets::frame_of(&self.binding()?.info, packet)
    }

    pub(crate) fn config(&self, with_info: bool, with_json: bool) -> p4::ForwardingPipelineConfig {
        p4::ForwardingPipelineConfig {
            p4info: self.binding.as_ref().filter(|_| with_info).map(|it| it.info.clone()),
            p4_device_config: if with_json {
                self.program.source.clone().into()
            } else {
                Vec::new()
            },
            cookie: self.cookie.map(|cookie| p4::forwarding_pipeline_config::Cookie { cookie }),
        }
    }

    fn binding(&self) -> Result<&Binding> {
        let why = "the program has no P4Info; start the switch with --p4info, or set the pipeline";
        self.binding.as_ref().ok_or_else(|| Status::failed_precondition(why))
    }

    pub(crate) fn check_info(&self) -> Result {
        self.binding().map(drop)
    }

    pub(crate) fn write(
        &self,
        updates: &[p4::Update],
        atomicity: Atomicity,
        now: u64,
    ) -> Result<Vec<Result>> {
        if atomicity == Atomicity::DataplaneAtomic && updates.len() > 1 {
            return Err(Status::unimplemented(
                "frames see each update to a program by itself; for all at once, use VERIFY_AND_SAVE and COMMIT",
            ));
        }
        let mut writer =
            Writer { binding: self.binding()?, state: &mut self.state(), now, undo: Vec::new() };
        let mut outcomes = Vec::new();
        for update in updates {
            let kept = writer.undo.len();
            outcomes.push(
                apply(&mut writer, update)
                    .or_else(|status| writer.roll_back(kept).and(Err(status))),
            );
            if atomicity == Atomicity::ContinueOnError {
                writer.undo.clear();
            }
        }
        if atomicity != Atomicity::ContinueOnError && outcomes.iter().any(Result::is_err) {
            writer.roll_back(0)?;
            abort_others(&mut outcomes);
        }
        Ok(outcomes)
    }

    pub(crate) fn read(&self, filter: &p4::Entity, now: u64) -> Result<Vec<p4::Entity>> {
        let reader = Reader { binding: self.binding()?, state: &self.state(), now };
        let found = match filter.entity.as_ref().ok_or_else(|| invalid!("the entity is empty"))? {
            Entity::TableEntry(it) => reader.table_entries(it),
            Entity::ActionProfileMember(it) => reader.members(it),
            Entity::ActionProfileGroup(it) => reader.groups(it),
            Entity::CounterEntry(it) => reader.counters(it),
            Entity::DirectCounterEntry(it) => reader.direct_counters(it),
            Entity::MeterEntry(it) => reader.meters(it),
            Entity::DirectMeterEntry(it) => reader.direct_meters(it),
            Entity::RegisterEntry(it) => reader.registers(it),
            Entity::PacketReplicationEngineEntry(it) => Ok(reader.replication(it)),
            Entity::ValueSetEntry(it) => reader.value_sets(it),
            Entity::DigestEntry(it) => reader.digests(it),
            Entity::ExternEntry(it) if it.extern_id == 0 => Ok(Vec::new()),
            Entity::ExternEntry(_) => Err(no_externs()),
        };
        Ok(found?.into_iter().map(|it| p4::Entity { entity: Some(it) }).collect())
    }

    /// Takes all that controllers have written to another program, by the ids that the two share.
    pub(crate) fn take_over(&self, old: &Self, now: u64) -> Result {
        let with_cells = p4::TableEntry {
            counter_data: Some(Default::default()),
            meter_config: Some(Default::default()),
            ..Default::default()
        };
        let kinds = [
            (Type::Insert, Entity::ActionProfileMember(Default::default())),
            (Type::Insert, Entity::ActionProfileGroup(Default::default())),
            (Type::Insert, Entity::TableEntry(with_cells)),
            (
                Type::Modify,
                Entity::TableEntry(p4::TableEntry {
                    is_default_action: true,
                    ..Default::default()
                }),
            ),
            (Type::Insert, Entity::PacketReplicationEngineEntry(Default::default())),
            (Type::Insert, Entity::DigestEntry(Default::default())),
            (Type::Modify, Entity::ValueSetEntry(Default::default())),
            (Type::Modify, Entity::MeterEntry(Default::default())),
            (Type::Modify, Entity::CounterEntry(Default::default())),
            (Type::Modify, Entity::RegisterEntry(Default::default())),
        ];
        let (info, _) = old.description();
        let fresh =
            Self::new(&old.program.source, info.as_deref(), None, now).map_err(Status::internal)?;
        for (kind, filter) in kinds {
            let filter = p4::Entity { entity: Some(filter) };
            // What a program starts with is its own, and has not been written.
            let own: HashSet<_> =
                fresh.read(&filter, now)?.iter().map(Message::encode_to_vec).collect();
            let is_constant =
                |it: &p4::Entity| matches!(&it.entity, Some(Entity::TableEntry(it)) if it.is_const);
            let written = old
                .read(&filter, now)?
                .into_iter()
                .filter(|it| !is_constant(it) && !own.contains(&it.encode_to_vec()));
            let updates: Vec<_> =
                written.map(|it| p4::Update { r#type: kind.into(), entity: Some(it) }).collect();
            let outcome: Result =
                self.write(&updates, Atomicity::ContinueOnError, now)?.into_iter().collect();
            outcome.map_err(|why| {
                invalid!("the new program cannot take the old one's state: {}", why.message())
            })?;
        }
        Ok(())
    }
}

fn apply(writer: &mut Writer, update: &p4::Update) -> Result {
    let entity = update.entity.as_ref().and_then(|it| it.entity.as_ref());
    match (update.r#type(), entity.ok_or_else(|| invalid!("the entity is empty"))?) {
        (kind, Entity::TableEntry(it)) => writer.table_entry(kind, it),
        (kind, Entity::ActionProfileMember(it)) => writer.member(kind, it),
        (kind, Entity::ActionProfileGroup(it)) => writer.group(kind, it),
        (kind, Entity::CounterEntry(it)) => writer.counter(kind, it),
        (kind, Entity::DirectCounterEntry(it)) => writer.direct_counter(kind, it),
        (kind, Entity::MeterEntry(it)) => writer.meter(kind, it),
        (kind, Entity::DirectMeterEntry(it)) => writer.direct_meter(kind, it),
        (kind, Entity::RegisterEntry(it)) => writer.register(kind, it),
        (kind, Entity::ValueSetEntry(it)) => writer.value_set(kind, it),
        (kind, Entity::DigestEntry(it)) => writer.digest(kind, it),
        (kind, Entity::PacketReplicationEngineEntry(it)) => match &it.r#type {
            Some(Replication::MulticastGroupEntry(it)) => writer.multicast_group(kind, it),
            Some(Replication::CloneSessionEntry(it)) => writer.clone_session(kind, it),
            None => Err(invalid!("the replication entry is empty")),
        },
        (_, Entity::ExternEntry(_)) => Err(no_externs()),
    }
}

fn no_externs() -> Status {
    Status::unimplemented("no extern has entries")
}
