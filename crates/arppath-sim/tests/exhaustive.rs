//! The exhaustive check, with one departure. `docs/simulator.md` has the longer ones.

use std::time::Duration;

use arppath_common::networks::Network;
use arppath_sim::{Options, Promise, Sabotage, Scenario, Search};
use arppath_topology::Topology;

fn scenario(topology: &Topology, sabotage: Option<Sabotage>) -> Scenario<'_> {
    Scenario { topology, seed: 1, duration: Duration::ZERO, sabotage }
}

fn divided() -> Topology {
    let mut topology = Topology::load("ring:3").unwrap();
    topology.deal([Network::DEFAULT, Network::vlan(10)].into_iter());
    topology.hosts[2].networks = topology.hosts[1].networks.clone();
    topology
}

#[test]
fn no_single_departure_breaks_a_promise() {
    for topology in
        [Topology::load("ring:3").unwrap(), Topology::load("ring:4").unwrap(), divided()]
    {
        let searches: Vec<_> = scenario(&topology, None).search(1).collect();
        assert_eq!(searches.len(), 4);
        for Search { plot, runs, excused, violation, .. } in searches {
            assert_eq!((violation, excused), (None, 0), "{plot}");
            assert!(runs > 50, "{plot} had only {runs} runs");
        }
    }
}

#[test]
fn nor_with_bundles_and_multipath() {
    let (topology, mut options) = (Topology::load("ring:4").unwrap(), Options::default());
    (options.bundles, options.multipath) = (true, true);
    for Search { plot, runs, excused, violation, .. } in
        scenario(&topology, None).search_with(options, 1)
    {
        assert_eq!((violation, excused), (None, 0), "{plot}");
        assert!(runs > 50, "{plot} had only {runs} runs");
    }
}

#[test]
fn each_sabotage_is_caught() {
    let triangle = Topology::load("ring:3").unwrap();
    for (topology, sabotage, departures, promise) in [
        (&triangle, Sabotage::NoLock, 0, Promise::NoStorm),
        (&triangle, Sabotage::RepliesOverwrite, 2, Promise::NoLastingLoop),
        (&divided(), Sabotage::TrustsHosts, 1, Promise::Isolation),
    ] {
        let found =
            scenario(topology, Some(sabotage)).search(departures).find_map(|it| it.violation);
        assert_eq!(found.map(|it| it.promise), Some(promise), "{sabotage:?}");
    }
}
