//! P4Runtime for the built-in tables, and the controllers' sessions.

mod access;
mod codec;
mod counters;
mod ecmp;
mod info;
mod numbers;
mod packets;
mod schema;
mod service;
mod sessions;
mod tables;

use arppath_rules::Rules;

use self::access::{Reader, Writer, has_metadata};
pub(crate) use self::codec::port as port_id;
pub use self::codec::{entry_key, read_filter, table_entry};
pub use self::ecmp::ecmp_entry;
pub(crate) use self::info::recognize;
pub use self::info::{Format, p4info};
pub use self::numbers::number_ports;
pub(crate) use self::packets::{pack, unpack};
pub(crate) use self::service::Service;
pub use self::sessions::Sessions;
pub(crate) use self::sessions::{Outbox, narrow, offer, outbox, widen};
use crate::proto::p4::v1 as p4;
use crate::proto::p4::v1::entity::Entity;
use crate::proto::p4::v1::packet_replication_engine_entry::Type as Replication;
use crate::proto::p4::v1::update::Type;
use crate::{Result, Status};

impl Writer<'_> {
    fn apply(&mut self, update: &p4::Update) -> Result {
        let kind = Some(update.r#type())
            .filter(|&kind| kind != Type::Unspecified)
            .ok_or_else(|| invalid!("the update has no type"))?;
        let mut entity = entity(update.entity.as_ref())?.clone();
        // A delete looks only at keys, and none of those is a port's id.
        if kind != Type::Delete {
            numbers::to_ids(&mut entity, self.numbering)?;
        }
        match &entity {
            Entity::TableEntry(entry) if entry.is_const => {
                Err(invalid!("is_const is for the switch to set"))
            }
            Entity::TableEntry(entry) if is_ecmp(self.rules, entry) => self.ecmp_entry(kind, entry),
            Entity::TableEntry(entry) => self.table_entry(kind, entry),
            Entity::ActionProfileMember(member) => self.member(kind, member),
            Entity::ActionProfileGroup(group) => self.group(kind, group),
            Entity::CounterEntry(counter) => self.counter(kind, counter),
            Entity::DirectCounterEntry(counter) => self.direct_counter(kind, counter),
            Entity::DirectMeterEntry(meter) => self.direct_meter(kind, meter),
            Entity::PacketReplicationEngineEntry(p4::PacketReplicationEngineEntry {
                r#type: Some(Replication::MulticastGroupEntry(group)),
            }) => self.multicast_group(kind, group),
            Entity::PacketReplicationEngineEntry(p4::PacketReplicationEngineEntry {
                r#type: None,
            }) => Err(invalid!("the replication entry is empty")),
            _ => Err(unsupported()),
        }
    }
}

impl Reader<'_> {
    fn read(&self, filter: &p4::Entity) -> Result<Vec<Entity>> {
        let mut found = self.find(filter)?;
        found.iter_mut().for_each(|entity| numbers::to_numbers(entity, &self.numbering));
        Ok(found)
    }

    fn find(&self, filter: &p4::Entity) -> Result<Vec<Entity>> {
        let nothing = |id: u32| if id == 0 { Ok(Vec::new()) } else { Err(unsupported()) };
        let filter = entity(Some(filter))?;
        if let Entity::TableEntry(filter) = filter {
            tables::check_filter(filter)?;
        }
        match filter {
            Entity::TableEntry(filter) if is_ecmp(self.rules, filter) => self.ecmp_entries(filter),
            Entity::TableEntry(filter)
                if filter.table_id == 0 && self.rules.pipeline().has_ecmp() =>
            {
                Ok([self.table_entries(filter)?, self.ecmp_entries(filter)?]
                    .into_iter()
                    .flatten()
                    .collect())
            }
            Entity::TableEntry(filter) => self.table_entries(filter),
            Entity::ActionProfileMember(filter) => self.members(filter),
            Entity::ActionProfileGroup(filter) => self.groups(filter),
            Entity::CounterEntry(filter) => self.counters(filter),
            Entity::DirectCounterEntry(filter) => self.direct_counters(filter),
            Entity::DirectMeterEntry(filter) => self.direct_meters(filter),
            Entity::PacketReplicationEngineEntry(filter) => match &filter.r#type {
                Some(Replication::MulticastGroupEntry(filter)) => self.multicast_groups(filter),
                Some(Replication::CloneSessionEntry(filter)) => nothing(filter.session_id),
                None => self.multicast_groups(&Default::default()),
            },
            Entity::ExternEntry(filter) => nothing(filter.extern_id),
            Entity::MeterEntry(filter) => nothing(filter.meter_id),
            Entity::ValueSetEntry(filter) => nothing(filter.value_set_id),
            Entity::RegisterEntry(filter) => nothing(filter.register_id),
            Entity::DigestEntry(filter) => nothing(filter.digest_id),
        }
    }
}

fn entity(message: Option<&p4::Entity>) -> Result<&Entity> {
    message
        .and_then(|message| message.entity.as_ref())
        .ok_or_else(|| invalid!("the entity is empty"))
}

/// Whether an entity shows that its client wants the default entries' counts.
fn counts_misses(entity: &p4::Entity) -> bool {
    match &entity.entity {
        Some(Entity::TableEntry(entry)) => entry.is_default_action && entry.counter_data.is_some(),
        Some(Entity::DirectCounterEntry(it)) => {
            it.table_entry.as_ref().is_some_and(|it| it.is_default_action)
        }
        _ => false,
    }
}

fn is_ecmp(rules: &Rules, entry: &p4::TableEntry) -> bool {
    entry.table_id == schema::ECMP.id && rules.pipeline().has_ecmp()
}

fn unsupported() -> Status {
    Status::unimplemented(
        "this switch has no clone sessions, digests, externs, indirect meters, registers or value sets",
    )
}
