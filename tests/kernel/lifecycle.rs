//! Ports that come and go, and switches that outlive their agents.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::interfaces::{hosts_talk, snapshot, two_hosts};
use crate::support::*;

fn ports_are_added_and_removed(hook: Hook) {
    two_hosts();
    let before = snapshot();
    let mut agent = Agent::start(&format!("--hook {hook} --prepare-peers -i a"));
    assert_eq!(arppath("port add 9@b --role edge"), "added port 9\n");
    hosts_talk();
    arppath_fails("port add b", "b is given twice");
    arppath_fails("port add nope", "there is no interface");
    arppath_fails("port add 3@lo", "not an Ethernet interface");
    arppath_fails("port remove 3", "there is no port \"3\"");
    assert_eq!(arppath("port remove b"), "removed port 9\n");
    assert_eq!(snapshot().matches("PROMISC").count(), 1);
    assert_eq!(arppath("port add b"), "added port 2\n");
    hosts_talk();
    agent.stop(Signal::SIGTERM);
    assert_eq!(snapshot(), before);
}

fn an_interface_vanishes_and_comes_back(hook: Hook) {
    two_hosts();
    let _agent = Agent::start(&format!("--hook {hook} --prepare-peers -i a -i b"));
    sh("ip netns attach here $$");
    let remake = "ip link add name b type veth peer eth0 netns h2; ip -n h2 address add 10.0.0.2/8 dev eth0; ip -n h2 link set eth0 up";
    for (vanish, come_back) in [
        ("ip link del dev b", remake),
        ("ip link set dev b netns h1", "ip -n h1 link set dev b netns here"),
    ] {
        hosts_talk();
        sh(vanish);
        eventually("the port is absent", || json("show ports")[1]["state"] == "absent");
        sh(come_back);
        sh("ip -n h1 neigh flush all");
    }
    hosts_talk();
}

fn a_pinned_switch_loses_no_frame_while_its_agent_restarts(hook: Hook) {
    for clsact in [false, true] {
        sandbox();
        mount_bpf();
        let fabric = Fabric::bare("lab", hook, "line:3");
        let start = |name| {
            let mut command = fabric.switch_command(name, &format!("--hook {hook} {PIN}"));
            Agent::launch(command.envs(clsact.then_some(("ARPPATH_CLSACT", "1"))))
        };
        let mut agents = ["s1", "s2", "s3"].map(start);
        fabric.await_ring();
        fabric.ping("h1", "h3");
        let programs = || fabric.sh("s1", "ip -o link | grep -o 'prog/xdp id [0-9]*' || true");
        let (neighbors, before) = (fabric.show("neighbors", "s2")[0]["id"].clone(), programs());

        let restart_each = || {
            for (index, signal) in
                [(0, Signal::SIGKILL), (1, Signal::SIGKILL), (2, Signal::SIGTERM)]
            {
                agents[index].stop(signal);
                // Long enough for the neighbours to give up, if the data plane did not answer them.
                let witness = if index == 1 { "s1" } else { "s2" };
                arppath(&format!("capture --name {witness} --duration 600ms"));
                agents[index] = start(["s1", "s2", "s3"][index]);
            }
        };
        let (delivery, ()) =
            fabric.stream("h1", "h3", Duration::from_micros(100)).across(restart_each).unwrap();
        assert_eq!((delivery.lost(), delivery.duplicated), (0, 0), "of {}", delivery.sent());
        assert_eq!(fabric.show("neighbors", "s2")[0]["id"], neighbors);
        assert!(hook == Hook::Tc || programs() != before, "the program was not swapped");
        fabric.ping("h2", "h1");
        drop(fabric);
        assert_eq!(sh("ls /run/bpf/arppath"), "");
    }
}

