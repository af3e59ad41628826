//! From settings to a switch with all its ports, or to an error with nothing changed.

use std::time::SystemTime;

use anyhow::{Result, bail};
use arppath_common::Table;
use arppath_control::Control;
use arppath_net::{Interface, LinkEvents, Network};
use tracing::{info, warn};

use super::engine::{Engine, Remote};
use super::ports::PortSet;
use super::prepare;
use super::rulebook::Rulebook;
use crate::config::{Config, HookChoice, Repair};
use crate::dataplane::{self, Dataplane, Hook, Pins, XdpRefused};
use crate::journal::Journal;

pub(super) fn start(config: &Config) -> Result<(Engine, Remote)> {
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
    let pinned = config.pin.as_deref().map(|root| Pins::find(root, name)).transpose()?.flatten();
    if pinned.is_none() && !journal.records.is_empty() {
        info!("restoring the interfaces that an earlier {name} left changed");
        journal.undo(|_| true)?;
    }

    let network = Network::current()?;
    let interfaces = config.ports.0.values().map(|spec| {
        let interface = network.get(&spec.interface)?;
        let is_ours = journal
            .records
            .iter()
            .any(|record| !record.is_peer && record.is_of(&network, &interface));
        if is_ours { Ok(interface) } else { prepare::check_free(&network, &interface) }
    });
    let interfaces = interfaces.collect::<Result<Vec<_>>>()?;

    let (hook, why) = match (config.hook, pinned) {
        (HookChoice::Xdp, Some(hook @ Hook::Tc)) | (HookChoice::Tc, Some(hook @ Hook::Xdp)) => {
            bail!(
                "{name} is pinned on {hook}; leave out --hook, or remove it with: arppath clean --name {name}"
            )
        }
        (_, Some(hook)) => (hook, "the pinned switch is on it".into()),
        (HookChoice::Xdp, None) => (Hook::Xdp, "it was asked for".into()),
        (HookChoice::Tc, None) => (Hook::Tc, "it was asked for".into()),
        (HookChoice::Auto, None) => choose_hook(&network, &interfaces)?,
    };
    let started = start_on(hook, config, pinned.is_some());
    match started.as_ref().err().and_then(|error| error.downcast_ref::<XdpRefused>()) {
        Some(refusal) if config.hook == HookChoice::Auto && pinned.is_none() => {
            info!("using the tc hook, because {refusal}");
            start_on(Hook::Tc, config, false)
        }
        Some(refusal) => bail!("{refusal}; use --hook tc"),
        None => started.inspect(|_| info!("using the {hook} hook, because {why}")),
    }
}

fn choose_hook(network: &Network, interfaces: &[Interface]) -> Result<(Hook, String)> {
    let shapers = network.shapers()?;
    let objection = interfaces.iter().find_map(|interface| {
        let is_veth = || interface.is_veth().then(|| format!("{} is a veth", interface.name));
        prepare::objection_to_xdp(&shapers, interface).or_else(is_veth)
    });
    Ok(objection.map_or_else(
        || (Hook::Xdp, "every port has a native driver and no shaper".into()),
        |why| (Hook::Tc, why),
    ))
}

fn start_on(hook: Hook, config: &Config, adopting: bool) -> Result<(Engine, Remote)> {
    let started = assemble(hook, config, adopting);
    // A switch that was already forwarding goes on. A new one leaves no trace.
    if started.is_err() && !adopting {
        let cleaned = config.pin.as_deref().map_or(Ok(()), Pins::remove);
        if let Err(error) = cleaned.and_then(|()| Journal::open(&config.name)?.undo(|_| true)) {
            warn!("{error:#}");
        }
    }
    started
}

fn assemble(hook: Hook, config: &Config, adopting: bool) -> Result<(Engine, Remote)> {
    let pins =
        config.pin.as_deref().map(|root| Pins::open(root, hook, &config.settings())).transpose()?;
    let folder = pins.as_ref().map(|pins| pins.folder.as_path());
    let dataplane = Dataplane::load(hook, &config.settings(), config.debug, folder)?;
    let tables = dataplane.tables().clone();
    if adopting {
        Table::new(&tables, dataplane::now())
            .recover(|| std::thread::sleep(std::time::Duration::from_millis(10)));
    }
    let rulebook = Rulebook::open(config, tables.clone(), adopting)?;
    let identity = arppath_control::Config {
        name: config.name.clone(),
        device_id: config.device_id,
        hello_interval: config.hello_interval,
        asks_controller: config.repair == Repair::Controller,
        secret: config.secret.clone(),
        seed: dataplane::random_seed()?,
        first_counter: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64),
    };
    let control = Control::new(tables, identity, dataplane::now());
    let mut journal = Journal::open(&config.name)?;
    journal.pin.clone_from(&config.pin);

    // Before the ports are looked at, so that no change falls between.
    let events = LinkEvents::open()?;
    let ports = PortSet::new(config.clone(), dataplane, journal, pins)?;
    let (mut engine, remote) = Engine::new(control, ports, events, rulebook)?;
    engine.open_all()?;
    Ok((engine, remote))
}
