//! The ARP and ND proxy.

use std::time::Duration;

use arppath_common::MacAddr;

use crate::support::frames::*;
use crate::support::*;

/// An ARP message between 10.0.0.`from` and 10.0.0.`to`. From 0, it is a probe.
fn arp(dst: MacAddr, src: MacAddr, operation: u8, [from, to]: [u8; 2]) -> Vec<u8> {
    let sender = if from == 0 { [0; 4] } else { [10, 0, 0, from] };
    ethernet(
        dst,
        src,
        0x0806,
        &[&[0, 1, 8, 0, 6, 4, 0, operation][..], &src.octets(), &sender, &[0; 6], &[10, 0, 0, to]]
            .concat(),
    )
}

/// The address that 10.0.0.`from` is given for 10.0.0.`to`.
fn resolve(tap: &Tap, own: MacAddr, [from, to]: [u8; 2]) -> MacAddr {
    tap.send(&arp(MacAddr::BROADCAST, own, 1, [from, to]));
    let reply = tap.expect(|frame| {
        frame[12..14] == [8, 6] && frame[21] == 2 && frame[31] == to && frame[..6] == own.octets()
    });
    MacAddr::new(reply[22..28].try_into().unwrap())
}

fn proxied(fabric: &Fabric) -> u64 {
    fabric
        .lab
        .plan
        .switches
        .iter()
        .map(|it| fabric.show("counters", &it.name)["proxied"].as_u64().unwrap())
        .sum()
}

fn a_warm_proxy_keeps_requests_at_the_edge(hook: Hook) {
    let fabric = Fabric::up(hook, "spine-leaf:4,4,20 -- --proxy");
    let hosts: Vec<_> = (1..)
        .zip(fabric.hosts())
        .map(|(number, host)| (number, fabric.mac(host), fabric.tap(host)))
        .collect();
    let ask_around = |steps: std::ops::Range<usize>| {
        for (at, step) in (0..hosts.len()).flat_map(|at| steps.clone().map(move |step| (at, step)))
        {
            let ((from, own, tap), (to, expected, _)) =
                (&hosts[at], &hosts[(at + 7 * step) % hosts.len()]);
            assert_eq!(resolve(tap, *own, [*from, *to]), *expected);
        }
    };
    ask_around(1..2);
    let witness = fabric.tap("h80");
    ask_around(2..12);
    let flooded = witness.drain().iter().filter(|frame| frame[..6] == [0xff; 6]).count();
    println!("{flooded} of 800 requests left their switch");
    assert!(flooded <= 40 && proxied(&fabric) >= 760, "{flooded} of 800 were flooded");
    fabric.ping("h1", "h45");

    // The address of h45 passes to a new card on h60's port, which says so once.
    let witness = fabric.tap("h1");
    fabric.sh("h45", "ip address flush dev eth0");
    let announcement = arp(MacAddr::BROADCAST, mac(7), 1, [45, 45]);
    hosts[59].2.send(&announcement);
    witness.expect(|frame| frame == announcement);
    assert_eq!(resolve(&witness, fabric.mac("h1"), [1, 45]), mac(7));
}

fn the_proxy_answers_only_what_it_should(hook: Hook) {
    let fabric = Fabric::up(hook, "line:3 -- --proxy");
    let (asker, witness, own) = (fabric.tap("h1"), fabric.tap("h2"), fabric.mac("h1"));
    let ipv6 = fabric.lab.plan.host("h3").unwrap().ipv6;
    eventually("a solicitation is answered, so that Linux takes it", || {
        let before = proxied(&fabric);
        fabric.sh("h1", "ip neighbour flush all");
        ping(&fabric.netns("h1"), ipv6.into(), Duration::from_secs(1)).is_some()
            && proxied(&fabric) > before
    });
    fabric.ping("h1", "h3");

    let before = proxied(&fabric);
    let group = [&[0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff][..], &ipv6.octets()[13..]].concat();
    let duplicate_detection = [
        &[0x60, 0, 0, 0, 0, 24, 58, 255][..],
        &[0; 16],
        &group,
        &[135, 0, 0, 0, 0, 0, 0, 0],
        &ipv6.octets(),
    ]
    .concat();
    for frame in [
        arp(MacAddr::BROADCAST, own, 1, [0, 3]),
        arp(MacAddr::BROADCAST, own, 1, [1, 1]),
        ethernet(MacAddr::new([0x33, 0x33, 0xff, 0, 0, 3]), own, 0x86dd, &duplicate_detection),
    ] {
        asker.send(&frame);
        witness.expect(|seen| seen == frame);
    }
    assert_eq!(proxied(&fabric), before);

    arppath("lab link s2 s3 down");
    let question = arp(MacAddr::BROADCAST, own, 1, [1, 3]);
    eventually("a host that cannot be reached is not handed out", || {
        witness.drain();
        asker.send(&question);
        witness.drain().contains(&question)
    });
}

fn a_new_tenant_host_leaves_other_caches_alone(hook: Hook) {
    let fabric = Fabric::up(hook, "spine-leaf:1,1,4 -- --proxy");
    arppath("port set --name s2 4 --tenant 7");
    let (asker, own) = (fabric.tap("h1"), fabric.mac("h1"));
    ["h2", "h3"].iter().for_each(|host| fabric.ping("h1", host));
    fabric.tap("h4").send(&arp(MacAddr::BROADCAST, fabric.mac("h3"), 1, [2, 9]));
    eventually("the tenant's host is known", || {
        arppath("show hosts --name s2")
            .lines()
            .any(|line| line.contains("tenant 7") && line.contains("10.0.0.2"))
    });
    asker.drain();
    assert_eq!(resolve(&asker, own, [1, 2]), fabric.mac("h2"));
}

#[test]
fn the_proxy_is_off_by_default() {
    let fabric = Fabric::up(Hook::Tc, "line:2");
    (0..3).for_each(|_| {
        assert_eq!(resolve(&fabric.tap("h1"), fabric.mac("h1"), [1, 2]), fabric.mac("h2"))
    });
    assert_eq!(proxied(&fabric), 0);
}

on_both_hooks!(
    a_new_tenant_host_leaves_other_caches_alone,
    a_warm_proxy_keeps_requests_at_the_edge,
    the_proxy_answers_only_what_it_should
);
