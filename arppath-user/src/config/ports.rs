//! Ports, from `-i` and from `[[port]]` tables.

use std::collections::BTreeMap;
use std::str::FromStr;

use arppath_common::PortId;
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
}

impl FromStr for PortSpec {
    type Err = String;

    /// Reads `[PORT@]IFACE`.
    fn from_str(text: &str) -> Result<Self, String> {
        let (number, interface) = match text.split_once('@') {
            Some((number, interface)) => {
                (Some(number.parse().map_err(|why| format!("the port number {why}"))?), interface)
            }
            None => (None, text),
        };
        Ok(Self { interface: interface.into(), number, ..Self::default() })
    }
}

/// A switch's ports, by number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ports(pub(crate) BTreeMap<PortId, PortSpec>);

impl Ports {
    /// The number that `spec` would get: its own, or else the lowest that is free.
    pub(crate) fn place(&self, spec: &PortSpec) -> Result<PortId, String> {
        let interface = &spec.interface;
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
