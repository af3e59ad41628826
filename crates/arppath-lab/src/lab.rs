//! A lab: building it, changing it, and taking it down.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io, process};

use arppath_net::{Netns, Network};
use arppath_topology::{BitRate, Topology};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::error::Context;
use crate::{
    Cable, Error, Plan, Plug, Progress, Result, Switching, agents, bridge, ovs, wait_until, wiring,
};

pub(crate) const PLAN_FILE: &str = "lab.json";

/// A lab that is up, or that a crash left half built.
#[derive(Debug)]
pub struct Lab {
    folder: PathBuf,
    /// What is in it.
    pub plan: Plan,
}

impl Lab {
    /// Builds a lab, with its files in a new folder `name` under `labs`. A failure leaves nothing.
    pub fn up(
        labs: &Path,
        name: &str,
        topology: &Topology,
        mtu: u32,
        switching: &Switching,
        progress: Progress,
    ) -> Result<Self> {
        arppath_topology::check_name(name).map_err(Error)?;
        let lab = Self { folder: labs.join(name), plan: Plan::new(name, topology, mtu, switching) };
        if lab.folder.exists() {
            return Err(Error(format!(
                "a lab named {name} exists; remove it with: arppath lab down --name {name}"
            )));
        }
        if let Some(taken) = lab.plan.namespaces().find(|namespace| Netns::exists(namespace)) {
            return Err(Error(format!(
                "a network namespace named {taken} exists; give the lab another --name"
            )));
        }
        fs::create_dir_all(labs)
            .and_then(|()| fs::create_dir(&lab.folder))
            .context(lab.folder.display())?;
        // The plan goes first, so that whatever follows can be found again.
        match lab.save().and_then(|()| lab.build(switching, progress)) {
            Ok(()) => Ok(lab),
            Err(error) => lab.down().and(Err(error)),
        }
    }

    fn build(&self, switching: &Switching, progress: Progress) -> Result<()> {
        let fabric = wiring::build(&self.plan, switching, progress)?;
        match switching {
            Switching::Arppath { program, flags, detach, .. } => agents::start(
                &self.plan,
                |name| self.log(name),
                &fabric,
                program,
                flags,
                *detach,
                progress,
            ),
            Switching::Bridge { spanning_tree } => {
                bridge::start(&self.plan, &fabric, *spanning_tree, progress)
            }
            Switching::Ovs { spanning_tree } => {
                ovs::start(&self.plan, &self.folder, &fabric, *spanning_tree, progress)
            }
            Switching::Bare { .. } => Ok(()),
        }
    }

