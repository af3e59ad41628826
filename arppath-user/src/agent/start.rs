//! From settings to a switch with all its ports, or to an error with nothing changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use arppath_common::{Datapath, Numbering, PortId, Table};
use arppath_control::Control;
use arppath_net::Network;
use aya::EbpfLoader;
use tracing::{info, warn};

use super::engine::{Engine, Remote};
use super::interfaces::PortSet;
use super::notices::Notices;
use super::openflow::Prepared;
use super::rulebook::Rulebook;
use super::survey::Survey;
use super::{election, local, p4, prepare};
use crate::config::{Config, HookChoice, Origin, PortSpec, Repair};
use crate::dataplane::{self, Dataplane, FlowPages, Hook, Object, Pins, REORDERS_READS, Shared};
use crate::journal::{Journal, Owners};

/// The engine, the way to it, the OpenFlow switch if there is one, and what runs P4 programs.
type Started = (Engine, Remote, Option<Prepared>, Arc<p4::Host>);

pub(super) fn start(config: &Config, loader: EbpfLoader<'static>) -> Result<Started> {
    let name = &config.name;
    let mut journal = Journal::open(name)?;
    journal.check_pins()?;
    config.pin.as_deref().map_or(Ok(()), Pins::check_filesystem)?;
    if let Some(pin) =
        journal.pin.as_ref().filter(|&pin| pin.exists() && Some(pin) != config.pin.as_ref())
    {
        bail!(
            "{name} is pinned in {}; adopt it with --pin, or remove it with: arppath clean --name {name}",
            pin.display()
        );
    }
    let pins = config.pin.as_deref().map(|root| Pins::find(root, name)).transpose()?;
    let adopting = pins.as_ref().is_some_and(|pins| pins.folder.exists());
    ensure!(
        config.openflow.is_some()
            || !pins.as_ref().is_some_and(|it| FlowPages::are_pinned(&it.folder)),
        "{name} is pinned with OpenFlow's tables; adopt it with --openflow, or remove it with: arppath clean --name {name}"
    );
    if !adopting {
        if !journal.records.is_empty() {
            info!("restoring the interfaces that an earlier {name} left changed");
        }
        journal.discard()?;
    }
    let network = Network::current()?;
    check_interfaces(config, &network, &journal)?;

    journal.pin.clone_from(&config.pin);
    let started = assemble(config.clone(), network, journal, pins, adopting, loader);
    // A switch that was already forwarding goes on. A new one leaves no trace.
    if started.is_err() && !adopting {
        let cleaned = config.pin.as_deref().map_or(Ok(()), Pins::remove);
        if let Err(error) = cleaned.and_then(|()| Journal::open(name)?.discard()) {
            warn!("{error:#}");
        }
    }
    started
}

/// A pinned switch starts at boot and outlives its interfaces, so it awaits one that is missing.
fn check_interfaces(config: &Config, network: &Network, journal: &Journal) -> Result<()> {
    let owners = Owners::read();
    for (&port, PortSpec { interface: name, origin, .. }) in config.ports.iter() {
        match network.find(name)? {
            Some(interface) if journal.has(network, &interface) => {}
            _ if *origin == Origin::Local => local::check_free(network, name)?,
            Some(interface) => drop(prepare::check_free(network, &owners, &interface)?),
            None if config.pin.is_none() => bail!("there is no interface {name:?}"),
            None => warn!(
                "port {}: there is no interface {name:?}, and it is awaited",
                config.ports.number(port)
            ),
        }
    }
    Ok(())
}

fn assemble(
    mut config: Config,
    network: Network,
    journal: Journal,
    pins: Option<Pins>,
    adopting: bool,
    loader: EbpfLoader<'static>,
) -> Result<Started> {
    pins.iter().try_for_each(|pins| pins.open(&config.settings()))?;
    let folder = pins.as_ref().map(|pins| pins.folder.as_path());
    let object = if config.openflow.is_some() { Object::OpenFlow } else { Object::Plain };
    let program = p4::Host::first_program(&config, adopting)?;
    config.runs_p4 = program.is_some();
    let mut dataplane =
        Dataplane::open(loader, object, REORDERS_READS, &config.settings(), config.debug, folder)?;
    dataplane.use_p4(config.runs_p4)?;
    let tables = dataplane.tables().clone();
    if adopting {
        config.ports =
            config.ports.rebased(Numbering::of(tables.switch())).map_err(|why| anyhow!(why))?;
    }
    // Before the ports are looked at, so that no change falls between.
    let notices = Notices::subscribe(&network)?;
    let mut ports = PortSet {
        config,
        open: BTreeMap::new(),
        dataplane: Shared::new(dataplane),
        tables: tables.clone(),
        first_survey: Some(Survey::of(&network)?.into()),
        network,
        journal,
        pins,
        bare_local: None,
    };
    ports.inherit()?;
    ports.load_programs()?;

    let config = &ports.config;
    config.ports.iter().for_each(|(&port, _)| tables.switch().set_number(port, ports.number(port)));
    if adopting {
        Table::new(&tables, dataplane::now())
            .recover(|| std::thread::sleep(Duration::from_millis(10)));
    }
    let rulebook = Rulebook::open(config, ports.dataplane.clone(), adopting)?;
    let sessions = election::sessions(config, adopting)?;
    let identity = arppath_control::Config {
        name: config.name.clone(),
        device_id: config.device_id,
        hello_interval: config.hello_interval,
        asks_controller: config.repair == Repair::Controller,
        secret: config.secret.clone(),
        seed: dataplane::random_seed()?,
        first_counter: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64),
    };
    ports.pins.iter_mut().try_for_each(Pins::migrate)?;
    ports.journal.save()?;
    let mut control = Control::new(tables, identity, dataplane::now());
    control.set_multipath(ports.config.has_multipath);
    control.set_snooping(ports.config.is_snooping);
    control.set_programmed(ports.config.openflow.is_some());
    let (mut engine, remote) = Engine::new(control, ports, notices, rulebook, sessions)?;
    let is_hybrid = engine.ports.config.openflow.as_ref().map(|it| it.is_hybrid);
    let openflow = is_hybrid.map(|is_hybrid| Prepared::new(&mut engine, is_hybrid)).transpose()?;
    let host = p4::Host::new(&mut engine, remote.clone(), program)?;
    engine.open_all()?;
    Ok((engine, remote, openflow, host))
}

