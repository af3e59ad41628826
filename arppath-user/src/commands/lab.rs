//! `arppath lab`.

use std::ffi::OsString;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, io, process};

use anyhow::{Context, Result, bail, ensure};
use arppath_common::networks::{MAX_VLAN, Network, Networks, VirtualMac};
use arppath_lab::{HostPlan, Lab, Plan, Switching, wait_until};
use arppath_net::Netns;
use arppath_service::rows::PortRow;
use arppath_topology::{BitRate, Topology};

use super::checks;
use super::output::{self, Progress, or_dash, row, say};
use crate::api::{Request, Target};
use crate::config::{Address, DEFAULT_PIN_DIR, Endpoint, HookChoice, Name, P4};
use crate::{instance, privileges};

pub(super) const CONTROLLER_ADDRESS: &str = "127.0.0.1:8181";

const SETTLE_PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Build a topology, and leave it running
    Up(Up),
    /// Remove a lab and end every process in it, also after a crash
    Down(Which),
    /// Run a command on a host, or in the namespace of the switches
    Exec {
        #[command(flatten)]
        which: Which,
        /// A host or a switch
        node: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Ping between every two hosts of a network
    Pingall(Which),
    /// Measure TCP between two hosts, with iperf3
    Iperf {
        #[command(flatten)]
        which: Which,
        /// The sender [default: the first host]
        #[arg(requires = "to")]
        from: Option<String>,
        /// The receiver [default: the last host of the sender's network]
        to: Option<String>,
        /// For how many seconds
        #[arg(long, default_value_t = 3, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=3600))]
        seconds: u32,
    },
    /// Cut, restore or shape the link between two nodes
    Link {
        #[command(flatten)]
        which: Which,
        /// Of several cables between the two, only this one, from 1
        #[arg(long, global = true, value_name = "N")]
        cable: Option<usize>,
        a: String,
        b: String,
        #[command(subcommand)]
        change: Change,
    },
    /// List a lab's switches, hosts and links
    Status {
        #[command(flatten)]
        which: Which,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Up {
    /// A generator such as ring:8, or a TOML, GML or GraphML file
    topology: String,
    /// Tells this lab from others
    #[arg(long, default_value = "lab")]
    name: String,
    /// Where arppath attaches; auto is tc, as on any veth
    #[arg(long, default_value = "auto", hide_possible_values = true, value_name = "auto|xdp|tc")]
    hook: HookChoice,
    /// What does the switching
    #[arg(long, default_value = "arppath")]
    switch: Switch,
    /// Shape each link that has no rate of its own, such as 100mbit
    #[arg(long)]
    rate: Option<BitRate>,
    /// The MTU of every interface
    #[arg(long, default_value_t = 1500, value_parser = clap::value_parser!(u32).range(1280..=9000))]
    mtu: u32,
    #[command(flatten)]
    division: Division,
    /// Have each switch serve gRPC, from port 9559 up, in the switches' namespace
    #[arg(long)]
    grpc: bool,
    /// Also start a controller, with its web view here [default: 127.0.0.1:8181, or a free port]
    #[arg(long, value_name = "ADDR:PORT", num_args = 0..=1, require_equals = true)]
    ui: Option<Option<Address>>,
    /// Make each an OpenFlow switch with this controller, such as tcp:127.0.0.1:6653; may be repeated
    #[arg(long, value_name = "TARGET")]
    openflow: Vec<Endpoint>,
    /// Have each switch run this P4 program, as JSON for BMv2; `arppath p4 cli` fills its tables
    #[arg(long, value_name = "FILE", conflicts_with = "openflow")]
    p4: Option<PathBuf>,
    /// Flags for each `arppath run`, such as --hello-interval 5ms
    #[arg(last = true)]
    flags: Vec<String>,
}

/// Puts a topology's hosts in networks.
#[derive(clap::Args)]
pub(crate) struct Division {
    /// Deal the hosts round the tenants 1 to N
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=VirtualMac::MAX_TENANT.into()))]
    tenants: Option<u32>,
    /// Deal the hosts round the VLANs 1 to N
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_VLAN.into()))]
    vlans: Option<u16>,
}

