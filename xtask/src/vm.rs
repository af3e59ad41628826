//! The test on the oldest kernel, which is unpacked among Cargo's output and not installed.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::setup::{self, Package};
use crate::shell::{Run, as_root, cargo_with_root, scratch};

const TOOLS: &[Package] =
    &[("busybox", ""), ("cpio", ""), ("kmod", ""), ("qemu-system-x86", ""), ("systemd", "")];
const KERNEL: &str = "linux-image-amd64";

pub(crate) fn test(args: &[String]) -> Result<()> {
    ensure!(
        setup::is_debian_12() && cfg!(target_arch = "x86_64"),
        "the test in a virtual machine needs Debian 12 on x86-64, for its kernel"
    );
    setup::packages(&[setup::BUILD, &[setup::IPROUTE, setup::ETHTOOL, setup::DNSMASQ], TOOLS])?;
    let (folder, draft) = (scratch("vm-kernel"), scratch("vm-kernel.draft"));
    if !folder.exists() {
        eprintln!("xtask: fetching Debian's kernel into {}", folder.display());
        as_root("apt-get")?.args(["update", "--quiet"]).run()?;
        let depends =
            Command::new("apt-cache").args(["depends", KERNEL]).read().unwrap_or_default();
        let package = depends
            .split_whitespace()
            .find(|word| word.starts_with("linux-image-6.1."))
            .context("Debian offers no Linux 6.1")?;
        // A run that was cut short may have left one.
        let _ = fs::remove_dir_all(&draft);
        fs::create_dir_all(&draft)?;
        let script = "apt-get download --quiet \"$0\"; dpkg-deb --extract ./*.deb .; rm ./*.deb; /sbin/depmod --basedir . \"$(ls lib/modules)\"";
        Command::new("sh").args(["-ec", script, package]).current_dir(&draft).run()?;
        fs::rename(draft, &folder)?;
    }
    cargo_with_root("test")?.args(["--test", "vm", "--"]).args(args).run()
}
