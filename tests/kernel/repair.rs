//! Paths heal. How fast is for the benchmark to say.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{hint, thread};

use arppath_common::MacAddr;
use arppath_lab::Plug;
use nix::sys::signal::Signal;

use crate::support::frames::{mac, numbered};
use crate::support::*;

/// Checks that a stream from h1 to h5 outlives a fault, with no datagram twice.
#[track_caller]
fn survives<T>(fabric: &Fabric, fault: impl FnOnce(Vec<[Plug; 2]>) -> T) -> T {
    let stream = fabric.stream("h1", "h5", Duration::from_micros(200));
    let (delivery, result) = stream.across(|| fault(fabric.cables_in_use("h1"))).unwrap();
    assert!(
        delivery.outage().is_some() && delivery.duplicated == 0,
        "{} lost, {} twice",
        delivery.lost(),
        delivery.duplicated
    );
    result
}

fn each_link_of_a_path_can_be_cut(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:8");
    for turn in 0..8 {
        let cut = survives(&fabric, |path| {
            let mut cable = path[turn % 4].clone();
            cable.rotate_left(turn / 4);
            fabric.lab.set_link(&cable, false).unwrap();
            cable
        });
        assert!(fabric.path("h1", "h5").iter().flatten().all(|plug| !cut.contains(plug)));
        fabric.lab.set_link(&cut, true).unwrap();
        fabric.await_ring();
    }
    assert_eq!(fabric.repairs("loops_broken"), 0);
}

fn silent_failures_are_routed_around(hook: Hook) {
    for flags in ["", "--hello-interval 5ms"] {
        sandbox();
        let (fabric, mut switches) = Fabric::wired("lab", hook, flags);
        for directions in [2, 1] {
            let lossy = survives(&fabric, |path| fabric.fail_silently(&path, directions));
            lossy.iter().for_each(|plug| fabric.set_lossy(plug, false));
            fabric.await_ring();
        }
        survives(&fabric, |path| switches.get_mut(&path[0][1].node).unwrap().stop(Signal::SIGKILL));
    }
}

fn one_cut_heals_a_thousand_destinations(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:8");
    fabric.heal_many(1000);
    // Frames that were flooded may have got there first.
    eventually("each is announced", || fabric.repairs("announced") >= 1000);
}

fn tcp_survives_a_hundred_flaps(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4");
    let (cables, done) =
        ([fabric.cable("s1", "s2"), fabric.cable("s3", "s4")], AtomicBool::new(false));
    let connection = tcp_pair(&fabric.netns("h1"), &fabric.netns("h3"), fabric.ip("h3"));
    thread::scope(|scope| {
        let (done, started) = (&done, Instant::now());
        let transfer = scope.spawn(move || {
            transfer(connection, |_| {
                !done.load(Ordering::Relaxed) && started.elapsed() < 5 * PATIENCE
            })
        });
        // The cuts alternate between the two halves, so each hits the path in use.
        for (cut, other) in [(0, 1), (1, 0)].repeat(50) {
            fabric.lab.set_link(&cables[cut], false).unwrap();
            let arrived =
                || fabric.received("s1")[&cables[other][usize::from(other == 0)].interface];
            let before = arrived();
            eventually("the transfer goes the other way", || arrived() > before + 100);
            fabric.lab.set_link(&cables[cut], true).unwrap();
            cables[cut].iter().for_each(|plug| fabric.await_state(plug, "fabric"));
        }
        done.store(true, Ordering::Relaxed);
        assert!(transfer.join().unwrap() > 0);
    });
}

fn frames_that_miss_are_delivered_whole(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "line:2");
    let mut switches = fabric.start_all(&format!("--hook {hook}"), |_| true);
    fabric.await_ring();
    let connection = tcp_pair(&fabric.netns("h1"), &fabric.netns("h2"), fabric.ip("h2"));
    // A restart under warm host caches: no ARP, and under tc the first frame is an offloaded batch.
    switches.remove("s1").unwrap().stop(Signal::SIGTERM);
    let _again = fabric.start("s1", &format!("--hook {hook}"));
    fabric.await_ring();
    assert_eq!(transfer(connection, |sent| sent < 2), 2);
    assert!(fabric.repairs("repaired") + fabric.repairs("carried") > 0);
    let errors = fabric.sh(
        "h2",
        "nstat --ignore --zeros --noupdate TcpInCsumErrors IpInHdrErrors IpExtInCsumErrors",
    );
    assert!(
        errors.lines().skip(1).all(|line| line.split_whitespace().nth(1) == Some("0")),
        "{errors}"
    );
}

