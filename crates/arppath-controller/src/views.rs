//! What the web view reads: its own files, the topology, one switch, and one path.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use arppath_common::Key;
use arppath_lab::{HostPlan, Plan};
use arppath_service::rows::HostRow;
use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::body::{self, Fields};
use crate::entry::Owner;
use crate::poll::rows;
use crate::refusal::Refusal;
use crate::shared::{Answer, Controller, Shared};
use crate::world::{End, Trace, World};

/// The route, the content type and the text.
pub(crate) type File = (&'static str, &'static str, &'static str);

macro_rules! files {
    ($($route:literal: $name:literal, $kind:literal;)*) => {
        [$(($route, concat!($kind, "; charset=utf-8"), include_str!(concat!("../web/", $name)))),*]
    };
}

pub(crate) const FILES: [File; 8] = files! {
    "/": "index.html", "text/html";
    "/style.css": "style.css", "text/css";
    "/main.js": "main.js", "text/javascript";
    "/api.js": "api.js", "text/javascript";
    "/graph.js": "graph.js", "text/javascript";
    "/layout.js": "layout.js", "text/javascript";
    "/panels.js": "panels.js", "text/javascript";
    "/openapi.json": "openapi.json", "application/json";
};

/// A pair is sampled for this long after it was last asked for.
const LEASE: Duration = Duration::from_secs(5);
const MAX_TRACES: usize = 64;
/// A pair's own frames tell its path for this long. After that, a probe does.
const FRESH: Duration = Duration::from_millis(300);
const PROBES: usize = 3;

pub(crate) fn find_switch(world: &World, name: &str) -> Option<usize> {
    let find = |fits: &dyn Fn(&super::Switch) -> bool| world.switches.iter().position(fits);
    let is_its_own = |it: &super::Switch| {
        it.row.as_ref().is_some_and(|row| row.name == name || name.parse() == Ok(row.device_id))
    };
    find(&|it| it.name == name || it.address == name).or_else(|| find(&is_its_own))
}

/// What a lab's host is to its switch, once it has spoken.
fn seen<'a>(world: &'a World, plan: &Plan, host: &HostPlan) -> Option<&'a HostRow> {
    let (switch, port) =
        (world.switches.iter().find(|it| it.name == host.switch)?, u16::from(plan.port_of(host)));
    switch.hosts.iter().find(|row| row.port == port && row.real_mac == host.mac)
}

pub(crate) async fn topology(State(controller): Shared) -> Json<Value> {
    let world = controller.world();
    let switches = world.switches.iter().map(|it| {
        let is_asked_for = |owner: &&Owner| matches!(owner, Owner::Rule(_) | Owner::Spread(_));
        let behind = it.client.is_ok().then(|| it.standing.failures.keys().filter(is_asked_for).count());
        json!({ "name": it.name, "label": it.label, "address": it.address, "error": it.client.as_ref().err(), "pipeline": it.standing.pipeline, "behind": behind, "state": it.row })
    });
    let end = |(switch, port): End| {
        let switch = &world.switches[switch];
        let load = switch
            .loads
            .get(&port)
            .filter(|_| switch.client.is_ok())
            .map_or(0.0, |it| it.bits_per_second.round());
        json!({ "switch": switch.name, "port": port, "bits_per_second": load })
    };
    let links = world
        .links
        .iter()
        .filter(|(a, b)| a < b)
        .map(|(&a, &b)| json!({ "ends": [end(a), end(b)], "up": world.is_up([a, b]) }));

    let (mut hosts, mut named) = (Vec::new(), BTreeSet::new());
    for (plan, host) in
        controller.lab.iter().flat_map(|lab| lab.plan.hosts.iter().map(|host| (&lab.plan, host)))
    {
        let row = seen(&world, plan, host);
        let network = row.map_or_else(
            || {
                if host.networks.is_empty() {
                    "default".into()
                } else {
                    host.networks.replace('=', " ")
                }
            },
            |row| row.network().to_string(),
        );
        named.extend(row.map(HostRow::key));
        hosts.push(json!({ "name": host.name, "mac": row.map_or(&host.mac, |row| &row.mac), "ips": (host.ipv4, host.ipv6), "network": network, "switch": host.switch, "port": plan.port_of(host) }));
    }
    hosts.extend(world.hosts().filter(|(_, row)| !named.contains(&row.key())).map(|(switch, row)| {
        json!({ "name": host_name(row), "mac": row.mac, "ips": row.ips, "network": row.network().to_string(), "switch": world.switches[switch].name, "port": row.port })
    }));
    Json(
        json!({ "switches": switches.collect::<Vec<_>>(), "links": links.collect::<Vec<_>>(), "hosts": hosts }),
    )
}

fn host_name(row: &HostRow) -> String {
    row.vlan.map_or_else(|| row.mac.clone(), |vlan| format!("{}@{vlan}", row.mac))
}

