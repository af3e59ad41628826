//! The tables, for `arppath show`.

use arppath_common::Instant;
use arppath_common::rules::Count;
use serde::{Deserialize, Serialize};

use crate::tables::{Flow, Group, Meter, Tables};
use crate::text::print;

/// A flow.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they have OpenFlow's names")]
pub struct FlowRow {
    pub table: u8,
    pub priority: u16,
    pub cookie: u64,
    #[serde(rename = "match")]
    pub matching: String,
    pub instructions: String,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub age_ms: u64,
    pub frames: u64,
    pub bytes: u64,
}

/// A group.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they have OpenFlow's names")]
pub struct GroupRow {
    pub group: u32,
    #[serde(rename = "type")]
    pub kind: String,
    pub frames: u64,
    pub bytes: u64,
    pub buckets: Vec<PartRow>,
}

/// A meter.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they have OpenFlow's names")]
pub struct MeterRow {
    pub meter: u32,
    pub frames: u64,
    pub bytes: u64,
    pub bands: Vec<PartRow>,
}

/// A bucket or a band.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct PartRow {
    pub description: String,
    pub frames: u64,
    pub bytes: u64,
}

pub(super) fn flow(tables: &Tables, flow: &Flow, now: Instant) -> FlowRow {
    let (spec, Count { frames, bytes }) = (&flow.spec, tables.flow_count(flow));
    FlowRow {
        table: spec.table,
        priority: spec.priority,
        cookie: spec.cookie,
        matching: print::terms(&spec.matching.terms()),
        instructions: print::instructions(&spec.instructions),
        idle_timeout: spec.idle_timeout,
        hard_timeout: spec.hard_timeout,
        age_ms: (now - flow.identity.added_at).as_millis() as u64,
        frames,
        bytes,
    }
}

pub(super) fn group(tables: &Tables, group: &Group) -> GroupRow {
    let (spec, (Count { frames, bytes }, counts)) = (&group.spec, tables.group_counts(group));
    let buckets = parts(spec.buckets.iter().map(|it| print::bucket(spec.kind, it)), counts);
    GroupRow { group: spec.id, kind: print::group_kind(spec.kind).into(), frames, bytes, buckets }
}

pub(super) fn meter(tables: &Tables, meter: &Meter) -> MeterRow {
    let (spec, (Count { frames, bytes }, counts)) = (&meter.spec, tables.meter_counts(meter));
    let bands = parts(spec.bands.iter().map(|it| print::band(it, spec.counts_frames())), counts);
    MeterRow { meter: spec.id, frames, bytes, bands }
}

fn parts(descriptions: impl Iterator<Item = String>, counts: Vec<Count>) -> Vec<PartRow> {
    let row = |(description, Count { frames, bytes })| PartRow { description, frames, bytes };
    descriptions.zip(counts).map(row).collect()
}
