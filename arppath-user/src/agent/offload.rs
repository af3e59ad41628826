//! Finishing what a host left to its NIC. At tc, a frame may be a 64 KB batch of segments, or have
//! half a checksum. The kernel remembers that while it forwards, but not once the agent has a copy.

use std::ops::Range;

use arppath_common::Headers;
use arppath_v1model::find_ip;

const TCP: u8 = 6;
const UDP: u8 = 17;
/// VXLAN, its old Linux port, and Geneve. A batch for these is of the segments inside.
const TUNNEL_PORTS: [u16; 3] = [4789, 8472, 6081];
const TCP_FIN_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;

/// Where things are in a TCP or UDP frame.
struct Layout {
    ip: usize,
    is_ipv6: bool,
    addresses: Range<usize>,
    protocol: u8,
    transport: usize,
    checksum: usize,
    payload: usize,
}

/// The frames that would have been on a wire. Gives the frame back if it is a batch of unknown kind.
pub(super) fn finish(frame: Vec<u8>, segment_size: usize) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    finish_from(payload_of(&frame), frame, segment_size)
}

/// The same, where IP may be behind headers that only a P4 program knows.
pub(super) fn finish_behind_any(
    frame: Vec<u8>,
    segment_size: usize,
) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    let head = std::array::from_fn(|at| frame.get(at).copied().unwrap_or(0));
    finish_from(find_ip(&head, frame.len()).or_else(|| payload_of(&frame)), frame, segment_size)
}

fn payload_of(frame: &[u8]) -> Option<(u16, usize)> {
    Headers::parse(&frame).ok().map(|headers| (headers.ethertype, headers.payload))
}

/// The same, given the type of the payload and where it starts.
pub(super) fn finish_from(
    payload: Option<(u16, usize)>,
    mut frame: Vec<u8>,
    segment_size: usize,
) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    let Some(layout) = payload.and_then(|payload| Layout::of(&frame, payload)) else {
        return if segment_size == 0 { Ok(vec![frame]) } else { Err(frame) };
    };
    if segment_size == 0 {
        // An unfinished checksum is the sum of the pseudo-header alone.
        let end = layout.end(&frame);
        let unpadded = &mut frame[..end];
        if get(unpadded, layout.checksum) == layout.pseudo_header_sum(unpadded) {
            layout.set_checksum(unpadded);
        }
        return Ok(vec![frame]);
    }
    if layout.protocol == UDP && TUNNEL_PORTS.contains(&get(&frame, layout.transport + 2)) {
        return Err(frame);
    }
    let (headers, payload) = frame.split_at(layout.payload);
    let count = payload.len().div_ceil(segment_size);
    let segment = |(index, data)| {
        let mut segment = [headers, data].concat();
        layout.renumber(&mut segment, index, index * segment_size, index + 1 == count);
        segment
    };
    Ok(payload.chunks(segment_size).enumerate().map(segment).collect())
}

impl Layout {
    fn of(frame: &[u8], (ethertype, ip): (u16, usize)) -> Option<Self> {
        frame.get(ip..ip + 20)?;
        let (is_ipv6, addresses, protocol, transport) = match ethertype {
            0x0800 if get(frame, ip + 6) & 0x3fff == 0 && frame[ip] & 0xf >= 5 => {
                (false, ip + 12..ip + 20, frame[ip + 9], ip + 4 * usize::from(frame[ip] & 0xf))
            }
            0x86dd => (true, ip + 8..ip + 40, frame[ip + 6], ip + 40),
            _ => return None,
        };
        let (checksum, len) = match protocol {
            TCP => (16, usize::from(frame.get(transport + 12)? >> 4).max(5) * 4),
            UDP => (6, 8),
            _ => return None,
        };
        let (checksum, payload) = (transport + checksum, transport + len);
        (payload <= frame.len()).then_some(Self {
            ip,
            is_ipv6,
            addresses,
            protocol,
            transport,
            checksum,
            payload,
        })
    }

    /// Where any padding starts.
    fn end(&self, frame: &[u8]) -> usize {
        let (from, len_at) =
            if self.is_ipv6 { (self.transport, self.ip + 4) } else { (self.ip, self.ip + 2) };
        (from + usize::from(get(frame, len_at))).clamp(self.payload, frame.len())
    }

