//! Installs what a task lacks on Debian 12, and names it elsewhere.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{Run, as_root, on_path, scratch};

/// A Debian package, and a program or file that shows it is there on other systems.
pub(crate) type Package = (&'static str, &'static str);

/// xsk-rs compiles libxdp and libbpf.
pub(crate) const BUILD: &[Package] = &[
    ("build-essential", "make"),
    ("clang", "clang"),
    ("libclang-dev", "clang"),
    ("libelf-dev", "/usr/include/libelf.h"),
    ("m4", "m4"),
    ("pkg-config", "pkg-config"),
    ("zlib1g-dev", "/usr/include/zlib.h"),
];

pub(crate) const DEMO: &[Package] = &[("iperf3", "iperf3"), ("iputils-ping", "ping")];

pub(crate) const IPROUTE: Package = ("iproute2", "ip");

pub(crate) const ETHTOOL: Package = ("ethtool", "ethtool");
pub(crate) const DNSMASQ: Package = ("dnsmasq-base", "dnsmasq");
const MININET: Package = ("mininet", "mn");

pub(crate) const PEERS: &[Package] =
    &[IPROUTE, ("nftables", "nft"), ("openvswitch-switch", "ovs-vswitchd")];

pub(crate) const BENCH: &[Package] = &[("bridge-utils", "brctl"), ETHTOOL, MININET];

pub(crate) const TEST: &[Package] = &[
    ("busybox", "busybox"),
    ("chromium", "chromium"),
    DNSMASQ,
    ETHTOOL,
    ("faketime", "faketime"),
    ("fonts-dejavu-core", "fc-list"),
    MININET,
    ("openssl", "openssl"),
    ("procps", "sysctl"),
    ("tshark", "tshark"),
    ("util-linux", "unshare"),
];

pub(crate) const NODE: &[Package] = &[("npm", "npm")];

pub(crate) const PYTHON: &[Package] = &[("python3-dev", "python3"), ("python3-venv", "python3")];

pub(crate) fn is_debian_12() -> bool {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    ["ID=debian", "VERSION_ID=\"12\""]
        .iter()
        .all(|wanted| release.lines().any(|line| line == *wanted))
}

pub(crate) fn packages(groups: &[&[Package]]) -> Result<()> {
    let debian = is_debian_12();
    let present = |&(package, sign): &Package| {
        if debian {
            let query = ["--show", "--showformat=${db:Status-Status}", package];
            Command::new("dpkg-query").args(query).read().as_deref() == Some("installed")
        } else {
            Path::new(sign).is_absolute() && Path::new(sign).exists() || on_path(sign)
        }
    };
    let missing: Vec<_> =
        groups.concat().into_iter().filter(|p| !present(p)).map(|p| p.0).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    ensure!(debian, "install your system's equivalents of these Debian packages: {names}");
    eprintln!("xtask: installing Debian packages: {names}");
    as_root("apt-get")?.args(["update", "--quiet"]).run()?;
    as_root("apt-get")?
        .args(["install", "--yes", "--quiet", "--no-install-recommends"])
        .args(missing)
        .run()
}

/// Puts `ovs-testcontroller` among Cargo's output. Installing its package would start a server, and
/// make it every Mininet's controller.
pub(crate) fn test_controller() -> Result<()> {
    const PROGRAM: &str = "ovs-testcontroller";
    let folder = scratch(PROGRAM);
    if folder.join(PROGRAM).exists() {
        return Ok(());
    }
    fs::create_dir_all(&folder)?;
    let script = if on_path(PROGRAM) {
        "ln -sf \"$(command -v \"$0\")\" ."
    } else {
        ensure!(is_debian_12(), "install your system's package with {PROGRAM}");
        as_root("apt-get")?.args(["update", "--quiet"]).run()?;
        "apt-get download --quiet openvswitch-testcontroller; dpkg-deb --extract ./*.deb .; rm ./*.deb; ln -sf usr/bin/\"$0\" ."
    };
    Command::new("sh").args(["-ec", script, PROGRAM]).current_dir(folder).run()
}

/// Makes room for the tests' hosts in the neighbour tables, which all namespaces share, until dropped.
pub(crate) struct NeighbourRoom(Vec<String>);

impl NeighbourRoom {
    const ENTRIES: u32 = 32_768;

    pub(crate) fn make() -> Result<Self> {
        extern "C" fn carry_on(_: libc::c_int) {}
        // Ctrl-C then ends the tests, and leaves this process to restore the limits.
        // SAFETY: the handler does nothing.
        unsafe { libc::signal(libc::SIGINT, carry_on as *const () as libc::sighandler_t) };
        let mut room = Self(Vec::new());
        for setting in
            ["ipv4", "ipv6"].map(|family| format!("net/{family}/neigh/default/gc_thresh3"))
        {
            let old = fs::read_to_string(Path::new("/proc/sys").join(&setting)).unwrap_or_default();
            if old.trim().parse().is_ok_and(|old: u32| old < Self::ENTRIES) {
                eprintln!("xtask: raising {setting} to {} while the tests run", Self::ENTRIES);
                as_root("sysctl")?
                    .arg("--quiet")
                    .arg(format!("{setting}={}", Self::ENTRIES))
                    .run()?;
                room.0.push(format!("{setting}={}", old.trim()));
            }
        }
        Ok(room)
    }
}

impl Drop for NeighbourRoom {
    fn drop(&mut self) {
        for setting in &self.0 {
            if let Err(error) =
                as_root("sysctl").and_then(|mut it| it.args(["--quiet", setting]).run())
            {
                eprintln!("xtask: cannot restore {setting}: {error}");
            }
        }
    }
}
