//! What a switch has changed on interfaces. Each change is written down before it is made, so
//! that it can be undone after a crash too.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use arppath_net::{Interface, Ipv6Config, Netns, Network};
use aya::programs::TcAttachType;
use serde::{Deserialize, Serialize};

use crate::config::{NetworkFlags, PortSpec};
use crate::dataplane::{GATE_PROGRAM, Pins};
use crate::instance::{self, JOURNAL};
use crate::stored;

const VERSION: u32 = 1;

/// One change to an interface, with what is needed to undo it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Ipv6Off(Ipv6Config),
    /// Offloads, each with its new value.
    Features(Vec<(String, bool)>),
    Promiscuous,
    Up,
    /// A clsact filter, and whether its discipline is ours too. The data plane adds them.
    Clsact {
        owns_qdisc: bool,
    },
}

impl Change {
    fn set(&self, network: &Network, interface: &Interface, on: bool) -> Result<()> {
        let Interface { index, name, .. } = interface;
        match self {
            Self::Ipv6Off(config) => {
                network.set_sysctl(
                    &format!("ipv6/conf/{name}/disable_ipv6"),
                    if on { "1" } else { "0" },
                )?;
                if !on {
                    network.restore_ipv6(config)?;
                }
            }
            Self::Features(features) => {
                let values: Vec<_> =
                    features.iter().map(|(feature, value)| (feature, *value == on)).collect();
                network.set_features(name, &values)?;
            }
            Self::Promiscuous => network.set_promiscuous(*index, on)?,
            Self::Up => network.set_up(*index, on)?,
            Self::Clsact { .. } if on => {}
            Self::Clsact { owns_qdisc: true }
                if network.qdiscs()?.contains(&(*index, "clsact".into())) =>
            {
                network.delete_clsact(*index)?;
            }
            Self::Clsact { .. }
                if network.ingress_filters(*index)?.iter().any(|filter| filter == GATE_PROGRAM) =>
            {
                network.netns().run(|| {
                    aya::programs::tc::qdisc_detach_program(
                        name,
                        TcAttachType::Ingress,
                        GATE_PROGRAM,
                    )
                })??;
            }
            Self::Clsact { .. } => {}
        }
        Ok(())
    }

    fn describe(&self) -> &'static str {
        match self {
            Self::Ipv6Off(_) => "IPv6",
            Self::Features(_) => "the offloads",
            Self::Promiscuous => "promiscuous mode",
            Self::Up => "the link state",
            Self::Clsact { .. } => "the tc filter",
        }
    }
}

/// The changes to one interface, made for the sake of one port.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) port: u8,
    /// The interface is the port's veth peer, and not the port itself.
    pub(crate) is_peer: bool,
    /// The port's settings, if it was added while the switch ran.
    pub(crate) added: Option<PortSpec>,
    /// Its networks as they were configured and as they are, if they were changed while it ran.
    pub(crate) networks: Option<[NetworkFlags; 2]>,
    netns: u64,
    index: u32,
    name: String,
    mac: [u8; 6],
    changes: Vec<Change>,
}

impl Record {
    pub(crate) fn new(
        port: u8,
        network: &Network,
        interface: &Interface,
        changes: Vec<Change>,
    ) -> Self {
        let Interface { index, name, mac, .. } = interface.clone();
        Self {
            port,
            is_peer: false,
            added: None,
            networks: None,
            netns: network.netns().id(),
            index,
            name,
            mac,
            changes,
        }
    }

    pub(crate) fn has_clsact(&self) -> bool {
        self.changes.iter().any(|change| matches!(change, Change::Clsact { .. }))
    }

    /// Indices and namespace ids are used again, so one more thing must match.
    pub(crate) fn is_of(&self, network: &Network, interface: &Interface) -> bool {
        (self.netns, self.index) == (network.netns().id(), interface.index)
            && (self.name == interface.name || self.mac == interface.mac)
    }

