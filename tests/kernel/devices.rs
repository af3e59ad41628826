//! Devices, kernels and clocks as real machines have them.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use arppath_common::MacAddr;
use nix::sys::signal::Signal;

use crate::interfaces::{hosts_talk, two_hosts};
use crate::support::frames::*;
use crate::support::lone::{cables, far_end, lone_switch};
use crate::support::*;

const FOUR_CAPABILITIES: &str = "--bounding-set -all,+bpf,+net_admin,+net_raw,+perfmon";

fn drops(reason: &str) -> u64 {
    json("show counters")["drops"][reason].as_u64().unwrap()
}

#[test]
fn frames_cross_between_the_hooks() {
    for (clsact, network) in [(false, ""), (true, ""), (false, ":vlan=10"), (false, ":tenant=7")] {
        two_hosts();
        let mut command = words(ARPPATH, &format!("run --prepare-peers -i a:hook=xdp{network}"));
        let _agent = Agent::launch(command.envs(clsact.then_some(("ARPPATH_CLSACT", "1"))));
        arppath(&format!("port add b{network}"));
        assert_eq!([0, 1].map(|at| json("show ports")[at]["hook"].clone()), ["xdp", "tc"]);
        hosts_talk();
        let [h1, h2] = ["h1", "h2"].map(|name| arppath_net::Netns::named(name).unwrap());
        assert_eq!(transfer(tcp_pair(&h2, &h1, "10.0.0.1".parse().unwrap()), |sent| sent < 50), 50);
        // The second of each takes its memo.
        let tags = [None, None, Some((0x88a8, 5)), Some((0x8100, 0xa007))]
            .into_iter()
            .filter(|_| network.is_empty());
        let (from, to) = (Tap::open(&h1, "eth0"), Tap::open(&h2, "eth0"));
        to.send(&arp_request(mac(2)));
        from.expect(|frame| frame.ends_with(&[10, 9, 0, 2]));
        for tag in tags {
            let frame = numbered(mac(2), mac(1), 1);
            let frame = tag.map_or(frame.clone(), |(kind, control)| tagged(&frame, kind, control));
            from.send(&frame);
            to.expect(|seen| seen == frame);
        }
    }
}

#[test]
fn a_port_that_takes_no_redirect_is_counted_until_it_is_mended() {
    cables(2);
    let agent = Agent::start("--hook xdp -i p1 -i p2");
    assert!(
        agent.log().contains("p2 takes no frames from XDP")
            && agent.log().contains("ethtool -K q2 gro on")
    );
    let (from, to) = (far_end(1), far_end(2));
    to.send(&arp_request(mac(2)));
    from.expect(|frame| frame == arp_request(mac(2)));
    let bytes_sent = || json("show counters")["ports"][1]["tx_bytes"].as_u64().unwrap();
    let (long, before) = (ethernet(mac(2), mac(1), TEST_TYPE, &[0; 1500]), bytes_sent());
    (0..100).for_each(|_| from.send(&long));
    eventually("they are counted", || drops("send_failed") == 100);
    assert!(bytes_sent() - before < 100 * 1500);
    sh("ethtool -K q2 gro on");
    eventually("frames pass", || {
        from.send(&long);
        !to.drain_numbers().is_empty()
    });
}

fn a_frame_over_the_mtu_is_counted(hook: Hook) {
    cables(2);
    sh("ip link set p2 mtu 1300; ip link set q2 mtu 1300");
    let _agent = lone_switch(hook, 2, &[]);
    let (from, to) = (far_end(1), far_end(2));
    to.send(&arp_request(mac(2)));
    from.expect(|frame| frame == arp_request(mac(2)));
    // By the pipeline, by its memo, as a flood, and by the agent.
    for dst in [mac(2), mac(2), MacAddr::BROADCAST, mac(99)] {
        from.send(&ethernet(dst, mac(1), TEST_TYPE, &[1; 1400]));
    }
    eventually("each is counted", || drops("too_big") == 4);
    from.send(&ethernet(mac(2), mac(1), TEST_TYPE, &[0; 1300]));
    assert_eq!(to.expect_numbers(1), [0]);
}

/// The agent stands still while they come, as it may under load.
#[test]
fn a_burst_of_control_frames_is_taken_or_counted_with_any_number_of_queues() {
    const BURST: u64 = 190;
    for queues in [1, 64] {
        cables(0);
        sh(&format!(
            "ip link add p1 numrxqueues {queues} numtxqueues {queues} type veth peer q1 numrxqueues {queues} numtxqueues {queues}; ip link set q1 up"
        ));
        let agent = lone_switch(Hook::Xdp, 1, &[]);
        let frame = ethernet(
            arppath_common::control::NEAREST_SWITCH,
            mac(1),
            0x88b5,
            &[&[1, 5][..], &[0; 44]].concat(),
        );
        let tap = far_end(1);
        agent.signal(Signal::SIGSTOP);
        (0..BURST).for_each(|_| tap.send(&frame));
        agent.signal(Signal::SIGCONT);
        eventually("each is accounted for", || {
            drops("control_malformed") + drops("punt_queue_full") == BURST
        });
        assert!(queues == 1 || drops("punt_queue_full") == 0);
    }
}

