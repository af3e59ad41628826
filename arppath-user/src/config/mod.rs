//! A switch's settings: flags over the file over the defaults.

mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod numbers;
mod openflow;
mod p4;
mod ports;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use arppath_common::networks::VirtualMac;
use arppath_common::{Numbering, PortId, Settings, Timers};
use arppath_control::Secret;
use arppath_control::limits::{HELLO_INTERVAL_MS, LEARN_TIME_MS, LOCK_TIME_MS};
use arppath_grpc::Tls;
use arppath_rules::{Rules, Script};
use arppath_text as text;
use arppath_v1model::DROP_PORT;
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use self::files::read_key;
pub(crate) use self::files::{empty_file_warning, read_rules, read_tls};
pub(crate) use self::numbers::Ports;
pub(crate) use self::openflow::{Endpoint, OpenFlow};
pub(crate) use self::p4::P4;
pub(crate) use self::ports::{FloodRate, MaxHosts, NetworkFlags, Origin, PortSpec};
use self::values::MAX_TABLE_SIZE;
pub(crate) use self::values::{
    Address, HookChoice, Ipv6, Name, Number, PortNumber, Repair, Role, TableMiss, Time,
};

const MAX_FILE_SIZE: u64 = 1 << 20;

pub(crate) type LockTime = Time<{ *LOCK_TIME_MS.start() }, { *LOCK_TIME_MS.end() }>;
pub(crate) type LearnTime = Time<{ *LEARN_TIME_MS.start() }, { *LEARN_TIME_MS.end() }>;
pub(crate) type HelloInterval = Time<{ *HELLO_INTERVAL_MS.start() }, { *HELLO_INTERVAL_MS.end() }>;

