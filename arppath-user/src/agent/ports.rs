//! The interfaces behind the ports: taking them, and giving them back as they were.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use arppath_common::{Datapath, Instant, MacAddr, PortId};
use arppath_control::PortConfig;
use arppath_net::{Interface, LinkEvent, Network};
use tracing::{info, warn};

use super::engine::Engine;
use super::prepare;
use crate::config::{Config, NetworkFlags, PortSpec, Role};
use crate::dataplane::{self, Attachment, Dataplane, Hook, Manner, Pins};
use crate::journal::{Journal, Record};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// A port whose interface is there.
pub(super) struct OpenPort {
    pub(super) interface: Interface,
    pub(super) attachment: Attachment,
    /// When `interface.has_carrier` was last learned.
    pub(super) carrier_at: Instant,
}

pub(super) struct PortSet {
    /// Its `ports` are those that the switch has now, open or not.
    pub(super) config: Config,
    pub(super) open: BTreeMap<PortId, OpenPort>,
    pub(super) dataplane: Dataplane,
    /// The ports that came from `arppath port add`.
    added: BTreeSet<PortId>,
    /// When a port's interface last came back and could not be used.
    refused_at: BTreeMap<PortId, Instant>,
    network: Network,
    journal: Journal,
    pins: Option<Pins>,
}

impl PortSet {
    pub(super) fn new(
        config: Config,
        dataplane: Dataplane,
        journal: Journal,
        pins: Option<Pins>,
    ) -> Result<Self> {
        Ok(Self {
            config,
            open: BTreeMap::new(),
            added: BTreeSet::new(),
            refused_at: BTreeMap::new(),
            dataplane,
            network: Network::current()?,
            journal,
            pins,
        })
    }

    /// Whether an earlier agent left `port` forwarding on this interface.
    fn is_adopted(&self, port: PortId, interface: &Interface) -> bool {
        let records = &self.journal.records;
        records
            .iter()
            .any(|it| it.port == port.get() && !it.is_peer && it.is_of(&self.network, interface))
    }

    fn take(&mut self, port: PortId, interface: &Interface) -> Result<Attachment> {
        let (network, hook, ports) =
            (&self.network, self.dataplane.hook(), self.config.ports.0.len());
        if !self.is_adopted(port, interface) {
            let interface = &prepare::check_free(network, interface)?;
            let mut record = Record::new(
                port.get(),
                network,
                interface,
                prepare::port_changes(network, interface, hook, ports)?,
            );
            record.added = self.added.contains(&port).then(|| self.config.ports.0[&port].clone());
            self.journal.apply(record, network, interface)?;
            if hook == Hook::Xdp {
                prepare::for_xdp(
                    network,
                    port,
                    interface,
                    self.config.prepare_peers.then_some(&mut self.journal),
                )?;
            }
        }
        let clsact = self
            .journal
            .records
            .iter()
            .any(|record| record.port == port.get() && record.has_clsact());
        self.dataplane.attach(
            port,
            network,
            interface,
            &Manner { pins: self.pins.as_ref(), clsact, ports },
        )
    }

    fn give_back(&mut self, port: PortId) -> Result<()> {
        self.dataplane.detach(port, self.pins.as_ref());
        self.journal.undo(|record| record.port == port.get())
    }
}

