//! Running other programs.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

pub(crate) trait Run {
    /// Runs the command, and fails if it does.
    fn run(&mut self) -> Result<()>;

    /// The command's trimmed output, if it starts and succeeds.
    fn read(&mut self) -> Option<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status =
            self.status().with_context(|| format!("cannot start {:?}", self.get_program()))?;
        let words: Vec<_> = self.get_args().map(|word| word.to_string_lossy()).collect();
        ensure!(
            status.success(),
            "{} {} ended with {status}",
            self.get_program().display(),
            words.join(" ")
        );
        Ok(())
    }

    fn read(&mut self) -> Option<String> {
        let output = self.stderr(Stdio::null()).output().ok()?;
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }
}

/// The top of the repository.
pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

/// A folder of ours among Cargo's build output.
pub(crate) fn scratch(name: &str) -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into())).join(name)
}

/// A command without the variables that `cargo run` set for xtask. Some build scripts watch them,
/// and would run again whenever Cargo is next called by hand.
pub(crate) fn clean_command(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command.current_dir(root());
    command
}

pub(crate) fn cargo(subcommand: &str) -> Command {
    let mut command = clean_command("cargo");
    command.arg(subcommand);
    command
}

/// Cargo builds as the user, and runs what it built as root. That gets a PID namespace of its
/// own, so that nothing which it starts can outlive it. `timeout` is the first process there, since
/// one with no signal handlers would ignore Ctrl-C.
pub(crate) fn cargo_with_root(subcommand: &str) -> Result<Command> {
    let mut runner =
        "unshare --pid --fork --kill-child --mount-proc timeout --foreground 3h".to_owned();
    if needs_sudo()? {
        eprintln!("xtask: loading eBPF programs and making namespaces needs root; using sudo");
        runner.insert_str(0, "sudo --preserve-env=ARPPATH_TEST_TOPOLOGY ");
    }
    let mut command = cargo(subcommand);
    command.arg("--config").arg(format!("target.'cfg(unix)'.runner = '{runner}'"));
    Ok(command)
}

pub(crate) fn as_root(program: &str) -> Result<Command> {
    let mut command = Command::new(if needs_sudo()? { "sudo" } else { "env" });
    command.args(["DEBIAN_FRONTEND=noninteractive", program]);
    Ok(command)
}

fn needs_sudo() -> Result<bool> {
    if fs::metadata("/proc/self").context("cannot read /proc")?.uid() == 0 {
        return Ok(false);
    }
    ensure!(on_path("sudo"), "this task needs root, and sudo is missing; run it as root");
    Ok(true)
}

/// Whether a program is on the user's or the administrator's path.
pub(crate) fn on_path(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).chain(["/usr/sbin".into()]).any(|folder| folder.join(program).exists())
}
