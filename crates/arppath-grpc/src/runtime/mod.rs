//! The P4Runtime service. Each call goes to a user's program if there is one, and else to the built-in tables.

mod batch;
mod calls;
mod pipelines;
mod stream;

use std::sync::{Arc, Mutex, PoisonError};

use crate::Device;
use crate::p4::{Service, Sessions};
use crate::program::{Host, Installation};

#[derive(Clone)]
pub(crate) struct Runtime {
    built_in: Service,
    host: Option<Arc<dyn Host>>,
    sessions: Arc<Sessions>,
    /// The program that `VERIFY_AND_SAVE` left.
    saved: Arc<Mutex<Option<Arc<Installation>>>>,
    /// Held while a pipeline is replaced, so that no write goes to the one that is leaving.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Runtime {
    pub(crate) fn new(
        device: Arc<dyn Device>,
        host: Option<Arc<dyn Host>>,
        sessions: Arc<Sessions>,
    ) -> Self {
        let (saved, turn) = Default::default();
        Self { built_in: Service::new(device, sessions.clone()), host, sessions, saved, turn }
    }

    /// The program that frames meet.
    fn running(&self) -> Option<(&dyn Host, Arc<Installation>)> {
        let host = self.host.as_deref()?;
        Some((host, host.running()?))
    }

    /// The one that reads and writes go to. From `VERIFY_AND_SAVE` until `COMMIT`, that is the saved one.
    fn addressed(&self) -> Option<(&dyn Host, Arc<Installation>)> {
        let saved = self.host.as_deref().zip(self.saved().clone());
        saved.or_else(|| self.running().filter(|_| !self.built_in.has_saved()))
    }

    fn saved(&self) -> std::sync::MutexGuard<'_, Option<Arc<Installation>>> {
        self.saved.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
