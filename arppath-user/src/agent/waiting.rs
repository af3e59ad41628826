//! The interfaces that could be ports and are not yet: why not, and when to try again.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use arppath_common::Instant;
use arppath_net::Interface;
use tracing::info;

use crate::dataplane;

/// A failed attempt changes the interface and changes it back, and those are events too.
const PAUSE: Duration = Duration::from_secs(1);
/// After this many pauses, only a change to the interface brings another attempt.
const TRIES: u32 = 3;

#[derive(Default)]
struct Wait {
    /// What the log last said.
    reason: String,
    until: Instant,
    pauses: u32,
    /// It is to be tried when the pause ends.
    is_pending: bool,
}

/// By interface index.
#[derive(Default)]
pub(super) struct Waiting(BTreeMap<u32, Wait>);

impl Waiting {
    /// For an interface that the user has removed.
    pub(super) fn keep_out(&mut self, index: u32) {
        self.0.insert(index, Wait { until: Instant::from_nanos(u64::MAX), ..Wait::default() });
    }

    pub(super) fn pause(&mut self, index: u32) {
        let wait = self.0.entry(index).or_default();
        wait.pauses = wait.pauses.saturating_add(1);
        (wait.until, wait.is_pending) = (dataplane::now() + PAUSE, wait.pauses <= TRIES);
    }

    pub(super) fn may_try(&self, index: u32) -> bool {
        self.0.get(&index).is_none_or(|wait| wait.until <= dataplane::now())
    }

    /// Pauses for a new NIC that udev has yet to name, since before Linux 6.2 it cannot once that is up.
    pub(super) fn awaits_udev(&mut self, Interface { index, kind, is_up, .. }: &Interface) -> bool {
        let udev = Path::new("/run/udev");
        let awaits = kind.is_empty()
            && !is_up
            && udev.join("control").exists()
            && !udev.join(format!("data/n{index}")).exists()
            && self.0.get(index).is_none_or(|wait| wait.pauses < TRIES);
        if awaits {
            self.pause(*index);
        }
        awaits
    }

    /// When the next pause ends.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.0.values().filter(|wait| wait.is_pending).map(|wait| wait.until).min()
    }

    /// The next interface whose pause has ended.
    pub(super) fn next_due(&mut self, now: Instant) -> Option<u32> {
        let (&index, wait) = self.0.iter_mut().find(|(_, it)| it.is_pending && it.until <= now)?;
        wait.is_pending = false;
        Some(index)
    }

    pub(super) fn forget(&mut self, index: u32) {
        self.0.remove(&index);
    }

    pub(super) fn explain(&mut self, interface: &Interface, why: String) {
        let wait = self.0.entry(interface.index).or_default();
        if wait.reason != why {
            info!("{} matches a pattern, and is skipped: {why}", interface.name);
            wait.reason = why;
        }
    }
}
