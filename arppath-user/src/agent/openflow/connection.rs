//! Moving bytes between a controller and the switch, and keeping each target connected.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use arppath_openflow::{Peer, Switch, message_len};
use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::hub::Hub;
use super::transport::{Accepted, Dialler, Listener, Stream};
use crate::api::ControllerRow;
use crate::config::Endpoint;
use crate::dataplane::{self, Tables};

/// The pause before dialling again doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// For each listener.
const MAX_CONNECTIONS: usize = 64;
const READ_LEN: usize = 1 << 16;
/// The engine gets effects in batches of about so many.
const BATCH: usize = 64;
/// For a connection's last words.
const FAREWELL: Duration = Duration::from_secs(1);

/// Keeps one controller connected. `index` is its place among the targets.
pub(super) async fn dial(hub: Arc<Hub>, dialler: Arc<Dialler>, index: usize, endpoint: Endpoint) {
    let (mut row, mut pause) = (ControllerRow::new(&endpoint, "connecting"), FIRST_PAUSE);
    hub.show((index, None), row.clone(), None);
    loop {
        let started = Instant::now();
        let why = match dialler.dial(&endpoint).await {
            Ok(stream) => {
                let mut connection = Connection::new(&hub, true);
                hub.show(
                    (index, None),
                    ControllerRow::new(&endpoint, "connecting"),
                    Some(connection.peer),
                );
                let ended = connection
                    .converse(stream, || info!("connected to the controller {endpoint}"))
                    .await;
                if connection.has_agreed {
                    row.error = None;
                    pause = if started.elapsed() > LONGEST_PAUSE { FIRST_PAUSE } else { pause };
                }
                ended.map_or_else(|error| format!("{error:#}"), |()| "it hung up".into())
            }
            Err(error) => format!("{error:#}"),
        };
        if row.error.as_ref() != Some(&why) {
            warn!("the controller {endpoint} is not connected, and is tried again: {why}");
        }
        row.error = Some(why);
        hub.show((index, None), row.clone(), None);
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

/// Serves those who connect. One past the limit is hung up on, so that it does not wait in vain.
pub(super) async fn listen(hub: Arc<Hub>, index: usize, endpoint: Endpoint, listener: Listener) {
    hub.show((index, None), ControllerRow::new(&endpoint, "listening"), None);
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok(accepted) = listener.accept().await else {
            // Out of descriptors, most likely.
            sleep(FIRST_PAUSE).await;
            continue;
        };
        let Ok(seat) = seats.clone().try_acquire_owned() else { continue };
        let (hub, row) = (hub.clone(), ControllerRow::new(&endpoint, "connecting"));
        tokio::spawn(async move {
            let target = row.target.clone();
            if let Err(error) = host(&hub, index, row, accepted).await {
                warn!("dropped a controller on {target}: {error:#}");
            }
            drop(seat);
        });
    }
}

async fn host(hub: &Hub, index: usize, row: ControllerRow, accepted: Accepted) -> Result<()> {
    let from = accepted.from.map(|address| address.to_string());
    let stream = accepted.secure().await?;
    let mut connection = Connection::new(hub, false);
    let key = (index, Some(connection.peer));
    hub.show(key, ControllerRow { from, ..row }, key.1);
    let ended = connection.converse(stream, || ()).await;
    hub.hide(key);
    // A tool that has its answer may leave without reading the rest.
    ended.or_else(|error| {
        if error.is::<std::io::Error>() && connection.has_agreed { Ok(()) } else { Err(error) }
    })
}

struct Connection<'a> {
    hub: &'a Hub,
    peer: Peer,
    has_agreed: bool,
    input: BytesMut,
    output: Bytes,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.hub.switch().disconnect(self.peer, dataplane::now());
    }
}

impl<'a> Connection<'a> {
    fn new(hub: &'a Hub, has_dialled: bool) -> Self {
        let peer = hub.switch().connect(has_dialled, dataplane::now());
        hub.timers.send_replace(());
        Self { hub, peer, has_agreed: false, input: BytesMut::new(), output: Bytes::new() }
    }

    /// Ends well if the peer hangs up.
    async fn converse(
        &mut self,
        mut stream: Box<dyn Stream>,
        on_agreement: impl Fn(),
    ) -> Result<()> {
        self.exchange(&mut stream, on_agreement).await?;
        // It may have gone.
        let _ = timeout(FAREWELL, self.take_leave(&mut stream)).await;
        self.hub.switch().end_of(self.peer).map_or(Ok(()), |why| bail!("{why}"))
    }

    async fn exchange(
        &mut self,
        stream: &mut Box<dyn Stream>,
        on_agreement: impl Fn(),
    ) -> Result<()> {
        let ((mut reader, mut writer), mut news) =
            (tokio::io::split(stream), self.hub.output.subscribe());
        let mut is_flushed = true;
        loop {
            self.handle_input().await?;
            let is_busy = {
                let mut switch = self.hub.switch();
                if !self.has_agreed && switch.role_of(self.peer).is_some() {
                    self.has_agreed = true;
                    on_agreement();
                }
                if switch.end_of(self.peer).is_some() {
                    return Ok(());
                }
                news.mark_unchanged();
                if self.output.is_empty() {
                    self.output = switch.take_output(self.peer, dataplane::now());
                }
                // Messages that have had to wait come before more are read.
                switch.is_busy(self.peer) || message_len(&self.input).is_some()
            };
            let has_output = !self.output.is_empty();
            let write = async {
                if has_output {
                    writer.write_buf(&mut self.output).await.map(drop)
                } else {
                    writer.flush().await
                }
            };
            self.input.reserve(READ_LEN);
            tokio::select! {
                biased;
                written = write, if has_output || !is_flushed => is_flushed = written.map(|()| !has_output)?,
                len = reader.read_buf(&mut self.input), if !is_busy => if len? == 0 { return Ok(()) },
                _ = news.changed() => {}
            }
        }
    }

    async fn handle_input(&mut self) -> Result<()> {
        while let Some(len) =
            message_len(&self.input).filter(|_| !self.hub.switch().is_busy(self.peer))
        {
            let message = self.input.split_to(len);
            if Switch::<Tables>::reads_ports(&message) {
                self.hub.read_ports(true).await?;
            }
            self.hub.switch().receive(self.peer, &message, dataplane::now());
            if self.hub.switch().effects().len() >= BATCH {
                self.hub.settle().await?;
            }
        }
        self.hub.settle().await
    }

    /// Sends what is left. Closing with input unread would reset the connection, and lose that.
    async fn take_leave(&mut self, stream: &mut Box<dyn Stream>) -> std::io::Result<u64> {
        loop {
            stream.write_all_buf(&mut self.output).await?;
            self.output = self.hub.switch().take_output(self.peer, dataplane::now());
            if self.output.is_empty() {
                stream.shutdown().await?;
                return tokio::io::copy(stream, &mut tokio::io::sink()).await;
            }
        }
    }
}
