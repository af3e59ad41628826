//! The switch, as what runs programs.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use arppath_grpc::Status;
use arppath_grpc::p4::Sessions;
use arppath_grpc::program::{self, Installation};
use arppath_p4::{State, Switch};
use tokio::task::JoinSet;
use tracing::info;

use super::book::Book;
use super::worker::Worker;
use crate::agent::engine::{Engine, Remote};
use crate::agent::rulebook::Rulebook;
use crate::agent::status::internal;
use crate::api::ProgramRow;
use crate::config::Config;
use crate::dataplane::p4::{Loaded, Purpose};
use crate::dataplane::{self, Shared, Tables};
use crate::instance::{self, PROGRAM};

struct Running {
    worker: Arc<Worker>,
    /// Why the agent runs it, if it does.
    why_interpreted: Option<String>,
    book: Option<Book>,
    _tasks: JoinSet<Result<()>>,
}

/// All that loading a program needs.
#[derive(Clone)]
struct Loader {
    dataplane: Shared,
    cpu_port: u16,
    debug: bool,
}

pub(in crate::agent) struct Host {
    loader: Loader,
    links: (Tables, Arc<Sessions>, Remote),
    rulebook: Arc<Rulebook>,
    /// The file and the folder in which a pinned switch keeps its program.
    pins: Option<(PathBuf, PathBuf)>,
    configured: Option<Arc<str>>,
    running: Mutex<Option<Running>>,
    /// Held while one is being put in force.
    turn: tokio::sync::Mutex<()>,
}

impl Loader {
    /// Gives the kernel a program, and moves its tables there. The verifier may take a while.
    fn load(
        &self,
        installation: &Installation,
        adopted: Option<&Path>,
    ) -> Result<(Loaded, Option<String>)> {
        let (shared, has_xdp) = {
            let dataplane = self.dataplane.lock();
            (dataplane.shared_maps(), dataplane.has_xdp())
        };
        let purpose = Purpose {
            has_xdp,
            cpu_port: self.cpu_port,
            must_interpret: self
                .debug
                .then_some("only the agent can log, and --debug asks for that"),
            adopted,
        };
        let mut loaded = Loaded::new(installation.program(), &shared, &purpose)?;
        let (mirror, why) = std::mem::replace(&mut loaded.mirror, Ok(None))
            .map_or_else(|why| (None, Some(why)), |it| (it, None));
        let mut old = installation.state();
        if loaded.memory.books().epoch.get() == 0 {
            loaded.memory.copy_from(old.memory());
        }
        let mut state = State::new(
            installation.program().clone(),
            loaded.memory.clone(),
            mirror,
            dataplane::now().nanos(),
        )?;
        old.changes().into_iter().try_for_each(|it| state.restore(it).map(drop))?;
        *old = state;
        Ok((loaded, why))
    }
}

impl Host {
    /// The program to start with: a pinned switch's own, or else the configuration's. Says which.
    pub(in crate::agent) fn first_program(
        config: &Config,
        adopting: bool,
    ) -> Result<Option<(Arc<Installation>, bool)>> {
        let (path, now) = (instance::path(&config.name, PROGRAM), dataplane::now().nanos());
        let configured = config.p4.as_ref();
        let stored =
            adopting.then(|| Book::read(&path, configured.map(|it| &*it.json), now)).transpose();
        let advice = || {
            format!(
                "cannot read {}; discard the pinned switch with: arppath clean --name {}",
                path.display(),
                config.name
            )
        };
        if let Some(stored) = stored.with_context(advice)?.flatten() {
            ensure!(
                config.openflow.is_none(),
                "{} is pinned with a P4 program, and so cannot have --openflow",
                config.name
            );
            return Ok(Some((stored.into(), true)));
        }
        // An earlier switch of this name may have left one.
        let _ = std::fs::remove_file(&path);
        configured.map(|it| Ok((it.installation(now)?.into(), false))).transpose()
    }

    /// Comes before any port opens.
    pub(in crate::agent) fn new(
        engine: &mut Engine,
        remote: Remote,
        first: Option<(Arc<Installation>, bool)>,
    ) -> Result<Arc<Self>> {
        let (ports, config) = (&engine.ports, &engine.ports.config);
        let host = Self {
            loader: Loader {
                dataplane: ports.dataplane.clone(),
                cpu_port: config.cpu_port,
                debug: config.debug,
            },
            links: (ports.tables.clone(), engine.sessions.clone(), remote),
            rulebook: engine.rulebook.clone(),
            pins: ports
                .pins
                .as_ref()
                .map(|pins| (instance::path(&config.name, PROGRAM), pins.folder.clone())),
            configured: config.p4.as_ref().map(|it| it.json.clone()),
            running: Mutex::default(),
            turn: Default::default(),
        };
        if let Some((installation, is_adopted)) = first {
            let adopted = host.pins.as_ref().filter(|_| is_adopted).map(|it| it.1.as_path());
            let (loaded, why) = host.loader.load(&installation, adopted)?;
            engine.follow_program(Some(host.put_in_force(installation, loaded, why)?));
        }
        Ok(host.into())
    }

