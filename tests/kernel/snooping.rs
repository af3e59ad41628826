//! Multicast goes only where it is wanted, with Linux's own hosts and its bridge for a querier.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use arppath_common::MacAddr;

use crate::support::frames::{ethernet, number_of, numbered};
use crate::support::*;

const HOSTS: [&str; 3] = ["h2", "h3", "h4"];

/// Those of the other hosts that get a datagram which h1 sends to a group.
fn reach(fabric: &Fabric, group: IpAddr) -> Vec<&'static str> {
    let (taps, marker) = (HOSTS.map(|host| fabric.tap(host)), fabric.tap("h1"));
    let send = || {
        // On one processor, so that the marker cannot overtake it.
        pin_to_cpu(0);
        let socket = UdpSocket::bind((if group.is_ipv4() { "0.0.0.0" } else { "::" }, 0)).unwrap();
        socket2::SockRef::from(&socket).bind_device(Some(b"eth0")).unwrap();
        socket.send_to(b"for the group", (group, 9)).unwrap();
        marker.send(&numbered(MacAddr::BROADCAST, fabric.mac("h1"), 1));
    };
    fabric.netns("h1").run(send).unwrap();
    let has_it = |tap: &Tap| {
        let mut has_it = false;
        tap.expect(|frame| {
            has_it |= frame.windows(13).any(|it| it == b"for the group");
            number_of(frame).is_some()
        });
        has_it
    };
    HOSTS.into_iter().zip(&taps).filter(|it| has_it(it.1)).map(|it| it.0).collect()
}

fn join(fabric: &Fabric, host: &str, group: IpAddr) -> UdpSocket {
    let index = fabric.tap(host).index;
    let join = || match group {
        IpAddr::V4(group) => {
            let (socket, IpAddr::V4(own)) = (UdpSocket::bind("0.0.0.0:0")?, fabric.ip(host)) else {
                panic!()
            };
            socket.join_multicast_v4(&group, &own).map(|()| socket)
        }
        IpAddr::V6(group) => {
            let socket = UdpSocket::bind("[::]:0")?;
            socket.join_multicast_v6(&group, index).map(|()| socket)
        }
    };
    fabric.netns(host).run(join).unwrap().unwrap()
}

fn start_querier(fabric: &Fabric, versions: [u8; 2]) {
    let [igmp, mld] = versions;
    fabric.sh("h4", &format!(
        "ip link add asker type bridge mcast_querier 1 mcast_igmp_version {igmp} mcast_mld_version {mld} \
            mcast_query_interval 200 mcast_startup_query_interval 100 mcast_query_response_interval 100
         sysctl -q net.ipv6.conf.asker.accept_dad=0; ip link set eth0 master asker; ip link set asker up"
    ));
}

/// h1 and h2 are on one leaf, and h3 and the querier h4 on the other.
fn groups_reach_listeners_and_the_querier(hook: Hook) {
    for (versions, networks) in [([2, 1], ""), ([3, 2], "--vlans 1")] {
        let fabric = Fabric::up(hook, &format!("spine-leaf:2,2,2 {networks}"));
        let groups: [IpAddr; 2] = ["239.1.2.3", "ff05::1:3"].map(|it| it.parse().unwrap());
        let listeners = groups.map(|group| join(&fabric, "h3", group));
        groups
            .iter()
            .for_each(|&group| assert_eq!(reach(&fabric, group), HOSTS, "there is no querier"));

        start_querier(&fabric, versions);
        for group in groups {
            eventually(&format!("h2 goes without {group}"), || {
                reach(&fabric, group) == ["h3", "h4"]
            });
        }
        for link_local in ["224.0.0.251", "ff02::fb"] {
            assert_eq!(reach(&fabric, link_local.parse().unwrap()), HOSTS);
        }
        assert!(
            arppath(&format!("show multicast --name {}", fabric.switch_of("h3")))
                .contains("239.1.2.3")
        );
        drop(listeners);
        let _listeners = groups.map(|group| join(&fabric, "h2", group));
        for group in groups {
            eventually(&format!("{group} has moved"), || reach(&fabric, group) == ["h2", "h4"]);
        }
        assert_eq!(fabric.drops(fabric.switch_of("h3"), "snoop_malformed"), 0);
    }
}

fn a_malformed_report_is_dropped_unless_snooping_is_off(hook: Hook) {
    for (flags, drops) in [("", 1), ("-- --no-snooping", 0)] {
        let fabric = Fabric::up(hook, &format!("line:2 {flags}"));
        let (group, receiver) = (Ipv4Addr::new(224, 0, 0, 22).octets(), fabric.tap("h2"));
        let packet =
            [&[0x45, 0, 0, 28, 0, 0, 0, 0, 1, 2, 0, 0, 10, 0, 0, 1][..], &group, &[0x22; 26]]
                .concat();
        let report =
            ethernet(MacAddr::from_bits(0x0100_5e00_0016), fabric.mac("h1"), 0x0800, &packet);
        fabric.tap("h1").send(&report);
        if drops == 0 {
            receiver.expect(|frame| frame == report);
        }
        eventually("it is counted", || fabric.drops("s1", "snoop_malformed") == drops);
    }
}

on_both_hooks!(
    groups_reach_listeners_and_the_querier,
    a_malformed_report_is_dropped_unless_snooping_is_off
);
