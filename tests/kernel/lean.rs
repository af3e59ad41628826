//! The lean programs that a plain switch starts with, and the swap for the full ones.

use std::time::Duration;

use arppath_common::{Datapath, DropReason, Verdict};
use arppath_net::Network;
use arppath_user::dataplane::{self, Dataplane};
use aya::programs::{SchedClassifier, TcAttachType, loaded_programs};
use nix::sys::signal::Signal;

use crate::support::program::{self, interfaces, settings, with_ports};
use crate::support::*;
use crate::verdicts::{TABLE_SIZE, action, cases, check};

/// Whether the program on a switch's first port is a lean one.
fn is_lean(fabric: &Fabric, switch: &str) -> bool {
    let name = format!("{switch}-eth1");
    let on_tc = || SchedClassifier::query_tcx(&name, TcAttachType::Ingress).unwrap().1[0].id();
    let attached =
        || Network::current().unwrap().get(&name).unwrap().xdp_program.unwrap_or_else(on_tc);
    let id = fabric.netns(switch).run(attached).unwrap();
    let program = loaded_programs().flatten().find(|it| it.id() == id).unwrap();
    program.name_as_str().unwrap().starts_with("arppath_lean")
}

fn the_lean_program_gives_every_verdict(hook: Hook) {
    let network = interfaces();
    eventually("the machine has a past", || dataplane::now().nanos() > 42_000_000_000);
    for case in cases() {
        let dataplane =
            with_ports(Dataplane::load_lean(hook, &settings(TABLE_SIZE)).unwrap(), &network);
        check(&case, dataplane.tables(), dataplane::now(), || {
            let ifindex = dataplane.tables().switch().port(case.port).ifindex();
            let (result, _) = program::run(dataplane.program(), ifindex, &case.frame, 1).unwrap();
            // It has no capture to say the verdict, so the counters must.
            let counters = dataplane.counters().unwrap();
            let count = match case.verdict {
                Verdict::Drop(reason) => counters.drops(reason),
                Verdict::Forward(port) => counters.port(port).tx_frames,
                _ => 1 - counters.port(case.port).dropped_frames,
            };
            assert_eq!(
                (result.return_value, count),
                (action(hook, case.verdict), 1),
                "{}",
                case.name
            );
            case.verdict
        });
    }
}

/// Nearly all of these frames come within a tick of a short one with the same header.
fn the_cache_keeps_to_the_mtu_and_counts_every_byte(hook: Hook) {
    const ROUNDS: u64 = 50;
    let network = interfaces();
    eventually("the machine has a past", || dataplane::now().nanos() > 42_000_000_000);
    let case = cases().into_iter().find(|it| it.name == "a jumbo frame too").unwrap();
    // A test run on tc takes no more than a page.
    let longest = if hook == Hook::Xdp { 8000 } else { 3000 };
    for mtu in [1000, 1500, longest - 18] {
        let dataplane =
            with_ports(Dataplane::load_lean(hook, &settings(TABLE_SIZE)).unwrap(), &network);
        let (switch, egress) = (dataplane.tables().switch(), case.verdict.egress().unwrap());
        switch.port(egress).mtu.set(mtu);
        let lens = [60, mtu + 18, 60, mtu + 19];
        check(&case, dataplane.tables(), dataplane::now(), || {
            for len in lens.repeat(ROUNDS as usize) {
                let frame = [&case.frame[..14], &vec![7; len as usize - 14]].concat();
                program::run(dataplane.program(), switch.port(case.port).ifindex(), &frame, 1)
                    .unwrap();
            }
            case.verdict
        });
        let counters = dataplane.counters().unwrap();
        assert_eq!(
            [
                counters.port(case.port).rx_bytes,
                counters.port(egress).tx_bytes,
                counters.drops(DropReason::TooBig)
            ],
            [lens.iter().sum(), lens[..3].iter().sum(), 1].map(|it| it * ROUNDS),
            "{mtu}"
        );
    }
}

