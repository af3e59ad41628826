//! The steps that instructions and actions are compiled to.

use arppath_common::Word;

use crate::memory::Shared;

/// What an [`Op`] does. `operand`, `first` and `second` are its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Code {
    /// Ends a flow with no next table, and so runs the action set.
    End,
    /// Ends a bucket, or the actions of a packet-out.
    Return,
    /// Goes on to the table `operand`.
    Goto,
    /// Applies the meter whose head is at `operand`.
    Meter,
    /// Empties the action set.
    Clear,
    /// Writes `first` to the metadata, under the mask `second`.
    Metadata,
    /// Sends to the port `operand`.
    Output,
    /// Sends to the group whose head is at `operand`.
    Group,
    /// Chooses the queue `operand`.
    Queue,
    /// Writes `first` to the tunnel id.
    TunnelId,
    /// Writes `first` at the [`Site`] `operand`, under the mask `second`.
    Set,
    /// Writes `first` and `second` at that site.
    SetWide,
    /// Makes `operand` the IP protocol.
    SetProtocol,
    /// Makes `operand` the IP TTL.
    SetIpTtl,
    /// Takes one from it.
    DecrementIpTtl,
    /// Takes one from the TTL of the outer label.
    DecrementMplsTtl,
    /// Copies that TTL to the header within.
    CopyTtlIn,
    /// Or the other way.
    CopyTtlOut,
    /// Adds a tag of the type `operand`.
    PushVlan,
    /// Removes the outer tag.
    PopVlan,
    /// Adds a label of the type `operand`.
    PushMpls,
    /// Removes the outer label, and leaves the type `operand`.
    PopMpls,
    /// Puts the frame in a backbone frame of the type `operand`.
    PushPbb,
    /// Takes it out.
    PopPbb,
    /// Raises the drop precedence by `operand`, for a meter.
    Remark,
}

/// One step of a program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Op {
    code: u8,
    /// If not 0, it is not run but written to the action set, which runs in the order of these places.
    pub place: u8,
    /// Nothing but [`Code::End`] or [`Code::Return`] follows it.
    pub(crate) is_last: u8,
    /// It is part of a table-miss flow.
    pub(crate) is_miss: u8,
    /// See [`Code`].
    pub operand: u32,
    /// Likewise.
    pub first: u64,
    /// Likewise.
    pub second: u64,
}

impl Op {
    /// Its length in a page.
    pub const WORDS: usize = <[Word; 3]>::WORDS;
    /// The place of a group in the action set. It outranks the output.
    pub const GROUP_PLACE: u8 = 62;
    /// That of the output, which is the last.
    pub const OUTPUT_PLACE: u8 = 63;

    /// One with no `first` or `second`.
    pub fn new(code: Code, operand: u32) -> Self {
        Self { code: code as u8, operand, ..Self::default() }
    }

    /// The same with those.
    pub fn with(self, first: u64, second: u64) -> Self {
        Self { first, second, ..self }
    }

    /// The same, to be written to this place of the action set.
    pub fn written_to(self, place: u8) -> Self {
        Self { place, ..self }
    }

    /// Says whether it is the last of its program, and whether that is a table-miss flow's.
    pub fn placed(self, is_last: bool, is_miss: bool) -> Self {
        Self { is_last: is_last.into(), is_miss: is_miss.into(), ..self }
    }

    /// What it does.
    pub fn code(&self) -> Code {
        // SAFETY: each number up to that of the last `Code` is one.
        unsafe { core::mem::transmute::<u8, Code>(self.code.min(Code::Remark as u8)) }
    }

    /// Writes it to a page.
    pub fn store(self, words: &[Word; 3]) {
        let flags = u32::from_le_bytes([self.code, self.place, self.is_last, self.is_miss]);
        words[0].set((u64::from(self.operand) << 32) | u64::from(flags));
        words[1].set(self.first);
        words[2].set(self.second);
    }

    pub(crate) fn load(words: &[Word; 3]) -> Self {
        let [head, first, second] = [words[0].get(), words[1].get(), words[2].get()];
        let [code, place, is_last, is_miss] = (head as u32).to_le_bytes();
        Self { code, place, is_last, is_miss, operand: (head >> 32) as u32, first, second }
    }
}

/// A header, or a part of one, that the parser finds. Those from `Tcp` on have a checksum to mend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the others' names say it")]
pub enum Layer {
    Ethernet,
    /// The control bits of the outer tag.
    Vlan,
    /// The EtherType behind all tags.
    Type,
    Mpls,
    Pbb,
    Arp,
    Ipv4,
    Ipv6,
    /// Either of those, with the bits of IPv4's type of service.
    TrafficClass,
    /// The byte that names the transport protocol.
    Protocol,
    Sctp,
    Tcp,
    Udp,
    Icmpv4,
    Icmpv6,
    NdTarget,
    NdSourceAddress,
    NdTargetAddress,
}

/// Where a field is in a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    /// The header.
    pub layer: Layer,
    /// An even number of bytes into it.
    pub offset: u8,
    /// The transport checksum covers it as part of the pseudo-header.
    pub is_pseudo: bool,
}

impl Site {
    /// The site as an operand.
    pub const fn to_bits(self) -> u32 {
        u32::from_le_bytes([self.layer as u8, self.offset, self.is_pseudo as u8, 0])
    }
}
