//! The key that flows are looked up by. Fields that no frame has together share a place, since a
//! flow that matches one must match its protocol too.

use core::ops::Range;

/// The length of a key.
pub const WORDS: usize = 14;

/// A mask takes the first few of these, and no work is spent on the rest.
pub const TIERS: [Range<usize>; 3] = [0..3, 3..6, 6..WORDS];

/// A frame's fields, or a flow's values or masks.
pub type Key = [u64; WORDS];

/// A run of bits in a key. One of 128 bits takes two words, the more significant first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bits {
    word: usize,
    shift: u32,
    width: u32,
}

impl Bits {
    /// Adds a value to a key that has none there yet.
    #[inline]
    pub fn put(self, key: &mut Key, value: u64) {
        key[self.word] |= (value & self.mask()) << self.shift;
    }

    /// The same, for a field of any width.
    pub fn put_wide(self, key: &mut Key, value: u128) {
        if self.width == 128 {
            self.put_halves(key, [(value >> 64) as u64, value as u64]);
        } else {
            self.put(key, value as u64);
        }
    }

    /// Overwrites a field of one word.
    pub(crate) fn replace(self, key: &mut Key, value: u64) {
        key[self.word] = value;
    }

    pub(crate) fn put_halves(self, key: &mut Key, halves: [u64; 2]) {
        [key[self.word], key[self.word + 1]] = halves;
    }

    /// Reads a field of up to 64 bits.
    #[inline]
    pub fn of(self, key: &Key) -> u64 {
        (key[self.word] >> self.shift) & self.mask()
    }

    /// The same, for a field of any width.
    pub fn wide_of(self, key: &Key) -> u128 {
        if self.width == 128 {
            (u128::from(key[self.word]) << 64) | u128::from(key[self.word + 1])
        } else {
            self.of(key).into()
        }
    }

    const fn mask(self) -> u64 {
        if self.width >= 64 { u64::MAX } else { (1 << self.width) - 1 }
    }
}

macro_rules! places {
    ($($(#[$doc:meta])* $name:ident = $word:literal, $shift:literal, $width:literal;)*) => {$(
        $(#[$doc])*
        #[allow(missing_docs, reason = "they have OpenFlow's names")]
        pub const $name: Bits = Bits { word: $word, shift: $shift, width: $width };
    )*};
}

places! {
    IN_PORT = 0, 32, 32;
    ETH_TYPE = 0, 16, 16;
    VLAN_PCP = 0, 13, 3;
    /// With the bit that says there is a tag.
    VLAN_VID = 0, 0, 13;
    ETH_DST = 1, 16, 48;
    IP_PROTO = 1, 8, 8;
    IP_DSCP = 1, 2, 6;
    IP_ECN = 1, 0, 2;
    ETH_SRC = 2, 16, 48;
    /// The header that the EtherType names is whole.
    HAS_NETWORK = 2, 15, 1;
    /// So are the ports, or ICMP's type and code. A later fragment has none.
    HAS_TRANSPORT = 2, 14, 1;
    IPV6_EXTHDR = 2, 0, 9;

    /// ARP's too.
    IPV4_SRC = 3, 32, 32;
    IPV4_DST = 3, 0, 32;
    IPV6_FLABEL = 3, 0, 20;
    MPLS_LABEL = 3, 12, 20;
    MPLS_TC = 3, 9, 3;
    MPLS_BOS = 3, 8, 1;
    PBB_ISID = 3, 0, 24;
    IN_PHY_PORT = 4, 32, 32;
    SRC_PORT = 4, 16, 16;
    DST_PORT = 4, 0, 16;
    ICMP_TYPE = 4, 24, 8;
    ICMP_CODE = 4, 16, 8;
    ARP_OP = 4, 0, 16;
    METADATA = 5, 0, 64;

    TUNNEL_ID = 6, 0, 64;
    ARP_SHA = 7, 0, 48;
    ARP_THA = 8, 0, 48;
    IPV6_SRC = 7, 0, 128;
    IPV6_DST = 9, 0, 128;
    ND_TARGET = 11, 0, 128;
    /// The source's in a solicitation, and the target's in an advertisement.
    ND_LINK_ADDRESS = 13, 0, 48;
}

/// The mask of the addresses and the protocol.
pub(crate) const FLOW: Key = {
    let (mut mask, fields) = ([0; WORDS], [ETH_TYPE, VLAN_VID, ETH_DST, ETH_SRC, IP_PROTO]);
    let mut at = 0;
    while at < fields.len() {
        mask[fields[at].word] |= fields[at].mask() << fields[at].shift;
        at += 1;
    }
    [mask[IPV4_SRC.word], mask[IPV6_SRC.word], mask[IPV6_SRC.word + 1]] = [!0; 3];
    [mask[IPV6_DST.word], mask[IPV6_DST.word + 1]] = [!0; 2];
    mask
};

/// Hashes the words that `masked` gives, up to `len`, which is the end of a tier.
#[inline]
pub fn hash(seed: u64, len: usize, masked: impl Fn(usize) -> u64) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let stir = |hash: u64, at| (hash ^ (hash >> 32) ^ masked(at)).wrapping_mul(ODD);
    let hash = fold(len, seed, stir);
    ((hash ^ (hash >> 32)).wrapping_mul(ODD) >> 32) as u32
}

/// Folds the indices below `len`, with one branch for each tier.
#[inline]
pub(crate) fn fold(len: usize, first: u64, next: impl Fn(u64, usize) -> u64) -> u64 {
    let [short, middle, long] = TIERS;
    let mut value = short.fold(first, &next);
    if len > middle.start {
        value = middle.fold(value, &next);
        if len > long.start {
            value = long.fold(value, &next);
        }
    }
    value
}
