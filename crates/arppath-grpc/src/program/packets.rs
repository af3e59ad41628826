//! The headers that a program exchanges with its controller, as metadata.

use arppath_p4::BigUint;

use super::codec::{number, ones};
use crate::Result;
use crate::proto::p4::v1::{PacketIn, PacketMetadata, PacketOut};
use crate::wire::config::v1::P4Info;
use crate::wire::config::v1::controller_packet_metadata::Metadata;

const MAX_FRAME: usize = 65_535;

/// The fields of the header with this name, and how many bytes and bits it has.
fn header<'i>(info: &'i P4Info, name: &str) -> (&'i [Metadata], usize, u32) {
    let found = info
        .controller_packet_metadata
        .iter()
        .find(|it| it.preamble.as_ref().is_some_and(|it| it.name == name));
    let fields = found.map_or(&[][..], |it| &it.metadata);
    let bits: u32 = fields.iter().map(|it| it.bitwidth.cast_unsigned()).sum();
    (fields, bits.div_ceil(8) as usize, bits)
}

/// Gives nothing if the frame is shorter than the header.
pub(super) fn packet_in(info: &P4Info, frame: &[u8]) -> Option<PacketIn> {
    let (fields, len, _) = header(info, "packet_in");
    let (head, payload) = frame.split_at_checked(len)?;
    let (head, mut left) = (BigUint::from_bytes_be(head), 8 * len as u32);
    let field = |it: &Metadata| {
        left -= it.bitwidth.cast_unsigned();
        PacketMetadata {
            metadata_id: it.id,
            value: ((&head >> left) & ones(it.bitwidth.cast_unsigned())).to_bytes_be(),
        }
    };
    Some(PacketIn { payload: payload.into(), metadata: fields.iter().map(field).collect() })
}

/// As in BMv2, a field that is left out is 0.
pub(super) fn frame_of(info: &P4Info, packet: &PacketOut) -> Result<Vec<u8>> {
    let (fields, len, bits) = header(info, "packet_out");
    let given = |field: &Metadata| packet.metadata.iter().find(|it| it.metadata_id == field.id);
    if fields.iter().filter_map(given).count() != packet.metadata.len() {
        return Err(invalid!("the metadata has an id twice, or one that the P4Info does not list"));
    } else if packet.payload.len() > MAX_FRAME {
        return Err(invalid!("a frame may have {MAX_FRAME} bytes"));
    }
    // The 1 in front keeps the leading zeros.
    let mut head = BigUint::from(1_u32);
    for field in fields {
        let width = field.bitwidth.cast_unsigned();
        head = (head << width)
            | given(field).map_or(Ok(BigUint::ZERO), |it| number(&it.value, width, &field.name))?;
    }
    Ok([&(head << (8 * len as u32 - bits)).to_bytes_be()[1..], &packet.payload].concat())
}
