//! The maps that one program has to itself.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use arppath_common::Word;
use arppath_p4::Memory;
use arppath_p4::state::{self, Mirror, Shelves};
use arppath_v1model::Traits;
use aya::maps::MapData;
use aya_obj::generated::{BPF_F_NO_PREALLOC, bpf_map_type};
use memmap2::{MmapOptions, MmapRaw};

use super::bpf::{Map, MapShape};
use super::link::{MapName, Template};
use super::shared::SharedMaps;
use crate::dataplane::Ring;
use crate::dataplane::tables::MMAPABLE;

/// The value of an array map of one element.
struct Words(MmapRaw);

impl Words {
    fn shape(count: usize) -> MapShape {
        MapShape {
            kind: bpf_map_type::BPF_MAP_TYPE_ARRAY as u32,
            key_len: 4,
            value_len: 8 * count.max(1) as u32,
            capacity: 1,
            flags: MMAPABLE,
        }
    }

    fn of(map: impl AsFd, count: usize) -> io::Result<Self> {
        MmapOptions::new().len(8 * count.max(1)).map_raw(&map.as_fd()).map(Self)
    }
}

impl AsRef<[Word]> for Words {
    fn as_ref(&self) -> &[Word] {
        // SAFETY: the mapping is aligned, and a word is valid with any bits.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }
}

/// A program's counters, meters and registers: those that are pinned here, or new ones.
pub(super) fn memory(words: usize, pin: Option<&Path>) -> Result<(MapData, Memory)> {
    let fits = |map: &MapData| map.info().is_ok_and(|it| it.value_size() as usize == 8 * words);
    let map = match pin.and_then(|it| MapData::from_pin(it).ok()).filter(fits) {
        Some(map) => map,
        None => MapData::from_fd(
            Map::create("P4_MEMORY", Words::shape(words))
                .context("cannot make the program's memory")?
                .fd,
        )?,
    };
    let words = Words::of(map.fd(), words)?;
    Ok((map, Memory::new(words)))
}

/// Makes each map when a program first refers to it.
pub(super) struct Maps<'a> {
    template: &'a Template,
    shared: &'a SharedMaps,
    memory: &'a MapData,
    shelves: Option<&'a Shelves>,
    /// The object's maps that this program never uses.
    idle: &'static [&'static str],
    own: HashMap<MapName, Map>,
}

impl<'a> Maps<'a> {
    pub(super) fn new(
        template: &'a Template,
        shared: &'a SharedMaps,
        memory: &'a MapData,
        shelves: Option<&'a Shelves>,
        traits: Traits,
        has_xdp: bool,
    ) -> Self {
        let idle: &[_] = match (shelves.is_some() && traits.has(Traits::COPIES), has_xdp) {
            (false, _) => &["P4_PARCELS", "P4_WAITING"],
            (true, false) => &["P4_PARCELS"],
            (true, true) => &[],
        };
        Self { template, shared, memory, shelves, idle, own: HashMap::new() }
    }

    pub(super) fn fd(&mut self, name: &MapName) -> Result<RawFd> {
        match name {
            MapName::Declared(name) if name == "P4_MEMORY" => {
                Ok(self.memory.fd().as_fd().as_raw_fd())
            }
            MapName::Declared(name) if self.shared.0.contains_key(name) => {
                Ok(self.shared.0[name].as_raw_fd())
            }
            _ => {
                let map = self.take(name)?;
                Ok(self.own.entry(name.clone()).or_insert(map).fd.as_raw_fd())
            }
        }
    }

    fn take(&mut self, name: &MapName) -> Result<Map> {
        let made = self.own.remove(name).map_or_else(|| self.make(name), Ok);
        made.with_context(|| format!("cannot make the map {name:?}"))
    }

    fn make(&self, name: &MapName) -> Result<Map> {
        let shelves = || self.shelves.context("the program has no tables");
        match name {
            MapName::Probes => {
                Ok(Map::create("P4_PROBES", Words::shape(shelves()?.probe_words as usize))?)
            }
            &MapName::Shelf(place) => {
                let state::Shelf { key_len, value_len, capacity } = shelves()?.all[place];
                let kind = bpf_map_type::BPF_MAP_TYPE_HASH as u32;
                // A value that is replaced is then not used again while a frame may be reading it.
                Ok(Map::create(
                    "P4_TABLES",
                    MapShape { kind, key_len, value_len, capacity, flags: BPF_F_NO_PREALLOC },
                )?)
            }
            MapName::Declared(name) => {
                let (_, it) = self
                    .template
                    .maps
                    .iter()
                    .find(|it| it.0 == *name)
                    .context("the object lacks it")?;
                let capacity =
                    if self.idle.contains(&name.as_str()) { 1 } else { it.max_entries() };
                let shape = MapShape {
                    kind: it.map_type(),
                    key_len: it.key_size(),
                    value_len: it.value_size(),
                    capacity,
                    flags: it.map_flags(),
                };
                let map = Map::create(name, shape)?;
                if name.starts_with(".rodata") {
                    map.set(&[0; 4], Some(it.data())).and_then(|()| map.freeze())?;
                }
                Ok(map)
            }
        }
    }

    /// Gives those that the agent goes on using.
    pub(super) fn finish(mut self) -> Result<(Ring, Option<Box<dyn Mirror>>)> {
        let ring = MapData::from_fd(self.take(&MapName::Declared("P4_RING".into()))?.fd)?;
        let ring = Ring(aya::maps::Map::RingBuf(ring).try_into()?);
        let Some(shelves) = self.shelves else { return Ok((ring, None)) };
        let tables = Tables {
            replicas: self.take(&MapName::Declared("P4_REPLICAS".into()))?,
            shelves: (0..shelves.all.len())
                .map(|place| self.take(&MapName::Shelf(place)))
                .collect::<Result<_>>()?,
            probes: Words::of(self.take(&MapName::Probes)?.fd, shelves.probe_words as usize)?,
        };
        Ok((ring, Some(Box::new(tables))))
    }
}

struct Tables {
    replicas: Map,
    shelves: Vec<Map>,
    probes: Words,
}

impl Mirror for Tables {
    fn set(&mut self, map: state::Map, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        match map {
            state::Map::Replicas => self.replicas.set(key, value),
            state::Map::Shelf(place) => self.shelves[place].set(key, value),
        }
    }

    fn probes(&self) -> &[Word] {
        self.probes.as_ref()
    }

    /// The global barrier is a grace period of RCU. A kernel with no ticks refuses it.
    fn synchronize(&mut self) {
        const MEMBARRIER_CMD_GLOBAL: libc::c_int = 1;
        // SAFETY: the call has no preconditions.
        if unsafe { libc::syscall(libc::SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}
