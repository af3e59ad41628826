//! Opening and closing ports, and the commands that do so.

use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, ensure};
use arppath_common::{Cast, Datapath, DropReason, MacAddr, PortId, Rate};
use arppath_control::PortConfig;
use arppath_net::Interface;
use tracing::info;

use super::engine::Engine;
use super::local;
use crate::config::{Config, NetworkFlags, Origin, PortSpec, Role};
use crate::dataplane;

impl Engine {
    /// Takes a port's interface. It forwards once it is [`enable`](Self::enable)d.
    pub(super) fn attach(&mut self, port: PortId, interface: &Interface) -> Result<()> {
        self.ports.take(port, interface)?;
        let sockets = &self.ports.open[&port].attachment.sockets;
        sockets.iter().try_for_each(|socket| self.watch(socket.as_fd(), port.index()))
    }

    pub(super) fn enable(&mut self, port: PortId) {
        let (config, interface) = (&self.ports.config, &self.ports.open[&port].interface);
        let (spec, mac) = (self.ports.spec(port), MacAddr::new(interface.mac));
        let has_local = config.ports.iter().any(|(_, spec)| spec.origin == Origin::Local);
        let [flood_rate, stream_rate] = config.flood_rates(spec);
        let settings = PortConfig {
            mac: if has_local { local::control_source(mac) } else { mac },
            role: if self.sends_hellos { spec.role() } else { Role::Edge }.into(),
            max_hosts: spec.max_hosts.map_or(config.max_hosts, |max| max.0 as u32),
            flood_rate,
            networks: spec.networks().unwrap_or_default(),
        };
        let shared = self.control.datapath().switch().port(port);
        shared.set_stream_limit((stream_rate > 0).then(|| Rate::new(stream_rate, 1)));
        let has_carrier = self.ports.network.has_carrier(&interface.name);
        if let Some(bond) = &spec.bond {
            self.control.set_bond(port, &bond.0, dataplane::now());
        }
        self.control.add_port(port, settings, dataplane::now());
        if self.control.neighbor(port).is_some() || self.control.bond(port).is_some() {
            self.follow_speed(port);
        }
        self.set_carrier(port, has_carrier);
    }

    /// A NIC knows its speed once it has a carrier.
    pub(super) fn follow_speed(&mut self, port: PortId) {
        self.control.set_speed(port, self.speed_of(port));
    }

    /// In Mb/s.
    pub(super) fn speed_of(&self, port: PortId) -> Option<u32> {
        let reported = || self.ports.network.speed(&self.ports.open.get(&port)?.interface.name);
        self.ports.spec(port).speed.map(|it| it.0 as u32).or_else(|| reported().map(|it| it.0))
    }

    /// Starts or stops the Hellos, for which each port starts over.
    pub(super) fn set_hellos(&mut self, sends_hellos: bool) {
        self.sends_hellos = sends_hellos;
        for port in self.ports.open.keys().copied().collect::<Vec<_>>() {
            self.control.remove_port(port, dataplane::now());
            self.enable(port);
        }
    }

    pub(super) fn open(&mut self, port: PortId, interface: &Interface) -> Result<()> {
        self.attach(port, interface).or_else(|error| self.ports.give_back(port).and(Err(error)))?;
        self.enable(port);
        Ok(())
    }

    pub(super) fn close(&mut self, port: PortId) -> Result<()> {
        self.control.remove_port(port, dataplane::now());
        self.flush();
        self.carriers.forget(port);
        self.counters[Cast::Multicast as usize].lost(
            port,
            self.frames_lost_in_sockets(port),
            DropReason::PuntQueueFull,
        );
        self.events.send_replace(());
        self.ports.give_back(port)
    }

    pub(super) fn frames_lost_in_sockets(&self, port: PortId) -> u64 {
        let sockets =
            self.ports.open.get(&port).into_iter().flat_map(|open| &open.attachment.sockets);
        sockets.map(|socket| socket.lost()).sum()
    }

    /// Gives a port its number and its id.
    pub(super) fn place(&mut self, spec: PortSpec) -> Result<PortId> {
        let (ports, rulebook) = (&mut self.ports.config.ports, &self.rulebook);
        let port =
            ports.add(spec, |port| rulebook.get().forwards_to(port)).map_err(|why| anyhow!(why))?;
        self.control.datapath().switch().set_number(port, ports.number(port));
        Ok(port)
    }

