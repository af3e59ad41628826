//! The ways to switch that each experiment compares.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use arppath_common::PortId;
use arppath_common::rules::Member;
use arppath_grpc::p4;
use arppath_grpc::proto::p4::v1::update::Type;
use arppath_lab::Switching;
use arppath_rules::{EcmpEntry, Metadata, Target};
use arppath_topology::{End, Topology};
use petgraph::graph::{NodeIndex, UnGraph};

use crate::support::remote::Grpc;
use crate::support::{ARPPATH, Fabric, arppath};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scheme {
    ArpPath,
    /// Our switch, with rules that hash each IPv4 flow over all the paths with the fewest hops.
    Ecmp,
    /// Another's learning bridge, on the links that STP would leave.
    SpanningTree,
    /// Our switch, with `--multipath`.
    Multipath,
}

impl fmt::Display for Scheme {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(["ARP-Path", "ECMP", "Spanning tree", "Multipath"][*self as usize])
    }
}

/// The least cost from one switch to each, where `cost` takes a link's index.
pub(crate) fn distances(
    topology: &Topology,
    from: usize,
    cost: impl Fn(usize) -> u64,
) -> HashMap<usize, u64> {
    let graph = UnGraph::<(), usize>::from_edges(
        topology
            .links
            .iter()
            .enumerate()
            .map(|(index, it)| (it.ends[0].switch as u32, it.ends[1].switch as u32, index)),
    );
    let found =
        petgraph::algo::dijkstra(&graph, NodeIndex::new(from), None, |edge| cost(*edge.weight()));
    found.into_iter().map(|(node, distance)| (node.index(), distance)).collect()
}

/// Each link that leads a hop nearer to `target`: its index, its far end, and its near end.
fn links_toward(topology: &Topology, target: usize) -> Vec<(usize, End, End)> {
    let hops = distances(topology, target, |_| 1);
    let both_ways =
        topology.links.iter().enumerate().flat_map(|(index, it)| {
            [(index, it.ends[0], it.ends[1]), (index, it.ends[1], it.ends[0])]
        });
    both_ways.filter(|(_, from, to)| hops[&from.switch] == hops[&to.switch] + 1).collect()
}

/// One switch's group of ports toward another, and the rules that use it.
pub(crate) struct Spread {
    pub(crate) switch: usize,
    pub(crate) group: u16,
    pub(crate) ports: Vec<PortId>,
    pub(crate) rules: Vec<String>,
}

impl Scheme {
    pub(crate) const ALL: [Self; 4] =
        [Self::ArpPath, Self::Ecmp, Self::SpanningTree, Self::Multipath];

    /// The indices of the links that forward. The seed gives the bridges their priorities.
    pub(crate) fn links(self, topology: &Topology, seed: u64) -> BTreeSet<usize> {
        if self != Self::SpanningTree {
            return (0..topology.links.len()).collect();
        }
        let mut random = fastrand::Rng::with_seed(seed);
        let priorities: Vec<_> = topology.switches.iter().map(|_| random.u64(..)).collect();
        let mut links =
            links_toward(topology, (0..priorities.len()).min_by_key(|&it| priorities[it]).unwrap());
        links.sort_by_key(|(_, from, to)| (from.switch, priorities[to.switch]));
        links.dedup_by_key(|(_, from, _)| from.switch);
        links.into_iter().map(|it| it.0).collect()
    }

    pub(crate) fn spreads(self, topology: &Topology) -> Vec<Spread> {
        let mut spreads = Vec::new();
        for target in BTreeSet::from_iter(
            topology.hosts.iter().map(|it| it.at.switch).filter(|_| self == Self::Ecmp),
        ) {
            let (links, group) = (links_toward(topology, target), 1 + target as u16);
            let hosts = topology.hosts.iter().filter(|it| it.at.switch == target);
            let rules: Vec<_> =
                hosts.map(|it| format!("spread {group} type 0x0800 to {}", it.mac)).collect();
            spreads.extend((0..topology.switches.len()).filter(|&switch| switch != target).map(
                |switch| {
                    let ports = links
                        .iter()
                        .filter(|it| it.1.switch == switch)
                        .map(|it| it.1.port)
                        .collect();
                    Spread { switch, group, ports, rules: rules.clone() }
                },
            ));
        }
        spreads
    }

    /// Real switches on the tc hook, which take `flags`, or Linux bridges.
    pub(crate) fn build(self, topology: &Topology, seed: u64, flags: &[&str]) -> Fabric {
        let own_flag = (self == Self::Multipath).then_some("--multipath");
        let switching = match self {
            Self::SpanningTree => Switching::Bridge { spanning_tree: false },
            _ => Switching::Arppath {
                program: ARPPATH.into(),
                xdp: false,
                flags: flags.iter().chain(&own_flag).map(ToString::to_string).collect(),
                grpc: true,
                detach: false,
            },
        };
        let links = self
            .links(topology, seed)
            .into_iter()
            .map(|index| topology.links[index].clone())
            .collect();
        let fabric = Fabric::custom("lab", &Topology { links, ..topology.clone() }, &switching);
        if self != Self::SpanningTree {
            fabric.await_ring();
        }
        let spreads = self.spreads(topology);
        for (index, switch) in topology.switches.iter().enumerate().filter(|_| self == Self::Ecmp) {
            let (grpc, spreads) = (
                Grpc::connect(&fabric, &switch.name),
                spreads.iter().filter(|it| it.switch == index),
            );
            let insert = |spread: &Spread| {
                let members = spread.ports.iter().map(|&port| Member {
                    port: Some(port),
                    watch: None,
                    weight: 1,
                });
                (
                    Type::Insert,
                    p4::ecmp_entry(
                        spread.group,
                        &EcmpEntry {
                            target: Target::Set(members.collect()),
                            metadata: Metadata::default(),
                        },
                    ),
                )
            };
            grpc.runtime.block_on(grpc.client.write(spreads.clone().map(insert))).unwrap();
            std::fs::write(
                "/run/rules",
                Vec::from_iter(spreads.map(|it| it.rules.join("\n"))).join("\n"),
            )
            .unwrap();
            arppath(&format!("rule apply --name {} /run/rules", switch.name));
        }
        fabric
    }
}
