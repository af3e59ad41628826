//! The interfaces behind the ports: taking them, and giving them back as they were.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use arppath_common::{Datapath, Instant, PortId, Reach};
use arppath_net::{Interface, Network};
use tracing::{info, warn};

use super::hooks::Device;
use super::survey::Survey;
use super::{local, prepare};
use crate::config::{Config, HookChoice, Origin, PortSpec, Role};
use crate::dataplane::{self, Attachment, Hook, Manner, Pins, Shared, Tables, XdpRefused};
use crate::instance;
use crate::journal::{Change, Journal, Owners, Record};

/// A port whose interface is there.
pub(super) struct OpenPort {
    pub(super) interface: Interface,
    pub(super) hook: Hook,
    pub(super) attachment: Attachment,
    /// When `interface.has_carrier` was last learned.
    pub(super) carrier_at: Instant,
    /// When it last changed, or else when the port was opened.
    pub(super) changed_at: SystemTime,
    /// The interface that a controller has set down, which is set up again when the port goes.
    pub(super) set_down: Option<u32>,
}

pub(super) struct PortSet {
    /// Its `ports` are those that the switch has now, open or not.
    pub(super) config: Config,
    pub(super) open: BTreeMap<PortId, OpenPort>,
    pub(super) dataplane: Shared,
    pub(super) tables: Tables,
    pub(super) network: Network,
    pub(super) journal: Journal,
    pub(super) pins: Option<Pins>,
    /// The local interface as it was made, if no NIC has lent it an address yet.
    pub(super) bare_local: Option<Interface>,
    /// Serves all the ports that the switch starts with. In a large lab each survey takes a while.
    pub(super) first_survey: Option<Arc<Survey>>,
}

impl PortSet {
    pub(super) fn spec(&self, port: PortId) -> &PortSpec {
        self.config.ports.get(port).expect("callers check the port")
    }

    pub(super) fn number(&self, port: PortId) -> u16 {
        self.config.ports.number(port)
    }

    fn survey(&self) -> Result<Arc<Survey>> {
        self.first_survey.clone().map_or_else(|| Survey::of(&self.network).map(Arc::new), Ok)
    }

    fn device(&self, interface: &Interface) -> Result<Device> {
        match &self.first_survey {
            Some(survey) => {
                Ok(Device::among(&self.network, interface, survey.shapers(&self.network)?))
            }
            None => Device::of(&self.network, interface),
        }
    }

    /// The interface that a port should have, if it exists.
    pub(super) fn find(&self, port: PortId) -> Result<Option<Interface>> {
        let spec = self.spec(port);
        if spec.origin != Origin::Local {
            return Ok(self.network.find(&spec.interface)?);
        }
        let record = self.journal.of_port(port).filter(|it| it.local() == Some(&spec.interface));
        record.map_or(Ok(None), |record| record.interface(&self.network))
    }

    /// Whether an earlier agent left `port` forwarding on this interface.
    pub(super) fn is_adopted(&self, port: PortId, interface: &Interface) -> bool {
        self.journal.of_port(port).is_some_and(|it| it.is_of(&self.network, interface))
    }

    pub(super) fn choice(&self, spec: &PortSpec) -> HookChoice {
        if spec.origin == Origin::Local {
            HookChoice::Tc
        } else {
            spec.hook.unwrap_or(self.config.hook)
        }
    }

    /// The hook to try a port on, and why.
    pub(super) fn plan_hook(&self, port: PortId, interface: &Interface) -> Result<(Hook, String)> {
        let choice = self.choice(self.spec(port));
        let (hook, why) = match choice {
            HookChoice::Tc => Device::default(),
            _ => self.device(interface)?,
        }
        .choose(choice);
        let pins = self.pins.as_ref().filter(|_| self.is_adopted(port, interface));
        match pins.map(|pins| pins.hook_of(port)) {
            Some(pinned) if pinned != hook && choice != HookChoice::Auto => bail!(
                "{} is pinned on {pinned}; leave out --hook, or remove the switch with: arppath clean --name {}",
                interface.name,
                self.config.name
            ),
            Some(pinned) => Ok((pinned, "the pinned port is on it".into())),
            None if self.spec(port).origin == Origin::Local => {
                Ok((hook, "it is the local port".into()))
            }
            None => Ok((hook, why)),
        }
    }

