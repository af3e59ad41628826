//! Hosts on several cables, and multicast only where it is wanted.

#[path = "rig/edge.rs"]
mod edge;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use arppath_common::networks::Networks;
use arppath_common::{DropReason, MacAddr};
use arppath_control::{MemberState, PortConfig};

use self::edge::*;

/// The state of a partner that collects and distributes.
const READY: u8 = 0x3f;
const SECOND: Duration = Duration::from_secs(1);

fn broadcast(from: u8, content: u8) -> Vec<u8> {
    ethernet(MacAddr::BROADCAST, from, 0x88b6, &[content; 46])
}

fn unicast(from: u8, to: u8) -> Vec<u8> {
    ethernet(MacAddr::new([2, 0, 0, 0, 0, to]), from, 0x88b6, &[0; 46])
}

/// Each port has a partner, which hears it or does not, for so many seconds.
fn negotiate(edge: &mut Edge, partners: &[(u8, bool)], seconds: u32) {
    for _ in 0..seconds {
        for (on, &(system, hears)) in (1..).zip(partners).filter(|it| it.1.0 != 0) {
            let us = if hears { edge.actor(on) } else { vec![0; 18] };
            edge.arrive(on, &lacpdu(system, on, READY, &us));
        }
        edge.wait(SECOND);
    }
}

#[test]
fn a_bond_is_one_port_and_keeps_its_hosts_when_a_member_goes() {
    let mut edge = Edge::new(2);
    assert_eq!(edge.arrive(4, &broadcast(4, 0)), [3]);
    negotiate(&mut edge, &[(1, true), (1, true)], 2);
    assert_eq!(
        [1, 2].map(|it| (edge.member(it), edge.actor(it)[14])),
        [(MemberState::Active, READY); 2]
    );
    assert_eq!(edge.arrive(4, &broadcast(4, 1)), [1, 3]);
    for on in [1, 2, 1] {
        assert_eq!(edge.arrive(on, &broadcast(1, 0)), [3, 4]);
    }
    edge.switch.tell(edge.now, |it| it.set_carrier(port(1), false, edge.now));
    assert_eq!(edge.arrive(4, &unicast(4, 1)), [2]);
    assert_eq!(edge.arrive(4, &broadcast(4, 2)), [2, 3]);
    assert_eq!(edge.switch.control().repair_stats().moved, 0);
}

#[test]
fn only_tcp_leaves_a_busy_member_without_multipath() {
    const TCP: u8 = 6;
    const UDP: u8 = 17;
    for (protocol, has_multipath, members) in [(TCP, false, 2), (UDP, false, 1), (UDP, true, 2)] {
        let mut edge = Edge::new(2);
        edge.switch.tell(edge.now, |it| it.set_multipath(has_multipath));
        negotiate(&mut edge, &[(1, true), (1, true)], 2);
        edge.arrive(1, &broadcast(1, 0));
        // Both flows start while one member is too slow to take.
        let set_speed = |edge: &mut Edge, megabits| {
            edge.switch.tell(edge.now, |it| it.set_speed(port(2), Some(megabits)))
        };
        let send_both = |edge: &mut Edge| {
            edge.wait(Duration::from_millis(10));
            BTreeSet::from_iter([1, 2].into_iter().flat_map(|flow| {
                let ip = [0x45, 0, 4, 0, 0, 0, 0, 0, 9, protocol, 0, 0, 10, 0, 0, 4, 10, 0, 0, 1];
                let packet = [&ip[..], &[0, flow, 0, 9], &[0; 1000]].concat();
                edge.arrive(4, &ethernet(MacAddr::new([2, 0, 0, 0, 0, 1]), 4, 0x0800, &packet))
            }))
        };
        set_speed(&mut edge, 1);
        assert_eq!(send_both(&mut edge), [1].into());
        set_speed(&mut edge, 10_000);
        let used = (0..150).map(|_| send_both(&mut edge)).last().unwrap();
        assert_eq!(used.len(), members, "{protocol} {has_multipath}");
    }
}

#[test]
fn a_bond_comes_up_on_a_switch_that_has_vlans() {
    let mut edge = Edge::new(2);
    let networks = Networks { trunk: vec![7], ..Networks::default() };
    edge.switch.add_port(port(5), PortConfig { networks, ..PortConfig::default() }, edge.now);
    negotiate(&mut edge, &[(1, true), (1, true)], 2);
    assert_eq!([1, 2].map(|it| edge.member(it)), [MemberState::Active; 2]);
}

