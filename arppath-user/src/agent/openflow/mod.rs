//! OpenFlow's sockets and timers. They are on the main thread, so no controller can delay a Hello.

mod connection;
mod frames;
mod hub;
mod ports;
mod tls;
mod transport;

use std::sync::Arc;

use anyhow::{Context, Result};
use arppath_openflow::{Settings, Switch};
use tokio::sync::watch;
use tokio::time::sleep;
use tracing::warn;

use self::frames::Diversion;
pub(super) use self::hub::Hub;
pub(super) use self::transport::Transport;
use super::engine::{Engine, Remote};
use crate::dataplane::{self, FlowPages, Ring, Tables};

/// An OpenFlow switch whose tables are in force, and that has no controller yet.
pub(super) struct Prepared {
    switch: Switch<Tables>,
    pages: Arc<FlowPages>,
    packet_ins: Ring,
}

impl Prepared {
    /// Comes before any port opens.
    pub(super) fn new(engine: &mut Engine, is_hybrid: bool) -> Result<Self> {
        let (ports, config) = (&engine.ports, &engine.ports.config);
        let pins = ports.pins.as_ref().map(|pins| pins.folder.as_path());
        let (pages, packet_ins) = ports.dataplane.lock().take_flow_maps(pins)?;
        let (name, seed, pages) = (config.name.clone(), dataplane::random_seed()?, Arc::new(pages));
        let settings = Settings { name, datapath_id: config.device_id, is_hybrid, seed };
        let switch = Switch::open(ports.tables.clone(), pages.clone(), settings)
            .context("cannot open the flow tables")?;
        engine.sends_hellos = switch.uses_arp_path();
        Ok(Self { switch, pages, packet_ins })
    }

    /// Starts the tasks that serve it. They end with the engine.
    pub(super) fn serve(
        self,
        transport: Transport,
        engine: &mut Engine,
        remote: Remote,
    ) -> Result<Arc<Hub>> {
        let Self { mut switch, pages, packet_ins } = self;
        let changes = engine.events.subscribe();
        switch.set_ports(ports::complete(engine.openflow_ports(false)?)?, dataplane::now());
        let (diversion, diverted) = Diversion::new(engine.ports.tables.clone(), pages);
        engine.control.set_detour(Box::new(diversion));

        let hub = Arc::new(Hub::new(switch, remote));
        tokio::spawn(frames::take_diverted(hub.clone(), diverted));
        tokio::spawn(frames::take_packet_ins(hub.clone(), packet_ins));
        tokio::spawn(follow_ports(hub.clone(), changes));
        tokio::spawn(keep_time(hub.clone()));
        let Transport { dialler, to_dial, listeners } = transport;
        let (dialler, mut indices) = (Arc::new(dialler), 0..);
        for (endpoint, index) in to_dial.into_iter().zip(&mut indices) {
            tokio::spawn(connection::dial(hub.clone(), dialler.clone(), index, endpoint));
        }
        for ((endpoint, listener), index) in listeners.into_iter().zip(indices) {
            tokio::spawn(connection::listen(hub.clone(), index, endpoint, listener));
        }
        Ok(hub)
    }
}

async fn follow_ports(hub: Arc<Hub>, mut changes: watch::Receiver<()>) {
    while changes.changed().await.is_ok() {
        if let Err(error) = hub.read_ports(false).await
            && !error.is::<tokio::sync::oneshot::error::RecvError>()
        {
            warn!("cannot tell the controllers of the ports: {error:#}");
        }
    }
}

async fn keep_time(hub: Arc<Hub>) -> Result<()> {
    let mut changes = hub.timers.subscribe();
    loop {
        let pause = hub.switch().deadline().map(|deadline| deadline - dataplane::now());
        tokio::select! {
            () = sleep(pause.unwrap_or_default()), if pause.is_some() => hub.switch().tick(dataplane::now()),
            _ = changes.changed() => {}
        }
        hub.settle().await?;
    }
}