fn a_chatty_host_is_heard_after_a_cut(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4");
    let (chatty, listener, mut said) = (fabric.tap("h1"), fabric.tap("h3"), 0);
    let mut chat_until_heard = || {
        let (first, mut heard) = (said, Vec::new());
        eventually("a new broadcast is heard", || {
            chatty.send(&numbered(MacAddr::BROADCAST, mac(1), said));
            said += 1;
            heard.extend(listener.drain_numbers());
            heard.iter().any(|&number| number >= first)
        });
        assert!(heard.is_sorted_by(|a, b| a < b), "{heard:?}");
    };
    (0..20).for_each(|_| chat_until_heard());
    fabric.lab.set_link(&fabric.next_hop("s3", mac(1)).unwrap(), false).unwrap();
    chat_until_heard();
}

/// The benchmark does this for a minute.
fn saturated_cores_and_stopped_agents_lose_no_flow(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "ring:8");
    let switches = fabric.start_all(&format!("--hook {hook}"), |_| true);
    fabric.await_ring();
    fabric.ping("h1", "h5");
    let changes = || switches.values().map(|switch| switch.log().lines().count()).sum::<usize>();
    let before = changes();
    let spin = |time| {
        let started = Instant::now();
        thread::scope(|scope| {
            (0..8).for_each(|_| {
                _ = scope.spawn(|| {
                    while started.elapsed() < time {
                        hint::spin_loop()
                    }
                })
            })
        });
    };
    let load = || {
        // Stopping an agent is the worst that a busy machine can do to it.
        for stopped in [["s2", "s3", "s7"], ["s1", "s5", "s8"]] {
            stopped.iter().for_each(|&name| switches[name].signal(Signal::SIGSTOP));
            spin(Duration::from_millis(1500));
            stopped.iter().for_each(|&name| switches[name].signal(Signal::SIGCONT));
            spin(Duration::from_millis(500));
        }
    };
    let (delivery, ()) = fabric.stream("h1", "h5", Duration::from_millis(1)).across(load).unwrap();
    assert_eq!(
        (delivery.lost(), delivery.duplicated, changes() - before, fabric.repairs("loops_broken")),
        (0, 0, 0, 0)
    );
}

#[test]
fn a_copy_from_a_deep_queue_wins_no_second_race() {
    let fabric = Fabric::up(Hook::Tc, "ring:3");
    let [slow, _] = fabric.cable("s1", "s3");
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h3"));
    // Three seconds' worth of filler goes in front of the broadcast's second copy.
    fabric.sh(
        "s1",
        &format!("tc qdisc add dev {} root tbf rate 400kbit burst 2000 limit 1m", slow.interface),
    );
    let filler = frames::ethernet(MacAddr::BROADCAST, mac(1), 0x9000, &[0; 1000]);
    (0..150).for_each(|_| sender.send(&filler));
    sender.send(&numbered(MacAddr::BROADCAST, mac(2), 1));
    assert_eq!(receiver.expect_numbers(1), [1]);
    eventually("the queue is empty", || {
        fabric
            .sh("s1", &format!("tc -s qdisc show dev {} root", slow.interface))
            .contains("backlog 0b")
    });
    fabric.await_quiet("s3");
    assert_eq!((receiver.drain_numbers(), sender.drain_numbers()), (vec![], vec![]));
}

fn a_planted_loop_ends_by_itself(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:3");
    // A forged reply, slipped onto each cable, points each switch at the next.
    let lost = mac(7);
    for (from, to) in [("s2", "s1"), ("s3", "s2"), ("s1", "s3")] {
        let reply = frames::arp_reply(fabric.mac(&to.replace('s', "h")), lost);
        fabric.ping(&to.replace('s', "h"), &from.replace('s', "h"));
        Tap::open(&fabric.netns(from), &fabric.cable(from, to)[0].interface)
            .like_the_agent()
            .send(&reply);
        eventually("the route is planted", || {
            fabric.next_hop(to, lost).is_some_and(|cable| cable[1].node == from)
        });
    }
    fabric.tap("h1").send(&numbered(lost, fabric.mac("h1"), 1));
    eventually("the loop is broken", || fabric.repairs("loops_broken") > 0);
    ["s1", "s2", "s3"].iter().for_each(|switch| fabric.await_quiet(switch));
    assert!(
        fabric.received("s1")[&fabric.cable("s1", "s3")[0].interface] > 1000,
        "the frame never went round"
    );
}

on_both_hooks!(
    each_link_of_a_path_can_be_cut,
    silent_failures_are_routed_around,
    one_cut_heals_a_thousand_destinations,
    tcp_survives_a_hundred_flaps,
    frames_that_miss_are_delivered_whole,
    a_chatty_host_is_heard_after_a_cut,
    saturated_cores_and_stopped_agents_lose_no_flow,
    a_planted_loop_ends_by_itself,
);
