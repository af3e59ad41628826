//! Ethernet addresses.

use core::{fmt, str::FromStr};

/// A 48-bit Ethernet address. It is held as an integer so that it fits one BPF register.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacAddr(u64);

impl MacAddr {
    /// `ff:ff:ff:ff:ff:ff`.
    pub const BROADCAST: Self = Self::from_bits(u64::MAX);

    /// The address whose first octet is bits 47 to 40 of `bits`. Higher bits are ignored.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits & 0xffff_ffff_ffff)
    }

    /// The inverse of [`from_bits`](Self::from_bits).
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The address with these octets, in wire order.
    pub const fn new([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
    }

    /// The octets in wire order.
    pub const fn octets(self) -> [u8; 6] {
        let [_, _, octets @ ..] = self.0.to_be_bytes();
        octets
    }

    /// Whether this is a broadcast or multicast address.
    pub const fn is_group(self) -> bool {
        self.0 & (1 << 40) != 0
    }

    /// Whether a host can have this address: it is neither a group nor all zeros.
    pub const fn is_host(self) -> bool {
        !self.is_group() && self.0 != 0
    }

    /// Whether this is a group that may carry a stream. Broadcast and the groups in which IPv6 looks
    /// for neighbours do not.
    pub(crate) const fn is_stream(self) -> bool {
        self.is_group() && self.0 != Self::BROADCAST.0 && self.0 >> 24 != 0x33_33ff
    }

    /// The `x` of `01:80:c2:00:00:0x`, the addresses that IEEE 802.1 confines to one link.
    pub(crate) const fn link_local_index(self) -> Option<u64> {
        if self.0 >> 4 == 0x0180_c200_0000 >> 4 { Some(self.0 & 0xf) } else { None }
    }
}

impl fmt::Display for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.octets();
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// The text is not an Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseMacError;

impl fmt::Display for ParseMacError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("expected a MAC address such as 02:00:00:00:00:01")
    }
}

impl core::error::Error for ParseMacError {}

impl FromStr for MacAddr {
    type Err = ParseMacError;

    /// Reads `02:00:5e:00:00:0a`, `02-00-5E-00-00-0A` and `0200.5e00.000a`.
    fn from_str(text: &str) -> Result<Self, ParseMacError> {
        let (separators, digits): (&[char], usize) =
            if text.contains('.') { (&['.'], 4) } else { (&[':', '-'], 2) };
        let (mut bits, mut groups) = (0, 0);
        for group in text.trim().split(separators) {
            if group.len() > digits || !group.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                return Err(ParseMacError);
            }
            let value = u64::from_str_radix(group, 16).map_err(|_| ParseMacError)?;
            bits = (bits << (4 * digits)) | value;
            groups += 1;
        }
        if groups * digits == 12 { Ok(Self(bits)) } else { Err(ParseMacError) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_spellings_agree() {
        let expected = MacAddr::new([0x02, 0, 0x5e, 0, 0, 0x0a]);
        for text in ["02:00:5e:00:00:0a", "02-00-5E-00-00-0A", "0200.5e00.000a", " 2:0:5e:0:0:a "] {
            assert_eq!(text.parse(), Ok(expected), "{text}");
        }
        assert_eq!(expected.to_string(), "02:00:5e:00:00:0a");
    }

    #[test]
    fn other_text_is_refused() {
        for text in
            ["", "02:00:5e:00:00", "2:0:0:0:0:0:0", "002:0:0:0:0:0", "+2:0:0:0:0:0", ":::::"]
        {
            assert_eq!(text.parse::<MacAddr>(), Err(ParseMacError), "{text}");
        }
    }
}
