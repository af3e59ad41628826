//! What gNMI can read: OpenConfig's interfaces, and under `/arppath` the rows of `arppath show`.

use arppath_common::networks::Network;
use arppath_common::{Datapath, DropReason, Table};
use arppath_grpc::Result;
use arppath_grpc::gnmi::{Branch, Container, Path};
use serde::Serialize;
use serde_json::json;

use super::engine::Engine;
use super::server::{Server, TABLE_STEP};
use super::status::internal;
use super::{openconfig, report};
use crate::dataplane;

/// The rest can be read over P4Runtime.
const MAX_RULES: usize = 1000;

pub(super) fn schema() -> Vec<Branch> {
    let drops: Vec<_> = DropReason::ALL.iter().map(|reason| reason.name()).collect();
    let own = [
        Branch::new("arppath/switch")
            .state("name id hook cpu-port repair twin")
            .counts("device-id table-entries table-size"),
        Branch::new("arppath/timers").settings("lock-time-ms learn-time-ms hello-interval-ms"),
        Branch::new("arppath/ports/port[port]")
            .settings("vlan trunk native tenant")
            .state("port interface local hook role state neighbor")
            .counts("hosts"),
        Branch::new("arppath/neighbors/neighbor[port]")
            .state("port interface name id remote-port")
            .counts("device-id heard-ms"),
        Branch::new("arppath/ways/way[port]")
            .state("port interface bond neighbor state speed-mbps")
            .counts("flows heavy-flows share-percent"),
        Branch::new("arppath/counters/drops").counts(&drops.join(" ")),
        Branch::new("arppath/counters/repair")
            .counts("requested announced repaired repair-time-us carried moved loops-broken"),
        Branch::new("arppath/hosts/host[mac][vlan]")
            .state("mac real-mac vlan tenant port ips")
            .large(),
        Branch::new("arppath/rulebook").counts("revision"),
        Branch::new("arppath/rules/rule[index]")
            .state("id priority rule tables entries")
            .counts("frames bytes")
            .large(),
        Branch::new("arppath/paths/path[mac][vlan]")
            .learned("port")
            .state("mac vlan tenant interface state local")
            .counts("age-ms expires-ms")
            .large(),
    ];
    openconfig::schema().into_iter().chain(own).collect()
}

/// A page of one branch, and the number of the next.
pub(super) async fn read(
    server: &Server,
    branch: &Path,
    page: u32,
) -> Result<(Vec<Container>, Option<u32>)> {
    let containers = match branch.names()[..] {
        ["arppath", "paths", ..] => return paths(server, branch, page).await,
        ["arppath", "hosts", ..] => {
            let hosts = report::hosts(&server.tables);
            hosts.iter().map(|row| by_address(branch, &row.mac, row.vlan, row)).collect()
        }
        ["arppath", "rules", ..] => {
            let rules =
                server.rulebook.get().list(server.tables.rules()).into_iter().take(MAX_RULES);
            let item =
                |(index, rule)| Container::new(branch.clone().keyed("index", index), json!(rule));
            rules.enumerate().map(item).collect()
        }
        ["arppath", "rulebook"] => {
            vec![Container::new(branch.clone(), json!({ "revision": server.rulebook.revision() }))]
        }
        _ => {
            let branch = branch.clone();
            server.ask(move |engine| engine.containers(&branch).map_err(internal)).await?
        }
    };
    Ok((containers, None))
}

/// A few buckets of the path table, or the one path that the keys name.
async fn paths(server: &Server, branch: &Path, page: u32) -> Result<(Vec<Container>, Option<u32>)> {
    let ports = server.ask(|engine| Ok(engine.port_rows())).await?;
    let (table, end) = (Table::new(&server.tables, dataplane::now()), (page + 1) * TABLE_STEP);
    let only_vlan = (!server.tables.switch().has_reservations()).then_some(0);
    let vlan = branch.key("vlan").and_then(|vlan| vlan.parse().ok()).or(only_vlan);
    let mac = branch.key("mac").and_then(|mac| mac.parse().ok());
    let (entries, next) = match mac.zip(vlan).map(|(mac, vlan)| Network::vlan(vlan).key(mac)) {
        Some(key) => (vec![(key, table.get(key))], None),
        None => (
            table.entries_in(page * TABLE_STEP..end).collect(),
            (end < table.buckets()).then_some(page + 1),
        ),
    };
    let rows =
        entries.iter().filter_map(|(key, entry)| report::path(&server.tables, *key, entry, &ports));
    Ok((rows.map(|row| by_address(branch, &row.mac, row.vlan, &row)).collect(), next))
}

fn by_address(list: &Path, mac: &str, vlan: Option<u16>, row: &impl Serialize) -> Container {
    Container::new(list.clone().keyed("mac", mac).keyed("vlan", vlan.unwrap_or(0)), json!(row))
}

impl Engine {
    fn containers(&self, branch: &Path) -> anyhow::Result<Vec<Container>> {
        let only = |leaves| vec![Container::new(branch.clone(), leaves)];
        let by_port = |port: u16, row| Container::new(branch.clone().keyed("port", port), row);
        let config = &self.ports.config;
        Ok(match branch.names()[..] {
            ["interfaces", .., "state"] => self.interface_states(),
            ["interfaces", .., "counters"] => self.interface_counters()?,
            [_, "switch"] => only(json!(self.switch_row())),
            [_, "timers"] => only(json!({
                "lock_time_ms": config.lock_time.as_millis(),
                "learn_time_ms": config.learn_time.as_millis(),
                "hello_interval_ms": config.hello_interval.as_millis(),
            })),
            [_, "ports", _] => {
                self.port_rows().iter().map(|it| by_port(it.port, json!(it))).collect()
            }
            [_, "neighbors", _] => {
                self.neighbor_rows().iter().map(|it| by_port(it.port, json!(it))).collect()
            }
            [_, "ways", _] => {
                self.share_rows().iter().map(|it| by_port(it.port, json!(it))).collect()
            }
            [_, "counters", "drops"] => only(json!(self.counters_row()?.drops)),
            [_, "counters", "repair"] => only(json!(self.counters_row()?.repair)),
            _ => Vec::new(),
        })
    }
}
