//! Where an OpenFlow switch finds its controllers.

use std::collections::HashSet;
use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::ensure;
use serde::{Deserialize, Deserializer, de};

use super::values::TableMiss;

const DEFAULT_PORT: u16 = 6653;

/// A controller to dial, or a place to listen, as Open vSwitch spells them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Endpoint {
    Dial { host: String, port: u16, has_tls: bool },
    Listen { address: SocketAddr, has_tls: bool },
    DialUnix(PathBuf),
    ListenUnix(PathBuf),
}

impl Endpoint {
    pub(crate) fn has_tls(&self) -> bool {
        matches!(self, Self::Dial { has_tls: true, .. } | Self::Listen { has_tls: true, .. })
    }

    pub(crate) fn is_listener(&self) -> bool {
        matches!(self, Self::Listen { .. } | Self::ListenUnix(_))
    }

    /// Whether others than this machine could listen in, or pose as the controller.
    pub(crate) fn is_exposed(&self) -> bool {
        let is_loopback = |address: IpAddr| address.to_canonical().is_loopback();
        match self {
            Self::Dial { host, has_tls: false, .. } => {
                host != "localhost" && !host.parse().is_ok_and(is_loopback)
            }
            Self::Listen { address, has_tls: false } => !is_loopback(address.ip()),
            _ => false,
        }
    }

    /// Reads one, or a list.
    pub(super) fn one_or_more<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Self>, D::Error> {
        let read = |value: &toml::Value| match value.as_str() {
            Some(text) => text.parse().map_err(de::Error::custom),
            None => {
                Err(de::Error::custom(format!("{value} is no target, such as \"tcp:127.0.0.1\"")))
            }
        };
        match toml::Value::deserialize(from)? {
            toml::Value::Array(values) => values.iter().map(read).collect(),
            value => read(&value).map(|one| vec![one]),
        }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once(':').unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let has_tls = scheme.ends_with("ssl");
        match scheme.as_str() {
            "tcp" | "ssl" => to_dial(rest).map(|(host, port)| Self::Dial { host, port, has_tls }),
            "ptcp" | "pssl" => to_listen_on(rest).map(|address| Self::Listen { address, has_tls }),
            "unix" if !rest.is_empty() => Some(Self::DialUnix(rest.into())),
            "punix" if !rest.is_empty() => Some(Self::ListenUnix(rest.into())),
            _ => None,
        }
        .ok_or_else(|| {
            format!(
                "{text:?} is no target; give tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:FILE to dial, \
                 or ptcp:[PORT][:ADDRESS], pssl:[PORT][:ADDRESS] or punix:FILE to listen"
            )
        })
    }
}

fn port_in(text: &str) -> Option<u16> {
    if text.is_empty() { Some(DEFAULT_PORT) } else { text.parse().ok() }
}

/// An IPv6 address is in brackets.
fn to_dial(text: &str) -> Option<(String, u16)> {
    let (host, port) = match text.strip_prefix('[') {
        Some(rest) => {
            rest.split_once(']').map(|(host, port)| (host, port.trim_start_matches(':')))?
        }
        None => text.split_once(':').unwrap_or((text, "")),
    };
    let is_name = host.contains(char::is_alphabetic)
        && host.chars().all(|it| it.is_ascii_alphanumeric() || "-._".contains(it));
    let port = port_in(port).filter(|&port| port != 0)?;
    (is_name || host.parse::<IpAddr>().is_ok()).then(|| (host.into(), port))
}

fn to_listen_on(text: &str) -> Option<SocketAddr> {
    let (port, address) = text.split_once(':').unwrap_or((text, ""));
    let address = match address.trim_matches(['[', ']']) {
        "" | "localhost" => Ipv4Addr::LOCALHOST.into(),
        address => address.parse().ok()?,
    };
    Some(SocketAddr::new(address, port_in(port)?))
}

impl Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.has_tls() { "ssl" } else { "tcp" };
        let bracketed = |host: String| if host.contains(':') { format!("[{host}]") } else { host };
        match self {
            Self::Dial { host, port, .. } => {
                write!(out, "{scheme}:{}:{port}", bracketed(host.clone()))
            }
            Self::Listen { address, .. } => {
                write!(out, "p{scheme}:{}:{}", address.port(), bracketed(address.ip().to_string()))
            }
            Self::DialUnix(path) => write!(out, "unix:{}", path.display()),
            Self::ListenUnix(path) => write!(out, "punix:{}", path.display()),
        }
    }
}

/// The settings of a switch that speaks OpenFlow.
#[derive(Clone, Debug)]
pub(crate) struct OpenFlow {
    pub(crate) endpoints: Vec<Endpoint>,
    /// A frame that matches no flow goes to ARP-Path.
    pub(crate) is_hybrid: bool,
    /// A network namespace in which to look for controllers first.
    pub(crate) netns: Option<PathBuf>,
}

impl OpenFlow {
    /// With no endpoint, a switch does not speak it.
    pub(super) fn new(
        mut endpoints: Vec<Endpoint>,
        table_miss: Option<TableMiss>,
        netns: Option<PathBuf>,
    ) -> anyhow::Result<Option<Self>> {
        ensure!(
            !endpoints.is_empty() || (table_miss.is_none() && netns.is_none()),
            "--table-miss and --openflow-netns are for an OpenFlow switch; give --openflow too"
        );
        let mut seen = HashSet::new();
        endpoints.retain(|endpoint| seen.insert(endpoint.to_string()));
        let is_hybrid = table_miss != Some(TableMiss::Drop);
        Ok((!endpoints.is_empty()).then_some(Self { endpoints, is_hybrid, netns }))
    }

    pub(super) fn check_security(&self, has_tls: bool, is_insecure: bool) -> anyhow::Result<()> {
        for endpoint in &self.endpoints {
            ensure!(
                has_tls || !endpoint.has_tls(),
                "{endpoint} needs --tls-cert, --tls-key and --tls-ca"
            );
            ensure!(
                is_insecure || !endpoint.is_exposed(),
                "{endpoint} has no TLS, so anyone on the way could control the switch; \
                 give ssl: or pssl:, or a loopback address, or --insecure"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_are_spelled_as_in_open_vswitch() {
        for (text, meant, is_exposed) in [
            ("tcp:127.0.0.1", "tcp:127.0.0.1:6653", false),
            (" TCP:localhost:6633 ", "tcp:localhost:6633", false),
            ("tcp:[::1]:1", "tcp:[::1]:1", false),
            ("tcp:faucet", "tcp:faucet:6653", true),
            ("ssl:192.0.2.1", "ssl:192.0.2.1:6653", false),
            ("ptcp:", "ptcp:6653:127.0.0.1", false),
            ("ptcp:6654:0.0.0.0", "ptcp:6654:0.0.0.0", true),
            ("pssl:1:[::]", "pssl:1:[::]", false),
            ("punix:/run/a:b", "punix:/run/a:b", false),
        ] {
            let endpoint: Endpoint = text.parse().unwrap();
            assert_eq!((endpoint.to_string().as_str(), endpoint.is_exposed()), (meant, is_exposed));
        }
        for text in [
            "127.0.0.1:6653",
            "tcp:",
            "tcp:6653",
            "tcp:a:0",
            "tcp:::1",
            "ptcp:127.0.0.1:1",
            "unix:",
        ] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }
}
