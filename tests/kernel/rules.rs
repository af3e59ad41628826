//! `arppath rule`, and attempts to get round a rule.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Instant;

use arppath_common::MacAddr;
use nix::sys::signal::Signal;

use crate::support::datagram::{Datagram, TCP, UDP};
use crate::support::frames::*;
use crate::support::lone::*;
use crate::support::*;

/// Each rule's words, and how many frames it has matched.
fn listing() -> Vec<(String, u64)> {
    let row = |it: &serde_json::Value| {
        (it["rule"].as_str().unwrap().into(), it["frames"].as_u64().unwrap())
    };
    json("rule list").as_array().unwrap().iter().map(row).collect()
}

/// Hosts 1 and 2 of a lone switch.
struct Pair([Tap; 2]);

impl Pair {
    fn new() -> Self {
        let [sender, receiver] = [1, 2].map(far_end);
        receiver.send(&arp_request(mac(2)));
        sender.expect(|frame| frame == arp_request(mac(2)));
        Self([sender, receiver])
    }

    /// Which of these frames arrive. A marker follows each, from the same core.
    fn passes(&self, frames: &[Vec<u8>]) -> Vec<bool> {
        let ([sender, receiver], marker) = (&self.0, numbered(mac(2), mac(1), 0));
        pin_to_cpu(0);
        let passes = |sent: &Vec<u8>| {
            sender.send(sent);
            sender.send(&marker);
            let mut has_passed = false;
            receiver.expect(|frame| {
                has_passed |= frame == sent;
                frame == marker
            });
            has_passed
        };
        frames.iter().map(passes).collect()
    }
}

fn the_shell_adds_lists_removes_and_applies(hook: Hook) {
    cables(2);
    let _switch = lone_switch(hook, 2, &[]);
    let pair = Pair::new();
    let probe = |ports: &[u16]| {
        pair.passes(
            &ports
                .iter()
                .map(|&port| Datagram::to_port(false, TCP, port).frame())
                .collect::<Vec<_>>(),
        )
    };
    assert_eq!(arppath("rule add allow tcp port 1005"), "added rule 1\n");
    arppath("rule add deny tcp from 10.0.0.0/16 to any port 22,1000-2000");
    assert_eq!(probe(&[22, 999, 1000, 1005, 2000, 2001]), [false, true, false, true, false, true]);
    let expected = [
        ("allow tcp from any to any port 1005", 1),
        ("deny tcp from 10.0.0.0/16 to any port 22,1000-2000", 3),
    ];
    assert_eq!(listing(), expected.map(|(rule, hits)| (rule.into(), hits)));

    let file = tempfile::NamedTempFile::new().unwrap();
    let apply = format!("rule apply {}", file.path().display());
    let (saved, before) = (arppath("rule list --plain"), listing());
    for (text, error) in [
        ("deny udp\ndeny tcp port 70000", ":2: \"70000\" is not a port"),
        ("priority 5 deny udp\n\npriority 5 allow udp", ":3: rule 1 has the same"),
    ] {
        fs::write(&file, text).unwrap();
        arppath_fails(&apply, error);
    }
    arppath_fails("rule remove 1 9", "there is no rule \"9\"");
    assert_eq!(listing(), before);

    arppath("rule remove allow tcp to any port 1005");
    assert_eq!(probe(&[1005]), [false]);
    arppath("rule remove 2");
    assert_eq!((probe(&[22]), listing()), (vec![true], vec![]));
    fs::write(&file, &saved).unwrap();
    arppath(&apply);
    assert_eq!((probe(&[22, 1005]), arppath("rule list --plain")), (vec![false, true], saved));

    let warning =
        |words: &str| sh(&format!("{ARPPATH} rule add {words} 2>&1")).contains("IPv6 is left open");
    assert_eq!([warning("default deny ipv4"), warning("default deny ipv6")], [true, false]);
}

