//! What gNMI can change: the timers, learned paths, and the ports' networks.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::str::FromStr;

use arppath_common::networks::{MAX_VLAN, Network};
use arppath_common::{Datapath, Key, MacAddr, PortId, PortState, Table};
use arppath_grpc::gnmi::Path;
use arppath_grpc::{Result, Status};
use serde_json::Value;

use super::engine::Engine;
use crate::config::{HelloInterval, LearnTime, LockTime, NetworkFlags, PortNumber};
use crate::dataplane;

/// Checks every change, and then makes them all.
pub(super) fn write(engine: &mut Engine, changes: &[(Path, Option<Value>)]) -> Result {
    let (mut config, mut paths, mut moved) =
        (engine.ports.config.clone(), Vec::new(), BTreeSet::new());
    for (path, value) in changes {
        match (&path.names()[..], value) {
            (["arppath", "timers", "lock-time-ms"], Some(value)) => {
                config.lock_time = read::<LockTime>(path, value, "ms")?.0
            }
            (["arppath", "timers", "learn-time-ms"], Some(value)) => {
                config.learn_time = read::<LearnTime>(path, value, "ms")?.0
            }
            (["arppath", "timers", "hello-interval-ms"], Some(value)) => {
                config.hello_interval = read::<HelloInterval>(path, value, "ms")?.0
            }
            (["arppath", "paths", "path"], None) => paths.push((key(path)?, None)),
            (["arppath", "paths", "path", "port"], Some(value)) => {
                let key = key(path)?;
                let port = check_path(engine, key, read::<PortNumber>(path, value, "")?.get())?;
                paths.push((key, Some(port)));
            }
            (["arppath", "ports", "port", leaf @ ("vlan" | "trunk" | "native" | "tenant")], _) => {
                let number = read::<PortNumber>(path, &path.key("port").into(), "")?.get();
                let spec = (config.ports.numbered(number))
                    .and_then(|port| config.ports.get_mut(port))
                    .ok_or_else(|| Status::not_found(format!("there is no port {number}")))?;
                let value =
                    value.as_ref().map(|value| read::<String>(path, value, "")).transpose()?;
                // The first leaf that a request sets replaces the port's other kinds of setting.
                let is_first = !moved.contains(&number) && value.is_some() && moved.insert(number);
                *spec = spec.clone().with(set_network(spec.network_flags(), leaf, value, is_first));
            }
            (_, Some(_)) => return Err(Status::invalid_argument(format!("{path} cannot be set"))),
            (_, None) => return Err(Status::invalid_argument(format!("{path} cannot be deleted"))),
        }
    }
    config.check().map_err(|error| Status::invalid_argument(error.to_string()))?;

    let (now, old) = (dataplane::now(), &engine.ports.config);
    if (config.lock_time, config.learn_time) != (old.lock_time, old.learn_time) {
        engine.control.datapath().switch().set_timers(config.settings().timers);
    }
    engine.control.set_hello_interval(config.hello_interval, now);
    engine.reconfigure(config).map_err(super::grpc::internal)?;
    for (key, port) in paths {
        match port {
            Some(port) => engine.control.set_path(key, port, now),
            None => engine.control.forget_path(key, now),
        }
    }
    engine.events.send_replace(());
    Ok(())
}

fn set_network(
    old: NetworkFlags,
    leaf: &str,
    value: Option<String>,
    replaces: bool,
) -> NetworkFlags {
    let trunk = NetworkFlags { vlan: None, tenant: None, ..old.clone() };
    let (for_trunk, for_other) =
        if replaces { (trunk, NetworkFlags::default()) } else { (old.clone(), old) };
    match leaf {
        "vlan" => NetworkFlags { vlan: value, ..for_other },
        "tenant" => NetworkFlags { tenant: value, ..for_other },
        "trunk" => {
            NetworkFlags { native: value.as_ref().and(for_trunk.native), trunk: value, ..for_trunk }
        }
        _ => NetworkFlags { native: value, ..for_trunk },
    }
}

/// Reads a number, a string or a list as if it had been typed after a flag.
fn read<T: FromStr<Err: Display>>(path: &Path, value: &Value, unit: &str) -> Result<T> {
    let text = value.to_string().replace(['"', '[', ']'], "") + unit;
    text.parse().map_err(|why| Status::invalid_argument(format!("{path}: {why}")))
}

fn key(path: &Path) -> Result<Key> {
    let mac = path.key("mac").and_then(|mac| mac.parse().ok()).filter(|&mac| MacAddr::is_host(mac));
    let vlan =
        path.key("vlan").map_or(Some(0), |vlan| vlan.parse().ok()).filter(|&vlan| vlan <= MAX_VLAN);
    mac.zip(vlan).map(|(mac, vlan)| Network::vlan(vlan).key(mac)).ok_or_else(|| {
        Status::invalid_argument(format!("{path} needs a host's address as its key, mac"))
    })
}

fn check_path(engine: &Engine, key: Key, number: u16) -> Result<PortId> {
    let tables = engine.control.datapath();
    let table = Table::new(tables, dataplane::now());
    let (entry, (used, size)) = (table.get(key), table.usage());
    let port = engine.ports.config.ports.numbered(number);
    let Some(port) = port.filter(|&port| tables.switch().port(port).state() == PortState::Fabric)
    else {
        return Err(Status::failed_precondition(format!(
            "port {number} does not lead to a switch"
        )));
    };
    if entry.route.is_local() && entry.port().is_some() {
        Err(Status::failed_precondition(format!("{} is this switch's own host", key.mac())))
    } else if entry.port().is_none() && !entry.is_broken() && used >= size {
        Err(Status::resource_exhausted("the path table is full"))
    } else {
        Ok(port)
    }
}
