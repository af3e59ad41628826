//! Real hosts on looped fabrics.

use std::collections::BTreeMap;
use std::time::Duration;
use std::{env, fs};

use arppath_common::MacAddr;

use crate::support::frames::{arp_request, mac, numbered};
use crate::support::*;

/// Every flood arrives once, the fabric falls quiet, and all pairs ping over IPv4 and IPv6.
fn carries_everything(fabric: &Fabric) {
    fabric.await_quiet(&fabric.lab.plan.switches[0].name);
    let hosts = fabric.hosts();
    let taps: Vec<_> = hosts.iter().map(|host| fabric.tap(host)).collect();
    for (sender, host) in hosts.iter().enumerate() {
        taps[sender].send(&numbered(MacAddr::BROADCAST, fabric.mac(host), sender as u64));
        for (_, tap) in taps.iter().enumerate().filter(|&(receiver, _)| receiver != sender) {
            assert_eq!(tap.expect_numbers(1), [sender as u64]);
        }
    }
    let switches = &fabric.lab.plan.switches;
    switches
        .iter()
        .step_by(switches.len().div_ceil(4))
        .for_each(|switch| fabric.await_quiet(&switch.name));
    assert!(
        taps.iter().all(|tap| tap.drain_numbers().is_empty()),
        "a flood arrived twice, or came back"
    );
    drop(taps);

    for from in &hosts {
        let netns = fabric.netns(from);
        let ping_all = || {
            for to in fabric.lab.plan.hosts.iter().filter(|to| to.name != *from) {
                for address in [to.ipv4.into(), to.ipv6.into()] {
                    assert!(
                        ping(&netns, address, PATIENCE).is_some(),
                        "{from} cannot ping {address}"
                    );
                }
            }
        };
        netns.run(ping_all).unwrap();
    }
    let last = hosts[hosts.len() - 1];
    assert_eq!(
        transfer(tcp_pair(&fabric.netns(hosts[0]), &fabric.netns(last), fabric.ip(last)), |sent| {
            sent < 200
        }),
        200
    );
}

fn a_ring(hook: Hook) {
    carries_everything(&Fabric::up(hook, "ring:8"));
}

fn a_full_mesh(hook: Hook) {
    carries_everything(&Fabric::up(hook, "mesh:5"));
}

fn a_spine_and_leaf(hook: Hook) {
    carries_everything(&Fabric::up(hook, "spine-leaf:4,4,20"));
}

/// The size of a research backbone. The variable tries a topology file of your own.
fn an_irregular_network(hook: Hook) {
    carries_everything(&Fabric::up(
        hook,
        &env::var("ARPPATH_TEST_TOPOLOGY").unwrap_or("random:40,3,1".into()),
    ));
}

/// The variable's topology if it is set, or else a ring, with each link doubled and a cable
/// between two ports of every third switch.
fn doubled_links_and_cables_to_itself(hook: Hook) {
    let plain = arppath_topology::Topology::load(
        &env::var("ARPPATH_TEST_TOPOLOGY").unwrap_or("ring:8".into()),
    )
    .unwrap();
    let link = |a: usize, b: usize| format!("[[link]]\nbetween = ['s{}', 's{}']\n", a + 1, b + 1);
    let mut text = String::new();
    for (index, switch) in plain.switches.iter().enumerate() {
        let hosts = plain.hosts.iter().filter(|host| host.at.switch == index).count();
        text += &format!("[[switch]]\nname = '{}'\nhosts = {hosts}\n", switch.name);
        text += &link(index, index).repeat(usize::from(index % 3 == 0));
    }
    text.extend(plain.links.iter().map(|it| link(it.ends[0].switch, it.ends[1].switch).repeat(2)));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();

    let fabric = Fabric::up(hook, file.path().to_str().unwrap());
    fabric.cable("s1", "s1").iter().for_each(|plug| fabric.await_state(plug, "looped"));
    carries_everything(&fabric);
}

