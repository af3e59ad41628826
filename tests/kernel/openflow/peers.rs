//! Other people's programs: Open vSwitch's tools, Faucet and Mininet.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::support::frames::{mac, numbered};
use crate::support::lone::{CLIENTS, cables, certificates, far_end, installed, lone_switch};
use crate::support::mininet::in_isolation;
use crate::support::openflow::*;
use crate::support::osken::{self, CONTROLLER_FLAG};
use crate::support::*;

const FLOWS: &str = "\
cookie=0x5, priority=9,tcp,in_port=1,nw_dst=10.0.0.0/8,tp_dst=22 actions=meter:1,dec_ttl,group:1
priority=8,dl_type=0x88b6 actions=push_vlan:0x8100,set_field:4106->vlan_vid,write_actions(output:2),write_metadata:0x1/0xff,goto_table:3
table=3, idle_timeout=600, send_flow_rem priority=7,metadata=0x1/0xff,dl_vlan=10 actions=CONTROLLER:65535
";

fn ovs_ofctl_works(hook: Hook) {
    cables(2);
    let _switch = lone_switch(hook, 2, &[OPENFLOW, "--device-id=0xabc", "--table-miss=drop"]);
    let says = |command: &str, arguments: &[&str], expected: &str| {
        let said = ofctl(command, "default", arguments);
        assert!(
            said.contains(expected) && !said.contains("***") && !said.contains("ERROR"),
            "{command}: {said}"
        );
    };
    let group = "group_id=1,type=select,bucket=weight:2,actions=output:2";
    ofctl("add-group", "default", &[group]);
    ofctl("add-meter", "default", &["meter=1,kbps,band=type=drop,rate=1000"]);
    add_flows("default", FLOWS);
    let dumped = ofctl("dump-flows", "default", &["--no-stats"]);
    assert!(dumped.lines().map(str::trim).eq(FLOWS.lines()), "{dumped}");

    let monitor = Background::start(ofctl_command("monitor", "default").arg("65535"));
    let sender = far_end(1);
    let mut sent = 0;
    eventually("the monitor shows a packet-in", || {
        sender.send(&numbered(mac(2), mac(1), 0));
        sent += 1;
        monitor
            .log()
            .contains("table_id=3 cookie=0x0 total_len=64 metadata=0x1,in_port=1 (via action)")
    });
    eventually("all have counted", || flows_of("default")[2]["frames"] == sent);
    for (command, expected) in [
        ("show", "dpid:0000000000000abc"),
        ("show", "2(p2): addr:"),
        ("dump-ports-desc", "speed: 10000 Mbps now"),
        ("dump-desc", "DP Description: default"),
        ("dump-tables", &format!("active=1, lookup={sent}, matched={sent}")),
        ("dump-table-features", "max_entries=250000"),
        ("dump-ports", &format!("port  1: rx pkts={sent}, bytes={}", 60 * sent)),
        (
            "dump-aggregate",
            &format!("packet_count={} byte_count={} flow_count=3", 2 * sent, 124 * sent),
        ),
        ("dump-groups", group),
        ("dump-group-stats", "ref_count=1"),
        ("dump-group-features", "Capabilities:  0xf"),
        ("dump-meters", "type=drop rate=1000"),
        ("meter-stats", "flow_count:1"),
        ("meter-features", "band_types: drop dscp_remark"),
        ("queue-stats", "0 queues"),
        ("get-frags", "normal"),
    ] {
        says(command, &[], expected);
    }
    let trace = arppath("flow trace in_port=1,tcp,nw_dst=10.1.1.1,tp_dst=22");
    assert!(trace.contains("table 0: priority 9") && trace.contains("=> port 2"), "{trace}");

    ofctl("mod-flows", "default", &["tcp,actions=drop"]);
    says("dump-flows", &["cookie=5/-1"], "actions=drop");
    ofctl("del-flows", "default", &["table=3"]);
    eventually("the monitor shows it", || monitor.log().contains("reason=delete table_id=3"));
    let refused =
        ofctl_command("add-flow", "default").arg("actions=resubmit(,1)").output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("OFPBAC_BAD_VENDOR"), "{refused:?}");
}

fn test_controller(arguments: &str) -> Background {
    let mut command = Command::new(installed("ovs-testcontroller/ovs-testcontroller"));
    osken::start(command.env("OVS_RUNDIR", "/run").args(arguments.split_whitespace()))
}

fn ovs_testcontroller_runs_a_torus(hook: Hook) {
    sandbox();
    let _controller = test_controller("-O OpenFlow13 ptcp:6653:127.0.0.1");
    let fabric = Fabric::named("lab", &format!("torus:3,3 --hook {hook} {CONTROLLER_FLAG}"));
    await_controllers(&fabric);
    fabric.hosts()[1..].iter().for_each(|host| fabric.ping("h1", host));
    assert_eq!(
        transfer(tcp_pair(&fabric.netns("h1"), &fabric.netns("h9"), fabric.ip("h9")), |sent| sent
            < 50),
        50
    );
    assert!(flows_of("lab.s1").iter().any(|it| it["bytes"].as_u64() > Some(3_000_000)));
}

