//! Ports by pattern: interfaces that join when they appear, and leave when they go or find another use.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use arppath_common::{Instant, PortId};
use arppath_net::Interface;
use tracing::{info, warn};

use super::engine::Engine;
use super::interfaces::PortSet;
use super::prepare;
use crate::config::{Origin, PortSpec};
use crate::dataplane;

/// A failed attempt changes the interface and changes it back, and those are events too.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The interfaces that could be ports and are not, by index.
#[derive(Default)]
pub(super) struct PassedOver {
    /// What the log last said of each.
    reasons: BTreeMap<u32, String>,
    /// When each may next be tried.
    retries: BTreeMap<u32, Instant>,
}

impl PassedOver {
    /// For an interface that the user has removed.
    pub(super) fn keep_out(&mut self, index: u32) {
        self.retries.insert(index, Instant::from_nanos(u64::MAX));
    }

    pub(super) fn note_failure(&mut self, index: u32) {
        self.retries.insert(index, dataplane::now() + RETRY_PAUSE);
    }

    pub(super) fn may_try(&self, index: u32) -> bool {
        self.retries.get(&index).is_none_or(|&at| at <= dataplane::now())
    }

    pub(super) fn forget(&mut self, index: u32) {
        self.reasons.remove(&index);
        self.retries.remove(&index);
    }

    fn explain(&mut self, interface: &Interface, why: String) {
        if self.reasons.insert(interface.index, why.clone()).as_ref() != Some(&why) {
            info!("{} matches a pattern, and is skipped: {why}", interface.name);
        }
    }
}

impl PortSet {
    /// The settings that a pattern gives an interface.
    pub(super) fn matching(&self, name: &str) -> Option<PortSpec> {
        let pattern = self.config.patterns.iter().find(|pattern| pattern.matches(name))?;
        Some(PortSpec { interface: name.into(), origin: Origin::Matched, ..pattern.clone() })
    }

    /// Fails, saying why, if a pattern must leave an interface alone.
    fn check_match(&self, interface: &Interface) -> Result<()> {
        let (network, name) = (&self.network, &interface.name);
        ensure!(!self.journal.has(network, interface), "{name} is the local interface");
        prepare::check_free(network, interface)?;
        if let Some(own_use) = prepare::own_use(network, interface)? {
            bail!(own_use);
        }
        // A container's runtime makes both ends here, and then moves one away.
        let peer = interface.linked_index().filter(|_| interface.is_veth() && !interface.is_up);
        let peer = peer.map(|index| network.find_index(index)).transpose()?.flatten();
        ensure!(
            peer.is_none_or(|peer| self.matching(&peer.name).is_none()),
            "{name} is down, and its peer matches too"
        );
        Ok(())
    }

    /// Why a port that matched a pattern must go, if it must.
    fn other_use(&self, port: PortId) -> Result<Option<String>> {
        let Some(open) = self.open.get(&port) else { return Ok(None) };
        let Some(interface) = self.network.find_index(open.interface.index)? else {
            return Ok(None);
        };
        if interface.name != self.spec(port).interface {
            Ok(Some("it has a new name".into()))
        } else if interface.master.is_some() {
            Ok(Some("a bridge or a bond has taken it".into()))
        } else {
            prepare::own_use(&self.network, &interface)
        }
    }
}

impl Engine {
    /// Makes an interface a port if it matches a pattern, and nothing else uses it.
    pub(super) fn try_match(&mut self, interface: &Interface) -> Option<PortId> {
        let is_port = self
            .ports
            .config
            .ports
            .named(&interface.name)
            .is_some_and(|port| self.ports.spec(port).origin != Origin::Local)
            || self.ports.open.values().any(|open| open.interface.index == interface.index);
        let spec = self.ports.matching(&interface.name)?;
        if is_port || !self.passed_over.may_try(interface.index) {
            return None;
        }
        let admitted = self.ports.check_match(interface).and_then(|()| {
            self.admit(spec, interface)
                .inspect_err(|_| self.passed_over.note_failure(interface.index))
        });
        match admitted {
            Ok(_) => self.passed_over.forget(interface.index),
            Err(ref error) => self.passed_over.explain(interface, format!("{error:#}")),
        }
        admitted.ok()
    }

    /// Lets go of a port that matched a pattern, if it has come to have another use.
    pub(super) fn review(&mut self, port: PortId) -> Result<()> {
        if self.ports.spec(port).origin != Origin::Matched {
            return Ok(());
        }
        let Some(why) = self.ports.other_use(port)? else { return Ok(()) };
        self.ports.journal.leave_up(port);
        self.dismiss(port, &format!("leaves, because {why}")).map(drop)
    }

    fn review_all(&mut self) -> Result<()> {
        let ports: Vec<_> = self.ports.open.keys().copied().collect();
        ports.into_iter().try_for_each(|port| self.review(port))
    }

    /// Tries every interface, and gives the numbers of the new ports.
    fn match_all(&mut self) -> Result<Vec<u16>> {
        let interfaces = self.ports.network.interfaces()?;
        let ports: Vec<_> = interfaces.iter().filter_map(|it| self.try_match(it)).collect();
        Ok(ports.into_iter().map(|port| self.ports.number(port)).collect())
    }

    /// Brings the ports into line with the patterns.
    pub(super) fn follow_patterns(&mut self) {
        if !self.ports.config.patterns.is_empty()
            && let Err(error) = self.review_all().and_then(|()| self.match_all())
        {
            warn!("{error:#}");
        }
    }

    pub(super) fn add_pattern(&mut self, pattern: PortSpec) -> Result<Vec<u16>> {
        let (mut config, name) = (self.ports.config.clone(), &pattern.interface);
        pattern.check().map_err(|why| anyhow!(why))?;
        ensure!(config.patterns.iter().all(|it| it.interface != *name), "{name} is given twice");
        config.patterns.push(pattern.clone());
        config.check()?;
        self.ports.journal.patterns.push(pattern);
        self.ports.journal.save().inspect_err(|_| drop(self.ports.journal.patterns.pop()))?;
        self.ports.config = config;
        self.match_all()
    }

    pub(super) fn remove_pattern(&mut self, name: &str) -> Result<Vec<u16>> {
        self.ports.config.patterns.retain(|it| it.interface != name);
        self.ports.journal.patterns.retain(|it| it.interface != name);
        self.ports.journal.save()?;
        let is_orphan = |(_, spec): &(&PortId, &PortSpec)| {
            spec.origin == Origin::Matched && self.ports.matching(&spec.interface).is_none()
        };
        let orphans: Vec<_> =
            self.ports.config.ports.iter().filter(is_orphan).map(|(&port, _)| port).collect();
        orphans.into_iter().map(|port| self.dismiss(port, "is removed")).collect()
    }
}
