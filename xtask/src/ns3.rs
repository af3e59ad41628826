//! The ns-3 module, and the experiments.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::setup::{self, Package};
use crate::shell::{Run, cargo, cargo_with_root, clean_command, root, scratch};

const NS3: &[Package] = &[("libns3-dev", "/usr/include/ns3")];
const LINTERS: &[Package] = &[("clang-format", "clang-format"), ("clang-tidy", "clang-tidy")];
const MODULE: &str = "integrations/ns3";

fn make() -> Command {
    let mut command = clean_command("make");
    command.args(["--silent", "--directory", MODULE]);
    command
}

fn files(folder: &str) -> Result<Vec<PathBuf>> {
    fs::read_dir(root().join(MODULE).join(folder))?.map(|entry| Ok(entry?.path())).collect()
}

/// Builds some of the module's programs, or all, and gives their folder.
pub(crate) fn build(programs: &[&str]) -> Result<PathBuf> {
    build_with(&mut make(), programs)
}

/// Builds a program from outside the module, and gives its path.
pub(crate) fn build_own(source: &Path) -> Result<PathBuf> {
    let name = source.file_stem().unwrap_or_default().to_string_lossy();
    Ok(build_with(make().env("SOURCES", source), &[&name])?.join(&*name))
}

fn build_with(make: &mut Command, programs: &[&str]) -> Result<PathBuf> {
    setup::packages(&[setup::BUILD, NS3])?;
    cargo("build").args(["--release", "--package", "arppath-c"]).run()?;
    eprintln!("xtask: building the ns-3 module");
    let folder = scratch("ns3");
    make.arg(format!("--jobs={}", std::thread::available_parallelism()?))
        .args(programs.iter().map(|name| folder.join(name)))
        .env("OUT", &folder)
        .env("RUST_LIBRARY", scratch("release/libarppath_c.a"))
        .run()?;
    Ok(folder)
}

pub(crate) fn example(name: &str, args: &[String]) -> Result<()> {
    let mut known: Vec<_> = files("examples")?
        .iter()
        .filter_map(|it| Some(it.file_stem()?.to_str()?.to_owned()))
        .collect();
    known.sort();
    ensure!(
        known.iter().any(|it| it == name),
        "there is no example {name:?}; there are: {}",
        known.join(", ")
    );
    Command::new(build(&[name])?.join(name)).args(args).run()
}

pub(crate) fn experiment(args: &[String]) -> Result<()> {
    let is_one_of = |names: &[&str]| args.iter().any(|arg| names.contains(&arg.as_str()));
    setup::packages(&[setup::BUILD])?;
    let mut command = if is_one_of(&["mesh", "vl2"]) {
        setup::packages(&[&[setup::IPROUTE]])?;
        cargo_with_root("bench")?
    } else {
        cargo("bench")
    };
    command.args(["--bench", "experiments", "--"]).args(args);
    if is_one_of(&["spine-leaf", "hosts", "backbone"]) {
        command.arg("--scenario").arg(build(&["scenario"])?.join("scenario"));
    }
    // Cargo runs it in its package's folder.
    command.arg("--from").arg(std::env::current_dir()?).run()
}

pub(crate) fn lint() -> Result<()> {
    setup::packages(&[NS3, LINTERS])?;
    let mut sources =
        [files("src")?, files("examples")?, files("test")?, files("include/ns3")?].concat();
    clean_command("clang-format")
        .args([
            "--dry-run",
            "--Werror",
            "crates/arppath-c/include/arppath.h",
            "tests/upgrade/on_header.c",
        ])
        .args(&sources)
        .run()?;
    sources.retain(|it| it.extension().is_some_and(|ending| ending == "cc"));
    let flags = make().arg("flags").read().unwrap_or_default();
    Command::new("clang-tidy")
        .current_dir(root().join(MODULE))
        .arg("--quiet")
        .args(sources)
        .arg("--")
        .args(flags.split(' '))
        .run()
}
