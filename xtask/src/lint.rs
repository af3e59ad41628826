//! Formatters, linters and type checkers.

use std::process::Command;

use anyhow::Result;

use crate::shell::{Run, cargo, clean_command, scratch};
use crate::{ebpf, setup};

const FUZZ: &str = ".fuzz/Cargo.toml";
const PYTHON_TOOLS: [&str; 2] = ["ruff==0.14.0", "mypy==1.18.2"];

pub(crate) fn run() -> Result<()> {
    setup::packages(&[setup::BUILD, setup::PYTHON])?;
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if cargo(subcommand).arg("--version").read().is_none() {
            eprintln!("xtask: installing {component} with rustup");
            Command::new("rustup").args(["component", "add", component]).run()?;
        }
    }
    cargo("fmt").args(["--all", "--check"]).run()?;
    for outsider in ["arppath-ebpf/Cargo.toml", FUZZ] {
        cargo("fmt").args(["--check", "--manifest-path", outsider]).run()?;
    }
    cargo("clippy").args(["--manifest-path", FUZZ, "--", "--deny", "warnings"]).run()?;
    cargo("clippy").args(["--workspace", "--all-targets", "--", "--deny", "warnings"]).run()?;
    ebpf::clippy()?;
    python()
}

fn python() -> Result<()> {
    let venv = scratch("venv");
    let tool = |name: &str| clean_command(venv.join("bin").join(name));
    if tool("mypy").arg("--version").read().is_none() {
        eprintln!("xtask: installing {} in {}", PYTHON_TOOLS.join(" and "), venv.display());
        Command::new("python3").args(["-m", "venv"]).arg(&venv).run()?;
        tool("pip").args(["install", "--quiet"]).args(PYTHON_TOOLS).run()?;
    }
    tool("ruff").arg("check").run()?;
    tool("ruff").args(["format", "--check"]).run()?;
    tool("mypy").run()
}
