//! The control logic of one switch, on virtual time.

mod rig;

use std::time::Duration;

use arppath_common::control::kind;
use arppath_common::{DropReason, Key, MacAddr, Punt, Table, Verdict};
use arppath_control::Status;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::rig::{Rig, data, mac, port, words};

const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn frame(dst: MacAddr, src: MacAddr, number: u8) -> Vec<u8> {
    data(dst, src, &[0x88, 0xb6, number, 0, 0, 0].repeat(8))
}

fn route(rig: &Rig, address: MacAddr) -> Option<u8> {
    Table::new(rig.control.datapath(), rig.now).get(Key::new(address)).port().map(|port| port.get())
}

#[test]
fn frames_wait_for_one_merged_search_and_leave_in_order() {
    let mut rig = Rig::new();
    let frames = [1, 2, 3].map(|number| frame(mac(9), mac(1), number));
    frames.iter().for_each(|frame| _ = rig.arrive(port(1), frame.clone()));
    assert_eq!(rig.sent_of(kind::FIND).count(), 2, "one on each fabric port");
    rig.relay(port(4), kind::OFFER, 5, &words(&[mac(9).bits()]));
    assert!(rig.sent.ends_with(&frames.map(|frame| (port(4), frame))));
}

#[test]
fn a_frame_that_nobody_claims_is_carried_once() {
    let mut rig = Rig::new();
    rig.arrive(port(1), frame(mac(9), mac(1), 1));
    rig.wait(millis(2000));
    let copies: Vec<_> = rig
        .sent
        .iter()
        .filter(|sent| sent.1 == frame(mac(9), mac(1), 1))
        .map(|sent| sent.0)
        .collect();
    assert_eq!((copies, rig.sent_of(kind::CARRY).count()), (vec![port(2)], 2));
    assert!(rig.sent_of(kind::FIND).count() <= 6, "the search must end");
}

#[test]
fn a_scan_is_limited_and_leaves_room_for_a_repair() {
    let mut rig = Rig::new();
    rig.arrive(port(3), frame(MacAddr::BROADCAST, mac(9), 0));
    rig.control.set_carrier(port(3), false, rig.now);
    for number in 0..5000 {
        rig.arrive(port(1), frame(MacAddr::from_bits(0x0600_0000_0000 + number), mac(1), 0));
    }
    assert_eq!(rig.drops.iter().filter(|&&reason| reason == DropReason::PuntLimit).count(), 4000);
    assert_eq!(rig.arrive(port(1), frame(mac(9), mac(1), 1)), Verdict::Punt(Punt::Broken));
    rig.relay(port(4), kind::ANNOUNCE, 5, &words(&[mac(9).bits()]));
    assert!(rig.sent.contains(&(port(4), frame(mac(9), mac(1), 1))));
}

#[test]
fn held_frames_are_bounded() {
    let mut rig = Rig::new();
    for _ in 0..1000 {
        rig.arrive(port(1), data(mac(9), mac(1), &[0x77; 9000]));
    }
    let refused = rig.drops.iter().filter(|&&reason| reason == DropReason::HoldQueueFull).count();
    assert_eq!(1000 - refused, (4 << 20) / (9012 + 64));
}

#[test]
fn a_late_announce_does_not_undo_a_later_one() {
    let mut rig = Rig::new();
    rig.relay(port(3), kind::ANNOUNCE, 6, &words(&[mac(9).bits()]));
    rig.relay(port(4), kind::ANNOUNCE, 5, &words(&[mac(9).bits()]));
    rig.relay(port(4), kind::ANNOUNCE, 6, &words(&[mac(9).bits()]));
    assert_eq!(route(&rig, mac(9)), Some(3));
}

