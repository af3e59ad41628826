//! The meter table.

use std::collections::BTreeMap;

use arppath_common::Instant;
use arppath_common::rules::{self, Count};
use arppath_flows::layout::{Band, Head};
use arppath_flows::{Address, Shared};

use super::heap::{Full, Heap};
use super::record::{self, Identity, Record};
use crate::wire::error::meter::*;
use crate::wire::error::{Result, require};
use crate::wire::features::MAX_METERS;
use crate::wire::meter::{BandSpec, MeterSpec};

const BYTES_IN_KILOBIT: u64 = 125;
/// A burst that held no whole frame would let none through.
const LEAST_BURST_BYTES: u64 = 1522;

#[derive(Debug)]
pub(crate) struct Meter {
    pub(crate) spec: MeterSpec,
    pub(crate) identity: Identity,
    record: Address,
    bands: Address,
}

#[derive(Debug, Default)]
pub(super) struct Meters(pub(super) BTreeMap<u32, Meter>);

impl Meters {
    pub(super) fn head(&self, id: u32) -> Result<Address> {
        self.0.get(&id).map(|meter| meter.identity.home).ok_or(UNKNOWN_METER)
    }

    pub(super) fn add(&mut self, heap: &mut Heap, spec: MeterSpec, now: Instant) -> Result {
        require(!self.0.contains_key(&spec.id), METER_EXISTS)?;
        require(self.0.len() < MAX_METERS, OUT_OF_METERS)?;
        let home = heap.allocate(Head::WORDS).map_err(|Full| OUT_OF_METERS)?;
        self.replace(heap, spec, Identity { home, added_at: now }).map_err(|Full| OUT_OF_METERS)
    }

    pub(super) fn modify(&mut self, heap: &mut Heap, spec: MeterSpec) -> Result {
        let identity = self.0.get(&spec.id).ok_or(UNKNOWN_METER)?.identity;
        self.replace(heap, spec, identity).map_err(|Full| OUT_OF_BANDS)
    }

    /// Takes over an earlier agent's meter, which keeps its counts.
    pub(super) fn adopt(
        &mut self,
        heap: &mut Heap,
        meter: (MeterSpec, Identity, Address),
    ) -> Result {
        let (spec, identity, record) = meter;
        let bands = compile(heap, &spec).map_err(|Full| OUT_OF_METERS)?;
        let meter = Meter { spec, identity, record, bands };
        for (index, count) in meter.counts(heap).enumerate() {
            heap.at::<Band>(bands.item::<Band>(index)).tally.set(count);
        }
        self.install(heap, meter);
        Ok(())
    }

    /// The flows that use it must have gone.
    pub(super) fn remove(&mut self, heap: &mut Heap, id: u32) {
        if let Some(Meter { identity, record, bands, .. }) = self.0.remove(&id) {
            [record, identity.home, bands].into_iter().for_each(|block| heap.retire(block));
        }
    }

    fn replace(
        &mut self,
        heap: &mut Heap,
        spec: MeterSpec,
        identity: Identity,
    ) -> Result<(), Full> {
        let old_record = self.0.get(&spec.id).map_or(Address::NONE, |old| old.record);
        let record = Record::draft(heap, identity, &spec.to_message(), old_record)?;
        let bands = compile(heap, &spec)?;
        record::commit(heap, record, old_record);
        self.install(heap, Meter { spec, identity, record, bands });
        Ok(())
    }

    fn install(&mut self, heap: &mut Heap, meter: Meter) {
        let (spec, only_if) = (&meter.spec, |is_so, flag| if is_so { flag } else { 0 });
        let flags = only_if(spec.counts_frames(), Head::COUNTS_FRAMES)
            | only_if(spec.bands.iter().any(|band| band.remark.is_some()), Head::REMARKS);
        heap.at::<Head>(meter.identity.home).set_body(meter.bands, spec.bands.len(), flags);
        heap.retire(self.0.insert(spec.id, meter).map_or(Address::NONE, |old| old.bands));
    }
}

impl Meter {
    /// What each band has been applied to.
    pub(super) fn counts(&self, heap: &Heap) -> impl Iterator<Item = Count> {
        let (array, count, _) = heap.at::<Head>(self.identity.home).body();
        let indices = 0..self.spec.bands.len().min(count as usize);
        indices.map(move |index| heap.at::<Band>(array.item::<Band>(index)).tally.get())
    }
}

fn compile(heap: &mut Heap, spec: &MeterSpec) -> Result<Address, Full> {
    let array = heap.allocate(spec.bands.len() * Band::WORDS)?;
    let (unit, least) =
        if spec.counts_frames() { (1, 1) } else { (BYTES_IN_KILOBIT, LEAST_BURST_BYTES) };
    for (index, &BandSpec { rate, burst, remark }) in spec.bands.iter().enumerate() {
        let band: &Band = heap.at(array.item::<Band>(index));
        // With none given, it is what passes in a tenth of a second.
        let burst = burst.map_or(u64::from(rate) * unit / 10, |burst| u64::from(burst) * unit);
        band.tokens.reset(rules::Band { rate: u64::from(rate) * unit, burst: burst.max(least) });
        band.rate.set(rate.into());
        band.effect.set(remark.map_or(Band::DROP, u64::from));
    }
    Ok(array)
}
