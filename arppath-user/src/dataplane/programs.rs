//! Loading programs, linking them to ports, and swapping the lean ones for the full.
//!
//! A BPF link detaches when its last descriptor or pin goes, so a crash leaves nothing attached.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow, bail};
use arppath_common::PortId;
use arppath_net::{Interface, Network};
use aya::Ebpf;
use aya::maps::{Map, MapError, ProgramArray};
use aya::programs::links::{FdLink, LinkOrder, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{Program, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode};

use super::names::{
    EXIT_PROGRAM, FLOOD_PROGRAM, GATE_PROGRAM, GUARD_PROGRAM, Hook, LEAN_PROGRAMS, P4_PROGRAMS,
    TC_PROGRAM, XDP_PROGRAM,
};

pub(super) const NEEDS: &str = "arppath needs the eBPF of Linux 6.1 or later";
const LACKS_PROGRAM: &str = "the eBPF object lacks a program";

/// A driver will not run the XDP program.
#[derive(Debug)]
pub(crate) struct XdpRefused(pub(crate) String);

impl std::fmt::Display for XdpRefused {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for XdpRefused {}

/// The object, and what of it is attached. A program goes by the name of its full form.
#[derive(Debug)]
pub(super) struct Programs {
    pub(super) ebpf: Ebpf,
    is_full: bool,
    uses_p4: bool,
    /// Why some port is without the full program. Nothing that needs it may then seem to work.
    failed_swap: Option<String>,
    hooks: Vec<Hook>,
    /// Each port's links, in the order in which to drop them.
    links: BTreeMap<PortId, Vec<(&'static str, FdLink)>>,
    /// Links that were made ahead and do nothing yet, by interface.
    idle_links: BTreeMap<u32, FdLink>,
}

impl Programs {
    pub(super) fn new(ebpf: Ebpf, is_full: bool) -> Self {
        Self {
            ebpf,
            is_full,
            uses_p4: false,
            failed_swap: None,
            hooks: Vec::new(),
            links: BTreeMap::new(),
            idle_links: BTreeMap::new(),
        }
    }

    /// Loads what ports on `hooks` need, unless that has been done. Meanwhile it makes a TCX link on
    /// each of `interfaces`, for which the kernel waits about as long as the verifier works.
    pub(super) fn load(&mut self, hooks: &[Hook], interfaces: &[Interface]) -> Result<()> {
        let mut hooks = [&self.hooks, hooks].concat();
        hooks.sort_by_key(|&hook| hook == Hook::Tc);
        hooks.dedup();
        if hooks.len() > 1 {
            // The lean tc program cannot take frames over from XDP.
            self.go_full()?;
        }
        load(GATE_PROGRAM, self.ebpf.program_mut(GATE_PROGRAM).context(LACKS_PROGRAM)?)?;
        let names = hooks.iter().flat_map(|hook| match hook {
            Hook::Xdp => &[XDP_PROGRAM, FLOOD_PROGRAM][..],
            Hook::Tc => &[TC_PROGRAM],
        });
        let names: Vec<_> =
            names.chain(&[GUARD_PROGRAM, EXIT_PROGRAM]).map(|name| self.form_of(name)).collect();

        let mut programs: BTreeMap<_, _> = self.ebpf.programs_mut().collect();
        let gate: &mut SchedClassifier =
            programs.remove(GATE_PROGRAM).context(LACKS_PROGRAM)?.try_into()?;
        // A link that cannot be made now is tried again in its turn, and reported then.
        let mut link =
            |it: &Interface| Some((it.index, tcx_link(gate, TcAttachType::Ingress, it).ok()?));
        programs.retain(|name, program| names.contains(name) && program.fd().is_err());
        thread::scope(|scope| {
            let linking = || self.idle_links.extend(interfaces.iter().filter_map(&mut link));
            let _linking = (!interfaces.is_empty())
                .then(|| thread::Builder::new().spawn_scoped(scope, linking));
            let flood = programs.remove(FLOOD_PROGRAM);
            let flood = flood
                .map(|it| thread::Builder::new().spawn_scoped(scope, || load(FLOOD_PROGRAM, it)))
                .transpose()?;
            programs.into_iter().try_for_each(|(name, program)| load(name, program))?;
            flood.map_or(Ok(()), |it| {
                it.join().map_err(|_| anyhow!("loading {FLOOD_PROGRAM} failed"))?
            })
        })?;
        self.hooks = hooks;
        Ok(())
    }

    /// Puts the full programs in the place of the lean. Each port changes over between two frames,
    /// and both use the same maps, so no frame is lost.
    pub(super) fn go_full(&mut self) -> Result<()> {
        if !self.is_full {
            self.is_full = true;
            self.load(&[], &[]).inspect_err(|_| self.is_full = false)?;
            self.failed_swap = self.swap().err().map(|error| format!("{error:#}"));
        }
        self.failed_swap.as_ref().map_or(Ok(()), |why| bail!("{why}; restart the switch"))
    }

    /// Swaps the ports' programs likewise, for those that lead to a P4 program or back.
    pub(super) fn use_p4(&mut self, uses_p4: bool) -> Result<()> {
        if std::mem::replace(&mut self.uses_p4, uses_p4) == uses_p4 {
            return Ok(());
        }
        self.load(&[], &[]).inspect_err(|_| self.uses_p4 = !uses_p4)?;
        self.swap()
    }

    pub(super) fn has_xdp(&self) -> bool {
        self.hooks.contains(&Hook::Xdp)
    }

    fn swap(&mut self) -> Result<()> {
        let mut outcome = if self.hooks.is_empty() { Ok(()) } else { self.open_gate() };
        for (port, links) in std::mem::take(&mut self.links) {
            for (name, link) in links {
                match self.relink(name, link) {
                    Ok(link) => self.links.entry(port).or_default().push((name, link)),
                    // Its interface has gone, and that has a notice of its own.
                    Err(error) if is_defunct(&error) => {}
                    Err(error) => {
                        outcome =
                            Err(error).context(format!("cannot swap the program of port {port}"))
                    }
                }
            }
        }
        outcome
    }

    /// Links the XDP program to a port.
    pub(super) fn link_xdp(
        &mut self,
        port: PortId,
        network: &Network,
        interface: &Interface,
        pin: Option<PathBuf>,
    ) -> Result<()> {
        if let Some(link) = pinned(pin.as_deref())? {
            let link = self.relink(XDP_PROGRAM, link)?;
            return self.keep(port, XDP_PROGRAM, link, None);
        }
        let program: &mut Xdp = self.get(XDP_PROGRAM)?.try_into()?;
        let id = match program.attach_to_if_index(interface.index, XdpMode::Driver) {
            Ok(id) => id,
            Err(error) => {
                let why =
                    network.xdp_refusal(interface.index, std::os::fd::AsFd::as_fd(program.fd()?));
                let why = why.map_or_else(|| error.to_string(), |why| why.to_string());
                let Interface { name, mtu, .. } = interface;
                return Err(
                    XdpRefused(format!("{name} (MTU {mtu}) refuses native XDP: {why}")).into()
                );
            }
        };
        let link = program.take_link(id)?.try_into()?;
        self.keep(port, XDP_PROGRAM, link, pin)
    }

    /// Links a tc program to a port.
    pub(super) fn link_tcx(
        &mut self,
        port: PortId,
        name: &'static str,
        interface: &Interface,
        pin: Option<PathBuf>,
    ) -> Result<()> {
        let way = if name == GUARD_PROGRAM { TcAttachType::Egress } else { TcAttachType::Ingress };
        let link =
            match pinned(pin.as_deref())?.or_else(|| self.idle_links.remove(&interface.index)) {
                Some(link) => self.relink(name, link)?,
                None => tcx_link(self.classifier(name)?, way, interface)?,
            };
        self.keep(port, name, link, pin)
    }

    /// Gives up a port's links. Dropping them detaches those that are not pinned.
    pub(super) fn unlink(&mut self, port: PortId) -> impl Send + use<> {
        self.links.remove(&port)
    }

    /// Has the clsact filters run the ingress program. All ports share it, and the tc program serves
    /// those on XDP too.
    pub(super) fn open_gate(&mut self) -> Result<()> {
        self.set_gate(
            "GATE",
            if self.hooks.contains(&Hook::Tc) { TC_PROGRAM } else { FLOOD_PROGRAM },
        )
    }

    pub(super) fn set_gate(&mut self, gate: &str, program: &str) -> Result<()> {
        let target = self.get(program)?.fd()?.try_clone()?;
        Ok(self.map::<ProgramArray<_>>(gate)?.set(0, &target, 0)?)
    }

    pub(super) fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        Ok(self.get(name)?.try_into()?)
    }

    pub(super) fn map<'a, T: TryFrom<&'a mut Map, Error = MapError>>(
        &'a mut self,
        name: &str,
    ) -> Result<T> {
        let map =
            self.ebpf.map_mut(name).with_context(|| format!("the eBPF object lacks {name}"))?;
        Ok(map.try_into()?)
    }

    /// The name of the form of a program that is in use.
    pub(super) fn form_of<'a>(&self, name: &'a str) -> &'a str {
        let forms: &[_] = match (self.uses_p4, self.is_full) {
            (true, _) => &P4_PROGRAMS,
            (false, false) => &LEAN_PROGRAMS,
            (false, true) => &[],
        };
        forms.iter().find(|it| it.0 == name).map_or(name, |it| it.1)
    }

    fn get(&mut self, name: &str) -> Result<&mut Program> {
        self.ebpf.program_mut(self.form_of(name)).context(LACKS_PROGRAM)
    }

    /// Swaps a link's program in one step.
    fn relink(&mut self, name: &str, link: FdLink) -> Result<FdLink> {
        Ok(match self.get(name)? {
            Program::Xdp(program) => {
                let id = program.attach_to_link(link.try_into()?)?;
                program.take_link(id)?.try_into()?
            }
            other => {
                let program: &mut SchedClassifier = other.try_into()?;
                let id = program.attach_to_link(link.try_into()?)?;
                program.take_link(id)?.try_into()?
            }
        })
    }

    fn keep(
        &mut self,
        port: PortId,
        name: &'static str,
        link: FdLink,
        pin: Option<PathBuf>,
    ) -> Result<()> {
        let link = match pin.filter(|path| !path.exists()) {
            Some(path) => {
                link.pin(&path).with_context(|| format!("cannot pin {}", path.display()))?.into()
            }
            None => link,
        };
        // XDP must go first.
        self.links.entry(port).or_default().insert(0, (name, link));
        Ok(())
    }
}