/// The flags of `arppath run`, which are also the keys of the file.
#[derive(Debug, Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Args {
    /// Make an interface a port, or each that matches a pattern such as 'tap*'. With no number, it
    /// takes the lowest that is free. The keys are those of a [[port]] table, as in eth1:vlan=10
    #[arg(short, long = "interface", value_name = "[PORT@]IFACE[:KEY=VALUE]...")]
    #[serde(skip)]
    interfaces: Vec<PortSpec>,
    /// Make an interface by which this machine is a host of the fabric, as br0 is for a bridge
    #[arg(long, value_name = "[PORT@]NAME[:KEY=VALUE]...")]
    #[serde(deserialize_with = "PortSpec::from_text_or_table")]
    local: Option<PortSpec>,
    /// Read settings from a TOML file; flags win
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// Tells this switch from others on the machine [default: default]
    #[arg(long)]
    name: Option<Name>,
    /// A number that neighbours show for this switch [default: 1]
    #[arg(long, value_name = "N")]
    #[serde(alias = "device-id")]
    device_id: Option<Number<0, { u64::MAX }>>,
    /// Where the data plane attaches, unless a port has its own setting [default: auto]
    #[arg(long)]
    hook: Option<HookChoice>,
    /// Under XDP, change the offloads of veth peers so that they work, and undo that on exit
    #[arg(long)]
    #[serde(alias = "prepare-peers")]
    prepare_peers: bool,
    /// Keep forwarding when the agent ends, and adopt what an earlier agent pinned
    #[arg(long)]
    pin: bool,
    /// Where --pin keeps state, on a BPF filesystem [default: /sys/fs/bpf/arppath]
    #[arg(long, value_name = "DIR")]
    #[serde(alias = "pin-dir")]
    pin_dir: Option<PathBuf>,
    /// Sign control frames with the key in this file, and refuse unsigned ones
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "key-file")]
    key_file: Option<PathBuf>,
    /// How long a flood locks its source to a port [default: 1s]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "lock-time")]
    lock_time: Option<LockTime>,
    /// How long a confirmed path lasts unused [default: 300s]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "learn-time")]
    learn_time: Option<LearnTime>,
    /// The time between Hellos; a link fails after three [default: 100ms]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "hello-interval")]
    hello_interval: Option<HelloInterval>,
    /// How many addresses the table holds [default: 65536]
    #[arg(long, value_name = "N")]
    #[serde(alias = "table-size")]
    table_size: Option<Number<1, MAX_TABLE_SIZE>>,
    /// How many hosts one edge port may have [default: half the table]
    #[arg(long, value_name = "N")]
    #[serde(alias = "max-hosts")]
    max_hosts: Option<MaxHosts>,
    /// How many floods a second one edge port may send; 0 is no limit [default: 50000]
    #[arg(long, value_name = "N")]
    #[serde(alias = "flood-rate")]
    flood_rate: Option<FloodRate>,
    /// The same for multicast and for frames to silent hosts [default: 1000000, or --flood-rate if
    /// that is given]
    #[arg(long, value_name = "N")]
    #[serde(alias = "multicast-rate")]
    multicast_rate: Option<FloodRate>,
    /// Forward 01:80:c2:00:00:0x for each bit x that is set; 0x4000 is LLDP [default: 0]
    #[arg(long, value_name = "MASK")]
    #[serde(alias = "link-local-mask")]
    link_local_mask: Option<Number<0, 0xffff>>,
    /// Answer ARP and neighbour discovery for hosts that the switch has heard
    #[arg(long)]
    proxy: bool,
    /// Spread flows over all the paths with the fewest links, and away from busy ones
    #[arg(long)]
    multipath: bool,
    /// Flood all multicast, and do not read IGMP and MLD to see where it is wanted
    #[arg(long)]
    #[serde(alias = "no-snooping")]
    no_snooping: bool,
    /// Who finds a new path when a frame misses its own [default: distributed]
    #[arg(long)]
    repair: Option<Repair>,
    /// A rule to start with, in the words of `arppath rule add`; may be repeated
    #[arg(long = "rule", value_name = "WORDS")]
    #[serde(skip)]
    rule_flags: Vec<String>,
    #[arg(skip)]
    rules: Vec<Spanned<String>>,
    /// More rules to start with, one on each line
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "rules-file")]
    rules_file: Option<PathBuf>,
    /// Serve P4Runtime and gNMI here
    #[arg(long, value_name = "ADDR:PORT")]
    #[serde(alias = "grpc-server-addr")]
    grpc_server_addr: Option<Address>,
    /// The port number that stands for the controller [default: 255]
    #[arg(long, value_name = "N")]
    #[serde(alias = "cpu-port")]
    cpu_port: Option<Number<1, 511>>,
    /// Be an OpenFlow 1.3 switch, with this controller or listener; may be repeated. Such as
    /// tcp:127.0.0.1:6653, ssl:HOST, ptcp:6654 or punix:FILE
    #[arg(long, value_name = "TARGET")]
    #[serde(deserialize_with = "Endpoint::one_or_more")]
    openflow: Vec<Endpoint>,
    /// What becomes of a frame that matches no OpenFlow flow [default: arppath]
    #[arg(long)]
    #[serde(alias = "table-miss")]
    table_miss: Option<TableMiss>,
    /// Look for OpenFlow controllers in this network namespace first, such as /proc/1/ns/net
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "openflow-netns")]
    openflow_netns: Option<PathBuf>,
    /// Run this P4 program in place of the built-in pipeline: the JSON that p4c writes for BMv2
    #[arg(long, value_name = "FILE")]
    p4: Option<PathBuf>,
    /// Its P4Info, for P4Runtime clients that do not push the program themselves
    #[arg(long, value_name = "FILE")]
    p4info: Option<PathBuf>,
    /// The certificate for gRPC and OpenFlow, in PEM
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "tls-cert")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "tls-key")]
    tls_key: Option<PathBuf>,
    /// The authority that must have signed each client's and controller's certificate
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "tls-ca")]
    tls_ca: Option<PathBuf>,
    /// Allow gRPC and OpenFlow without TLS beyond loopback, for anyone who can reach them
    #[arg(long)]
    insecure: bool,
    /// Serve Prometheus metrics here, at /metrics
    #[arg(long, value_name = "ADDR:PORT")]
    #[serde(alias = "metrics-addr")]
    metrics_addr: Option<Address>,
    /// Log every frame's verdict from the data plane, which is slow
    #[arg(long)]
    debug: bool,
    #[arg(skip)]
    port: Vec<Spanned<PortSpec>>,
    #[arg(skip)]
    #[serde(rename = "version")]
    _version: IgnoredAny,
}

