//! Ports by pattern, and port numbers.

use std::mem;

use arppath_grpc::proto::p4::v1::{table_action, update};
use nix::sys::signal::Signal;

use crate::interfaces::{hosts_talk, two_hosts};
use crate::support::frames::{arp_request, mac, numbered};
use crate::support::lone::{cables, far_end};
use crate::support::*;

/// Each port, as `PORT@IFACE`.
fn ports() -> String {
    let name =
        |it: &serde_json::Value| format!("{}@{}", it["port"], it["interface"].as_str().unwrap());
    json("show ports").as_array().unwrap().iter().map(name).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn await_ports(expected: &str) {
    eventually(&format!("the ports are {expected:?}"), || ports() == expected);
}

/// As a container's runtime does: both ends are made here, and one is then moved and renamed.
fn start_container(number: u8) {
    sh(&format!(
        "ip netns add h{number}; ip link add veth{number} type veth peer vethtmp; ip link set vethtmp netns h{number}
         ip -n h{number} link set vethtmp name eth0; ip -n h{number} address add 10.0.0.{number}/8 dev eth0; ip -n h{number} link set eth0 up"
    ));
}

#[test]
fn interfaces_join_and_leave_with_the_patterns_settings() {
    sandbox();
    let mut agent = Agent::start("-i veth*:vlan=10 -i tap[0-9]:role=edge");
    assert_eq!(ports(), "");
    start_container(1);
    await_ports("1@veth1");
    start_container(2);
    sh("ip tuntap add tapx mode tap");
    await_ports("1@veth1 2@veth2");
    sh("ip tuntap add tap0 mode tap");
    await_ports("1@veth1 2@veth2 3@tap0");
    hosts_talk();
    let rows = json("show ports");
    assert_eq!(
        (&rows[1]["vlan"], &rows[2]["role"], &rows[2]["hook"]),
        (&10.into(), &"edge".into(), &"tc".into())
    );
    assert!(!sh("ip -n h1 link show eth0").contains("PROMISC"));

    sh("ip link del veth1");
    await_ports("2@veth2 3@tap0");
    assert_eq!(arppath("port remove tap0"), "removed port 3\n");
    assert_eq!(arppath("port add tap?"), "added port 1\n");
    assert_eq!(ports(), "1@tapx 2@veth2");
    assert_eq!(arppath("port remove tap?"), "removed port 1\n");
    arppath_fails("port add veth*", "veth* is given twice");
    assert!(agent.stop(Signal::SIGTERM).success());
    assert_eq!(sh("ip link | grep -c PROMISC || true; ls /run/arppath"), "0\n");
}

#[test]
fn a_pattern_leaves_alone_what_has_another_use() {
    sandbox();
    sh("for name in free owned bridged used peered; do ip tuntap add $name mode tap; done; ip link set lo up
        ip link add br0 type bridge; ip link set bridged master br0; ip address add 192.0.2.1/24 dev used; ip address add 192.0.2.2/24 dev br0
        ip address add fd00::1 peer fd00::2 dev peered");
    let other = Agent::start("--name other -i owned --local theirs");
    let agent = Agent::start("-i * --local ours");
    assert_eq!(arppath("show ports --name default").lines().count(), 3, "{}", agent.log());
    for why in [
        "lo is not an Ethernet interface",
        "ours is the local interface",
        "theirs is a port of the arppath switch other",
        "owned is a port of the arppath switch other",
        "bridged is a port of bridge br0",
        "peered has this machine's address fd00::1/128",
        "used has this machine's address 192.0.2.1/24",
    ] {
        assert_eq!(
            agent.log().matches(&format!("is skipped: {why}")).count(),
            1,
            "{why}: {}",
            agent.log()
        );
    }
    drop(other);
    let has_free = || arppath("show ports --name default").contains(" free ");
    for (take, release) in [
        ("ip link set free master br0", "ip link set free nomaster"),
        ("ip address add 198.51.100.1/24 dev free", "ip address flush dev free"),
    ] {
        eventually("it is a port", has_free);
        sh(take);
        eventually("it has left", || !has_free());
        assert!(sh("ip link show free").contains(",UP"));
        sh(release);
    }
    eventually("it is a port", has_free);
}

#[test]
fn a_pinned_switch_keeps_its_matches_and_their_numbers() {
    sandbox();
    mount_bpf();
    let flags = format!("{PIN} -i tap*");
    Agent::start(&flags).stop(Signal::SIGKILL);
    let mut agent = Agent::start(&flags);
    sh("ip tuntap add tap0 mode tap");
    await_ports("1@tap0");
    arppath("port add veth*");
    [1, 2].into_iter().for_each(start_container);
    hosts_talk();
    agent.stop(Signal::SIGKILL);
    sh("ip link del tap0");
    hosts_talk();
    let mut agent = Agent::start(&flags);
    assert_eq!(ports(), "2@veth1 3@veth2");
    start_container(3);
    await_ports("1@veth3 2@veth1 3@veth2");
    agent.stop(Signal::SIGTERM);
    arppath("clean");
    assert_eq!(sh("ls /run/bpf/arppath /run/arppath | grep -vc : || true"), "1\n");
}

fn a_port_may_have_any_number(hook: Hook) {
    cables(4);
    mount_bpf();
    let flags = format!("--hook {hook} --prepare-peers {PIN} -i 321@p1 -i 0@p2 -i 65279@p3");
    let mut agent = Agent::start(&flags);
    assert_eq!(arppath("port add 254@p4"), "added port 254\n");
    arppath(&format!("rule add forward 65279 to {} in 321", mac(7)));
    arppath(&format!("rule add forward 254 to {} in 0", mac(7)));
    arppath_fails("rule add forward 400", "there is no port 400");
    let taps = [1, 2, 3, 4].map(far_end);
    for _ in 0..2 {
        assert_eq!(ports(), "0@p2 254@p4 321@p1 65279@p3");
        eventually("the ports are open", || arppath("show ports").matches(" edge ").count() == 4);
        for (from, to) in [(0, 2), (1, 3)] {
            taps[from].send(&numbered(mac(7), mac(from as u64 + 1), from as u64));
            assert_eq!(taps[to].expect_numbers(1), [from as u64]);
        }
        taps[2].send(&arp_request(mac(3)));
        [0, 1, 3]
            .into_iter()
            .for_each(|at| _ = taps[at].expect(|frame| frame == arp_request(mac(3))));
        let hosts = json("show hosts");
        assert_eq!(
            hosts.as_array().unwrap().iter().map(|it| &it["port"]).collect::<Vec<_>>(),
            [0, 321, 65279]
        );
        agent.stop(Signal::SIGKILL);
        agent = Agent::start(&flags);
    }
    assert_eq!(arppath("port remove 321"), "removed port 321\n");
    agent.stop(Signal::SIGTERM);
    arppath("clean");
}

on_both_hooks!(a_port_may_have_any_number);

#[test]
fn p4runtime_names_ports_by_their_numbers() {
    cables(2);
    sh("ip link set lo up");
    let _agent = Agent::start("--grpc-server-addr 127.0.0.1:9559 -i 321@p1 -i 0@p2");
    arppath(&format!("rule add forward 321 to {}", mac(7)));
    let mut grpc = remote::Grpc::to("127.0.0.1:9559");
    let mut entry = grpc.runtime.block_on(grpc.client.entries(0)).unwrap().remove(0);
    let Some(table_action::Type::Action(call)) = &mut entry.action.as_mut().unwrap().r#type else {
        panic!("the entry has no action");
    };
    assert_eq!(mem::replace(&mut call.params[0].value, vec![0]), 321u16.to_be_bytes());
    grpc.runtime.block_on(grpc.client.write([(update::Type::Modify, entry)])).unwrap();
    assert!(arppath("rule list").contains("forward 0 "));

    arppath(&format!("rule add controller to {}", mac(8)));
    eventually("the ports are open", || arppath("show ports").matches(" edge ").count() == 2);
    let frame = numbered(mac(8), mac(1), 1);
    far_end(1).send(&frame);
    assert_eq!(grpc.numbered_packet_in(), (321, frame));
}

#[test]
fn neighbours_and_the_controller_see_the_numbers() {
    two_hosts();
    sh("ip link set lo up; for n in 1 2; do ip link add x$n type veth peer y$n; done");
    let _switches =
        [("one", 1, "-i 0@a -i 321@x1 -i 5000@x2"), ("two", 2, "-i 1@b -i 400@y1 -i 2@y2")].map(
            |(name, id, ports)| {
                Agent::start(&format!(
                    "--name {name} --device-id {id} --grpc-server-addr 127.0.0.1:956{id} {ports}"
                ))
            },
        );
    hosts_talk();
    eventually("both cables are links", || {
        json("show neighbors --name two").as_array().unwrap().len() == 2
    });
    let neighbors = json("show neighbors --name two");
    assert_eq!(
        [0, 1].map(|at| (neighbors[at]["port"].clone(), neighbors[at]["remote_port"].clone())),
        [(2.into(), 5000.into()), (400.into(), 321.into())]
    );

    let controller =
        remote::Controller::of("--state /run/new/state.json 127.0.0.1:9561 127.0.0.1:9562");
    eventually("the controller has found both links", || {
        let links = controller.get("/api/topology")["links"].to_string();
        ["321", "5000", "400"].iter().all(|port| links.contains(&format!("\"port\":{port}")))
    });
}
