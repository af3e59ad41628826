//! Ports, from `-i` and from `[[port]]` tables.

use std::collections::BTreeMap;
use std::str::FromStr;

use arppath_common::PortId;
use arppath_common::networks::Networks;
use arppath_topology::text::{self, Loose};
use serde::{Deserialize, Serialize};

use super::MAX_TABLE_SIZE;
use super::values::{Number, PortNumber, Role};

pub(crate) type MaxHosts = Number<1, MAX_TABLE_SIZE>;
pub(crate) type FloodRate = Number<0, 100_000_000>;

/// One port as the user gave it. What is absent has the switch's default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PortSpec {
    pub(crate) interface: String,
    #[serde(alias = "port", skip_serializing_if = "Option::is_none")]
    pub(crate) number: Option<PortNumber>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) role: Option<Role>,
    #[serde(alias = "max-hosts", skip_serializing_if = "Option::is_none")]
    pub(crate) max_hosts: Option<MaxHosts>,
    #[serde(alias = "flood-rate", skip_serializing_if = "Option::is_none")]
    pub(crate) flood_rate: Option<FloodRate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) vlan: Option<Loose>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trunk: Option<Loose>,
    #[serde(alias = "native_vlan", alias = "native-vlan", skip_serializing_if = "Option::is_none")]
    pub(crate) native: Option<Loose>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tenant: Option<Loose>,
}

impl PortSpec {
    /// Its VLANs or its tenant, unless its settings contradict one another.
    pub(crate) fn networks(&self) -> Result<Networks, String> {
        match text::networks([&self.vlan, &self.trunk, &self.native, &self.tenant]) {
            Ok(networks) if networks != Networks::default() && self.role == Some(Role::Fabric) => {
                Err("a fabric port carries every VLAN and tenant, and takes no such setting".into())
            }
            outcome => outcome,
        }
        .map_err(|why| format!("{}: {why}", self.interface))
    }

    pub(crate) fn network_flags(&self) -> NetworkFlags {
        let [vlan, trunk, native, tenant] = [&self.vlan, &self.trunk, &self.native, &self.tenant]
            .map(|it| it.clone().map(|it| it.0));
        NetworkFlags { vlan, trunk, native, tenant }
    }

    /// This port, in other networks.
    pub(crate) fn with(self, NetworkFlags { vlan, trunk, native, tenant }: NetworkFlags) -> Self {
        let [vlan, trunk, native, tenant] = [vlan, trunk, native, tenant].map(|it| it.map(Loose));
        Self { vlan, trunk, native, tenant, ..self }
    }

    /// These settings, and those of `weaker` where there are none. The networks count as one.
    pub(crate) fn over(self, weaker: Self) -> Self {
        let networks = Some(self.network_flags())
            .filter(|it| *it != NetworkFlags::default())
            .unwrap_or(weaker.network_flags());
        Self {
            number: self.number.or(weaker.number),
            role: self.role.or(weaker.role),
            max_hosts: self.max_hosts.or(weaker.max_hosts),
            flood_rate: self.flood_rate.or(weaker.flood_rate),
            ..self.with(networks)
        }
    }
}

impl FromStr for PortSpec {
    type Err = String;

    /// Reads `[PORT@]IFACE[:KEY=VALUE]...`. No interface has a colon in its name.
    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(':');
        let head = parts.next().unwrap_or_default();
        let (number, interface) = match head.split_once('@') {
            Some((number, interface)) => {
                (Some(number.parse().map_err(|why| format!("the port number {why}"))?), interface)
            }
            None => (None, head),
        };
        let mut table = toml::Table::from_iter([("interface".into(), interface.into())]);
        for part in parts {
            let (key, value) = part
                .split_once('=')
                .ok_or_else(|| format!("{part:?} is not KEY=VALUE, such as vlan=10"))?;
            if table.insert(key.into(), value.into()).is_some() {
                return Err(format!("{interface}: {key} is given twice"));
            }
        }
        let spec: Self =
            table.try_into().map_err(|error| format!("{interface}: {}", error.message()))?;
        Ok(Self { number: number.or(spec.number), ..spec })
    }
}

/// A port's networks, as text that has yet to be checked.
#[derive(Clone, Debug, Default, PartialEq, Eq, clap::Args, Serialize, Deserialize)]
pub(crate) struct NetworkFlags {
    /// Make it an access port of this VLAN
    #[arg(long, value_name = "N")]
    pub(crate) vlan: Option<String>,
    /// Make it a trunk for these VLANs, such as 10,20-30, or all
    #[arg(long, value_name = "VLANS")]
    pub(crate) trunk: Option<String>,
    /// The VLAN of a trunk's untagged frames
    #[arg(long, value_name = "N")]
    pub(crate) native: Option<String>,
    /// Give it to this tenant
    #[arg(long, value_name = "N")]
    pub(crate) tenant: Option<String>,
}

/// A switch's ports, by number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ports(pub(crate) BTreeMap<PortId, PortSpec>);

impl Ports {
    /// The number that `spec` would get: its own, or else the lowest that is free.
    pub(crate) fn place(&self, spec: &PortSpec) -> Result<PortId, String> {
        let interface = &spec.interface;
        spec.networks()?;
        if let Some((port, _)) = self.0.iter().find(|(_, other)| other.interface == *interface) {
            return Err(format!("{interface} is given twice; it is already port {port}"));
        }
        let port = spec
            .number
            .map(PortNumber::id)
            .or_else(|| PortId::all().find(|port| !self.0.contains_key(port)));
        let port = port
            .ok_or_else(|| format!("{interface} would pass the limit of {} ports", PortId::MAX))?;
        match self.0.get(&port) {
            Some(other) => Err(format!(
                "port {port} is given twice, to {} and to {interface}",
                other.interface
            )),
            None => Ok(port),
        }
    }

    pub(crate) fn add(&mut self, spec: PortSpec) -> Result<PortId, String> {
        self.place(&spec).inspect(|&port| drop(self.0.insert(port, spec)))
    }
}
