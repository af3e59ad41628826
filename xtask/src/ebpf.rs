//! Builds the eBPF objects: with Debian 12's compiler, or elsewhere with a rustup nightly.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::setup::{self, Package};
use crate::shell::{Run, cargo, clean_command, on_path, root, scratch};

const TARGET: &str = "bpfel-unknown-none";
const LINKER: &str = "bpf-linker@0.13.0";

/// Each of these features makes an object of its own.
const KINDS: [&str; 2] = ["openflow", "p4"];

const DEBIAN_TOOLCHAIN: &[Package] = &[
    ("libstd-rust-web-dev-bpf", ""),
    ("llvm-22-dev", ""),
    ("rust-web-clippy", ""),
    ("rustc-web", ""),
];

const FLAGS: &[&str] = &[
    // Version 3 of the instruction set has compare-and-swap.
    "-Ctarget-cpu=v3",
    "-Cdebuginfo=2",
    "-Clink-arg=--btf",
    "-Clink-arg=--emit=llvm-ir",
    // Inline everything: a BPF call passes five registers and returns one.
    "-Cllvm-args=-inline-threshold=100000",
    "-Clink-arg=--llvm-args=--inline-threshold=100000",
];

pub(crate) struct Objects {
    pub(crate) switch: PathBuf,
    pub(crate) openflow: PathBuf,
    pub(crate) p4: PathBuf,
    pub(crate) cable: PathBuf,
}

/// Builds the objects among Cargo's output, and leaves the committed ones alone.
pub(crate) fn build() -> Result<Objects> {
    // In one folder, each would overwrite the other and be built again every time.
    toolchain("build", "ebpf")?.arg("--examples").run()?;
    for kind in KINDS {
        toolchain("build", &format!("ebpf-{kind}"))?.args(["--features", kind]).run()?;
    }
    let built = |folder, file| scratch(folder).join(TARGET).join("release").join(file);
    Ok(Objects {
        switch: compile(&built("ebpf", "libarppath_ebpf.so"), "arppath")?,
        openflow: compile(&built("ebpf-openflow", "libarppath_ebpf.so"), "openflow")?,
        p4: compile(&built("ebpf-p4", "libarppath_ebpf.so"), "p4")?,
        cable: compile(&built("ebpf", "examples/libcable.so"), "cable")?,
    })
}

/// Compiles the linker's optimised LLVM IR.
///
/// Where a value is unused on some path, as that of a `None` is, LLVM leaves its register unset and
/// may still copy it. The verifier refuses that, so such values are made zero first.
fn compile(ir: &Path, name: &str) -> Result<PathBuf> {
    let [defined, object] =
        ["ll", "bpf.o"].map(|kind| scratch("ebpf").join(format!("{name}.{kind}")));
    let mut text = fs::read_to_string(ir)?;
    if env::var_os("ARPPATH_EBPF_LINES").is_none() {
        text = without_source_lines(&text);
    }
    fs::write(
        &defined,
        ["[ undef, %", "[ poison, %"]
            .iter()
            .fold(text, |text, unset| text.replace(unset, "[ zeroinitializer, %")),
    )?;
    let llc = if setup::is_debian_12() { "llc-22".into() } else { nightly_tool("llc")? };
    clean_command(llc)
        .args(["-O2", "-mcpu=v3", "-filetype=obj", "-bpf-disable-trap-unreachable", "-o"])
        .args([&object, &defined])
        .run()?;
    Ok(object)
}

/// The table of source lines is most of the object, and reading it a sixth of a switch's start-up.
/// LLVM insists on the place of each call.
fn without_source_lines(ir: &str) -> String {
    let strip = |line: &str| {
        let is_call = line.contains("call ") && line.contains(" @") && !line.contains(" @llvm.");
        match line.split_once(", !dbg !").filter(|_| line.starts_with(' ') && !is_call) {
            Some((before, after)) => {
                format!("{before}{}\n", after.trim_start_matches(|it: char| it.is_ascii_digit()))
            }
            None => format!("{line}\n"),
        }
    };
    ir.lines().filter(|line| !line.trim_start().starts_with("#dbg_")).map(strip).collect()
}

