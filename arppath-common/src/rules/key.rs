//! Where each field lies in a table's key.

/// The length of the longest key, that of `acl6`. The others use the first two words.
pub const KEY_WORDS: usize = 5;

/// A run of bits in a key. One of 128 bits takes two words, the more significant first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    word: usize,
    shift: u32,
    /// The length in bits.
    pub width: u32,
}

#[allow(missing_docs, reason = "the names say it")]
impl Field {
    pub const INGRESS_PORT: Self = Self::new(0, 0, 9);

    /// Set unless the frame is a later fragment whose first has not passed.
    pub const HAS_PORTS: Self = Self::new(0, 9, 1);
    pub const TCP_FLAGS: Self = Self::new(0, 16, 6);
    pub const PROTOCOL: Self = Self::new(0, 24, 8);
    pub const DST_PORT: Self = Self::new(0, 32, 16);
    pub const SRC_PORT: Self = Self::new(0, 48, 16);
    pub const IPV4_DST: Self = Self::new(1, 0, 32);
    pub const IPV4_SRC: Self = Self::new(1, 32, 32);
    pub const IPV6_SRC: Self = Self::new(1, 0, 128);
    pub const IPV6_DST: Self = Self::new(3, 0, 128);

    pub const MAC_DST: Self = Self::new(0, 16, 48);
    pub const ETHERTYPE: Self = Self::new(1, 0, 16);
    pub const MAC_SRC: Self = Self::new(1, 16, 48);

    const fn new(word: usize, shift: u32, width: u32) -> Self {
        Self { word, shift, width }
    }

    /// The field's largest value, which is also its full mask.
    pub const fn max(self) -> u128 {
        u128::MAX >> (128 - self.width)
    }

    /// Reads the field.
    pub fn get(self, key: &[u64; KEY_WORDS]) -> u128 {
        match self.width {
            128 => (u128::from(key[self.word]) << 64) | u128::from(key[self.word + 1]),
            _ => u128::from(key[self.word] >> self.shift) & self.max(),
        }
    }

    /// Writes the field, with as many of the bits of `value` as fit.
    pub fn set(self, key: &mut [u64; KEY_WORDS], value: u128) {
        match self.width {
            128 => [key[self.word], key[self.word + 1]] = [(value >> 64) as u64, value as u64],
            _ => {
                key[self.word] &= !self.place(self.max() as u64);
                key[self.word] |= self.place((value & self.max()) as u64);
            }
        }
    }

    /// `value` at the field's place in its word.
    pub(super) const fn place(self, value: u64) -> u64 {
        value << self.shift
    }
}
