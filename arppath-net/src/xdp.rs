//! Whether XDP can send through a veth. That takes GRO on its peer, and the kernel notes the fact
//! only if GRO is turned on while the peer is up.

use std::io;

use netlink_packet_core::{DefaultNla, Emitable, NLM_F_REQUEST, NlasIterator};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

use crate::{Interface, Network};

/// The netlink header and the generic one.
const HEADERS_LEN: usize = 20;

impl Network {
    /// Turns GRO on in a way that the kernel notes.
    pub fn restart_gro(&self, peer: &Interface) -> io::Result<()> {
        self.set_up(peer.index, true)?;
        let restarted = [false, true]
            .into_iter()
            .try_for_each(|on| self.set_features(&peer.name, &[("rx-gro", on)]));
        self.set_up(peer.index, peer.is_up).and(restarted)
    }

    /// Whether an interface takes redirected frames. Linux before 6.3 does not say, or care.
    pub fn takes_xdp_redirects(&self, index: u32) -> Option<bool> {
        const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
        Some(self.xdp_features(index)? & NETDEV_XDP_ACT_NDO_XMIT != 0)
    }

    /// Whether its driver can run a program that redirects. Linux before 6.3 does not say.
    pub fn has_native_xdp(&self, index: u32) -> Option<bool> {
        const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
        Some(self.xdp_features(index)? & NETDEV_XDP_ACT_REDIRECT != 0)
    }

    fn xdp_features(&self, index: u32) -> Option<u64> {
        const NETDEV_CMD_DEV_GET: u8 = 1;
        const NETDEV_A_DEV_IFINDEX: u16 = 1;
        const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;

        let socket = self.netns.run(|| Socket::new(NETLINK_GENERIC)).ok()?.ok()?;
        let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".into());
        let (controller, get_family) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let family = ask(&socket, controller, get_family, &name, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        let index = DefaultNla::new(NETDEV_A_DEV_IFINDEX, index.to_ne_bytes().into());
        let features = ask(
            &socket,
            u16::from_ne_bytes(family),
            NETDEV_CMD_DEV_GET,
            &index,
            NETDEV_A_DEV_XDP_FEATURES,
        )?;
        Some(u64::from_ne_bytes(features))
    }
}

/// Sends a generic netlink request with one attribute, and returns one attribute of the answer.
fn ask<const N: usize>(
    socket: &Socket,
    family: u16,
    command: u8,
    attribute: &DefaultNla,
    wanted: u16,
) -> Option<[u8; N]> {
    let len = HEADERS_LEN + attribute.buffer_len();
    let mut request = [
        &(len as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &[0; 8],
        &[command, 1],
    ]
    .concat();
    request.resize(len, 0);
    attribute.emit(&mut request[HEADERS_LEN..]);
    socket.send(&request, 0).ok()?;
    let (answer, _) = socket.recv_from_full().ok()?;
    let attributes = answer.get(HEADERS_LEN..).filter(|_| answer[4..6] == family.to_ne_bytes())?;
    NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|it| it.kind() == wanted)?
        .value()
        .try_into()
        .ok()
}
