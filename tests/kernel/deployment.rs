//! A switch as it is deployed: checked by the doctor, run by systemd, and joined by tunnels.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use arppath_common::control::{VERSION, kind};
use arppath_lab::Stream;
use arppath_net::Netns;
use nix::sys::signal::Signal;

use crate::support::frames::{arp_request, mac};
use crate::support::lone::{cables, far_end};
use crate::support::*;

const UNIT: &str = include_str!("../../integrations/systemd/arppath@.service");

#[test]
fn the_doctor_names_each_mend_and_changes_nothing() {
    cables(3);
    sh(
        "ip link set p1 mtu 9000; ip link add br0 type bridge; ip link set p3 master br0; tc qdisc add dev p2 root tbf rate 1mbit burst 9k limit 9k",
    );
    let before = sh("ip -details link; ethtool -k q2");
    let findings = json("doctor p1 p2");
    let find = |subject: &str, check: &str| {
        findings
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["subject"] == subject && it["check"] == check)
            .unwrap()
            .clone()
    };
    assert!(
        ["kernel", "privileges", "programs"]
            .iter()
            .all(|check| find("machine", check)["status"] == "ok")
    );
    assert!(find("p2", "driver")["detail"].as_str().unwrap().contains("tbf shaper"));
    assert_eq!(sh("ip -details link; ethtool -k q2"), before);

    for check in ["mtu", "offloads"] {
        sh(find("p2", check)["detail"].as_str().unwrap().split_once("run: ").unwrap().1);
    }
    sh("tc qdisc del dev p2 root");
    assert!(
        json("doctor p1 p2")
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["subject"] != "p2" || it["status"] == "ok")
    );
    for (arguments, said) in
        [("doctor p3", "nomaster"), ("doctor p9", "ip link"), ("doctor lo", "not an Ethernet")]
    {
        let output = words(ARPPATH, arguments).output().unwrap();
        assert!(
            output.status.code() == Some(1)
                && String::from_utf8_lossy(&output.stdout).contains(said),
            "{output:?}"
        );
    }
    let output =
        words("setpriv", &format!("--bounding-set -all {ARPPATH} doctor p1")).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("needs CAP_NET_ADMIN"), "{output:?}");
}

/// Runs the unit's command with the unit's capabilities, as systemd would.
fn the_unit_has_the_fewest_capabilities_that_work(hook: Hook) {
    cables(2);
    sh(
        "mount -t bpf bpf /sys/fs/bpf; for q in q1 q2; do ethtool -K $q gro on tx off txvlan off; done",
    );
    fs::write("/run/lan.toml", format!("hook = '{hook}'\nport = [{{ interface = 'p1' }}, {{ interface = 'p2' }}]\nrules = ['deny tcp']")).unwrap();
    let setting = |key: &str| {
        UNIT.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap()
    };
    let command = setting("ExecStart")
        .replace("/usr/bin/arppath", ARPPATH)
        .replace("/etc/arppath", "/run")
        .replace("%i", "lan");
    let capabilities: Vec<_> =
        setting("CapabilityBoundingSet").split(' ').map(|it| it[4..].to_lowercase()).collect();
    let without = |lacking: &str| {
        let kept: String =
            capabilities.iter().filter(|it| *it != lacking).map(|it| format!(",+{it}")).collect();
        words("setpriv", &format!("--no-new-privs --bounding-set -all{kept} {command}"))
    };
    capabilities.iter().for_each(|lacking| {
        assert!(!Background::start(&mut without(lacking)).child.wait().unwrap().success())
    });

    let systemd = UnixDatagram::bind("/run/notify").unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let (sender, receiver) = (far_end(1), far_end(2));
    for (number, signal) in (1..).zip([Signal::SIGKILL, Signal::SIGTERM]) {
        let (mut agent, mut notice) =
            (Background::start(without("").env("NOTIFY_SOCKET", "/run/notify")), [0; 7]);
        systemd.recv(&mut notice).unwrap();
        assert_eq!(&notice, b"READY=1");
        eventually("the ports are open", || arppath("show ports").matches(" edge ").count() == 2);
        assert!(
            arppath("rule list").contains("deny tcp") && !agent.log().contains("WARN"),
            "{}",
            agent.log()
        );
        agent.stop(signal);
        sender.send(&arp_request(mac(number)));
        receiver.expect(|frame| frame == arp_request(mac(number)));
    }
    arppath("clean");
}

#[test]
fn two_machines_share_a_fabric_over_a_bundle_of_tunnels() {
    sandbox();
    sh("for n in 1 2; do ip netns add m$n; ip netns add h$n; done
        ip -n m1 link add wan mtu 1550 type veth peer name wan netns m2 mtu 1550
        for n in 1 2; do
            ip -n m$n address add 192.0.2.$n/24 dev wan; ip -n m$n link set wan up
            for id in 1 2; do ip -n m$n link add vx$id type vxlan id $id remote 192.0.2.$((3 - n)) dstport 4789 dev wan nolearning; done
            ip -n m$n link add lan type veth peer name eth0 netns h$n
            ip -n h$n address add 10.0.0.$n/8 dev eth0; ip -n h$n link set eth0 up
        done");
    let netns = |name: &str| Netns::named(name).unwrap();
    let switches = ["m1", "m2"].map(|name| {
        Agent::launch(
            netns(name).command(ARPPATH).args(["run", "--name", name, "-ivx1", "-ivx2", "-ilan"]),
        )
    });
    let await_bundle = || {
        eventually("the tunnels are a bundle", || {
            ["m1", "m2"].iter().all(|name| {
                arppath(&format!("show bundles --name {name}")).matches(" active ").count() == 2
            })
        })
    };
    await_bundle();
    // With the far agent away, its data plane's answers keep an idle tunnel a link.
    let tunnel = Tap::open(&netns("m1"), "vx1");
    switches[1].signal(Signal::SIGSTOP);
    for _ in 0..8 {
        tunnel.expect(|frame| frame[12..16] == [0x88, 0xb5, VERSION, kind::ECHO_REPLY]);
    }
    assert_eq!(arppath("show ports --name m1").matches(" fabric ").count(), 2);
    switches[1].signal(Signal::SIGCONT);

    let (h1, h2, address) = (netns("h1"), netns("h2"), "10.0.0.2".parse().unwrap());
    assert_eq!(transfer(tcp_pair(&h1, &h2, address), |sent| sent < 200), 200);

    let (sender, receiver) = (Tap::open(&h1, "eth0"), Tap::open(&h2, "eth0"));
    for number in [7, 8] {
        sender.send(&frames::numbered(arppath_common::MacAddr::BROADCAST, mac(1), number));
        assert_eq!(receiver.expect_numbers(1), [number]);
    }
    assert!(receiver.drain_numbers().is_empty());

    let stream = Stream::new(&h1, &h2, address, Duration::from_millis(1)).unwrap();
    for tunnel in ["vx1", "vx2"] {
        // A tunnel has no carrier, so the sender's switch must notice by itself.
        let (delivery, _) =
            stream.across(|| sh(&format!("ip -n m2 link set {tunnel} down"))).unwrap();
        assert!(delivery.outage().is_some() && delivery.duplicated == 0);
        sh(&format!("ip -n m2 link set {tunnel} up"));
        await_bundle();
    }
}

on_both_hooks!(the_unit_has_the_fewest_capabilities_that_work);
