//! How a switch measures deep queues and allows for them, on virtual time.

mod rig;

use std::time::Duration;

use arppath_common::control::{KIND_AT, kind};
use arppath_common::{Datapath, DropReason, Key, Table, Timers, Verdict};
use arppath_control::Status;

use crate::rig::*;

fn report(rig: &mut Rig, on: u8, stamp: u64, lag: u64) {
    rig.relay(port(on), kind::LAG, stamp, &[nanos(lag), nanos(2000)].concat());
}

/// One that has outwaited any lag in these tests since it started.
fn old_rig() -> Rig {
    let mut rig = Rig::new();
    rig.wait(millis(7000));
    rig
}

fn nanos(lag: u64) -> Vec<u8> {
    words(&[millis(lag).as_nanos() as u64])
}

/// The lag in the last Hello, in milliseconds.
fn allowed(rig: &Rig) -> u64 {
    let hello = &rig.sent_of(kind::HELLO).last().unwrap().1;
    u64::from_be_bytes(hello[hello.len() - 24..][..8].try_into().unwrap()) / 1_000_000
}

#[test]
fn each_report_holds_for_its_own_two_seconds() {
    let mut rig = Rig::new();
    report(&mut rig, 3, 1, 3000);
    rig.wait(millis(1000));
    report(&mut rig, 3, 2, 100);
    for (pause, lag) in [(900, 3000), (900, 100), (400, 0)] {
        rig.wait(millis(pause));
        assert_eq!(allowed(&rig), lag);
    }
}

#[test]
fn no_report_is_cut_short_by_a_crowd_of_shorter_ones() {
    let mut rig = Rig::new();
    for stamp in 1..=100 {
        report(&mut rig, 3, stamp, 1000 - stamp);
        rig.wait(millis(10));
    }
    rig.wait(millis(1900));
    assert!((900..1000).contains(&allowed(&rig)));
}

#[test]
fn the_next_agent_allows_for_the_same_lag() {
    let mut rig = Rig::new();
    report(&mut rig, 3, 1, 1500);
    assert_eq!(rig.arrive(port(3), flood(9)), Verdict::Flood);
    let mut rig = rig.with_new_agent();
    report(&mut rig, 3, 2, 100);
    rig.wait(millis(1500));
    assert_eq!(rig.arrive(port(4), flood(9)), DropReason::LostRace.into());
}

#[test]
fn a_link_on_trial_carries_reports_and_its_hellos_renew_none() {
    let mut rig = old_rig();
    bounce(&mut rig, 3);
    for _ in 0..25 {
        rig.greet_with(port(3), &extras(HAS_PROBES | READS_MARKS, millis(3000)));
        rig.wait(millis(100));
    }
    assert_eq!((allowed(&rig), rig.control.status(port(3))), (0, Some(Status::Fabric)));

    bounce(&mut rig, 3);
    rig.greet_with(port(3), &extras(HAS_PROBES, Duration::ZERO));
    rig.sent.clear();
    [(3, 1), (4, 2)].into_iter().for_each(|(on, stamp)| report(&mut rig, on, stamp, 100));
    assert_eq!(rig.control.status(port(3)), Some(Status::Listening));
    assert_eq!(rig.sent_of(kind::LAG).map(|sent| sent.0).collect::<Vec<_>>(), [port(4), port(3)]);
}

#[test]
fn hellos_that_return_no_time_are_not_overdue() {
    let mut rig = Rig::new();
    rig.wait(millis(100));
    rig.reflects = false;
    for round in 0..6 {
        let echo = if round == 0 { rig.now.nanos() } else { 0 };
        let nonce = rig.nonce(port(3));
        let body = [&words(&[nonce, 0, rig.now.nanos(), echo, 2])[..], &[0, 0]].concat();
        let hello = rig.control_frame(port(3), kind::HELLO, &body);
        rig.arrive(port(3), hello);
        rig.wait(millis(50));
        rig.arrive(port(3), flood(9));
        rig.wait(millis(50));
    }
    assert_eq!(rig.control.status(port(3)), Some(Status::Fabric));
    assert_eq!(rig.sent_of(kind::LAG).count(), 0);
}

#[test]
fn a_new_neighbour_passes_on_the_lag() {
    let mut rig = old_rig();
    bounce(&mut rig, 3);
    rig.greet_with(port(3), &extras(0, millis(1500)));
    assert_eq!(rig.arrive(port(3), flood(9)), Verdict::Flood);
    rig.wait(millis(1500));
    assert_eq!(rig.arrive(port(4), flood(9)), DropReason::LostRace.into());
}

#[test]
fn a_switch_that_was_cut_off_catches_up_until_both_ends_have_the_session() {
    let mut rig = old_rig();
    bounce(&mut rig, 3);
    for (flags, lag, adopted) in [(0, 100, 100), (READS_MARKS, 200, 200), (READS_MARKS, 300, 200)] {
        rig.greet_with(port(3), &extras(flags, millis(lag)));
        rig.wait(millis(100));
        assert_eq!(allowed(&rig), adopted);
    }
    assert_eq!(rig.sent_of(kind::LAG).filter(|sent| sent.0 == port(4)).count(), 2);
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
        assert_eq!(rig.sent_of(kind::LAG).count() > 0, was_awake);
        rig.wait(millis(100));
        assert_eq!(rig.sent_of(kind::LAG).count() > 0, was_awake);
    }
}

