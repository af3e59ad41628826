//! Picks the eBPF objects to embed, and refuses any that are older than their sources.

#[path = "ebpf/digest.rs"]
mod digest;

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let here = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").expect("Cargo sets this"));
    let (digest, sources) = digest::of_sources(&here.join(".."))?;
    let recorded = here.join("ebpf/sources.sha256");
    if fs::read_to_string(&recorded)?.trim() != digest {
        println!("cargo::error=the eBPF object is older than its sources; run: cargo xtask ebpf");
    }

    let watch = |path: &Path| println!("cargo::rerun-if-changed={}", path.display());
    sources.iter().chain([&recorded]).for_each(|path| watch(path));
    for (kind, name) in [("EBPF", "arppath"), ("OPENFLOW", "openflow"), ("P4", "p4")] {
        let committed = format!("ebpf/{name}.bpf.o");
        // `cargo xtask test` names the objects that it has just built.
        let variable = format!("ARPPATH_{kind}_OBJECT");
        println!("cargo::rerun-if-env-changed={variable}");
        let object = env::var_os(variable).map_or(here.join(committed), PathBuf::from);
        println!("cargo::rustc-env=ARPPATH_{kind}_PATH={}", object.display());
        watch(&object);
    }
    Ok(())
}
