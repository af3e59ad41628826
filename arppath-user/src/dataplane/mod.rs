//! The eBPF object: loading it, attaching it, and reaching its maps.

mod attach;
pub(crate) mod kernel;
mod names;
pub(crate) mod p4;
mod pages;
mod pins;
mod programs;
mod rings;
mod tables;
mod xsk;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow};
use arppath_common::{Binding, Counters, Datapath, Settings};
use arppath_net::{EgressFilter, Interface};
use aya::maps::{Map, PerCpuArray};
use aya::programs::Program;
use aya::{EbpfLoader, Pod};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub(crate) use self::attach::{Attachment, Manner};
pub use self::kernel::now;
pub use self::names::Hook;
pub(crate) use self::names::{EXIT_PROGRAM, GATE_PROGRAM};
use self::names::{TC_PROGRAM, XDP_PROGRAM};
pub(crate) use self::pages::FlowPages;
pub(crate) use self::pins::Pins;
pub(crate) use self::programs::XdpRefused;
use self::programs::{NEEDS, Programs};
pub use self::rings::Ring;
pub use self::tables::Tables;
pub(crate) use self::xsk::XskSocket;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("ARPPATH_EBPF_PATH"));
static OPENFLOW_OBJECT: &[u8] = aya::include_bytes_aligned!(env!("ARPPATH_OPENFLOW_PATH"));

/// Which programs a switch has. Both kinds have the same names, and the same maps for ARP-Path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Object {
    Plain,
    /// With flow tables, and with no lean form.
    OpenFlow,
}

/// Whether this processor may let one read overtake another.
pub(crate) const REORDERS_READS: bool = !cfg!(any(target_arch = "x86", target_arch = "x86_64"));

/// The maps that outlive a pinned switch's agent. The others hold nothing worth keeping.
const PINNED_MAPS: [&str; 15] = [
    "SWITCH",
    "TABLE",
    "LANES",
    "RULES",
    "ALIASES",
    "COUNTERS",
    "GROUP_COUNTERS",
    "CONTROL_RING",
    "DATA_RING",
    "DEVICES",
    "GATE",
    "GUARD_GATE",
    "FLOW_PAGES",
    "P4_TC_GATE",
    "P4_XDP_GATE",
];

#[derive(Clone, Copy)]
#[repr(transparent)]
struct CpuCounters(Counters);

// SAFETY: `Counters` is integers with no padding.
unsafe impl Pod for CpuCounters {}

/// One switch's programs and maps.
#[derive(Debug)]
pub struct Dataplane {
    programs: Programs,
    hook: Hook,
    tables: Tables,
    /// How many AF_XDP sockets its ports have.
    sockets: u32,
    /// Made for the first port that can use it.
    egress_filter: Option<EgressFilter>,
    shared_maps: Arc<p4::SharedMaps>,
}

impl Dataplane {
    /// Loads the programs for `hook`. Maps in the folder `pins` are used, or pinned there if absent.
    pub fn load(hook: Hook, settings: &Settings, debug: bool, pins: Option<&Path>) -> Result<Self> {
        Self::load_for(REORDERS_READS, hook, settings, debug, pins)
    }

    /// The same, for a processor that may reorder reads, or for one that does not.
    pub fn load_for(
        reorders_reads: bool,
        hook: Hook,
        settings: &Settings,
        debug: bool,
        pins: Option<&Path>,
    ) -> Result<Self> {
        let mut dataplane =
            Self::open(EbpfLoader::new(), Object::Plain, reorders_reads, settings, debug, pins)?;
        dataplane.go_full()?;
        dataplane.load_hooks(&[hook], &[]).map(|()| Self { hook, ..dataplane })
    }

    /// Like [`load`](Self::load), for the program that a plain switch starts with.
    pub fn load_lean(hook: Hook, settings: &Settings) -> Result<Self> {
        let mut dataplane =
            Self::open(EbpfLoader::new(), Object::Plain, REORDERS_READS, settings, false, None)?;
        dataplane.load_hooks(&[hook], &[]).map(|()| Self { hook, ..dataplane })
    }

    /// Loads what ports on `hooks` need, and meanwhile readies `interfaces` for TCX.
    pub(crate) fn load_hooks(&mut self, hooks: &[Hook], interfaces: &[Interface]) -> Result<()> {
        self.programs.load(hooks, interfaces)
    }

    /// Must come before the first rule or capture, the proxy, and the first port in a network. The
    /// first call keeps the verifier busy for about a tenth of a second.
    pub(crate) fn go_full(&mut self) -> Result<()> {
        self.programs.go_full()
    }

    /// Has every port lead to a user's P4 program, or back to the built-in pipeline.
    pub(crate) fn use_p4(&mut self, uses_p4: bool) -> Result<()> {
        self.programs.use_p4(uses_p4)
    }

    pub(crate) fn shared_maps(&self) -> Arc<p4::SharedMaps> {
        self.shared_maps.clone()
    }

    pub(crate) fn has_xdp(&self) -> bool {
        self.programs.has_xdp()
    }

