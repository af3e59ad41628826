//! Attaching the programs to a port. A BPF link detaches when its last descriptor or pin goes, so
//! a crash leaves nothing attached.

use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::{fmt, fs, io, mem};

use anyhow::{Context, Result};
use arppath_common::layout::{AGENT_MARK, QUEUES_PER_PORT};
use arppath_common::{Datapath, PortId};
use arppath_net::{EgressFilter, Interface, Network};
use aya::maps::{DevMap, ProgramArray, XskMap};
use aya::programs::links::{FdLink, LinkOrder, PinnedLink};
use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{TcAttachType, XdpMode};
use tracing::{debug, warn};

use super::{
    Dataplane, EXIT_PROGRAM, FLOOD_PROGRAM, GATE_PROGRAM, GUARD_PROGRAM, Hook, Pins, TC_PROGRAM,
    XDP_PROGRAM, XskSocket,
};

const MAX_SOCKETS: u32 = 16;

/// A driver will not run the XDP program.
#[derive(Debug)]
pub(crate) struct XdpRefused(pub(crate) String);

impl fmt::Display for XdpRefused {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for XdpRefused {}

/// How to attach a port.
pub(crate) struct Manner<'a> {
    pub(crate) pins: Option<&'a Pins>,
    /// Use a clsact filter, and not a TCX link.
    pub(crate) clsact: bool,
    pub(crate) hook: Hook,
}

/// A port's links and sockets. Dropping it detaches whatever is not pinned.
#[derive(Default)]
pub(crate) struct Attachment {
    pub(crate) sockets: Vec<XskSocket>,
    links: Vec<FdLink>,
    /// The interface's index, if the egress filter guards it.
    filtered: Option<u32>,
}

impl Attachment {
    fn keep(&mut self, link: FdLink, pin: Option<PathBuf>) -> Result<()> {
        let link = match pin.filter(|path| !path.exists()) {
            Some(path) => {
                link.pin(&path).with_context(|| format!("cannot pin {}", path.display()))?.into()
            }
            None => link,
        };
        // They are dropped from the front, and XDP must go first.
        self.links.insert(0, link);
        Ok(())
    }
}

/// The link that an earlier agent pinned. Its program is swapped for ours in one step.
fn pinned(path: Option<&PathBuf>) -> Result<Option<FdLink>> {
    Ok(path.filter(|path| path.exists()).map(PinnedLink::from_pin).transpose()?.map(FdLink::from))
}

impl Dataplane {
    /// The tc programs come first, so that nothing which XDP passes up ever goes further.
    pub(crate) fn attach(
        &mut self,
        port: PortId,
        network: &Network,
        interface: &Interface,
        manner: &Manner,
    ) -> Result<Attachment> {
        let (pin, is_on_xdp) =
            (|program| manner.pins.map(|pins| pins.link(port, program)), manner.hook == Hook::Xdp);
        self.load_hook(manner.hook)?;
        let (switch, mut attachment) = (self.tables.switch(), Attachment::default());
        switch.port(port).set_on_xdp(is_on_xdp);
        switch.bind(port, interface.index);

        let context = || format!("cannot attach to the tc hook of {}", interface.name);
        if manner.clsact {
            self.attach_clsact(network, interface).with_context(context)?;
        } else {
            let program = if is_on_xdp { FLOOD_PROGRAM } else { TC_PROGRAM };
            let link =
                self.attach_tcx(program, TcAttachType::Ingress, interface, pin(program).as_ref());
            attachment.keep(link.with_context(context)?, pin(program))?;
        }
        if is_on_xdp {
            let link = self.attach_xdp(network, interface, pin(XDP_PROGRAM).as_ref())?;
            attachment.keep(link, pin(XDP_PROGRAM))?;
            self.map::<DevMap<_>>("DEVICES")?.set(port.get().into(), interface.index, None, 0)?;
            // Counted now, since some drivers add queues for XDP.
            let queues = network.receive_queues(&interface.name);
            attachment.sockets =
                self.open_sockets(port, interface, queues).unwrap_or_else(|error| {
                    warn!("{error:#}; its control frames take the ring buffer instead");
                    Vec::new()
                });
        }
        self.guard(port, network, interface, manner, &mut attachment).with_context(context)?;
        self.sockets += attachment.sockets.len() as u32;
        Ok(attachment)
    }

    /// Keeps the machine from sending on a port. The filter costs a forwarded frame nothing, but it
    /// ends with the agent, so a pinned switch has the guard program.
    fn guard(
        &mut self,
        port: PortId,
        network: &Network,
        interface: &Interface,
        manner: &Manner,
        attachment: &mut Attachment,
    ) -> Result<()> {
        if manner.pins.is_none() {
            match self.filter_egress(network, interface) {
                Ok(()) => attachment.filtered = Some(interface.index),
                Err(error) => debug!("nftables cannot guard {}: {error}", interface.name),
            }
        }
        if attachment.filtered.is_some() {
            Ok(())
        } else if manner.clsact {
            self.guard_by_clsact(network, interface)
        } else {
            let pin = manner.pins.map(|pins| pins.link(port, GUARD_PROGRAM));
            let link =
                self.attach_tcx(GUARD_PROGRAM, TcAttachType::Egress, interface, pin.as_ref());
            attachment.keep(link?, pin)
        }
    }

    fn filter_egress(&mut self, network: &Network, interface: &Interface) -> io::Result<()> {
        let filter = self.egress_filter.take().map_or_else(|| EgressFilter::new(network), Ok)?;
        self.egress_filter.insert(filter).add(interface, AGENT_MARK)
    }

