//! Metrics in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::Arc;

use anyhow::Result;
use arppath_common::rules::MAX_ENTRIES;
use arppath_control::RepairStats;
use arppath_rules::TableId;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;

use super::server::Server;
use crate::api::{PortCountersRow, WayRow};

pub(super) fn router(server: Arc<Server>) -> Router {
    let page = async |State(server): State<Arc<Server>>| match server.metrics().await {
        Ok(text) => {
            Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
        }
        Err(error) => Err((StatusCode::SERVICE_UNAVAILABLE, error.to_string())),
    };
    Router::new().route("/metrics", get(page)).with_state(server)
}

#[derive(Default)]
struct Page(String);

impl Page {
    /// A family, and its samples: each with what follows the family's name, and its value.
    fn add(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_seconds") => "histogram",
            _ => "gauge",
        };
        // Writing to a string cannot fail.
        let _ = writeln!(self.0, "# HELP arppath_{name} {help}\n# TYPE arppath_{name} {kind}");
        samples
            .into_iter()
            .for_each(|(labels, value)| _ = writeln!(self.0, "arppath_{name}{labels} {value}"));
    }
}

impl Page {
    fn add_ways(&mut self, ways: &[WayRow]) {
        let way = |it: &WayRow, more: &[(&str, &dyn Display)]| {
            let toward = it.toward();
            let own: [(&str, &dyn Display); 3] =
                [("port", &it.port), ("interface", &it.interface), ("toward", &toward)];
            labels(&[&own, more].concat())
        };
        self.add(
            "way_state",
            "1 for the state of a port that shares flows with others.",
            ways.iter().map(|it| (way(it, &[("state", &it.state)]), 1)),
        );
        self.add("way_flows", "Flows on it.", ways.iter().map(|it| (way(it, &[]), it.flows)));
        self.add(
            "way_share_ratio",
            "Its share of the flows.",
            ways.iter().map(|it| (way(it, &[]), f64::from(it.share_percent) / 100.0)),
        );
    }
}

fn labels(pairs: &[(&str, &dyn Display)]) -> String {
    let pair = |(name, value): &(&str, &dyn Display)| {
        format!("{name}=\"{}\"", value.to_string().replace('\\', "\\\\").replace('"', "\\\""))
    };
    format!("{{{}}}", pairs.iter().map(pair).collect::<Vec<_>>().join(","))
}

impl Server {
    pub(super) async fn metrics(&self) -> Result<String> {
        let (counters, ports, repair) = self
            .engine
            .call(|it| (it.counters_row(), it.port_rows(), it.control.repair_stats()))
            .await?;
        let (counters, rules, mut page) = (counters?, self.rulebook.get(), Page::default());
        let port =
            |port: &u16, interface: &String| labels(&[("port", port), ("interface", interface)]);

        let mut by_port = |name, help, pick: fn(&PortCountersRow) -> u64| {
            page.add(
                name,
                help,
                counters.ports.iter().map(|it| (port(&it.port, &it.interface), pick(it))),
            );
        };
        by_port("port_received_frames_total", "Frames received.", |it| it.rx_frames);
        by_port("port_received_bytes_total", "Bytes received.", |it| it.rx_bytes);
        by_port("port_sent_frames_total", "Frames sent.", |it| it.tx_frames);
        by_port("port_sent_bytes_total", "Bytes sent.", |it| it.tx_bytes);
        by_port("port_dropped_frames_total", "Frames dropped.", |it| it.dropped_frames);
        by_port("port_dropped_bytes_total", "Bytes dropped.", |it| it.dropped_bytes);
        let states = ports.iter().map(|it| {
            (labels(&[("port", &it.port), ("interface", &it.interface), ("state", &it.state)]), 1)
        });
        page.add("port_state", "1 for the state that the port is in.", states);
        page.add(
            "port_hosts",
            "Hosts on the port.",
            ports.iter().map(|it| (port(&it.port, &it.interface), it.hosts)),
        );
        let (ways, groups) =
            self.engine.call(|it| (it.share_rows(), it.control.groups().len())).await?;
        page.add_ways(&ways);
        page.add(
            "multicast_groups",
            "Groups that this switch's hosts have joined.",
            [(String::new(), groups)],
        );
        page.add(
            "drops_total",
            "Frames dropped, by reason.",
            counters.drops.iter().map(|(reason, count)| (labels(&[("reason", reason)]), count)),
        );

        let tables = TableId::ALL
            .map(|id| (id.to_string(), rules.table(id).count() as u64, MAX_ENTRIES as u64));
        let tables =
            [&[("paths".into(), counters.table_entries, counters.table_size)][..], &tables]
                .concat();
        page.add(
            "table_entries",
            "Entries in the table.",
            tables.iter().map(|it| (labels(&[("table", &it.0)]), it.1)),
        );
        page.add(
            "table_size",
            "Entries that the table can hold.",
            tables.iter().map(|it| (labels(&[("table", &it.0)]), it.2)),
        );

        page.add(
            "proxy_answers_total",
            "Questions that the proxy answered.",
            [(String::new(), counters.proxied)],
        );
        let events = counters.repair.iter().filter(|(event, _)| !event.ends_with("_us"));
        page.add(
            "repair_events_total",
            "Steps of repair.",
            events.map(|(event, count)| (labels(&[("event", event)]), count)),
        );
        page.add(
            "repair_duration_seconds",
            "How long frames waited for a path, for each destination.",
            histogram(&repair),
        );
        if let Some(hub) = &self.openflow {
            let connected = hub.controllers().iter().filter(|it| it.role.is_some()).count();
            page.add(
                "openflow_controllers",
                "Controllers that are connected.",
                [(String::new(), connected)],
            );
            let packet_ins = [(String::new(), hub.switch().packet_ins())];
            page.add(
                "openflow_packet_ins_total",
                "Frames sent to OpenFlow controllers.",
                packet_ins,
            );
        }
        if let Ok(program) = self.p4.row() {
            let in_kernel = [(String::new(), u8::from(program.why_interpreted.is_none()))];
            page.add("p4_in_kernel", "Whether the P4 program runs in the kernel.", in_kernel);
            let timeouts = [(String::new(), program.parser_timeouts)];
            page.add(
                "p4_parser_timeouts_total",
                "Frames on which its parser looped too often.",
                timeouts,
            );
        }
        Ok(page.0)
    }
}

fn histogram(repair: &RepairStats) -> impl Iterator<Item = (String, f64)> {
    let bounds = RepairStats::WAITS.map(|milliseconds| (milliseconds as f64 / 1e3).to_string());
    let buckets =
        bounds.into_iter().zip(repair.repaired_within).chain([("+Inf".into(), repair.repaired)]);
    let buckets = buckets
        .map(|(bound, count)| (format!("_bucket{}", labels(&[("le", &bound)])), count as f64));
    buckets.chain([
        ("_sum".into(), repair.repair_time.as_secs_f64()),
        ("_count".into(), repair.repaired as f64),
    ])
}