fn pinned_state_is_adopted_whole_or_refused(hook: Hook) {
    two_hosts();
    mount_bpf();
    let before = snapshot();
    let flags = format!("--hook {hook} --prepare-peers {PIN} -i a");
    let mut agent = Agent::start(&flags);
    arppath("port add b");
    hosts_talk();
    agent.stop(Signal::SIGKILL);

    arppath_fails("run -i a", "default is pinned in /run/bpf/arppath/default");
    arppath_fails("run --name other -i a", "a is a port of the arppath switch default");
    arppath_fails(&format!("run {flags} --table-size 100"), "the pinned table has another size");
    arppath_fails(
        &format!("run {PIN} -i a --hook {}", if hook == Hook::Tc { "xdp" } else { "tc" }),
        "is pinned on",
    );
    let unseen = sh(&format!(
        "unshare --mount sh -c 'umount /run/bpf; {ARPPATH} clean; {ARPPATH} run {flags}' 2>&1 || true"
    ));
    assert_eq!(
        unseen.matches("the switch is pinned: --pin needs a BPF filesystem").count(),
        2,
        "{unseen}"
    );
    fs::rename("/run/bpf/arppath/default/v2", "/run/bpf/arppath/default/v9").unwrap();
    arppath_fails(&format!("run {flags}"), "has format v9, and this arppath reads v1 and v2");
    fs::rename("/run/bpf/arppath/default/v9", "/run/bpf/arppath/default/v2").unwrap();
    hosts_talk();

    let mut agent = Agent::start(&flags);
    assert_eq!(
        (
            json("show ports").as_array().unwrap().len(),
            json("show table").as_array().unwrap().len()
        ),
        (2, 2)
    );
    hosts_talk();
    agent.stop(Signal::SIGINT);
    arppath("clean");
    assert_eq!(sh("ls /run/bpf/arppath"), "");
    eventually("the kernel has detached the programs", || snapshot() == before);
}

fn a_switch_that_takes_over_from_a_crashed_one_is_safe_from_clean(hook: Hook) {
    two_hosts();
    let before = snapshot();
    Agent::start(&format!("--name old --hook {hook} --prepare-peers -i a -i b"))
        .stop(Signal::SIGKILL);
    let mut new = Agent::start(&format!("--name new --hook {hook} --prepare-peers -i a -i b"));
    assert_eq!(arppath("clean"), "nothing to clean\n");
    hosts_talk();
    new.stop(Signal::SIGTERM);
    assert_eq!(snapshot(), before);
}

#[test]
fn clean_removes_nothing_of_others() {
    sandbox();
    mount_bpf();
    sh("mkdir -p /run/data/x/v1 /run/bpf/x/theirs");
    ["data", "bpf"]
        .iter()
        .for_each(|folder| _ = arppath(&format!("clean --name x --pin-dir /run/{folder}")));
    sh("test -d /run/data/x/v1; test -d /run/bpf/x/theirs");
}

#[test]
fn an_interface_that_cannot_be_used_is_left_alone() {
    two_hosts();
    mount_bpf();
    let mut agent = Agent::start(&format!("--hook xdp {PIN} -i a -i b"));
    sh("ip link del dev b; ip link add name b type vxlan id 1 dstport 4789");
    eventually("it is refused", || agent.log().contains("refuses native XDP"));
    arppath("capture --duration 300ms");
    assert_eq!(agent.log().matches("is back").count(), 1);

    agent.stop(Signal::SIGKILL);
    arppath_fails(&format!("run --hook xdp {PIN} -i a -i b"), "refuses native XDP");
    assert!(
        !sh("ip link show dev b").contains("PROMISC") && sh("ip link show dev a").contains("xdp")
    );
    arppath("clean");
}

on_both_hooks!(
    a_switch_that_takes_over_from_a_crashed_one_is_safe_from_clean,
    ports_are_added_and_removed,
    an_interface_vanishes_and_comes_back,
    a_pinned_switch_loses_no_frame_while_its_agent_restarts,
    pinned_state_is_adopted_whole_or_refused,
);

/// A released agent's pinned maps must mean the same to every later one. If this fails, raise
/// `layout::VERSION` and write the migration.
#[test]
fn the_pinned_maps_keep_the_sizes_of_version_1() {
    use arppath_common::{Bucket, Counters, Port, Switch, layout};
    let sizes = [
        size_of::<Switch>(),
        size_of::<Port>(),
        size_of::<Bucket>(),
        size_of::<Counters>(),
        size_of::<layout::Record>(),
        size_of::<arppath_common::rules::RuleMemory>(),
    ];
    assert_eq!((layout::VERSION, sizes), (2, [227_392, 240, 192, 14_336, 32, 15_466_752]));
}