#[test]
fn a_member_that_is_removed_leaves_its_floods_to_another() {
    let mut edge = Edge::new(2);
    negotiate(&mut edge, &[(1, true), (1, true)], 2);
    edge.switch.tell(edge.now, |it| it.remove_port(port(1), edge.now));
    assert_eq!(edge.arrive(4, &broadcast(4, 0)), [2, 3]);
}

#[test]
fn a_miscabled_member_is_named_and_not_used() {
    for (first, state) in [
        ((2, true), MemberState::OtherPartner),
        ((1, false), MemberState::OneWay),
        ((0, false), MemberState::NoPartner),
    ] {
        let mut edge = Edge::new(3);
        negotiate(&mut edge, &[first, (1, true), (1, true)], 5);
        assert_eq!(
            [1, 2, 3].map(|it| edge.member(it)),
            [state, MemberState::Active, MemberState::Active]
        );
        assert!(matches!(edge.arrive(4, &broadcast(4, 0))[..], [2 | 3]));
    }
}

#[test]
fn a_bond_that_hears_no_lacp_uses_one_port() {
    let mut edge = Edge::new(2);
    edge.wait(4 * SECOND);
    assert_eq!([1, 2].map(|it| edge.member(it)), [MemberState::Alone, MemberState::NoPartner]);
    assert_eq!(edge.arrive(4, &broadcast(4, 0)), [1, 3]);
}

#[test]
fn a_marker_is_answered_and_a_cut_lacpdu_is_counted() {
    let mut edge = Edge::new(1);
    let mut marker = lacpdu(1, 1, 0, &[0; 18]);
    (marker[14], marker[17]) = (2, 16);
    edge.arrive(1, &marker);
    assert_eq!(edge.sent.last().unwrap().1[14..], [&[2, 1, 2], &marker[17..]].concat());
    edge.arrive(1, &lacpdu(1, 1, READY, &[0; 18])[..60]);
    assert_eq!(edge.drops, [DropReason::LacpMalformed]);
}

#[test]
fn a_host_on_two_cables_loses_nothing_with_no_settings() {
    let frames = [
        |_| unicast(1, 4),
        |turn| broadcast(1, turn),
        |turn| if turn % 2 == 0 { broadcast(1, turn) } else { unicast(1, 4) },
    ];
    for (frame, gap) in frames.into_iter().flat_map(|it| [100, 1000, 4000].map(|gap| (it, gap))) {
        let mut edge = Edge::new(0);
        edge.arrive(4, &broadcast(4, 0));
        edge.sent.clear();
        for turn in 0..200 {
            edge.arrive(1 + turn % 2, &frame(turn));
            edge.wait(Duration::from_micros(gap));
        }
        edge.wait(SECOND);
        assert_eq!(
            (edge.sent.iter().filter(|it| it.0 == 4).count(), edge.drops),
            (200, vec![]),
            "{gap}"
        );
    }
}

#[test]
fn nor_does_one_that_floods_often_on_one_cable_and_seldom_on_the_other() {
    // Its last flood is on either.
    for count in [248, 250] {
        let mut edge = Edge::new(0);
        for turn in 0..count {
            edge.arrive(if turn % 6 == 1 { 2 } else { 1 }, &broadcast(1, turn));
            edge.wait(Duration::from_millis(8));
        }
        edge.wait(SECOND);
        let passed = edge.sent.iter().filter(|it| it.0 == 4).count();
        assert_eq!((passed, edge.drops), (count.into(), vec![]));
    }
}

/// The messages of one family.
struct Dialect {
    group: IpAddr,
    link_local: IpAddr,
    query: Vec<u8>,
    protocol: u8,
}

impl Dialect {
    fn both() -> [Self; 2] {
        let address = |text: &str| text.parse().unwrap();
        [
            Self {
                group: address("239.1.2.3"),
                link_local: address("224.0.0.1"),
                query: vec![0x11, 10, 0, 0, 0, 0, 0, 0],
                protocol: 2,
            },
            Self {
                group: address("ff05::1:3"),
                link_local: address("ff02::1"),
                query: [&[130, 0, 0, 0, 3, 232][..], &[0; 18]].concat(),
                protocol: 58,
            },
        ]
    }

    fn query(&self, from: u8) -> Vec<u8> {
        multicast(from, self.link_local, self.protocol, &self.query)
    }

