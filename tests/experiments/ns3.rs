//! Runs a network in `integrations/ns3/examples/scenario.cc`.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use arppath_topology::Topology;

use crate::scheme::{Scheme, Spread};
use crate::support::run;

#[derive(Clone)]
pub(crate) struct Network {
    pub(crate) topology: Topology,
    /// The rates, in bits a second.
    pub(crate) host_rate: u64,
    pub(crate) link_rate: u64,
    /// Of each link, in nanoseconds.
    pub(crate) delays: Vec<u64>,
    /// Hosts note the sender of an ARP Request, as real ones do.
    pub(crate) is_rfc826: bool,
}

pub(crate) const HOST_DELAY: u64 = 1_000;

/// What arrived of a flow. Times are in nanoseconds.
pub(crate) struct Arrival {
    pub(crate) bytes: u64,
    pub(crate) last: u64,
    pub(crate) least_delay: u64,
}

pub(crate) struct Outcome {
    pub(crate) flows: Vec<Arrival>,
    /// The most bytes that any link carried in one direction.
    pub(crate) busiest: u64,
}

impl Network {
    /// `flows` are statements of the scenario.
    pub(crate) fn run(
        &self,
        program: &Path,
        scheme: Scheme,
        seed: u64,
        flows: impl Iterator<Item = String>,
        end: Duration,
    ) -> Outcome {
        let Self { topology, host_rate, link_rate, delays, is_rfc826 } = self;
        let kind = match scheme {
            Scheme::SpanningTree => "bridge",
            Scheme::Multipath => "multipath",
            Scheme::ArpPath | Scheme::Ecmp => "arppath",
        };
        let mut lines = vec![format!("switch {kind}"); topology.switches.len()];
        lines.extend(
            topology
                .hosts
                .iter()
                .map(|it| format!("host {} {} {host_rate} {HOST_DELAY}", it.at.switch, it.mac)),
        );
        lines.extend(scheme.links(topology, seed).into_iter().map(|index| {
            let [a, b] = topology.links[index].ends;
            format!("link {} {} {link_rate} {}", a.switch, b.switch, delays[index])
        }));
        for Spread { switch, group, ports, rules } in scheme.spreads(topology) {
            lines.push(
                ports
                    .iter()
                    .fold(format!("group {switch} {group}"), |line, port| format!("{line} {port}")),
            );
            lines.extend(rules.iter().map(|rule| format!("rule {switch} {rule}")));
        }
        lines.extend(flows.chain([format!("run {}", end.as_nanos())]));
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(lines.join("\n").as_bytes()).unwrap();

        let printed = run(Command::new(program)
            .arg(file.path())
            .args([format!("--RngRun={seed}"), format!("--rfc826={is_rfc826}")]));
        let rows = |kind| {
            printed
                .lines()
                .filter_map(move |line| line.strip_prefix(kind))
                .map(|rest| Vec::<u64>::from_iter(rest.split(' ').map(|it| it.parse().unwrap())))
        };
        Outcome {
            flows: rows("flow ")
                .map(|it| Arrival { bytes: it[0], last: it[1], least_delay: it[2] })
                .collect(),
            busiest: rows("link ").flatten().max().unwrap_or(0),
        }
    }
}
