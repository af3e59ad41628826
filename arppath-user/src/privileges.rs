//! The capabilities that are needed before anything is touched.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

type Capability = (&'static str, u32);

const NET_ADMIN: Capability = ("CAP_NET_ADMIN", 12);
const NET_RAW: Capability = ("CAP_NET_RAW", 13);
const SYS_ADMIN: Capability = ("CAP_SYS_ADMIN", 21);
const PERFMON: Capability = ("CAP_PERFMON", 38);
const BPF: Capability = ("CAP_BPF", 39);

/// Checks that a switch can run. Whether the kernel will do shows when the programs are loaded.
pub(crate) fn for_switch() -> Result<()> {
    require("a switch", &[NET_ADMIN, NET_RAW, BPF, PERFMON])
}

/// Checks that namespaces can be made and entered.
pub(crate) fn for_lab() -> Result<()> {
    require("a lab", &[NET_ADMIN, NET_RAW, SYS_ADMIN])
}

fn require(what: &str, needed: &[Capability]) -> Result<()> {
    let status =
        fs::read_to_string("/proc/self/status").context("cannot read /proc/self/status")?;
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |(_, bit): Capability| effective.unwrap_or(0) >> bit & 1 == 1;
    let is_met =
        |capability| has(capability) || ([BPF, PERFMON].contains(&capability) && has(SYS_ADMIN));
    let missing: Vec<_> =
        needed.iter().filter(|&&capability| !is_met(capability)).map(|it| it.0).collect();
    ensure!(
        missing.is_empty(),
        "{what} needs {}; run it as root, or with sudo",
        missing.join(", ")
    );

    // Each port and each namespace takes a few descriptors, and AF_XDP locks its buffers.
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_MEMLOCK] {
        let (_, hard) = getrlimit(resource)?;
        setrlimit(resource, hard, hard)?;
    }
    Ok(())
}
