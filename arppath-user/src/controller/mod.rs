//! `arppath controller`. One task for each switch keeps it as the [`Intent`] says, and keeps the
//! [`World`] as the switch says. The switches forward whether or not it runs.

mod body;
mod claims;
mod entry;
mod filter;
mod guard;
mod intent;
mod lldp;
mod mirror;
mod reading;
mod refusal;
mod repair;
mod rest;
mod session;
mod views;
mod wanted;
mod world;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use arppath_grpc::Tls;
use arppath_lab::Lab;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use self::guard::Guard;
use self::intent::Intent;
use self::world::{Switch, World};
use crate::commands::lab::labs;
use crate::config::{Address, read_tls};
use crate::{http, logging};

pub(crate) const ADDRESS: &str = "127.0.0.1:8181";
const STATE: &str = "/var/lib/arppath/controller.json";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The gRPC address of each switch
    #[arg(
        value_name = "[NAME=]HOST:PORT",
        required_unless_present = "lab",
        conflicts_with = "lab"
    )]
    switches: Vec<String>,
    /// Control the switches of a lab that has --grpc
    #[arg(long, value_name = "NAME")]
    lab: Option<String>,
    /// Where the web view and the REST interface are served
    #[arg(long, value_name = "ADDR:PORT", default_value = ADDRESS)]
    listen: Address,
    /// Require the token in this file; needed unless --listen is loopback
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Where the rules are kept [default: /var/lib/arppath/controller.json, or among a lab's files]
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// The certificate to show the switches, in PEM
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The authority that must have signed each switch's certificate
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

struct Controller {
    world: Mutex<World>,
    lab: Option<Lab>,
    tls: Option<Tls>,
    /// Counts the times that the switches were to be brought up to date.
    wishes: watch::Sender<u64>,
    /// Told when a switch has been brought up to date, or has reported a path.
    news: watch::Sender<()>,
    /// In this run's LLDP frames, so that no host can forge one.
    secret: u64,
}

impl Controller {
    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has every switch brought up to date, and gives the number of this wish.
    fn wish(&self) -> u64 {
        self.wishes.send_modify(|count| *count += 1);
        *self.wishes.borrow()
    }
}

pub(crate) fn run(args: Args) -> Result<()> {
    logging::start(false);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(args))
}

async fn serve(args: Args) -> Result<()> {
    let guard = Guard::new(args.listen.0, args.token_file.as_deref())?;
    let lab = args.lab.as_deref().map(|name| Lab::open(&labs(), name)).transpose()?;
    let switches = lab.as_ref().map_or_else(|| given_switches(&args.switches), lab_switches)?;
    let state =
        args.state.or(lab.as_ref().map(|lab| lab.file("controller.json"))).unwrap_or(STATE.into());
    let (intent, _lock) = Intent::open(state)?;
    let tls = read_tls([args.tls_cert, args.tls_key, args.tls_ca])?;
    let listener = http::bind(args.listen.0, "HTTP").await?;
    if let Some(lab) = &lab {
        // The listener stays where it is, and the switches' addresses are in there.
        lab.netns(&lab.plan.switches[0].name)?.enter()?;
    }

    let count = switches.len();
    let controller = Arc::new(Controller {
        world: Mutex::new(World::new(switches, intent)),
        lab,
        tls,
        wishes: watch::Sender::new(1),
        news: watch::Sender::default(),
        secret: crate::dataplane::random_seed()?,
    });
    (0..count).for_each(|index| drop(tokio::spawn(session::keep(controller.clone(), index))));
    let mut terminate = signal(SignalKind::terminate())?;
    // It works on whether or not anyone reads its output.
    let _ = writeln!(
        io::stdout(),
        "the controller is ready: {count} switches, at http://{}/",
        listener.local_addr()?
    );
    tokio::select! {
        () = http::serve(listener, rest::router(controller, guard)) => {}
        _ = tokio::signal::ctrl_c() => {}
        _ = terminate.recv() => {}
    }
    Ok(())
}

fn given_switches(arguments: &[String]) -> Result<Vec<Switch>> {
    let mut switches = Vec::<Switch>::new();
    for argument in arguments {
        let (name, address) = argument
            .split_once('=')
            .map_or((None, argument.as_str()), |(name, address)| (Some(name), address));
        let has_port = address
            .rsplit_once(':')
            .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
        ensure!(has_port, "{address:?} is not a host and a port, such as 127.0.0.1:9559");
        ensure!(
            switches.iter().all(|it| it.address != address && Some(it.name.as_str()) != name),
            "{argument:?} repeats a name or an address"
        );
        switches.push(Switch::new(address, name, None));
    }
    Ok(switches)
}

fn lab_switches(lab: &Lab) -> Result<Vec<Switch>> {
    let switches = lab
        .plan
        .switches
        .iter()
        .map(|it| Some(Switch::new(&it.grpc?.to_string(), Some(&it.name), it.label.clone())));
    let switches = switches.collect::<Option<Vec<_>>>().filter(|switches| !switches.is_empty());
    switches.with_context(|| {
        format!("the switches of {} serve no gRPC; bring it up with --grpc or --ui", lab.plan.name)
    })
}