/// Everything that a switch needs to start.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) name: String,
    pub(crate) device_id: u64,
    pub(crate) hook: HookChoice,
    pub(crate) prepare_peers: bool,
    /// This switch's folder of pinned state.
    pub(crate) pin: Option<PathBuf>,
    pub(crate) secret: Option<Secret>,
    pub(crate) table_size: u32,
    pub(crate) link_local_mask: u16,
    pub(crate) is_proxy: bool,
    pub(crate) has_multipath: bool,
    pub(crate) is_snooping: bool,
    pub(crate) repair: Repair,
    pub(crate) lock_time: Duration,
    pub(crate) learn_time: Duration,
    pub(crate) hello_interval: Duration,
    pub(crate) max_hosts: u32,
    flood_rate: Option<FloodRate>,
    multicast_rate: Option<FloodRate>,
    pub(crate) debug: bool,
    pub(crate) ports: Ports,
    /// An interface that is no port yet takes the settings of the first that it matches.
    pub(crate) patterns: Vec<PortSpec>,
    pub(crate) rules: Arc<Script>,
    /// The file of rules, if it has none.
    pub(crate) empty_rules_file: Option<PathBuf>,
    pub(crate) grpc_addr: Option<SocketAddr>,
    pub(crate) cpu_port: u16,
    pub(crate) tls: Option<Tls>,
    pub(crate) openflow: Option<OpenFlow>,
    pub(crate) p4: Option<P4>,
    /// It runs that program, or one that has been pushed.
    pub(crate) runs_p4: bool,
    pub(crate) metrics_addr: Option<SocketAddr>,
}

impl Config {
    /// What the data plane needs.
    pub(crate) fn settings(&self) -> Settings {
        let Self { table_size, link_local_mask, is_proxy, lock_time, learn_time, .. } = *self;
        Settings {
            timers: Timers::new(lock_time, learn_time),
            table_size,
            link_local_mask,
            is_proxy,
        }
    }

    /// How many broadcasts a second a port may send, and how many frames of streams. 0 is any number.
    pub(crate) fn flood_rates(&self, spec: &PortSpec) -> [u32; 2] {
        let floods = spec.flood_rate.or(self.flood_rate);
        let streams = spec.multicast_rate.or(spec.flood_rate).or(self.multicast_rate).or(floods);
        [(floods, 50_000), (streams, 1_000_000)]
            .map(|(rate, usual)| rate.map_or(usual, |it| it.0 as u32))
    }

    /// Refuses settings that contradict one another.
    pub(crate) fn check(&self) -> Result<()> {
        let Self { lock_time, learn_time, .. } = self;
        ensure!(
            learn_time >= lock_time,
            "the learn time, {learn_time:?}, is shorter than the lock time, {lock_time:?}"
        );
        if let Some(spec) =
            self.openflow.as_ref().and(self.ports.numbered(0).and_then(|it| self.ports.get(it)))
        {
            ensure!(
                spec.origin == Origin::Local,
                "{}: OpenFlow has no port 0; give it another number",
                spec.interface
            );
        }
        if self.runs_p4 {
            self.check_for_p4()?;
        }
        if self.openflow.is_some() {
            self.check_ports_stand_alone("--openflow")?;
        }
        self.check_bonds()?;
        for spec in self.specs() {
            let networks = spec.networks().map_err(|why| anyhow!(why))?;
            ensure!(
                networks.untagged.tenant_id().is_none()
                    || self.device_id <= VirtualMac::MAX_SWITCH.into(),
                "{}: a switch with tenants needs a --device-id of its own, up to {}",
                spec.interface,
                VirtualMac::MAX_SWITCH
            );
        }
        Ok(())
    }

