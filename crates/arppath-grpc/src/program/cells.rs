//! Counters, meters and registers.

use std::ops::Range;

use arppath_p4::program::Cells;
use arppath_p4::{Band, Memory};

use super::access::{Reader, Undo, Writer, only_modify};
use super::codec::number;
use crate::wire::v1::entity::Entity;
use crate::wire::v1::p4_data::Data;
use crate::wire::v1::update::Type;
use crate::wire::v1::{self as p4, Index};
use crate::{Result, Status};

/// The one that is named, or all.
fn indexes(cells: Cells, index: Option<Index>) -> Result<Range<u32>> {
    match index.map(|it| u32::try_from(it.index)) {
        None => Ok(0..cells.len),
        Some(Ok(index)) if index < cells.len => Ok(index..index + 1),
        _ if index.is_some_and(|it| it.index < 0) => Err(invalid!("the index is negative")),
        _ => Err(Status::out_of_range(format!("the index must be below {}", cells.len))),
    }
}

fn bands(config: &p4::MeterConfig) -> Result<[Band; 2]> {
    let band = |rate: i64, burst: i64| {
        Some(Band {
            rate: rate.try_into().ok()?,
            burst: u64::try_from(burst).ok().filter(|&it| it <= Band::MAX_BURST)?,
        })
    };
    match band(config.cir, config.cburst).zip(band(config.pir, config.pburst)) {
        Some((committed, peak)) if committed.rate <= peak.rate && config.eburst == 0 => {
            Ok([committed, peak])
        }
        _ => Err(invalid!(
            "a meter needs 0 <= cir <= pir, bursts from 0 to {}, and no eburst",
            Band::MAX_BURST
        )),
    }
}

impl Writer<'_> {
    pub(super) fn set_counts(
        &mut self,
        cells: Cells,
        indexes: Range<u32>,
        data: &p4::CounterData,
    ) -> Result {
        let (Ok(frames), Ok(bytes)) = (data.packet_count.try_into(), data.byte_count.try_into())
        else {
            return Err(invalid!("a count cannot be negative"));
        };
        let memory = self.state.memory();
        let old: Vec<_> = indexes.clone().filter_map(|it| memory.count(cells, it)).collect();
        indexes.clone().for_each(|it| _ = memory.set_count(cells, it, [frames, bytes]));
        let undo = move |memory: &Memory| {
            indexes.zip(old).for_each(|(it, old)| _ = memory.set_count(cells, it, old))
        };
        self.undo.push(Undo::Deed(Box::new(undo)));
        Ok(())
    }

    pub(super) fn set_meters(
        &mut self,
        cells: Cells,
        indexes: Range<u32>,
        config: Option<&p4::MeterConfig>,
    ) -> Result {
        let (new, mut old) = (config.map(bands).transpose()?, Vec::new());
        for meter in indexes.clone().filter_map(|it| self.state.memory().meter(cells, it)) {
            old.push(meter.bands());
            meter.configure(new);
        }
        let undo = move |memory: &Memory| {
            indexes
                .filter_map(|it| memory.meter(cells, it))
                .zip(old)
                .for_each(|(it, old)| it.configure(old))
        };
        self.undo.push(Undo::Deed(Box::new(undo)));
        Ok(())
    }

    pub(super) fn counter(&mut self, kind: Type, entry: &p4::CounterEntry) -> Result {
        only_modify(kind, "a counter")?;
        let cells =
            self.state.program().counters[self.binding.counters.get(entry.counter_id)?.1].cells;
        self.set_counts(cells, indexes(cells, entry.index)?, &entry.data.unwrap_or_default())
    }

    pub(super) fn meter(&mut self, kind: Type, entry: &p4::MeterEntry) -> Result {
        only_modify(kind, "a meter")?;
        let cells = self.state.program().meters[self.binding.meters.get(entry.meter_id)?.1].cells;
        self.set_meters(cells, indexes(cells, entry.index)?, entry.config.as_ref())
    }

    pub(super) fn register(&mut self, kind: Type, entry: &p4::RegisterEntry) -> Result {
        only_modify(kind, "a register")?;
        let register =
            &self.state.program().registers[self.binding.registers.get(entry.register_id)?.1];
        let value = match entry.data.as_ref().and_then(|it| it.data.as_ref()) {
            Some(Data::Bitstring(bytes)) => number(bytes, register.width, &register.name)?,
            _ => return Err(invalid!("a register's value is a bitstring")),
        };
        let (cells, memory) = (register.cells, self.state.memory());
        let indexes = indexes(cells, entry.index)?;
        let old: Vec<_> = indexes.clone().filter_map(|it| memory.register(cells, it)).collect();
        indexes.clone().for_each(|it| _ = memory.set_register(cells, it, &value));
        let undo = move |memory: &Memory| {
            indexes.zip(old).for_each(|(it, old)| _ = memory.set_register(cells, it, &old))
        };
        self.undo.push(Undo::Deed(Box::new(undo)));
        Ok(())
    }
}

