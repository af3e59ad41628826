//! Ordinary switches among ours. A node whose name starts with b is a Linux bridge with no STP.

use std::collections::BTreeMap;

use arppath_common::MacAddr;

use crate::support::frames::numbered;
use crate::support::*;

/// Builds `links`, such as `s1-b1 b1-s2`, with a host on every node.
fn build(hook: Hook, links: &str, bridge_options: &str) -> (Fabric, BTreeMap<String, Background>) {
    sandbox();
    eprintln!("building {links}, with the bridge options {bridge_options:?}");
    let mut nodes: Vec<_> = links.split([' ', '-']).collect();
    nodes.sort_unstable();
    nodes.dedup();
    let mut text: String = nodes
        .iter()
        .map(|node| {
            format!("[[switch]]\nname = '{node}'\n[[host]]\nname = 'h{node}'\nswitch = '{node}'\n")
        })
        .collect();
    text.extend(
        links
            .split(' ')
            .map(|link| format!("[[link]]\nbetween = ['{}']\n", link.replace('-', "', '"))),
    );
    std::fs::write("/run/bridges.toml", text).unwrap();
    let fabric = Fabric::bare("lab", hook, "/run/bridges.toml");
    nodes
        .iter()
        .filter(|node| node.starts_with('b'))
        .for_each(|node| fabric.make_bridge(node, bridge_options));
    let switches = fabric.start_all(&format!("--hook {hook}"), |name| name.starts_with('s'));
    (fabric, switches)
}

/// Waits until this many ports stand by. Then each flood must arrive once, and all hosts talk.
fn settles(fabric: &Fabric, standing_by: usize) {
    let states = || {
        let switches =
            fabric.lab.plan.switches.iter().filter(|switch| switch.name.starts_with('s'));
        let ports = switches
            .flat_map(|switch| fabric.show("ports", &switch.name).as_array().unwrap().clone());
        ports.map(|port| port["state"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    eventually("the loops are broken", || {
        let states = states();
        states.iter().filter(|state| *state == "standby").count() == standing_by
            && !states.contains(&"listening".into())
    });
    let hosts = fabric.hosts();
    hosts.iter().for_each(|from| {
        hosts.iter().filter(|to| *to != from).for_each(|to| fabric.ping(from, to))
    });
    // Floods are promised in a settled fabric, and the pings may have caused repairs.
    fabric.await_quiet("s1");
    let taps: Vec<_> = hosts.iter().map(|host| fabric.tap(host)).collect();
    for (sender, host) in hosts.iter().enumerate() {
        taps[sender].send(&numbered(MacAddr::BROADCAST, fabric.mac(host), sender as u64));
        (0..taps.len())
            .filter(|&it| it != sender)
            .for_each(|it| assert_eq!(taps[it].expect_numbers(1), [sender as u64]));
    }
    fabric.await_quiet("s1");
    assert!(taps.iter().all(|tap| tap.drain_numbers().is_empty()));
}

fn a_bridge_on_one_port(hook: Hook) {
    settles(&build(hook, "s1-s2 s2-s3 s3-s1 b1-s1", "").0, 0);
}

fn a_bridge_between_two_switches(hook: Hook) {
    settles(&build(hook, "s1-b1 b1-s2 s2-s3", "").0, 0);
}

fn a_bridge_cabled_to_two_switches(hook: Hook) {
    let (fabric, _switches) = build(hook, "s1-s2 s2-s3 s3-s1 b1-s1 b1-s2", "");
    settles(&fabric, 1);
    let cables = ["s1", "s2"].map(|switch| fabric.cable(switch, "b1"));
    let active = cables.iter().find(|cable| fabric.port_state(&cable[0]) == "edge").unwrap();
    fabric.lab.set_link(active, false).unwrap();
    settles(&fabric, 0);
    fabric.lab.set_link(active, true).unwrap();
    settles(&fabric, 1);
}

fn a_bridge_cabled_twice_to_one_switch(hook: Hook) {
    settles(&build(hook, "s1-s2 b1-s1 b1-s1", "").0, 1);
}

fn a_loop_through_two_bridges(hook: Hook) {
    settles(&build(hook, "s1-b1 b1-s2 s2-b2 b2-s1", "").0, 1);
}

/// A bridge that passes Hellos on, and one that also learns nothing, as a hub.
const SEGMENTS: [&str; 2] = ["group_fwd_mask 0x4000", "group_fwd_mask 0x4000 ageing_time 0"];

fn three_switches_share_a_segment(hook: Hook) {
    for options in SEGMENTS {
        settles(&build(hook, "s1-b1 s2-b1 s3-b1", options).0, 0);
        settles(&build(hook, "s1-b1 s2-b1 s3-b1 s1-s2 s2-s3", options).0, 2);
    }
}

fn a_bridge_that_passes_hellos_is_no_link(hook: Hook) {
    let (fabric, _switches) = build(hook, "s1-b1 s2-b1 s1-s2", SEGMENTS[0]);
    eventually("its ports are an edge and a standby, before any host speaks", || {
        let mut states = ["s1", "s2"].map(|it| fabric.port_state(&fabric.cable(it, "b1")[0]));
        states.sort();
        states == ["edge", "standby"]
    });
    settles(&fabric, 1);
}

/// Until its host speaks, a hub looks like a cable.
fn two_ports_share_a_segment_with_a_host(hook: Hook) {
    for (links, standing_by) in
        [("s1-b1 s2-b1", 0), ("s1-b1 s2-b1 s1-s2", 1), ("s1-s2 s1-b1 s1-b1", 1)]
    {
        for options in SEGMENTS {
            let (fabric, _switches) = build(hook, links, options);
            let host = fabric.tap("hb1");
            eventually("the segment is no link", || {
                host.send(&frames::arp_request(fabric.mac("hb1")));
                fabric
                    .lab
                    .plan
                    .ports("b1")
                    .any(|(_, far)| far.port.is_some() && fabric.port_state(far) == "edge")
            });
            settles(&fabric, standing_by);
        }
    }
}

fn the_fabric_role_makes_a_bridge_a_link(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, faults::ring_with_wires().path().to_str().unwrap());
    ["w1", "w2"].iter().for_each(|wire| fabric.make_bridge(wire, "ageing_time 0"));
    let start = |name: &str| {
        let toward_bridge =
            fabric.lab.plan.ports(name).filter(|(_, far)| far.node.starts_with('w'));
        let file: String = toward_bridge
            .map(|(near, _)| {
                format!("[[port]]\ninterface = '{}'\nrole = 'fabric'\n", near.interface)
            })
            .collect();
        std::fs::write("/run/role.toml", file).unwrap();
        fabric.start(name, &format!("--hook {hook} --config /run/role.toml"))
    };
    let _switches: Vec<_> = (1..=8).map(|number| start(&format!("s{number}"))).collect();
    eventually("both bridges are links", || {
        ["s2", "s7"].iter().all(|it| fabric.show("neighbors", it).as_array().unwrap().len() == 2)
    });
    fabric.ping("h1", "h5");
}

on_both_hooks!(
    a_bridge_on_one_port,
    a_bridge_between_two_switches,
    a_bridge_cabled_to_two_switches,
    a_bridge_cabled_twice_to_one_switch,
    a_loop_through_two_bridges,
    three_switches_share_a_segment,
    a_bridge_that_passes_hellos_is_no_link,
    two_ports_share_a_segment_with_a_host,
    the_fabric_role_makes_a_bridge_a_link,
);
