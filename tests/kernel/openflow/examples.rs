//! The example controllers, as their first comments say to run them.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::frames::{mac, numbered};
use crate::support::openflow::*;
use crate::support::osken::{self, CONTROLLER_FLAG};
use crate::support::*;

fn example(name: &str, hook: Hook, flags: &str) -> (Background, Fabric) {
    sandbox();
    let file = format!("{}/../integrations/openflow/{name}.py", env!("CARGO_MANIFEST_DIR"));
    let controller = osken::start(osken::manager("osken").arg(file));
    (controller, Fabric::named("lab", &format!("ring:4 --hook {hook} {CONTROLLER_FLAG} {flags}")))
}

fn the_hybrid_steers_one_flow_until_it_dies(hook: Hook) {
    let (mut controller, fabric) = example("hybrid", hook, "");
    let steering = |switch: &str| {
        let flows = flows_of(switch).into_iter();
        flows
            .filter(|it| it["match"].as_str().unwrap().contains("tcp_dst=5201"))
            .collect::<Vec<_>>()
    };
    eventually("the flow is steered", || {
        ["s1", "s4", "s3"].iter().all(|it| steering(&format!("lab.{it}")).len() == 1)
    });
    fabric.ping("h1", "h2");

    let (client, server) = (fabric.netns("h1"), fabric.netns("h2"));
    let listener =
        server.run(|| std::net::TcpListener::bind((fabric.ip("h2"), 5201))).unwrap().unwrap();
    let sender =
        client.run(|| std::net::TcpStream::connect((fabric.ip("h2"), 5201))).unwrap().unwrap();
    let bytes_steered = || steering("lab.s3").first().map_or(0, |it| it["bytes"].as_u64().unwrap());
    // One connection runs through it all: steered, and then on ARP-Path once the flows have gone.
    transfer((sender, listener.accept().unwrap().0), |sent| {
        if sent == 100 {
            eventually("it has taken the long way", || bytes_steered() > 6_500_000);
            controller.stop(Signal::SIGKILL);
            eventually("the flows have gone", || {
                (1..=4).all(|it| flows_of(&format!("lab.s{it}")).is_empty())
            });
        }
        sent < 200
    });
    fabric.ping("h3", "h1");
}

const LLDP: [u8; 2] = [0x88, 0xcc];

fn tenants_share_the_core_and_nothing_else(hook: Hook) {
    let (_controller, fabric) = example("tenants", hook, "-- --table-miss drop");
    let routes = |switch: u8| {
        let flows = flows_of(&format!("lab.s{switch}")).into_iter();
        flows.filter(|it| it["match"].as_str().unwrap().contains("/ff:ff:ff:ff:ff:00")).count()
    };
    eventually("each switch has a flow for each other", || (1..=4).all(|it| routes(it) == 3));
    let stranger = fabric.tap("h2");
    for (from, to, alias) in [("h1", "h3", "06:00:01:00:03:01"), ("h4", "h2", "06:00:02:00:02:01")]
    {
        fabric.ping(from, to);
        assert!(fabric.sh(from, "ip neigh").contains(alias));
        assert_eq!(
            transfer(tcp_pair(&fabric.netns(from), &fabric.netns(to), fabric.ip(to)), |sent| sent
                < 20),
            20
        );
    }
    assert_eq!(ping(&fabric.netns("h1"), fabric.ip("h2"), Duration::from_millis(300)), None);
    let (sender, peer) = (fabric.tap("h1"), fabric.tap("h3"));
    for (number, to) in
        (0..).zip([mac(0x0200_0201), fabric.mac("h2"), arppath_common::MacAddr::BROADCAST])
    {
        sender.send(&numbered(to, fabric.mac("h1"), number));
    }
    assert_eq!(peer.expect_numbers(1), [2]);
    let mut heard = stranger.drain();
    heard.retain(|frame| frame[12..14] != LLDP);
    assert!(!heard.is_empty() && heard.iter().all(|frame| frame[6..9] == [6, 0, 2]), "{heard:x?}");
}

on_both_hooks!(the_hybrid_steers_one_flow_until_it_dies, tenants_share_the_core_and_nothing_else);
