//! Flows beside ARP-Path.

use std::time::Duration;

use arppath_common::MacAddr;
use nix::sys::signal::Signal;

use crate::support::frames::{mac, number_of, numbered};
use crate::support::lone::{cables, far_end, lone_switch};
use crate::support::openflow::*;
use crate::support::*;

fn ring(hook: Hook, flags: &str) -> Fabric {
    Fabric::up(hook, &format!("ring:4 -- {OPENFLOW} {flags}"))
}

fn on_each(flows: &str) {
    (1..=4).for_each(|switch| add_flows(&format!("lab.s{switch}"), flows));
}

/// Sends broadcasts from h1, and checks that each other host gets each once.
fn floods_arrive_once(fabric: &Fabric) {
    let (sender, hosts) = (fabric.tap("h1"), ["h2", "h3", "h4"].map(|it| fabric.tap(it)));
    for number in 0..20 {
        sender.send(&numbered(MacAddr::BROADCAST, fabric.mac("h1"), number));
        hosts.iter().for_each(|host| assert_eq!(host.expect_numbers(1), [number]));
    }
    fabric.await_quiet("s3");
    assert!(hosts.iter().chain([&sender]).all(|host| host.drain_numbers().is_empty()));
}

fn with_no_flow_it_forwards_and_repairs(hook: Hook) {
    let fabric = ring(hook, "");
    fabric.ping("h1", "h2");
    floods_arrive_once(&fabric);
    arppath("lab link s1 s2 down");
    fabric.ping("h1", "h2");
    assert!(arppath("trace h1 h2").contains("s4"));
}

fn flood_is_safe_on_a_ring_and_a_late_copy_makes_no_packet_in(hook: Hook) {
    let fabric = ring(hook, "");
    let mut controller = Controller::of("lab.s3");
    on_each("dl_type=0x88b6,actions=CONTROLLER,FLOOD");
    floods_arrive_once(&fabric);
    controller.send(&packet_out(CONTROLLER, &[output(CONTROLLER)], &numbered(mac(1), mac(2), 20)));
    assert!(
        (0..=20).all(|number| number_of(frame_in(&controller.expect(PACKET_IN)).1) == Some(number))
    );

    // A controller's own flood has a source that is on no port.
    let hosts = ["h1", "h2", "h3", "h4"].map(|it| fabric.tap(it));
    controller.send(&packet_out(
        CONTROLLER,
        &[output(FLOOD)],
        &numbered(MacAddr::BROADCAST, mac(9), 99),
    ));
    hosts.iter().for_each(|host| assert_eq!(host.expect_numbers(1), [99]));
    fabric.await_quiet("s3");
    assert!(hosts.iter().all(|host| host.drain_numbers().is_empty()));
}

fn a_pure_switch_is_silent_until_a_flow_uses_normal(hook: Hook) {
    let fabric = ring(hook, "--table-miss drop");
    assert_eq!(ping(&fabric.netns("h1"), fabric.ip("h3"), Duration::from_millis(300)), None);
    assert!(fabric.drops("s1", "no_flow") > 0);
    let ports = fabric.show("counters", "s1")["ports"].as_array().unwrap().clone();
    assert!(ports.iter().all(|port| port["tx_frames"] == 0), "{ports:?}");

    on_each("actions=NORMAL");
    fabric.await_ring();
    fabric.ping("h1", "h3");
    floods_arrive_once(&fabric);
}

/// Not even a frame that the agents carry, or that came before its port had opened.
fn no_frame_gets_round_the_flows_or_the_rules(hook: Hook) {
    let fabric = ring(hook, "");
    add_flows(
        "lab.s3",
        &format!("dl_dst={},actions=drop\ndl_dst={},actions=output:1", mac(7), mac(8)),
    );
    let (sender, [open, guarded]) = (fabric.tap("h1"), ["h2", "h3"].map(|it| fabric.tap(it)));
    fabric.ping("h1", "h3");
    for number in 0..5 {
        sender.send(&numbered(mac(7), fabric.mac("h1"), number));
        assert_eq!(open.expect_numbers(1), [number]);
    }
    assert!(fabric.repairs("carried") > 0);
    sender.send(&numbered(mac(8), fabric.mac("h1"), 5));
    assert_eq!(guarded.expect_numbers(1), [5]);

    add_flows("lab.s1", &format!("dl_dst={},actions=drop", fabric.mac("h2")));
    let before = fabric.drops("s1", "flow");
    eventually("a frame has waited for its port, and met the flow", || {
        let plug = &fabric.cable("s1", "h1")[0].interface;
        fabric.sh("s1", &format!("ip link set {plug} down; ip link set {plug} up"));
        let _ = sender.socket.send(sender.index, &numbered(fabric.mac("h2"), fabric.mac("h1"), 6));
        fabric.drops("s1", "flow") > before
    });
    assert!(!open.drain_numbers().contains(&6));

    add_flows("lab.s3", "icmp,nw_dst=10.0.0.3,actions=output:1");
    fabric.ping("h2", "h3");
    arppath("rule add deny icmp --name lab.s3");
    assert_eq!(ping(&fabric.netns("h2"), fabric.ip("h3"), Duration::from_millis(300)), None);
    assert!(
        arppath("flow trace --name lab.s3 in_port=2,icmp,nw_dst=10.0.0.3")
            .contains("dropped as rule")
    );
}