impl Engine {
    /// Opens the configured ports. Of a pinned switch's others, those that were added while it ran
    /// stay, and the rest go.
    pub(super) fn open_all(&mut self) -> Result<()> {
        for record in
            self.ports.journal.records.clone().into_iter().filter(|record| !record.is_peer)
        {
            let port = PortId::new(record.port).context("the journal has a bad port number")?;
            let ports = &mut self.ports;
            if let Some(spec) = record.added {
                // The configuration wins if it has come to use that number or interface.
                ports
                    .added
                    .extend(ports.config.ports.add(PortSpec { number: Some(port.into()), ..spec }));
            }
            if let (Some([configured, changed]), Some(spec)) =
                (record.networks, ports.config.ports.0.get_mut(&port))
                && spec.network_flags() == configured
            {
                *spec = spec.clone().with(changed);
            }
            let interface =
                ports.config.ports.0.get(&port).map(|spec| ports.network.find(&spec.interface));
            if !interface
                .transpose()?
                .flatten()
                .is_some_and(|interface| ports.is_adopted(port, &interface))
            {
                self.close(port)?;
            }
        }
        self.ports.config.check()?;
        let adopted: BTreeSet<_> =
            self.ports.journal.records.iter().map(|record| record.port).collect();
        let specs = self.ports.config.ports.0.clone();
        let attached = specs.iter().try_for_each(|(&port, spec)| {
            match self.ports.network.find(&spec.interface)? {
                Some(interface) => self.attach(port, interface),
                None => Ok(()),
            }
        });
        if attached.is_err() {
            let mut fresh = specs.into_keys().filter(|port| !adopted.contains(&port.get()));
            return fresh.try_for_each(|port| self.close(port)).and(attached);
        }
        // Only now, or the first ports would spend their time for listening while the last attach.
        self.ports
            .open
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|port| self.enable(port));
        Ok(())
    }

    fn attach(&mut self, port: PortId, mut interface: Interface) -> Result<()> {
        let attachment = self.ports.take(port, &interface)?;
        attachment
            .sockets
            .iter()
            .try_for_each(|socket| self.watch(socket.as_fd(), port.index()))?;
        interface.has_carrier = self.ports.network.has_carrier(&interface.name);
        self.ports
            .open
            .insert(port, OpenPort { interface, attachment, carrier_at: dataplane::now() });
        Ok(())
    }

    fn enable(&mut self, port: PortId) {
        let (config, interface) = (&self.ports.config, &self.ports.open[&port].interface);
        let spec = &config.ports.0[&port];
        let settings = PortConfig {
            mac: MacAddr::new(interface.mac),
            role: spec.role.unwrap_or(Role::Auto).into(),
            max_hosts: spec.max_hosts.map_or(config.max_hosts, |max| max.0 as u32),
            flood_rate: spec.flood_rate.map_or(config.flood_rate, |rate| rate.0 as u32),
            networks: spec.networks().unwrap_or_default(),
        };
        self.control.datapath().switch().port(port).mtu.set(interface.mtu.into());
        let has_carrier = interface.has_carrier;
        self.control.add_port(port, settings, dataplane::now());
        self.set_carrier(port, has_carrier);
    }

    fn open(&mut self, port: PortId, interface: Interface) -> Result<()> {
        self.attach(port, interface).or_else(|error| self.ports.give_back(port).and(Err(error)))?;
        self.enable(port);
        Ok(())
    }

    fn close(&mut self, port: PortId) -> Result<()> {
        self.control.remove_port(port, dataplane::now());
        self.flush();
        self.carriers.forget(port);
        self.ports.open.remove(&port);
        self.events.send_replace(());
        self.ports.give_back(port)
    }

    pub(super) fn add_port(&mut self, spec: PortSpec) -> Result<PortId> {
        let interface = self.ports.network.get(&spec.interface)?;
        let port = self.ports.config.ports.add(spec).map_err(|why| anyhow!(why))?;
        self.ports.added.insert(port);
        self.ports
            .config
            .check()
            .and_then(|()| self.open(port, interface))
            .inspect_err(|_| drop(self.ports.config.ports.0.remove(&port)))?;
        Ok(port)
    }

    /// The port with this interface, or else with this number.
    fn find_port(&self, which: &str) -> Result<PortId> {
        let ports = &self.ports.config.ports.0;
        let by_name = ports.iter().find(|(port, spec)| {
            [spec.interface.clone(), format!("{port}@{}", spec.interface)].contains(&which.into())
        });
        let port = by_name.map(|(&port, _)| port).or_else(|| PortId::new(which.parse().ok()?));
        port.filter(|port| ports.contains_key(port))
            .with_context(|| format!("there is no port {which:?}"))
    }

    pub(super) fn set_port(&mut self, which: &str, networks: NetworkFlags) -> Result<PortId> {
        let (port, mut config) = (self.find_port(which)?, self.ports.config.clone());
        config.ports.0.entry(port).and_modify(|spec| *spec = spec.clone().with(networks));
        config.check().and_then(|()| self.reconfigure(config)).map(|()| port)
    }

    /// Takes checked settings with the same ports, and restarts those whose networks differ.
    pub(super) fn reconfigure(&mut self, config: Config) -> Result<()> {
        let old = std::mem::replace(&mut self.ports.config, config).ports.0;
        let mut outcome = Ok(());
        for (port, was) in old {
            let spec = &self.ports.config.ports.0[&port];
            if spec.networks() != was.networks() && self.ports.open.contains_key(&port) {
                outcome = outcome.and(
                    self.ports
                        .journal
                        .note_networks(port.get(), [&was, spec].map(PortSpec::network_flags)),
                );
                self.control.remove_port(port, dataplane::now());
                self.enable(port);
            }
        }
        outcome
    }

    pub(super) fn remove_port(&mut self, which: &str) -> Result<PortId> {
        let port = self.find_port(which)?;
        self.ports.config.ports.0.remove(&port);
        info!("port {port} is removed");
        self.close(port).map(|()| port)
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
        // Each detach waits for the kernel, and the waits can overlap.
        let open = std::mem::take(&mut self.ports.open);
        // If a thread cannot start, its port is dropped here.
        thread::scope(|scope| {
            open.into_values()
                .for_each(|port| _ = thread::Builder::new().spawn_scoped(scope, || drop(port)))
        });
        self.ports.journal.undo(|_| true)
    }

    pub(super) fn set_carrier(&mut self, port: PortId, up: bool) {
        let Some(open) = self.ports.open.get_mut(&port) else { return };
        (open.interface.has_carrier, open.carrier_at) = (up, dataplane::now());
        self.carriers.expect(port, &open.interface);
        self.control.set_carrier(port, up, open.carrier_at);
    }

    pub(super) fn on_link_event(&mut self, event: LinkEvent) {
        let LinkEvent { index, name, exists, has_carrier, mtu } = event;
        let open = self.ports.open.iter_mut().find(|(_, open)| open.interface.index == index);
        let outcome = match open {
            Some((&port, open)) if exists => {
                (open.interface.name, open.interface.mtu) = (name, mtu);
                self.control.datapath().switch().port(port).mtu.set(mtu.into());
                return self.set_carrier(port, has_carrier);
            }
            Some((&port, _)) => {
                warn!("port {port}: {name} has vanished, and is awaited");
                self.close(port)
            }
            None if exists => self.reopen(&name),
            None => return,
        };
        if let Err(error) = outcome {
            warn!("{error:#}");
        }
    }

    fn reopen(&mut self, name: &str) -> Result<()> {
        let ports = &self.ports;
        let awaited = ports
            .config
            .ports
            .0
            .iter()
            .find(|(port, spec)| spec.interface == name && !ports.open.contains_key(port));
        let Some((&port, _)) = awaited else { return Ok(()) };
        // A failed attempt changes the interface and changes it back, and those are events too.
        if ports.refused_at.get(&port).is_some_and(|&at| dataplane::now() - at < RETRY_PAUSE) {
            return Ok(());
        }
        let Some(interface) = ports.network.find(name)? else { return Ok(()) };
        info!("port {port}: {name} is back");
        self.open(port, interface)
            .inspect_err(|_| _ = self.ports.refused_at.insert(port, dataplane::now()))
    }

    /// Looks at every port again, after the kernel dropped some events.
    pub(super) fn resynchronize(&mut self) -> Result<()> {
        let interfaces = self.ports.network.interfaces()?;
        let event = |it: &Interface, exists| LinkEvent {
            index: it.index,
            name: it.name.clone(),
            exists,
            has_carrier: it.has_carrier,
            mtu: it.mtu,
        };
        let known = self.ports.open.values().map(|open| &open.interface);
        let gone = known.filter(|known| interfaces.iter().all(|it| it.index != known.index));
        let events: Vec<_> = gone
            .map(|it| event(it, false))
            .chain(interfaces.iter().map(|it| event(it, true)))
            .collect();
        events.into_iter().for_each(|event| self.on_link_event(event));
        Ok(())
    }
}