    fn renumber(&self, segment: &mut [u8], index: usize, offset: usize, is_last: bool) {
        let Self { ip, transport, .. } = *self;
        let len = segment.len();
        if self.is_ipv6 {
            set(segment, ip + 4, (len - transport) as u16);
        } else {
            set(segment, ip + 2, (len - ip) as u16);
            set(segment, ip + 4, get(segment, ip + 4).wrapping_add(index as u16));
            set(segment, ip + 10, 0);
            set(segment, ip + 10, !sum(&segment[ip..transport], 0));
        }
        if self.protocol == UDP {
            set(segment, transport + 4, (len - transport) as u16);
        } else {
            let first = (u32::from(get(segment, transport + 4)) << 16)
                | u32::from(get(segment, transport + 6));
            segment[transport + 4..transport + 8]
                .copy_from_slice(&first.wrapping_add(offset as u32).to_be_bytes());
            segment[transport + 13] &=
                !(if is_last { 0 } else { TCP_FIN_PSH } | if index == 0 { 0 } else { TCP_CWR });
        }
        self.set_checksum(segment);
    }

    fn pseudo_header_sum(&self, frame: &[u8]) -> u16 {
        sum(
            &frame[self.addresses.clone()],
            u64::from(self.protocol) + (frame.len() - self.transport) as u64,
        )
    }

    fn set_checksum(&self, frame: &mut [u8]) {
        set(frame, self.checksum, self.pseudo_header_sum(frame));
        let checksum = !sum(&frame[self.transport..], 0);
        // In UDP, zero means that there is none.
        set(frame, self.checksum, if checksum == 0 { 0xffff } else { checksum });
    }
}

fn get(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn set(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The ones' complement sum of RFC 1071.
fn sum(bytes: &[u8], start: u64) -> u16 {
    let words = bytes
        .chunks(2)
        .map(|pair| u64::from(u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)])));
    let mut total = start + words.sum::<u64>();
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, PacketBuilderStep};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn ip(is_ipv6: bool) -> PacketBuilderStep<etherparse::IpHeaders> {
        let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
        if is_ipv6 {
            ethernet.ipv6([1; 16], [3; 16], 64)
        } else {
            ethernet.ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64)
        }
    }

    fn frame(is_ipv6: bool, sequence: Option<u32>, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        match sequence {
            Some(sequence) => {
                ip(is_ipv6).tcp(1, 2, sequence, 9).ack(5).write(&mut frame, payload).unwrap()
            }
            None => ip(is_ipv6).udp(1, 2).write(&mut frame, payload).unwrap(),
        }
        frame
    }

    #[test]
    fn half_a_checksum_is_finished_and_a_wrong_one_is_left() {
        for (is_ipv6, sequence) in [(false, None), (false, Some(7)), (true, None), (true, Some(7))]
        {
            let whole = frame(is_ipv6, sequence, b"odd");
            let layout = Layout::of(&whole, payload_of(&whole).unwrap()).unwrap();
            let mut changed = whole.clone();
            set(&mut changed, layout.checksum, layout.pseudo_header_sum(&whole));
            let padded = |frame: &[u8]| [frame, &[0; 9]].concat();
            assert_eq!(finish(padded(&changed), 0), Ok(vec![padded(&whole)]));
            assert_eq!(finish(changed.clone(), 0), Ok(vec![whole]));
            set(&mut changed, layout.checksum, 0x1234);
            assert_eq!(finish(changed.clone(), 0), Ok(vec![changed]));
        }
    }

    #[test]
    fn a_batch_becomes_the_segments_that_a_nic_would_send() {
        let payload: Vec<u8> = (0..2501_u32).map(|index| index as u8).collect();
        for is_tcp in [false, true] {
            let sequence =
                |index: u32| is_tcp.then_some((u32::MAX - 1500).wrapping_add(index * 1000));
            let expected = (0..)
                .zip(payload.chunks(1000))
                .map(|(index, data)| frame(true, sequence(index), data));
            assert_eq!(finish(frame(true, sequence(0), &payload), 1000), Ok(expected.collect()));
        }
        for segment in finish(frame(false, Some(1), &payload), 1000).unwrap() {
            let (header, rest) = etherparse::Ipv4Header::from_slice(&segment[14..]).unwrap();
            assert_eq!(
                (header.header_checksum, header.payload_len()),
                (header.calc_header_checksum(), Ok(rest.len() as u16))
            );
        }
    }

    #[test]
    fn a_tunnelled_batch_is_refused_and_not_cut_wrongly() {
        let mut batch = frame(false, None, &[0; 3000]);
        set(&mut batch, 36, 4789);
        assert_eq!(finish(batch.clone(), 1000), Err(batch));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_damaged_frame_keeps_its_length(is_ipv6: bool, at in 12..70usize, byte: u8, len in 0..100usize) {
            let mut damaged = frame(is_ipv6, Some(1), &[0; 50]);
            damaged[at] = byte;
            damaged.truncate(len);
            let _ = finish(damaged.clone(), 7);
            prop_assert_eq!(finish(damaged, 0).unwrap()[0].len(), len);
        }
    }
}
