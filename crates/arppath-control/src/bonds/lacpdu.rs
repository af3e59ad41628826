//! The frames of LACP and of the Marker protocol (IEEE 802.1AX, 6.4.2 and 6.5.3).

use arppath_common::control::SLOW_PROTOCOLS;
use arppath_common::{DropReason, MacAddr};

use crate::reader::Reader;

const ETHERTYPE: u16 = 0x8809;
const LACP: u8 = 1;
const MARKER: u8 = 2;
const VERSION: u8 = 1;
/// That of both kinds of frame.
const LEN: usize = 124;

// The type and the length of each TLV.
const ACTOR: [u8; 2] = [1, 20];
const PARTNER: [u8; 2] = [2, 20];
const COLLECTOR: [u8; 2] = [3, 16];
const MARKER_INFORMATION: [u8; 2] = [1, 16];
const MARKER_RESPONSE: [u8; 2] = [2, 16];
const FIRST_TLV_AT: usize = 16;

/// The bits of [`Party::state`].
pub(super) mod state {
    pub(in crate::bonds) const ACTIVE: u8 = 1;
    pub(in crate::bonds) const SHORT_TIMEOUT: u8 = 1 << 1;
    pub(in crate::bonds) const AGGREGATES: u8 = 1 << 2;
    pub(in crate::bonds) const IN_SYNC: u8 = 1 << 3;
    pub(in crate::bonds) const COLLECTING: u8 = 1 << 4;
    pub(in crate::bonds) const DISTRIBUTING: u8 = 1 << 5;
    pub(in crate::bonds) const DEFAULTED: u8 = 1 << 6;
}

/// One end of a cable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Party {
    /// Its priority, above its address.
    pub(super) system: u64,
    pub(super) key: u16,
    pub(super) port_priority: u16,
    pub(super) port: u16,
    pub(super) state: u8,
}

impl Party {
    pub(super) fn has(self, bits: u8) -> bool {
        self.state & bits == bits
    }

    /// Whether both describe one port, and agree that it may aggregate or not.
    pub(super) fn is(self, other: Self) -> bool {
        let identity = |it: Self| Self { state: it.state & state::AGGREGATES, ..it };
        identity(self) == identity(other)
    }

    fn read(body: &mut Reader, tlv: [u8; 2]) -> Result<Self, DropReason> {
        expect(body, tlv)?;
        let party = Self {
            system: body.u64()?,
            key: body.u16()?,
            port_priority: body.u16()?,
            port: body.u16()?,
            state: body.u8()?,
        };
        body.bytes(3).map(|_| party)
    }

    fn write(self, frame: &mut Vec<u8>, tlv: [u8; 2]) {
        frame.extend(tlv.into_iter().chain(self.system.to_be_bytes()));
        frame.extend(
            [self.key, self.port_priority, self.port].into_iter().flat_map(u16::to_be_bytes),
        );
        frame.extend([self.state, 0, 0, 0]);
    }
}

/// A frame to the Slow Protocols' address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Slow {
    /// What the sender says of itself, and what it believes of the receiver.
    Lacp { actor: Party, partner: Party },
    /// It is to be sent back as a response.
    Marker,
}

impl Slow {
    pub(super) fn parse(frame: &[u8]) -> Result<Self, DropReason> {
        let (mut body, malformed) = (Reader(frame), |_| DropReason::LacpMalformed);
        let mut head = || Ok((body.bytes(12)?, body.u16()?, body.u8()?, body.u8()?));
        let (_, ethertype, subtype, _version) = head().map_err(malformed)?;
        let parsed = match (ethertype, subtype) {
            (ETHERTYPE, LACP | MARKER) if frame.len() < LEN => Err(DropReason::LacpMalformed),
            // A later version keeps these fields where they are.
            (ETHERTYPE, LACP) => Party::read(&mut body, ACTOR).and_then(|actor| {
                Ok(Self::Lacp { actor, partner: Party::read(&mut body, PARTNER)? })
            }),
            (ETHERTYPE, MARKER) => expect(&mut body, MARKER_INFORMATION).map(|()| Self::Marker),
            _ => return Err(DropReason::LinkLocal),
        };
        parsed.map_err(malformed)
    }
}

fn expect(body: &mut Reader, tlv: [u8; 2]) -> Result<(), DropReason> {
    (body.bytes(2)? == tlv).then_some(()).ok_or(DropReason::LacpMalformed)
}

pub(super) fn lacpdu(source: MacAddr, actor: Party, partner: Party) -> Vec<u8> {
    let mut frame = [SLOW_PROTOCOLS.octets(), source.octets()].concat();
    frame.extend(ETHERTYPE.to_be_bytes().into_iter().chain([LACP, VERSION]));
    actor.write(&mut frame, ACTOR);
    partner.write(&mut frame, PARTNER);
    frame.extend(COLLECTOR);
    frame.resize(LEN, 0);
    frame
}

/// The answer to a frame that is a [`Slow::Marker`].
pub(super) fn marker_response(source: MacAddr, marker: &[u8]) -> Vec<u8> {
    let mut frame = marker[..LEN].to_vec();
    frame[6..12].copy_from_slice(&source.octets());
    frame[FIRST_TLV_AT..][..2].copy_from_slice(&MARKER_RESPONSE);
    frame
}
