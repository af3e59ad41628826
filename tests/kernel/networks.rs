//! VLANs and tenants.

use std::fs;
use std::time::Duration;

use arppath_common::networks::VirtualMac;
use arppath_common::{Headers, MacAddr, Timers, control};
use arppath_grpc::gnmi::Path;
use nix::sys::signal::Signal;

use crate::support::frames::*;
use crate::support::remote::Grpc;
use crate::support::*;

const SHORT: Duration = Duration::from_millis(200);

/// A triangle of switches with these hosts: the name, the switch, and more settings in TOML.
fn triangle(hosts: &[(&str, u8, &str)]) -> tempfile::NamedTempFile {
    let mut text = "switch = [{ name = 's1' }, { name = 's2' }, { name = 's3' }]
        link = [{ between = ['s1', 's2'] }, { between = ['s2', 's3'] }, { between = ['s3', 's1'] }]\n"
        .to_owned();
    text.extend(hosts.iter().map(|(name, switch, more)| {
        format!("[[host]]\nname = '{name}'\nswitch = 's{switch}'\n{}\n", more.replace("; ", "\n"))
    }));
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    fs::write(&file, text).unwrap();
    file
}

fn up(hook: Hook, hosts: &[(&str, u8, &str)], flags: &str) -> Fabric {
    let file = triangle(hosts);
    Fabric::up(hook, &format!("{} {flags}", file.path().display()))
}

/// A host's address as the others see it.
fn fabric_mac(fabric: &Fabric, host: &str) -> MacAddr {
    let (plan, mut found) = (fabric.lab.plan.host(host).unwrap(), None);
    eventually(&format!("{host} is known"), || {
        let rows = fabric.show("hosts", &plan.switch);
        found = rows
            .as_array()
            .unwrap()
            .iter()
            .find(|row| row["port"] == fabric.lab.plan.port_of(plan))
            .cloned();
        found.is_some()
    });
    found.unwrap()["mac"].as_str().unwrap().parse().unwrap()
}

/// Networks a, b and c each have a host on every switch, and all use the same IPv4 addresses.
fn three_networks_stay_apart(hook: Hook, settings: [&str; 3]) {
    let names = ["a1", "a2", "a3", "b1", "b2", "b3", "c1", "c2", "c3"];
    let more: Vec<_> =
        (0..9).map(|at| format!("{}; ip = '10.0.0.{}'", settings[at / 3], at % 3 + 1)).collect();
    let hosts: Vec<_> = (0..9).map(|at| (names[at], at as u8 % 3 + 1, more[at].as_str())).collect();
    let fabric = up(hook, &hosts, "-- --proxy");
    let taps = names.map(|host| fabric.tap(host));
    let all_talk = || {
        for (from, to) in names
            .iter()
            .flat_map(|from| names.iter().map(move |to| (from, to)))
            .filter(|(from, to)| from != to && from[..1] == to[..1])
        {
            fabric.sh(from, "ip neighbour flush all");
            fabric.ping(from, to);
            let ipv6 = fabric.lab.plan.host(to).unwrap().ipv6.into();
            eventually(&format!("{from} reaches {to} over IPv6"), || {
                ping(&fabric.netns(from), ipv6, SHORT).is_some()
            });
            for address in [fabric.ip(to), ipv6] {
                assert_eq!(
                    transfer(
                        tcp_pair(&fabric.netns(from), &fabric.netns(to), address),
                        |sent| sent < 1
                    ),
                    1
                );
            }
        }
    };
    all_talk();
    assert_eq!(
        json("trace b1 b2")["source"][settings[1].split(' ').next().unwrap()].to_string(),
        settings[1].rsplit(' ').next().unwrap()
    );
    arppath_fails("trace a1 b2", "is in the network");
    let stream = fabric.stream("a1", "a2", Duration::from_millis(1));
    let cut = fabric.path_to("a1", fabric_mac(&fabric, "a2")).remove(0);
    let (delivery, ()) = stream.across(|| fabric.lab.set_link(&cut, false).unwrap()).unwrap();
    assert!(delivery.outage().is_some() && delivery.duplicated == 0);
    all_talk();
    assert!(fabric.show("counters", "s1")["proxied"].as_u64() > Some(0));

    let sources = names.map(|host| fabric_mac(&fabric, host));
    for (at, tap) in taps.iter().enumerate() {
        let frames: Vec<_> = tap
            .drain()
            .into_iter()
            .filter(|frame| frame[12..14] != control::ETHERTYPE.to_be_bytes() || frame[0] & 1 == 0)
            .collect();
        assert!(frames.len() > 20);
        for frame in frames {
            let Headers { src, dst, ethertype, payload, .. } =
                Headers::parse(&frame.as_slice()).unwrap();
            assert!(
                sources[at / 3 * 3..][..3].contains(&src),
                "{} got a frame from {src}",
                names[at]
            );
            assert!(
                payload == 14
                    && [0x0800, 0x0806, 0x86dd].contains(&ethertype)
                    && (dst.is_group() || dst == fabric.mac(names[at])),
                "{frame:x?}"
            );
        }
    }
}

