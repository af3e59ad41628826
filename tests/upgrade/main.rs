//! This build beside a released one, and in its place. Run `cargo xtask test --upgrade`.

#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::time::Duration;

use arppath_common::MacAddr;
use nix::sys::signal::Signal;

use crate::support::frames::{mac, numbered};
use crate::support::*;

const HOOKS: [Hook; 2] = [Hook::Xdp, Hook::Tc];

/// Each released `arppath`, which xtask has built.
fn releases() -> Vec<String> {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("releases");
    let entries = fs::read_dir(folder).expect("`cargo xtask test --upgrade` builds the releases");
    let programs: Vec<_> = entries.map(|it| it.unwrap().path().display().to_string()).collect();
    assert!(!programs.is_empty());
    programs
}

fn each_release_and_hook(test: fn(&str, Hook)) {
    releases().iter().for_each(|old| HOOKS.into_iter().for_each(|hook| test(old, hook)));
}

#[test]
fn old_and_new_share_a_fabric_and_repair_it_together() {
    each_release_and_hook(|old, hook| {
        sandbox();
        fs::write("/run/key", "the key of a mixed fabric").unwrap();
        let fabric = Fabric::bare("lab", hook, "ring:6");
        let (names, flags) =
            (["s1", "s2", "s3", "s4", "s5", "s6"], format!("--hook {hook} --key-file /run/key"));
        // s1 has only new neighbours, and so must be told of the old ones.
        let programs = [ARPPATH, ARPPATH, old, old, ARPPATH, ARPPATH];
        let _switches: Vec<_> = names
            .iter()
            .zip(programs)
            .map(|(name, program)| {
                Agent::launch(&mut fabric.switch_command_of(program, name, &flags))
            })
            .collect();
        fabric.await_ring();
        eventually("all hosts talk", || {
            words(ARPPATH, "lab pingall").output().unwrap().status.success()
        });

        for (from, to) in [("h1", "h4"), ("h4", "h1"), ("h2", "h3")] {
            let stream = fabric.stream(from, to, Duration::from_micros(500));
            fabric.ping(from, to);
            let cut = fabric.path(from, to).pop().unwrap();
            let (delivery, ()) =
                stream.across(|| fabric.lab.set_link(&cut, false).unwrap()).unwrap();
            assert!(delivery.outage().is_some() && delivery.duplicated == 0, "{from} to {to}");
            fabric.lab.set_link(&cut, true).unwrap();
            fabric.await_ring();
        }

        for (from, to) in [("h1", "h4"), ("h4", "h1")] {
            let (sender, receiver) = (fabric.tap(from), fabric.tap(to));
            for number in 0..50 {
                sender.send(&numbered(mac(7), fabric.mac(from), number));
                assert_eq!(receiver.expect_numbers(1), [number], "to a silent host");
            }
            sender.send(&numbered(MacAddr::BROADCAST, mac(8 + u64::from(from == "h1")), 99));
            assert_eq!(receiver.expect_numbers(1), [99]);
        }
        for reason in ["control_unknown", "control_malformed", "control_unauthentic", "bad_address"]
        {
            assert_eq!(names.map(|name| fabric.drops(name, reason)), [0; 6], "{reason}");
        }
    });
}

