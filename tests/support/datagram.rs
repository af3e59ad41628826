//! IP datagrams, with every disguise that a sender can put on one.

use arppath_common::MacAddr;

use super::frames::{ethernet, mac, tagged};

pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;

#[derive(Clone, Debug, Default)]
pub(crate) struct Datagram {
    pub(crate) macs: [MacAddr; 2],
    pub(crate) is_ipv6: bool,
    /// The source, then the destination, like `macs` and `ports`.
    pub(crate) addresses: [u128; 2],
    pub(crate) protocol: u8,
    pub(crate) ports: [u16; 2],
    pub(crate) flags: u8,
    pub(crate) tags: Vec<u16>,
    /// It is in an 802.3 frame, behind LLC and SNAP.
    pub(crate) is_snap: bool,
    /// IPv6 extension headers, or as many words of IPv4 options.
    pub(crate) extensions: Vec<u8>,
    pub(crate) identification: u16,
}

impl Datagram {
    /// From host 1 to host 2.
    pub(crate) fn to_port(is_ipv6: bool, protocol: u8, port: u16) -> Self {
        let addresses = [0x0a00_0001, 0x0a00_0002];
        Self {
            macs: [mac(1), mac(2)],
            is_ipv6,
            addresses,
            protocol,
            ports: [999, port],
            ..Self::default()
        }
    }

    fn segment(&self) -> Vec<u8> {
        let [source, destination] = self.ports.map(u16::to_be_bytes);
        [&source[..], &destination, &[0; 8], &[0x50, self.flags], &[0; 34]].concat()
    }

    pub(crate) fn frame(&self) -> Vec<u8> {
        self.wrap(&self.segment(), None)
    }

    /// Of the least size, with IPv4 and no disguise.
    pub(crate) fn short_frame(&self) -> Vec<u8> {
        self.wrap(&self.segment()[..26], None)
    }

    /// Some bytes of the transport's segment, of which there are 48, as a fragment.
    pub(crate) fn fragment(&self, bytes: std::ops::Range<usize>) -> Vec<u8> {
        let segment = self.segment();
        self.wrap(&segment[bytes.clone()], Some((bytes.start as u16, bytes.end < segment.len())))
    }

    fn wrap(&self, payload: &[u8], fragment: Option<(u16, bool)>) -> Vec<u8> {
        let (ethertype, mut packet) = if self.is_ipv6 {
            (0x86dd_u16, self.ipv6(payload, fragment))
        } else {
            (0x0800, self.ipv4(payload, fragment))
        };
        packet.resize(packet.len().max(46), 0);
        let [source, destination] = self.macs;
        let frame = if self.is_snap {
            ethernet(
                destination,
                source,
                packet.len().min(1400) as u16 + 8,
                &[&[0xaa, 0xaa, 3, 0, 0, 0], &ethertype.to_be_bytes()[..], &packet].concat(),
            )
        } else {
            ethernet(destination, source, ethertype, &packet)
        };
        self.tags.iter().fold(frame, |frame, &tag_type| tagged(&frame, tag_type, 0))
    }

    fn ipv4(&self, payload: &[u8], fragment: Option<(u16, bool)>) -> Vec<u8> {
        let options = vec![1; 4 * self.extensions.len()];
        let len = (20 + options.len() + payload.len()) as u16;
        let place = fragment.map_or(0, |(offset, more)| (u16::from(more) << 13) | (offset / 8));
        let [source, destination] = self.addresses.map(|address| (address as u32).to_be_bytes());
        let words = [len, self.identification, place].map(u16::to_be_bytes).concat();
        [
            &[0x45 + self.extensions.len() as u8, 0][..],
            &words,
            &[64, self.protocol, 0, 0],
            &source,
            &destination,
            &options,
            payload,
        ]
        .concat()
    }

    fn ipv6(&self, payload: &[u8], fragment: Option<(u16, bool)>) -> Vec<u8> {
        let (mut next, mut rest) = (self.protocol, payload.to_vec());
        if let Some((offset, more)) = fragment {
            let words =
                [offset | u16::from(more), 0, self.identification].map(u16::to_be_bytes).concat();
            (next, rest) = (44, [&[next, 0][..], &words, &rest].concat());
        }
        for &extension in self.extensions.iter().rev() {
            // 96 bytes each, which takes the ports far from the start of the frame.
            let units = if extension == 51 { 22 } else { 11 };
            (next, rest) = (extension, [&[next, units][..], &[0; 94], &rest].concat());
        }
        let [source, destination] = self.addresses.map(u128::to_be_bytes);
        [
            &[0x60, 0, 0, 0][..],
            &(rest.len() as u16).to_be_bytes(),
            &[next, 64],
            &source,
            &destination,
            &rest,
        ]
        .concat()
    }
}
