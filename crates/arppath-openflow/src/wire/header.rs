//! The eight bytes that start every message.

pub(crate) const VERSION: u8 = 4;
pub(crate) const HEADER_LEN: usize = 8;
pub(crate) const MAX_LEN: usize = u16::MAX as usize;
/// The switch keeps no frame for the controller, and so sends each whole.
pub(crate) const NO_BUFFER: u32 = u32::MAX;

pub(crate) mod kind {
    pub(crate) const HELLO: u8 = 0;
    pub(crate) const ERROR: u8 = 1;
    pub(crate) const ECHO_REQUEST: u8 = 2;
    pub(crate) const ECHO_REPLY: u8 = 3;
    pub(crate) const EXPERIMENTER: u8 = 4;
    pub(crate) const FEATURES_REQUEST: u8 = 5;
    pub(crate) const GET_CONFIG_REQUEST: u8 = 7;
    pub(crate) const SET_CONFIG: u8 = 9;
    pub(crate) const PACKET_IN: u8 = 10;
    pub(crate) const FLOW_REMOVED: u8 = 11;
    pub(crate) const PORT_STATUS: u8 = 12;
    pub(crate) const PACKET_OUT: u8 = 13;
    pub(crate) const FLOW_MOD: u8 = 14;
    pub(crate) const GROUP_MOD: u8 = 15;
    pub(crate) const PORT_MOD: u8 = 16;
    pub(crate) const TABLE_MOD: u8 = 17;
    pub(crate) const MULTIPART_REQUEST: u8 = 18;
    pub(crate) const MULTIPART_REPLY: u8 = 19;
    pub(crate) const BARRIER_REQUEST: u8 = 20;
    pub(crate) const QUEUE_GET_CONFIG_REQUEST: u8 = 22;
    pub(crate) const ROLE_REQUEST: u8 = 24;
    pub(crate) const GET_ASYNC_REQUEST: u8 = 26;
    pub(crate) const SET_ASYNC: u8 = 28;
    pub(crate) const METER_MOD: u8 = 29;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) version: u8,
    pub(crate) kind: u8,
    pub(crate) len: u16,
    pub(crate) xid: u32,
}

impl Header {
    pub(crate) fn of(message: &[u8]) -> Option<Self> {
        let &[version, kind, high, low, a, b, c, d] = message.first_chunk()?;
        let (len, xid) = (u16::from_be_bytes([high, low]), u32::from_be_bytes([a, b, c, d]));
        Some(Self { version, kind, len, xid })
    }
}

/// The length of the first message in a stream, once all of it is there.
pub fn message_len(stream: &[u8]) -> Option<usize> {
    Some(usize::from(Header::of(stream)?.len).max(HEADER_LEN)).filter(|&len| len <= stream.len())
}
