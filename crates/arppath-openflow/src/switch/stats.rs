//! The answers to multipart requests.

use arppath_common::Instant;
use arppath_common::rules::Count;
use arppath_flows::layout::{TABLES, port};

use super::ports::Ports;
use crate::tables::{Flow, Group, Meter, Tables};
use crate::wire::error::{self, Result, require};
use crate::wire::features;
use crate::wire::group::ALL_GROUPS;
use crate::wire::request::Query;
use crate::wire::writer::{Writer, sized, written};

const ALL_QUEUES: u32 = u32::MAX;

/// The entries of the reply.
pub(super) fn answer(
    query: Query,
    name: &str,
    tables: &Tables,
    ports: &Ports,
    now: Instant,
) -> Result<Vec<Vec<u8>>> {
    let is_port = |number| number == port::ANY || ports.has(number);
    Ok(match query {
        Query::Description => vec![features::description(name)],
        Query::Flows(selection) => {
            let stats = |flow: &Flow| {
                flow.spec.stats(now - flow.identity.added_at, tables.flow_count(flow))
            };
            tables.flows(&selection).into_iter().map(stats).collect()
        }
        Query::Aggregate(selection) => {
            let counts: Vec<_> =
                tables.flows(&selection).into_iter().map(|it| tables.flow_count(it)).collect();
            let sum = |part: fn(&Count) -> u64| counts.iter().map(part).sum();
            vec![written(|out| {
                out.u64(sum(|it| it.frames)).u64(sum(|it| it.bytes)).u32(counts.len() as u32).pad(4)
            })]
        }
        Query::Tables => (0..TABLES)
            .zip(tables.stats())
            .map(|(table, it)| {
                written(|out| {
                    out.u8(table).pad(3).u32(it.flows as u32).u64(it.lookups).u64(it.matches)
                })
            })
            .collect(),
        Query::PortStats(number) => {
            require(is_port(number), error::request::BAD_PORT)?;
            ports.stats(number, now)
        }
        // Queues are the classes of the user's own shapers, which the switch does not list.
        Query::Queues { port, queue } => {
            require(is_port(port), error::queue::BAD_PORT)?;
            require(queue == ALL_QUEUES, error::queue::BAD_QUEUE)?;
            Vec::new()
        }
        Query::GroupStats(id) => {
            let users = tables.group_users();
            let users = |it: &Group| users.get(&it.spec.id).copied().unwrap_or(0);
            tables.groups(id).map(|it| group(tables, it, users(it), now)).collect()
        }
        Query::Groups => tables.groups(ALL_GROUPS).map(|group| group.spec.description()).collect(),
        Query::GroupFeatures => vec![features::groups()],
        Query::MeterStats(id) => {
            let users = tables.meter_users();
            let users = |it: &Meter| users.get(&it.spec.id).copied().unwrap_or(0);
            tables.meters(id).map(|it| meter(tables, it, users(it), now)).collect()
        }
        Query::Meters(id) => tables.meters(id).map(|meter| meter.spec.description()).collect(),
        Query::MeterFeatures => vec![features::meters()],
        Query::TableFeatures => (0..TABLES).map(features::table).collect(),
        Query::Ports => ports.descriptions(),
    })
}

fn group(tables: &Tables, group: &Group, users: u32, now: Instant) -> Vec<u8> {
    let (all, buckets) = tables.group_counts(group);
    sized(0, |out| {
        out.pad(4)
            .u32(group.spec.id)
            .u32(users)
            .pad(4)
            .count(all)
            .duration(now - group.identity.added_at);
        buckets.into_iter().fold(out, Writer::count)
    })
}

fn meter(tables: &Tables, meter: &Meter, users: u32, now: Instant) -> Vec<u8> {
    let (all, bands) = tables.meter_counts(meter);
    sized(4, |out| {
        out.u32(meter.spec.id).pad(8).u32(users).count(all).duration(now - meter.identity.added_at);
        bands.into_iter().fold(out, Writer::count)
    })
}
