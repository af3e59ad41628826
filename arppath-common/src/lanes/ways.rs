//! A few ports in one word.

use crate::PortId;

/// Up to [`MAX`](Self::MAX) ports, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ways(u64);

impl Ways {
    /// How many there can be.
    pub const MAX: usize = 8;

    const ONES: u64 = u64::from_ne_bytes([1; 8]);

    pub(super) const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub(super) const fn to_bits(self) -> u64 {
        self.0
    }

    /// The first.
    pub fn first(self) -> Option<PortId> {
        PortId::new(self.0 as u8)
    }

    /// Whether there are none.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether there are two or more.
    pub fn has_several(self) -> bool {
        self.0 >> 8 != 0
    }

    /// Whether the port is among them.
    pub fn contains(self, port: PortId) -> bool {
        let others = self.0 ^ (Self::ONES * u64::from(port.get()));
        others.wrapping_sub(Self::ONES) & !others & (Self::ONES << 7) != 0
    }

    /// Puts a port in front, unless it is there. The last may fall out.
    pub(crate) fn with(self, port: PortId) -> Self {
        if self.contains(port) { self } else { Self((self.0 << 8) | u64::from(port.get())) }
    }

    /// Each of them.
    pub fn iter(self) -> impl Iterator<Item = PortId> {
        self.0.to_le_bytes().into_iter().map_while(PortId::new)
    }
}

/// Takes the first ports that fit.
impl FromIterator<PortId> for Ways {
    fn from_iter<T: IntoIterator<Item = PortId>>(ports: T) -> Self {
        let mut bytes = [0; Self::MAX];
        bytes.iter_mut().zip(ports).for_each(|(byte, port)| *byte = port.get());
        Self(u64::from_le_bytes(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_contains_exactly_the_first_ports_that_it_was_given() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..200 {
            let ports = random.choose_multiple(PortId::all(), len % 10);
            let (ways, kept) = (Ways::from_iter(ports.clone()), &ports[..ports.len().min(8)]);
            assert_eq!(Vec::from_iter(ways.iter()), kept);
            assert!(PortId::all().all(|port| ways.contains(port) == kept.contains(&port)));
        }
    }
}
