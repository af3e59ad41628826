//! A pinned switch's folder: `v<format>/<hook>/` holds its maps, and a link for each port.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use arppath_common::layout::VERSION;
use arppath_common::{PortId, Settings};
use aya::maps::MapInfo;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::Hook;

#[derive(Clone, Debug)]
pub(crate) struct Pins {
    /// The folder of this format and hook.
    pub(crate) folder: PathBuf,
}

impl Pins {
    /// The hook of the switch that is pinned in `root`, if one is.
    pub(crate) fn find(root: &Path, name: &str) -> Result<Option<Hook>> {
        let current = format!("v{VERSION}");
        for entry in fs::read_dir(root).into_iter().flatten() {
            let found = entry?.file_name();
            ensure!(
                found == *current,
                "the pinned state in {} has format {}, and this arppath reads {current}; \
                 run the arppath that made it, or discard it with: arppath clean --name {name}",
                root.display(),
                found.display()
            );
        }
        Ok([Hook::Xdp, Hook::Tc].into_iter().find(|&hook| Self::at(root, hook).folder.exists()))
    }

    fn at(root: &Path, hook: Hook) -> Self {
        Self { folder: root.join(format!("v{VERSION}/{hook}")) }
    }

    /// Fails unless `root` is on a BPF filesystem, or would be if it existed.
    pub(crate) fn check_filesystem(root: &Path) -> Result<()> {
        let mount = root.ancestors().find(|folder| folder.exists()).unwrap_or(root);
        ensure!(
            statfs(mount)?.filesystem_type() == BPF_FS_MAGIC,
            "--pin needs a BPF filesystem, and {} is not on one; mount it with: mount -t bpf bpf /sys/fs/bpf \
             (`ip netns exec` hides that mount, and `nsenter --net` does not)",
            mount.display()
        );
        Ok(())
    }

    /// Makes the folder, or checks that what is in it can be used with `settings`.
    pub(crate) fn open(root: &Path, hook: Hook, settings: &Settings) -> Result<Self> {
        let pins = Self::at(root, hook);
        fs::create_dir_all(&pins.folder)
            .with_context(|| format!("cannot make {}", pins.folder.display()))?;
        ensure!(
            MapInfo::from_pin(pins.folder.join("TABLE"))
                .map_or(true, |table| table.max_entries() == settings.buckets()),
            "the pinned table has another size than {}; give the --table-size that it was made with, \
             or discard it with `arppath clean`",
            settings.table_size
        );
        Ok(pins)
    }

    pub(super) fn link(&self, port: PortId, program: &str) -> PathBuf {
        self.folder.join(format!("{port}-{program}"))
    }

    /// Removes a switch's pins, of any format, which detaches its programs. Nothing else is touched.
    pub(crate) fn remove(root: &Path) -> Result<()> {
        if Self::check_filesystem(root).is_err() {
            return Ok(());
        }
        let is_format =
            |name: &str| name.strip_prefix('v').is_some_and(|number| number.parse::<u32>().is_ok());
        for entry in fs::read_dir(root).into_iter().flatten().flatten() {
            if entry.file_name().to_str().is_some_and(is_format) {
                fs::remove_dir_all(entry.path())
                    .with_context(|| format!("cannot remove {}", entry.path().display()))?;
            }
        }
        // This fails, rightly, if someone else has put something there.
        let _ = fs::remove_dir(root);
        Ok(())
    }
}
