//! Hosts that are silent, that move, and that misbehave.

use std::fs;
use std::time::{Duration, Instant};

use arppath_common::MacAddr;

use crate::support::frames::*;
use crate::support::*;

fn a_host_that_never_spoke_gets_its_first_frame_once(hook: Hook) {
    let fabric = Fabric::up(hook, "torus:3,3");
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h5"));
    for number in 0..3 {
        sender.send(&numbered(mac(number), fabric.mac("h1"), number));
        assert_eq!(receiver.expect_numbers(1), [number]);
    }
    fabric.await_quiet("s5");
    assert_eq!((receiver.drain_numbers(), sender.drain_numbers()), (vec![], vec![]));
}

fn a_host_that_moves_is_followed(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:8");
    let first_words =
        [arp_request(mac(0)), numbered(fabric.mac("h1"), mac(1), 3), numbered(mac(99), mac(2), 3)];
    for (number, words) in (0..).zip(first_words) {
        fabric.move_host(["h1", "h3", "h6"], mac(number), &words);
        assert_eq!(fabric.next_hop("s6", mac(number)).unwrap()[1].node, "h6");
    }
}

fn a_cable_moves_to_another_switch(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4");
    fabric.ping("h1", "h2");
    // h4's cable, with h2's addresses on it.
    fabric.sh("h2", "ip link set eth0 down");
    fabric.sh("h4", &format!("ip link set eth0 down; ip address flush dev eth0; ip link set eth0 address {} up; ip address add 10.0.0.2/8 dev eth0", fabric.mac("h2")));
    fabric.ping("h4", "h3");
    fabric.ping("h1", "h2");
    assert_eq!(fabric.next_hop("s4", fabric.mac("h2")).unwrap()[1].node, "h4");
}

fn a_million_addresses_harm_no_one_else(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "spine-leaf:2,2,3");
    let switches = fabric.start_all(&format!("--hook {hook} --flood-rate 0"), |_| true);
    fabric.await_ring();
    fabric.ping("h2", "h4");
    let (attacker, before) = (fabric.tap("h1"), fabric.received("h5")["eth0"]);
    for number in 0..1_000_000 {
        // The queue of a veth overflows now and then, which spares the switch one address.
        let _ = attacker.socket.send(attacker.index, &arp_request(mac(number)));
    }
    // An old pair, a new host beside the attacker, and a new host far away.
    [("h2", "h4"), ("h3", "h5"), ("h6", "h2")].iter().for_each(|(from, to)| fabric.ping(from, to));
    // Cores that race for the last place may each take it.
    let cores = std::thread::available_parallelism().unwrap().get() as u64;
    assert!(
        (32_768..32_768 + cores)
            .contains(&fabric.show("ports", "s3")[0]["hosts"].as_u64().unwrap())
    );
    assert!(fabric.drops("s3", "host_limit") > 500_000);
    assert!(
        fabric.received("h5")["eth0"] - before < 32_768 + 10_000,
        "more floods arrived than there were addresses"
    );
    for (name, switch) in &switches {
        assert!(fabric.show("counters", name)["table_entries"].as_u64() < Some(33_000));
        let status = fs::read_to_string(format!("/proc/{}/status", switch.child.id())).unwrap();
        println!("{name}: {}", status.lines().find(|line| line.starts_with("VmRSS")).unwrap());
    }
    fabric.await_quiet("s1");
}

fn floods_from_one_port_are_limited(hook: Hook) {
    let fabric = Fabric::up(hook, "line:2 -- --flood-rate 20");
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h2"));
    let mut sent = 0;
    eventually("the limit is reached", || {
        (sent..sent + 100)
            .for_each(|number| sender.send(&numbered(MacAddr::BROADCAST, mac(1), number)));
        sent += 100;
        fabric.drops("s1", "flood_limit") > 0
    });
    assert_eq!(receiver.expect_numbers(10), Vec::from_iter(0..10));
    fabric.ping("h2", "h1");
}

fn a_scan_does_not_stop_a_repair(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:8");
    fabric.ping("h1", "h5");
    let stream = fabric.stream("h1", "h5", Duration::from_micros(200));
    let (delivery, ()) = fabric
        .while_scanning("h1", || {
            // The agent takes a thousand at once, and no more in a second.
            let (before, began) = (fabric.received("h3")["eth0"], Instant::now());
            eventually("the scan is more than the agent takes", || {
                fabric.received("h3")["eth0"] - before
                    > 2000 + 2 * began.elapsed().as_millis() as u64
            });
            stream.across(|| fabric.lab.set_link(&fabric.path("h1", "h5")[0], false).unwrap())
        })
        .unwrap();
    assert!(delivery.outage().is_some() && delivery.duplicated == 0);
    assert_eq!(fabric.drops("s1", "hold_queue_full") + fabric.drops("s1", "punt_queue_full"), 0);
}

fn a_dhcp_client_gets_a_lease(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4");
    fabric.lease_address("h1", "h3");
}

on_both_hooks!(
    a_host_that_never_spoke_gets_its_first_frame_once,
    a_host_that_moves_is_followed,
    a_cable_moves_to_another_switch,
    a_million_addresses_harm_no_one_else,
    floods_from_one_port_are_limited,
    a_scan_does_not_stop_a_repair,
    a_dhcp_client_gets_a_lease,
);
