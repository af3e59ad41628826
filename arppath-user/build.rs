//! Picks the eBPF object to embed, and refuses one that is older than its sources.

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

    // `cargo xtask test` names the object that it has just built.
    println!("cargo::rerun-if-env-changed=ARPPATH_EBPF_OBJECT");
    let object =
        env::var_os("ARPPATH_EBPF_OBJECT").map_or(here.join("ebpf/arppath.bpf.o"), PathBuf::from);
    println!("cargo::rustc-env=ARPPATH_EBPF_PATH={}", object.display());

    let watch = |path: &Path| println!("cargo::rerun-if-changed={}", path.display());
    sources.iter().chain([&recorded, &object]).for_each(|path| watch(path));
    Ok(())
}
