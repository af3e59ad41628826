//! The maps that the agent shares with the kernel, mapped into its own memory.

use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arppath_common::{Bucket, Datapath, Key, Switch};
use aya::Ebpf;
use aya::maps::Map;
use memmap2::{MmapOptions, MmapRaw};

/// The very memory that the eBPF programs use, so the agent changes it as atomically as they do.
#[derive(Clone, Debug)]
pub struct Tables(Arc<[MmapRaw; 2]>);

impl Tables {
    pub(super) fn map(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self(Arc::new([
            map_array::<Switch>(ebpf, "SWITCH")?,
            map_array::<Bucket>(ebpf, "TABLE")?,
        ])))
    }
}

fn map_array<T>(ebpf: &Ebpf, name: &str) -> Result<MmapRaw> {
    let Some(Map::Array(map)) = ebpf.map(name) else { bail!("the eBPF object lacks {name}") };
    let info = map.info()?;
    ensure!(
        info.value_size() as usize == size_of::<T>(),
        "the map {name} has another layout than this arppath"
    );
    let len = info.max_entries() as usize * size_of::<T>();
    MmapOptions::new()
        .len(len)
        .map_raw(&map.fd().as_fd())
        .with_context(|| format!("cannot map {name}"))
}

impl Datapath for Tables {
    fn switch(&self) -> &Switch {
        // SAFETY: the mapping is one `Switch`, which is all atomics and so valid with any bits.
        unsafe { &*self.0[0].as_ptr().cast() }
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        let table = &self.0[1];
        // SAFETY: as above, for each `Bucket`.
        let buckets = unsafe {
            std::slice::from_raw_parts(table.as_ptr().cast(), table.len() / size_of::<Bucket>())
        };
        buckets.get(index as usize)
    }

    /// Only the control logic runs the pipeline here, and it looks for new hosts by itself.
    fn notify_new_host(&self, _: Key) {}
}