    fn undo(&self) -> Result<()> {
        let here = Netns::current().ok().into_iter();
        let Some(netns) = here
            .chain(std::iter::once(()).flat_map(|()| Netns::all()))
            .find(|it| it.id() == self.netns)
        else {
            return Ok(());
        };
        let network = Network::new(netns)?;
        let Some(interface) =
            network.find_index(self.index)?.filter(|found| self.is_of(&network, found))
        else {
            return Ok(());
        };
        let undo = |change: &Change| {
            let undone = change.set(&network, &interface, false);
            undone.with_context(|| format!("cannot restore {} of {}", change.describe(), self.name))
        };
        self.changes.iter().rev().map(undo).fold(Ok(()), Result::and)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Journal {
    version: u32,
    #[serde(skip)]
    path: PathBuf,
    /// The switch's pinned state. While that exists, the changes are still needed.
    pub(crate) pin: Option<PathBuf>,
    pub(crate) records: Vec<Record>,
}

impl Journal {
    /// What an earlier switch of this name left, or an empty journal.
    pub(crate) fn open(name: &str) -> Result<Self> {
        let path = instance::path(name, JOURNAL);
        let empty = Self { version: VERSION, path: PathBuf::new(), pin: None, records: Vec::new() };
        let journal = stored::read(&path, VERSION)?.unwrap_or(empty);
        Ok(Self { path, ..journal })
    }

    /// Fails if the switch is pinned on a filesystem that cannot be seen from here. Undoing its
    /// changes would then harm a switch that still forwards.
    pub(crate) fn check_pins(&self) -> Result<()> {
        self.pin.as_deref().map_or(Ok(()), Pins::check_filesystem).context("the switch is pinned")
    }

    /// The switch that has `interface` as a port.
    pub(crate) fn owner_of(network: &Network, interface: &Interface) -> Option<String> {
        let has_port = |journal: Self| {
            journal.records.iter().any(|it| !it.is_peer && it.is_of(network, interface))
        };
        instance::names(JOURNAL).ok()?.into_iter().find(|name| Self::open(name).is_ok_and(has_port))
    }

    /// Writes the record down, and then makes its changes.
    pub(crate) fn apply(
        &mut self,
        record: Record,
        network: &Network,
        interface: &Interface,
    ) -> Result<()> {
        let changes = record.changes.clone();
        self.records.push(record);
        self.save()?;
        changes.iter().try_for_each(|change| {
            let made = change.set(network, interface, true);
            made.with_context(|| {
                format!("cannot change {} of {}", change.describe(), interface.name)
            })
        })
    }

    /// Notes that a port's networks have changed, for the next agent of a pinned switch.
    pub(crate) fn note_networks(&mut self, port: u8, [old, new]: [NetworkFlags; 2]) -> Result<()> {
        if let Some(record) = self.records.iter_mut().find(|it| it.port == port && !it.is_peer) {
            // If the port no longer had what was noted, the configuration had changed since.
            let earlier = record.networks.take().filter(|[_, noted]| *noted == old);
            record.networks = Some([earlier.map_or(old, |[configured, _]| configured), new]);
        }
        self.save()
    }

    /// Undoes as much as it can of the records that `chosen` picks, and forgets them.
    pub(crate) fn undo(&mut self, chosen: impl Fn(&Record) -> bool) -> Result<()> {
        let outcomes: Vec<_> = self
            .records
            .extract_if(.., |record| chosen(record))
            .map(|record| record.undo())
            .collect();
        outcomes.into_iter().fold(self.save(), Result::and)
    }

    fn save(&self) -> Result<()> {
        if !self.records.is_empty() {
            return stored::write(&self.path, self);
        }
        fs::remove_file(&self.path)
            .or_else(|error| if self.path.exists() { Err(error) } else { Ok(()) })
            .with_context(|| format!("cannot remove {}", self.path.display()))
    }
}