#[test]
fn without_af_xdp_control_frames_take_the_ring_buffer() {
    sandbox();
    let fabric = Fabric::bare("lab", Hook::Xdp, "line:2");
    let start = |name| {
        let line = format!(
            "--memlock=0:0 setpriv {FOUR_CAPABILITIES} {ARPPATH} run --hook xdp --name lab.{name} -i {name}-eth1 -i {name}-eth2"
        );
        Agent::launch(fabric.netns(name).command("prlimit").args(line.split(' ')))
    };
    let agents = ["s1", "s2"].map(start);
    assert!(
        agents[0].log().contains("ulimit -l")
            && agents[0].log().contains("take the ring buffer instead")
    );
    fabric.await_ring();
    fabric.ping("h1", "h2");
}

#[test]
fn an_interface_that_could_not_be_taken_is_tried_again() {
    sandbox();
    sh("ip tuntap add late mode tap; ip link add br0 type bridge");
    let agent = Agent::start("-i late");
    sh(
        "ip link delete late; ip tuntap add other mode tap; ip link set other master br0; ip link set other name late",
    );
    eventually("it is refused", || agent.log().contains("late is a port of bridge br0"));
    sh("ip link set late nomaster");
    eventually("it is a port", || json("show ports")[0]["state"] != "absent");
}

#[test]
fn an_alias_need_not_be_utf_8() {
    two_hosts();
    run(words("ip", "link set dev a alias").arg(std::ffi::OsStr::from_bytes(b"Sala t\xe9cnica")));
    let _agent = Agent::start("-i a -i [b]");
    hosts_talk();
}

fn a_pinned_switch_starts_without_an_interface(hook: Hook) {
    two_hosts();
    mount_bpf();
    let flags = format!("--hook {hook} --prepare-peers {PIN} -i a -i b");
    Agent::start(&flags).stop(Signal::SIGKILL);
    sh("ip link del dev b");
    let mut agent = Agent::start(&flags);
    assert_eq!(json("show ports")[1]["state"], "absent");
    sh(
        "ip link add name b type veth peer eth0 netns h2; ip -n h2 address add 10.0.0.2/8 dev eth0; ip -n h2 link set eth0 up",
    );
    hosts_talk();
    agent.stop(Signal::SIGTERM);
    arppath("clean");
}

#[test]
fn four_capabilities_see_another_program_and_name_what_a_peer_takes() {
    two_hosts();
    let limited = |arguments: &str| {
        words("setpriv", &format!("{FOUR_CAPABILITIES} {ARPPATH} run {arguments}"))
    };
    let mut agent = Agent::launch(&mut limited("--hook xdp --prepare-peers -i a"));
    assert!(agent.log().contains("takes CAP_SYS_ADMIN"), "{}", agent.log());
    agent.stop(Signal::SIGTERM);

    let _other = Agent::launch(words(ARPPATH, "run -i b").env("ARPPATH_RUN_DIR", "/run/other"));
    let mut refused = Background::start(&mut limited("-i b"));
    assert!(!refused.child.wait().unwrap().success());
    assert!(refused.log().contains("b is in use by the tc program with id"), "{}", refused.log());
}

fn the_kernels_version_number_does_not_matter(hook: Hook) {
    two_hosts();
    let _agent = Agent::launch(&mut words(
        "setarch",
        &format!("--uname-2.6 {ARPPATH} run --hook {hook} --prepare-peers -i a -i b"),
    ));
    hosts_talk();
    assert_eq!(sh("tc qdisc show dev a ingress"), "", "TCX went unused");
}

/// A ring of three whose s2 is started by `wrap`, in place of a pinned one. A cut must then be repaired
/// through it, and nobody may take its frames for replays.
fn repairs_after_a_restart_under(hook: Hook, wrap: &str) {
    sandbox();
    mount_bpf();
    let fabric = Fabric::bare("lab", hook, "ring:3");
    let mut switches = fabric.start_all(&format!("--hook {hook} {PIN}"), |_| true);
    fabric.await_ring();
    switches.get_mut("s2").unwrap().stop(Signal::SIGKILL);
    let plain = fabric.switch_command("s2", &format!("--hook {hook} {PIN}"));
    let (program, arguments) = wrap.split_once(' ').unwrap();
    let _s2 = Agent::launch(words(program, arguments).arg(ARPPATH).args(plain.get_args()));
    fabric.ping("h1", "h2");
    fabric.ping("h2", "h3");
    let ages = fabric.show("table", "s2");
    assert!(
        ages.as_array().unwrap().iter().all(|it| it["age_ms"].as_u64() < Some(600_000))
            && ages[0].is_object(),
        "{ages}"
    );
    let stream = fabric.stream("h1", "h2", Duration::from_millis(1));
    let (delivery, ()) =
        stream.across(|| fabric.lab.set_link(&fabric.path("h1", "h2")[0], false).unwrap()).unwrap();
    assert!(delivery.outage().is_some());
    assert!(fabric.show("counters", "s2")["repair"]["announced"].as_u64() > Some(0));
    assert_eq!(["s1", "s3"].map(|it| fabric.drops(it, "control_replayed")), [0, 0]);
}

fn the_time_of_day_may_step_back(hook: Hook) {
    let library = sh("ls /usr/lib/*/faketime/libfaketimeMT.so.1");
    repairs_after_a_restart_under(
        hook,
        &format!("env LD_PRELOAD={} FAKETIME=-1h DONT_FAKE_MONOTONIC=1", library.trim()),
    );
}

fn the_agent_may_be_in_a_time_namespace(hook: Hook) {
    repairs_after_a_restart_under(hook, "unshare --time --monotonic 86400 --fork --kill-child");
}

on_both_hooks!(
    a_frame_over_the_mtu_is_counted,
    a_pinned_switch_starts_without_an_interface,
    the_kernels_version_number_does_not_matter,
    the_time_of_day_may_step_back,
    the_agent_may_be_in_a_time_namespace,
);