    fn lock(&self) -> MutexGuard<'_, Option<Running>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn put_in_force(
        &self,
        installation: Arc<Installation>,
        mut loaded: Loaded,
        why_interpreted: Option<String>,
    ) -> Result<Arc<Worker>> {
        let mut book = None;
        if let Some((path, folder)) = &self.pins {
            // In this order, no crash leaves one program with another's memory.
            Loaded::unpin(folder);
            book = Some(Book::create(path, self.configured.as_deref(), &installation)?);
            loaded.pin(folder)?;
        }
        let (ring, interpreter) = (
            loaded.ring.take().context("the program has no ring")?,
            Switch::new(self.loader.cpu_port, dataplane::random_seed()?),
        );
        let (worker, tasks) = Worker::start(installation, interpreter, ring, self.links.clone());
        let mut dataplane = self.loader.dataplane.lock();
        loaded.open_gates(&dataplane.shared_maps())?;
        dataplane.use_p4(true)?;
        drop(dataplane);
        match &why_interpreted {
            Some(why) => info!("the P4 program runs in the agent, which is slow: {why}"),
            None => info!("the P4 program runs in the kernel"),
        }
        if let Some(why) = worker.installation.program().needs_wire_form() {
            info!("{why}, so frames that hosts have left to their NICs go through the agent");
        }
        *self.lock() =
            Some(Running { worker: worker.clone(), why_interpreted, book, _tasks: tasks });
        self.rulebook.change(|rules| Ok(std::mem::take(rules))).map(|_| worker)
    }

    /// Replaces the program under traffic. If this fails, the old one goes on.
    pub(in crate::agent) async fn replace(
        &self,
        installation: Option<Arc<Installation>>,
    ) -> Result<()> {
        let (_turn, engine) = (self.turn.lock().await, &self.links.2);
        let worker = if let Some(installation) = installation {
            engine.call(|it| it.ports.config.check_for_p4()).await??;
            let (loader, program) = (self.loader.clone(), installation.clone());
            let (loaded, why) =
                tokio::task::spawn_blocking(move || loader.load(&program, None)).await??;
            Some(self.put_in_force(installation, loaded, why)?)
        } else {
            let mut dataplane = self.loader.dataplane.lock();
            dataplane.use_p4(false).and_then(|()| dataplane.shared_maps().close_gates())?;
            *self.lock() = None;
            self.pins.iter().try_for_each(|(path, folder)| {
                std::fs::remove_file(path).map(|()| Loaded::unpin(folder))
            })?;
            info!("the built-in tables are in force again");
            None
        };
        engine.call(|it| it.follow_program(worker)).await
    }

    pub(in crate::agent) async fn load(&self, json: &str) -> Result<()> {
        let installation = Installation::new(json, None, None, dataplane::now().nanos())
            .map_err(|why| anyhow!(why))?;
        self.replace(Some(installation.into())).await
    }

    pub(in crate::agent) fn is_running(&self) -> bool {
        self.lock().is_some()
    }

    fn worker(&self) -> Result<Arc<Worker>> {
        let worker = self.lock().as_ref().map(|it| it.worker.clone());
        worker.context("this switch runs no P4 program; start it with --p4, or push one")
    }

    pub(in crate::agent) fn command(&self, line: &str) -> Result<String> {
        let reply = arppath_p4::command(
            &mut self.worker()?.installation.state(),
            line,
            dataplane::now().nanos(),
        );
        self.update_book().and(reply.map_err(Into::into))
    }

    pub(in crate::agent) fn trace(&self, port: u16, frame: &[u8]) -> Result<Vec<String>> {
        Ok(self.worker()?.trace(port, frame))
    }

    pub(in crate::agent) fn source(&self) -> Result<String> {
        Ok(self.worker()?.installation.program().source.clone())
    }

    pub(in crate::agent) fn row(&self) -> Result<ProgramRow> {
        let installation = self.worker()?.installation.clone();
        let parser_timeouts = installation.state().memory().books().parser_timeouts.get();
        Ok(ProgramRow {
            why_interpreted: self.lock().as_ref().and_then(|it| it.why_interpreted.clone()),
            parser_timeouts,
        })
    }

    fn update_book(&self) -> Result<()> {
        let Some(Running { worker, book: Some(book), .. }) = &mut *self.lock() else {
            return Ok(());
        };
        book.update(&mut worker.installation.state())
            .context("the change is in force, but a restart would lose it")
    }
}

#[arppath_grpc::async_trait]
impl program::Host for Host {
    fn running(&self) -> Option<Arc<Installation>> {
        self.lock().as_ref().map(|it| it.worker.installation.clone())
    }

    async fn install(&self, program: Option<Arc<Installation>>) -> arppath_grpc::Result {
        self.replace(program)
            .await
            .map_err(|error| Status::failed_precondition(format!("{error:#}")))
    }

    fn save(&self) -> arppath_grpc::Result {
        self.update_book().map_err(internal)
    }

    async fn packet_out(&self, frame: Vec<u8>) -> arppath_grpc::Result {
        self.worker().map_err(internal)?.packet_out(frame).await.map_err(internal)
    }

    fn now(&self) -> u64 {
        dataplane::now().nanos()
    }
}
