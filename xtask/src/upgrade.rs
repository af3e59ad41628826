//! The test beside released builds, which are made from the repository's own history.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::setup;
use crate::shell::{Run, cargo, cargo_with_root, clean_command, scratch};

/// Every commit that has been released.
const RELEASES: &[&str] = &["f7b0c80"];

pub(crate) fn test(args: &[String]) -> Result<()> {
    setup::packages(&[setup::BUILD, setup::DEMO, &[setup::IPROUTE, setup::ETHTOOL]])?;
    for release in RELEASES {
        let (program, folder) =
            (scratch("releases").join(release), scratch("release-source").join(release));
        if program.exists() {
            continue;
        }
        eprintln!("xtask: building the release {release}, which takes a few minutes");
        fs::create_dir_all(&folder)?;
        let archive = folder.join("source.tar");
        clean_command("git")
            .args(["archive", release, "--output"])
            .arg(&archive)
            .run()
            .context("this needs a clone with the project's history")?;
        Command::new("tar").arg("-xf").arg(&archive).current_dir(&folder).run()?;
        cargo("build")
            .args(["--release", "--locked", "--bin", "arppath", "--target-dir", "target"])
            .env_remove("ARPPATH_EBPF_OBJECT")
            .current_dir(&folder)
            .run()?;
        fs::create_dir_all(scratch("releases"))?;
        fs::rename(folder.join("target/release/arppath"), program)?;
        // The linters would find its configuration.
        fs::remove_dir_all(folder)?;
    }
    cargo_with_root("test")?.args(["--test", "upgrade", "--"]).args(args).run()
}