/// The answer locks the neighbours toward this switch, so a route toward one would be a loop.
#[test]
fn a_reply_does_not_turn_round_a_host_that_was_just_answered_for() {
    let reply = data(mac(9), mac(1), &[&[8, 6, 0, 1, 8, 0, 6, 4, 0, 2][..], &[0; 38]].concat());
    let questions = [(kind::FIND, kind::OFFER), (kind::REQUEST, kind::ANNOUNCE)];
    for ((question, answer), has_left) in
        questions.into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let mut rig = Rig::new();
        rig.arrive(port(1), frame(MacAddr::BROADCAST, mac(1), 0));
        rig.wait(millis(5000));
        rig.arrive(port(4), frame(MacAddr::BROADCAST, mac(9), 0));
        rig.relay(port(3), question, 5, &words(&[mac(1).bits()]));
        assert_eq!(rig.sent_of(answer).count(), 2);
        rig.control.set_carrier(port(1), !has_left, rig.now);
        rig.wait(millis(800));
        rig.arrive(port(3), reply.clone());
        assert_eq!(route(&rig, mac(1)), (!has_left).then_some(1));
        rig.wait(millis(400));
        rig.arrive(port(3), reply.clone());
        assert_eq!(route(&rig, mac(1)), Some(3), "the hold must end");
    }
}

/// A neighbour may be busy with that frame and an earlier one, and so still point here.
#[test]
fn a_reply_does_not_turn_round_a_route_that_one_frame_has_just_taken() {
    let reply = data(mac(1), mac(9), &[&[8, 6, 0, 1, 8, 0, 6, 4, 0, 2][..], &[0; 38]].concat());
    let mut rig = Rig::new();
    rig.arrive(port(3), frame(MacAddr::BROADCAST, mac(9), 0));
    rig.wait(millis(900));
    assert_eq!(rig.arrive(port(1), frame(mac(9), mac(1), 0)), Verdict::Forward(port(3)));
    for (pause, number) in [(800, 3), (400, 4)] {
        rig.wait(millis(pause));
        rig.arrive(port(4), reply.clone());
        assert_eq!(route(&rig, mac(9)), Some(number));
    }
}

#[test]
fn a_hold_outlasts_a_flood_that_lost_to_it_but_only_once() {
    let flood = |number| frame(MacAddr::BROADCAST, mac(9), number);
    for (has_lost, pause, wins) in [(false, 20, true), (true, 20, false), (true, 150, true)] {
        let mut rig = Rig::new();
        rig.arrive(port(3), flood(0));
        rig.wait(millis(990));
        if has_lost {
            assert_eq!(rig.arrive(port(4), flood(1)), DropReason::LostRace.into());
        }
        rig.wait(millis(pause));
        assert_eq!(rig.arrive(port(4), flood(2)) == Verdict::Flood, wins, "{has_lost} {pause}");
        assert_eq!(rig.arrive(port(3), flood(1)) == Verdict::Flood, !wins);
    }
}

/// The switches further on never see those frames, and so do not hold their routes.
#[test]
fn frames_from_a_refused_host_hold_no_route() {
    let mut rig = Rig::new();
    (1..=4).for_each(|host| _ = rig.arrive(port(1), frame(MacAddr::BROADCAST, mac(host), 0)));
    rig.arrive(port(3), frame(MacAddr::BROADCAST, mac(9), 0));
    rig.arrive(port(1), frame(mac(9), mac(1), 0));
    rig.wait(millis(2000));
    for _ in 0..3 {
        assert_eq!(rig.arrive(port(1), frame(mac(9), mac(5), 0)), DropReason::HostLimit.into());
        rig.wait(millis(50));
    }
    assert_eq!(rig.arrive(port(4), frame(MacAddr::BROADCAST, mac(9), 0)), Verdict::Flood);
}

/// Else it would lock out the twin of a flood that lost here just before the hold ended.
#[test]
fn an_offer_respects_a_hold_for_a_guard_longer() {
    let mut rig = Rig::new();
    rig.arrive(port(3), frame(MacAddr::BROADCAST, mac(9), 0));
    for (stamp, delay, expected) in [(5, 1050, Some(3)), (6, 100, Some(4))] {
        rig.wait(millis(delay));
        rig.relay(port(4), kind::OFFER, stamp, &words(&[mac(9).bits()]));
        assert_eq!(route(&rig, mac(9)), expected);
    }
}

#[test]
fn a_link_fails_after_three_hellos_time_but_not_because_the_agent_slept() {
    let mut rig = Rig::new();
    rig.now = rig.now + Duration::from_secs(30);
    rig.wait(millis(1000));
    assert_eq!(rig.control.status(port(3)), Some(Status::Fabric));

    rig.greet(port(3));
    rig.reflects = false;
    rig.wait(millis(299));
    assert_eq!(rig.control.status(port(3)), Some(Status::Fabric));
    rig.wait(millis(2));
    assert_eq!(rig.control.status(port(3)), Some(Status::Silent));
    rig.wait(Duration::from_secs(600));
    assert_eq!(
        rig.control.status(port(3)),
        Some(Status::Silent),
        "silence alone makes no edge port"
    );

    for _ in 0..30 {
        rig.arrive(port(3), frame(MacAddr::BROADCAST, mac(5), 0));
        rig.wait(millis(100));
    }
    assert_eq!(rig.control.status(port(3)), Some(Status::Edge));
}

