//! Floods leave in random port order, or every race would favour the same ports.

use crate::audience::Audience;
use crate::verifier::{opaque, repeat};
use crate::{PortId, Switch};

/// Room to shuffle the ports in. The kernel keeps one for each CPU.
#[derive(Debug)]
#[repr(C)]
pub struct FloodOrder([u8; 256]);

impl Default for FloodOrder {
    fn default() -> Self {
        Self([0; 256])
    }
}

impl FloodOrder {
    /// Calls `send` once for each link of `audience` that forwards, but that of `ingress`. Every order is equally likely.
    pub fn flood(
        &mut self,
        switch: &Switch,
        ingress: PortId,
        audience: Audience,
        mut random: impl FnMut() -> u32,
        mut send: impl FnMut(PortId),
    ) {
        let (ports, id) = switch.ids();
        repeat(ports.into(), |index| self.0[usize::from(index as u8)] = id(index as u8));
        // Fisher and Yates, with each port sent to as it is drawn.
        repeat(ports.into(), |sent| {
            let left = ports - sent as u8;
            let drawn = usize::from(opaque((u64::from(random()) * u64::from(left)) >> 32) as u8);
            let number = self.0[drawn];
            self.0[drawn] = self.0[usize::from(left - 1)];
            if let Some(port) = PortId::new(number)
                && switch.port(port).state().forwards()
                && !switch.are_bundled(port, ingress)
                && !switch.port(port).skips_floods()
                && !switch.port(port).is_muted()
                && audience.includes(switch, port)
            {
                send(port);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PortState;

    #[test]
    fn each_open_port_gets_one_copy_and_an_equal_chance_to_be_first() {
        let switch = Switch::boxed();
        let ports = [1, 2, 3, 9, 100, 254].map(|number| PortId::new(number).unwrap());
        for port in ports {
            switch.bind(port, port.get().into());
            switch.port(port).set_state(PortState::Fabric);
        }
        switch.port(ports[1]).set_state(PortState::Blocked);

        let mut random = fastrand::Rng::with_seed(1);
        let mut firsts = [0; 256];
        for _ in 0..4000 {
            let mut sent = Vec::new();
            FloodOrder::default().flood(
                &switch,
                ports[0],
                Audience::ORDINARY,
                || random.u32(..),
                |p| sent.push(p),
            );
            firsts[sent[0].index()] += 1;
            sent.sort();
            assert_eq!(sent, ports[2..]);
        }
        assert!(ports[2..].iter().all(|port| (900..1100).contains(&firsts[port.index()])));
    }
}