    /// Makes or finds the maps, and loads no program yet.
    pub(crate) fn open(
        loader: EbpfLoader<'static>,
        object: Object,
        reorders_reads: bool,
        settings: &Settings,
        debug: bool,
        pins: Option<&Path>,
    ) -> Result<Self> {
        let reorders_reads = u8::from(reorders_reads);
        // The verifier removes the logging when this is 0.
        let log_level = if debug { aya_log::Level::Debug as u8 } else { 0 };
        let mut loader: EbpfLoader = loader;
        loader.btf(None).override_global(aya_log::LEVEL, &log_level, true);
        loader.override_global("ARPPATH_REORDERS_READS", &reorders_reads, true);
        loader.map_max_entries("TABLE", settings.buckets());
        loader.map_max_entries("BINDINGS", Binding::buckets(settings.is_proxy));
        if object == Object::Plain {
            let cpus = aya::util::nr_cpus().map_err(|(path, error)| anyhow!("{path}: {error}"))?;
            loader.map_max_entries("FLOW_CACHES", cpus as u32);
        }
        for (folder, name) in
            pins.into_iter().flat_map(|folder| PINNED_MAPS.map(|name| (folder, name)))
        {
            loader.map_pin_path(name, folder.join(name));
        }
        let mut ebpf = loader
            .load(if object == Object::Plain { OBJECT } else { OPENFLOW_OBJECT })
            .map_err(|error| anyhow!("cannot make the eBPF maps: {:#}; {NEEDS}", anyhow!(error)))?;

        let shared_maps = p4::SharedMaps::of(&ebpf)?.into();
        let tables = Tables::map(&mut ebpf, pins)?;
        tables.switch().configure(settings, random_seed()?);
        tables.switch().set_capturing(false);
        Ok(Self {
            programs: Programs::new(ebpf, object == Object::OpenFlow),
            hook: Hook::Tc,
            tables,
            sockets: 0,
            egress_filter: None,
            shared_maps,
        })
    }

    /// The hook that it was [`load`](Self::load)ed for.
    pub fn hook(&self) -> Hook {
        self.hook
    }

    /// The settings, the ports and the path table.
    pub fn tables(&self) -> &Tables {
        &self.tables
    }

    /// The program that runs the pipeline.
    pub fn program(&self) -> &Program {
        let name = if self.hook == Hook::Xdp { XDP_PROGRAM } else { TC_PROGRAM };
        self.programs.ebpf.program(self.programs.form_of(name)).expect("it was loaded")
    }

    /// The counters of all CPUs, added up.
    pub fn counters(&self) -> Result<Counters> {
        let mut sum = Counters::default();
        self.counters_by_cast()?.iter().for_each(|counters| sum += counters);
        Ok(sum)
    }

    /// The same for each [`Cast`](arppath_common::Cast), in order.
    pub(crate) fn counters_by_cast(&self) -> Result<Vec<Counters>> {
        let sum = |(name, index)| {
            let map = self
                .programs
                .ebpf
                .map(name)
                .with_context(|| format!("the eBPF object lacks {name}"))?;
            let (cpus, mut sum) =
                (PerCpuArray::<_, CpuCounters>::try_from(map)?, Counters::default());
            cpus.get(&index, 0)?.iter().for_each(|cpu| sum += &cpu.0);
            Ok(sum)
        };
        [("COUNTERS", 0), ("GROUP_COUNTERS", 0), ("GROUP_COUNTERS", 1)]
            .into_iter()
            .map(sum)
            .collect()
    }

    /// Takes a map out, for a reader with a life of its own.
    pub fn take_map(&mut self, name: &str) -> Result<Map> {
        self.programs.ebpf.take_map(name).with_context(|| format!("the eBPF object lacks {name}"))
    }

    /// Takes out what only an OpenFlow switch has: its tables, and its ring of packet-ins.
    pub(crate) fn take_flow_maps(&mut self, pins: Option<&Path>) -> Result<(FlowPages, Ring)> {
        let pages = FlowPages::open(self.take_map("FLOW_PAGES")?, pins)?;
        Ok((pages, Ring(self.take_map("PACKET_INS")?.try_into()?)))
    }

    pub(crate) fn logger(&mut self) -> Result<aya_log::EbpfLogger<&'static dyn log::Log>> {
        aya_log::EbpfLogger::init(&mut self.programs.ebpf)
            .context("cannot read the data plane's log")
    }
}

/// A [`Dataplane`] for several threads.
#[derive(Clone, Debug)]
pub(crate) struct Shared(Arc<Mutex<Dataplane>>);

impl Shared {
    pub(crate) fn new(dataplane: Dataplane) -> Self {
        Self(Arc::new(Mutex::new(dataplane)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Dataplane> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A loader that has not spent 30 ms on parsing the kernel's type information, which the programs
/// do not use. aya 0.14 skips that only if it cannot open the file, so for a moment no file can be
/// opened. The process must have no other thread.
pub(crate) fn quick_loader() -> Result<EbpfLoader<'static>> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, 0, hard)?;
    let loader = EbpfLoader::new();
    Ok(setrlimit(Resource::RLIMIT_NOFILE, soft, hard).map(|()| loader)?)
}

/// 64 bits that nobody can guess.
pub(crate) fn random_seed() -> Result<u64> {
    getrandom::u64().map_err(|error| anyhow!("cannot get random numbers: {error}"))
}