fn paths_spread_over_all_spines(hook: Hook) {
    let fabric = Fabric::up(hook, "spine-leaf:4,4,20");
    let (hosts, mut random) = (fabric.hosts(), fastrand::Rng::with_seed(1));
    let mut paths = BTreeMap::<String, usize>::new();
    while paths.values().sum::<usize>() < 300 {
        let (from, to) = (random.usize(..80), random.usize(..80));
        if from / 20 != to / 20 {
            fabric.ping(hosts[from], hosts[to]);
            let leaf = &fabric.lab.plan.hosts[from].switch;
            let [_, spine] = fabric.next_hop(leaf, fabric.mac(hosts[to])).unwrap();
            *paths.entry(spine.node).or_default() += 1;
        }
    }
    println!("paths by spine: {paths:?}");
    assert!(paths.len() == 4 && paths.values().all(|&count| count <= 300 * 45 / 100), "{paths:?}");
}

fn new_races_leave_a_running_flow_alone(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4");
    let (sink, witness) = (fabric.tap("h3"), fabric.tap("h1"));
    let stream = fabric.stream("h1", "h3", Duration::from_micros(500));
    let race_again_and_again = || {
        let mut path = None;
        for number in 0..6 {
            eventually("the last race is forgotten", || {
                let table = fabric.show("table", "s1");
                let entry = table
                    .as_array()
                    .unwrap()
                    .iter()
                    .find(|row| row["mac"] == fabric.mac("h3").to_string());
                entry.unwrap()["age_ms"].as_u64() > Some(1100)
            });
            let path = path.get_or_insert_with(|| fabric.path("h1", "h3"));
            sink.send(&numbered(MacAddr::BROADCAST, fabric.mac("h3"), number));
            assert_eq!(witness.expect_numbers(1), [number]);
            assert_eq!(fabric.path("h1", "h3"), *path);
        }
    };
    let (delivery, ()) = stream.across(race_again_and_again).unwrap();
    assert_eq!((delivery.lost(), delivery.duplicated), (0, 0));
}

fn unused_branches_expire_and_are_swept(hook: Hook) {
    let fabric =
        Fabric::up(hook, "line:2 -- --lock-time 200ms --learn-time 2s --table-size 1000000");
    let counters = |switch| fabric.show("counters", switch);
    assert_eq!(counters("s1")["table_size"], 1_000_000);
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h2"));
    sender.send(&arp_request(mac(1)));
    receiver.expect(|frame| frame == arp_request(mac(1)));
    eventually("both tables are empty", || {
        ["s1", "s2"].iter().all(|switch| counters(switch)["table_entries"] == 0)
    });
    fabric.ping("h1", "h2");
}

on_both_hooks!(
    a_ring,
    a_full_mesh,
    a_spine_and_leaf,
    an_irregular_network,
    doubled_links_and_cables_to_itself,
    paths_spread_over_all_spines,
    new_races_leave_a_running_flow_alone,
    unused_branches_expire_and_are_swept,
);

#[test]
fn switches_on_different_hooks_share_a_fabric() {
    sandbox();
    let fabric = Fabric::bare("lab", Hook::Tc, "ring:4");
    let flags = ["--hook tc", "--hook xdp --prepare-peers"];
    let _switches: Vec<_> =
        (0..4).map(|index| fabric.start(&format!("s{}", index + 1), flags[index % 2])).collect();
    fabric.lab.plan.cables[4..]
        .iter()
        .flat_map(|cable| &cable.ends)
        .for_each(|plug| fabric.await_state(plug, "fabric"));
    carries_everything(&fabric);
}

#[test]
fn a_switch_has_room_for_254_ports() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "[[switch]]\nname = 's1'\nhosts = 254").unwrap();
    let fabric = Fabric::up(Hook::Xdp, file.path().to_str().unwrap());
    fabric.hosts()[..253].iter().for_each(|host| fabric.ping("h254", host));
}
