//! Attaching the programs to a port. A BPF link detaches when its last descriptor or pin goes, so
//! a crash leaves nothing attached.

use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::{fmt, fs, mem};

use anyhow::{Context, Result};
use arppath_common::layout::QUEUES_PER_PORT;
use arppath_common::{Datapath, PortId};
use arppath_net::{Interface, Network};
use aya::maps::{DevMap, ProgramArray, XskMap};
use aya::programs::links::{FdLink, LinkOrder, PinnedLink};
use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{TcAttachType, XdpMode};

use super::{
    Dataplane, FLOOD_PROGRAM, GATE_PROGRAM, Hook, Pins, TC_PROGRAM, XDP_PROGRAM, XskSocket,
};

/// A driver will not run the XDP program.
#[derive(Debug)]
pub(crate) struct XdpRefused(String);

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
    /// How many ports the switch has.
    pub(crate) ports: usize,
}

/// A port's links and sockets. Dropping it detaches whatever is not pinned.
#[derive(Default)]
pub(crate) struct Attachment {
    pub(crate) sockets: Vec<XskSocket>,
    links: Vec<FdLink>,
}

impl Attachment {
    fn keep(&mut self, link: FdLink, pin: Option<PathBuf>) -> Result<()> {
        self.links.push(match pin.filter(|path| !path.exists()) {
            Some(path) => {
                link.pin(&path).with_context(|| format!("cannot pin {}", path.display()))?.into()
            }
            None => link,
        });
        Ok(())
    }
}

/// The link that an earlier agent pinned. Its program is swapped for ours in one step.
fn pinned(path: Option<&PathBuf>) -> Result<Option<FdLink>> {
    Ok(path.filter(|path| path.exists()).map(PinnedLink::from_pin).transpose()?.map(FdLink::from))
}

impl Dataplane {
    pub(crate) fn attach(
        &mut self,
        port: PortId,
        network: &Network,
        interface: &Interface,
        manner: &Manner,
    ) -> Result<Attachment> {
        let pin = |program| manner.pins.map(|pins| pins.link(port, program));
        let mut attachment = Attachment::default();
        self.tables.switch().bind(port, interface.index);
        if self.hook == Hook::Xdp {
            let link = self.attach_xdp(network, interface, pin(XDP_PROGRAM).as_ref())?;
            attachment.keep(link, pin(XDP_PROGRAM))?;
            self.map::<DevMap<_>>("DEVICES")?.set(port.get().into(), interface.index, None, 0)?;
            // Counted now, since some drivers add queues for XDP.
            let queues = network.receive_queues(&interface.name).min(QUEUES_PER_PORT);
            for queue in 0..queues {
                let socket =
                    XskSocket::open(&interface.name, queue, manner.ports * queues as usize)?;
                let index = u32::from(port.get()) * QUEUES_PER_PORT + queue;
                self.map::<XskMap<_>>("SOCKETS")?.set(index, socket.as_fd().as_raw_fd(), 0)?;
                attachment.sockets.push(socket);
            }
        }
        let program = if self.hook == Hook::Xdp { FLOOD_PROGRAM } else { TC_PROGRAM };
        let context = || format!("cannot attach to the tc hook of {}", interface.name);
        if manner.clsact {
            self.attach_clsact(program, network, interface).with_context(context)?;
        } else {
            let link =
                self.attach_tcx(program, interface, pin(program).as_ref()).with_context(context)?;
            attachment.keep(link, pin(program))?;
        }
        Ok(attachment)
    }

    /// Forgets a port, and unpins its links. The journal removes a clsact filter.
    pub(crate) fn detach(&mut self, port: PortId, pins: Option<&Pins>) {
        for path in pins
            .into_iter()
            .flat_map(|pins| [FLOOD_PROGRAM, TC_PROGRAM, XDP_PROGRAM].map(|it| pins.link(port, it)))
        {
            // Each hook has only some of them.
            let _ = fs::remove_file(path);
        }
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
        interface: &Interface,
        pin: Option<&PathBuf>,
    ) -> Result<FdLink> {
        let program = self.classifier(name)?;
        let options = TcAttachOptions::TcxOrder(LinkOrder::last());
        let id = match pinned(pin)? {
            Some(link) => program.attach_to_link(link.try_into()?)?,
            None => program.attach_with_options(&interface.name, TcAttachType::Ingress, options)?,
        };
        Ok(program.take_link(id)?.try_into()?)
    }

    fn attach_clsact(
        &mut self,
        name: &str,
        network: &Network,
        interface: &Interface,
    ) -> Result<()> {
        let target = self.classifier(name)?.fd()?.try_clone()?;
        self.map::<ProgramArray<_>>("GATE")?.set(0, &target, 0)?;
        if network.ingress_filters(interface.index)?.iter().any(|filter| filter == GATE_PROGRAM) {
            return Ok(());
        }
        if !network.has_ingress_qdisc(interface.index)? {
            tc::qdisc_add_clsact(&interface.name)?;
        }
        let gate = self.classifier(GATE_PROGRAM)?;
        let options = TcAttachOptions::Netlink(NlOptions::default());
        let id = gate.attach_with_options(&interface.name, TcAttachType::Ingress, options)?;
        mem::forget(gate.take_link(id)?);
        Ok(())
    }
}
