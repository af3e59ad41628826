//! The few header fields that forwarding depends on.

use core::ops::Range;

use crate::verifier::forget;
use crate::{DropReason, MacAddr};

pub(crate) const DST: usize = 0;
pub(crate) const SRC: usize = 6;
/// Where the EtherType is in a frame.
pub const ETHERTYPE: usize = 12;
/// The length of an Ethernet header.
pub const HEADER_LEN: usize = 14;
/// That of a VLAN tag.
pub const TAG_LEN: usize = 4;
const MAX_TAGS: usize = 2;
/// The id among the control bits of a VLAN tag.
pub(crate) const VLAN_BITS: u16 = 0xfff;

/// The EtherType of IPv4.
pub const IPV4: u16 = 0x0800;
/// The EtherType of ARP.
pub const ARP: u16 = 0x0806;
/// That of IPv6.
pub const IPV6: u16 = 0x86dd;
/// That of an 802.1Q tag.
pub const C_TAG: u16 = 0x8100;
/// That of an 802.1ad tag.
pub const S_TAG: u16 = 0x88a8;
/// The outer tag from before 802.1ad, which some equipment still accepts.
const OLD_S_TAG: u16 = 0x9100;

const ARP_LEN: usize = 28;
const ARP_OPERATION: usize = 6;
const ARP_REPLY: u16 = 2;
pub(crate) const IPV4_LEN: usize = 20;
pub(crate) const IPV6_LEN: usize = 40;
pub(crate) const IPV6_NEXT_HEADER: usize = 6;
pub(crate) const ICMPV6: u8 = 58;
const NEIGHBOR_ADVERTISEMENT: u8 = 136;
pub(crate) const UDP: u8 = 17;
pub(crate) const DHCP_SERVER: u16 = 67;
pub(crate) const DHCP_CLIENT: u16 = 68;

/// Read access to a frame, wherever its bytes are. The first [`Headers::REACH`] bytes must be
/// readable.
pub trait Frame {
    /// The length in bytes, without the frame check sequence.
    fn size(&self) -> usize;

    /// The payload of each segment if the frame is an offloaded batch, or else 0.
    fn segment_size(&self) -> usize {
        0
    }

    /// The outer VLAN tag, type first, if an offload holds it apart from the bytes. Or else 0.
    fn loose_tag(&self) -> u32 {
        0
    }

    /// The bytes at `offset`.
    fn bytes_at<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;

    /// The big-endian 16 bits at `offset`.
    fn u16_at(&self, offset: usize) -> Option<u16> {
        self.bytes_at(offset).map(u16::from_be_bytes)
    }

    /// The big-endian 32 bits at `offset`.
    fn u32_at(&self, offset: usize) -> Option<u32> {
        self.bytes_at(offset).map(u32::from_be_bytes)
    }

    /// The big-endian 64 bits at `offset`.
    fn u64_at(&self, offset: usize) -> Option<u64> {
        self.bytes_at(offset).map(u64::from_be_bytes)
    }

    /// The address at `offset`, which at least two more bytes must follow or precede.
    fn mac_at(&self, offset: usize) -> Option<MacAddr> {
        let bits = if offset == DST { self.u64_at(DST)? >> 16 } else { self.u64_at(offset - 2)? };
        Some(MacAddr::from_bits(bits))
    }
}

impl Frame for &[u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn bytes_at<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.get(offset..)?.first_chunk().copied()
    }
}

pub(crate) fn is_tag(ethertype: u16) -> bool {
    matches!(ethertype, C_TAG | S_TAG | OLD_S_TAG)
}

/// Whether a frame is a broadcast or a multicast.
pub fn is_for_group(frame: &impl Frame) -> bool {
    frame.mac_at(DST).is_some_and(MacAddr::is_group)
}

/// The outer VLAN tag, type first, or 0.
pub(crate) fn outer_tag(frame: &impl Frame) -> u32 {
    match frame.loose_tag() {
        0 if frame.u16_at(ETHERTYPE).is_some_and(is_tag) => {
            frame.u32_at(ETHERTYPE).unwrap_or(u32::MAX)
        }
        loose => loose,
    }
}

/// Whether a frame that has a VLAN tag has another.
pub(crate) fn has_inner_tag(frame: &impl Frame) -> bool {
    frame
        .u16_at(if frame.loose_tag() == 0 { ETHERTYPE + TAG_LEN } else { ETHERTYPE })
        .is_some_and(is_tag)
}