#[test]
fn tls_works_both_ways_and_refuses_a_stranger() {
    cables(1);
    let folder = certificates();
    let path = |name: &str| format!("{}/{name}", folder.path().display());
    let as_peer = |name: &str| format!("-p {0}.key -c {0}.pem -C {1}", path(name), path("ca.pem"));
    let flags = format!(
        "--tls-cert {0}.pem --tls-key {0}.key --tls-ca {1}",
        path("server"),
        path("ca.pem")
    );
    let stranger = test_controller(&format!("{} pssl:6653:127.0.0.1", as_peer("stranger")));
    let switch =
        Agent::start(&format!("-i p1 --openflow ssl:localhost --openflow pssl:6654 {flags}"));
    eventually("it refuses the controller", || switch.log().contains("TLS failed"));
    drop(stranger);
    let _controller = test_controller(&format!("{} pssl:6653:127.0.0.1", as_peer("client")));
    await_controller("default");

    let show = |name| {
        ofctl_command("dump-table-features", "ssl:127.0.0.1:6654")
            .args(as_peer(name).split(' '))
            .output()
            .unwrap()
    };
    assert_eq!(["stranger", "client"].map(|name| show(name).status.success()), [false, true]);
}

/// Three switches in a stack with a loop, two VLANs with a router, and an ACL.
const FAUCET: &str = "
vlans:
  red: {vid: 10, faucet_vips: [10.10.0.254/24]}
  blue: {vid: 20, faucet_vips: [10.20.0.254/24]}
routers:
  both: {vlans: [red, blue]}
acls:
  no-telnet:
    - rule: {dl_type: 0x800, ip_proto: 6, tcp_dst: 23, actions: {allow: false}}
    - rule: {actions: {allow: true}}
dps:
";

fn faucet_runs_vlans_routing_acls_and_a_stack(hook: Hook) {
    let fabric = Fabric::up(hook, &format!("ring:3 {CONTROLLER_FLAG} -- --table-miss drop"));
    let mut config = FAUCET.to_owned();
    for (number, vlan, net) in [(1, "red", 10), (2, "red", 10), (3, "blue", 20)] {
        let (name, priority) =
            (format!("s{number}"), if number == 1 { "    stack: {priority: 1}\n" } else { "" });
        config +=
            &format!("  {name}:\n    dp_id: {number}\n    hardware: Open vSwitch\n{priority}");
        config += "    lldp_beacon: {send_interval: 1, max_per_interval: 9}\n    interfaces:\n";
        for (near, far) in fabric.lab.plan.ports(&name) {
            let use_ = match far.port {
                Some(port) => format!("stack: {{dp: {}, port: {port}}}", far.node),
                None => format!("native_vlan: {vlan}, acls_in: [no-telnet]"),
            };
            config += &format!("      {}: {{{use_}}}\n", near.port.unwrap());
        }
        let address =
            format!("ip address flush dev eth0; ip address add 10.{net}.0.{number}/24 dev eth0");
        fabric.sh(
            &format!("h{number}"),
            &format!("{address}; ip route add default via 10.{net}.0.254"),
        );
    }
    fs::write("/run/faucet.yaml", config).unwrap();
    let settings = [
        ("CONFIG", "/run/faucet.yaml"),
        ("LOG", "STDERR"),
        ("EXCEPTION_LOG", "STDERR"),
        ("PROMETHEUS_ADDR", "127.0.0.1"),
    ];
    let faucet = osken::start(
        osken::manager("faucet")
            .arg("faucet.faucet")
            .envs(settings.map(|(key, value)| (format!("FAUCET_{key}"), value))),
    );

    let host = |name| fabric.netns(name);
    for (from, to, address) in
        [("h1", "h2", "10.10.0.2"), ("h2", "h3", "10.20.0.3"), ("h3", "h1", "10.10.0.1")]
    {
        let address = address.parse().unwrap();
        eventually(&format!("{from} reaches {to}"), || {
            ping(&host(from), address, Duration::from_secs(1)).is_some()
        });
        assert_eq!(transfer(tcp_pair(&host(from), &host(to), address), |sent| sent < 20), 20);
    }
    assert!(fabric.sh("h2", "ping -c 1 -w 30 10.20.0.3").contains("ttl=63"));
    let telnet = || {
        std::net::TcpStream::connect_timeout(
            &"10.10.0.2:23".parse().unwrap(),
            Duration::from_millis(300),
        )
    };
    assert_eq!(host("h1").run(telnet).unwrap().unwrap_err().kind(), std::io::ErrorKind::TimedOut);

    let [red, blue] = ["h2", "h3"].map(|it| fabric.tap(it));
    fabric.tap("h1").send(&numbered(arppath_common::MacAddr::BROADCAST, fabric.mac("h1"), 1));
    assert_eq!((red.expect_numbers(1), blue.drain_numbers()), (vec![1], vec![]));
    assert!(!faucet.log().contains("OFError"), "{}", faucet.log());
}

fn mininets_torus_loses_nothing_with_a_learning_controller_or_none(hook: Hook) {
    let manager = osken::manager("osken");
    let manager: Vec<_> = [manager.get_program()]
        .into_iter()
        .chain(manager.get_args())
        .map(|it| it.to_str().unwrap())
        .collect();
    let learning = format!(
        "ip link set lo up; {} {CLIENTS}/learning_switch.py & until ss -Hltn sport 6653 | grep -q .; do sleep 0.1; done;",
        manager.join(" ")
    );
    for controller in [learning.as_str(), "ip link set lo up;"] {
        let output = in_isolation(&format!(
            "{controller} printf 'py net.waitConnected()\\npingall\\ndpctl dump-flows\\n' |
             mn --custom \"$CLASS/arppath.py\" --switch arppath-of,hook={hook} --controller remote,port=6653 --topo torus,3,3"
        ));
        assert!(
            output.contains("0% dropped (72/72 received)") && output.contains("OFPST_FLOW reply"),
            "{output}"
        );
        assert_eq!(output.contains("actions=output:"), controller == learning, "{output}");
    }
}

on_both_hooks!(
    ovs_ofctl_works,
    ovs_testcontroller_runs_a_torus,
    faucet_runs_vlans_routing_acls_and_a_stack,
    mininets_torus_loses_nothing_with_a_learning_controller_or_none,
);
