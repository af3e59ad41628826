//! Meter-mods.

use arppath_flows::layout::MAX_BANDS;

use super::error::meter::*;
use super::error::{Result, require};
use super::header::kind;
use super::reader::Reader;
use super::writer::{Writer, message, sized};

const MAX_METER: u32 = 0xffff_0000;
pub(crate) const ALL_METERS: u32 = 0xffff_ffff;
pub(crate) const DROP: u16 = 1;
pub(crate) const REMARK: u16 = 2;

const KBPS: u16 = 1;
const PKTPS: u16 = 2;
const BURST: u16 = 4;
/// With the one that asks for statistics, which every meter has.
pub(crate) const ALL_FLAGS: u16 = 0xf;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BandSpec {
    /// In kilobits or frames a second.
    pub(crate) rate: u32,
    /// In kilobits or frames.
    pub(crate) burst: Option<u32>,
    /// By how much it raises the drop precedence. With none, it drops.
    pub(crate) remark: Option<u8>,
}

/// A meter, as a controller gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MeterSpec {
    pub(crate) id: u32,
    flags: u16,
    pub(crate) bands: Vec<BandSpec>,
    /// The bands, as they were sent.
    wire: Box<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum MeterMod {
    Add(MeterSpec),
    Modify(MeterSpec),
    Delete(u32),
}

impl MeterMod {
    pub(crate) fn read(mut body: Reader) -> Result<Self> {
        let (command, flags, id) = (body.u16()?, body.u16()?, body.u32()?);
        require(command <= 2, BAD_COMMAND)?;
        require(
            (1..=MAX_METER).contains(&id) || (command == 2 && id == ALL_METERS),
            INVALID_METER,
        )?;
        match command {
            0 => MeterSpec::read(id, flags, body.rest).map(Self::Add),
            1 => MeterSpec::read(id, flags, body.rest).map(Self::Modify),
            _ => Ok(Self::Delete(id)),
        }
    }
}

impl MeterSpec {
    fn read(id: u32, flags: u16, wire: &[u8]) -> Result<Self> {
        require(flags & !ALL_FLAGS == 0 && flags & (KBPS | PKTPS) != KBPS | PKTPS, BAD_FLAGS)?;
        let bands = Reader::new(wire, BAD_BAND).items(|kind, mut body| {
            require(matches!(kind, DROP | REMARK), BAD_BAND)?;
            let (rate, burst, levels) = (body.u32()?, body.u32()?, body.u8()?);
            body.end(3)?;
            let (burst, remark) =
                ((flags & BURST != 0).then_some(burst), (kind == REMARK).then_some(levels));
            require(rate != 0, BAD_RATE)?;
            require(burst != Some(0), BAD_BURST)?;
            require(remark != Some(0), BAD_BAND_VALUE).map(|()| BandSpec { rate, burst, remark })
        })?;
        require(bands.len() <= MAX_BANDS, OUT_OF_BANDS)?;
        Ok(Self { id, flags, bands, wire: wire.into() })
    }

    pub(crate) fn counts_frames(&self) -> bool {
        self.flags & PKTPS != 0
    }

    /// The meter-mod that adds it.
    pub(crate) fn to_message(&self) -> Vec<u8> {
        message(kind::METER_MOD, 0, |out| out.bytes(&[0, 0]).bytes(&self.description()[2..]))
    }

    /// Its entry in a reply with meters' configuration.
    pub(crate) fn description(&self) -> Vec<u8> {
        sized(0, |out| out.pad(2).u16(self.flags).u32(self.id).bytes(&self.wire))
    }
}
