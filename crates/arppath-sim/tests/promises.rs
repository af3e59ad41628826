//! Seeded fault scenarios. `cargo xtask soak` runs a hundred times as many.

use std::collections::BTreeSet;
use std::time::Duration;

use arppath_common::control::kind;
use arppath_common::networks::Network;
use arppath_sim::{Options, Promise, Report, Sabotage, Scenario, Violation};
use arppath_topology::Topology;

fn runs(spec: &str, count: u64, sabotage: Option<Sabotage>) -> impl Iterator<Item = Report> {
    let topology = Topology::load(spec).unwrap();
    (1..=count).map(move |seed| {
        Scenario { topology: &topology, seed, duration: Duration::from_secs(3), sabotage }.run(None)
    })
}

fn every_promise_holds(spec: &str, count: u64) {
    let (mut faults, mut excused) = (BTreeSet::new(), 0);
    for report in runs(spec, count, None) {
        assert_eq!(report.violation, None, "arppath sim {spec} --seed {}", report.seed);
        faults.extend(report.faults.into_keys());
        excused += report.excused;
    }
    assert_eq!(faults.len(), 14, "some kind of fault never came: {faults:?}");
    assert!(excused <= count / 50, "{excused} runs were excused");
}

#[test]
fn on_a_ring() {
    every_promise_holds("ring:6", 400);
}

#[test]
fn on_a_mesh() {
    every_promise_holds("mesh:4", 400);
}

#[test]
fn on_a_spine_and_leaf() {
    every_promise_holds("spine-leaf:2,3,2", 300);
}

#[test]
fn on_an_irregular_network() {
    every_promise_holds("random:12,3,1", 200);
}

#[test]
fn with_parallel_cables_and_cables_to_itself() {
    every_promise_holds("torus:2,1", 100);
    every_promise_holds("torus:2,2", 200);
}

/// Hosts in two VLANs, in these many tenants, and in the ordinary network.
fn divided(
    spec: &str,
    tenants: u32,
    count: u64,
    sabotage: Option<Sabotage>,
) -> impl Iterator<Item = Report> {
    let mut topology = Topology::load(spec).unwrap();
    topology.deal(
        [Network::DEFAULT, Network::vlan(10), Network::vlan(20)]
            .into_iter()
            .chain((1..=tenants).map(Network::tenant)),
    );
    (1..=count).map(move |seed| {
        Scenario { topology: &topology, seed, duration: Duration::from_secs(3), sabotage }.run(None)
    })
}

#[test]
fn networks_stay_apart() {
    let mut refused = 0;
    for report in
        divided("spine-leaf:2,3,5", 2, 300, None).chain(divided("spine-leaf:2,5,200", 497, 1, None))
    {
        assert_eq!(report.violation, None, "seed {}", report.seed);
        refused += report.drops.get("wrong_network").unwrap_or(&0);
    }
    assert!(refused > 1000, "only {refused} frames tried to trespass");
}

#[test]
fn the_checker_catches_a_trespasser() {
    let mut violations = divided("spine-leaf:2,3,5", 2, 300, Some(Sabotage::TrustsHosts))
        .filter_map(|report| report.violation);
    assert!(violations.any(|violation| violation.promise == Promise::Isolation));
}

fn violations(sabotage: Sabotage) -> impl Iterator<Item = Violation> {
    runs("ring:6", 1000, Some(sabotage)).filter_map(|report| report.violation)
}

#[test]
fn the_checker_catches_a_disabled_lock() {
    assert!(violations(Sabotage::NoLock).any(|violation| violation.promise == Promise::NoStorm));
}

#[test]
fn the_checker_catches_replies_that_cross() {
    let is_closed_by_a_reply = |violation: &Violation| {
        violation.trace.last().is_some_and(|last| last.contains("ARP") && last.contains("Forward"))
    };
    assert!(
        violations(Sabotage::RepliesOverwrite)
            .any(|it| it.promise == Promise::NoLastingLoop && is_closed_by_a_reply(&it))
    );
}

