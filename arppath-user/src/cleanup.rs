//! Undoing what a switch that no longer runs has left.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::config::{DEFAULT_PIN_DIR, pin_folder};
use crate::dataplane::Pins;
use crate::instance::{self, Instance};
use crate::journal::Journal;

/// Removes a switch's pins and restores its interfaces. Returns false if it is running.
pub(crate) fn clean(name: &str, pin_dir: &Path) -> Result<bool> {
    let Some(_instance) = Instance::take(name)? else { return Ok(false) };
    let mut journal = Journal::open(name)?;
    journal.check_pins()?;
    // Without a journal, only the usual place is left to look in.
    let pins =
        journal.pin.clone().or(journal.records.is_empty().then(|| pin_folder(pin_dir, name)));
    if let Some(pins) = pins {
        Pins::remove(&pins)?;
        // This fails, rightly, while another switch is pinned there.
        let _ = pins
            .parent()
            .filter(|parent| *parent == Path::new(DEFAULT_PIN_DIR))
            .map(fs::remove_dir);
    }
    for kind in [instance::RULES, instance::HOSTS, instance::ELECTION, instance::PROGRAM] {
        // Most switches have none of them.
        let _ = fs::remove_file(instance::path(name, kind));
    }
    journal.discard().map(|()| true)
}
