//! Frames to send.

use arppath_common::MacAddr;

/// IEEE 802 Local Experimental EtherType 2, which no host's own stack sends.
pub(crate) const TEST_TYPE: u16 = 0x88b6;

pub(crate) const fn mac(number: u64) -> MacAddr {
    MacAddr::from_bits(0x0600_0000_0000 + number)
}

pub(crate) fn ethernet(dst: MacAddr, src: MacAddr, ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&dst.octets()[..], &src.octets(), &ethertype.to_be_bytes(), payload].concat()
}

/// A frame of the least size, which is 64 bytes on a wire, with a number in it.
pub(crate) fn numbered(dst: MacAddr, src: MacAddr, number: u64) -> Vec<u8> {
    ethernet(dst, src, TEST_TYPE, &[&number.to_be_bytes()[..], &[0; 38]].concat())
}

pub(crate) fn number_of(frame: &[u8]) -> Option<u64> {
    (frame[12..14] == TEST_TYPE.to_be_bytes())
        .then(|| u64::from_be_bytes(frame[14..22].try_into().unwrap()))
}

fn arp(dst: MacAddr, src: MacAddr, operation: u8) -> Vec<u8> {
    let payload = [
        &[0, 1, 8, 0, 6, 4, 0, operation][..],
        &src.octets(),
        &[10, 9, 0, 1],
        &dst.octets(),
        &[10, 9, 0, 2],
    ];
    ethernet(dst, src, 0x0806, &payload.concat())
}

pub(crate) fn arp_request(src: MacAddr) -> Vec<u8> {
    arp(MacAddr::BROADCAST, src, 1)
}

pub(crate) fn arp_reply(dst: MacAddr, src: MacAddr) -> Vec<u8> {
    arp(dst, src, 2)
}

/// An ICMPv6 message of this type, with zeros for the rest.
pub(crate) fn icmpv6(dst: MacAddr, src: MacAddr, kind: u8) -> Vec<u8> {
    ethernet(
        dst,
        src,
        0x86dd,
        &[&[0x60, 0, 0, 0, 0, 24, 58, 255][..], &[0; 32], &[kind], &[0; 23]].concat(),
    )
}

/// `frame` with a VLAN tag in front of any that it has.
pub(crate) fn tagged(frame: &[u8], tag_type: u16, control: u16) -> Vec<u8> {
    [&frame[..12], &tag_type.to_be_bytes(), &control.to_be_bytes(), &frame[12..]].concat()
}
