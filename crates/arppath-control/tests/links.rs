//! When a switch keeps its ports closed, on virtual time.

mod rig;

use std::time::Duration;

use arppath_common::control::{ALL_SWITCHES, KIND_AT, kind};
use arppath_common::{Datapath, DropReason, Key, PortId, Table, Verdict};
use arppath_control::Status;

use crate::rig::*;

const BODY_AT: usize = 44;

/// Waits for each of the milliseconds in turn, and checks the port's status after each.
#[track_caller]
fn expect_statuses(rig: &mut Rig, number: u8, steps: &[(u64, Status)]) {
    for &(pause, status) in steps {
        rig.wait(millis(pause));
        assert_eq!(rig.control.status(port(number)), Some(status));
    }
}

#[test]
fn a_switch_that_restarted_outwaits_the_old_sessions_and_the_queues() {
    for (flags, lag, age, closes) in [
        (HAS_LOST, 250, 600, true),
        (0, 250, 600, true),
        (0, 0, 0, false),
        (HAS_LOST, 0, 0, true),
        (HAS_LOST, 0, 200, false),
        (HAS_LOST, 250, 700, false),
    ] {
        let mut rig = Rig::new();
        rig.wait(millis(100 + age));
        recable(&mut rig, 3);
        rig.greet_with(port(3), &extras(flags, millis(lag)));
        assert_eq!(rig.arrive(port(1), flood(1)) != Verdict::Flood, closes, "{flags} {lag} {age}");

        rig.wait(millis(600));
        rig.greet(port(3));
        let statuses = [1, 3].map(|number| rig.control.status(port(number)).unwrap());
        assert_eq!(statuses, [Status::Edge, Status::Fabric]);
    }
}

#[test]
fn a_young_switch_keeps_its_hosts_when_a_link_flaps() {
    for restarts_agent in [false, true] {
        let mut rig = Rig::new();
        rig.arrive(port(1), flood(1));
        bounce(&mut rig, 3);
        if restarts_agent {
            rig = rig.with_new_agent();
            rig.wait(Duration::ZERO);
        }
        rig.greet_with(port(3), &extras(HAS_LOST, millis(250)));
        assert!(rig.control.neighbor(port(3)).is_some());
        assert_eq!(rig.control.datapath().switch().port(port(1)).hosts(), 1);
    }
}

/// The neighbour's port listens too after a flap, and its Probe may come before its Hello.
#[test]
fn a_port_that_waits_after_a_probe_closes_no_other() {
    let mut rig = Rig::new();
    rig.reflects = false;
    bounce(&mut rig, 3);
    let lag = millis(250);
    let body = [&words(&[3, 1])[..], &[0, 9, 1, 1], &words(&[lag.as_nanos() as u64])].concat();
    let probe = rig.control_frame(port(3), kind::PROBE, &body);
    rig.arrive(port(3), probe);
    rig.greet_with(port(3), &extras(HAS_LOST, lag));
    let statuses = [1, 3, 4].map(|number| rig.control.status(port(number)).unwrap());
    assert_eq!(statuses, [Status::Edge, Status::Listening, Status::Fabric]);
}

#[test]
fn a_port_beside_a_long_cable_listens_for_longer() {
    for (round_trip, opens_after) in [(0, 21), (10, 45), (50, 93)] {
        let mut rig = Rig::new();
        rig.wait(millis(100));
        let sent_at = rig.now;
        rig.wait(millis(round_trip));
        let fields = words(&[rig.nonce(port(3)), 0, 0, sent_at.nanos(), 2]);
        let hello = rig.control_frame(port(3), kind::HELLO, &[&fields[..], &[0, 0]].concat());
        rig.arrive(port(3), hello);
        bounce(&mut rig, 1);
        expect_statuses(&mut rig, 1, &[(opens_after - 1, Status::Listening), (1, Status::Edge)]);
    }
}

#[test]
fn any_neighbour_renews_the_wait_after_a_restart() {
    let mut rig = Rig::new();
    recable(&mut rig, 3);
    rig.greet_with(port(3), &extras(HAS_LOST, millis(1500)));
    for _ in 0..20 {
        rig.wait(millis(100));
        rig.greet_with(port(4), &extras(0, millis(1500)));
        assert_eq!(rig.control.status(port(1)), Some(Status::Listening));
    }
}

