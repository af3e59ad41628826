//! The digest that ties the committed eBPF object to its sources. Shared by build.rs and xtask.

use std::path::{Path, PathBuf};
use std::{fs, io};

use sha2::{Digest, Sha256};

const SOURCES: [&str; 6] = [
    "arppath-common/src",
    "crates/arppath-flows/src",
    "crates/arppath-v1model/src",
    "arppath-ebpf/src",
    "arppath-ebpf/Cargo.toml",
    "arppath-ebpf/Cargo.lock",
];

/// The digest in hexadecimal, and the paths that it covers.
pub(crate) fn of_sources(root: &Path) -> io::Result<(String, [PathBuf; 6])> {
    let mut digest = Sha256::new();
    let paths = SOURCES.map(|source| root.join(source));
    paths.iter().try_for_each(|path| add(&mut digest, path))?;
    Ok((format!("{:x}", digest.finalize()), paths))
}

fn add(digest: &mut Sha256, path: &Path) -> io::Result<()> {
    if path.is_file() {
        digest.update(Sha256::digest(fs::read(path)?));
        return Ok(());
    }
    let mut children =
        fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    children.retain(|child| child.is_dir() || child.extension().is_some_and(|end| end == "rs"));
    children.sort();
    children.iter().try_for_each(|child| add(digest, child))
}