#[test]
fn a_deep_queue_anywhere_lengthens_locks_for_a_while() {
    let mut rig = Rig::new();
    let flood = frame(MacAddr::BROADCAST, mac(9), 0);
    rig.relay(port(3), kind::LAG, 5, &words(&[1_500_000_000]));
    for (delay, verdict) in [(1500, DropReason::LostRace.into()), (6000, Verdict::Flood)] {
        assert_eq!(rig.arrive(port(3), flood.clone()), Verdict::Flood);
        rig.wait(millis(delay));
        assert_eq!(rig.arrive(port(4), flood.clone()), verdict);
    }
}

#[test]
fn a_route_that_leads_in_a_circle_is_broken_within_two_seconds() {
    let mut rig = Rig::new();
    rig.arrive(port(3), frame(MacAddr::BROADCAST, mac(9), 0));
    let started = rig.now;
    // The neighbour on port 3 hands whatever it gets for the address to the one on port 4.
    while rig.arrive(port(4), frame(mac(9), mac(5), 0)) == Verdict::Forward(port(3)) {
        rig.wait(millis(1));
        let verify = rig.sent_of(kind::VERIFY).next().map(|(_, frame)| frame[44..].to_vec());
        if let Some(body) = verify {
            let back = rig.control_frame(port(4), kind::VERIFY, &body);
            rig.arrive(port(4), back);
        }
        assert!(rig.now - started < millis(2100));
    }
    assert_eq!((route(&rig, mac(9)), rig.control.repair_stats().loops_broken), (None, 1));
}

/// One address floods on port `home`, and on port 2 as well. `on_home` numbers its frames there.
#[track_caller]
fn assert_stays_on(home: u8, on_home: impl Fn(u8) -> u8) {
    let (mut rig, flood) = (Rig::new(), |number| frame(MacAddr::BROADCAST, mac(1), number));
    for number in 0..100 {
        assert_eq!(rig.arrive(port(home), flood(on_home(number))), Verdict::Flood);
        assert_ne!(rig.arrive(port(2), flood(number)), Verdict::Flood);
        rig.wait(millis(5));
    }
    assert_eq!((route(&rig, mac(1)), rig.control.repair_stats().carried), (Some(home), 0));
}

#[test]
fn an_address_that_is_active_in_two_places_stays_in_the_first() {
    assert_stays_on(1, |_| 0);
}

#[test]
fn floods_that_come_back_on_another_port_do_not_move_their_host() {
    assert_stays_on(1, |number| number);
}

#[test]
fn an_address_that_is_active_on_two_switches_stays_on_the_first() {
    assert_stays_on(3, |_| 0);
}

#[test]
fn bad_control_frames_are_counted_and_change_nothing() {
    let mut rig = Rig::new();
    let announce = [&words(&[99, 5])[..], &[0, 9], &words(&[mac(9).bits()])].concat();
    let old = rig.control_frame(port(3), kind::ANNOUNCE, &announce);
    rig.relay(port(3), kind::FIND, 4, &[]);
    for (on, frame, reason) in [
        (3, old, DropReason::ControlReplayed),
        (1, rig.control_frame(port(1), kind::ANNOUNCE, &announce), DropReason::ControlRefused),
        (3, rig.control_frame(port(4), kind::ANNOUNCE, &announce), DropReason::ControlRefused),
        (
            3,
            rig.control_frame(port(3), kind::ANNOUNCE, &announce[..25]),
            DropReason::ControlMalformed,
        ),
        (3, rig.control_frame(port(3), 200, &announce), DropReason::ControlUnknown),
    ] {
        rig.arrive(port(on), frame);
        assert_eq!((std::mem::take(&mut rig.drops), route(&rig, mac(9))), (vec![reason], None));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_series_of_events_upsets_a_switch(script in prop::collection::vec(prop_oneof![0..16u8, any::<u8>()], 0..1500)) {
        rig::play(&script);
    }
}
