//! The part of a control frame that the data plane reads. `arppath-control` has the rest.

use crate::{Frame, MacAddr};

/// IEEE 802 Local Experimental EtherType 1. With any other destination than those below, it is
/// ordinary data.
pub const ETHERTYPE: u16 = 0x88b5;

/// The nearest-bridge address, which no ordinary switch forwards. A Hello sent here proves a cable.
pub const NEAREST_SWITCH: MacAddr = MacAddr::new([0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e]);

/// A local multicast address (`ARP-P` in ASCII), which ordinary switches forward.
pub const ALL_SWITCHES: MacAddr = MacAddr::new([0x03, 0x41, 0x52, 0x50, 0x2d, 0x50]);

/// The first of 256 local addresses, from which a port sends an Echo to itself. A cable passes that,
/// and a switch that learns does not.
pub const FIRST_SELF: MacAddr = MacAddr::new([0x02, 0x41, 0x52, 0x50, 0x2d, 0x00]);

/// Where LACP sends its frames.
pub const SLOW_PROTOCOLS: MacAddr = MacAddr::new([0x01, 0x80, 0xc2, 0x00, 0x00, 0x02]);

/// The version of the wire format.
pub const VERSION: u8 = 1;

/// Where the version is in the frame.
pub const VERSION_AT: usize = 14;

/// Where the [`kind`] is in the frame.
pub const KIND_AT: usize = 15;

/// The kinds of control frame. `docs/protocol.md` describes each.
#[allow(missing_docs, reason = "documented with the messages, in arppath-control")]
pub mod kind {
    pub const HELLO: u8 = 1;
    pub const ECHO: u8 = 2;
    pub const ECHO_REPLY: u8 = 3;
    pub const PROBE: u8 = 4;
    pub const REQUEST: u8 = 5;
    pub const ANNOUNCE: u8 = 6;
    pub const CLAIM: u8 = 7;
    pub const WITHDRAW: u8 = 8;
    pub const VERIFY: u8 = 9;
    pub const CARRY: u8 = 10;
    pub const FAIL: u8 = 11;
    pub const FIND: u8 = 12;
    pub const OFFER: u8 = 13;
    pub const DOUBT: u8 = 14;
    pub const LAG: u8 = 15;
    pub const ALIAS: u8 = 16;
    pub const NUMBER: u8 = 17;
    pub const VETO: u8 = 18;
    pub const DISTANCE: u8 = 19;
    pub const RENEW: u8 = 20;
    pub const MULTIPATH: u8 = 21;
    pub const QUERIER: u8 = 22;

    /// The name in captures.
    pub fn name(kind: u8) -> Option<&'static str> {
        let names = [
            "hello",
            "echo",
            "echo-reply",
            "probe",
            "request",
            "announce",
            "claim",
            "withdraw",
            "verify",
            "carry",
            "fail",
            "find",
            "offer",
            "doubt",
            "lag",
            "alias",
            "number",
            "veto",
            "distance",
            "renew",
            "multipath",
            "querier",
        ];
        names.get(usize::from(kind.checked_sub(HELLO)?)).copied()
    }
}

/// The longest control frame.
pub const MAX_LEN: usize = 1514;

/// Whether a frame is for the switches, and not for hosts.
pub fn is_control(frame: &impl Frame, dst: MacAddr) -> bool {
    let is_link_local = dst == NEAREST_SWITCH || dst.bits() & !0xff == FIRST_SELF.bits();
    dst == ALL_SWITCHES || (is_link_local && frame.u16_at(12) == Some(ETHERTYPE))
}
