//! APT on real links, and `arppath trace`.

use std::time::Duration;

use arppath_common::telemetry::{APT, Tag, Tags};
use arppath_common::{Headers, MacAddr};
use arppath_grpc::proto::p4::v1::update::Type::{Delete, Insert};
use arppath_rules::{Action, Entry};
use arppath_topology::Topology;

use crate::support::frames::*;
use crate::support::remote::Grpc;
use crate::support::*;

fn tags(frame: &[u8]) -> Vec<Tag> {
    Tags::of(&frame, &Headers::parse(&frame).unwrap()).unwrap().iter(&frame).collect()
}

fn devices(frame: &[u8]) -> Vec<u32> {
    tags(frame).iter().map(|tag| tag.device_id).collect()
}

/// Has one host's frames to another tagged and reported. Gives the clients of their switches.
pub(crate) fn tag_pair(fabric: &Fabric, hosts: [&str; 2]) -> [Grpc; 2] {
    fabric.ping(hosts[0], hosts[1]);
    [(hosts[0], Action::Tag), (hosts[1], Action::Untag)].map(|(host, action)| {
        let client = Grpc::connect(fabric, &fabric.lab.plan.host(host).unwrap().switch);
        client.write(Insert, hosts.map(|host| fabric.mac(host)), &Entry::new(action));
        client
    })
}

fn a_ping_grows_by_a_tag_at_each_switch(hook: Hook) {
    sandbox();
    // A packet socket sees nothing on a port under XDP, so each link has a wire in it.
    let nodes = ["s1", "w1", "s2", "w2", "s3", "w3", "s4"];
    let mut text = "host = [{ switch = 's1' }, { switch = 's4' }]\n".to_owned();
    text.extend(
        ["s1", "s2", "s3", "s4", "w1", "w2", "w3"]
            .map(|name| format!("[[switch]]\nname = '{name}'\n")),
    );
    text.extend(nodes.windows(2).map(|ends| format!("[[link]]\nbetween = {ends:?}\n")));
    let fabric = Fabric::custom(
        "lab",
        &Topology::parse(&text).unwrap(),
        &arppath_lab::Switching::Bare { xdp: hook == Hook::Xdp },
    );
    ["w1", "w2", "w3"].iter().for_each(|wire| fabric.make_wire(wire));
    let _switches = [1, 2, 3, 4].map(|n| {
        fabric.start(
            &format!("s{n}"),
            &format!("--hook {hook} --device-id {n} --grpc-server-addr 127.0.0.1:{}", 9558 + n),
        )
    });
    fabric.await_ring();
    let [_first, mut last] = tag_pair(&fabric, ["h1", "h2"]);

    let wires = [1, 3, 5].map(|at| {
        Tap::open(&fabric.netns("s1"), &fabric.cable(nodes[at], nodes[at - 1])[0].interface)
    });
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h2"));
    fabric.sh("h1", "ping -c 1 -w 60 -p c0ffee 10.0.0.2");
    let is_it = |frame: &[u8]| {
        frame[..6] == fabric.mac("h2").octets()
            && frame.windows(3).any(|it| it == [0xc0, 0xff, 0xee])
    };
    let (seen, ping) = (wires.map(|wire| wire.expect(is_it)), receiver.expect(is_it));
    assert_eq!([&seen[0], &seen[1], &seen[2], &ping].map(Vec::len), [115, 129, 143, 98]);
    for (count, frame) in (1..).zip(&seen) {
        assert_eq!(frame[12..23], [0xde, 0xad, 8, 0, count, 0, 0, 0, count, 0, 0]);
        assert_eq!((&frame[..12], &frame[frame.len() - 84..]), (&ping[..12], &ping[14..]));
    }
    assert_eq!((&seen[2][31..59], &seen[1][31..45]), (&seen[1][17..45], &seen[0][17..31]));
    let report = std::iter::repeat_with(|| last.packet_in())
        .find(|report| report[31..] == seen[2][17..59])
        .unwrap();
    assert_eq!((&report[..12], devices(&report)), (&ping[..12], vec![4, 3, 2, 1]));
    assert!(
        tags(&report).iter().all(|tag| tag.nanos > 0 && tag.entries >= 2),
        "{:?}",
        tags(&report)
    );
    // The first link has the same 98 bytes.
    sender.send(&ping);
    assert_eq!(receiver.expect(is_it), ping);
}