#[test]
fn a_shrunk_run_breaks_the_same_promise_with_no_fault_left() {
    let topology = Topology::load("ring:6").unwrap();
    let (duration, sabotage) = (Duration::from_secs(3), Some(Sabotage::NoLock));
    let mut options = Options::default();
    options.shrink = true;
    let mut had_faults = 0;
    for seed in 1..=10 {
        let scenario = Scenario { topology: &topology, seed, duration, sabotage };
        let (whole, shrunk) = (scenario.run(None), scenario.run_with(options, None));
        // A ring that is cut early needs no lock.
        let Some(violation) = whole.violation else { continue };
        assert_eq!(shrunk.violation.map(|it| it.promise), Some(violation.promise));
        assert!(shrunk.faults.is_empty(), "seed {seed}: {:?}", shrunk.faults);
        had_faults += whole.faults.len();
    }
    assert!(had_faults > 0);
}

#[test]
fn with_an_ordinary_switch() {
    let topology = Topology::load("ring:5").unwrap();
    let mut options = Options::default();
    options.ordinary_switches = 1;
    let mut places = BTreeSet::new();
    for seed in 1..=300 {
        let duration = Duration::from_secs(3);
        let report = Scenario { topology: &topology, seed, duration, sabotage: None }
            .run_with(options, None);
        assert_eq!(report.violation, None, "seed {seed}");
        places.extend(report.faults.into_keys().filter(|kind| kind.contains("ordinary")));
    }
    assert_eq!(places.len(), 4, "{places:?}");
}

#[test]
fn networks_stay_apart_beside_an_ordinary_switch() {
    let mut topology = Topology::load("spine-leaf:2,3,4").unwrap();
    topology.deal([Network::DEFAULT, Network::vlan(10), Network::tenant(1)].into_iter());
    let mut options = Options::default();
    options.ordinary_switches = 1;
    for seed in 1..=100 {
        let duration = Duration::from_secs(3);
        let report = Scenario { topology: &topology, seed, duration, sabotage: None }
            .run_with(options, None);
        assert_eq!(report.violation, None, "seed {seed}");
    }
}

#[test]
fn with_bundles_and_multipath() {
    let mut options = Options::default();
    (options.bundles, options.multipath) = (true, true);
    for (spec, has_networks) in
        [("ring:4", false), ("spine-leaf:3,3,2", false), ("spine-leaf:2,2,4", true)]
    {
        let mut topology = Topology::load(spec).unwrap();
        if has_networks {
            topology.deal([Network::DEFAULT, Network::vlan(10), Network::tenant(1)].into_iter());
        }
        let (duration, mut kinds) = (Duration::from_secs(3), BTreeSet::new());
        for seed in 1..=150 {
            let scenario = Scenario { topology: &topology, seed, duration, sabotage: None };
            let report = scenario.run_with(
                options,
                Some(&mut |_, _, frame| _ = kinds.insert(frame[12..16].to_vec())),
            );
            assert_eq!(
                report.violation, None,
                "arppath sim {spec} --bundles --multipath --seed {seed}"
            );
        }
        assert!(
            [kind::DISTANCE, kind::RENEW]
                .iter()
                .all(|&it| kinds.contains(&vec![0x88, 0xb5, 1, it]))
        );
    }
}

#[test]
fn a_seed_repeats_to_the_byte() {
    let topology = Topology::load("torus:3,3").unwrap();
    let frames = |seed| {
        let mut frames = Vec::new();
        let scenario = Scenario {
            topology: &topology,
            seed,
            duration: Duration::from_secs(3),
            sabotage: None,
        };
        (
            scenario.run(Some(&mut |time, interface, frame| {
                frames.push((time, interface.to_owned(), frame.to_vec()))
            })),
            frames,
        )
    };
    assert!(frames(7) == frames(7) && frames(7).1 != frames(8).1);
}

#[test]
fn a_survey_counts_each_flood_and_survives_its_cut() {
    let topology = Topology::load("ring:6").unwrap();
    let conversations: Vec<_> = (0..20).map(|host| [(0, host), (2, host)]).collect();
    let survey = arppath_sim::survey(&topology, &conversations, Duration::from_millis(100), 1);
    // A flood crosses one link of a ring twice. The asker is in every table, the other on its path.
    assert_eq!((survey.floods, survey.entries, survey.lost), (20 * 7, 20 * (6 + 3), 0));
    assert!(survey.repair_frames > 0 && survey.repair_time < Duration::from_millis(5));
}
