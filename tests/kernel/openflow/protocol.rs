//! What needs the kernel or the sockets. The rest of the protocol is tested in its crate.

use std::collections::BTreeSet;
use std::io::Write;
use std::os::unix::net::UnixStream;

use arppath_common::MacAddr;
use nix::sys::signal::Signal;

use crate::support::datagram::{Datagram, UDP};
use crate::support::frames::{ethernet, mac, number_of, numbered};
use crate::support::lone::{cables, far_end, lone_switch};
use crate::support::openflow::*;
use crate::support::*;

const PURE: [&str; 2] = [OPENFLOW, "--table-miss=drop"];

fn drops(reason: &str) -> u64 {
    json("show counters")["drops"][reason].as_u64().unwrap()
}

fn a_barrier_means_in_force(hook: Hook) {
    cables(3);
    let _switch = lone_switch(hook, 3, &PURE);
    let (mut controller, hosts) = (Controller::of("default"), [1, 2, 3].map(far_end));
    for number in 0..300 {
        let port = 2 + number as usize % 2;
        controller.tell(&FlowMod::new(1, &[], &[output(port as u32)]).bytes());
        hosts[0].send(&numbered(mac(2), mac(1), number));
        assert_eq!(hosts[port - 1].expect_numbers(1), [number]);
    }
}

/// The tables grow by several pages, and their memory is used again, under a flow that must not notice.
fn a_flow_loses_nothing_while_others_come_and_go(hook: Hook) {
    let fabric = Fabric::up(hook, &format!("spine-leaf:1,1,2 -- {OPENFLOW} --table-miss drop"));
    let mut controller = Controller::of("lab.s2");
    let own = [(1, "h1"), (2, "h2")].map(|(port, host)| {
        FlowMod::new(5, &[exact(3, fabric.mac(host).bits().into())], &[output(port)]).bytes()
    });
    controller.tell(
        &[FlowMod::new(0, &[exact(5, 0x0806)], &[output(ALL)]).bytes(), own.concat()].concat(),
    );
    fabric.ping("h1", "h2");
    let churn = || {
        for round in 0..4_u16 {
            let other = |it| {
                FlowMod { cookie: [1, 0], ..FlowMod::new(round * 3, &[exact(3, it)], &[output(3)]) }
                    .bytes()
            };
            controller
                .tell(&(0..30_000).map(other).chain(own.clone()).flatten().collect::<Vec<_>>());
            controller.tell(&FlowMod { cookie: [1, 1], ..FlowMod::delete_all() }.bytes());
        }
    };
    let (delivery, ()) =
        fabric.stream("h1", "h2", std::time::Duration::from_micros(500)).across(churn).unwrap();
    assert_eq!((delivery.lost(), delivery.duplicated), (0, 0), "of {}", delivery.sent());
    assert_eq!(flows_of("lab.s2").len(), 3);
}

fn a_select_group_keeps_each_flow_on_one_bucket_by_weight(hook: Hook) {
    cables(3);
    let _switch = lone_switch(hook, 3, &PURE);
    let hosts = [1, 2, 3].map(far_end);
    ofctl(
        "add-group",
        "default",
        &["group_id=1,type=select,bucket=weight:3,output:2,bucket=weight:1,output:3"],
    );
    add_flows("default", "udp,actions=group:1\nudp6,actions=group:1\ndl_type=0x88b6,actions=ALL");
    pin_to_cpu(0);
    let mut ports = [BTreeSet::new(), BTreeSet::new()];
    for port in (0..2000).map(|it| it % 1000) {
        hosts[0].send(&Datagram::to_port(port % 2 == 0, UDP, port).frame());
        hosts[0].send(&numbered(mac(2), mac(1), 0));
        for (seen, host) in ports.iter_mut().zip(&hosts[1..]) {
            seen.extend(
                std::iter::repeat_with(|| host.expect(|_| true))
                    .take_while(|it| number_of(it).is_none()),
            );
        }
    }
    assert!(ports[0].is_disjoint(&ports[1]));
    // Seven standard deviations.
    assert!(
        (650..850).contains(&ports[0].len()) && (150..350).contains(&ports[1].len()),
        "{}",
        ports[0].len()
    );
}

fn meters_drop_and_remark(hook: Hook) {
    cables(2);
    let _switch = lone_switch(hook, 2, &PURE);
    let [sender, receiver] = [1, 2].map(far_end);
    ofctl(
        "add-meter",
        "default",
        &[
            "meter=1,pktps,burst,band=type=drop,rate=2,burst_size=20,type=dscp_remark,rate=1,burst_size=10,prec_level=1",
        ],
    );
    add_flows("default", "udp,actions=meter:1,output:2");
    let mut frame = Datagram::to_port(false, UDP, 1).frame();
    frame[15] = 10 << 2;
    (0..500).for_each(|_| sender.send(&frame));
    eventually("all have been metered", || json("show meters")[0]["frames"] == 500);
    let passed = 500 - drops("meter_red") as usize;
    let classes: Vec<_> = (0..passed).map(|_| receiver.expect(|_| true)[15] >> 2).collect();
    assert!(
        (20..250).contains(&passed) && classes[..10] == [10; 10] && classes.contains(&12),
        "{classes:?}"
    );
    assert_eq!(json("show meters")[0]["bands"][0]["frames"], 500 - passed);
}