    /// Since Linux 6.16, the filter's hook stays with the old name.
    pub(crate) fn follow_rename(
        &self,
        attachment: &Attachment,
        interface: &Interface,
    ) -> Result<()> {
        let Some((filter, index)) = self.egress_filter.as_ref().zip(attachment.filtered) else {
            return Ok(());
        };
        (filter.remove(index).and_then(|()| filter.add(interface, AGENT_MARK)))
            .with_context(|| format!("cannot keep this machine from sending on {}", interface.name))
    }

    /// A socket for each queue, or none if the switch would have too many. Sharing the memory among
    /// more would leave each too little for a burst of repairs.
    fn open_sockets(
        &mut self,
        port: PortId,
        interface: &Interface,
        queues: u32,
    ) -> Result<Vec<XskSocket>> {
        let queues = if self.sockets + queues <= MAX_SOCKETS { queues } else { 0 };
        let open = |queue| {
            let socket = XskSocket::open(&interface.name, queue)?;
            let index = u32::from(port.get()) * QUEUES_PER_PORT + queue;
            self.map::<XskMap<_>>("SOCKETS")?.set(index, socket.as_fd().as_raw_fd(), 0)?;
            Ok(socket)
        };
        (0..queues).map(open).collect()
    }

    /// Forgets a port, and unpins its links. The journal removes clsact filters.
    pub(crate) fn detach(
        &mut self,
        port: PortId,
        attachment: Option<Attachment>,
        pins: Option<&Pins>,
    ) {
        let programs = [XDP_PROGRAM, FLOOD_PROGRAM, TC_PROGRAM, GUARD_PROGRAM];
        for path in pins.into_iter().flat_map(|pins| programs.map(|it| pins.link(port, it))) {
            // Each hook has only some of them.
            let _ = fs::remove_file(path);
        }
        let filtered = attachment.as_ref().and_then(|it| it.filtered);
        if let (Some(filter), Some(index)) = (&self.egress_filter, filtered)
            && let Err(error) = filter.remove(index)
        {
            warn!("cannot let this machine send on interface {index} again: {error}");
        }
        self.sockets -= attachment.map_or(0, |it| it.sockets.len() as u32);
        self.tables.switch().bind(port, 0);
    }

    fn attach_xdp(
        &mut self,
        network: &Network,
        interface: &Interface,
        pin: Option<&PathBuf>,
    ) -> Result<FdLink> {
        let program = self.xdp()?;
        let id = match pinned(pin)? {
            Some(link) => program.attach_to_link(link.try_into()?)?,
            None => match program.attach_to_if_index(interface.index, XdpMode::Driver) {
                Ok(id) => id,
                Err(error) => {
                    let why = network.xdp_refusal(interface.index, program.fd()?.as_fd());
                    let why = why.map_or_else(|| error.to_string(), |why| why.to_string());
                    let Interface { name, mtu, .. } = interface;
                    return Err(XdpRefused(format!(
                        "{name} (MTU {mtu}) refuses native XDP: {why}"
                    ))
                    .into());
                }
            },
        };
        Ok(program.take_link(id)?.try_into()?)
    }

    fn attach_tcx(
        &mut self,
        name: &str,
        way: TcAttachType,
        interface: &Interface,
        pin: Option<&PathBuf>,
    ) -> Result<FdLink> {
        let program = self.classifier(name)?;
        let options = TcAttachOptions::TcxOrder(LinkOrder::last());
        let id = match pinned(pin)? {
            Some(link) => program.attach_to_link(link.try_into()?)?,
            None => program.attach_with_options(&interface.name, way, options)?,
        };
        Ok(program.take_link(id)?.try_into()?)
    }

    fn attach_clsact(&mut self, network: &Network, interface: &Interface) -> Result<()> {
        let Interface { name, index, .. } = interface;
        // All ports share the gate, and the full program serves those on XDP too.
        let has_pipeline = self.classifier(TC_PROGRAM)?.fd().is_ok();
        let ingress = if has_pipeline { TC_PROGRAM } else { FLOOD_PROGRAM };
        self.open_gate("GATE", ingress)?;
        if !network.has_ingress_qdisc(*index)? {
            tc::qdisc_add_clsact(name)?;
        }
        self.add_filter(
            GATE_PROGRAM,
            TcAttachType::Ingress,
            name,
            &network.ingress_filters(*index)?,
        )
    }

    fn open_gate(&mut self, gate: &str, program: &str) -> Result<()> {
        let target = self.classifier(program)?.fd()?.try_clone()?;
        Ok(self.map::<ProgramArray<_>>(gate)?.set(0, &target, 0)?)
    }

    fn guard_by_clsact(&mut self, network: &Network, interface: &Interface) -> Result<()> {
        let Interface { name, index, .. } = interface;
        self.open_gate("GUARD_GATE", GUARD_PROGRAM)?;
        if network.qdiscs()?.contains(&(*index, "clsact".into())) {
            self.add_filter(
                EXIT_PROGRAM,
                TcAttachType::Egress,
                name,
                &network.egress_filters(*index)?,
            )
        } else {
            warn!(
                "{name} has an ingress discipline in place of clsact, so nothing keeps this machine from sending on it"
            );
            Ok(())
        }
    }

    fn add_filter(
        &mut self,
        name: &str,
        way: TcAttachType,
        interface: &str,
        present: &[String],
    ) -> Result<()> {
        if !present.iter().any(|filter| filter == name) {
            let program = self.classifier(name)?;
            let id = program.attach_with_options(
                interface,
                way,
                TcAttachOptions::Netlink(NlOptions::default()),
            )?;
            mem::forget(program.take_link(id)?);
        }
        Ok(())
    }
}
