//! The shipped examples, between real hosts.

use std::time::Duration;

use crate::support::frames::{mac, numbered};
use crate::support::mininet::in_isolation;
use crate::support::p4::{cli, fill_tunnels, program};
use crate::support::*;

fn acl_fabric(hook: Hook, topology: &str) -> Fabric {
    let fabric = Fabric::up(hook, &format!("--p4 {} {topology}", program("acl")));
    assert!(
        cli("--name s1", "switch_info").contains("the kernel\n"),
        "{}",
        cli("--name s1", "switch_info")
    );
    fabric
}

fn the_extern_serves_a_torus_in_mininet(hook: Hook) {
    let switch = format!("--switch arppath-p4,hook={hook},json={}", program("acl"));
    let output = in_isolation(&format!(
        "mn --custom \"$CLASS/arppath.py\" {switch} --topo torus,3,3 --test pingall"
    ));
    assert!(output.contains("0% dropped (72/72 received)"), "{output}");
}

#[test]
fn the_class_takes_the_arguments_of_the_tutorials() {
    let output =
        in_isolation("PYTHONPATH=\"$CLASS\" python3 \"$CLASS/../../tests/kernel/mininet_p4.py\"");
    assert!(output.contains("all is well"), "{output}");
}

fn the_extern_repairs_each_cut(hook: Hook) {
    let fabric = acl_fabric(hook, "ring:6");
    for turn in 0..3 {
        let cut = || {
            let cable = fabric.cables_in_use("h1")[turn].clone();
            fabric.lab.set_link(&cable, false).map(|()| cable).unwrap()
        };
        let (delivery, cable) =
            fabric.stream("h1", "h4", Duration::from_micros(200)).across(cut).unwrap();
        assert!(
            delivery.outage().is_some() && delivery.duplicated == 0,
            "{} lost",
            delivery.lost()
        );
        fabric.lab.set_link(&cable, true).unwrap();
        fabric.await_ring();
    }
    let (h1, h4) = (fabric.netns("h1"), fabric.netns("h4"));
    assert_eq!(transfer(tcp_pair(&h1, &h4, fabric.ip("h4")), |sent| sent < 200), 200);
    eventually("IPv6 passes", || {
        ping(&h1, fabric.lab.plan.host("h4").unwrap().ipv6.into(), Duration::from_secs(1)).is_some()
    });
}

fn the_acl_comes_before_the_extern(hook: Hook) {
    let fabric = acl_fabric(hook, "ring:4");
    fabric.ping("h1", "h3");
    cli(
        "--name s3",
        &format!(
            "table_add acl deny {}&&&0xffffffff 0&&&0 1&&&0xff 0->0xffff => 1",
            fabric.ip("h1")
        ),
    );
    eventually("the ACL drops a ping", || {
        assert_eq!(ping(&fabric.netns("h1"), fabric.ip("h3"), Duration::from_millis(50)), None);
        fabric.drops("s3", "program") > 0
    });
    fabric.ping("h2", "h3");
    assert!(!cli("--name s3", "counter_read hits 0").contains("(0 bytes"));
}

/// The frames are held, carried by the agents, and then flooded with marks. Each way leads through the program.
fn a_silent_host_gets_each_frame_once(hook: Hook) {
    let fabric = acl_fabric(hook, "ring:4");
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h3"));
    for number in 0..60 {
        sender.send(&numbered(mac(77), fabric.mac("h1"), number));
        assert_eq!(receiver.expect_numbers(1), [number]);
    }
    assert!(fabric.repairs("carried") < 60 && receiver.drain_numbers().is_empty());
}

/// In the second round one link has no offloads, so the kernel must split each batch behind the tunnel's header.
fn tcp_passes_through_tunnels(hook: Hook) {
    let line = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    let links = "link = [{ between = ['s1', 's2'] }, { between = ['s2', 's3'] }]";
    let switches = "switch = [{ name = 's1' }, { name = 's2' }, { name = 's3' }]";
    std::fs::write(
        &line,
        format!("host = [{{ switch = 's1' }}, {{ switch = 's3' }}]\n{switches}\n{links}"),
    )
    .unwrap();
    let fabric = Fabric::up(hook, &format!("--p4 {} {}", program("router"), line.path().display()));
    fill_tunnels(&fabric);
    let connect = || tcp_pair(&fabric.netns("h1"), &fabric.netns("h2"), fabric.ip("h2"));
    assert_eq!(transfer(connect(), |sent| sent < 300), 300);
    let [plug, _] = fabric.cable("s2", "s3");
    fabric.sh("s2", &format!("ethtool -K {} tx off tso off gso off", plug.interface));
    assert_eq!(transfer(connect(), |sent| sent < 300), 300);
    assert_eq!(["edit_failed", "too_big"].map(|reason| fabric.drops("s2", reason)), [0; 2]);
}

on_both_hooks!(
    the_extern_serves_a_torus_in_mininet,
    the_extern_repairs_each_cut,
    the_acl_comes_before_the_extern,
    a_silent_host_gets_each_frame_once,
    tcp_passes_through_tunnels,
);