fn tenants_stay_apart(hook: Hook) {
    three_networks_stay_apart(hook, ["tenant = 1", "tenant = 70000", "tenant = 1048575"]);
}

fn vlans_stay_apart(hook: Hook) {
    three_networks_stay_apart(hook, ["vlan = 1", "vlan = 20", "vlan = 4094"]);
}

fn one_address_works_in_several_networks(hook: Hook) {
    let twins = ["vlan = 10", "vlan = 20", "tenant = 1", "tenant = 2"]
        .map(|it| format!("{it}; mac = '02:00:00:00:aa:aa'; ip = '10.0.0.99'"));
    let hosts = [
        ("a1", 1, &*twins[0]),
        ("b1", 2, &*twins[1]),
        ("c1", 1, &*twins[2]),
        ("d1", 1, &*twins[3]),
        ("a2", 3, "vlan = 10"),
        ("b2", 3, "vlan = 20"),
        ("c2", 3, "tenant = 1"),
        ("d2", 1, "tenant = 2"),
    ];
    let fabric = up(hook, &hosts, "");
    let connections = ["a", "b", "c", "d"].map(|it| {
        tcp_pair(
            &fabric.netns(&format!("{it}2")),
            &fabric.netns(&format!("{it}1")),
            fabric.ip("a1"),
        )
    });
    std::thread::scope(|scope| {
        for connection in connections {
            scope.spawn(|| assert_eq!(transfer(connection, |sent| sent < 50), 50));
        }
    });
}

fn trunks_keep_priorities_and_no_host_trespasses(hook: Hook) {
    let hosts = [
        ("trunk", 1, "trunk = [10, 20]; native = 30"),
        ("other", 2, "trunk = '10-40'"),
        ("ten", 2, "vlan = 10"),
        ("thirty", 3, "vlan = 30"),
        ("forty", 3, "vlan = 40"),
        ("plain", 1, ""),
        ("red", 1, "tenant = 1"),
        ("blue", 2, "tenant = 2"),
        ("navy", 3, "tenant = 2"),
    ];
    let fabric = up(hook, &hosts, "");
    fabric.ping("trunk", "thirty");
    fabric.ping("blue", "navy");
    let taps = hosts.map(|host| fabric.tap(host.0));
    let [trunk, other, ten, thirty, _, plain, red, ..] = &taps;
    let from = |host, to| numbered(to, fabric.mac(host), 1);
    let tag = |frame: &[u8], control| tagged(frame, 0x8100, control);
    let next = |tap: &Tap| tap.expect(|frame| frame.windows(3).any(|it| it == [0x88, 0xb6, 0]));
    let all = MacAddr::BROADCAST;

    trunk.send(&tag(&from("trunk", all), 0xa00a));
    assert_eq!([next(other), next(ten)], [tag(&from("trunk", all), 0xa00a), from("trunk", all)]);
    ten.send(&tag(&from("ten", fabric.mac("trunk")), 0x6000));
    assert_eq!(next(trunk), tag(&from("ten", fabric.mac("trunk")), 0x600a));
    thirty.send(&from("thirty", all));
    assert_eq!([next(trunk), next(other)], [from("thirty", all), tag(&from("thirty", all), 30)]);

    let [blue, navy] = ["blue", "navy"].map(|host| fabric_mac(&fabric, host));
    let attempts = [
        (trunk, tag(&from("trunk", all), 40)),
        (trunk, tag(&tag(&from("trunk", all), 40), 30)),
        (trunk, tag(&from("trunk", navy), 10)),
        (ten, tag(&from("ten", all), 40)),
        (ten, tag(&tag(&from("ten", all), 40), 10)),
        (ten, tag(&tag(&from("ten", all), 40), 0)),
        (ten, tagged(&from("ten", all), 0x88a8, 40)),
        (other, from("other", all)),
        (plain, tag(&from("plain", all), 40)),
        (plain, from("plain", navy)),
        (plain, numbered(all, blue, 1)),
        (red, from("red", navy)),
        (red, from("red", fabric.mac("plain"))),
        (red, numbered(navy, blue, 1)),
        (red, tag(&from("red", all), 40)),
    ];
    let refused = || fabric.drops("s1", "wrong_network") + fabric.drops("s2", "wrong_network");
    for (tap, frame) in attempts {
        let before = refused();
        tap.send(&frame);
        eventually(&format!("{frame:x?} is counted"), || refused() > before);
    }
    assert!(
        taps.iter()
            .flat_map(Tap::drain)
            .all(|frame| !frame.windows(3).any(|it| it == [0x88, 0xb6, 0]))
    );
}