    /// The names of the labs under `labs`.
    pub fn list(labs: &Path) -> Result<Vec<String>> {
        let entries = match fs::read_dir(labs) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries
                .context(format_args!("cannot read {}, which is for root", labs.display()))?,
        };
        let mut names: Vec<_> =
            entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        Ok(names)
    }

    /// Finds a lab that [`up`](Self::up) built.
    pub fn open(labs: &Path, name: &str) -> Result<Self> {
        if !Self::list(labs)?.iter().any(|known| known == name) {
            return Err(Error(format!("there is no lab named {name}")));
        }
        let (folder, path) = (labs.join(name), labs.join(name).join(PLAN_FILE));
        // With no plan, the lab never got as far as making anything.
        let plan = if path.exists() { Plan::read(&path, name)? } else { Plan::default() };
        Ok(Self { folder, plan })
    }

    fn save(&self) -> Result<()> {
        self.plan.write(&self.folder.join(PLAN_FILE))
    }

    /// Ends every process in the lab's namespaces, and removes the namespaces and the lab's files.
    pub fn down(self) -> Result<()> {
        let ids: HashSet<_> = self
            .plan
            .namespaces()
            .filter_map(|name| Some(Netns::named(&name).ok()?.id()))
            .collect();
        let inmates = || {
            Netns::processes_in(&ids)
                .into_iter()
                .filter(|&pid| pid.cast_unsigned() != process::id())
        };
        for (signal, patience) in [(Signal::SIGTERM, 5), (Signal::SIGKILL, 30)] {
            // A process that has ended meanwhile needs no signal.
            inmates().for_each(|pid| _ = kill(Pid::from_raw(pid), signal));
            wait_until(Duration::from_secs(patience), || Ok(inmates().next().is_none()))?;
        }
        for name in self.plan.namespaces() {
            Netns::delete(&name).context(format_args!("cannot delete the namespace {name}"))?;
        }
        fs::remove_dir_all(&self.folder).context(self.folder.display())
    }

    /// The namespace of a host, or the one that the switches share.
    pub fn netns(&self, node: &str) -> Result<Netns> {
        let name = self
            .plan
            .namespace_of(node)
            .ok_or_else(|| Error(format!("the lab has no host or switch named {node:?}")))?;
        Netns::named(&name).context(format_args!("cannot open the namespace {name}"))
    }

    /// The cables between two nodes, as indices into the plan, each with the end at `a` first.
    pub fn cables(&self, a: &str, b: &str) -> Result<Vec<(usize, [Plug; 2])>> {
        let oriented = |(index, cable): (usize, &Cable)| match cable.ends.clone() {
            [near, far] | [far, near] if near.node == a && far.node == b => {
                Some((index, [near, far]))
            }
            _ => None,
        };
        let cables: Vec<_> = self.plan.cables.iter().enumerate().filter_map(oriented).collect();
        if cables.is_empty() {
            Err(Error(format!("there is no link between {a:?} and {b:?}")))
        } else {
            Ok(cables)
        }
    }

    /// Runs `change` with the namespace and index of a cable's end.
    fn at<T>(&self, plug: &Plug, change: impl FnOnce(&Network, u32) -> io::Result<T>) -> Result<T> {
        let network = Network::new(self.netns(&plug.node)?).context(&plug.node)?;
        network
            .get(&plug.interface)
            .and_then(|interface| change(&network, interface.index))
            .context(&plug.interface)
    }

    /// Cuts a cable at its first end, or restores it.
    pub fn set_link(&self, ends: &[Plug; 2], up: bool) -> Result<()> {
        for plug in &ends[..if up { 2 } else { 1 }] {
            self.at(plug, |network, index| network.set_up(index, up))?;
            // Linux forgets an interface's IPv6 addresses when it goes down.
            if let Some(host) = self.plan.host(&plug.node).filter(|_| up) {
                self.at(plug, |network, index| {
                    match network.add_address(index, host.ipv6.into(), 64) {
                        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
                        added => added,
                    }
                })?;
            }
        }
        Ok(())
    }

    /// Limits a cable in both directions, or lifts its limit.
    pub fn shape(&mut self, cable: usize, rate: Option<BitRate>) -> Result<()> {
        if self.plan.hook.as_deref() == Some("xdp") {
            return Err(Error(
                "this lab is on XDP, which bypasses shapers; bring it up with --hook tc".into(),
            ));
        }
        let rate = rate.map(BitRate::bits_per_second);
        for plug in &self.plan.cables[cable].ends {
            self.at(plug, |network, index| network.shape(index, rate))?;
        }
        self.plan.cables[cable].bits_per_second = rate;
        self.save()
    }

    /// Whether each cable has a carrier. One that does not exist has none.
    pub fn carriers(&self) -> Vec<bool> {
        let interfaces = Netns::named(&self.plan.name)
            .and_then(Network::new)
            .and_then(|fabric| fabric.interfaces());
        let live: HashSet<_> = interfaces
            .into_iter()
            .flatten()
            .filter(|it| it.has_carrier)
            .map(|it| it.name)
            .collect();
        self.plan.cables.iter().map(|cable| live.contains(&cable.ends[0].interface)).collect()
    }

    /// Has one host send another a datagram, so that the switches come to know both.
    pub fn introduce(&self, from: &str, to: &str) -> Result<()> {
        const DISCARD: u16 = 9;
        let address = self
            .plan
            .host(to)
            .ok_or_else(|| Error(format!("the lab has no host named {to:?}")))?
            .ipv4;
        let send = || UdpSocket::bind("0.0.0.0:0")?.send_to(&[], (address, DISCARD));
        self.netns(from)?.run(send).flatten().map(drop).context(from)
    }

    /// A file of the lab's, which goes when the lab does.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// A file like `/etc/hosts`, with the lab's hosts ahead of the machine's. Names are for IPv4 alone,
    /// since programs would prefer IPv6 to a server that may not listen there.
    pub fn hosts_file(&self) -> Result<PathBuf> {
        let (path, draft) = (self.file("hosts"), self.file(&format!("hosts.{}", process::id())));
        if !path.exists() {
            let ours = self.plan.hosts.iter().map(|host| format!("{} {}\n", host.ipv4, host.name));
            let text =
                [ours.collect::<String>().into_bytes(), fs::read("/etc/hosts").unwrap_or_default()]
                    .concat();
            fs::write(&draft, text)
                .and_then(|()| fs::rename(&draft, &path))
                .context(path.display())?;
        }
        Ok(path)
    }

    /// The file that a switch logs to.
    pub fn log(&self, switch: &str) -> PathBuf {
        self.folder.join(format!("{switch}.log"))
    }
}
