//! The eBPF object: loading it, attaching it, and reaching its maps.

mod attach;
pub(crate) mod kernel;
mod pins;
mod rings;
mod tables;
mod xsk;

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use arppath_common::{Binding, Counters, Datapath, Settings};
use arppath_net::EgressFilter;
use aya::maps::{Map, PerCpuArray};
use aya::programs::{Program, ProgramError, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader, Pod};

pub(crate) use self::attach::{Attachment, Manner, XdpRefused};
pub use self::kernel::now;
pub(crate) use self::pins::Pins;
pub use self::rings::Ring;
pub use self::tables::Tables;
pub(crate) use self::xsk::XskSocket;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("ARPPATH_EBPF_PATH"));

const XDP_PROGRAM: &str = "arppath_xdp";
const FLOOD_PROGRAM: &str = "arppath_flood";
const TC_PROGRAM: &str = "arppath_tc";
pub(crate) const GATE_PROGRAM: &str = "arppath_gate";
const GUARD_PROGRAM: &str = "arppath_guard";
pub(crate) const EXIT_PROGRAM: &str = "arppath_exit";

const NEEDS: &str = "arppath needs the eBPF of Linux 6.1 or later";

/// Whether this processor may let one read overtake another.
pub(crate) const REORDERS_READS: bool = !cfg!(any(target_arch = "x86", target_arch = "x86_64"));

/// The maps that outlive a pinned switch's agent. The others hold nothing worth keeping.
const PINNED_MAPS: [&str; 11] = [
    "SWITCH",
    "TABLE",
    "RULES",
    "ALIASES",
    "COUNTERS",
    "GROUP_COUNTERS",
    "CONTROL_RING",
    "DATA_RING",
    "DEVICES",
    "GATE",
    "GUARD_GATE",
];

/// Where the data plane attaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// Native XDP.
    Xdp,
    /// tc ingress.
    Tc,
}

impl fmt::Display for Hook {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(if *self == Self::Xdp { "xdp" } else { "tc" })
    }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
struct CpuCounters(Counters);

// SAFETY: `Counters` is integers with no padding.
unsafe impl Pod for CpuCounters {}

/// One switch's programs and maps.
#[derive(Debug)]
pub struct Dataplane {
    ebpf: Ebpf,
    hook: Hook,
    tables: Tables,
    /// How many AF_XDP sockets its ports have.
    sockets: u32,
    /// Made for the first port that can use it.
    egress_filter: Option<EgressFilter>,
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
        let mut dataplane = Self { hook, ..Self::open(reorders_reads, settings, debug, pins)? };
        dataplane.load_hook(hook).map(|()| dataplane)
    }

    /// Makes or finds the maps, and loads no program yet.
    pub(crate) fn open(
        reorders_reads: bool,
        settings: &Settings,
        debug: bool,
        pins: Option<&Path>,
    ) -> Result<Self> {
        let reorders_reads = u8::from(reorders_reads);
        // The verifier removes the logging when this is 0.
        let log_level = if debug { aya_log::Level::Debug as u8 } else { 0 };
        let mut loader = EbpfLoader::new();
        loader.btf(None).override_global(aya_log::LEVEL, &log_level, true);
        loader.override_global("ARPPATH_REORDERS_READS", &reorders_reads, true);
        loader.map_max_entries("TABLE", settings.buckets());
        loader.map_max_entries("BINDINGS", Binding::buckets(settings.is_proxy));
        for (folder, name) in
            pins.into_iter().flat_map(|folder| PINNED_MAPS.map(|name| (folder, name)))
        {
            loader.map_pin_path(name, folder.join(name));
        }
        let mut ebpf = loader
            .load(OBJECT)
            .map_err(|error| anyhow!("cannot make the eBPF maps: {:#}; {NEEDS}", anyhow!(error)))?;

        let tables = Tables::map(&mut ebpf, pins)?;
        tables.switch().configure(settings, random_seed()?);
        tables.switch().set_capturing(false);
        Ok(Self { ebpf, hook: Hook::Tc, tables, sockets: 0, egress_filter: None })
    }

    /// Loads what a port on `hook` needs, unless that has been done. It keeps the verifier busy for a
    /// good part of a second.
    pub(crate) fn load_hook(&mut self, hook: Hook) -> Result<()> {
        let names: &[_] = match hook {
            Hook::Xdp => &[XDP_PROGRAM, FLOOD_PROGRAM],
            Hook::Tc => &[TC_PROGRAM],
        };
        for name in names.iter().chain(&[GATE_PROGRAM, GUARD_PROGRAM, EXIT_PROGRAM]) {
            match self.ebpf.program_mut(name).context("the eBPF object lacks a program")? {
                program if program.fd().is_ok() => Ok(()),
                Program::Xdp(program) => program.load(),
                other => <&mut SchedClassifier>::try_from(other)?.load(),
            }
            .map_err(|error| {
                anyhow!("the kernel refused the program {name}: {}; {NEEDS}", last_words(&error))
            })?;
        }
        Ok(())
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
        self.ebpf.program(name).expect("it was loaded")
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
            let map =
                self.ebpf.map(name).with_context(|| format!("the eBPF object lacks {name}"))?;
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
        self.ebpf.take_map(name).with_context(|| format!("the eBPF object lacks {name}"))
    }

    pub(crate) fn logger(&mut self) -> Result<aya_log::EbpfLogger<&'static dyn log::Log>> {
        aya_log::EbpfLogger::init(&mut self.ebpf).context("cannot read the data plane's log")
    }

    fn map<'a, T: TryFrom<&'a mut Map, Error = aya::maps::MapError>>(
        &'a mut self,
        name: &str,
    ) -> Result<T> {
        Ok(self
            .ebpf
            .map_mut(name)
            .with_context(|| format!("the eBPF object lacks {name}"))?
            .try_into()?)
    }

    fn xdp(&mut self) -> Result<&mut Xdp> {
        Ok(self
            .ebpf
            .program_mut(XDP_PROGRAM)
            .context("the eBPF object lacks a program")?
            .try_into()?)
    }

    fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        Ok(self.ebpf.program_mut(name).context("the eBPF object lacks a program")?.try_into()?)
    }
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

/// 64 bits that nobody can guess.
pub(crate) fn random_seed() -> Result<u64> {
    getrandom::u64().map_err(|error| anyhow!("cannot get random numbers: {error}"))
}
