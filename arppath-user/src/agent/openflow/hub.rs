//! The OpenFlow switch, as the tasks that serve it share it.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use arppath_openflow::{Peer, Switch};
use tokio::sync::watch;

use crate::agent::engine::Remote;
use crate::api::ControllerRow;
use crate::dataplane::{self, Tables};

/// By the index of the target, and any peer that it has accepted. Each has its peer, if it is connected.
type Rows = BTreeMap<(usize, Option<Peer>), (ControllerRow, Option<Peer>)>;

pub(crate) struct Hub {
    switch: Mutex<Switch<Tables>>,
    /// What `show controllers` lists: each target, and each connection to a listener.
    rows: Mutex<Rows>,
    engine: Remote,
    /// Told when some peer has output.
    pub(super) output: watch::Sender<()>,
    /// Told when the switch may have an earlier deadline.
    pub(super) timers: watch::Sender<()>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Hub {
    pub(super) fn new(switch: Switch<Tables>, engine: Remote) -> Self {
        let (rows, output, timers) = Default::default();
        Self { switch: Mutex::new(switch), rows, engine, output, timers }
    }

    pub(crate) fn switch(&self) -> MutexGuard<'_, Switch<Tables>> {
        lock(&self.switch)
    }

    /// Wakes the connections that have something to send, and returns once the engine has carried
    /// out the effects. Waiting for it keeps a busy controller from filling the engine's queue.
    pub(super) async fn settle(&self) -> Result<()> {
        let effects = {
            let mut switch = self.switch();
            if switch.peers_to_serve().next().is_some() {
                self.output.send_replace(());
            }
            std::mem::take(switch.effects())
        };
        if effects.is_empty() { Ok(()) } else { self.engine.call(|it| it.carry_out(effects)).await }
    }

    /// Tells the switch of the ports as they are now.
    pub(super) async fn read_ports(&self, with_counters: bool) -> Result<()> {
        self.settle().await?;
        let ports = self.engine.call(move |engine| engine.openflow_ports(with_counters)).await??;
        let ports = super::ports::complete(ports)?;
        self.switch().set_ports(ports, dataplane::now());
        self.settle().await
    }

    /// Shows the state of the target with this index, or of one connection to it.
    pub(super) fn show(&self, key: (usize, Option<Peer>), row: ControllerRow, peer: Option<Peer>) {
        lock(&self.rows).insert(key, (row, peer));
    }

    pub(super) fn hide(&self, key: (usize, Option<Peer>)) {
        lock(&self.rows).remove(&key);
    }

    pub(crate) fn controllers(&self) -> Vec<ControllerRow> {
        let switch = self.switch();
        let row = |(row, peer): &(ControllerRow, Option<Peer>)| match peer
            .and_then(|it| switch.role_of(it))
        {
            Some(role) => {
                ControllerRow { state: "connected".into(), role: Some(role.into()), ..row.clone() }
            }
            None => row.clone(),
        };
        lock(&self.rows).values().map(row).collect()
    }
}
