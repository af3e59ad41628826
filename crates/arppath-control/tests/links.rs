//! When a switch keeps its ports closed, on virtual time.

mod rig;

use std::time::Duration;

use arppath_common::control::{ALL_SWITCHES, KIND_AT, kind};
use arppath_common::{DropReason, Key, MacAddr, Table, Verdict};
use arppath_control::Status;

use crate::rig::{Rig, data, mac, port, words};

const HAS_LOST: u8 = 4;

const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn flood(src: u8) -> Vec<u8> {
    data(MacAddr::BROADCAST, mac(src), &[0x88, 0xb6].repeat(24))
}

/// The end of a Hello: a port's number, flags, two sources and a lag.
fn extras(flags: u8, lag: Duration) -> Vec<u8> {
    [&[0, 1, flags][..], &words(&[0, 0, lag.as_nanos() as u64])].concat()
}

fn bounce(rig: &mut Rig, number: u8) {
    [false, true].into_iter().for_each(|up| rig.control.set_carrier(port(number), up, rig.now));
    rig.wait(Duration::ZERO);
}

#[test]
fn a_switch_that_restarted_outwaits_the_old_sessions_and_the_queues() {
    for (flags, lag, age, closes) in [
        (HAS_LOST, 500, 600, true),
        (0, 500, 0, false),
        (HAS_LOST, 0, 0, true),
        (HAS_LOST, 0, 200, false),
        (HAS_LOST, 500, 700, false),
    ] {
        let mut rig = Rig::new();
        rig.wait(millis(100 + age));
        rig.greet_with(port(3), &extras(flags, millis(lag)));
        assert_eq!(rig.arrive(port(1), flood(1)) != Verdict::Flood, closes, "{flags} {lag} {age}");

        rig.wait(millis(600));
        rig.greet(port(3));
        let statuses = [1, 3].map(|number| rig.control.status(port(number)).unwrap());
        assert_eq!(statuses, [Status::Edge, Status::Fabric]);
    }
}

#[test]
fn a_recorded_hello_closes_only_its_own_port() {
    let mut rig = Rig::new();
    // With no Hello of ours at hand, it acknowledges none.
    rig.greet_with(port(2), &extras(HAS_LOST, millis(5000)));
    assert_eq!(rig.control.status(port(2)), Some(Status::Listening));
    assert_eq!(rig.arrive(port(1), flood(1)), Verdict::Flood);
}

#[test]
fn a_switch_that_restarted_passes_on_nothing_older_than_itself() {
    let mut rig = Rig::new();
    rig.wait(millis(100));
    rig.clock = 50;
    rig.greet_with(port(3), &extras(HAS_LOST, Duration::ZERO));
    rig.wait(millis(300));
    [3, 4].into_iter().for_each(|number| rig.greet(port(number)));
    for (stamp, copies) in [(50, 0), (51, 1)] {
        rig.relay(port(3), kind::CLAIM, stamp, &words(&[mac(9).bits()]));
        assert_eq!(rig.sent_of(kind::CLAIM).count(), copies);
    }
}

#[test]
fn a_port_that_had_hosts_pairs_only_when_what_it_sent_them_has_arrived() {
    let mut rig = Rig::new();
    rig.wait(millis(1250));
    for (pause, status) in [(0, Status::Listening), (20, Status::Listening), (2, Status::Fabric)] {
        rig.wait(millis(pause));
        let hello = rig.sent_of(kind::HELLO).filter(|sent| sent.0 == port(1)).last().unwrap();
        assert_eq!(hello.1[44..52] != [0; 8], status == Status::Fabric, "its acknowledgement");
        rig.greet(port(1));
        assert_eq!(rig.control.status(port(1)), Some(status));
    }
    rig.sent.clear();
    rig.wait(millis(100));
    assert!(rig.sent_of(kind::HELLO).any(|sent| sent.0 == port(1)), "it keeps the full pace");
}

#[test]
fn a_switch_on_an_edge_port_makes_every_deaf_port_greet() {
    let mut rig = Rig::new();
    rig.greet(port(1));
    assert!(rig.sent_of(kind::HELLO).any(|sent| sent.0 == port(2)));
    assert_eq!(rig.sent_of(kind::FIND).count(), 2);
}

#[test]
fn a_long_lag_gives_way_to_a_shorter_one() {
    let mut rig = Rig::new();
    for (stamp, lag) in [(1, 3000), (2, 100), (3, 100), (4, 100)] {
        rig.relay(port(3), kind::LAG, stamp, &words(&[millis(lag).as_nanos() as u64]));
        rig.wait(millis(1000));
    }
    let hello = &rig.sent_of(kind::HELLO).last().unwrap().1;
    assert!(hello.ends_with(&words(&[millis(100).as_nanos() as u64])));
}