fn tags_never_harm_a_frame(hook: Hook) {
    let fabric = Fabric::up(hook, "line:12 --grpc");
    let [_first, mut last] = tag_pair(&fabric, ["h1", "h12"]);
    let (sender, receiver, pair) =
        (fabric.tap("h1"), fabric.tap("h12"), ["h1", "h12"].map(|host| fabric.mac(host)));
    let all_arrive = |last: &mut Option<&mut Grpc>| {
        // Room for no tag, for some, and for all ten, which are too few for this path.
        for len in [1500, 1484, 1483, 1440, 1357, 1000, 46, 20, 19, 2] {
            for (ethertype, vlans) in
                [(TEST_TYPE, 0), (0x0800, 0), (0x86dd, 0), (TEST_TYPE, 1), (0x0800, 2)]
            {
                let payload: Vec<_> = (0..len.max(if ethertype == TEST_TYPE { 0 } else { 40 })
                    - vlans / 2 * 4)
                    .map(|at| at as u8)
                    .collect();
                let frame = (0..vlans)
                    .fold(ethernet(pair[1], pair[0], ethertype, &payload), |frame, n| {
                        tagged(&frame, 0x8100, 0xa005 + n as u16)
                    });
                sender.send(&frame);
                let is_ours = |it: &[u8]| it[..12] == frame[..12] && it[12..14] != [8, 6];
                assert_eq!(
                    receiver.expect(is_ours),
                    frame,
                    "{len} bytes of {ethertype:#x} behind {vlans} VLAN tags"
                );
                if let Some(last) = last {
                    assert_eq!(devices(&last.packet_in()), Vec::from_iter((1..=10).rev()), "{len}");
                }
            }
        }
    };
    all_arrive(&mut Some(&mut last));
    last.write(Delete, pair, &Entry::new(Action::Untag));
    all_arrive(&mut None);
}

fn bulk_tcp_is_traced_and_shows_its_queue(hook: Hook) {
    // XDP has no queue.
    let fabric = Fabric::up(hook, "line:3 --grpc");
    if hook == Hook::Tc {
        arppath("lab link s2 s3 shape 20mbit");
    }
    let connection = tcp_pair(&fabric.netns("h1"), &fabric.netns("h3"), fabric.ip("h3"));
    let [_first, mut last] = tag_pair(&fabric, ["h1", "h3"]);
    let watcher = std::thread::spawn(move || {
        let mut reports = std::iter::repeat_with(|| last.packet_in()).take(1_000_000).skip(100);
        reports.any(|report| {
            devices(&report) == [3, 2, 1] && (tags(&report)[1].queues[1] > 0) == (hook == Hook::Tc)
        })
    });
    assert!(transfer(connection, |_| !watcher.is_finished()) > 0);
    assert!(watcher.join().unwrap());
}

fn a_host_cannot_send_tags_and_gets_none_after_a_cut(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:5 --grpc");
    let [_first, mut last] = tag_pair(&fabric, ["h1", "h3"]);
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h3"));
    for destination in [fabric.mac("h3"), MacAddr::BROADCAST] {
        let forged =
            ethernet(destination, fabric.mac("h1"), APT, &[&[8, 0, 1][..], &[7; 60]].concat());
        [tagged(&forged, 0x8100, 1), forged].iter().for_each(|frame| sender.send(frame));
    }
    eventually("the forgeries are counted", || fabric.drops("s1", "bad_telemetry") == 4);

    let cut = fabric.path("h1", "h3").pop().unwrap();
    let stream = fabric.stream("h1", "h3", Duration::from_millis(2));
    let (delivery, ()) = stream.across(|| fabric.lab.set_link(&cut, false).unwrap()).unwrap();
    assert!(delivery.outage().is_some() && delivery.duplicated == 0);
    assert!(
        receiver
            .drain()
            .iter()
            .all(|frame| Headers::parse(&frame.as_slice()).unwrap().ethertype != APT)
    );
    let detour = if cut[0].node == "s2" { vec![3, 4, 5, 1] } else { vec![3, 2, 1] };
    eventually("the new path is reported", || {
        sender.send(&numbered(fabric.mac("h3"), fabric.mac("h1"), 0));
        devices(&last.packet_in()) == detour
    });
}

fn trace_shows_the_path_and_follows_it(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:5");
    let hops = |hosts: &str| -> Vec<String> {
        json(&format!("trace {hosts}"))["hops"]
            .as_array()
            .unwrap()
            .iter()
            .map(|hop| hop["switch"].as_str().unwrap().into())
            .collect()
    };
    assert_eq!(hops("h2 h3").last().unwrap(), "s3");
    fabric.ping("h1", "h3");
    let path = fabric.path("h1", "h3");
    let expected: Vec<_> = path.iter().map(|cable| cable[0].node.as_str()).chain(["s3"]).collect();
    for hosts in
        ["h1 h3", "10.0.0.1 10.0.0.3", &format!("{} {}", fabric.mac("h1"), fabric.mac("h3"))]
    {
        assert_eq!(hops(hosts), expected);
    }
    arppath_fails("trace h1 10.9.9.9", "has a host \"10.9.9.9\"");
    arppath_fails("trace h1 10.0.0.1", "are one host");

    let mut watch = Background::start(&mut words(ARPPATH, "trace h1 h3 --watch"));
    watch.await_line("HOP");
    fabric.lab.set_link(&path[0], false).unwrap();
    watch.await_line(if expected[1] == "s2" { " s5 " } else { " s2 " });
    arppath(&format!("rule add --name s3 deny from {}", fabric.mac("h1")));
    arppath_fails("trace h1 h3", "a rule is in the way");
}

on_both_hooks!(
    a_ping_grows_by_a_tag_at_each_switch,
    tags_never_harm_a_frame,
    bulk_tcp_is_traced_and_shows_its_queue,
    a_host_cannot_send_tags_and_gets_none_after_a_cut,
    trace_shows_the_path_and_follows_it,
);
