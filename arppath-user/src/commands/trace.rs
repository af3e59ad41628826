//! `arppath trace`.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use arppath_common::Key;
use arppath_common::telemetry::MAX_TAGS;
use arppath_lab::{Lab, wait_until};
use arppath_service::report::{Report, Stop};
use arppath_service::rows::{HostRow, SwitchRow};
use serde::Serialize;

use super::lab::labs;
use super::output::{self, or_dash, row, say};
use crate::api::{Request, Target, WayRow};
use crate::config::Name;
use crate::instance::{self, SOCKET};

/// A probe that finds no path asks for one and is lost, so a few are sent.
const PROBES: u32 = 8;
const PROBE_PATIENCE: Duration = Duration::from_millis(250);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A MAC address, an IP address, or the name of a lab's host
    #[arg(value_name = "SRC")]
    source: String,
    /// Likewise
    #[arg(value_name = "DST")]
    destination: String,
    /// Look only in this lab
    #[arg(long, value_name = "LAB", alias = "lab")]
    name: Option<String>,
    /// Look only in this VLAN
    #[arg(long, value_name = "N", conflicts_with = "tenant")]
    vlan: Option<u16>,
    /// Look only in this tenant's network
    #[arg(long, value_name = "N")]
    tenant: Option<u32>,
    /// Go on, and print the path again when it changes; with --json, twice a second, a line each
    #[arg(long)]
    watch: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Trace {
    source: HostRow,
    destination: HostRow,
    hops: Vec<Stop>,
    /// The switches among those that have several ways for these hosts' flows.
    forks: Vec<Fork>,
}

#[derive(Serialize)]
struct Fork {
    switch: String,
    ways: Vec<WayRow>,
}

/// The switches on this machine that may be on the path.
struct Fabric {
    lab: Option<Lab>,
    switches: Vec<(Target, SwitchRow)>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let (started, mut last) = (Instant::now(), None);
    let first = Fabric::find(args)?.trace(args)?;
    if !args.watch {
        return Ok(if args.json { output::json(&first) } else { print(&first) }?);
    }
    let mut trace = Ok(first);
    loop {
        let path =
            trace.as_ref().map(|it| it.hops.iter().map(|hop| hop.device_id).collect::<Vec<_>>());
        let path = Some(path.map_err(|error: &anyhow::Error| format!("{error:#}")));
        match &trace {
            Ok(trace) if args.json => say!("{}", serde_json::to_string(trace)?)?,
            Err(error) if args.json => {
                say!("{}", serde_json::json!({ "error": format!("{error:#}") }))?
            }
            _ if path == last => {}
            Ok(trace) => say!("\nafter {:.1?}:", started.elapsed()).and_then(|()| print(trace))?,
            Err(error) => say!("\nafter {:.1?}: {error:#}", started.elapsed())?,
        }
        thread::sleep(WATCH_INTERVAL);
        (last, trace) = (path, Fabric::find(args).and_then(|fabric| fabric.trace(args)));
    }
}

fn print(Trace { source, destination, hops, forks }: &Trace) -> std::io::Result<()> {
    say!("{} to {}, network {}", source.real_mac, destination.real_mac, source.network())?;
    let cells = |(number, hop): (u8, &Stop)| {
        row![
            number,
            or_dash(hop.switch.as_ref()),
            hop.device_id,
            format!("{} ns", hop.time_ns),
            hop.table_entries,
            format!("{}%", hop.egress_queue_percent)
        ]
    };
    output::table(
        [">HOP", "SWITCH", ">DEVICE", ">TIME", ">TABLE", ">QUEUE"],
        (1..).zip(hops).map(cells),
    )?;
    for Fork { switch, ways } in forks {
        say!("{switch} spreads flows: {}", WayRow::list(ways))?;
    }
    if hops.len() == usize::from(MAX_TAGS) {
        say!("a frame holds {MAX_TAGS} tags, so any later switches are missing")
    } else {
        Ok(())
    }
}

impl Fabric {
    fn find(args: &Args) -> Result<Self> {
        let names = args.name.clone().map_or_else(|| Lab::list(&labs()), |name| Ok(vec![name]))?;
        let mut labs =
            names.iter().map(|name| Lab::open(&labs(), name)).collect::<Result<Vec<_>, _>>()?;
        labs.retain(|lab| {
            args.name.is_some()
                || [&args.source, &args.destination]
                    .iter()
                    .any(|name| lab.plan.find_hosts(name).next().is_some())
        });
        ensure!(
            labs.len() <= 1,
            "several labs have such hosts; choose one with --name: {}",
            names.join(", ")
        );
        let lab = labs.pop();
        let prefix = lab.as_ref().map(|lab| lab.plan.full_name("")).unwrap_or_default();
        let running = |name: String| {
            let (short, target) =
                (name.strip_prefix(&prefix)?.to_owned(), Target { name: Some(Name(name)) });
            let row = target.ask_one(&Request::Switch).ok()?;
            Some((target, SwitchRow { name: short, ..row }))
        };
        let switches: Vec<_> = instance::names(SOCKET)?.into_iter().filter_map(running).collect();
        ensure!(!switches.is_empty(), "no switch is running");
        Ok(Self { lab, switches })
    }