fn a_queue_is_a_class_of_the_ports_shaper(hook: Hook) {
    cables(2);
    sh("tc qdisc add dev p2 root handle 1: htb; tc class add dev p2 classid 1:3 htb rate 1gbit");
    let _switch = lone_switch(hook, 2, &PURE);
    let [sender, receiver] = [1, 2].map(far_end);
    add_flows("default", "actions=set_queue:2,output:2");
    (0..7).for_each(|number| sender.send(&numbered(mac(2), mac(1), number)));
    receiver.expect_numbers(7);
    let class = sh("tc -s class show dev p2");
    assert!(class.contains(" bytes 7 pkt"), "{class}");
}

fn ports_obey_their_configuration_and_are_reported(hook: Hook) {
    cables(4);
    let mut switch = lone_switch(hook, 3, &[OPENFLOW, "--local=lan0:ipv6=manual"]);
    let (mut controller, hosts) = (Controller::of("default"), [1, 2, 3].map(far_end));
    let flood = |number| hosts[0].send(&numbered(MacAddr::BROADCAST, mac(1), number));
    let mut await_status = |port, reason: u8, config, state| {
        let is_it = |it: Vec<u8>| {
            (it[8], [16, 48, 52].map(|at| number(&it[at..at + 4])))
                == (reason, [port, config, state])
        };
        while !is_it(controller.expect(PORT_STATUS)) {}
    };
    ofctl("mod-port", "default", &["2", "no-forward"]);
    await_status(2, 2, 1 << 5, 4);
    flood(0);
    assert_eq!(hosts[2].expect_numbers(1), [0]);
    ofctl("mod-port", "default", &["2", "forward"]);
    ofctl("mod-port", "default", &["1", "no-receive"]);
    flood(1);
    eventually("it is dropped", || drops("port_disabled") == 1);
    ofctl("mod-port", "default", &["1", "receive"]);
    add_flows("default", "actions=output:2,LOCAL");
    let machine = Tap::open(&arppath_net::Netns::current().unwrap(), "lan0");
    flood(2);
    assert_eq!([&hosts[1], &machine].map(|it| it.expect_numbers(1)), [[2], [2]]);

    sh("ip link set q2 down");
    await_status(2, 2, 0, 1);
    ofctl("mod-port", "default", &["3", "down"]);
    await_status(3, 2, 1, 1);
    arppath("port add 321@p4");
    await_status(321, 2, 0, 4);
    arppath("port remove 321");
    await_status(321, 1, 0, 4);
    assert!(switch.stop(Signal::SIGTERM).success());
}

fn copies_are_bounded(hook: Hook) {
    cables(2);
    let _switch = lone_switch(hook, 2, &PURE);
    let mut controller = Controller::of("default");
    for (id, action) in [(1, output(2)), (2, to_group(1)), (3, to_group(2))] {
        controller.tell(&group_mod(0, 0, id, &vec![bucket(0, [ANY; 2], &[action]); 256]));
    }
    controller.tell(&FlowMod::new(1, &[], &[to_group(3)]).bytes());
    far_end(1).send(&numbered(mac(2), mac(1), 0));
    eventually("the frame is cut short", || drops("copy_limit") == 1);
    let counters = json("show counters");
    assert_eq!(counters["ports"][1]["tx_frames"].as_u64().unwrap() + drops("send_failed"), 1024);
}

fn a_controller_that_reads_nothing_holds_nothing_up(hook: Hook) {
    let fabric = Fabric::up(hook, &format!("line:2 -- {OPENFLOW}"));
    add_flows("lab.s1", "dl_type=0x88b6,actions=CONTROLLER");
    let (sender, frame) =
        (fabric.tap("h1"), ethernet(mac(2), fabric.mac("h1"), 0x88b6, &[0; 1400]));
    sender.send(&frame);
    eventually("nobody takes it", || fabric.drops("s1", "no_controller") == 1);

    let mut deaf = UnixStream::connect("/run/arppath/lab.s1.mgmt").unwrap();
    deaf.write_all(&message(0, &[])).unwrap();
    eventually("its packet-ins are limited, and then dropped", || {
        (0..3000).for_each(|_| sender.send(&frame));
        fabric.drops("s1", "controller_slow") > 0 && fabric.drops("s1", "punt_limit") > 0
    });
    fabric.ping("h1", "h2");
    let log = || std::fs::read_to_string(fabric.lab.log("s1")).unwrap();
    eventually("it is dropped", || log().contains("it has not answered"));
    assert!(!log().contains("is silent"), "{}", log());
}

#[test]
fn another_version_is_told_so_and_the_log_says_how_to_mend_it() {
    cables(1);
    let switch = lone_switch(Hook::Tc, 1, &["--openflow=ptcp:6654"]);
    let said = words("ovs-ofctl", "show tcp:127.0.0.1:6654").output().unwrap();
    assert!(
        String::from_utf8_lossy(&said.stderr).contains("version negotiation failed"),
        "{said:?}"
    );
    eventually("the log has the mend", || {
        switch.log().contains("offers OpenFlow 1.0") && switch.log().contains("-O OpenFlow13")
    });
    arppath_fails(
        "run --name other -i q1 --openflow ptcp:6654",
        "cannot listen for OpenFlow on 127.0.0.1:6654",
    );
    arppath_fails("flow trace tcp", "in_port=1");
}

on_both_hooks!(
    a_barrier_means_in_force,
    a_flow_loses_nothing_while_others_come_and_go,
    a_select_group_keeps_each_flow_on_one_bucket_by_weight,
    meters_drop_and_remark,
    a_queue_is_a_class_of_the_ports_shaper,
    ports_obey_their_configuration_and_are_reported,
    copies_are_bounded,
    a_controller_that_reads_nothing_holds_nothing_up,
);
