//! The engine's side of OpenFlow: its ports, and carrying out what the switch asks for.

use anyhow::Result;
use arppath_common::PortId;
use arppath_control::Status;
use arppath_net::Network;
use arppath_openflow::{Effect, Port, PortStatus};
use tracing::{info, warn};

use crate::agent::engine::Engine;
use crate::agent::interfaces::OpenPort;
use crate::config::Origin;
use crate::dataplane;

impl Engine {
    /// The ports as far as the engine knows them, each with its interface's index. They are yet to be [`complete`]d.
    pub(super) fn openflow_ports(&self, with_counters: bool) -> Result<Vec<(Port, u32)>> {
        let counters = if with_counters { self.all_counters()? } else { Box::default() };
        let port = |(&id, OpenPort { interface, .. }): (&PortId, &OpenPort)| {
            let (spec, status) = (self.ports.spec(id), self.control.status(id));
            let is_local = spec.origin == Origin::Local;
            let port = Port {
                id,
                number: (!is_local).then(|| self.ports.number(id)),
                name: if is_local { &spec.interface } else { &interface.name }.clone(),
                mac: interface.mac,
                status: match status.unwrap_or(Status::Down) {
                    Status::Down => PortStatus::Down,
                    Status::Listening | Status::Silent => PortStatus::Waiting,
                    Status::Looped | Status::Standby => PortStatus::Blocked,
                    Status::Edge | Status::Fabric => PortStatus::Live,
                },
                megabits: 0,
                is_half_duplex: false,
                counters: counters.port(id),
            };
            (port, visible_index(self, id).unwrap_or(interface.index))
        };
        Ok(self.ports.open.iter().map(port).collect())
    }

    pub(super) fn carry_out(&mut self, effects: Vec<Effect>) {
        for effect in effects {
            match effect {
                Effect::Frame(ingress, frame, verdict) => {
                    self.control.carry_out(ingress, frame, verdict, dataplane::now())
                }
                Effect::SetUp(port, is_up) => self.set_up(port, is_up),
                Effect::StartArpPath => self.start_arp_path(),
            }
        }
        self.flush();
    }

    fn set_up(&mut self, port: PortId, is_up: bool) {
        let Some(index) = visible_index(self, port) else { return };
        match self.ports.network.set_up(index, is_up) {
            Ok(()) => self
                .ports
                .open
                .get_mut(&port)
                .into_iter()
                .for_each(|it| it.set_down = (!is_up).then_some(index)),
            Err(error) => warn!(
                "cannot set port {} up or down for the controller: {error}",
                self.ports.number(port)
            ),
        }
        self.events.send_replace(());
    }

    fn start_arp_path(&mut self) {
        info!("a controller uses NORMAL, so the ports send Hellos from now on");
        self.set_hellos(true);
    }
}

/// The interface that people take a port for. That of the local port is the other end of its pair.
fn visible_index(engine: &Engine, port: PortId) -> Option<u32> {
    let interface = &engine.ports.open.get(&port)?.interface;
    let is_local = engine.ports.spec(port).origin == Origin::Local;
    if is_local { interface.linked_index() } else { Some(interface.index) }
}

/// Adds what must be asked of the kernel. That may take a while, so the engine does not do it.
pub(super) fn complete(ports: Vec<(Port, u32)>) -> Result<Vec<Port>> {
    let network = Network::current()?;
    let complete = |(port, index): (Port, u32)| {
        let Some(interface) = network.find_index(index)? else { return Ok(port) };
        let (megabits, is_half_duplex) = network.speed(&interface.name).unwrap_or_default();
        let status = if interface.is_up { port.status } else { PortStatus::Off };
        Ok(Port { mac: interface.mac, status, megabits, is_half_duplex, ..port })
    };
    ports.into_iter().map(complete).collect()
}
