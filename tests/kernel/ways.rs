//! Bundles and multipath. How much they carry, and how fast they heal, is for the benchmark to say.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arppath_common::MacAddr;
use arppath_lab::Plug;
use nix::sys::signal::Signal;

use crate::support::frames::numbered;
use crate::support::ways::{flow_frame, flow_of, parallel};
use crate::support::*;

const FLOWS: u16 = 64;

fn on_cables(hook: Hook, cables: usize) -> Fabric {
    let file = parallel(2, cables, 1);
    let fabric = Fabric::up(hook, file.path().to_str().unwrap());
    await_bundle(&fabric, cables);
    fabric
}

fn await_bundle(fabric: &Fabric, cables: usize) {
    eventually("the cables are a bundle", || {
        fabric.show("bundles", "s1").as_array().unwrap().len() == cables
    });
    fabric.ping("h1", "h2");
}

/// Sends a burst in each of many flows. Checks that all arrives in order.
/// Gives how many flows left the sender's switch on each of its links.
#[track_caller]
fn spread(fabric: &Fabric, [from, to]: [&str; 2], address: MacAddr) -> Vec<usize> {
    const BURST: u32 = 4;
    // No packet socket sees a frame that XDP has taken, so the switches' counters must tell.
    let (links, receiver) = (fabric.links_of(fabric.switch_of(from)), fabric.tap(to));
    let (sender, mut counts) = (fabric.tap(from), vec![0; links.len()]);
    let sent = || {
        let rows = fabric.show("counters", fabric.switch_of(from));
        let of = |plug: &Plug| {
            rows["ports"]
                .as_array()
                .unwrap()
                .iter()
                .find(|it| it["interface"] == *plug.interface)
                .unwrap()["tx_bytes"]
                .as_u64()
                .unwrap()
        };
        Vec::from_iter(links.iter().map(|it| of(&it[0])))
    };
    let (before, mut last) = (sent(), BTreeMap::new());
    for flow in 0..FLOWS {
        for number in 0..BURST {
            let frame = flow_frame([fabric.mac(from), address], flow, number);
            // Long enough for a burst to stand out among control frames.
            sender.send(
                &[&frame[..frame.len() - 10], &[0; 1300], &frame[frame.len() - 10..]].concat(),
            );
        }
        for _ in 0..BURST {
            let (flow, number) = flow_of(&receiver.expect(|it| flow_of(it).is_some())).unwrap();
            assert_eq!(
                last.insert(flow, number),
                number.checked_sub(1),
                "flow {flow} is out of order"
            );
        }
    }
    for (count, (after, before)) in counts.iter_mut().zip(sent().into_iter().zip(before)) {
        *count = ((after - before) / (1400 * u64::from(BURST))) as usize;
    }
    counts
}

fn parallel_cables_share_flows_and_one_takes_the_floods(hook: Hook) {
    let fabric = on_cables(hook, 4);
    eventually("each cable has its share", || {
        spread(&fabric, ["h1", "h2"], fabric.mac("h2")).iter().all(|&it| it >= 10)
    });

    let (sender, receiver, lost) =
        (fabric.tap("h1"), fabric.tap("h2"), fabric.drops("s2", "lost_race"));
    (0..20).for_each(|number| sender.send(&numbered(MacAddr::BROADCAST, fabric.mac("h1"), number)));
    assert_eq!(receiver.expect_numbers(20), Vec::from_iter(0..20));
    assert_eq!([fabric.drops("s2", "lost_race") - lost, fabric.drops("s1", "lost_race")], [0, 0]);

    let shown = arppath("trace h1 h2");
    assert!(shown.contains("s1 spreads flows: port 2 to lab.s2"), "{shown}");
    assert!(arppath("show metrics --name s1").contains("arppath_way_share_ratio{port=\"2\""));
}

#[test]
fn flows_spread_by_the_members_speeds() {
    sandbox();
    let fabric = Fabric::bare("lab", Hook::Tc, parallel(2, 2, 1).path().to_str().unwrap());
    let tables = fabric.links_of("s1").into_iter().zip([1000, 3000]).map(|([plug, _], speed)| {
        format!("[[port]]\ninterface = '{}'\nspeed = {speed}\n", plug.interface)
    });
    std::fs::write("/run/s1.toml", String::from_iter(tables)).unwrap();
    let _switches = [fabric.start("s1", "--config /run/s1.toml"), fabric.start("s2", "")];
    await_bundle(&fabric, 2);
    eventually("the faster has three quarters", || {
        matches!(spread(&fabric, ["h1", "h2"], fabric.mac("h2"))[..], [12..=20, 44..=52])
    });
}

/// Cuts each cable in turn under a stream, and mends it.
fn cut_each(fabric: &Fabric, [from, to]: [&str; 2], cables: &[[Plug; 2]], mended: impl Fn()) {
    for cable in cables {
        let stream = fabric.stream(from, to, Duration::from_micros(200));
        let (delivery, ()) = stream.across(|| fabric.lab.set_link(cable, false).unwrap()).unwrap();
        assert!(delivery.outage().is_some() && delivery.duplicated == 0);
        let receiver = fabric.tap(to);
        eventually("a flood arrives", || {
            fabric.tap(from).send(&numbered(MacAddr::BROADCAST, fabric.mac(from), 1));
            !receiver.drain_numbers().is_empty()
        });
        fabric.lab.set_link(cable, true).unwrap();
        mended();
    }
}

