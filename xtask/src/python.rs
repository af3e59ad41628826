//! Python environments, among Cargo's output.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::setup;
use crate::shell::{Run, clean_command, scratch};

/// A name, and the packages.
pub(crate) struct Environment(&'static str, &'static [&'static str]);

/// Later versions have no manager command.
pub(crate) const OS_KEN: Environment = Environment("osken", &["os-ken==3.1.1"]);

pub(crate) const LINT: Environment = Environment("lint", &["ruff==0.14.0", "mypy==1.18.2"]);

/// finsy's descriptors of P4Runtime clash with the shell's, and Faucet has an os-ken of its own.
pub(crate) const CLIENTS: [Environment; 6] = [
    Environment("browser", &["playwright==1.66.1", "openapi-spec-validator==0.9.0"]),
    Environment("faucet", &["faucet==1.10.12"]),
    Environment("finsy", &["finsy==0.30.0", "prometheus-client==0.23.1"]),
    OS_KEN,
    Environment("rest", &["schemathesis==4.32.5"]),
    Environment(
        "shell",
        &[
            "p4runtime-shell==0.0.6",
            "p4runtime==1.4.1",
            "protobuf==3.20.3",
            "ptf==0.12.0",
            "pygnmi==0.8.15",
            "scapy==2.8.0",
        ],
    ),
];

impl Environment {
    /// The folder of its programs, which are installed first if need be.
    pub(crate) fn programs(&self) -> Result<PathBuf> {
        let (folder, wanted) = (scratch(&format!("venv-{}", self.0)), self.1.join(" "));
        let receipt = folder.join("installed");
        if fs::read_to_string(&receipt).ok().as_ref() != Some(&wanted) {
            setup::packages(&[setup::PYTHON])?;
            eprintln!("xtask: installing {wanted} in {}", folder.display());
            Command::new("python3").args(["-m", "venv", "--clear"]).arg(&folder).run()?;
            clean_command(folder.join("bin/pip"))
                .args(["install", "--quiet"])
                .args(self.1)
                .run()?;
            fs::write(receipt, wanted)?;
        }
        Ok(folder.join("bin"))
    }
}