#[test]
fn a_new_neighbour_passes_on_the_lag() {
    let mut rig = Rig::new();
    bounce(&mut rig, 3);
    rig.greet_with(port(3), &extras(0, millis(1500)));
    assert_eq!(rig.arrive(port(3), flood(9)), Verdict::Flood);
    rig.wait(millis(1500));
    assert_eq!(rig.arrive(port(4), flood(9)), DropReason::LostRace.into());
}

#[test]
fn an_echo_that_waited_for_the_agent_shows_no_deep_queue() {
    for was_awake in [true, false] {
        let mut rig = Rig::new();
        rig.reflects = false;
        rig.wait(millis(120));
        let mut answer = rig.sent_of(kind::ECHO).find(|sent| sent.0 == port(3)).unwrap().1.clone();
        answer[KIND_AT] = kind::ECHO_REPLY;
        if was_awake {
            rig.wait(millis(90));
        } else {
            rig.now = rig.now + millis(500);
        }
        rig.arrive(port(3), answer);
        rig.wait(millis(100));
        assert_eq!(rig.sent_of(kind::LAG).count() > 0, was_awake);
    }
}

#[test]
fn a_port_whose_call_is_answered_stays_closed_for_a_trial() {
    for (answers, closed_for) in [(0, 0..50), (1, 800..1000), (2, 800..1000)] {
        let mut rig = Rig::new();
        bounce(&mut rig, 1);
        let is_call = |frame: &&(_, Vec<u8>)| frame.1.starts_with(&ALL_SWITCHES.octets());
        let mut answer = rig.sent_of(kind::ECHO).find(is_call).unwrap().1.clone();
        assert_ne!(answer[6..12], mac(0xff).octets(), "the answer would move the port's address");
        answer[KIND_AT] = kind::ECHO_REPLY;
        (0..answers).for_each(|_| _ = rig.arrive(port(1), answer.clone()));
        let started = rig.now;
        while rig.control.status(port(1)) == Some(Status::Listening) {
            rig.wait(millis(1));
        }
        assert!(closed_for.contains(&(rig.now - started).as_millis()), "{:?}", rig.now - started);
        assert_eq!((rig.control.status(port(1)), &rig.drops[..]), (Some(Status::Edge), &[][..]));
    }
}

#[test]
fn a_new_link_is_on_trial_only_while_probes_go_round() {
    for (rounds, is_on_trial) in [(0, false), (1, false), (2, true)] {
        let mut rig = Rig::new();
        for round in 0..rounds {
            rig.relay(port(4), kind::PROBE, 1 + round, &[1]);
            rig.wait(millis(100));
        }
        bounce(&mut rig, 3);
        rig.greet(port(3));
        assert_eq!(rig.control.status(port(3)) == Some(Status::Listening), is_on_trial);
        rig.relay(port(4), kind::PROBE, 6, &[1]);
        assert!(rig.sent_of(kind::PROBE).last().is_some_and(|sent| sent.0 == port(3)));

        // With no more Hellos, and only the neighbour's data plane to answer.
        rig.wait(millis(1000));
        assert_eq!(rig.control.status(port(3)), Some(Status::Fabric));
    }
}

#[test]
fn hosts_are_forgotten_when_a_port_beside_them_stands_by() {
    for flags in [0, 1] {
        let mut rig = Rig::new();
        rig.arrive(port(1), flood(1));
        let body = [&words(&[u64::MAX, 5])[..], &[0, 9, 1, flags]].concat();
        let probe = rig.control_frame(port(1), kind::PROBE, &body);
        rig.arrive(port(1), probe);
        let entry = Table::new(rig.control.datapath(), rig.now).get(Key::new(mac(1)));
        assert_eq!(entry.port(), (flags == 0).then_some(port(1)));
        let onward = rig.sent_of(kind::PROBE).find(|sent| sent.0 == port(3)).unwrap();
        assert_eq!(onward.1[62..64], [1, 0], "the flag must go no further");
    }
}

#[test]
fn a_search_is_preceded_by_a_hello_on_each_port_that_has_heard_nothing() {
    let mut rig = Rig::new();
    rig.arrive(port(1), data(mac(9), mac(1), &[0x88; 48]));
    assert_eq!(rig.sent_of(kind::HELLO).map(|sent| sent.0).collect::<Vec<_>>(), [port(2)]);
}