fn the_loss_of_a_member_needs_no_repair(hook: Hook) {
    let fabric = on_cables(hook, 3);
    let requested = fabric.repairs("requested");
    cut_each(&fabric, ["h1", "h2"], &fabric.links_of("s1"), || {
        fabric.await_ring();
        await_bundle(&fabric, 3)
    });
    assert_eq!(fabric.repairs("requested"), requested);
}

fn a_bundle_and_multipath_outlive_their_agent(hook: Hook) {
    sandbox();
    mount_bpf();
    let fabric = Fabric::bare("lab", hook, parallel(2, 2, 1).path().to_str().unwrap());
    let flags = format!("--hook {hook} --multipath {PIN}");
    let mut switches = fabric.start_all(&flags, |_| true);
    fabric.await_next_hops(["h1", "h2"], 2);
    for name in ["s1", "s2"] {
        let restart = || {
            switches.get_mut(name).unwrap().stop(Signal::SIGKILL);
            switches.insert(name.into(), fabric.start(name, &flags));
            await_bundle(&fabric, 2);
        };
        let (delivery, ()) =
            fabric.stream("h1", "h2", Duration::from_millis(1)).across(restart).unwrap();
        assert_eq!((delivery.lost(), delivery.duplicated), (0, 0));
    }
    eventually("both cables have flows", || {
        spread(&fabric, ["h1", "h2"], fabric.mac("h2")).iter().all(|&it| it >= 20)
    });
}

fn multipath_uses_every_spine_in_every_network(hook: Hook) {
    for networks in ["", "--vlans 1", "--tenants 1"] {
        let fabric = Fabric::up(hook, &format!("spine-leaf:4,2,1 {networks} -- --multipath"));
        fabric.await_next_hops(["h1", "h2"], 4);
        // A tenant's host knows the other by its virtual address.
        let neighbor = fabric.sh("h1", &format!("ip -brief neigh show {}", fabric.ip("h2")));
        let address = neighbor.split_whitespace().find_map(|it| it.parse().ok()).unwrap();
        eventually("each spine has its share", || {
            spread(&fabric, ["h1", "h2"], address).iter().all(|&it| it >= 10)
        });
        assert_eq!(
            transfer(tcp_pair(&fabric.netns("h1"), &fabric.netns("h2"), fabric.ip("h2")), |sent| {
                sent < 50
            }),
            50
        );
    }
}

fn one_switch_may_have_multipath_alone(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "spine-leaf:3,2,1");
    let first = fabric.switch_of("h1");
    let _switches = [
        fabric.start_all(&format!("--hook {hook}"), |name| name != first),
        fabric.start_all(&format!("--hook {hook} --multipath"), |name| name == first),
    ];
    fabric.await_next_hops(["h1", "h2"], 3);
    fabric.await_next_hops(["h2", "h1"], 1);
    eventually("each spine has its share", || {
        spread(&fabric, ["h1", "h2"], fabric.mac("h2")).iter().all(|&it| it >= 14)
    });
}

fn multipath_survives_each_cut(hook: Hook) {
    let fabric = Fabric::up(hook, "spine-leaf:2,2,1 -- --multipath");
    let mended = || {
        fabric.await_ring();
        [["h1", "h2"], ["h2", "h1"]].into_iter().for_each(|pair| fabric.await_next_hops(pair, 2))
    };
    mended();
    let cables = ["h1", "h2"].map(|host| fabric.links_of(fabric.switch_of(host))).concat();
    cut_each(&fabric, ["h1", "h2"], &cables, mended);
    assert_eq!(fabric.repairs("loops_broken"), 0);
}

/// Both flows start while there is one spine, and never pause for long.
#[test]
fn a_long_flow_leaves_a_busy_path() {
    let fabric = Fabric::up(Hook::Tc, "spine-leaf:2,2,1 --rate 20mbit -- --multipath");
    let (leaf, links) = (fabric.switch_of("h1"), fabric.links_of(fabric.switch_of("h1")));
    fabric.lab.set_link(&links[0], false).unwrap();
    fabric.await_next_hops(["h1", "h2"], 1);
    let busy_ports = || {
        let rows = fabric.show("multipath", leaf);
        let ways = rows[0]["ways"].as_array().cloned().unwrap_or_default();
        BTreeSet::from_iter(ways.iter().map(|it| it["heavy_flows"].as_u64().unwrap()))
    };
    let has_ended = AtomicBool::new(false);
    let started = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            let connection = tcp_pair(&fabric.netns("h1"), &fabric.netns("h2"), fabric.ip("h2"));
            let goes_on =
                |_| !has_ended.load(Ordering::Relaxed) && started.elapsed() < 2 * PATIENCE;
            scope.spawn(move || transfer(connection, goes_on));
        }
        eventually("both are on one link", || busy_ports() == [2].into());
        fabric.lab.set_link(&links[0], true).unwrap();
        eventually("each has its own", || busy_ports() == [1].into());
        has_ended.store(true, Ordering::Relaxed);
    });
}

on_both_hooks!(
    parallel_cables_share_flows_and_one_takes_the_floods,
    the_loss_of_a_member_needs_no_repair,
    a_bundle_and_multipath_outlive_their_agent,
    multipath_uses_every_spine_in_every_network,
    one_switch_may_have_multipath_alone,
    multipath_survives_each_cut,
);