/// It may be a copy from the neighbour, over a cable that has failed since.
#[test]
fn a_frame_that_waited_on_a_former_link_is_no_hosts() {
    let mut rig = Rig::new();
    rig.reflects = false;
    for is_delivered in [false, true] {
        bounce(&mut rig, 3);
        rig.arrive(port(3), flood(9));
        expect_statuses(&mut rig, 3, &[(390, Status::Edge)]);
        assert_eq!(rig.sent.iter().any(|sent| sent.1 == flood(9)), is_delivered);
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
    recable(&mut rig, 3);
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
fn a_deaf_port_is_greeted_before_each_carried_frame() {
    let mut rig = Rig::new();
    for stamp in 1..=2 {
        rig.sent.clear();
        rig.relay(port(3), kind::CARRY, stamp, &[vec![0, 1], flood(8)].concat());
        let sent: Vec<_> = rig.sent.iter().filter(|sent| sent.0 == port(1)).collect();
        let (carried, before) = sent.split_last().unwrap();
        let kinds: Vec<_> = before.iter().map(|sent| sent.1[KIND_AT]).collect();
        assert_eq!((kinds, &carried.1), (vec![kind::HELLO, kind::ECHO, kind::PROBE], &flood(8)));
        rig.wait(millis(5));
    }
}

#[test]
fn a_port_whose_call_is_answered_stays_closed_for_a_trial() {
    for (answered_for, closed_for) in [(0, 0..50), (1, 300..500), (1000, 800..1000)] {
        let mut rig = Rig::new();
        bounce(&mut rig, 1);
        let started = rig.now;
        while rig.control.status(port(1)) == Some(Status::Listening) {
            for (_, mut call) in std::mem::take(&mut rig.sent) {
                let is_call =
                    call.starts_with(&ALL_SWITCHES.octets()) && call[KIND_AT] == kind::ECHO;
                if is_call && rig.now - started < millis(answered_for) {
                    assert_ne!(
                        call[6..12],
                        mac(0xff).octets(),
                        "the answer would move the port's address"
                    );
                    call[KIND_AT] = kind::ECHO_REPLY;
                    (0..2).for_each(|_| _ = rig.arrive(port(1), call.clone()));
                }
            }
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
fn an_agent_that_takes_over_opens_no_new_link_before_probes_could_reach_it() {
    let mut rig = Rig::new().with_new_agent();
    bounce(&mut rig, 3);
    for (pause, status) in [(700, Status::Listening), (100, Status::Fabric)] {
        rig.wait(millis(pause));
        rig.greet(port(3));
        assert_eq!(rig.control.status(port(3)), Some(status));
    }
}

#[test]
fn a_port_that_had_another_beside_it_outwaits_the_lag() {
    for had_company in [false, true] {
        let mut rig = Rig::new();
        if had_company {
            probe_beside(&mut rig, 1, false);
        }
        rig.relay(port(3), kind::LAG, 2, &words(&[millis(200).as_nanos() as u64]));
        bounce(&mut rig, 1);
        rig.wait(millis(390));
        assert_eq!(rig.control.status(port(1)) == Some(Status::Listening), had_company);
    }
}

#[test]
fn a_port_with_company_opens_once_the_lag_has_ended() {
    let mut rig = Rig::new();
    probe_beside(&mut rig, 1, false);
    rig.relay(port(3), kind::LAG, 2, &words(&[3_000_000_000, 2_000_000_000]));
    bounce(&mut rig, 1);
    expect_statuses(&mut rig, 1, &[(1900, Status::Listening), (400, Status::Edge)]);
}

#[test]
fn a_port_that_lost_its_switch_counts_data_while_it_still_listens() {
    let mut rig = Rig::new();
    rig.reflects = false;
    // With no Hello of ours at hand, it acknowledges none, and then it is gone.
    rig.greet_with(port(3), &extras(0, Duration::ZERO));
    for _ in 0..45 {
        rig.arrive(port(3), flood(9));
        rig.wait(millis(100));
    }
    assert_eq!(rig.control.status(port(3)), Some(Status::Edge));
}

#[test]
fn a_link_is_a_cable_if_a_bounce_is_answered_once() {
    for (answers, status) in [(0, Status::Edge), (1, Status::Fabric), (2, Status::Edge)] {
        let mut rig = Rig::new();
        rig.reflects = false;
        bounce(&mut rig, 3);
        rig.greet_with(port(3), &extras(BOUNCES, Duration::ZERO));
        assert_eq!(rig.control.status(port(3)), Some(Status::Listening));
        let is_echo = |(on, frame): &(_, Vec<u8>)| {
            let is_passed = if frame[..6] == frame[6..12] { answers > 0 } else { frame[0] == 1 };
            *on == port(3) && frame[KIND_AT] == kind::ECHO && is_passed
        };
        while let Some(at) = rig.sent.iter().position(is_echo) {
            let mut answer = rig.sent.remove(at).1;
            assert_ne!(answer[6..12], mac(0xff).octets(), "a tunnel would drop it");
            answer[KIND_AT] = kind::ECHO_REPLY;
            let copies = if answer[..6] == answer[6..12] { answers } else { 1 };
            (0..copies).for_each(|_| _ = rig.arrive(port(3), answer.clone()));
        }
        rig.greet_with(port(3), &extras(BOUNCES, Duration::ZERO));
        rig.wait(millis(200));
        assert_eq!(rig.control.status(port(3)), Some(status));
    }
}

/// The own Probe of a port that is on an ordinary switch with port 1.
fn probe_beside(rig: &mut Rig, stamp: u64, is_closed: bool) {
    probe_beside_with(rig, stamp, &[is_closed.into()]);
}

/// The same, with what follows the origin's port.
fn probe_beside_with(rig: &mut Rig, stamp: u64, rest: &[u8]) {
    let body = [&words(&[1, stamp])[..], &[0, 9, 1], rest].concat();
    let probe = rig.control_frame(port(1), kind::PROBE, &body);
    rig.arrive(port(1), probe);
}

fn route(rig: &Rig, host: u8) -> Option<PortId> {
    Table::new(rig.control.datapath(), rig.now).get(Key::new(mac(host))).port()
}

#[test]
fn hosts_are_forgotten_when_an_open_port_beside_them_closes_or_falls_silent() {
    for (closed, pause, is_kept) in [
        ([false, false], 100, true),
        ([true, true], 600, true),
        ([false, true], 0, false),
        ([false, false], 600, false),
    ] {
        let mut rig = Rig::new();
        rig.arrive(port(1), flood(1));
        (1..).zip(closed).for_each(|(stamp, is_closed)| probe_beside(&mut rig, stamp, is_closed));
        rig.wait(millis(pause));
        assert_eq!(route(&rig, 1), is_kept.then_some(port(1)), "{closed:?} {pause}");
    }
}

#[test]
fn a_move_that_waits_is_dropped_when_a_port_beside_it_closes() {
    for closes in [false, true] {
        let mut rig = Rig::new();
        rig.arrive(port(3), flood(9));
        rig.wait(millis(30));
        probe_beside(&mut rig, 1, false);
        rig.arrive(port(1), flood(9));
        probe_beside(&mut rig, 2, closes);
        rig.wait(millis(30));
        assert_eq!(route(&rig, 9), Some(port(if closes { 3 } else { 1 })));
    }
}

#[test]
fn a_failed_link_is_news_for_the_ports_beside_this_one() {
    let mut rig = Rig::new();
    probe_beside(&mut rig, 1, false);
    rig.sent.clear();
    rig.relay(port(3), kind::FAIL, 2, &words(&[5, 6]));
    let probes: Vec<_> = rig.sent_of(kind::PROBE).map(|(on, frame)| (*on, frame[63])).collect();
    assert_eq!(probes, [(port(1), 1)]);
}

#[test]
fn a_frame_does_not_go_back_to_the_ordinary_switch_that_it_came_from() {
    for (has_company, verdict) in
        [(false, Verdict::Forward(port(1))), (true, DropReason::SamePort.into())]
    {
        let mut rig = Rig::new();
        [1, 2].into_iter().for_each(|host| _ = rig.arrive(port(1), flood(host)));
        if has_company {
            probe_beside(&mut rig, 1, false);
        }
        assert_eq!(rig.arrive(port(3), data(mac(2), mac(1), &[0x88; 48])), verdict);
        assert_eq!(
            rig.arrive(port(3), data(mac(2), mac(9), &[0x88; 48])),
            Verdict::Forward(port(1))
        );
    }
}

/// The neighbour on port 3 says that a flood from host 9 has lost its race there.
fn name_loser(rig: &mut Rig) {
    rig.greet_with(port(3), &[&[0, 1, 0][..], &words(&[0, mac(9).bits()])].concat());
}

#[test]
fn a_flood_that_the_neighbour_heard_and_this_switch_never_sent_shows_a_hub() {
    fn announce(rig: &mut Rig) {
        rig.relay(port(3), kind::ANNOUNCE, 1, &words(&[mac(9).bits()]));
    }
    fn packet_out(rig: &mut Rig) {
        rig.control.packet_out(port(3), flood(9), rig.now);
    }
    let nothing: fn(&mut Rig) = |_| ();
    for (came_from, before, after, is_hub) in [
        (3, nothing, nothing, true),
        (4, nothing, nothing, false),
        (3, announce, nothing, false),
        (3, packet_out, nothing, false),
        (3, nothing, announce, false),
    ] {
        let mut rig = Rig::new();
        rig.wait(millis(400));
        rig.greet_with(port(3), &extras(0, Duration::ZERO));
        before(&mut rig);
        rig.wait(millis(200));
        rig.arrive(port(came_from), flood(9));
        name_loser(&mut rig);
        after(&mut rig);
        rig.wait(millis(200));
        assert_eq!(rig.control.status(port(3)) != Some(Status::Fabric), is_hub);
    }
}

#[test]
fn a_verify_that_comes_back_ends_a_storm_and_may_show_a_hub() {
    for (way_back, hops, is_hub) in [(3, 1023u16, true), (4, 1000, false)] {
        let mut rig = Rig::new();
        rig.wait(millis(100));
        rig.greet_with(port(3), &extras(0, Duration::ZERO));
        while rig.sent_of(kind::VERIFY).count() == 0 {
            assert_eq!(rig.arrive(port(3), flood(9)), Verdict::Flood);
            rig.wait(millis(10));
        }
        let mut body = rig.sent_of(kind::VERIFY).next().unwrap().1[44..].to_vec();
        body[16..18].copy_from_slice(&hops.to_be_bytes());
        let back = rig.control_frame(port(way_back), kind::VERIFY, &body);
        rig.arrive(port(way_back), back);
        assert_ne!(rig.arrive(port(3), flood(9)), Verdict::Flood);
        rig.wait(millis(200));
        assert_eq!(rig.control.status(port(3)) != Some(Status::Fabric), is_hub);
    }
}

#[test]
fn a_link_is_one_again_when_the_end_that_called_it_shared_stops() {
    const IS_SHARED: u8 = 2;
    let mut rig = Rig::new();
    for (flags, status) in [(IS_SHARED, Status::Edge), (0, Status::Listening), (0, Status::Fabric)]
    {
        rig.greet_with(port(3), &extras(flags, Duration::ZERO));
        rig.wait(millis(200));
        assert_eq!(rig.control.status(port(3)), Some(status));
    }
}

#[test]
fn a_question_is_preceded_by_a_hello_on_each_port_that_has_heard_nothing() {
    for question in [None, Some(kind::FIND), Some(kind::REQUEST)] {
        let mut rig = Rig::new();
        rig.arrive(port(1), flood(1));
        match question {
            Some(kind) => rig.relay(port(3), kind, 1, &words(&[mac(9).bits()])),
            None => _ = rig.arrive(port(1), data(mac(9), mac(1), &[0x88; 48])),
        }
        assert_eq!(rig.sent_of(kind::HELLO).map(|sent| sent.0).collect::<Vec<_>>(), [port(2)]);
    }
}

#[test]
fn probes_in_step_with_the_rounds_are_never_overdue() {
    let calls = |rig: &Rig| {
        rig.sent_of(kind::ECHO).filter(|sent| sent.1.starts_with(&ALL_SWITCHES.octets())).count()
    };
    let mut rig = Rig::new();
    rig.wait(millis(49));
    // By turns just before a round, and just after the next.
    for (stamp, pause) in (1..=10).zip([102, 98].into_iter().cycle()) {
        probe_beside(&mut rig, stamp, false);
        rig.wait(millis(pause));
    }
    assert_eq!(calls(&rig), 0);
    rig.wait(millis(600));
    assert_eq!(calls(&rig), 2);
}

#[test]
fn the_next_agent_breaks_the_routes_of_a_link_that_had_just_failed() {
    let mut rig = Rig::new();
    rig.arrive(port(3), flood(9));
    rig.control.set_carrier(port(3), false, rig.now);
    assert_eq!(route(&rig, 9), Some(port(3)));
    assert_eq!(route(&rig.with_new_agent(), 9), None);
}

#[test]
fn a_switch_that_restarted_outwaits_the_lag_of_a_port_beside_it() {
    for (lag, age, listens, stays_closed) in [
        (1000, 0, true, true),
        (0, 0, true, false),
        (1000, 2300, true, false),
        (1000, 0, false, false),
    ] {
        let mut rig = Rig::new();
        rig.wait(millis(age));
        if listens {
            bounce(&mut rig, 1);
        }
        let rest = [vec![0], words(&[millis(lag).as_nanos() as u64])].concat();
        for stamp in 1..=12 {
            probe_beside_with(&mut rig, stamp, &rest);
            rig.wait(millis(100));
        }
        let are_open = [1, 2].map(|number| rig.control.status(port(number)) == Some(Status::Edge));
        assert_eq!(are_open, [!stays_closed, true], "{lag} {age} {listens}");
    }
}

#[test]
fn a_port_that_is_not_heard_stays_closed_through_short_cuts() {
    let mut rig = Rig::new();
    // With no Hello of ours at hand, it acknowledges none.
    rig.greet_with(port(2), &extras(0, Duration::ZERO));
    (0..2).for_each(|_| bounce(&mut rig, 2));
    expect_statuses(&mut rig, 2, &[(3500, Status::Listening), (500, Status::Edge)]);
}

#[test]
fn a_switch_that_was_there_gets_its_time_after_two_cuts() {
    let mut rig = Rig::new();
    rig.reflects = false;
    (0..2).for_each(|_| bounce(&mut rig, 3));
    expect_statuses(&mut rig, 3, &[(250, Status::Listening), (200, Status::Edge)]);
}

#[test]
fn a_port_whose_echo_was_answered_waits_as_long_for_a_hello() {
    let mut rig = Rig::new();
    bounce(&mut rig, 2);
    let is_echo = |sent: &&(_, Vec<u8>)| sent.0 == port(2) && sent.1[0] == 1;
    let mut answer = rig.sent_of(kind::ECHO).find(is_echo).unwrap().1.clone();
    answer[KIND_AT] = kind::ECHO_REPLY;
    rig.arrive(port(2), answer);
    expect_statuses(&mut rig, 2, &[(3500, Status::Listening), (500, Status::Edge)]);
}

#[test]
fn a_port_that_takes_over_from_another_keeps_its_new_hosts() {
    let mut rig = Rig::new();
    probe_beside(&mut rig, 1, false);
    let own = rig.sent_of(kind::PROBE).find(|sent| sent.0 == port(1)).unwrap().1.clone();
    let probe = rig.control_frame(port(3), kind::PROBE, &own[BODY_AT..]);
    rig.arrive(port(3), probe);
    assert_eq!(rig.control.status(port(1)), Some(Status::Standby));
    let limit = rig.now + millis(5000);
    while rig.control.status(port(1)) != Some(Status::Edge) {
        assert!(rig.now < limit, "it never opened");
        rig.wait(millis(10));
    }
    rig.arrive(port(1), flood(1));
    rig.wait(millis(600));
    assert_eq!(route(&rig, 1), Some(port(1)));
}

#[test]
fn the_next_agent_keeps_a_port_closed_for_a_switch() {
    let mut rig = Rig::new();
    rig.reflects = false;
    rig.wait(millis(500));
    rig.sent.clear();
    // With no Hello of ours at hand, it acknowledges none.
    rig.greet_with(port(2), &extras(0, Duration::ZERO));
    bounce(&mut rig, 1);
    let mut rig = rig.with_new_agent();
    rig.reflects = false;
    rig.wait(millis(1000));
    let statuses = [1, 2, 3].map(|number| rig.control.status(port(number)).unwrap());
    assert_eq!(statuses, [Status::Edge, Status::Listening, Status::Silent]);
}

#[test]
fn a_frame_that_waits_is_dropped_when_its_port_turns_out_to_lead_to_a_switch() {
    for is_switch in [false, true] {
        let mut rig = Rig::new();
        rig.arrive(port(1), data(mac(9), mac(1), &[0x88, 0xb6].repeat(24)));
        if is_switch {
            rig.greet(port(1));
        }
        rig.wait(millis(50));
        let copies = rig.sent.iter().filter(|sent| sent.1.starts_with(&mac(9).octets())).count();
        assert_eq!((copies == 0, rig.drops == [DropReason::PortClosed]), (is_switch, is_switch));
    }
}

#[test]
fn hellos_name_a_loser_that_another_always_follows() {
    let mut rig = Rig::new();
    for _ in 0..20 {
        for (number, host) in [(3, 8), (3, 9), (4, 8), (4, 9)] {
            rig.arrive(port(number), flood(host));
        }
        rig.wait(millis(100));
    }
    let hellos = rig.sent_of(kind::HELLO).filter(|sent| sent.0 == port(4));
    let named: Vec<_> = hellos.map(|(_, hello)| hello[hello.len() - 9]).collect();
    assert!(named.contains(&8) && named.contains(&9), "{named:?}");
}
