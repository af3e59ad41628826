//! What the machine must offer before anything is touched.

use std::fs;

use anyhow::{Context, Result, ensure};
use aya::util::KernelVersion;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

type Capability = (&'static str, u32);

const NET_ADMIN: Capability = ("CAP_NET_ADMIN", 12);
const NET_RAW: Capability = ("CAP_NET_RAW", 13);
const SYS_ADMIN: Capability = ("CAP_SYS_ADMIN", 21);
const PERFMON: Capability = ("CAP_PERFMON", 38);
const BPF: Capability = ("CAP_BPF", 39);

/// Checks that a switch can run.
pub(crate) fn for_switch() -> Result<()> {
    check_kernel(&release()?).and_then(|()| check_capabilities())
}

pub(crate) fn release() -> Result<String> {
    Ok(nix::sys::utsname::uname()?.release().to_string_lossy().into_owned())
}

pub(crate) fn check_kernel(release: &str) -> Result<()> {
    ensure!(is_supported(release), "Linux {release} is too old; arppath needs 6.1 or later");
    Ok(())
}

pub(crate) fn check_capabilities() -> Result<()> {
    require("a switch", &[NET_ADMIN, NET_RAW, BPF, PERFMON])
}

/// Checks that namespaces can be made and entered.
pub(crate) fn for_lab() -> Result<()> {
    require("a lab", &[NET_ADMIN, NET_RAW, SYS_ADMIN])
}

pub(crate) fn has_tcx() -> bool {
    // The variable lets a new kernel test what an old one does.
    KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0))
        && std::env::var_os("ARPPATH_CLSACT").is_none()
}

/// Whether XDP can redirect a frame that is too long for one page.
pub(crate) fn has_jumbo_redirect() -> bool {
    KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 3, 0))
}

fn is_supported(release: &str) -> bool {
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0_u32));
    (numbers.next(), numbers.next()) >= (Some(6), Some(1))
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

#[cfg(test)]
mod tests {
    #[test]
    fn kernels_before_6_1_are_refused() {
        for (release, supported) in [
            ("5.15.0-91", false),
            ("6.0.19", false),
            ("6.1.0-18-amd64", true),
            ("6.12.3", true),
            ("7.0", true),
        ] {
            assert_eq!(super::is_supported(release), supported, "{release}");
        }
    }
}
