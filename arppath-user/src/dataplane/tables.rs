//! The maps that the agent shares with the kernel, mapped into its own memory.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use arppath_common::lanes::Lanes;
use arppath_common::layout::RuleWords;
use arppath_common::networks::Alias;
use arppath_common::rules::RuleMemory;
use arppath_common::snooping::Groups;
use arppath_common::telemetry::Sample;
use arppath_common::{
    BindingBucket, Bucket, Datapath, Frame, Instant, Key, MacAddr, PortId, Switch,
};
use aya::Ebpf;
use aya::maps::{Array, ArrayOfMaps, HashMap, IterableMap, Map, MapData};
use memmap2::{MmapOptions, MmapRaw};

pub(super) const MMAPABLE: u32 = 1 << 10;
const RULE_MEMORY: &str = "RULE_MEMORY";

/// The very memory that the eBPF programs use, so the agent changes it as atomically as they do.
#[derive(Clone, Debug)]
pub struct Tables(Arc<Mappings>);

#[derive(Debug)]
struct Mappings {
    switch: MmapRaw,
    table: MmapRaw,
    bindings: MmapRaw,
    /// The object for OpenFlow has neither.
    lanes: Option<MmapRaw>,
    groups: Option<MmapRaw>,
    aliases: Mutex<HashMap<MapData, u64, u64>>,
    rules: OnceLock<MmapRaw>,
    /// Where the programs look for the rules' map.
    rules_slot: Mutex<ArrayOfMaps<MapData>>,
    rules_pin: Option<PathBuf>,
}

impl Tables {
    pub(super) fn map(ebpf: &mut Ebpf, pins: Option<&Path>) -> Result<Self> {
        let array = |name| match ebpf.map(name) {
            Some(Map::Array(map)) => Ok(map),
            _ => bail!("the eBPF object lacks {name}"),
        };
        let mappings = Mappings {
            switch: map_array::<Switch>(array("SWITCH")?, "SWITCH")?,
            table: map_array::<Bucket>(array("TABLE")?, "TABLE")?,
            bindings: map_array::<BindingBucket>(array("BINDINGS")?, "BINDINGS")?,
            lanes: array("LANES").ok().map(|it| map_array::<Lanes>(it, "LANES")).transpose()?,
            groups: array("LISTENERS")
                .ok()
                .map(|it| map_array::<Groups>(it, "LISTENERS"))
                .transpose()?,
            aliases: Mutex::new(
                ebpf.take_map("ALIASES").context("the eBPF object lacks ALIASES")?.try_into()?,
            ),
            rules: OnceLock::new(),
            rules_slot: Mutex::new(
                ebpf.take_map("RULES").context("the eBPF object lacks RULES")?.try_into()?,
            ),
            rules_pin: pins.map(|folder| folder.join(RULE_MEMORY)),
        };
        if let Some(pin) = mappings.rules_pin.as_ref().filter(|pin| pin.exists()) {
            let mapping = map_array::<RuleMemory>(&MapData::from_pin(pin)?, RULE_MEMORY)?;
            mappings.rules.get_or_init(|| mapping);
        }
        Ok(Self(Arc::new(mappings)))
    }

    /// The memory for rules, which the first call makes.
    pub fn rule_memory(&self) -> Result<&RuleMemory> {
        let mut slot = self.0.rules_slot.lock().unwrap_or_else(PoisonError::into_inner);
        if self.rules().is_none() {
            let array = Array::<_, RuleWords>::create(1, MMAPABLE)
                .context("cannot make the map for rules")?;
            let mapping = map_array::<RuleMemory>(array.map(), RULE_MEMORY)?;
            slot.set(0, array.map(), 0)?;
            self.0.rules_pin.iter().try_for_each(|pin| array.map().pin(pin))?;
            self.0.rules.get_or_init(|| mapping);
        }
        self.rules().context("the rules have no memory")
    }
}

pub(super) fn map_array<T>(map: &MapData, name: &str) -> Result<MmapRaw> {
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

/// # Safety
/// The mapping must be an array of `T`, which must be valid with any bits.
unsafe fn element<T>(array: &MmapRaw, index: u32) -> Option<&T> {
    // SAFETY: as the caller says.
    unsafe { std::slice::from_raw_parts(array.as_ptr().cast(), array.len() / size_of::<T>()) }
        .get(index as usize)
}

impl Datapath for Tables {
    fn switch(&self) -> &Switch {
        // SAFETY: the mapping is one `Switch`, which is all atomics and so valid with any bits.
        unsafe { &*self.0.switch.as_ptr().cast() }
    }

    fn bucket(&self, index: u32) -> Option<&Bucket> {
        // SAFETY: as above, for each `Bucket`.
        unsafe { element(&self.0.table, index) }
    }

    fn bindings(&self, index: u32) -> Option<&BindingBucket> {
        // SAFETY: as above, for each `BindingBucket`.
        unsafe { element(&self.0.bindings, index) }
    }

    fn lanes(&self) -> Option<&Lanes> {
        // SAFETY: as above.
        unsafe { element(self.0.lanes.as_ref()?, 0) }
    }

    fn groups(&self) -> Option<&Groups> {
        // SAFETY: as above.
        unsafe { element(self.0.groups.as_ref()?, 0) }
    }

    fn alias(&self, key: Alias) -> Option<MacAddr> {
        self.0.aliases.lock().ok()?.get(&key.0, 0).ok().map(MacAddr::from_bits)
    }

    fn set_alias(&self, key: Alias, mac: Option<MacAddr>) -> bool {
        self.0.aliases.lock().is_ok_and(|mut aliases| match mac {
            Some(mac) => aliases.insert(key.0, mac.bits(), 0).is_ok(),
            None => aliases.remove(&key.0).is_ok(),
        })
    }

    fn clock(&self, _: Instant) -> Instant {
        super::now()
    }

    fn rules(&self) -> Option<&RuleMemory> {
        // SAFETY: as above, for the `RuleMemory`.
        self.0.rules.get().map(|mapping| unsafe { &*mapping.as_ptr().cast() })
    }

    /// Only the control logic runs the pipeline here, and it looks for new hosts by itself.
    fn notify_new_host(&self, _: Key) {}

    /// And it takes no samples.
    fn notify_sample(&self, _: &impl Frame, _: PortId, _: Sample) {}
}