fn nightly_tool(name: &str) -> Result<PathBuf> {
    let libraries = Command::new("rustc").args(["+nightly", "--print", "target-libdir"]).read();
    let tool = libraries.map(|folder| Path::new(&folder).with_file_name("bin").join(name));
    tool.filter(|tool| tool.exists())
        .context("run: rustup component add llvm-tools --toolchain nightly")
}

/// Replaces the committed objects and their digest.
pub(crate) fn install() -> Result<()> {
    let (folder, Objects { switch, openflow, p4, .. }) =
        (root().join("arppath-user/ebpf"), build()?);
    for built in [switch, openflow, p4] {
        let object = folder.join(built.file_name().unwrap_or_default());
        fs::write(&object, fs::read(built)?)?;
        // DWARF is most of the file, and the kernel reads only BTF.
        if let Some(strip) = ["llvm-strip-22", "llvm-strip"].into_iter().find(|it| on_path(it)) {
            Command::new(strip).arg("--strip-debug").arg(&object).run()?;
        }
    }
    fs::write(folder.join("sources.sha256"), crate::digest::of_sources(root())?.0 + "\n")?;
    Ok(())
}

pub(crate) fn clippy() -> Result<()> {
    let deny = ["--", "--deny", "warnings"];
    toolchain("clippy", "ebpf")?.arg("--examples").args(deny).run()?;
    KINDS.iter().try_for_each(|kind| {
        toolchain("clippy", "ebpf")?.args(["--features", kind]).args(deny).run()
    })
}

fn toolchain(subcommand: &str, folder: &str) -> Result<Command> {
    let mut command =
        if setup::is_debian_12() { debian(subcommand)? } else { nightly(subcommand)? };
    command
        .current_dir(root().join("arppath-ebpf"))
        .args(["--release", "--locked", "--lib", "--target", TARGET, "--target-dir"])
        .arg(scratch(folder))
        .env("CARGO_ENCODED_RUSTFLAGS", flags()?.join("\x1f"));
    Ok(command)
}

fn debian(subcommand: &str) -> Result<Command> {
    setup::packages(&[setup::BUILD, DEBIAN_TOOLCHAIN])?;
    if !on_path("bpf-linker") {
        eprintln!("xtask: installing {LINKER} with cargo, which takes a few minutes");
        let llvm = Command::new("llvm-config-22").arg("--prefix").read();
        cargo("install")
            .args([LINKER, "--locked", "--no-default-features", "--features", "llvm-22"])
            .env("LLVM_PREFIX", llvm.context("llvm-config-22 does not run")?)
            .run()?;
    }
    let mut command =
        clean_command(if subcommand == "clippy" { "/usr/bin/cargo-clippy" } else { "cargo" });
    // rustup points this at its own compiler's libraries.
    command.arg(subcommand).env_remove("LD_LIBRARY_PATH");
    command.env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1").env("SYSROOT", "/usr");
    Ok(command)
}

fn nightly(subcommand: &str) -> Result<Command> {
    let sysroot = Command::new("rustc").args(["+nightly", "--print", "sysroot"]).read();
    ensure!(
        on_path("bpf-linker")
            && sysroot.is_some_and(|at| Path::new(&at).join("lib/rustlib/src").exists()),
        "building the eBPF object needs a nightly compiler and bpf-linker:\n  \
         rustup toolchain install nightly --component rust-src,clippy,llvm-tools\n  cargo install {LINKER}"
    );
    let mut command = cargo("+nightly");
    command.args([subcommand, "-Zbuild-std=core"]);
    Ok(command)
}

/// The flags, and those that keep the builder's folders out of the object.
fn flags() -> Result<Vec<String>> {
    let mut flags: Vec<String> = FLAGS.iter().map(ToString::to_string).collect();
    let mut hide =
        |folder: &Path| flags.push(format!("--remap-path-prefix={}=.", folder.display()));
    hide(root());
    let cargo_home = PathBuf::from(env::var_os("CARGO_HOME").context("CARGO_HOME is not set")?);
    for registry in fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten() {
        hide(&registry?.path());
    }
    Ok(flags)
}
