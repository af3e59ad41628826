//! A switch's ports: the number that each has, and its id in the tables.

use std::collections::BTreeMap;
use std::collections::btree_map::Iter;

use arppath_common::{Numbering, PortId};

use super::ports::{Origin, PortSpec};

/// A switch's ports. Each has its `number`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ports {
    specs: BTreeMap<PortId, PortSpec>,
    /// A port that has gone keeps its id here, so that its rules work if it comes back.
    numbering: Numbering,
    cpu_port: u16,
}

impl Ports {
    pub(crate) fn new(numbering: Numbering, cpu_port: u16) -> Self {
        Self { specs: BTreeMap::new(), numbering, cpu_port }
    }

    /// The same ports, on a switch that has already given out some ids.
    pub(crate) fn rebased(&self, numbering: Numbering) -> Result<Self, String> {
        let mut ports = Self::new(numbering, self.cpu_port);
        self.specs.values().try_for_each(|spec| ports.add(spec.clone(), |_| false).map(drop))?;
        Ok(ports)
    }

    pub(crate) fn len(&self) -> usize {
        self.specs.len()
    }

    pub(crate) fn iter(&self) -> Iter<'_, PortId, PortSpec> {
        self.specs.iter()
    }

    pub(crate) fn get(&self, port: PortId) -> Option<&PortSpec> {
        self.specs.get(&port)
    }

    pub(crate) fn get_mut(&mut self, port: PortId) -> Option<&mut PortSpec> {
        self.specs.get_mut(&port)
    }

    pub(crate) fn numbering(&self) -> &Numbering {
        &self.numbering
    }

    pub(crate) fn number(&self, port: PortId) -> u16 {
        self.numbering.number(port)
    }

    pub(crate) fn numbered(&self, number: u16) -> Option<PortId> {
        self.numbering.port(number).filter(|port| self.specs.contains_key(port))
    }

    pub(crate) fn named(&self, interface: &str) -> Option<PortId> {
        self.iter().find(|(_, spec)| spec.interface == interface).map(|(&port, _)| port)
    }

    pub(crate) fn remove(&mut self, port: PortId) {
        self.specs.remove(&port);
    }

    /// With no number, a port takes the lowest that is free, and the local port the highest. A port
    /// that needs another's id takes none that `is_spoken_for`.
    pub(crate) fn add(
        &mut self,
        spec: PortSpec,
        is_spoken_for: impl Fn(PortId) -> bool,
    ) -> Result<PortId, String> {
        let interface = &spec.interface;
        spec.check()?;
        if let Some(port) = self.named(interface) {
            return Err(format!(
                "{interface} is given twice; it is already port {}",
                self.number(port)
            ));
        }
        let is_free = |&number: &u16| number != self.cpu_port && self.numbered(number).is_none();
        let number = match spec.number {
            Some(number) => Some(number.get()),
            None if spec.origin == Origin::Local => (1..=PortId::MAX.into()).rfind(is_free),
            None => (1..=Numbering::MAX).find(is_free),
        };
        let too_many = || format!("{interface} would pass the limit of {} ports", PortId::MAX);
        let number = number.ok_or_else(too_many)?;
        if let Some(other) = self.numbered(number).map(|port| &self.specs[&port].interface) {
            return Err(format!("port {number} is given twice, to {other} and to {interface}"));
        } else if number == self.cpu_port {
            return Err(format!(
                "port {number} is the CPU port; give the interface another number, or change --cpu-port"
            ));
        }
        let port = self.numbering.port(number).or_else(|| self.spare_id(is_spoken_for));
        let port = port.ok_or_else(too_many)?;
        self.numbering.set(port, number);
        self.specs.insert(port, PortSpec { number: Some(number.into()), ..spec });
        Ok(port)
    }

    /// The highest, which no other port is likely to want, and if possible one that none has had.
    fn spare_id(&self, is_spoken_for: impl Fn(PortId) -> bool) -> Option<PortId> {
        let is_spare = |&port: &PortId| {
            !self.specs.contains_key(&port) && u16::from(port.get()) != self.cpu_port
        };
        let mut spare: Vec<_> = PortId::all().filter(is_spare).collect();
        spare.sort_by_key(|&port| !self.numbering.is_lent(port));
        spare.into_iter().rfind(|&port| !is_spoken_for(port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(ports: &mut Ports, text: &str) -> (u8, u16) {
        let port = ports.add(text.parse().unwrap(), |port| port.get() == 252).unwrap();
        (port.get(), ports.number(port))
    }

    #[test]
    fn any_number_finds_an_id_and_keeps_it() {
        let mut ports = Ports::new(Numbering::default(), 2);
        let placed = ["a", "b", "321@c", "0@d", "254@e"].map(|text| add(&mut ports, text));
        assert_eq!(placed, [(1, 1), (3, 3), (254, 321), (253, 0), (251, 254)]);
        ports.remove(ports.numbered(321).unwrap());
        assert_eq!(["400@f", "321@g"].map(|text| add(&mut ports, text)), [(250, 400), (254, 321)]);
    }

    #[test]
    fn the_ids_of_ports_that_have_gone_are_used_again() {
        let mut ports = Ports::new(Numbering::default(), 255);
        for number in 1000..2000 {
            add(&mut ports, &format!("{number}@a"));
            ports.remove(ports.numbered(number).unwrap());
        }
        assert_eq!(add(&mut ports, "b").1, 1);
    }
}