/// Whether an IPv4 packet may be DHCP. It reads only at fixed places.
pub(crate) fn may_be_dhcp(frame: &impl Frame, ip: usize) -> bool {
    frame.bytes_at(ip + 9) == Some([UDP])
        && (frame.bytes_at(ip) != Some([0x45])
            || matches!(frame.u16_at(ip + 22), None | Some(DHCP_SERVER | DHCP_CLIENT)))
}

/// A frame's addresses and the type of its payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Headers {
    /// The destination address.
    pub dst: MacAddr,
    /// The source address.
    pub src: MacAddr,
    /// The EtherType behind any VLAN tags.
    pub ethertype: u16,
    /// Where the payload starts.
    pub payload: usize,
}

impl Headers {
    /// How far into a frame the pipeline reads.
    pub const REACH: usize = HEADER_LEN + MAX_TAGS * TAG_LEN + Self::FINGERPRINTED;

    /// Enough payload to cover ARP, or IP and the checksum of the header behind it.
    const FINGERPRINTED: usize = 48;

    /// Reads the headers, or says why the frame is not fit to forward.
    pub fn parse(frame: &impl Frame) -> Result<Self, DropReason> {
        let mut headers = Self::ethernet(frame).ok_or(DropReason::Runt)?;
        if !headers.src.is_host() {
            return Err(DropReason::BadAddress);
        }
        for tag in 0..MAX_TAGS {
            // A loose tag counts, so that every hook finds the same payload.
            if !matches!(headers.ethertype, C_TAG | S_TAG) || (tag > 0 && frame.loose_tag() != 0) {
                break;
            }
            headers.ethertype = frame.u16_at(headers.payload + 2).ok_or(DropReason::Truncated)?;
            headers.payload += TAG_LEN;
        }
        let unknown = headers.dst.bits();
        headers.payload = forget(headers.payload as u64, unknown) as usize % 32;
        let shortest = match headers.ethertype {
            ARP => ARP_LEN,
            IPV4 => IPV4_LEN,
            IPV6 => IPV6_LEN,
            _ => 0,
        };
        if frame.size() < headers.payload + shortest {
            return Err(DropReason::Truncated);
        }
        Ok(Self { ethertype: forget(headers.ethertype.into(), unknown) as u16, ..headers })
    }

    pub(crate) fn ethernet(frame: &impl Frame) -> Option<Self> {
        // The source's eight bytes end with the EtherType, so two reads do.
        let (src, dst) = (frame.u64_at(SRC)?, frame.u64_at(DST)?);
        let [dst_mac, src_mac] = [dst, src].map(|bits| MacAddr::from_bits(bits >> 16));
        Some(Self { dst: dst_mac, src: src_mac, ethertype: src as u16, payload: HEADER_LEN })
    }

    /// Whether this is an ARP Reply, or its IPv6 counterpart, a Neighbour Advertisement.
    pub(crate) fn is_reply(&self, frame: &impl Frame) -> bool {
        let byte = |at| frame.u16_at(self.payload + at).map(|pair| (pair >> 8) as u8);
        let is_reply = match self.ethertype {
            ARP => frame.u16_at(self.payload + ARP_OPERATION) == Some(ARP_REPLY),
            IPV6 => {
                byte(IPV6_NEXT_HEADER) == Some(ICMPV6)
                    && byte(IPV6_LEN) == Some(NEIGHBOR_ADVERTISEMENT)
            }
            _ => false,
        };
        forget(is_reply.into(), self.dst.bits()) != 0
    }

    /// One bit of 16, the same for every copy of a frame, padded or not.
    pub(crate) fn fingerprint(&self, frame: &impl Frame) -> u16 {
        let words = |range: Range<usize>| {
            range.step_by(4).try_fold(0, |sum: u64, at| {
                Some(sum.rotate_left(7) ^ u64::from(frame.u32_at(self.payload + at)?))
            })
        };
        // The head is in every ARP frame, and the tail is too long to end in padding.
        let head = forget(words(0..ARP_LEN).unwrap_or(0), self.dst.bits());
        let tail = forget(words(ARP_LEN..Self::FINGERPRINTED).unwrap_or(0), self.dst.bits());
        let sum = self.dst.bits().wrapping_add(head).rotate_left(23) ^ tail;
        1 << (crate::hash::mix(sum) >> 60)
    }
}