    /// The hosts that a name may mean, each with its switch.
    fn locate(&self, name: &str, args: &Args) -> Result<Vec<(&Target, HostRow)>> {
        let planned: Vec<_> = self
            .lab
            .iter()
            .flat_map(|lab| {
                lab.plan.find_hosts(name).map(|host| (host, u16::from(lab.plan.port_of(host))))
            })
            .collect();
        let mut found = Vec::new();
        for (target, switch) in &self.switches {
            let is_planned = |row: &HostRow| {
                planned.iter().any(|(host, port)| {
                    (&host.switch, *port, &host.mac) == (&switch.name, row.port, &row.real_mac)
                })
            };
            let is_it = |row: &HostRow| {
                (row.answers_to(name) || is_planned(row))
                    && args.vlan.is_none_or(|it| row.vlan == Some(it))
                    && args.tenant.is_none_or(|it| row.tenant == Some(it))
            };
            found.extend(
                target.ask(&Request::Hosts)?.into_iter().filter(is_it).map(|row| (target, row)),
            );
        }
        Ok(found)
    }

    fn ends(&self, args: &Args) -> Result<[(&Target, HostRow); 2]> {
        let names = [&args.source, &args.destination];
        let locate = || anyhow::Ok([self.locate(names[0], args)?, self.locate(names[1], args)?]);
        if let Some(lab) = &self.lab
            && let [Some(from), Some(to)] = names.map(|name| lab.plan.find_hosts(name).next())
            && locate()?.iter().any(Vec::is_empty)
        {
            lab.introduce(&from.name, &to.name).and(lab.introduce(&to.name, &from.name))?;
            wait_until(PROBES * PROBE_PATIENCE, || {
                locate().map(|found| !found.iter().any(Vec::is_empty))
            })?;
        }
        let found = locate()?;
        if let Some((name, _)) = names.iter().zip(&found).find(|(_, hosts)| hosts.is_empty()) {
            bail!(
                "no switch on this machine has a host {name:?}; a host is known once it has sent a frame, and by its IP address once it has used ARP or neighbour discovery"
            );
        }
        let mut pairs = found[0].iter().flat_map(|from| {
            found[1]
                .iter()
                .filter(|to| to.1.network() == from.1.network())
                .map(|to| [from.clone(), to.clone()])
        });
        let pair = pairs.next().with_context(|| {
            format!(
                "{} is in the network {}, and {} in {}",
                names[0],
                found[0][0].1.network(),
                names[1],
                found[1][0].1.network()
            )
        })?;
        ensure!(
            pairs.next().is_none(),
            "several hosts have those addresses; choose with --vlan or --tenant, or by MAC address"
        );
        ensure!(pair[0].1 != pair[1].1, "{} and {} are one host", names[0], names[1]);
        Ok(pair)
    }

    /// An older switch does not know the question, and has one way.
    fn fork(&self, stop: &Stop, destination: Key) -> Option<Fork> {
        let (target, row) =
            self.switches.iter().find(|it| Some(&it.1.name) == stop.switch.as_ref())?;
        let ways = target.ask(&Request::Ways(destination.bits())).ok()?;
        (ways.len() > 1).then(|| Fork { switch: row.name.clone(), ways })
    }

    fn trace(&self, args: &Args) -> Result<Trace> {
        let [(first, source), (last, destination)] = self.ends(args)?;
        let (from, to) = (source.key(), destination.key().mac());
        let mut reports = last.start(&Request::Reports)?;
        reports.next::<()>()?;
        reports.0.get_ref().set_read_timeout(Some(PROBE_PATIENCE))?;
        let switches = self.switches.iter().map(|(_, it)| (it.device_id, it.name.as_str()));
        for _ in 0..PROBES {
            first.ask::<bool>(&Request::Probe(arppath_control::probe_frame(from, to)))?;
            let sent = Instant::now();
            while sent.elapsed() < PROBE_PATIENCE
                && let Ok(Some(frame)) = reports.next::<String>()
            {
                let report = Report::read(&hex::decode(frame)?, switches.clone());
                if let Some(report) = report.filter(|it| {
                    (it.source, it.destination) == (from.mac(), to)
                        && (from.vlan() == 0 || it.vlan == from.vlan())
                }) {
                    let forks = report
                        .stops
                        .iter()
                        .filter_map(|it| self.fork(it, destination.key()))
                        .collect();
                    return Ok(Trace { source, destination, hops: report.stops, forks });
                }
            }
        }
        bail!(
            "no probe from {} reached {}: there is no path, or a rule is in the way",
            args.source,
            args.destination
        )
    }
}
