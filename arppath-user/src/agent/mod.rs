//! `arppath run`. One thread, the engine, drives the control logic and never waits for a client.
//! The main thread serves the local socket, gRPC, OpenFlow and metrics, and handles signals.

mod capture;
mod carrier;
mod changes;
mod election;
mod engine;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod grpc;
pub(crate) mod hooks;
mod interfaces;
mod lanes;
mod local;
mod metrics;
mod notices;
mod notify;
mod offload;
mod openconfig;
mod openflow;
mod p4;
mod patterns;
mod ports;
pub(crate) mod prepare;
mod queues;
mod report;
mod roster;
mod rulebook;
mod server;
mod settings;
mod start;
mod status;
pub(crate) mod survey;
mod telemetry;
mod tree;
mod waiting;

use std::io::{self, Write};
use std::thread;

use anyhow::{Context, Result, anyhow};
use arppath_service::http;
use aya::EbpfLoader;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use crate::config::Config;
use crate::instance::Instance;
use crate::{dataplane, logging, privileges};

pub(crate) fn run(config: Config) -> Result<()> {
    logging::start(config.debug);
    privileges::for_switch()?;
    let loader = dataplane::quick_loader()?;
    let _instance = Instance::take(&config.name)?.with_context(|| {
        format!("a switch named {} is already running; give this one another --name", config.name)
    })?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(serve(config, loader))
}

async fn serve(config: Config, loader: EbpfLoader<'static>) -> Result<()> {
    // First, so that a signal during start-up waits, and is then handled in good order.
    let [interrupt, terminate, hangup] =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
    let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
    let listener = server::listen(&config.name)?;
    let mut addresses = String::new();
    let (mut grpc, mut metrics) = (None, None);
    if let Some(address) = config.grpc_addr {
        let socket = http::bind(address, "gRPC").await?;
        addresses += &format!(", gRPC on {}", socket.local_addr()?);
        let listener = arppath_grpc::Listener::new(socket, config.tls.as_ref());
        grpc = Some(listener.map_err(|why| anyhow!("cannot use the TLS files: {why}"))?);
    }
    if let Some(address) = config.metrics_addr {
        let socket = metrics.insert(http::bind(address, "metrics").await?);
        addresses += &format!(", metrics on {}", socket.local_addr()?);
    }
    let mut transport = None;
    if let Some(openflow) = &config.openflow {
        let opened = transport.insert(openflow::Transport::open(&config, openflow).await?);
        addresses += &format!(", OpenFlow on {}", opened.describe());
    }

    let (mut engine, remote, openflow, p4) = start::start(&config, loader)?;
    let openflow = openflow
        .zip(transport)
        .map(|(it, transport)| it.serve(transport, &mut engine, remote.clone()));
    let hooks: Vec<_> = engine.hooks().iter().map(ToString::to_string).collect();
    let ready = format!(
        "{} is ready: {} ports on {}{addresses}",
        config.name,
        engine.ports.config.ports.len(),
        hooks.join(" and ")
    );
    let server = server::Server::new(&engine, remote.clone(), openflow.transpose()?, p4.clone())?;
    grpc.map(|listener| {
        tokio::spawn(listener.serve_with(server.clone(), Some(p4), engine.sessions.clone()))
    });
    metrics.map(|socket| tokio::spawn(http::serve(socket, metrics::router(server.clone()))));
    let (ended, end) = oneshot::channel();
    let engine = thread::Builder::new().name("engine".into()).spawn(move || {
        // Dropped when the thread ends, however it does.
        let _ended: oneshot::Sender<()> = ended;
        engine.run(move || {
            // A switch works on whether or not anyone reads its output.
            let _ = writeln!(io::stdout(), "{ready}");
            if let Err(error) = notify::ready(&ready) {
                tracing::warn!("cannot tell systemd: {error}");
            }
        })
    })?;
    release_spare_memory();

    tokio::select! {
        () = server.serve(listener) => {}
        _ = end => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        _ = hangup.recv() => {}
    }
    remote.post(|engine| engine.stop());
    engine.join().map_err(|_| anyhow!("the engine failed"))?
}

/// Most of the memory and the code that start-up has used is never needed again.
fn release_spare_memory() {
    // SAFETY: the call has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
    // The linker puts these at the program's first page and at the end of its code.
    unsafe extern "C" {
        static __executable_start: u8;
        static etext: u8;
    }
    let (start, end) = (&raw const __executable_start, &raw const etext);
    // SAFETY: nothing writes to these pages, so each comes back unchanged from the file when used.
    unsafe {
        libc::madvise(start.cast_mut().cast(), end.addr() - start.addr(), libc::MADV_DONTNEED)
    };
}