fn a_tenant_has_dhcp_and_its_hosts_move(hook: Hook) {
    let fabric =
        up(hook, &[("h1", 1, "tenant = 9"), ("h2", 2, "tenant = 9"), ("h3", 3, "tenant = 9")], "");
    fabric.lease_address("h1", "h3");
    fabric.sh("h1", "ip address add 10.0.0.1/8 dev eth0");
    fabric.ping("h1", "h2");
    let address = fabric_mac(&fabric, "h2");
    assert_eq!(VirtualMac::of(address).map(|it| (it.tenant(), it.switch())), Some((9, 2)));
    // A second host behind h2's port moves to h3's, and keeps its address.
    let (sender, old, new) = (fabric.tap("h1"), fabric.tap("h2"), fabric.tap("h3"));
    let source = |frame: Vec<u8>| Headers::parse(&frame.as_slice()).unwrap().src;
    let heard_as = [(old, 1), (new, 2)].map(|(tap, number)| {
        // A flood that comes right behind one from the old port is taken for its copy.
        let mut heard = None;
        eventually("the host is heard", || {
            tap.send(&numbered(MacAddr::BROADCAST, mac(5), number));
            let frame = sender.socket.receive(Timers::CONTEST * 3).unwrap();
            heard =
                frame.into_iter().chain(sender.drain()).find(|it| number_of(it) == Some(number));
            heard.is_some()
        });
        let seen = source(heard.unwrap());
        eventually("frames follow the host", || {
            sender.send(&numbered(seen, fabric.mac("h1"), 3));
            tap.drain().iter().any(|frame| frame[..6] == mac(5).octets())
        });
        seen
    });
    assert!(heard_as[0] == heard_as[1] && heard_as[0] != address);
}

fn virtual_addresses_outlive_the_agent_and_twins_are_noticed(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "line:2");
    fs::write("/run/s1.toml", "[[port]]\ninterface = 's1-eth1'\ntenant = 70_000").unwrap();
    fs::write("/run/s2.toml", "[[port]]\ninterface = 's2-eth1'\ntenant = 70000").unwrap();
    let start = |switch, id| {
        fabric.start(switch, &format!("--hook {hook} --device-id {id} --config /run/{switch}.toml"))
    };
    let (_s1, mut s2) = (start("s1", 1), start("s2", 2));
    fabric.ping("h1", "h2");
    let address = fabric_mac(&fabric, "h2");
    s2.stop(Signal::SIGTERM);
    let s2 = start("s2", 1);
    fabric.sh(
        "h1",
        &format!("ip neighbour replace 10.0.0.2 lladdr {address} dev eth0 nud permanent"),
    );
    fabric.ping("h1", "h2");
    assert_eq!(fabric_mac(&fabric, "h2"), address);
    eventually("the twin is noticed", || s2.log().contains("device id"));
}

fn a_running_port_changes_its_network(hook: Hook) {
    let fabric = Fabric::up(hook, "line:2 --grpc");
    let grpc = Grpc::connect(&fabric, "s2");
    let set =
        |leaf, value: u32| {
            grpc.runtime.block_on(grpc.client.set(vec![(
                Path::new("arppath/ports/port").keyed("port", 1).join(leaf),
                value.into(),
            )]))
        };
    for (setting, value) in [("vlan", 10), ("tenant", 70_000), ("tenant", 5), ("vlan", 11)] {
        arppath(&format!("port set --name s1 1 --{setting} {value}"));
        assert_eq!(ping(&fabric.netns("h1"), fabric.ip("h2"), SHORT), None);
        set(setting, value).unwrap();
        assert_eq!(fabric.show("ports", "s2")[0][setting], value);
        ["h1", "h2"].iter().for_each(|host| drop(fabric.sh(host, "ip neighbour flush all")));
        fabric.ping("h1", "h2");
    }
    assert!(set("vlan", 4095).unwrap_err().message().contains("s2-eth1"));
    arppath_fails("port set --name s1 1 --vlan 5 --tenant 5", "s1-eth1");
    arppath_fails("port set --name s1 1 --tenant 1048576", "from 1 to 1048575");
    arppath_fails("port set --name s1 1 --native 5", "only a trunk");
    fabric.ping("h2", "h1");
    ["s1", "s2"].iter().for_each(|switch| drop(arppath(&format!("port set --name {switch} 1"))));
    fabric.ping("h1", "h2");
}

on_both_hooks!(
    tenants_stay_apart,
    vlans_stay_apart,
    one_address_works_in_several_networks,
    trunks_keep_priorities_and_no_host_trespasses,
    a_tenant_has_dhcp_and_its_hosts_move,
    virtual_addresses_outlive_the_agent_and_twins_are_noticed,
    a_running_port_changes_its_network,
);