impl PortSet {
    /// Adds what a pinned switch gained while it ran to what is configured.
    fn inherit(&mut self) -> Result<()> {
        let is_new = |it: &&PortSpec| {
            self.config.patterns.iter().all(|other| other.interface != it.interface)
        };
        self.config
            .patterns
            .extend(self.journal.patterns.iter().filter(is_new).cloned().collect::<Vec<_>>());
        for record in self.journal.records.clone().into_iter().filter(|record| !record.is_peer) {
            let port = PortId::new(record.port).context("the journal has a bad port number")?;
            let interface = record.interface(&self.network)?.filter(|_| record.is_matched);
            let added = record.added.map(|spec| PortSpec { origin: Origin::Added, ..spec });
            if let Some(spec) = added.or_else(|| self.matching(&interface?.name)) {
                let spec = PortSpec { number: Some(self.number(port).into()), ..spec };
                // The configuration wins if it has come to use that number or interface.
                let _ = self.config.ports.add(spec, |_| true);
            }
            if let (Some([configured, changed]), Some(spec)) =
                (record.networks, self.config.ports.get_mut(port))
                && spec.network_flags() == configured
            {
                *spec = spec.clone().with(changed);
            }
        }
        self.config.check()
    }

    /// Loads all that is likely to be needed, since the engine would stand still meanwhile.
    fn load_programs(&mut self) -> Result<()> {
        let for_pattern = |it: &PortSpec| {
            if it.hook.unwrap_or(self.config.hook) == HookChoice::Xdp {
                Hook::Xdp
            } else {
                Hook::Tc
            }
        };
        let mut hooks: Vec<_> = self.config.patterns.iter().map(for_pattern).collect();
        let (mut sure, mut is_full) = (Vec::new(), self.needs_full_programs());
        for port in self.config.ports.iter().map(|(&port, _)| port).collect::<Vec<_>>() {
            let Some(interface) = self.find(port)? else {
                hooks.push(self.hook_of(port));
                continue;
            };
            let hook = self.plan_hook(port, &interface)?.0;
            hooks.push(hook);
            is_full |= hook.starts_full_on(&interface);
            // A NIC's hook may yet change by itself, and a pinned port may have its link already.
            let is_sure = self.choice(self.spec(port)) != HookChoice::Auto || interface.is_veth();
            if self.pins.is_none() && is_sure {
                sure.push((port, interface, hook));
            }
        }
        self.enrol(&sure)?;
        sure.retain(|it| self.journal.of_port(it.0).is_some_and(|it| !it.has_clsact()));
        let to_link: Vec<_> = sure.into_iter().map(|it| it.1).collect();
        let mut dataplane = self.dataplane.lock();
        if is_full {
            dataplane.go_full()?;
        }
        dataplane.load_hooks(&hooks, &to_link)
    }

    fn needs_full_programs(&self) -> bool {
        let config = &self.config;
        let mut specs = config.ports.iter().map(|(_, spec)| spec).chain(&config.patterns);
        config.debug
            || config.settings().is_proxy
            || config.rules.lines().next().is_some()
            || specs.any(PortSpec::is_in_network)
            // An earlier agent's.
            || self.tables.rules().is_some()
    }
}

impl Engine {
    /// Opens the ports, and closes those of a pinned switch that it no longer has.
    fn open_all(&mut self) -> Result<()> {
        let mut adopted = BTreeSet::new();
        for port in PortId::all()
            .filter(|&port| self.ports.journal.of_port(port).is_some())
            .collect::<Vec<_>>()
        {
            let interface = self.ports.config.ports.get(port).map(|_| self.ports.find(port));
            if interface.transpose()?.flatten().is_some_and(|it| self.ports.is_adopted(port, &it)) {
                adopted.extend(self.ports.pins.is_some().then_some(port));
            } else {
                self.close(port)?;
            }
        }
        let mut ports: Vec<_> = self.ports.config.ports.iter().map(|(&port, _)| port).collect();
        // It takes after the others.
        ports.sort_by_key(|&port| self.ports.spec(port).origin == Origin::Local);
        let attached = ports.iter().try_for_each(|&port| match self.ports.find(port)? {
            Some(interface) => self.attach(port, &interface),
            None if self.ports.spec(port).origin == Origin::Local => {
                self.ports.make_local(port).and_then(|interface| self.attach(port, &interface))
            }
            None => Ok(()),
        });
        if attached.is_err() {
            let mut fresh = ports.into_iter().filter(|port| !adopted.contains(port));
            return fresh.try_for_each(|port| self.close(port)).and(attached);
        }
        // Only now, or the first ports would spend their time for listening while the last attach.
        ports.retain(|port| self.ports.open.contains_key(port));
        ports.into_iter().for_each(|port| self.enable(port));
        self.ports.first_survey = None;
        self.follow_patterns();
        Ok(())
    }
}