fn load(name: &str, program: &mut Program) -> Result<()> {
    match program {
        program if program.fd().is_ok() => Ok(()),
        Program::Xdp(program) => program.load(),
        other => <&mut SchedClassifier>::try_from(other)?.load(),
    }
    .map_err(|error| {
        anyhow!("the kernel refused the program {name}: {}; {NEEDS}", last_words(&error))
    })
}

fn tcx_link(
    program: &mut SchedClassifier,
    way: TcAttachType,
    interface: &Interface,
) -> Result<FdLink> {
    let id = program.attach_with_options(
        &interface.name,
        way,
        TcAttachOptions::TcxOrder(LinkOrder::last()),
    )?;
    Ok(program.take_link(id)?.try_into()?)
}

/// The link that an earlier agent pinned.
fn pinned(path: Option<&Path>) -> Result<Option<FdLink>> {
    Ok(path.filter(|path| path.exists()).map(PinnedLink::from_pin).transpose()?.map(FdLink::from))
}

fn is_defunct(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ProgramError::SyscallError(it)) if it.io_error.raw_os_error() == Some(libc::ENOLINK))
}

/// The error, with just the end of the verifier's log, which may run to megabytes.
fn last_words(error: &ProgramError) -> String {
    let ProgramError::LoadError { io_error, verifier_log } = error else {
        return error.to_string();
    };
    let log = verifier_log.to_string();
    let lines: Vec<_> =
        log.lines().take_while(|line| !line.starts_with("verification time")).collect();
    [&[io_error.to_string().as_str()], &lines[lines.len().saturating_sub(3)..]].concat().join("; ")
}
