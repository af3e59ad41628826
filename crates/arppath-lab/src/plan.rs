//! What a lab consists of, as it is stored between commands.

use std::collections::HashSet;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use arppath_topology::{BitRate, End, Topology};
use serde::{Deserialize, Serialize};

use crate::error::Context;
use crate::{Error, Result, Switching};

const VERSION: u32 = 1;
/// The port that is assigned to P4Runtime.
const FIRST_GRPC_PORT: u16 = 9559;
const MAX_INTERFACE_NAME: usize = 15;

/// A lab's nodes and cables.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Plan {
    pub version: u32,
    pub name: String,
    /// `arppath`, `bridge`, `ovs` or `none`.
    pub switching: String,
    pub hook: Option<String>,
    pub mtu: u32,
    pub switches: Vec<SwitchPlan>,
    pub hosts: Vec<HostPlan>,
    /// The hosts' cables, in the hosts' order, and then those between switches.
    pub cables: Vec<Cable>,
}

/// A switch.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct SwitchPlan {
    pub name: String,
    pub label: Option<String>,
    /// Its gRPC address, in the switches' namespace.
    pub grpc: Option<SocketAddr>,
}

/// A host. Its interface is `eth0`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct HostPlan {
    pub name: String,
    pub switch: String,
    pub mac: String,
    pub ipv4: Ipv4Addr,
    pub ipv4_prefix: u8,
    pub ipv6: Ipv6Addr,
    /// The settings of its port, such as `vlan=10`.
    pub networks: String,
}

/// A veth pair. Its first end is always at a switch.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Cable {
    pub ends: [Plug; 2],
    pub bits_per_second: Option<u64>,
}

/// One end of a cable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Plug {
    pub node: String,
    pub interface: String,
    /// Absent at a host.
    pub port: Option<u8>,
}

impl Plan {
    pub(crate) fn new(name: &str, topology: &Topology, mtu: u32, switching: &Switching) -> Self {
        let Topology { switches, hosts, links } = topology;
        let at_switch = |End { switch, port }| {
            let node = switches[switch].name.clone();
            // No name has a dot, so the short form cannot clash with the long one.
            let interface =
                Some(format!("{node}-eth{port}")).filter(|name| name.len() <= MAX_INTERFACE_NAME);
            Plug {
                interface: interface.unwrap_or_else(|| format!("s{}.eth{port}", switch + 1)),
                node,
                port: Some(port.get()),
            }
        };
        let at_host = |name: &str| Plug { node: name.into(), interface: "eth0".into(), port: None };
        let cable = |ends, rate: Option<BitRate>| Cable {
            ends,
            bits_per_second: rate.map(BitRate::bits_per_second),
        };
        let to_hosts =
            hosts.iter().map(|host| cable([at_switch(host.at), at_host(&host.name)], host.rate));
        let between_switches = links.iter().map(|link| cable(link.ends.map(at_switch), link.rate));

        let has_grpc = matches!(switching, Switching::Arppath { grpc: true, .. });
        let (switching, hook) = match switching {
            Switching::Arppath { xdp, .. } => ("arppath", Some(if *xdp { "xdp" } else { "tc" })),
            Switching::Bridge { .. } => ("bridge", None),
            Switching::Ovs { .. } => ("ovs", None),
            Switching::Bare { .. } => ("none", None),
        };
        Self {
            version: VERSION,
            name: name.into(),
            switching: switching.into(),
            hook: hook.map(Into::into),
            mtu,
            switches: (FIRST_GRPC_PORT..)
                .zip(switches)
                .map(|(port, it)| SwitchPlan {
                    name: it.name.clone(),
                    label: it.label.clone(),
                    grpc: has_grpc.then(|| (Ipv4Addr::LOCALHOST, port).into()),
                })
                .collect(),
            hosts: hosts
                .iter()
                .map(|host| HostPlan {
                    name: host.name.clone(),
                    switch: switches[host.at.switch].name.clone(),
                    mac: host.mac.to_string(),
                    ipv4: host.ipv4,
                    ipv4_prefix: host.ipv4_prefix,
                    ipv6: host.ipv6,
                    networks: host.networks.to_string(),
                })
                .collect(),
            cables: to_hosts.chain(between_switches).collect(),
        }
    }