#[test]
fn a_neighbour_that_has_probes_asks_for_a_trial_that_follows_the_lag() {
    let mut rig = old_rig();
    bounce(&mut rig, 3);
    rig.greet_with(port(3), &extras(HAS_PROBES, millis(3000)));
    // The lag holds for 2 s.
    for (pause, status) in
        [(1, Status::Listening), (1500, Status::Listening), (1500, Status::Fabric)]
    {
        rig.wait(millis(pause));
        rig.greet_with(port(3), &extras(HAS_PROBES, Duration::ZERO));
        assert_eq!(rig.control.status(port(3)), Some(status));
    }
}

#[test]
fn an_older_switchs_report_holds_until_it_would_be_repeated() {
    let mut rig = Rig::new();
    rig.relay(port(3), kind::LAG, 1, &nanos(3000));
    for (pause, lag) in [(6800, 3000), (500, 0)] {
        rig.wait(millis(pause));
        assert_eq!(allowed(&rig), lag);
    }
}

#[test]
fn new_timers_allow_for_the_same_lag() {
    let mut rig = Rig::new();
    report(&mut rig, 3, 1, 1500);
    let switch = rig.control.datapath().switch();
    switch.set_timers(Timers::new(millis(500), millis(60_000)));
    assert!(switch.allowed_lags().iter().all(|lag| lag.abs_diff(millis(1500)) < millis(1)));
}

#[test]
fn a_hello_may_have_any_time() {
    let mut rig = Rig::new();
    rig.wait(millis(100));
    for (time, echo) in [(1, rig.now.nanos()), (u64::MAX, 0), (0, 0), (u64::MAX, u64::MAX)] {
        let body = [&words(&[rig.nonce(port(3)), 0, time, echo, 2])[..], &[0, 0]].concat();
        let hello = rig.control_frame(port(3), kind::HELLO, &body);
        rig.arrive(port(3), hello);
        rig.wait(millis(10));
    }
    assert_eq!(rig.control.status(port(3)), Some(Status::Fabric));
    assert_eq!(rig.sent_of(kind::LAG).count(), 0);
}

#[test]
fn a_flood_that_may_have_waited_in_a_queue_moves_its_host_and_goes_no_further() {
    for (lag, carried) in [(0, 1), (200, 0)] {
        let mut rig = Rig::new();
        report(&mut rig, 3, 1, lag);
        rig.arrive(port(3), flood(9));
        rig.wait(millis(300));
        rig.arrive(port(1), flood(9));
        rig.wait(millis(30));
        let stats = rig.control.repair_stats();
        assert_eq!((stats.moved, stats.carried), (1, carried), "{lag}");
    }
}

#[test]
fn a_host_is_not_taken_for_silent_while_its_answer_may_be_in_a_queue() {
    for (ports, lag, pause, carried) in
        [(&[1][..], 0, 40, 1), (&[1], 75, 290, 0), (&[1], 3000, 320, 1), (&[1, 4], 75, 40, 2)]
    {
        let mut rig = Rig::new();
        report(&mut rig, 3, 1, lag);
        for &on in ports {
            rig.arrive(port(on), data(mac(9), mac(on), &[0x88, 0xb6].repeat(24)));
        }
        rig.wait(millis(pause));
        assert_eq!(rig.control.repair_stats().carried, carried, "{ports:?} {lag} {pause}");
    }
}

#[test]
fn an_adopted_lag_ends_when_the_neighbours_does() {
    let mut rig = old_rig();
    bounce(&mut rig, 3);
    rig.greet_with(port(3), &[&extras(0, millis(3000))[..19], &nanos(500)].concat());
    assert!(rig.sent_of(kind::LAG).last().unwrap().1[62..78] == [nanos(3000), nanos(500)].concat());
    rig.wait(millis(400));
    let hello = &rig.sent_of(kind::HELLO).last().unwrap().1;
    let holds = Duration::from_nanos(u64::from_be_bytes(*hello.last_chunk().unwrap()));
    assert!(allowed(&rig) == 3000 && (millis(100)..=millis(200)).contains(&holds), "{holds:?}");
    rig.wait(millis(300));
    assert_eq!(allowed(&rig), 0);
}

#[test]
fn an_announce_from_a_deep_queue_does_not_overrule_a_flood_that_passed_meanwhile() {
    for (delay, on, expected) in [(0, 4, Some(port(3))), (100, 4, None), (100, 1, None)] {
        let mut rig = old_rig();
        let (nonce, sent_at) = (rig.nonce(port(3)), rig.now.nanos() - delay * 1_000_000);
        let body = [&words(&[nonce, 0, rig.now.nanos(), sent_at, 2])[..], &[0, 0]].concat();
        let hello = rig.control_frame(port(3), kind::HELLO, &body);
        rig.arrive(port(3), hello);
        rig.arrive(port(on), flood(9));
        rig.wait(millis(20));
        rig.relay(port(3), kind::ANNOUNCE, 1, &words(&[mac(9).bits()]));
        let entry = Table::new(rig.control.datapath(), rig.now).get(Key::from_bits(mac(9).bits()));
        assert_eq!(entry.port(), expected);
    }
}

#[test]
fn a_switch_allows_for_a_queue_while_a_link_does_not_answer() {
    let mut rig = Rig::new();
    rig.wait(millis(100));
    [3, 4].into_iter().for_each(|number| rig.greet(port(number)));
    rig.reflects = false;
    for (pause, lag) in [(140, 0), (20, 50), (50, 100), (100, 0)] {
        rig.wait(millis(pause));
        let [allowed, _] = rig.control.datapath().switch().allowed_lags();
        assert!(allowed.abs_diff(millis(lag)) < millis(2), "{allowed:?} is not {lag} ms");
    }
    assert_eq!(rig.sent_of(kind::LAG).count(), 0);
}