    /// The hook that a port is on, or is likely to be on when its interface comes.
    pub(super) fn hook_of(&self, port: PortId) -> Hook {
        let asked =
            || if self.choice(self.spec(port)) == HookChoice::Xdp { Hook::Xdp } else { Hook::Tc };
        self.open.get(&port).map_or_else(asked, |open| open.hook)
    }

    /// Attaches the programs, and makes the interface fit to be a port. After an error, the caller
    /// gives it back.
    pub(super) fn take(&mut self, port: PortId, interface: &Interface) -> Result<()> {
        if self.spec(port).is_in_network() {
            self.dataplane.lock().go_full()?;
        }
        let (mut hook, mut why) = self.plan_hook(port, interface)?;
        let may_fall_back =
            self.choice(self.spec(port)) == HookChoice::Auto && !self.is_adopted(port, interface);
        if let Err(error) = self.take_on(port, interface, hook, may_fall_back) {
            let refusal = error.downcast::<XdpRefused>()?;
            if !may_fall_back {
                bail!("{refusal}; use --hook tc");
            }
            self.give_back(port)?;
            (hook, why) = (Hook::Tc, refusal.0);
            self.take_on(port, interface, hook, false)?;
        }
        info!("port {}: using the {hook} hook, because {why}", self.number(port));
        if let Some(local) = self.bare_local.take_if(|_| local::is_nic(interface)) {
            local::take_after(&self.network, &local, interface)?;
        }
        Ok(())
    }

    fn take_on(
        &mut self,
        port: PortId,
        interface: &Interface,
        hook: Hook,
        is_choosy: bool,
    ) -> Result<()> {
        if !self.is_adopted(port, interface) {
            self.enrol(&[(port, interface.clone(), hook)])?;
        }
        let record = self.journal.of_port(port).context("the journal lacks a port")?.clone();
        let shared = self.tables.switch().port(port);
        if hook == Hook::Tc {
            shared.set_reach(Reach::ViaTc);
        }
        // From the first frame, or the neighbours' Hellos would be refused until all ports are open.
        shared.trust_control(self.spec(port).role() != Role::Edge);
        shared.mtu.set(interface.mtu.into());
        let manner = Manner { pins: self.pins.as_ref(), clsact: record.has_clsact(), hook };
        let attachment = self.dataplane.lock().attach(port, &self.network, interface, &manner)?;
        let open = OpenPort {
            interface: interface.clone(),
            hook,
            attachment,
            carrier_at: dataplane::now(),
            changed_at: SystemTime::now(),
            set_down: None,
        };
        self.open.insert(port, open);
        record.set_open(&self.network, interface, true)?;

        if hook == Hook::Xdp {
            let device = self.device(interface)?;
            let refusal = (device.reach() == Reach::Refused)
                .then(|| format!("{} takes no frames from XDP", interface.name));
            match refusal.or(device.caveat()) {
                Some(why) if is_choosy => return Err(XdpRefused(why).into()),
                _ => device.caveat().into_iter().for_each(|why| warn!("{why}; use --hook tc")),
            }
            self.tables.switch().port(port).set_reach(Reach::Redirect);
            self.update_reach(port)?;
        }
        Ok(())
    }

    /// Writes interfaces into the journal, and makes the changes that come before attaching.
    pub(super) fn enrol(&mut self, ports: &[(PortId, Interface, Hook)]) -> Result<()> {
        let (survey, lock) = (self.survey()?, instance::lock_interfaces()?);
        let owners = Owners::read();
        for (at, (_, interface, _)) in ports.iter().enumerate() {
            let is_first = ports[..at].iter().all(|it| it.1.index != interface.index);
            ensure!(is_first, "{} is given twice, once by another name", interface.name);
        }
        let record = |(port, interface, hook): &(PortId, Interface, Hook)| {
            let interface = prepare::check_free(&self.network, &owners, interface)?;
            self.record(*port, &interface, *hook, &survey)
        };
        let records = ports.iter().map(record).collect::<Result<Vec<_>>>()?;
        self.journal.add(&records)?;
        drop(lock);
        for (record, (port, interface, hook)) in records.iter().zip(ports) {
            record.prepare(&self.network, interface)?;
            if *hook == Hook::Xdp {
                let mend = self.config.prepare_peers.then_some(&mut self.journal);
                prepare::peer_for_xdp(&self.network, *port, interface, mend)?;
            }
        }
        Ok(())
    }

