//! The memory that the tables are compiled into.

use std::fmt::Debug;
use std::io;
use std::sync::OnceLock;

use arppath_flows::{Memory, Page};

/// Pages that frames may be reading at any time.
pub trait Pages: Debug + Send + Sync {
    /// A page that exists. They are numbered from 0, with no gap.
    fn get(&self, index: u32) -> Option<&Page>;

    /// Makes the next page, all zeros.
    fn add(&self, index: u32) -> io::Result<()>;

    /// Returns once every frame that is in the tables now has left them.
    fn synchronize(&self) -> io::Result<()>;
}

impl<'m> Memory<'m> for &'m dyn Pages {
    fn page(&self, index: u32) -> Option<&'m Page> {
        self.get(index)
    }
}

/// Pages that only their switch reads, for one that runs outside the kernel.
#[derive(Debug)]
pub struct OwnPages(Vec<OnceLock<Box<Page>>>);

impl OwnPages {
    /// Room for so many.
    pub fn up_to(count: usize) -> Self {
        Self((0..count).map(|_| OnceLock::new()).collect())
    }
}

impl Pages for OwnPages {
    fn get(&self, index: u32) -> Option<&Page> {
        self.0.get(index as usize)?.get().map(Box::as_ref)
    }

    fn add(&self, index: u32) -> io::Result<()> {
        let place = self.0.get(index as usize).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: a page is all atomics, and zeros are its first state.
        place.get_or_init(|| unsafe { Box::new_zeroed().assume_init() });
        Ok(())
    }

    fn synchronize(&self) -> io::Result<()> {
        Ok(())
    }
}
