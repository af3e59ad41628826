//! The local control socket.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use arppath_common::{Datapath, Table};
use arppath_rules::Rules;
use aya::maps::Map;
use serde::Serialize;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::unix::OwnedWriteHalf;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::time::timeout;

use super::engine::{Engine, Remote};
use super::openflow::Hub;
use super::rulebook::Rulebook;
use super::{p4, queues, report};
use crate::api::{self, Envelope, Reply, Request, RulesRow};
use crate::dataplane::{self, Shared, Tables};
use crate::instance::{self, SOCKET};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_LEN: u64 = 32 << 20;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// Buckets of the table that are listed before other clients get a turn.
pub(super) const TABLE_STEP: u32 = 1024;

pub(super) fn listen(name: &str) -> Result<UnixListener> {
    let path = instance::path(name, SOCKET);
    // We hold the name's lock, so a socket that is there was left by a crash.
    let _ = fs::remove_file(&path);
    let listener = UnixListener::bind(&path)
        .with_context(|| format!("cannot listen on {}", path.display()))?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

/// The writing half of a client's connection.
pub(super) struct Answer(pub(super) BufWriter<OwnedWriteHalf>);

impl Answer {
    async fn write(&mut self, reply: Reply<impl Serialize>) -> Result<()> {
        let mut line = serde_json::to_vec(&reply)?;
        line.push(b'\n');
        Ok(self.0.write_all(&line).await?)
    }

    pub(super) async fn rows(&mut self, rows: impl IntoIterator<Item: Serialize>) -> Result<()> {
        for row in rows {
            self.write(Reply::Row(row)).await?;
        }
        Ok(())
    }
}

pub(super) struct Server {
    pub(super) engine: Remote,
    pub(super) dataplane: Shared,
    pub(super) tables: Tables,
    pub(super) rulebook: Arc<Rulebook>,
    pub(super) events: watch::Sender<()>,
    pub(super) capture_ring: Mutex<Map>,
    pub(super) openflow: Option<Arc<Hub>>,
    pub(super) p4: Arc<p4::Host>,
}

impl Server {
    pub(super) fn new(
        engine: &Engine,
        remote: Remote,
        openflow: Option<Arc<Hub>>,
        p4: Arc<p4::Host>,
    ) -> Result<Arc<Self>> {
        let mut dataplane = engine.ports.dataplane.lock();
        if engine.ports.config.debug {
            let logger = dataplane.logger()?;
            // SAFETY: the logger owns its descriptor.
            let mut logger = unsafe { AsyncFd::register(logger) }.map_err(std::io::Error::from)?;
            tokio::spawn(async move {
                while let Ok(mut ready) = logger.readable_mut().await {
                    ready.get_inner_mut().flush();
                    ready.clear_ready();
                }
            });
        }
        let capture_ring = Mutex::new(dataplane.take_map("CAPTURE_RING")?);
        tokio::spawn(queues::sample_queues(dataplane.tables().clone()));
        let (rulebook, events) = (engine.rulebook.clone(), engine.events.clone());
        Ok(Arc::new(Self {
            engine: remote,
            dataplane: engine.ports.dataplane.clone(),
            tables: dataplane.tables().clone(),
            rulebook,
            events,
            capture_ring,
            openflow,
            p4,
        }))
    }

    pub(super) async fn serve(self: Arc<Self>, listener: UnixListener) {
        let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                // Out of descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let server = self.clone();
            tokio::spawn(async move {
                // A client that hangs up early is its own concern.
                let _ = server.converse(stream).await;
                drop(seat);
            });
        }
    }

    async fn converse(&self, stream: UnixStream) -> Result<()> {
        let uid = stream.peer_cred()?.uid();
        ensure!(uid == 0 || uid == nix::unistd::geteuid().as_raw(), "the socket is for root");
        let (reader, writer) = stream.into_split();
        let (mut reader, mut answer) =
            (BufReader::new(reader.take(MAX_REQUEST_LEN)), Answer(BufWriter::new(writer)));
        let mut line = String::new();
        timeout(REQUEST_TIMEOUT, reader.read_line(&mut line)).await??;
        let outcome = match parse(&line) {
            Ok(Request::Capture) => {
                self.capture(&mut answer, async { drop(reader.read_u8().await) }).await
            }
            Ok(Request::Reports) => {
                self.reports(&mut answer, async { drop(reader.read_u8().await) }).await
            }
            Ok(request) => self.answer(request, &mut answer).await,
            Err(error) => Err(error),
        };
        answer
            .write(
                outcome.map_or_else(
                    |error| Reply::<()>::Error(format!("{error:#}")),
                    |()| Reply::Done,
                ),
            )
            .await?;
        Ok(answer.0.flush().await?)
    }

    async fn answer(&self, request: Request, answer: &mut Answer) -> Result<()> {
        let engine = &self.engine;
        match request {
            Request::Table => self.list_table(answer).await,
            Request::Ports => answer.rows(engine.call(|engine| engine.port_rows()).await?).await,
            Request::Neighbors => {
                answer.rows(engine.call(|engine| engine.neighbor_rows()).await?).await
            }
            Request::Bundles => answer.rows(engine.call(|it| it.bundle_rows()).await?).await,
            Request::Multipath => answer.rows(engine.call(|it| it.multipath_rows()).await?).await,
            Request::Multicast => answer.rows(engine.call(|it| it.multicast_rows()).await?).await,
            Request::Ways(key) => {
                answer
                    .rows(
                        engine
                            .call(move |it| it.ways_toward(arppath_common::Key::from_bits(key)))
                            .await?,
                    )
                    .await
            }
            Request::Counters => {
                answer.rows([engine.call(|engine| engine.counters_row()).await??]).await
            }
            Request::AddPort(spec) => {
                answer.rows(engine.call(|it| it.add_port(spec)).await??).await
            }
            Request::RemovePort(which) => {
                answer.rows(engine.call(move |it| it.remove_port(&which)).await??).await
            }
            Request::Metrics => answer.rows([self.metrics().await?]).await,
            Request::Rules => {
                let rules = self.rulebook.get();
                let listed = rules.list(self.tables.rules());
                answer.rows([RulesRow { listed, ..RulesRow::of(&rules) }]).await
            }
            Request::AddRule(_) | Request::ApplyRules(_) if self.p4.is_running() => {
                bail!("a P4 program has replaced the rules; fill its tables with `arppath p4 cli`")
            }
            Request::AddRule(words) => answer.rows([self.edit(|rules| rules.add(&words))?]).await,
            Request::RemoveRules(which) => {
                let remove = |rules: &mut Rules| {
                    which.iter().try_for_each(|it| rules.remove(it)).map(|()| None)
                };
                answer.rows([self.edit(remove)?]).await
            }
            Request::ApplyRules(script) => {
                let replaced = self.rulebook.apply(&script)?;
                answer.rows([RulesRow { replaced, ..RulesRow::of(&self.rulebook.get()) }]).await
            }
            Request::Hosts => answer.rows(report::hosts(&self.tables)).await,
            Request::Switch => {
                answer.rows([engine.call(|engine| engine.switch_row()).await?]).await
            }
            Request::SetPort(which, networks) => {
                answer.rows([engine.call(move |it| it.set_port(&which, networks)).await??]).await
            }
            Request::Probe(frame) => {
                answer
                    .rows([engine.call(|it| it.control.probe(frame, dataplane::now())).await?])
                    .await
            }
            Request::Flows => answer.rows(self.on_flows(|it| it.flows(dataplane::now()))?).await,
            Request::Groups => answer.rows(self.on_flows(|it| it.groups())?).await,
            Request::Meters => answer.rows(self.on_flows(|it| it.meters())?).await,
            Request::SendsHellos => answer.rows([engine.call(|it| it.sends_hellos).await?]).await,
            Request::Controllers => answer.rows(self.hub()?.controllers()).await,
            Request::TraceFlow(words) => {
                let lines = self.on_flows(|it| it.trace(&words, dataplane::now()))?;
                answer.rows(lines.map_err(anyhow::Error::msg)?).await
            }
            Request::P4Command(line) => answer.rows([self.p4.command(&line)?]).await,
            Request::P4Trace(port, frame) => answer.rows(self.p4.trace(port, &frame)?).await,
            Request::P4Load(json) => self.p4.load(&json).await,
            Request::P4Source => answer.rows([self.p4.source()?]).await,
            Request::P4Program => answer.rows([self.p4.row()?]).await,
            Request::Capture | Request::Reports => Ok(()),
        }
    }

    fn hub(&self) -> Result<&Hub> {
        self.openflow.as_deref().context("this switch has no flow tables; start it with --openflow")
    }

    fn on_flows<T>(
        &self,
        task: impl FnOnce(&mut arppath_openflow::Switch<Tables>) -> T,
    ) -> Result<T> {
        Ok(task(&mut self.hub()?.switch()))
    }

    fn edit(
        &self,
        edit: impl FnOnce(&mut Rules) -> arppath_rules::Result<Option<u32>>,
    ) -> Result<RulesRow> {
        self.rulebook.change(|rules| Ok(RulesRow { id: edit(rules)?, ..RulesRow::of(rules) }))
    }

    /// Reads the shared memory from this thread, so that a million rows delay no Hello.
    async fn list_table(&self, answer: &mut Answer) -> Result<()> {
        let ports = self.engine.call(|engine| engine.port_rows()).await?;
        let table = || Table::new(&self.tables, dataplane::now());
        for start in (0..table().buckets()).step_by(TABLE_STEP as usize) {
            let step = table();
            let rows = step
                .entries_in(start..start + TABLE_STEP)
                .filter_map(|(key, entry)| report::path(&self.tables, key, &entry, &ports));
            answer.rows(rows.collect::<Vec<_>>()).await?;
        }
        Ok(())
    }
}

pub(super) fn parse(line: &str) -> Result<Request> {
    let Envelope { version, request } =
        serde_json::from_str(line).context("the request is not understood")?;
    ensure!(
        version == api::VERSION,
        "the switch speaks version {} on its socket, not {version}",
        api::VERSION
    );
    serde_json::from_value(request)
        .context("the switch does not know this request; it may be an older arppath")
}