    fn specs(&self) -> impl Iterator<Item = &PortSpec> {
        self.ports.iter().map(|(_, spec)| spec).chain(&self.patterns)
    }

    /// The ports of a bond are one port, and so must agree.
    fn check_bonds(&self) -> Result<()> {
        for (spec, Name(bond)) in self.specs().filter_map(|it| Some((it, it.bond.as_ref()?))) {
            let differs = |it: &&PortSpec| {
                it.bond == spec.bond && (it.role(), it.networks()) != (spec.role(), spec.networks())
            };
            if let Some(other) = self.specs().find(differs) {
                bail!(
                    "{} and {} are in the bond {bond}, and so need the same role, VLANs and tenant",
                    spec.interface,
                    other.interface
                );
            }
        }
        Ok(())
    }

    /// Refuses what would take the choice of a port from a controller or a program.
    fn check_ports_stand_alone(&self, what: &str) -> Result<()> {
        ensure!(!self.has_multipath, "a switch with {what} cannot have --multipath");
        self.specs().find(|it| it.bond.is_some()).map_or(Ok(()), |it| {
            bail!("{}: a switch with {what} has no bonds; make one in Linux, and give that as the port", it.interface)
        })
    }

    /// Refuses what only the built-in pipeline has.
    pub(crate) fn check_for_p4(&self) -> Result<()> {
        self.check_ports_stand_alone("a P4 program")?;
        ensure!(
            self.openflow.is_none() && !self.is_proxy,
            "a switch with a P4 program cannot have --openflow or --proxy"
        );
        for (&port, spec) in self.ports.iter() {
            let number = self.ports.number(port);
            ensure!(
                u64::from(number) < DROP_PORT,
                "{}: a P4 program's ports are numbered from 0 to 510, and this is {number}",
                spec.interface
            );
        }
        let divided = self.specs().find(|it| it.is_in_network());
        divided.map_or(Ok(()), |it| Err(anyhow!("{}: with a P4 program a port has no VLAN or tenant; the program sees tags as they come", it.interface)))
    }
}

pub(crate) const DEFAULT_PIN_DIR: &str = "/sys/fs/bpf/arppath";
pub(crate) const LOCK_TIME: Duration = Duration::from_secs(1);
pub(crate) const LEARN_TIME: Duration = Duration::from_secs(300);
pub(crate) const HELLO_INTERVAL: Duration = Duration::from_millis(100);

impl Args {
    pub(crate) fn resolve(self) -> Result<Config> {
        let Some(path) = self.config.clone() else {
            return self.over(Self::default(), |_| String::new());
        };
        let text = text::read(&path, MAX_FILE_SIZE)?;
        let mut file: Self =
            text::from_toml(&text).map_err(|error| error.within(path.display()))?;
        for relative in [
            &mut file.key_file,
            &mut file.openflow_netns,
            &mut file.p4,
            &mut file.p4info,
            &mut file.pin_dir,
            &mut file.rules_file,
            &mut file.tls_cert,
            &mut file.tls_key,
            &mut file.tls_ca,
        ]
        .into_iter()
        .flatten()
        {
            *relative = path.with_file_name("").join(&relative);
        }
        for endpoint in &mut file.openflow {
            if let Endpoint::DialUnix(socket) | Endpoint::ListenUnix(socket) = endpoint {
                *socket = path.with_file_name("").join(&socket);
            }
        }
        let ends: Vec<_> = text.match_indices('\n').map(|(end, _)| end).collect();
        self.over(file, |offset| {
            format!("{}:{}", path.display(), 1 + ends.partition_point(|&end| end < offset))
        })
    }