fn no_disguise_dodges_a_rule(hook: Hook) {
    cables(2);
    let _switch = lone_switch(hook, 2, &["--rule", "deny tcp port 22 flags syn"]);
    let pair = Pair::new();
    for is_ipv6 in [false, true] {
        let syn = |port| Datagram {
            flags: 2,
            identification: port,
            ..Datagram::to_port(is_ipv6, TCP, port)
        };
        let disguises = |port| {
            [
                Datagram { tags: vec![0x8100], ..syn(port) }.frame(),
                Datagram { tags: vec![0x8100, 0x9100, 0x8100, 0x88a8], ..syn(port) }.frame(),
                Datagram { is_snap: true, ..syn(port) }.frame(),
                Datagram { extensions: vec![0, 60, 43, 51, 60, 60, 60], ..syn(port) }.frame(),
                syn(port).fragment(0..16),
                syn(port).fragment(16..48),
            ]
        };
        assert_eq!(pair.passes(&disguises(23)), [true; 6]);
        assert_eq!(pair.passes(&disguises(22)), [false; 6]);

        let unreadable = [
            Datagram { tags: vec![0x8100; 12], ..syn(22) }.frame(),
            Datagram { extensions: vec![60; 10], ..syn(22) }.frame(),
            // The flags are in the second fragment, or the second overwrites them.
            syn(22).fragment(0..8),
            syn(22).fragment(8..48),
            syn(23).fragment(8..48),
            Datagram { identification: 7, ..syn(22) }.fragment(8..48),
        ];
        assert_eq!(pair.passes(&unreadable), [false; 6]);
    }
    // A meter would not know what to charge a fragment to.
    let stray = [Datagram::to_port(false, UDP, 5).fragment(24..48)];
    assert_eq!(pair.passes(&stray), [true]);
    arppath("rule add limit 1mbit udp port 5");
    assert_eq!(pair.passes(&stray), [false]);
}

/// The frames come from before the switch starts, so some are held while its port listens.
fn configured_rules_meet_the_first_frame(hook: Hook) {
    cables(2);
    sh("ip link set p1 up; ip link set p2 up");
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, "rules = ['deny udp port 7']").unwrap();
    let [sender, receiver] = [1, 2].map(far_end);
    let [denied, allowed] = [7, 8].map(|port| {
        Datagram { macs: [mac(1), MacAddr::BROADCAST], ..Datagram::to_port(false, UDP, port) }
            .frame()
    });
    let mut command =
        words(ARPPATH, &format!("run --hook {hook} --prepare-peers -i p1 -i p2 --config"));
    let _switch = Background::start(command.arg(config.path()));
    let mut arrived = 0;
    eventually("frames pass", || {
        // A veth refuses frames while its offloads change.
        let _ = [&denied, &allowed].map(|frame| sender.socket.send(sender.index, frame));
        let frames = receiver.drain();
        assert!(!frames.contains(&denied));
        arrived += frames.iter().filter(|&frame| *frame == allowed).count();
        arrived > 20
    });
}

fn carried_frames_obey_the_switches_on_their_way(hook: Hook) {
    let fabric = Fabric::up(hook, "line:3 --mtu 3000");
    arppath("rule add --name s2 deny udp port 7");
    let (sender, beyond) = (fabric.tap("h1"), [fabric.tap("h2"), fabric.tap("h3")]);
    // Each is the first frame to a host that has never spoken, and goes in two pieces.
    let [mut denied, allowed] =
        [7, 8].map(|port| [Datagram::to_port(false, UDP, port).frame(), vec![0; 2000]].concat());
    denied[..6].copy_from_slice(&mac(3).octets());
    sender.send(&denied);
    eventually("s2 drops it", || fabric.drops("s2", "rule") == 1);
    sender.send(&allowed);
    for host in beyond {
        assert_eq!(host.expect(|frame| frame[..6] == mac(2).octets()), allowed);
    }
    assert_eq!(fabric.repairs("carried"), 2);
}

