//! The files by which a named switch is found: its lock, its socket and its journal.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use arppath_service::stored::run_dir;

pub(crate) fn create_run_dir() -> Result<PathBuf> {
    let folder = run_dir();
    DirBuilder::new().recursive(true).mode(0o700).create(&folder).with_context(|| {
        format!(
            "cannot make {}; run as root, or set ARPPATH_RUN_DIR to another folder",
            folder.display()
        )
    })?;
    Ok(folder)
}

pub(crate) const SOCKET: &str = "sock";
/// An OpenFlow switch's socket, where `ovs-ofctl` looks for one.
pub(crate) const MANAGEMENT: &str = "mgmt";
pub(crate) const JOURNAL: &str = "journal";
pub(crate) const RULES: &str = "rules";
pub(crate) const HOSTS: &str = "hosts";
pub(crate) const ELECTION: &str = "election";
pub(crate) const PROGRAM: &str = "p4";
const LOCK: &str = "lock";

pub(crate) fn path(name: &str, kind: &str) -> PathBuf {
    run_dir().join(format!("{name}.{kind}"))
}

/// The names that have a file of this kind, sorted.
pub(crate) fn names(kind: &str) -> Result<Vec<String>> {
    let entries = match fs::read_dir(run_dir()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries
            .with_context(|| format!("cannot read {}, which is for root", run_dir().display()))?,
    };
    let name = |entry: fs::DirEntry| {
        Some(entry.file_name().to_str()?.strip_suffix(kind)?.strip_suffix('.')?.to_owned())
    };
    let mut names: Vec<_> = entries.flatten().filter_map(name).collect();
    names.sort();
    Ok(names)
}

/// Every name that a switch has left a file under.
pub(crate) fn known_names() -> Result<Vec<String>> {
    Ok([names(LOCK)?, names(JOURNAL)?, names(HOSTS)?].concat())
}

/// Keeps other switches from taking any interface, for as long as the result lives.
pub(crate) fn lock_interfaces() -> Result<File> {
    let folder = create_run_dir()?;
    let locked = File::open(&folder).and_then(|file| file.lock().map(|()| file));
    locked.with_context(|| format!("cannot lock {}", folder.display()))
}

/// The sole right to a name. The kernel releases it however the process ends.
#[derive(Debug)]
pub(crate) struct Instance {
    name: String,
    _lock: File,
}

impl Instance {
    /// Takes the name, unless a running switch has it.
    pub(crate) fn take(name: &str) -> Result<Option<Self>> {
        create_run_dir()?;
        let path = path(name, LOCK);
        loop {
            let lock =
                File::create(&path).with_context(|| format!("cannot make {}", path.display()))?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
                // The last holder may have removed the file between our opening and locking it.
                Ok(())
                    if fs::metadata(&path).ok().map(|now| now.ino())
                        != Some(lock.metadata()?.ino()) => {}
                Ok(()) => return Ok(Some(Self { name: name.into(), _lock: lock })),
            }
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        for kind in [SOCKET, MANAGEMENT, LOCK] {
            // There may be no socket, and a file that stays does no harm.
            let _ = fs::remove_file(path(&self.name, kind));
        }
    }
}
