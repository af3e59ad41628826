//! Hosts that never send from an address, or have not for a long time. And a fabric at rest.

use std::time::{Duration, Instant};

use arppath_common::{MacAddr, control};

use crate::support::frames::*;
use crate::support::*;

const VIRTUAL: MacAddr = MacAddr::new([0, 0, 0x5e, 0, 1, 1]);

/// Sends many more frames than the agents would carry, and checks that each arrives once, unchanged.
/// No more than a window is under way, so no queue overflows.
fn stream_arrives_once(fabric: &Fabric, to: &str, dst: MacAddr) {
    const WINDOWS: u64 = 200;
    const WINDOW: u64 = 100;
    let carried = || fabric.show("counters", "s1")["repair"]["carried"].as_u64().unwrap();
    let (sender, receiver, carried_before) = (fabric.tap("h1"), fabric.tap(to), carried());
    let frame = |number: u64| {
        let mut frame = numbered(dst, fabric.mac("h1"), number);
        frame.resize(if number.is_multiple_of(2) { 60 } else { 1514 }, 7);
        frame
    };
    for numbers in (0..WINDOWS).map(|window| window * WINDOW..(window + 1) * WINDOW) {
        numbers.clone().for_each(|number| sender.send(&frame(number)));
        let mut arrived: Vec<_> =
            numbers.clone().map(|_| receiver.expect(|it| number_of(it).is_some())).collect();
        arrived.sort_by_key(|it| number_of(it));
        assert!(arrived.into_iter().eq(numbers.clone().map(frame)), "of {numbers:?}");
    }
    assert_eq!((receiver.drain_numbers(), sender.drain_numbers()), (vec![], vec![]));
    assert!(carried() - carried_before < WINDOWS * WINDOW / 10, "they took the slow path");
}

fn a_stream_to_a_silent_host_stays_in_the_kernel(hook: Hook) {
    for (topology, to) in
        [("torus:3,3", "h5"), ("ring:4 --vlans 2", "h3"), ("spine-leaf:1,1,2", "h2")]
    {
        let fabric = Fabric::up(hook, topology);
        fabric.await_quiet("s1");
        let outsider = topology.contains("vlans").then(|| fabric.tap("h2"));
        stream_arrives_once(&fabric, to, VIRTUAL);
        assert!(outsider.is_none_or(|it| it.drain_numbers().is_empty()));
    }
}

fn so_it_does_through_a_bridge_that_poses_as_a_cable(hook: Hook) {
    sandbox();
    let (fabric, _switches) = Fabric::wired("lab", hook, "");
    ["s2", "s3", "s6", "s7"].iter().for_each(|it| fabric.await_quiet(it));
    stream_arrives_once(&fabric, "h5", VIRTUAL);
}

fn a_host_is_followed_into_silence_and_out_of_it(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4 -- --learn-time 2s");
    let (sender, receiver, bystander) = (fabric.tap("h1"), fabric.tap("h3"), fabric.tap("h2"));
    let state = || {
        let table = fabric.show("table", "s1");
        table
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["mac"] == VIRTUAL.to_string())
            .map(|it| it["state"].clone())
    };
    let mut numbers = 0..;
    let mut send_until = |wanted: &str| {
        eventually(&format!("the host is {wanted}"), || {
            let sent: Vec<_> = numbers.by_ref().take(20).collect();
            sent.iter()
                .for_each(|&number| sender.send(&numbered(VIRTUAL, fabric.mac("h1"), number)));
            let mut arrived = receiver.expect_numbers(sent.len());
            arrived.sort_unstable();
            assert_eq!(arrived, sent);
            state().is_some_and(|state| state == wanted)
        })
    };
    receiver.send(&arp_request(VIRTUAL));
    sender.expect(|frame| frame == arp_request(VIRTUAL));
    send_until("confirmed");
    assert!(bystander.drain_numbers().is_empty());
    send_until("silent");
    receiver.send(&arp_reply(fabric.mac("h1"), VIRTUAL));
    send_until("confirmed");
}

fn tcp_reaches_a_gateway_with_a_virtual_address(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4");
    fabric.add_virtual_mac("h3", "h1", VIRTUAL);
    assert_eq!(
        transfer(tcp_pair(&fabric.netns("h1"), &fabric.netns("h3"), fabric.ip("h3")), |sent| sent
            < 1000),
        1000
    );
    assert!(fabric.repairs("carried") < 1000);
    assert!(arppath("show table --name s1").contains("silent"));
}

fn a_scan_gets_no_further_than_broadcasts_would(hook: Hook) {
    const RATE: u64 = 100;
    let fabric = Fabric::up(hook, &format!("ring:3 -- --flood-rate {RATE}"));
    let (scanner, receiver, started) = (fabric.tap("h1"), fabric.tap("h2"), Instant::now());
    let mut arrived = 0;
    for number in 0..30_000 {
        scanner.send(&numbered(mac(number), fabric.mac("h1"), 0));
        arrived += receiver.drain_numbers().len() as u64;
    }
    eventually("the agent has caught up", || {
        arrived += receiver.drain_numbers().len() as u64;
        fabric.drops("s1", "flood_limit") + arrived == 30_000
    });
    assert!(arrived <= RATE * (2 + started.elapsed().as_secs()), "{arrived} arrived");
}

fn multicast_passes_where_a_broadcast_storm_is_limited(hook: Hook) {
    let fabric = Fabric::up(hook, "line:1");
    let sender = fabric.tap("h1");
    let received = || fabric.show("counters", "s1")["ports"][0]["rx_frames"].as_u64().unwrap();
    let send = |dst, count| {
        (0..count)
            .for_each(|number| _ = sender.socket.send(sender.index, &numbered(dst, mac(1), number)))
    };
    let group = MacAddr::new([1, 0, 0x5e, 1, 2, 3]);
    send(group, 500_000);
    assert!(received() > 250_000 && fabric.drops("s1", "flood_limit") == 0);
    eventually("the storm is limited", || {
        send(MacAddr::BROADCAST, 100_000);
        fabric.drops("s1", "flood_limit") > 0
    });
}

fn a_healthy_ring_is_quiet(hook: Hook) {
    const SECONDS: usize = 5;
    let fabric = Fabric::up(hook, "ring:5");
    arppath("lab pingall");
    let (host, started) = (fabric.tap("h1"), Instant::now());
    let mut control_frames = 0;
    while let Some(left) = Duration::from_secs(SECONDS as u64).checked_sub(started.elapsed()) {
        let frame = host.socket.receive(left).unwrap();
        control_frames +=
            usize::from(frame.is_some_and(|it| it[12..14] == control::ETHERTYPE.to_be_bytes()));
    }
    assert!((1..=2 * SECONDS).contains(&control_frames), "{control_frames} control frames");
    for switch in json("show").as_array().unwrap() {
        assert!(
            switch["drops"].as_object().unwrap().keys().all(|it| it == "lost_race"),
            "{switch}"
        );
    }
}

on_both_hooks!(
    a_stream_to_a_silent_host_stays_in_the_kernel,
    so_it_does_through_a_bridge_that_poses_as_a_cable,
    a_host_is_followed_into_silence_and_out_of_it,
    tcp_reaches_a_gateway_with_a_virtual_address,
    a_scan_gets_no_further_than_broadcasts_would,
    multicast_passes_where_a_broadcast_storm_is_limited,
    a_healthy_ring_is_quiet,
);