/// An entity for each chosen cell of each of these arrays.
fn each_cell(
    arrays: impl Iterator<Item = (u32, Cells)>,
    index: Option<Index>,
    entity: impl Fn(u32, Cells, u32) -> Entity,
) -> Result<Vec<Entity>> {
    // Each takes a few hundred bytes until it is sent.
    const MAX_READ: usize = 1 << 20;
    let mut found = Vec::new();
    for (id, cells) in arrays {
        let chosen = indexes(cells, index)?;
        if found.len() + chosen.len() > MAX_READ {
            let why = format!("one read may give {MAX_READ} cells; ask for them by index");
            return Err(Status::resource_exhausted(why));
        }
        found.extend(chosen.map(|index| entity(id, cells, index)));
    }
    Ok(found)
}

fn index(index: u32) -> Option<Index> {
    Some(Index { index: index.into() })
}

impl Reader<'_> {
    pub(super) fn counts(&self, cells: Cells, index: u32) -> Option<p4::CounterData> {
        let [packet_count, byte_count] =
            self.state.memory().count(cells, index)?.map(u64::cast_signed);
        Some(p4::CounterData { byte_count, packet_count })
    }

    pub(super) fn rates(&self, cells: Cells, index: u32) -> Option<p4::MeterConfig> {
        let [[cir, cburst], [pir, pburst]] = self
            .state
            .memory()
            .meter(cells, index)?
            .bands()?
            .map(|it| [it.rate, it.burst].map(u64::cast_signed));
        Some(p4::MeterConfig { cir, cburst, pir, pburst, eburst: 0 })
    }

    pub(super) fn counters(&self, filter: &p4::CounterEntry) -> Result<Vec<Entity>> {
        let arrays = self
            .binding
            .counters
            .select(filter.counter_id)?
            .into_iter()
            .map(|it| (it.0, self.state.program().counters[it.2].cells));
        each_cell(arrays, filter.index, |counter_id, cells, at| {
            Entity::CounterEntry(p4::CounterEntry {
                counter_id,
                index: index(at),
                data: self.counts(cells, at),
            })
        })
    }

    pub(super) fn meters(&self, filter: &p4::MeterEntry) -> Result<Vec<Entity>> {
        let arrays = self
            .binding
            .meters
            .select(filter.meter_id)?
            .into_iter()
            .map(|it| (it.0, self.state.program().meters[it.2].cells));
        each_cell(arrays, filter.index, |meter_id, cells, at| {
            Entity::MeterEntry(p4::MeterEntry {
                meter_id,
                index: index(at),
                config: self.rates(cells, at),
            })
        })
    }

    pub(super) fn registers(&self, filter: &p4::RegisterEntry) -> Result<Vec<Entity>> {
        let arrays = self
            .binding
            .registers
            .select(filter.register_id)?
            .into_iter()
            .map(|it| (it.0, self.state.program().registers[it.2].cells));
        each_cell(arrays, filter.index, |register_id, cells, at| {
            let data =
                self.state.memory().register(cells, at).map(|it| Data::Bitstring(it.to_bytes_be()));
            Entity::RegisterEntry(p4::RegisterEntry {
                register_id,
                index: index(at),
                data: Some(p4::P4Data { data }),
            })
        })
    }
}