    /// The changes that a port needs.
    fn record(
        &self,
        port: PortId,
        interface: &Interface,
        hook: Hook,
        survey: &Survey,
    ) -> Result<Record> {
        if let Some(own_use) = survey.own_use(interface) {
            warn!(
                "{own_use}, which stops working on a port; the machine needs --local instead, and `arppath doctor {}` says how",
                interface.name
            );
        }
        let (spec, uses_clsact) =
            (self.spec(port), prepare::uses_clsact(self.config.ports.len(), survey));
        let local = (spec.origin == Origin::Local).then(|| Change::Local(spec.interface.clone()));
        let changes = prepare::port_changes(&self.network, interface, hook, uses_clsact)?;
        let mut record = Record::new(
            port.get(),
            &self.network,
            interface,
            local.into_iter().chain(changes).collect(),
        );
        record.is_matched = spec.origin == Origin::Matched;
        record.added = (spec.origin == Origin::Added).then(|| spec.clone());
        Ok(record)
    }

    /// Makes the local interface, and gives its other end.
    pub(super) fn make_local(&mut self, port: PortId) -> Result<Interface> {
        let spec = self.spec(port).clone();
        let is_named = |&(&port, _): &(&PortId, _)| self.spec(port).origin != Origin::Matched;
        let ports: Vec<_> =
            self.open.iter().filter(is_named).map(|(_, open)| open.interface.clone()).collect();
        let interface = local::create(&self.network, &spec, &ports)?;
        self.enrol(&[(port, interface.clone(), Hook::Tc)])
            .inspect_err(|_| drop(self.network.delete(interface.index)))?;
        if !ports.iter().any(local::is_nic) {
            self.bare_local = self.network.find(&spec.interface)?;
        }
        Ok(interface)
    }

    /// Tells the data plane how frames get from XDP to a port that is on XDP too.
    pub(super) fn update_reach(&mut self, port: PortId) -> Result<()> {
        let Some(open) = self.open.get(&port).filter(|open| open.hook == Hook::Xdp) else {
            return Ok(());
        };
        let (switch, interface) = (self.tables.switch(), &open.interface);
        let reach = match self.device(interface)?.reach() {
            // An older kernel does not say, but the peer does.
            Reach::ViaTc
                if interface.is_veth()
                    && prepare::unfit_peer(&self.network, interface)?.is_none() =>
            {
                Reach::Redirect
            }
            reach => reach,
        };
        if reach == Reach::Refused && switch.port(port).reach() != reach {
            let name = &interface.name;
            let mend = if interface.is_veth() { "prepare its peer, or " } else { "" };
            warn!(
                "{name} takes no frames from XDP, so they are dropped as send_failed; {mend}use {name}:hook=tc"
            );
        }
        switch.port(port).set_reach(reach);
        switch.note_change();
        Ok(())
    }

    /// Shuts an interface that the switch opened, while the programs still keep its frames out.
    fn shut(&self, port: PortId, open: &OpenPort) {
        // These fail if the interface has gone. If they fail otherwise, so does the undoing that follows.
        let _ = open.set_down.map(|index| self.network.set_up(index, true));
        let _ =
            self.journal.of_port(port).map(|it| it.set_open(&self.network, &open.interface, false));
    }

    pub(super) fn give_back(&mut self, port: PortId) -> Result<()> {
        let open = self.open.remove(&port).inspect(|open| self.shut(port, open));
        self.dataplane.lock().detach(port, open.map(|open| open.attachment), self.pins.as_ref());
        self.journal.undo(|record| record.port == port.get())
    }

    pub(super) fn give_all_back(&mut self) -> Result<()> {
        self.open.iter().for_each(|(&port, open)| self.shut(port, open));
        let open = std::mem::take(&mut self.open).into_iter();
        self.dataplane.lock().detach_all(open.map(|(port, open)| (port, open.attachment)));
        self.journal.discard()
    }
}