fn real_fragments_and_batches_are_judged_whole(hook: Hook) {
    let fabric = Fabric::up(hook, "line:2");
    for rule in [
        "allow udp port 5000",
        "limit 80mbit burst 10000 tcp from 10.0.0.1",
        "allow tcp",
        "default deny ipv4",
    ] {
        arppath(&format!("rule add --name s1 {rule}"));
    }
    let receiver = fabric.netns("h2").run(|| UdpSocket::bind("0.0.0.0:5000")).unwrap().unwrap();
    let sender = fabric.netns("h1").run(|| UdpSocket::bind("0.0.0.0:0")).unwrap().unwrap();
    sender.send_to(&[7; 20_000], (fabric.ip("h2"), 5000)).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(receiver.recv(&mut [0; 30_000]).unwrap(), 20_000);

    // At tc these are batches larger than the burst, which must pass, and must be paid for.
    let started = Instant::now();
    let blocks =
        transfer(tcp_pair(&fabric.netns("h1"), &fabric.netns("h2"), fabric.ip("h2")), |sent| {
            sent < 30
        });
    let bytes = blocks as f64 * 65_521.0;
    assert!(bytes < started.elapsed().as_secs_f64() * 10e6 + 100_000.0);
    let counted = json("rule list --name s1")[1]["frames"].as_f64().unwrap();
    assert!(counted > bytes / 1460.0, "{counted} frames");
}

fn a_pinned_switch_keeps_its_rules(hook: Hook) {
    cables(2);
    sh("mount -t bpf bpf /sys/fs/bpf");
    let start = |rule| lone_switch(hook, 2, &["--pin", "--rule", rule]);
    let mut switch = start("deny tcp port 1");
    arppath("rule add deny tcp port 2");
    let pair = Pair::new();
    let probe = || pair.passes(&[1, 2, 3].map(|port| Datagram::to_port(false, TCP, port).frame()));
    switch.stop(Signal::SIGKILL);
    assert_eq!(probe(), [false, false, true]);
    switch = start("deny tcp port 1");
    assert_eq!(probe(), [false, false, true]);
    assert_eq!(listing().iter().map(|row| row.1).collect::<Vec<_>>(), [2, 2]);
    switch.stop(Signal::SIGTERM);
    switch = start("deny tcp port 3");
    assert_eq!(probe(), [true, true, false]);
    switch.stop(Signal::SIGTERM);
    arppath("clean");
    assert_eq!(sh("ls /run/arppath /sys/fs/bpf | grep -c default || true"), "0\n");
}

#[test]
fn metrics_are_served_on_request() {
    cables(2);
    let _switch =
        lone_switch(Hook::Tc, 2, &["--metrics-addr", "localhost:9100", "--rule", "deny udp"]);
    Pair::new().passes(&[Datagram::to_port(false, UDP, 1).frame()]);
    let (mut stream, mut page) = (TcpStream::connect("127.0.0.1:9100").unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    let parse = "import sys; from prometheus_client.parser import text_string_to_metric_families as read
for family in read(sys.argv[1]): [print(family.type, it.name, *it.labels.values(), it.value) for it in family.samples]";
    let samples = run(python_tool("finsy", "python").args([
        "-c",
        parse,
        page.split_once("\r\n\r\n").unwrap().1,
    ]));
    for sample in [
        "counter arppath_drops_total rule 1",
        "counter arppath_port_received_frames_total 1 p1 2",
        "gauge arppath_table_entries paths 2",
        "gauge arppath_table_entries acl6 1",
        "histogram arppath_repair_duration_seconds_bucket +Inf 0",
    ] {
        assert!(samples.contains(sample), "{sample} is not in:\n{samples}");
    }
}

on_both_hooks!(
    the_shell_adds_lists_removes_and_applies,
    no_disguise_dodges_a_rule,
    configured_rules_meet_the_first_frame,
    carried_frames_obey_the_switches_on_their_way,
    real_fragments_and_batches_are_judged_whole,
    a_pinned_switch_keeps_its_rules,
);

#[test]
fn an_empty_file_of_rules_gets_a_warning() {
    crate::support::lone::cables(1);
    mount_bpf();
    sh(
        "echo 'deny udp port 1-9' > /run/rules; echo 'default deny ipv4' >> /run/rules; echo '# none' > /run/empty",
    );
    let start = |file| Agent::start(&format!("-i p1 {PIN} --rules-file {file}"));
    let apply = |file| sh(&format!("{ARPPATH} rule apply {file} 2>&1"));
    let agent = start("/run/rules");
    assert!(apply("/run/empty").contains("warning: /run/empty is empty of rules; removed 2 rules"));
    assert!(!apply("/run/rules").contains("empty") && !agent.log().contains("empty"));
    drop(agent);
    assert!(start("/run/empty").log().contains("/run/empty is empty of rules; removed 2 rules"));
}
