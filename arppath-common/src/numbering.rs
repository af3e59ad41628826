//! The numbers that people give ports.

use alloc::collections::BTreeMap;

use crate::{PortId, Switch};

/// Which [`PortId`] has which number. Most have their own. A port with another number, such as 0 or
/// 321, borrows an id that is free.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Numbering(BTreeMap<PortId, u16>);

impl Numbering {
    /// The highest number, as in OpenFlow 1.0.
    pub const MAX: u16 = 0xfeff;

    /// That of a switch.
    pub fn of(switch: &Switch) -> Self {
        let mut numbering = Self::default();
        PortId::all().for_each(|port| numbering.set(port, switch.number_of(port)));
        numbering
    }

    /// Gives a port a number that no other has.
    pub fn set(&mut self, port: PortId, number: u16) {
        if number == u16::from(port.get()) {
            self.0.remove(&port);
        } else {
            self.0.insert(port, number);
        }
    }

    /// A port's number.
    pub fn number(&self, port: PortId) -> u16 {
        self.0.get(&port).copied().unwrap_or(port.get().into())
    }

    /// The port that has a number, or that would have it.
    pub fn port(&self, number: u16) -> Option<PortId> {
        let borrowed = self.0.iter().find(|(_, it)| **it == number).map(|(&port, _)| port);
        borrowed.or_else(|| PortId::new(number.try_into().ok()?).filter(|&it| !self.is_lent(it)))
    }

    /// Whether a port has another number than its id.
    pub fn is_lent(&self, port: PortId) -> bool {
        self.0.contains_key(&port)
    }
}
