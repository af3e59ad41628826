//! Hosts and ordinary switches on several cables.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use arppath_common::MacAddr;
use arppath_net::Netns;
use nix::sys::signal::Signal;

use crate::support::frames::{arp_request, mac, numbered};
use crate::support::lone::{cables, far_end, lone_switch};
use crate::support::*;

/// An Open vSwitch of the test's own. It ends with the test.
struct Ovs(#[expect(dead_code, reason = "they only have to run")] [Background; 2]);

impl Ovs {
    fn command(arguments: &str) -> std::process::Command {
        let mut command = words("env", arguments);
        command.envs(
            ["OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"].map(|it| (it, "/run/ovs")),
        );
        command
    }

    fn start() -> Self {
        sh("mkdir /run/ovs");
        run(&mut Self::command("ovsdb-tool create"));
        let server = Background::start(&mut Self::command("ovsdb-server --remote=punix:db.sock"));
        run(&mut Self::command("ovs-vsctl --retry --no-wait init"));
        Self([server, Background::start(&mut Self::command("ovs-vswitchd --pidfile"))])
    }

    /// A bridge with a bond of these interfaces, and with others. At its usual slow rate it waits 90 s
    /// for a partner, so an agent may take its time to restart.
    fn bridge(&self, name: &str, bonded: &str, others: &[&str]) {
        let mut script = format!(
            "ovs-vsctl add-br {name} -- set bridge {name} datapath_type=netdev \
             -- add-bond {name} {name}-bond {bonded} lacp=active bond_mode=balance-tcp"
        );
        script.extend(others.iter().map(|it| format!(" -- add-port {name} {it}")));
        run(&mut Self::command(&script));
    }
}

/// Makes an interface that of host hN, with the address 10.0.0.N and no offloads.
fn host_on(interface: &str, number: u8) -> Netns {
    sh(&format!(
        "ethtool -K {interface} tx off >/dev/null; ip netns add h{number}; ip link set {interface} netns h{number}
         ip -n h{number} address add 10.0.0.{number}/8 dev {interface}; ip -n h{number} link set {interface} up"
    ));
    Netns::named(&format!("h{number}")).unwrap()
}

#[track_caller]
fn await_members(states: &[&str]) {
    eventually(&format!("the members are {states:?}"), || {
        json("show bundles").as_array().unwrap().iter().map(|it| &it["state"]).eq(states)
    });
}

/// ```text
/// h1 -- p3, the switch, p1 and p2 == Open vSwitch -- h2
/// ```
fn tcp_survives_the_loss_of_either_cable_to_open_vswitch(hook: Hook) {
    cables(4);
    mount_bpf();
    let (h1, h2, ovs) = (host_on("q3", 1), host_on("q4", 2), Ovs::start());
    sh("ip link set p4 up");
    ovs.bridge("one", "q1 q2", &["p4"]);
    let flags = format!("--hook {hook} --prepare-peers {PIN} -i p1:bond=up -i p2:bond=up -i p3");
    let mut agent = Agent::start(&flags);
    await_members(&["active"; 2]);
    eventually("Open vSwitch has agreed too", || {
        run(&mut Ovs::command("ovs-appctl lacp/show")).matches("current attached").count() == 2
    });

    let (address, has_ended, started) =
        ("10.0.0.2".parse().unwrap(), AtomicBool::new(false), Instant::now());
    eventually("the hosts talk", || ping(&h1, address, Duration::from_secs(1)).is_some());
    thread::scope(|scope| {
        let goes_on = |_| !has_ended.load(Ordering::Relaxed) && started.elapsed() < 3 * PATIENCE;
        let connection = tcp_pair(&h1, &h2, address);
        let sender = scope.spawn(move || transfer(connection, goes_on));
        let carries = |port: usize| {
            let sent = || json("show counters")["ports"][port]["tx_bytes"].as_u64().unwrap();
            let before = sent();
            eventually("the transfer goes on", || sent() > before + 1_000_000);
        };
        for (cut, states, other) in [("p1", ["down", "active"], 1), ("p2", ["active", "down"], 0)] {
            sh(&format!("ip link set {cut} down"));
            await_members(&states);
            carries(other);
            sh(&format!("ip link set {cut} up"));
            await_members(&["active"; 2]);
        }
        agent.stop(Signal::SIGKILL);
        agent = Agent::start(&flags);
        eventually("the new agent has agreed", || agent.log().matches("has agreed").count() == 2);
        assert!(!agent.log().contains("is down"), "{}", agent.log());
        has_ended.store(true, Ordering::Relaxed);
        assert!(sender.join().unwrap() > 0);
    });
    assert_eq!(json("show counters")["repair"]["moved"], 0);
}

#[test]
fn a_member_that_leads_elsewhere_is_named() {
    cables(5);
    let ovs = Ovs::start();
    ovs.bridge("one", "q1 q2", &[]);
    ovs.bridge("two", "q3 q4", &[]);
    let agent = Agent::start("-i p1:bond=up -i p2:bond=up -i p3:bond=up -i p5:bond=up");
    await_members(&["active", "active", "other-partner", "no-partner"]);
    assert!(agent.log().contains("port 3 (p3) of the bond up leads to another partner"));
}

/// A bond and a plain cable to one ordinary switch close a loop.
#[test]
fn a_loop_through_a_bond_is_found() {
    cables(4);
    let ovs = Ovs::start();
    ovs.bridge("one", "q1 q3", &["q2"]);
    let _agent = Agent::start("-i p1:bond=up -i p2 -i p3:bond=up -i p4");
    eventually("the plain cable stands by", || {
        json("show ports")
            .as_array()
            .unwrap()
            .iter()
            .map(|it| &it["state"])
            .eq(["edge", "standby", "edge", "edge"])
    });
}

fn a_host_on_two_cables_loses_nothing_with_no_settings(hook: Hook) {
    cables(3);
    let _agent = lone_switch(hook, 3, &[]);
    let (cables, other) = ([far_end(1), far_end(2)], far_end(3));
    other.send(&arp_request(mac(3)));
    for (first, to) in [(0, mac(3)), (200, MacAddr::BROADCAST)] {
        for number in first..first + 200 {
            cables[number as usize % 2].send(&numbered(to, mac(1), number));
        }
        let mut numbers = other.expect_numbers(200);
        numbers.sort();
        assert_eq!(numbers, Vec::from_iter(first..first + 200));
    }
}

#[test]
fn a_rule_holds_for_the_floods_on_a_hosts_second_cable() {
    cables(4);
    let _agent = lone_switch(Hook::Tc, 4, &[]);
    arppath("rule add forward 3 in 2");
    let [first, second, chosen, other] = [1, 2, 3, 4].map(far_end);
    let flood = |number| numbered(MacAddr::BROADCAST, mac(1), number);
    for number in 0..20 {
        [&first, &second][number as usize % 2].send(&flood(number));
    }
    chosen.expect_numbers(20);
    first.send(&flood(20));
    let mut numbers = other.expect_numbers(11);
    numbers.sort();
    assert_eq!(numbers, Vec::from_iter((0..=20).step_by(2)));
}

on_both_hooks!(
    tcp_survives_the_loss_of_either_cable_to_open_vswitch,
    a_host_on_two_cables_loses_nothing_with_no_settings,
);