impl Division {
    pub(super) fn load(&self, topology: &str) -> Result<Topology> {
        let mut topology = Topology::load(topology)?;
        let (tenants, vlans) = (1..=self.tenants.unwrap_or(0), 1..=self.vlans.unwrap_or(0));
        topology.deal(tenants.map(Network::tenant).chain(vlans.map(Network::vlan)));
        Ok(topology)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Switch {
    /// This switch
    Arppath,
    /// The Linux bridge, with STP
    Bridge,
    /// Open vSwitch in user space, with RSTP
    Ovs,
}

#[derive(clap::Subcommand)]
pub(crate) enum Change {
    /// Restore the link
    Up,
    /// Cut the link, at its first node
    Down,
    /// Limit both directions
    Shape {
        /// Such as 100mbit
        rate: BitRate,
    },
    /// Lift the limit
    Unshape,
}

#[derive(clap::Args)]
pub(crate) struct Which {
    /// The lab; needed if there are several
    #[arg(long, global = true)]
    name: Option<String>,
}

pub(crate) fn labs() -> PathBuf {
    arppath_service::stored::run_dir().join("labs")
}

impl Which {
    fn open(&self) -> Result<Lab> {
        match (&self.name, &Lab::list(&labs())?[..]) {
            (Some(name), _) | (None, [name]) => Ok(Lab::open(&labs(), name)?),
            (None, []) => bail!("no lab is up"),
            (None, names) => {
                bail!("several labs are up; choose one with --name: {}", names.join(", "))
            }
        }
    }
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Up(args) => up(args),
        Command::Down(Which { name: None }) if Lab::list(&labs())?.is_empty() => {
            Ok(say!("no lab is up")?)
        }
        Command::Down(which) => down(which.open()?),
        Command::Exec { which, node, command } => exec(&which.open()?, &node, &command),
        Command::Pingall(which) => {
            privileges::for_lab().and_then(|()| checks::ping_all(&which.open()?))
        }
        Command::Iperf { which, from, to, seconds } => iperf(&which.open()?, from.zip(to), seconds),
        Command::Link { which, cable, a, b, change } => {
            link(which.open()?, [&a, &b], cable, &change)
        }
        Command::Status { which, json } => status(&which.open()?, json),
    }
}

fn up(mut args: Up) -> Result<()> {
    let mut topology = args.division.load(&args.topology)?;
    let rates = topology
        .links
        .iter_mut()
        .map(|link| &mut link.rate)
        .chain(topology.hosts.iter_mut().map(|host| &mut host.rate));
    rates.for_each(|rate| *rate = rate.or(args.rate));
    let xdp = args.hook == HookChoice::Xdp;
    ensure!(
        !xdp || !topology.is_shaped(),
        "XDP bypasses shapers, and this topology has some; use --hook tc"
    );
    ensure!(
        topology.switches.len() == 1 || !args.openflow.iter().any(Endpoint::is_listener),
        "the switches cannot all listen in one place; each has the socket {} for ovs-ofctl",
        instance::path(&format!("{}.SWITCH", args.name), instance::MANAGEMENT).display()
    );
    if !args.openflow.is_empty() {
        ensure!(
            matches!(args.switch, Switch::Arppath),
            "--openflow is for arppath, and --switch chose another"
        );
        // The switches have a namespace of their own, and a controller is more often on the machine.
        args.flags.push(format!("--openflow-netns=/proc/{}/ns/net", process::id()));
        args.flags.extend(args.openflow.iter().map(|target| format!("--openflow={target}")));
    }
    if let Some(program) = args.p4.take() {
        ensure!(
            matches!(args.switch, Switch::Arppath),
            "--p4 is for arppath, and --switch chose another"
        );
        // Before anything is built.
        P4::read(Some(program.clone()), None)?
            .iter()
            .try_for_each(|it| it.installation(1).map(drop))?;
        args.flags.push(format!("--p4={}", std::path::absolute(program)?.display()));
    }
    let switching = match args.switch {
        Switch::Arppath => Switching::Arppath {
            program: env::current_exe()?,
            xdp,
            flags: args.flags,
            grpc: args.grpc || args.ui.is_some(),
            detach: true,
        },
        _ if !args.flags.is_empty() => {
            bail!("the flags after -- are for arppath, and --switch chose another")
        }
        _ if args.grpc
            || args.ui.is_some()
            || topology.hosts.iter().any(|it| it.networks != Networks::default()) =>
        {
            bail!(
                "gRPC, the web view, VLANs and tenants are for arppath, and --switch chose another"
            )
        }
        Switch::Bridge => Switching::Bridge { spanning_tree: true },
        Switch::Ovs => Switching::Ovs { spanning_tree: true },
    };
    warn_of_neighbour_limit(topology.hosts.len());
    let lab = build(&args.name, &topology, args.mtu, &switching)?;
    let ui = match args.ui.map(|address| start_controller(&lab, address)).transpose() {
        Ok(ui) => ui,
        Err(error) => return down(lab).and(Err(error)),
    };
    let Plan { name, switches, hosts, cables, switching, hook, .. } = lab.plan;
    let on = hook.map_or(switching, |hook| format!("arppath on {hook}"));
    say!(
        "{name} is up: {} switches ({on}), {} hosts, {} links",
        switches.len(),
        hosts.len(),
        cables.len()
    )?;
    if let Some([first, last]) = far_pair(&hosts) {
        say!("try: arppath lab exec --name {name} {} ping {}", first.name, last.ipv4)?;
    }
    Ok(ui.iter().try_for_each(|url| say!("web view: {url}"))?)
}

/// The first host, and the last in its network.
fn far_pair(hosts: &[HostPlan]) -> Option<[&HostPlan; 2]> {
    let (first, others) = hosts.split_first()?;
    Some([first, others.iter().rfind(|host| host.networks == first.networks)?])
}

fn iperf(lab: &Lab, names: Option<(String, String)>, seconds: u32) -> Result<()> {
    privileges::for_lab()?;
    let host = |name: &str| {
        lab.plan.host(name).with_context(|| format!("the lab has no host named {name:?}"))
    };
    let hosts = match names {
        Some((from, to)) => [host(&from)?, host(&to)?],
        None => far_pair(&lab.plan.hosts)
            .context("the first host is alone in its network; name two hosts")?,
    };
    checks::iperf(lab, hosts, seconds)
}

/// Gives the address of its web view.
fn start_controller(lab: &Lab, address: Option<Address>) -> Result<String> {
    let usual = || {
        if TcpListener::bind(CONTROLLER_ADDRESS).is_ok() {
            CONTROLLER_ADDRESS
        } else {
            "127.0.0.1:0"
        }
        .into()
    };
    let mut command = process::Command::new(env::current_exe()?);
    command.args([
        "controller",
        "--lab",
        &lab.plan.name,
        "--listen",
        &address.map_or_else(usual, |it| it.to_string()),
    ]);
    let log = lab.file("controller.stderr");
    let ready =
        arppath_lab::await_ready("the controller", arppath_lab::spawn(command, &log, true)?, &log)?;
    Ok(ready.rsplit(' ').next().unwrap_or_default().into())
}

/// Builds a lab, and waits until each port knows what is on its other end.
pub(super) fn build(
    name: &str,
    topology: &Topology,
    mtu: u32,
    switching: &Switching,
) -> Result<Lab> {
    privileges::for_lab()?;
    instance::create_run_dir()?;
    let mut progress = Progress::new();
    let lab = Lab::up(&labs(), name, topology, mtu, switching, &mut |what, done, total| {
        progress.show(what, done, total)
    })?;
    match lab.plan.hook.as_ref().map_or(Ok(()), |_| settle(&lab.plan)) {
        Ok(()) => Ok(lab),
        Err(error) => down(lab).and(Err(error)),
    }
}

pub(crate) fn target(plan: &Plan, switch: &str) -> Target {
    Target { name: Some(Name(plan.full_name(switch))) }
}

fn settle(plan: &Plan) -> Result<()> {
    for switch in &plan.switches {
        if !target(plan, &switch.name).ask_one::<bool>(&Request::SendsHellos)? {
            continue;
        }
        let is_settled = |row: &PortRow| {
            plan.ports(&switch.name)
                .find(|(near, _)| near.port.map(u16::from) == Some(row.port))
                .is_none_or(|(_, far)| {
                    let role = if far.port.is_none() {
                        "edge"
                    } else if far.node == switch.name {
                        "looped"
                    } else {
                        "fabric"
                    };
                    row.state == role || row.role != "auto"
                })
        };
        let settled = wait_until(SETTLE_PATIENCE, || {
            target(plan, &switch.name).ask(&Request::Ports).map(|rows| rows.iter().all(is_settled))
        })?;
        ensure!(settled, "{} does not hear all its neighbours", switch.name);
    }
    Ok(())
}

/// All namespaces share one neighbour table, and a full one drops frames with no hint why.
fn warn_of_neighbour_limit(hosts: usize) {
    let limit = fs::read_to_string("/proc/sys/net/ipv4/neigh/default/gc_thresh3")
        .ok()
        .and_then(|text| text.trim().parse().ok());
    if limit.is_some_and(|limit: usize| hosts * hosts > limit) {
        let settings = ["ipv4", "ipv6"]
            .map(|family| format!("net.{family}.neigh.default.gc_thresh3={}", 2 * hosts * hosts));
        eprintln!(
            "note: for all {hosts} hosts to talk to each other at once, run: sysctl {}",
            settings.join(" ")
        );
    }
}

pub(super) fn down(lab: Lab) -> Result<()> {
    privileges::for_lab()?;
    let plan = lab.plan.clone();
    lab.down()?;
    let known = instance::known_names()?;
    let mut left_behind = plan
        .switches
        .iter()
        .map(|switch| plan.full_name(&switch.name))
        .filter(|name| known.contains(name));
    // A killed switch keeps its name until the kernel has detached its programs.
    let clean = |name: String| {
        wait_until(SETTLE_PATIENCE, || crate::cleanup::clean(&name, Path::new(DEFAULT_PIN_DIR)))
    };
    left_behind.try_for_each(|name| clean(name).map(drop))
}

fn exec(lab: &Lab, node: &str, command: &[OsString]) -> Result<()> {
    privileges::for_lab()?;
    lab.netns(node)?.enter()?;
    // A switch keeps the machine's /sys, where its pinned state is.
    if lab.plan.host(node).is_some() {
        Netns::remount_sys().context("cannot mount the host's /sys")?;
    }
    if let Err(error) = lab
        .hosts_file()
        .map_err(io::Error::other)
        .and_then(|file| Netns::cover("/etc/hosts".as_ref(), &file))
    {
        eprintln!("arppath: warning: the hosts' names will not resolve: {error}");
    }
    let error = process::Command::new(&command[0]).args(&command[1..]).exec();
    Err(error).with_context(|| format!("cannot run {}", command[0].display()))
}

fn link(mut lab: Lab, [a, b]: [&str; 2], only: Option<usize>, change: &Change) -> Result<()> {
    privileges::for_lab()?;
    let mut cables = lab.cables(a, b)?;
    if let Some(number) = only {
        ensure!(
            (1..=cables.len()).contains(&number),
            "--cable must be from 1 to {} between {a} and {b}",
            cables.len()
        );
        cables = vec![cables.swap_remove(number - 1)];
    }
    Ok(cables.into_iter().try_for_each(|(index, ends)| match *change {
        Change::Up => lab.set_link(&ends, true),
        Change::Down => lab.set_link(&ends, false),
        Change::Shape { rate } => lab.shape(index, Some(rate)),
        Change::Unshape => lab.shape(index, None),
    })?)
}

fn status(lab: &Lab, json: bool) -> Result<()> {
    let (plan, carriers) = (&lab.plan, lab.carriers());
    let runs = |name: &str| {
        plan.hook.is_none() || target(plan, name).ask::<PortRow>(&Request::Ports).is_ok()
    };
    let running: Vec<_> = plan.switches.iter().map(|switch| runs(&switch.name)).collect();
    if json {
        let mut value = serde_json::to_value(plan)?;
        running
            .iter()
            .enumerate()
            .for_each(|(index, &runs)| value["switches"][index]["running"] = runs.into());
        carriers
            .iter()
            .enumerate()
            .for_each(|(index, &up)| value["cables"][index]["up"] = up.into());
        return Ok(output::json(&value)?);
    }
    let switches = plan.switches.iter().zip(running).map(|(switch, runs)| {
        let state = if runs { "running" } else { "stopped" };
        row![
            switch.name,
            plan.switching,
            or_dash(plan.hook.as_ref()),
            state,
            or_dash(switch.label.as_ref())
        ]
    });
    output::table(["SWITCH", "KIND", "HOOK", "STATE", "LABEL"], switches)?;
    say!("")?;
    let hosts =
        plan.hosts.iter().map(|host| row![host.name, host.switch, host.mac, host.ipv4, host.ipv6]);
    output::table(["HOST", "SWITCH", "MAC", "IPV4", "IPV6"], hosts)?;
    say!("")?;
    let links = plan.cables.iter().zip(carriers).map(|(cable, up)| {
        let ([a, b], rate) =
            (&cable.ends, cable.bits_per_second.map(|rate| format!("{}mbit", rate as f64 / 1e6)));
        row![
            a.node,
            a.interface,
            b.node,
            b.interface,
            if up { "up" } else { "down" },
            or_dash(rate)
        ]
    });
    Ok(output::table(["FROM", "INTERFACE", "TO", "INTERFACE", "STATE", ">RATE"], links)?)
}
