//! The pages of an OpenFlow switch's tables. Each is a map, within the map that the programs know.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::{Context, Result};
use arppath_flows::{Page, PageWords};
use arppath_openflow::Pages;
use aya::maps::{Array, ArrayOfMaps, IterableMap, Map, MapData};
use memmap2::MmapRaw;

use super::tables::{MMAPABLE, map_array};

#[derive(Debug)]
pub(crate) struct FlowPages {
    pages: Vec<OnceLock<(MapData, MmapRaw)>>,
    outer: Mutex<ArrayOfMaps<MapData>>,
    /// Held by another thread than the writer's, while it runs a frame.
    reader: Mutex<()>,
    pins: Option<PathBuf>,
}

impl FlowPages {
    /// Finds any pages that are pinned in the folder `pins`.
    pub(super) fn open(outer: Map, pins: Option<&Path>) -> Result<Self> {
        let pages = Self {
            pages: (0..Page::MAX).map(|_| OnceLock::new()).collect(),
            outer: Mutex::new(outer.try_into()?),
            reader: Mutex::default(),
            pins: pins.map(PathBuf::from),
        };
        let pinned = (0..Page::MAX).map_while(|index| Some((index, pin(pins?, index))));
        for (index, path) in pinned.take_while(|(_, path)| path.exists()) {
            let map = MapData::from_pin(path)?;
            let mapping = map_array::<Page>(&map, "of flows")?;
            pages.pages[index as usize].get_or_init(|| (map, mapping));
        }
        Ok(pages)
    }

    /// Whether an earlier agent has left tables in this folder.
    pub(crate) fn are_pinned(pins: &Path) -> bool {
        pin(pins, 0).exists()
    }

    /// Keeps what frames can reach from being used for anything else, while the result lives.
    pub(crate) fn read(&self) -> MutexGuard<'_, ()> {
        self.reader.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The kernel returns from this only when every program that was running has ended.
    fn publish(&self, index: u32, map: &MapData) -> Result<()> {
        Ok(self.outer.lock().unwrap_or_else(PoisonError::into_inner).set(index, map, 0)?)
    }

    fn make(&self, index: u32) -> Result<()> {
        let place = self.pages.get(index as usize).context("there are no more pages")?;
        let array = Array::<_, PageWords>::create(1, MMAPABLE)?;
        let map =
            MapData::from_fd(std::os::fd::AsFd::as_fd(array.map().fd()).try_clone_to_owned()?)?;
        let mapping = map_array::<Page>(&map, "of flows")?;
        self.publish(index, &map)?;
        self.pins.iter().try_for_each(|pins| map.pin(pin(pins, index)))?;
        place.get_or_init(|| (map, mapping));
        Ok(())
    }
}

fn pin(pins: &Path, index: u32) -> PathBuf {
    pins.join(format!("FLOW_PAGE_{index}"))
}

impl Pages for FlowPages {
    fn get(&self, index: u32) -> Option<&Page> {
        let (_, mapping) = self.pages.get(index as usize)?.get()?;
        // SAFETY: the mapping is one `Page`, which is all atomics and so valid with any bits.
        Some(unsafe { &*mapping.as_ptr().cast() })
    }

    fn add(&self, index: u32) -> io::Result<()> {
        self.make(index).map_err(|error| io::Error::other(format!("{error:#}")))
    }

    fn synchronize(&self) -> io::Result<()> {
        drop(self.read());
        self.pages[0]
            .get()
            .map_or(Ok(()), |(map, _)| self.publish(0, map).map_err(io::Error::other))
    }
}