    /// Its names say which files and namespaces are the lab's, so they must be the lab's own.
    pub(crate) fn read(path: &Path, lab: &str) -> Result<Self> {
        let bytes = fs::read(path).context(path.display())?;
        let value: serde_json::Value = serde_json::from_slice(&bytes).context(path.display())?;
        if value["version"] != VERSION {
            return Err(Error(format!(
                "{} has version {}, and this arppath reads {VERSION}",
                path.display(),
                value["version"]
            )));
        }
        let plan: Self = serde_json::from_value(value).context(path.display())?;
        if plan.name != lab {
            return Err(Error(format!(
                "{} is the plan of {:?}, and not of {lab}",
                path.display(),
                plan.name
            )));
        }
        let switches = plan.switches.iter().map(|it| &it.name);
        for name in switches.chain(plan.hosts.iter().map(|it| &it.name)) {
            arppath_topology::check_name(name).context(path.display())?;
        }
        Ok(plan)
    }

    pub(crate) fn write(&self, path: &Path) -> Result<()> {
        let (draft, bytes) =
            (path.with_extension("draft"), serde_json::to_vec(self).context(path.display())?);
        fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, path)).context(path.display())
    }

    /// The name of a node outside the lab: a host's namespace, or a switch's `--name`.
    pub fn full_name(&self, node: &str) -> String {
        format!("{}.{node}", self.name)
    }

    /// The host with this name.
    pub fn host(&self, name: &str) -> Option<&HostPlan> {
        self.hosts.iter().find(|host| host.name == name)
    }

    /// The hosts that have this name or this address.
    pub fn find_hosts(&self, name: &str) -> impl Iterator<Item = &HostPlan> {
        self.hosts.iter().filter(move |it| {
            [&it.name, &it.mac, &it.ipv4.to_string(), &it.ipv6.to_string()]
                .iter()
                .any(|known| *known == name)
        })
    }

    /// The number of the port that a host is on.
    pub fn port_of(&self, host: &HostPlan) -> u8 {
        self.ports(&host.name).find_map(|(_, far)| far.port).unwrap_or_default()
    }

    /// A switch's ports, each with the other end of its cable.
    pub fn ports(&self, switch: &str) -> impl Iterator<Item = (&Plug, &Plug)> {
        let both_ways = self.cables.iter().flat_map(|Cable { ends: [a, b], .. }| [(a, b), (b, a)]);
        both_ways.filter(move |(near, _)| near.node == switch)
    }

    pub(crate) fn namespace_of(&self, node: &str) -> Option<String> {
        let is_switch = self.switches.iter().any(|switch| switch.name == node);
        if is_switch {
            Some(self.name.clone())
        } else {
            self.host(node).map(|_| self.full_name(node))
        }
    }

    pub(crate) fn namespaces(&self) -> impl Iterator<Item = String> {
        let fabric = (!self.switches.is_empty()).then(|| self.name.clone());
        fabric.into_iter().chain(self.hosts.iter().map(|host| self.full_name(&host.name)))
    }

    /// The name of a switch's bridge device: its own, if an interface can have that.
    pub(crate) fn device_names(&self) -> Vec<String> {
        let taken: HashSet<_> = self
            .cables
            .iter()
            .flat_map(|it| &it.ends)
            .map(|plug| plug.interface.as_str())
            .collect();
        let fits = |name: &str| {
            name.len() <= MAX_INTERFACE_NAME
                && !taken.contains(name)
                && !["lo", "all", "default"].contains(&name)
        };
        let name = |(number, SwitchPlan { name, .. }): (u32, &SwitchPlan)| {
            if fits(name) { name.clone() } else { format!("s{number}.br") }
        };
        (1..).zip(&self.switches).map(name).collect()
    }
}