fn the_first_rule_network_or_capture_swaps_the_program_and_loses_no_frame(hook: Hook) {
    sandbox();
    mount_bpf();
    let fabric = Fabric::bare("lab", hook, "spine-leaf:1,2,2");
    for (flags, clsact) in [("", false), ("", true), (PIN, false)] {
        let start = |switch| {
            let mut command =
                fabric.switch_command(switch, format!("--hook {hook} {flags}").trim());
            Agent::launch(command.envs(clsact.then_some(("ARPPATH_CLSACT", "1"))))
        };
        let (switches, mut agents) = (["s1", "s2", "s3"], Vec::new());
        agents.extend(switches.map(start));
        // The program behind a clsact filter cannot be seen, but only the full one passes what follows.
        let all_are = |lean| clsact || switches.iter().all(|it| is_lean(&fabric, it) == lean);
        fabric.ping("h1", "h3");
        assert!(all_are(true));

        let (delivery, captured) = (fabric.stream("h1", "h3", Duration::from_micros(500)))
            .across(|| {
                arppath("rule add --name s2 deny icmp");
                arppath("port set --name s3 2 --vlan 10");
                arppath("capture --name s1 --count 5")
            })
            .unwrap();
        assert_eq!((delivery.lost(), delivery.duplicated), (0, 0));
        assert!(all_are(false) && captured.lines().count() == 5, "{captured}");
        assert!(ping(&fabric.netns("h1"), fabric.ip("h3"), Duration::from_millis(200)).is_none());
        assert!(fabric.drops("s2", "rule") > 0);
        arppath("port set --name s3 1 --vlan 10");
        fabric.ping("h3", "h4");
        agents.iter_mut().for_each(|agent| assert!(agent.stop(Signal::SIGTERM).success()));
        arppath("clean");
    }
}

fn a_lean_switch_passes_on_networks_and_telemetry_and_keeps_its_hosts_out(hook: Hook) {
    let fabric = Fabric::up(hook, "line:3 --grpc");
    let _controllers = crate::telemetry::tag_pair(&fabric, ["h1", "h3"]);
    fabric.ping("h1", "h3");
    assert_eq!(json("trace h1 h3")["hops"].as_array().unwrap().len(), 3);
    for network in ["--vlan 10", "--tenant 7"] {
        for (switch, host) in [("s1", "h1"), ("s3", "h3")] {
            arppath(&format!("port set --name {switch} 1 {network}"));
            fabric.sh(host, "ip neigh flush all");
        }
        fabric.ping("h1", "h3");
    }
    let request = frames::arp_request(fabric.mac("h2"));
    fabric.tap("h2").send(&frames::tagged(&request, 0x8100, 10));
    eventually("the tag is refused", || fabric.drops("s2", "wrong_network") > 0);
    assert_eq!(["s1", "s2", "s3"].map(|it| is_lean(&fabric, it)), [false, true, false]);
}

#[test]
fn only_a_pinned_switch_has_a_program_on_the_way_out() {
    for (flags, programs) in [("", 0), (PIN, 1)] {
        lone::cables(1);
        mount_bpf();
        let _agent = Agent::start(format!("-i p1 {flags}").trim());
        let (_, found) = SchedClassifier::query_tcx("p1", TcAttachType::Egress).unwrap();
        assert_eq!(found.len(), programs, "{flags}");
    }
}

#[test]
fn one_interface_under_two_names_is_refused() {
    lone::cables(1);
    sh("ip link property add dev p1 altname other");
    arppath_fails("run -i p1 -i other", "p1 is given twice");
    assert_eq!(sh("ls /run/arppath"), "");
}

on_both_hooks!(
    the_lean_program_gives_every_verdict,
    the_cache_keeps_to_the_mtu_and_counts_every_byte,
    the_first_rule_network_or_capture_swaps_the_program_and_loses_no_frame,
    a_lean_switch_passes_on_networks_and_telemetry_and_keeps_its_hosts_out,
);