    /// `place` names the place of an offset in the file.
    fn over(self, file: Self, place: impl Fn(usize) -> String) -> Result<Config> {
        let cpu_port = self.cpu_port.or(file.cpu_port).map_or(255, |port| port.0 as u16);
        let (mut ports, patterns) = merge_ports(self.interfaces, file.port, cpu_port, &place)?;
        if let Some(local) = self.local.or(file.local) {
            ports
                .add(PortSpec { origin: Origin::Local, ..local }, |_| false)
                .map_err(|why| anyhow!(why))?;
        }
        ensure!(
            ports.len() + patterns.len() > 0,
            "there are no ports; give -i IFACE, or [[port]] tables in a --config file"
        );

        let mut rules = Script::default();
        self.rule_flags
            .iter()
            .try_for_each(|rule| rules.extend(rule, |_| format!("--rule {rule:?}")))?;
        file.rules
            .iter()
            .try_for_each(|rule| rules.extend(rule.as_ref(), |_| place(rule.span().start)))?;
        let (rules_file, others) = (self.rules_file.or(file.rules_file), rules.lines().count());
        rules_file.iter().try_for_each(|path| read_rules(&mut rules, path))?;
        let mut trial = Rules::default();
        trial.set_numbering(ports.numbering().clone());
        trial.apply(&rules)?;

        let tls = read_tls([
            self.tls_cert.or(file.tls_cert),
            self.tls_key.or(file.tls_key),
            self.tls_ca.or(file.tls_ca),
        ])?;
        let grpc_addr = self.grpc_server_addr.or(file.grpc_server_addr).map(|address| address.0);
        let is_insecure = self.insecure || file.insecure;
        ensure!(
            grpc_addr.is_none_or(|it| it.ip().to_canonical().is_loopback())
                || tls.is_some()
                || is_insecure,
            "without TLS, anyone who can reach the gRPC address controls the switch; \
             give --tls-cert, --tls-key and --tls-ca, or a loopback address, or --insecure"
        );
        let openflow = OpenFlow::new(
            if self.openflow.is_empty() { file.openflow } else { self.openflow },
            self.table_miss.or(file.table_miss),
            self.openflow_netns.or(file.openflow_netns),
        )?;
        openflow.iter().try_for_each(|it| it.check_security(tls.is_some(), is_insecure))?;
        let p4 = P4::read(self.p4.or(file.p4), self.p4info.or(file.p4info))?;
        ensure!(
            p4.is_none() || rules.lines().next().is_none(),
            "a P4 program replaces the rules; give one or the other"
        );
        let table_size = self.table_size.or(file.table_size).map_or(65_536, |size| size.0 as u32);
        let name = self.name.or(file.name).map_or_else(|| "default".into(), |name| name.0);
        let pin_dir = self.pin_dir.or(file.pin_dir).unwrap_or_else(|| DEFAULT_PIN_DIR.into());

        let config = Config {
            empty_rules_file: rules_file.filter(|_| rules.lines().count() == others),
            device_id: self.device_id.or(file.device_id).map_or(1, |id| id.0),
            hook: self.hook.or(file.hook).unwrap_or(HookChoice::Auto),
            prepare_peers: self.prepare_peers || file.prepare_peers,
            pin: (self.pin || file.pin)
                .then(|| std::path::absolute(pin_folder(&pin_dir, &name)))
                .transpose()?,
            secret: self.key_file.or(file.key_file).as_deref().map(read_key).transpose()?,
            table_size,
            link_local_mask: self
                .link_local_mask
                .or(file.link_local_mask)
                .map_or(0, |mask| mask.0 as u16),
            lock_time: self.lock_time.or(file.lock_time).map_or(LOCK_TIME, |time| time.0),
            learn_time: self.learn_time.or(file.learn_time).map_or(LEARN_TIME, |time| time.0),
            hello_interval: self
                .hello_interval
                .or(file.hello_interval)
                .map_or(HELLO_INTERVAL, |it| it.0),
            max_hosts: self
                .max_hosts
                .or(file.max_hosts)
                .map_or(table_size.div_ceil(2), |max| max.0 as u32),
            flood_rate: self.flood_rate.or(file.flood_rate),
            multicast_rate: self.multicast_rate.or(file.multicast_rate),
            debug: self.debug || file.debug,
            name,
            ports,
            patterns,
            is_proxy: self.proxy || file.proxy,
            has_multipath: self.multipath || file.multipath,
            is_snooping: !(self.no_snooping || file.no_snooping),
            repair: self.repair.or(file.repair).unwrap_or(Repair::Distributed),
            rules: rules.into(),
            grpc_addr,
            cpu_port,
            tls,
            openflow,
            runs_p4: p4.is_some(),
            p4,
            metrics_addr: self.metrics_addr.or(file.metrics_addr).map(|address| address.0),
        };
        config.check().map(|()| config)
    }
}