    fn report(&self, from: u8, group: IpAddr, listens: bool) -> Vec<u8> {
        let body = match group {
            IpAddr::V4(it) => {
                [&[if listens { 0x16 } else { 0x17 }, 0, 0, 0][..], &it.octets()].concat()
            }
            IpAddr::V6(it) => {
                [&[if listens { 131 } else { 132 }][..], &[0; 7], &it.octets()].concat()
            }
        };
        multicast(from, group, self.protocol, &body)
    }
}

fn stream(group: IpAddr) -> Vec<u8> {
    multicast(4, group, 17, &[0; 26])
}

#[test]
fn a_group_goes_to_listeners_and_routers_while_there_is_a_querier() {
    for it in Dialect::both() {
        let mut edge = Edge::new(0);
        edge.arrive(2, &it.report(2, it.group, true));
        assert_eq!(edge.arrive(4, &stream(it.group)), [1, 2, 3]);
        assert_eq!(edge.arrive(1, &it.query(1)), [2, 3, 4]);
        assert_eq!(edge.arrive(4, &stream(it.group)), [1, 2, 3], "hosts have yet to answer");
        assert_eq!(edge.arrive(2, &it.report(2, it.group, true)), [1]);
        edge.wait(2 * SECOND);
        assert_eq!(edge.arrive(4, &stream(it.group)), [1, 2]);
        assert_eq!(edge.arrive(4, &stream(it.link_local)), [1, 2, 3]);

        assert_eq!(edge.arrive(3, &it.report(3, it.group, true)), [1], "it would silence port 2");
        edge.arrive(2, &it.report(2, it.group, false));
        assert_eq!(edge.arrive(4, &stream(it.group)), [1, 2, 3]);
        edge.wait(4 * SECOND);
        assert_eq!(edge.arrive(4, &stream(it.group)), [1, 3]);
        edge.wait(260 * SECOND);
        assert_eq!(edge.arrive(4, &stream(it.group)), [1, 2, 3]);
    }
}

#[test]
fn a_port_whose_carrier_comes_back_gets_every_group_until_it_has_been_asked() {
    let ([it, _], mut edge) = (Dialect::both(), Edge::new(0));
    edge.arrive(1, &it.query(1));
    edge.wait(2 * SECOND);
    assert_eq!(edge.arrive(4, &stream(it.group)), [1]);
    for up in [false, true] {
        edge.switch.tell(edge.now, |it| it.set_carrier(port(2), up, edge.now));
    }
    edge.wait(20 * SECOND);
    assert_eq!(edge.arrive(4, &stream(it.group)), [1, 2]);
    edge.arrive(1, &it.query(1));
    edge.wait(2 * SECOND);
    assert_eq!(edge.arrive(4, &stream(it.group)), [1]);
}

#[test]
fn a_port_with_too_many_groups_gets_them_all() {
    let ([it, _], mut edge) = (Dialect::both(), Edge::new(0));
    edge.arrive(1, &it.query(1));
    for index in 0..600_u32 {
        edge.arrive(2, &it.report(2, IpAddr::V4((0xef00_0000 + index).into()), true));
        edge.wait(Duration::from_millis(5));
    }
    assert_eq!(edge.switch.control().groups().len(), 512);
    assert_eq!(edge.arrive(4, &stream(it.group)), [1, 2]);
}

#[test]
fn malformed_reports_and_queries_are_counted_and_dropped() {
    for it in Dialect::both() {
        let mut edge = Edge::new(0);
        let mut damaged = it.report(2, it.group, true);
        *damaged.last_mut().unwrap() ^= 1;
        let short = multicast(2, it.link_local, it.protocol, &it.query[..it.query.len() - 2]);
        assert!([damaged, short].iter().all(|frame| edge.arrive(2, frame).is_empty()));
        assert_eq!(edge.drops, [DropReason::SnoopMalformed; 2]);
        assert_eq!(edge.switch.control().groups(), []);
    }
}

#[test]
fn any_script_is_survived() {
    let mut random = fastrand::Rng::with_seed(1);
    for protocol in [Protocol::Lacp, Protocol::Igmp, Protocol::Mld].repeat(100) {
        let mut byte = || if random.bool() { random.u8(..4) } else { random.u8(..) };
        play(protocol, &Vec::from_iter(std::iter::repeat_with(&mut byte).take(1500)));
    }
}