fn adopts(old: &str, hook: Hook, clsact: bool) {
    sandbox();
    mount_bpf();
    let fabric = Fabric::bare("lab", hook, "spine-leaf:1,2,2");
    fs::write("/run/s1.toml", "device_id = 1").unwrap();
    for (id, name) in [(2, "s2"), (3, "s3")] {
        let file = format!(
            "device_id = {id}\nrules = ['deny tcp to any port 23']\n[[port]]\ninterface = '{name}-eth2'\ntenant = 70000"
        );
        fs::write(format!("/run/{name}.toml"), file).unwrap();
    }
    let start = |program: &str, name: &str| {
        let mut command =
            fabric.switch_command_of(program, name, &format!("{PIN} --config /run/{name}.toml"));
        command.args((program == old).then(|| format!("--hook={hook}")));
        Agent::launch(command.envs(clsact.then_some(("ARPPATH_CLSACT", "1"))))
    };
    let names = ["s1", "s2", "s3"];
    let mut agents = names.map(|name| start(old, name));
    fabric.await_ring();
    fabric.sh("s1", "ip tuntap add extra mode tap");
    run(&mut words(old, "port add 9@extra --vlan 10 --name s1"));
    run(&mut words(old, "rule add deny icmp from 10.0.0.3 --name s1"));
    fabric.ping("h2", "h4");
    let state = || {
        let fields = |what: &str, name: &str, keys: &[&str]| {
            let rows = fabric.show(what, name);
            rows.as_array()
                .unwrap()
                .iter()
                .flat_map(|row| keys.iter().map(|&key| row[key].to_string()))
                .collect::<Vec<_>>()
        };
        names.map(|name| {
            let ports =
                fields("ports", name, &["port", "interface", "hook", "state", "vlan", "tenant"]);
            (
                ports,
                fields("hosts", name, &["mac", "real_mac", "port"]),
                fields("neighbors", name, &["id"]),
                arppath(&format!("rule list --plain --name {name}")),
            )
        })
    };

    let streams = [("h1", "h3"), ("h2", "h4")]
        .map(|(from, to)| fabric.stream(from, to, Duration::from_micros(300)));
    let upgrade = || {
        let before = state();
        for (agent, (name, signal)) in agents.iter_mut().zip(names.into_iter().zip([
            Signal::SIGKILL,
            Signal::SIGTERM,
            Signal::SIGTERM,
        ])) {
            agent.stop(signal);
            *agent = start(ARPPATH, name);
        }
        assert_eq!(state(), before);
    };
    let (ordinary, tenants) = streams[0].across(|| streams[1].across(upgrade).unwrap().0).unwrap();
    for delivery in [ordinary, tenants] {
        assert_eq!((delivery.lost(), delivery.duplicated), (0, 0), "of {}", delivery.sent());
    }
    assert_eq!(ping(&fabric.netns("h3"), fabric.ip("h1"), Duration::from_millis(500)), None);
    assert!(fabric.drops("s1", "rule") > 0);
    assert_eq!(sh("ls /run/bpf/arppath/lab:s1"), "v2\n");

    // Once no old switch is left, the new ones flood for silent hosts in the kernel.
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h3"));
    eventually("an address is silent", || {
        sender.send(&numbered(mac(7), fabric.mac("h1"), 1));
        receiver.expect_numbers(1);
        arppath("show table --name s2").contains("silent")
    });
    agents[0].stop(Signal::SIGTERM);
    let refused = fabric.switch_command_of(old, "s1", PIN).output().unwrap();
    assert!(!refused.status.success(), "an old agent took what it cannot read");
    drop(fabric);
    assert_eq!(sh("ls /run/bpf/arppath"), "");
}

#[test]
fn a_new_agent_adopts_an_old_ones_switch_and_loses_no_frame() {
    each_release_and_hook(|old, hook| {
        [false, true].into_iter().for_each(|clsact| adopts(old, hook, clsact))
    });
}

#[test]
fn an_old_lab_and_an_old_crash_are_cleaned_up() {
    each_release_and_hook(|old, hook| {
        sandbox();
        run(&mut words(old, &format!("lab up ring:3 --hook {hook}")));
        let fabric = Fabric::open("lab");
        fabric.sh("h1", "ping -c 1 -w 60 h3");
        assert_eq!(json("show").as_array().unwrap().len(), 3);
        drop(fabric);

        sh("ip link add p type veth peer q");
        let before = sh("ip link; ethtool -k q");
        Agent::launch(&mut words(old, &format!("run --hook {hook} --prepare-peers -i p")))
            .stop(Signal::SIGKILL);
        assert_eq!(arppath("clean"), "cleaned up after default\n");
        assert_eq!(sh("ip link; ethtool -k q").replace("noqueue", "noop"), before);
    });
}
