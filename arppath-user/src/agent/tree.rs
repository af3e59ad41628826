//! What gNMI can read: OpenConfig's interfaces, and under `/arppath` the rows of `arppath show`.

use arppath_common::networks::Network;
use arppath_common::{Datapath, Table};
use arppath_grpc::gnmi::{Container, Path};
use arppath_grpc::{Result, Status};
use serde_json::json;

use super::engine::Engine;
use super::grpc::internal;
use super::report;
use super::server::{Server, TABLE_STEP};
use crate::dataplane;

const INTERFACES: &str = "interfaces/interface";
const PATHS: &str = "arppath/paths/path";
const HOSTS: &str = "arppath/hosts/host";
const RULES: &str = "arppath/rules/rule";
/// The rest can be read over P4Runtime.
const MAX_RULES: usize = 1000;
const SUBTREES: [&str; 9] = [
    HOSTS,
    RULES,
    INTERFACES,
    PATHS,
    "arppath/switch",
    "arppath/timers",
    "arppath/ports/port",
    "arppath/neighbors/neighbor",
    "arppath/counters",
];

/// The first page has all but the paths, which follow a few buckets at a time.
pub(super) async fn read(
    server: &Server,
    pattern: &Path,
    page: u32,
) -> Result<(Vec<Container>, Option<u32>)> {
    if !SUBTREES.iter().any(|subtree| pattern.reaches(&Path::new(subtree))) {
        return Err(Status::not_found(format!(
            "there is nothing at {pattern}; try /interfaces or /arppath"
        )));
    }
    let Some(step) = page.checked_sub(1) else {
        let mut containers = server.ask(|engine| engine.containers()).await?;
        if pattern.reaches(&Path::new(HOSTS)) {
            containers.extend(
                report::hosts(&server.tables)
                    .iter()
                    .map(|row| Container::new(keyed(HOSTS, &row.mac, row.vlan), json!(row))),
            );
        }
        if pattern.reaches(&Path::new(RULES)) {
            let rules =
                server.rulebook.get().list(server.tables.rules()).into_iter().take(MAX_RULES);
            containers.extend(rules.enumerate().map(|(index, rule)| {
                Container::new(Path::new(RULES).keyed("index", index), json!(rule))
            }));
        }
        return Ok((containers, pattern.reaches(&Path::new(PATHS)).then_some(1)));
    };
    let ports = server.ask(|engine| Ok(engine.port_rows())).await?;
    let (table, end) = (Table::new(&server.tables, dataplane::now()), page * TABLE_STEP);
    let vlan = pattern.key("vlan").and_then(|vlan| vlan.parse().ok()).or((!server
        .tables
        .switch()
        .has_claims())
    .then_some(0));
    let one = pattern
        .key("mac")
        .and_then(|mac| mac.parse().ok())
        .zip(vlan)
        .map(|(mac, vlan)| Network::vlan(vlan).key(mac));
    let (entries, next) = match one {
        Some(key) => (vec![(key, table.get(key))], None),
        None => (
            table.entries_in(step * TABLE_STEP..end).collect(),
            (end < table.buckets()).then_some(page + 1),
        ),
    };
    let rows =
        entries.iter().filter_map(|(key, entry)| report::path(&server.tables, *key, entry, &ports));
    Ok((
        rows.map(|row| Container::new(keyed(PATHS, &row.mac, row.vlan), json!(row))).collect(),
        next,
    ))
}

fn keyed(list: &str, mac: &str, vlan: Option<u16>) -> Path {
    Path::new(list).keyed("mac", mac).keyed("vlan", vlan.unwrap_or(0))
}

impl Engine {
    fn containers(&self) -> Result<Vec<Container>> {
        let (config, counters) = (&self.ports.config, self.counters_row().map_err(internal)?);
        let under = |names: &str, leaves| Container::new(Path::new("arppath").join(names), leaves);
        let timers = json!({
            "lock_time_ms": config.lock_time.as_millis(),
            "learn_time_ms": config.learn_time.as_millis(),
            "hello_interval_ms": config.hello_interval.as_millis(),
        });
        let mut containers = vec![
            under("switch", json!(self.switch_row())),
            under("timers", timers),
            under("counters/drops", json!(counters.drops)),
            under("counters/repair", json!(counters.repair)),
        ];
        let by_port =
            |names, port: u16, row| Container::new(Path::new(names).keyed("port", port), row);
        containers.extend(
            self.neighbor_rows()
                .iter()
                .map(|row| by_port("arppath/neighbors/neighbor", row.port, json!(row))),
        );
        for (row, counts) in self.port_rows().iter().zip(&counters.ports) {
            let open = self
                .ports
                .open
                .iter()
                .find(|(port, _)| self.ports.number(**port) == row.port)
                .map(|(_, open)| &open.interface);
            let state = json!({
                "name": row.interface,
                // P4Runtime clients take this for the port's number.
                "ifindex": row.port,
                "oper_status": open.map_or("NOT_PRESENT", |it| if it.has_carrier { "UP" } else { "DOWN" }),
            });
            let counts = json!({
                "in_pkts": counts.rx_frames,
                "in_octets": counts.rx_bytes,
                "in_discards": counts.dropped_frames,
                "out_pkts": counts.tx_frames,
                "out_octets": counts.tx_bytes,
            });
            let path = Path::new(INTERFACES).keyed("name", &row.interface).join("state");
            containers.push(Container::new(path.clone(), state));
            containers.push(Container::new(path.join("counters"), counts));
            containers.push(by_port("arppath/ports/port", row.port, json!(row)));
        }
        Ok(containers)
    }
}
