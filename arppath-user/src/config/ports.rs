//! Ports, from `-i` and from `[[port]]` tables.

use std::ffi::CString;
use std::str::FromStr;

use arppath_common::networks::Networks;
use arppath_text as text;
use arppath_text::Loose;
use serde::{Deserialize, Deserializer, Serialize, de};

use super::values::{HookChoice, Ipv6, MAX_TABLE_SIZE, Name, Number, PortNumber, Role};

pub(crate) type MaxHosts = Number<1, MAX_TABLE_SIZE>;
pub(crate) type FloodRate = Number<0, 100_000_000>;

const MAX_NAME_LEN: usize = libc::IFNAMSIZ - 1;

/// How a switch came to have a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Origin {
    #[default]
    Configured,
    /// By `arppath port add`.
    Added,
    /// Its name matches a pattern.
    Matched,
    /// It leads to the machine itself, by an interface that the switch makes.
    Local,
}

/// One port, or a pattern for many, as the user gave it. What is absent has the switch's default.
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
    #[serde(alias = "multicast-rate", skip_serializing_if = "Option::is_none")]
    pub(crate) multicast_rate: Option<FloodRate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hook: Option<HookChoice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) bond: Option<Name>,
    /// In Mb/s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) speed: Option<Number<1, 10_000_000>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ipv6: Option<Ipv6>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) vlan: Option<Loose>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trunk: Option<Loose>,
    #[serde(alias = "native_vlan", alias = "native-vlan", skip_serializing_if = "Option::is_none")]
    pub(crate) native: Option<Loose>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tenant: Option<Loose>,
    #[serde(skip)]
    pub(crate) origin: Origin,
}

impl PortSpec {
    pub(crate) fn is_pattern(&self) -> bool {
        self.interface.contains(['*', '?', '['])
    }

    /// Whether it has a VLAN or a tenant.
    pub(crate) fn is_in_network(&self) -> bool {
        self.networks().is_ok_and(|it| it != Networks::default())
    }

    /// What is on the port. Only hosts are in a network, or on the local port.
    pub(crate) fn role(&self) -> Role {
        let is_for_hosts = self.origin == Origin::Local || self.is_in_network();
        if is_for_hosts { Role::Edge } else { self.role.unwrap_or(Role::Auto) }
    }

    /// Whether it is a pattern, as in the shell, that a name matches.
    pub(crate) fn matches(&self, name: &str) -> bool {
        let (Ok(pattern), Ok(name)) = (CString::new(&*self.interface), CString::new(name)) else {
            return false;
        };
        // SAFETY: both are C strings.
        unsafe { libc::fnmatch(pattern.as_ptr(), name.as_ptr(), 0) == 0 }
    }

    /// Refuses settings that contradict one another.
    pub(crate) fn check(&self) -> Result<(), String> {
        let (name, is_local) = (&self.interface, self.origin == Origin::Local);
        let is_name = (1..=MAX_NAME_LEN).contains(&name.len())
            && !name
                .contains(|it: char| it.is_whitespace() || it.is_control() || "/%*?[".contains(it))
            && ![".", "..", "all", "default"].contains(&name.as_str());
        let why = if is_local && !is_name {
            "the local interface needs a plain name of up to 15 bytes, such as lan0"
        } else if is_local
            && (self.role.is_some_and(|it| it != Role::Edge) || self.hook == Some(HookChoice::Xdp))
        {
            "the local port is always an edge port, on tc"
        } else if is_local && self.bond.is_some() {
            "the local port has no cable to bond"
        } else if !is_local && self.ipv6.is_some() {
            "ipv6 is a setting of --local; a port has no addresses"
        } else if self.is_pattern() && self.number.is_some() && self.origin != Origin::Matched {
            "a pattern takes no port number, since each match needs its own"
        } else {
            return self.networks().map(drop);
        };
        Err(format!("{name}: {why}"))
    }

    /// Reads what follows `--local`, or a table with the same keys.
    pub(super) fn from_text_or_table<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Self>, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text.trim().parse(),
            table => table.try_into().map_err(|error: toml::de::Error| error.message().into()),
        }
        .map(Some)
        .map_err(de::Error::custom)
    }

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
            multicast_rate: self.multicast_rate.or(weaker.multicast_rate),
            hook: self.hook.or(weaker.hook),
            bond: self.bond.clone().or(weaker.bond),
            speed: self.speed.or(weaker.speed),
            ipv6: self.ipv6.or(weaker.ipv6),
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