pub(crate) async fn switch(State(controller): Shared, Path(name): Path<String>) -> Answer {
    let index = find_switch(&controller.world(), &name)
        .ok_or_else(|| Refusal::missing("name", "is not that of a switch"))?;
    let client = controller.world().switches[index]
        .client
        .clone()
        .map_err(|why| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, why))?;
    let mut body = json!({});
    for (key, path) in [
        ("ports", "arppath/ports"),
        ("ways", "arppath/ways"),
        ("paths", "arppath/paths"),
        ("rules", "arppath/rules"),
        ("counters", "interfaces/interface/state/counters"),
        ("drops", "arppath/counters/drops"),
    ] {
        // Null stands for a list that is too long to read at once.
        body[key] = json!(rows::<Value>(&client, path).await.ok());
    }
    Ok((StatusCode::OK, Json(body)))
}

/// The hosts that `src` and `dst` name, by an address or by a name in the topology.
pub(crate) async fn host_pair(
    controller: &Controller,
    fields: &Fields,
) -> Result<[Key; 2], Refusal> {
    let name = |field| {
        fields
            .get(field)
            .and_then(Value::as_str)
            .ok_or_else(|| Refusal::field(field, "must name a host"))
    };
    let names = [name("src")?, name("dst")?];
    let find = |name: &str| {
        let world = controller.world();
        let planned = controller.lab.iter().flat_map(|lab| {
            lab.plan.find_hosts(name).filter_map(|host| seen(&world, &lab.plan, host))
        });
        let mut rows: Vec<_> = world
            .hosts()
            .map(|host| host.1)
            .filter(|row| host_name(row) == name || row.answers_to(name))
            .chain(planned)
            .cloned()
            .collect();
        rows.retain(|row| fields.get("vlan").is_none_or(|vlan| *vlan == row.key().vlan()));
        rows.sort_by_key(HostRow::key);
        rows.dedup();
        rows
    };
    if let Some(lab) = &controller.lab
        && let [Some(from), Some(to)] = names.map(|name| lab.plan.find_hosts(name).next())
    {
        for _ in (0..8).take_while(|_| names.iter().any(|name| find(name).is_empty())) {
            // If a host cannot send, it stays unknown, and that is said below.
            let _ = (lab.introduce(&from.name, &to.name), lab.introduce(&to.name, &from.name));
            sleep(FRESH).await;
        }
    }
    let found = names.map(find);
    if let Some((field, _)) = ["src", "dst"].iter().zip(&found).find(|(_, rows)| rows.is_empty()) {
        return Err(Refusal::missing(field, "is not a host that has sent a frame lately"));
    }
    let mut pairs = found[0].iter().flat_map(|from| {
        found[1].iter().filter(|to| to.network() == from.network()).map(|to| [from.key(), to.key()])
    });
    match (pairs.next(), pairs.next()) {
        (Some([from, to]), None) if from == to => {
            Err(Refusal::field("dst", "is the same host as src"))
        }
        (Some(pair), None) => Ok(pair),
        (Some(_), Some(_)) => {
            Err(Refusal::field("src", "fits several hosts; give its name or its MAC address"))
        }
        (None, _) => Err(Refusal::field("dst", "is in another network than src")),
    }
}

pub(crate) async fn trace(State(controller): Shared, body: Bytes) -> Answer {
    let (keys, asked) = (host_pair(&controller, &body::pair(&body)?).await?, Instant::now());
    let is_sampled = {
        let mut world = controller.world();
        world.traces.retain(|_, trace| trace.wanted_until > asked);
        if !world.traces.contains_key(&keys) {
            if world.traces.len() >= MAX_TRACES {
                return Err(Refusal::new(
                    StatusCode::TOO_MANY_REQUESTS,
                    format_args!("{MAX_TRACES} pairs are being traced already"),
                ));
            }
            controller.wish();
        }
        let trace = world.traces.entry(keys).or_insert(Trace {
            wanted_until: asked,
            latest: None,
            sampled_at: None,
        });
        trace.wanted_until = asked + LEASE;
        trace.sampled_at.is_some_and(|at| asked - at < FRESH)
    };
    let latest = || {
        controller
            .world()
            .traces
            .get(&keys)?
            .latest
            .clone()
            .filter(|(at, _)| is_sampled || *at >= asked)
            .map(|(_, stops)| stops)
    };
    let mut news = controller.news.subscribe();
    for _ in (0..PROBES).take_while(|_| latest().is_none()) {
        probe(&controller.world(), keys);
        let _ = timeout(FRESH / 2, news.wait_for(|()| latest().is_some())).await.is_ok();
    }
    Ok((
        StatusCode::OK,
        Json(json!({ "hops": latest().unwrap_or_default(), "sampled": is_sampled })),
    ))
}

fn probe(world: &World, [from, to]: [Key; 2]) -> Option<()> {
    let switch = &world.switches[world.locate(from)?.0];
    switch
        .client
        .as_ref()
        .ok()?
        .packet_out(switch.row.as_ref()?.cpu_port, arppath_control::probe_frame(from, to.mac()));
    Some(())
}
