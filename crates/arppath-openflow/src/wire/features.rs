//! The replies that say what the switch can do.

use arppath_flows::layout::{MAX_BANDS, TABLES};

use super::field::{self, Setter};
use super::writer::{Writer, sized, written};
use super::{action, instruction, meter};

/// The most flows in one table.
pub(crate) const MAX_FLOWS: usize = 250_000;
pub(crate) const MAX_GROUPS: usize = 1 << 16;
pub(crate) const MAX_METERS: usize = 1 << 16;

pub(crate) fn switch(out: &mut Vec<u8>, datapath_id: u64, blocks_ports: bool) -> &mut Vec<u8> {
    const FLOW_TABLE_PORT_AND_GROUP_STATS: u32 = 0xf;
    const PORT_BLOCKED: u32 = 1 << 8;
    let capabilities =
        FLOW_TABLE_PORT_AND_GROUP_STATS | if blocks_ports { PORT_BLOCKED } else { 0 };
    out.u64(datapath_id).u32(0).u8(TABLES).pad(3).u32(capabilities).pad(4)
}

pub(crate) fn description(name: &str) -> Vec<u8> {
    written(|out| {
        out.text("arppath", 256).text("arppath", 256).text(env!("CARGO_PKG_VERSION"), 256);
        out.text("None", 32).text(name, 256)
    })
}

pub(crate) fn groups() -> Vec<u8> {
    const ALL_FOUR_KINDS: u32 = 0xf;
    const WEIGHT_LIVENESS_AND_CHECKED_CHAINS: u32 = 0xf;
    let actions = action::KINDS.iter().map(|kind| 1 << kind).sum();
    written(|out| {
        out.u32(ALL_FOUR_KINDS).u32(WEIGHT_LIVENESS_AND_CHECKED_CHAINS);
        [[MAX_GROUPS as u32; 4], [actions; 4]].concat().into_iter().fold(out, Writer::u32)
    })
}

pub(crate) fn meters() -> Vec<u8> {
    const COLORS: u8 = 3;
    written(|out| {
        out.u32(MAX_METERS as u32).u32((1 << meter::DROP) | (1 << meter::REMARK));
        out.u32(meter::ALL_FLAGS.into()).u8(MAX_BANDS as u8).u8(COLORS).pad(2)
    })
}

/// A table-miss flow can do the same as any other, which leaving out its properties says.
pub(crate) fn table(table: u8) -> Vec<u8> {
    fn ids(kinds: impl IntoIterator<Item = u16>) -> Vec<u8> {
        written(|out| kinds.into_iter().fold(out, |out, kind| out.u16(kind).u16(4)))
    }
    fn headers(header: impl Fn(&field::Field) -> Option<u32>) -> Vec<u8> {
        written(|out| field::ALL.iter().filter_map(|it| header(it)).fold(out, Writer::u32))
    }
    let next_tables: Vec<_> = (table + 1..TABLES).collect();
    let first = instruction::GOTO + u16::from(next_tables.is_empty());
    let (instructions, actions) = (ids(first..=instruction::METER), ids(action::KINDS));
    let matches = headers(|it| Some(it.header(it.is_maskable)));
    let wildcards = headers(|it| Some(it.header(false)));
    let settable = headers(|it| (it.setter != Setter::Never).then(|| it.header(false)));
    sized(0, |out| {
        out.pad(2).u8(table).pad(5).text("", 32).u64(!0).u64(!0).u32(0).u32(MAX_FLOWS as u32);
        out.item(0, &instructions).item(2, &next_tables).item(4, &actions).item(6, &actions);
        out.item(8, &matches).item(10, &wildcards).item(12, &settable).item(14, &settable)
    })
}