/// A BPF filesystem allows no dot in a name, and a switch's name has no colon.
pub(crate) fn pin_folder(pin_dir: &Path, name: &str) -> PathBuf {
    pin_dir.join(name.replace('.', ":"))
}

/// A table adds its settings to the flag with the same interface, or else is a port of its own.
/// Gives the ports and the patterns.
fn merge_ports(
    flags: Vec<PortSpec>,
    tables: Vec<Spanned<PortSpec>>,
    cpu_port: u16,
    place: impl Fn(usize) -> String,
) -> Result<(Ports, Vec<PortSpec>)> {
    let mut specs: Vec<(Option<usize>, PortSpec)> =
        flags.into_iter().map(|flag| (None, flag)).collect();
    for table in tables {
        let (offset, table) = (Some(table.span().start), table.into_inner());
        match specs.iter_mut().find(|(at, flag)| at.is_none() && flag.interface == table.interface)
        {
            Some(flag) => *flag = (offset, flag.1.clone().over(table)),
            None => specs.push((offset, table)),
        }
    }
    // A port whose number is an id gets that id, so it comes first.
    let is_id = |number: PortNumber| (1..=PortId::MAX.into()).contains(&number.get());
    specs.sort_by_key(|(_, spec)| (spec.number.is_none(), !spec.number.is_some_and(is_id)));
    let (mut ports, mut patterns) = (Ports::new(Numbering::default(), cpu_port), Vec::new());
    for (offset, spec) in specs {
        let added = if spec.is_pattern() {
            spec.check().map(|()| patterns.push(spec))
        } else {
            ports.add(spec, |_| false).map(drop)
        };
        added.map_err(|why| match offset {
            Some(offset) => anyhow!("{}: {why}", place(offset)),
            None => anyhow!(why),
        })?;
    }
    Ok((ports, patterns))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Run {
        #[command(flatten)]
        args: Args,
    }

    fn resolve(flags: &str, file: impl AsRef<[u8]>) -> Result<Config, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("s.toml");
        std::fs::write(&path, file).unwrap();
        let words =
            ["run", "--config", path.to_str().unwrap()].into_iter().chain(flags.split_whitespace());
        let args = Run::try_parse_from(words).map_err(|error| error.to_string())?.args;
        args.resolve()
            .map_err(|error| format!("{error:#}").replace(folder.path().to_str().unwrap(), ""))
    }

    fn ports(config: &Config) -> Vec<(u8, &str, Option<Role>)> {
        config
            .ports
            .iter()
            .map(|(port, spec)| (port.get(), spec.interface.as_str(), spec.role))
            .collect()
    }

    const FILE: &str = "name = 'a'\nlock_time = '2s'\ntable_size = 1_000\n\
                        [[port]]\ninterface = 'eth1'\nnumber = 9\nrole = 'edge'\n[[port]]\ninterface = 'eth3'\n";

    #[test]
    fn flags_win_and_tables_add_to_them() {
        let config = resolve("--name b -i eth2 -i 1@eth1", FILE).unwrap();
        assert_eq!((config.name.as_str(), config.table_size, config.max_hosts), ("b", 1000, 500));
        assert_eq!(
            ports(&config),
            [(1, "eth1", Some(Role::Edge)), (2, "eth2", None), (3, "eth3", None)]
        );
    }

    #[test]
    fn a_file_from_windows_reads_the_same() {
        let saved: Vec<u8> = format!("\u{feff}{FILE}")
            .replace('\n', "\r\n")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        assert_eq!(
            format!("{:?}", resolve("", saved).unwrap()),
            format!("{:?}", resolve("", FILE).unwrap())
        );
    }

    #[test]
    fn mistakes_name_their_cause_and_line() {
        for (flags, file, expected) in [
            ("-i a -i a", "", "a is given twice"),
            ("-i 2@a -i 2@b", "", "port 2 is given twice, to a and to b"),
            ("-i a:vlan=4095", "", "a: \"4095\" is not a VLAN from 1 to 4094"),
            ("-i a:tenant=1048576", "", "a: \"1048576\" is not a tenant from 1 to 1048575"),
            ("-i a:vlan=1:tenant=1", "", "a: a tenant's port has no VLAN"),
            ("-i a:native=1", "", "a: only a trunk has a native VLAN"),
            ("-i a:trunk=9-3", "", "a: the range 9-3 runs backwards"),
            ("-i a:tenant=1 --device-id 1024", "", "a: a switch with tenants needs a --device-id"),
            (
                "",
                "[[port]]\ninterface = 'a'\nvlan = 1\ntrunk = [2]",
                "/s.toml:1: a: vlan and trunk exclude",
            ),
            (
                "",
                "[[port]]\ninterface = 'a'\nvlan = 1\nrole = 'fabric'",
                "/s.toml:1: a: a fabric port carries every",
            ),
            (
                "-i a:bond=x -i b:bond=x:vlan=2",
                "",
                "a and b are in the bond x, and so need the same",
            ),
            ("-i a:bond=x/y", "", "is not a name"),
            ("-i a:speed=0", "", "from 1 to"),
            ("-i a --local b:bond=x", "", "no cable to bond"),
            ("-i a:bond=x --openflow ptcp:", "", "a: a switch with --openflow has no bonds"),
            ("-i a --openflow ptcp:", "multipath = true", "cannot have --multipath"),
            ("-i 65280@a", "", "from 0 to 65279"),
            ("-i 255@a", "", "port 255 is the CPU port"),
            ("-i 7@tap*", "", "tap*: a pattern takes no port number"),
            ("-i tap*:tenant=1 --device-id 1024", "", "tap*: a switch with tenants needs"),
            ("-i a --local a", "", "a is given twice"),
            ("-i a --local br*", "", "needs a plain name"),
            ("-i a --local b:hook=xdp", "", "always an edge port, on tc"),
            ("-i a:ipv6=manual", "", "ipv6 is a setting of --local"),
            ("-i a", "local = { interface = 'b', vlam = 1 }", "/s.toml:1: unknown field `vlam`"),
            ("-i a", "rules = ['forward 321']", "/s.toml:1: there is no port 321"),
            ("", "", "there are no ports"),
            ("-i a --openflow 127.0.0.1", "", "is no target"),
            ("-i a", "\nopenflow = [6653]", "/s.toml:2: 6653 is no target"),
            ("-i a --table-miss drop", "", "give --openflow"),
            ("-i 0@a --openflow ptcp:", "", "OpenFlow has no port 0"),
            ("-i a", "openflow = 'tcp:192.0.2.1'", "or --insecure"),
            ("-i a --openflow pssl:", "", "needs --tls-cert"),
            ("-i a --learn-time 500ms", "", "shorter than the lock time"),
            ("-i a --name ../x", "", "is not a name"),
            ("-i a", "\nlock_time = 5", "/s.toml:2: \"5\" is not a time"),
            ("-i a", "hok = 'tc'", "/s.toml:1: unknown field `hok`"),
            ("-i a", "version = 2\nlater = 1", "/s.toml:1: version 2"),
            ("-i a", "key_file = 's.toml2'", "cannot read the key file /s.toml2"),
            (
                "",
                "[[port]]\ninterface = 'a'\nrole = 'core'",
                "/s.toml:3: \"core\" is not one of auto, edge, fabric",
            ),
            (
                "-i a",
                "[[port]]\ninterface = 'a'\n[[port]]\ninterface = 'a'",
                "/s.toml:3: a is given twice",
            ),
        ] {
            let error = resolve(flags, file).unwrap_err();
            assert!(error.contains(expected), "{flags} {file}: {error}");
        }
    }
}
