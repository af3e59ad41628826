//! The switch's side of `arppath capture`.

use std::pin::pin;

use anyhow::{Context, Result};
use arppath_common::layout::Record;
use arppath_common::{Datapath, Outcome, PortId};
use tokio::io::AsyncWriteExt;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;

use super::server::{Answer, Server};
use crate::api::Captured;
use crate::dataplane::Ring;

/// Frames taken at a time, and the length of the queue from the engine.
const BATCH: usize = 1024;

impl Server {
    fn captured(&self, record: &Record, frame: Vec<u8>) -> Captured {
        let number = |port| self.tables.switch().number_of(port);
        let (port, egress) = (
            PortId::new(record.port as u8).map_or(0, number),
            Outcome(record.verdict).egress().map(number),
        );
        Captured { time: record.time, port, verdict: Some(record.verdict), egress, frame }
    }

    /// Streams frames until `hangup`.
    pub(super) async fn capture(&self, answer: &mut Answer, hangup: impl Future) -> Result<()> {
        let map = self
            .capture_ring
            .try_lock()
            .ok()
            .context("another capture is running on this switch")?;
        let ring = Ring((&*map).try_into()?);
        // SAFETY: the ring borrows its descriptor from the map, which outlives it.
        let mut ring = unsafe { AsyncFd::register(ring) }.map_err(std::io::Error::from)?;
        // What an earlier capture left.
        while ring.get_mut().pop().is_some() {}
        let (tap, mut from_engine) = mpsc::channel(BATCH);
        self.engine.call(|engine| engine.tap = Some(tap)).await?;
        self.tables.switch().set_capturing(true);

        let stream = async {
            let (mut hangup, mut batch) = (pin!(hangup), Vec::new());
            answer.rows([()]).await?;
            loop {
                answer.rows(batch.drain(..)).await?;
                answer.0.flush().await?;
                tokio::select! {
                    _ = &mut hangup => return Ok(()),
                    _ = from_engine.recv_many(&mut batch, BATCH) => {}
                    ready = ring.readable_mut() => {
                        let mut ready = ready?;
                        let records = std::iter::from_fn(|| ready.get_inner_mut().pop()).take(BATCH);
                        batch.extend(records.map(|(record, frame)| self.captured(&record, frame)));
                        if batch.len() < BATCH {
                            ready.clear_ready();
                        }
                    }
                }
            }
        };
        let outcome = stream.await;
        self.tables.switch().set_capturing(false);
        self.engine.post(|engine| engine.tap = None);
        outcome
    }
}
