//! OpenFlow 1.3's messages, as a controller writes them. This shares no code with the switch.

#![allow(dead_code, reason = "each user takes a part")]

pub(crate) const IN_PORT: u32 = 0xffff_fff8;
pub(crate) const TABLE: u32 = 0xffff_fff9;
pub(crate) const NORMAL: u32 = 0xffff_fffa;
pub(crate) const FLOOD: u32 = 0xffff_fffb;
pub(crate) const ALL: u32 = 0xffff_fffc;
pub(crate) const CONTROLLER: u32 = 0xffff_fffd;
pub(crate) const ANY: u32 = 0xffff_ffff;

pub(crate) const ERROR: u8 = 1;
pub(crate) const PACKET_IN: u8 = 10;
pub(crate) const FLOW_REMOVED: u8 = 11;
pub(crate) const PORT_STATUS: u8 = 12;

/// How many bytes each field has.
const LENS: [usize; 40] = [
    4, 4, 8, 6, 6, 2, 2, 1, 1, 1, 1, 4, 4, 2, 2, 2, 2, 2, 2, 1, 1, 2, 4, 4, 6, 6, 16, 16, 4, 1, 1,
    16, 6, 6, 4, 1, 1, 3, 8, 2,
];

/// Big-endian numbers, each after its length in bytes.
pub(crate) fn pack(parts: &[(usize, u128)]) -> Vec<u8> {
    parts.iter().flat_map(|&(len, value)| value.to_be_bytes()[16 - len..].to_vec()).collect()
}

/// The big-endian number in some bytes.
pub(crate) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

pub(crate) fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&pack(&[(1, 4), (1, kind.into()), (2, 8 + body.len() as u128), (4, 7)]), body].concat()
}

/// An action, an instruction or a band.
pub(crate) fn item(kind: u16, body: &[u8]) -> Vec<u8> {
    let len = (4 + body.len()).next_multiple_of(8).max(8);
    let mut item = [&pack(&[(2, kind.into()), (2, len as u128)]), body].concat();
    item.resize(len, 0);
    item
}

pub(crate) fn masked(field: u8, value: u128, mask: Option<u128>) -> Vec<u8> {
    let (len, has_mask) = (LENS[usize::from(field)], u128::from(mask.is_some()));
    let header =
        [(2, 0x8000), (1, (u128::from(field) << 1) | has_mask), (1, (len as u128) << has_mask)];
    [pack(&header), pack(&[(len, value)]), mask.map_or(Vec::new(), |mask| pack(&[(len, mask)]))]
        .concat()
}

pub(crate) fn exact(field: u8, value: u128) -> Vec<u8> {
    masked(field, value, None)
}

pub(crate) fn matching(fields: &[u8]) -> Vec<u8> {
    let mut matching = [&pack(&[(2, 1), (2, 4 + fields.len() as u128)]), fields].concat();
    matching.resize(matching.len().next_multiple_of(8), 0);
    matching
}

pub(crate) fn output(port: u32) -> Vec<u8> {
    item(0, &pack(&[(4, port.into()), (2, 0xffff), (6, 0)]))
}

pub(crate) fn to_group(id: u32) -> Vec<u8> {
    item(22, &id.to_be_bytes())
}

pub(crate) fn set(field: u8, value: u128) -> Vec<u8> {
    item(25, &exact(field, value))
}

pub(crate) fn apply(actions: &[Vec<u8>]) -> Vec<u8> {
    item(4, &[vec![0; 4], actions.concat()].concat())
}

pub(crate) fn write(actions: &[Vec<u8>]) -> Vec<u8> {
    item(3, &[vec![0; 4], actions.concat()].concat())
}

/// A flow-mod. As it comes, it adds a flow that drops everything.
#[derive(Clone, Debug, Default)]
pub(crate) struct FlowMod {
    pub(crate) command: u8,
    pub(crate) table: u8,
    pub(crate) priority: u16,
    /// With its mask.
    pub(crate) cookie: [u64; 2],
    /// Idle, then hard.
    pub(crate) timeouts: [u16; 2],
    pub(crate) flags: u16,
    pub(crate) fields: Vec<u8>,
    pub(crate) instructions: Vec<u8>,
}

impl FlowMod {
    pub(crate) fn new(priority: u16, fields: &[Vec<u8>], actions: &[Vec<u8>]) -> Self {
        Self { priority, fields: fields.concat(), instructions: apply(actions), ..Self::default() }
    }

    pub(crate) fn delete_all() -> Self {
        Self { command: 3, table: 0xff, ..Self::default() }
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        let ([cookie, mask], [idle, hard]) =
            (self.cookie.map(u128::from), self.timeouts.map(u128::from));
        let head =
            pack(&[(8, cookie), (8, mask), (1, self.table.into()), (1, self.command.into())]);
        let rest = pack(&[
            (2, idle),
            (2, hard),
            (2, self.priority.into()),
            (12, !0),
            (2, self.flags.into()),
            (2, 0),
        ]);
        message(14, &[head, rest, matching(&self.fields), self.instructions.clone()].concat())
    }
}

/// `watch` is a port and a group.
pub(crate) fn bucket(weight: u16, watch: [u32; 2], actions: &[Vec<u8>]) -> Vec<u8> {
    let (actions, [port, group]) = (actions.concat(), watch.map(u128::from));
    [
        pack(&[(2, 16 + actions.len() as u128), (2, weight.into()), (4, port), (4, group), (4, 0)]),
        actions,
    ]
    .concat()
}

pub(crate) fn group_mod(command: u16, kind: u8, id: u32, buckets: &[Vec<u8>]) -> Vec<u8> {
    let head = pack(&[(2, command.into()), (1, kind.into()), (1, 0), (4, id.into())]);
    message(15, &[head, buckets.concat()].concat())
}

/// Each band is its kind, its rate and its burst. One that remarks does so by one level.
pub(crate) fn meter_mod(command: u16, flags: u16, id: u32, bands: &[(u16, u32, u32)]) -> Vec<u8> {
    let band = |&(kind, rate, burst): &(u16, u32, u32)| {
        item(kind, &pack(&[(4, rate.into()), (4, burst.into()), (1, (kind == 2).into())]))
    };
    let head = pack(&[(2, command.into()), (2, flags.into()), (4, id.into())]);
    message(29, &[head, bands.iter().flat_map(band).collect()].concat())
}

pub(crate) fn packet_out(in_port: u32, actions: &[Vec<u8>], frame: &[u8]) -> Vec<u8> {
    let actions = actions.concat();
    let head = pack(&[(4, !0), (4, in_port.into()), (2, actions.len() as u128), (6, 0)]);
    message(13, &[&head, &actions, frame].concat())
}

pub(crate) fn multipart(kind: u16, body: &[u8]) -> Vec<u8> {
    message(18, &[&pack(&[(2, kind.into()), (6, 0)]), body].concat())
}

pub(crate) fn role(role: u32, generation: u64) -> Vec<u8> {
    message(24, &pack(&[(4, role.into()), (4, 0), (8, generation.into())]))
}

/// The type and code of an error.
pub(crate) fn error_in(message: &[u8]) -> Option<(u64, u64)> {
    (message[1] == ERROR).then(|| (number(&message[8..10]), number(&message[10..12])))
}

/// The port that the frame of a packet-in came from, and the frame.
pub(crate) fn frame_in(packet_in: &[u8]) -> (u32, &[u8]) {
    let match_len = (number(&packet_in[26..28]) as usize).next_multiple_of(8);
    (number(&packet_in[32..36]) as u32, &packet_in[24 + match_len + 2..])
}
