//! The frames that come to the OpenFlow switch: packet-ins, and those that the engine has had.

use std::sync::Arc;

use anyhow::Result;
use arppath_common::layout::Record;
use arppath_common::{DropReason, Instant, PortId};
use arppath_control::Detour;
use arppath_flows::Report;
use arppath_openflow::{Effect, Switch};
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;

use super::hub::Hub;
use crate::agent::offload;
use crate::dataplane::{self, FlowPages, Ring, Tables};

/// Frames taken before the connections get a turn.
const BATCH: usize = 64;
const QUEUE_LEN: usize = 1024;

/// A frame from the engine, and whether it was being carried.
type Diverted = (PortId, Vec<u8>, bool);

/// The engine's way to the tables.
#[derive(Debug)]
pub(super) struct Diversion {
    tables: Tables,
    pages: Arc<FlowPages>,
    queue: mpsc::Sender<Diverted>,
}

impl Diversion {
    pub(super) fn new(tables: Tables, pages: Arc<FlowPages>) -> (Self, mpsc::Receiver<Diverted>) {
        let (queue, diverted) = mpsc::channel(QUEUE_LEN);
        (Self { tables, pages, queue }, diverted)
    }
}

impl Detour for Diversion {
    fn enter(&self, ingress: PortId, frame: Vec<u8>) -> Result<(), Vec<u8>> {
        self.queue.try_send((ingress, frame, false)).map_err(|error| error.into_inner().1)
    }

    fn lets_pass(&self, ingress: PortId, frame: &[u8], now: Instant) -> bool {
        let _reading = self.pages.read();
        let passes =
            arppath_openflow::passes_to_arp_path(&self.tables, &*self.pages, ingress, frame, now);
        if !passes {
            // Carried frames are limited to far fewer than the queue takes.
            let _ = self.queue.try_send((ingress, frame.into(), true));
        }
        passes
    }
}

pub(super) async fn take_diverted(
    hub: Arc<Hub>,
    mut diverted: mpsc::Receiver<Diverted>,
) -> Result<()> {
    while let Some((ingress, frame, is_carried)) = diverted.recv().await {
        if is_carried {
            hub.switch().intercept(ingress, &frame, dataplane::now());
        } else {
            hub.switch().enter(ingress, frame, dataplane::now());
        }
        hub.settle().await?;
    }
    Ok(())
}

pub(super) async fn take_packet_ins(hub: Arc<Hub>, ring: Ring) -> Result<()> {
    // SAFETY: the ring owns its descriptor.
    let mut ring = unsafe { AsyncFd::register(ring) }.map_err(std::io::Error::from)?;
    loop {
        let mut ready = ring.readable_mut().await?;
        let records = std::iter::from_fn(|| ready.get_inner_mut().pop_packet_in()).take(BATCH);
        if records.map(|it| packet_in(&mut hub.switch(), it)).count() < BATCH {
            ready.clear_ready();
        }
        hub.settle().await?;
        tokio::task::yield_now().await;
    }
}

/// A controller gets frames as they would be on a wire.
fn packet_in(switch: &mut Switch<Tables>, (record, report, mut frame): (Record, Report, Vec<u8>)) {
    let Some(ingress) = PortId::new(record.port as u8) else { return };
    if switch.uses_arp_path() && !arppath_control::untag(&mut frame) {
        return;
    }
    let payload = arppath_openflow::payload(&frame);
    match offload::finish_from(Some(payload), frame, record.segment_size as usize) {
        Ok(frames) => {
            frames.into_iter().for_each(|frame| switch.packet_in(ingress, frame, &report))
        }
        Err(frame) => {
            switch.effects().push(Effect::Frame(ingress, frame, DropReason::TooBig.into()))
        }
    }
}