fn failover_follows_the_carrier_and_the_hellos(hook: Hook) {
    let fabric = ring(hook, "");
    let [near, far] = ["s2", "s4"].map(|it| fabric.cable("s1", it)[0].clone());
    let [first, second] = [&near, &far].map(|plug| plug.port.unwrap());
    ofctl(
        "add-group",
        "lab.s1",
        &[&format!("group_id=1,type=ff,bucket=watch_port:{first},output:{first}")],
    );
    ofctl(
        "add-group",
        "lab.s1",
        &[&format!(
            "group_id=2,type=ff,bucket=watch_group:1,group:1,bucket=watch_port:{second},output:{second}"
        )],
    );
    add_flows("lab.s1", "in_port=1,dl_type=0x88b6,actions=group:2");
    ["lab.s2", "lab.s4"]
        .iter()
        .for_each(|switch| add_flows(switch, "dl_type=0x88b6,actions=output:1"));
    let (sender, hosts) = (fabric.tap("h1"), ["h2", "h4"].map(|it| fabric.tap(it)));
    let goes_to = |host: usize| {
        hosts[host].drain();
        eventually(&format!("frames take bucket {host}"), || {
            sender.send(&numbered(mac(7), fabric.mac("h1"), 0));
            !hosts[host].drain_numbers().is_empty()
        })
    };
    goes_to(0);
    arppath("lab link s2 s1 down");
    goes_to(1);
    arppath("lab link s2 s1 up");
    goes_to(0);
    // The cable keeps its carrier, and nothing answers on it.
    arppath(&format!("port remove {} --name lab.s2", fabric.cable("s2", "s1")[0].interface));
    goes_to(1);
    assert_ne!(fabric.port_state(&near), "fabric");
}

fn misses_go_to_arp_path_when_the_controller_has_gone(hook: Hook) {
    cables(2);
    let listener = std::os::unix::net::UnixListener::bind("/run/controller").unwrap();
    let _switch = lone_switch(hook, 2, &["--openflow=unix:/run/controller"]);
    let [sender, receiver] = [1, 2].map(far_end);
    for number in [0, 2] {
        let mut controller = Controller::on(listener.accept().unwrap().0);
        controller.tell(&FlowMod::new(0, &[], &[output(CONTROLLER)]).bytes());
        sender.send(&numbered(MacAddr::BROADCAST, mac(1), number));
        assert_eq!(number_of(frame_in(&controller.expect(PACKET_IN)).1), Some(number));
        drop(controller);
        eventually("the switch has noticed", || {
            json("show controllers")[0]["state"] == "connecting"
        });
        sender.send(&numbered(MacAddr::BROADCAST, mac(1), number + 1));
        assert_eq!(receiver.expect_numbers(1), [number + 1]);
    }
}

fn flows_outlive_a_pinned_restart(hook: Hook) {
    sandbox();
    mount_bpf();
    let fabric = Fabric::bare("lab", hook, "spine-leaf:1,1,2");
    let flags = format!("--hook {hook} {PIN} {OPENFLOW} --table-miss drop");
    let mut agent = fabric.start("s2", &flags);
    ofctl("add-meter", "lab.s2", &["meter=1,pktps,band=type=drop,rate=1000000"]);
    ofctl("add-group", "lab.s2", &["group_id=1,type=all,bucket=output:1,bucket=output:2"]);
    add_flows(
        "lab.s2",
        "cookie=7,actions=meter:1,goto_table:5\ntable=5,actions=group:1\ntable=9,hard_timeout=3,actions=drop",
    );
    ofctl("mod-port", "lab.s2", &["3", "no-forward"]);
    fabric.ping("h1", "h2");
    let dump = || {
        ofctl("dump-flows", "lab.s2", &["--no-stats", "table=0"])
            + &ofctl("dump-groups", "lab.s2", &[])
            + &ofctl("dump-meters", "lab.s2", &[])
    };
    let before = dump();

    let restart = || {
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            agent.stop(signal);
            agent = fabric.start("s2", &flags);
        }
    };
    let (delivery, ()) =
        fabric.stream("h1", "h2", Duration::from_millis(1)).across(restart).unwrap();
    assert_eq!((delivery.lost(), delivery.duplicated), (0, 0), "of {}", delivery.sent());
    assert_eq!(dump(), before);
    assert!(flows_of("lab.s2")[0]["frames"].as_u64() > Some(delivery.sent() as u64));
    assert!(ofctl("show", "lab.s2", &[]).contains("NO_FWD"));
    eventually("the timeout still runs", || flows_of("lab.s2").len() == 2);

    agent.stop(Signal::SIGTERM);
    let refused = fabric.switch_command("s2", PIN).output().unwrap();
    assert!(
        String::from_utf8_lossy(&refused.stderr).contains("adopt it with --openflow"),
        "{refused:?}"
    );
    arppath("clean --name lab.s2");
}

on_both_hooks!(
    with_no_flow_it_forwards_and_repairs,
    flood_is_safe_on_a_ring_and_a_late_copy_makes_no_packet_in,
    a_pure_switch_is_silent_until_a_flow_uses_normal,
    no_frame_gets_round_the_flows_or_the_rules,
    failover_follows_the_carrier_and_the_hellos,
    misses_go_to_arp_path_when_the_controller_has_gone,
    flows_outlive_a_pinned_restart,
);