    /// Makes a new port of an interface.
    pub(super) fn admit(&mut self, spec: PortSpec, interface: &Interface) -> Result<PortId> {
        let port = self.place(spec)?;
        let opened = self.ports.config.check().and_then(|()| self.open(port, interface));
        opened.inspect_err(|_| self.ports.config.ports.remove(port)).map(|()| port)
    }

    /// Adds a port or a pattern, and gives the numbers of the new ports.
    pub(super) fn add_port(&mut self, spec: PortSpec) -> Result<Vec<u16>> {
        let spec = PortSpec { origin: Origin::Added, ..spec };
        if spec.is_pattern() {
            return self.add_pattern(spec);
        }
        let interface = self.ports.network.get(&spec.interface)?;
        self.admit(spec, &interface).map(|port| vec![self.ports.number(port)])
    }

    /// The port with this interface, or else with this number.
    fn find_port(&self, which: &str) -> Result<PortId> {
        let ports = &self.ports.config.ports;
        let numbered = |number: &str| ports.numbered(number.parse().ok()?);
        let both = || {
            let (number, name) = which.split_once('@')?;
            numbered(number).filter(|&port| ports.named(name) == Some(port))
        };
        let port = ports.named(which).or_else(both).or_else(|| numbered(which));
        port.with_context(|| format!("there is no port {which:?}"))
    }

    pub(super) fn set_port(&mut self, which: &str, networks: NetworkFlags) -> Result<u16> {
        let (port, mut config) = (self.find_port(which)?, self.ports.config.clone());
        let bond = &self.ports.spec(port).bond;
        let is_meant = |(id, spec): &(PortId, &PortSpec)| {
            *id == port || (bond.is_some() && spec.bond == *bond)
        };
        for (id, spec) in self.each_port().filter(is_meant) {
            config
                .ports
                .get_mut(id)
                .into_iter()
                .for_each(|it| *it = spec.clone().with(networks.clone()));
        }
        config.check().and_then(|()| self.reconfigure(config)).map(|()| self.ports.number(port))
    }

    /// Takes checked settings with the same ports, and restarts those whose networks differ.
    pub(super) fn reconfigure(&mut self, config: Config) -> Result<()> {
        let change = |&port: &PortId| {
            let specs @ [was, spec] = [self.ports.spec(port), config.ports.get(port)?];
            (spec.networks() != was.networks()).then(|| (port, specs.map(PortSpec::network_flags)))
        };
        let changes: Vec<_> = self.ports.open.keys().filter_map(change).collect();
        if changes
            .iter()
            .any(|&(port, _)| config.ports.get(port).is_some_and(PortSpec::is_in_network))
        {
            self.ports.dataplane.lock().go_full()?;
        }
        // Nothing after this can fail.
        self.ports.journal.note_networks(&changes)?;
        self.ports.config = config;
        for (port, _) in changes {
            self.control.remove_port(port, dataplane::now());
            self.enable(port);
        }
        Ok(())
    }

    /// Removes a port or a pattern, and gives the numbers of the ports that go.
    pub(super) fn remove_port(&mut self, which: &str) -> Result<Vec<u16>> {
        if self.ports.config.patterns.iter().any(|it| it.interface == which) {
            return self.remove_pattern(which);
        }
        let port = self.find_port(which)?;
        ensure!(
            self.ports.spec(port).origin != Origin::Local,
            "that is the local port, which would take the machine's addresses with it; restart the switch without --local"
        );
        if let Some(open) = self.ports.open.get(&port) {
            self.waiting.keep_out(open.interface.index);
        }
        self.dismiss(port, "is removed").map(|number| vec![number])
    }

    /// Ends a port for good.
    pub(super) fn dismiss(&mut self, port: PortId, why: &str) -> Result<u16> {
        let number = self.ports.number(port);
        info!("port {number} ({}) {why}", self.ports.spec(port).interface);
        let closed = self.close(port);
        self.ports.config.ports.remove(port);
        closed.map(|()| number)
    }

    /// Leaves the fabric and restores every interface, unless the switch is pinned.
    pub(super) fn close_all(&mut self) -> Result<()> {
        if self.ports.pins.is_some() {
            return Ok(());
        }
        for &port in self.ports.open.keys() {
            self.control.remove_port(port, dataplane::now());
        }
        self.flush();
        self.ports.give_all_back()
    }
}
