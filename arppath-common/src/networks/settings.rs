//! A port's networks, as people write them.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt::{self, Display};

use super::{MAX_VLAN, Network, VirtualMac};

/// The networks of an edge port. The default is none: the port is in the ordinary network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Networks {
    /// That of its untagged frames.
    pub untagged: Network,
    /// The VLANs that it carries tagged, in order.
    pub trunk: Vec<u16>,
}

fn number(text: &str, what: &str, max: u32) -> Result<u32, String> {
    let number =
        text.trim().replace('_', "").parse().ok().filter(|number| (1..=max).contains(number));
    number.ok_or_else(|| format!("{:?} is not a {what} from 1 to {max}", text.trim()))
}

fn vlan(text: &str) -> Result<u16, String> {
    number(text, "VLAN", MAX_VLAN.into()).map(|id| id as u16)
}

/// Reads `10,20-30` or `all`.
fn vlans(text: &str) -> Result<Vec<u16>, String> {
    let mut is_listed = vec![text.trim().eq_ignore_ascii_case("all"); usize::from(MAX_VLAN) + 1];
    for item in text.split(',').filter(|_| !text.trim().eq_ignore_ascii_case("all")) {
        let (first, last) = item
            .split_once('-')
            .filter(|(first, _)| !first.trim().is_empty())
            .unwrap_or((item, item));
        let range = usize::from(vlan(first)?)..=usize::from(vlan(last)?);
        if range.is_empty() {
            return Err(format!("the range {} runs backwards", item.trim()));
        }
        is_listed[range].fill(true);
    }
    Ok((1..=MAX_VLAN).filter(|&id| is_listed[usize::from(id)]).collect())
}

impl Networks {
    /// The names of the settings.
    pub const KEYS: [&str; 4] = ["vlan", "trunk", "native", "tenant"];

    /// Reads the settings, which are in the order of [`KEYS`](Self::KEYS).
    pub fn read(settings: [Option<&str>; 4]) -> Result<Self, String> {
        let (untagged, trunk) = match settings {
            [None, None, None, None] => (Network::DEFAULT, Vec::new()),
            [Some(id), None, None, None] => (Network::vlan(vlan(id)?), Vec::new()),
            [None, Some(list), native, None] => (
                native.map(vlan).transpose()?.map_or(Network::DEFAULT, Network::vlan),
                vlans(list)?,
            ),
            [None, None, None, Some(id)] => {
                (Network::tenant(number(id, "tenant", VirtualMac::MAX_TENANT)?), Vec::new())
            }
            [_, None, Some(_), _] => return Err("only a trunk has a native VLAN".into()),
            [Some(_), Some(_), _, None] => {
                return Err(
                    "vlan and trunk exclude each other; a trunk's untagged VLAN is `native`".into(),
                );
            }
            _ => return Err("a tenant's port has no VLAN and is no trunk".into()),
        };
        Ok(Self { untagged, trunk })
    }

    /// The inverse of [`read`](Self::read).
    pub fn settings(&self) -> [Option<String>; 4] {
        let vlan = Some(self.untagged.vlan_id()).filter(|&id| id != 0).map(|id| id.to_string());
        let run = |run: &[u16]| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        };
        match self.trunk.chunk_by(|a, b| a + 1 == *b).map(run).collect::<Vec<_>>().join(",") {
            trunk if trunk.is_empty() => {
                [vlan, None, None, self.untagged.tenant_id().map(|id| id.to_string())]
            }
            trunk => [None, Some(trunk), vlan, None],
        }
    }
}

impl From<Network> for Networks {
    fn from(untagged: Network) -> Self {
        Self { untagged, trunk: Vec::new() }
    }
}

/// As in `-i eth1:trunk=10,20:native=10`. With no settings, nothing.
impl Display for Networks {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let given = Self::KEYS
            .into_iter()
            .zip(self.settings())
            .filter_map(|(key, value)| Some(format!("{key}={}", value?)));
        out.pad(&given.collect::<Vec<_>>().join(":"))
    }
}
