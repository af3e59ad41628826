//! What takes a whole machine: Linux 6.1, virtio-net NICs, a bond, systemd, and guests on taps.
//! Run `cargo xtask test --vm`.

#[path = "../support/mod.rs"]
mod support;

mod guest;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use arppath_lab::Stream;
use arppath_net::Netns;

use crate::guest::{Guest, IP, QUEUES};
use crate::support::*;

/// Makes a tap the interface of host hN, with the address 10.0.0.N.
fn host_on(tap: &str, number: u8) -> Netns {
    sh(&format!(
        "ip netns add h{number}; ip link set {tap} netns h{number}
         ip -n h{number} address add 10.0.0.{number}/8 dev {tap}; ip -n h{number} link set {tap} up"
    ));
    Netns::named(&format!("h{number}")).unwrap()
}

fn talk(from: &Netns, to: &Netns, address: &str) {
    let address = address.parse().unwrap();
    eventually("the hosts talk", || ping(from, address, Duration::from_secs(1)).is_some());
    // Enough flows to land on every queue.
    (0..16).for_each(|_| assert_eq!(transfer(tcp_pair(from, to, address), |sent| sent < 4), 4));
}

fn column(guest: &mut Guest, key: &str) -> Vec<String> {
    guest
        .show("ports")
        .as_array()
        .unwrap()
        .iter()
        .map(|port| port[key].as_str().unwrap().into())
        .collect()
}

/// ```text
/// h1 -- the switch in the guest == two cables == a switch out here -- h2
/// ```
fn the_guest_forwards(hook: Hook) {
    sandbox();
    let mut guest = Guest::boot(&["t0", "t1", "t2"]);
    assert!(guest.sh("uname -r").starts_with("6.1."));
    sh("ip link add p3 type veth peer name eth0");
    let (h1, h2, flags) =
        (host_on("t0", 1), host_on("eth0", 2), format!("--hook {hook} -i eth0 -i eth1 -i eth2"));
    let _outside = Agent::start("--hook tc --hello-interval 1s --multipath -i t1 -i t2 -i p3");
    println!("{}", guest.sh("arppath doctor eth0 eth1 eth2"));
    guest.start_switch(&flags);
    eventually("both cables are in use", || guest.show("neighbors").as_array().unwrap().len() == 2);
    assert!(column(&mut guest, "hook").iter().all(|it| *it == hook.to_string()));
    // With a socket on each queue, every Hello has come through one.
    let sockets: usize =
        guest.sh("awk '$1 == \"XDP\" { print $3 }' /proc/net/protocols").trim().parse().unwrap();
    assert_eq!(sockets >= 3 * QUEUES, hook == Hook::Xdp, "{sockets} AF_XDP sockets");

    let address = "10.0.0.2".parse().unwrap();
    let talk = || talk(&h1, &h2, "10.0.0.2");
    talk();
    let frame = frames::tagged(&frames::arp_request(frames::mac(1)), 0x8100, 0xa007);
    let receiver = Tap::open(&h2, "eth0");
    Tap::open(&h1, "t0").send(&frame);
    receiver.expect(|seen| seen == frame);
    for (down, up) in [("eth1", "eth2"), ("eth2", "eth1")] {
        guest.sh(&format!("ip link set {up} up; ip link set {down} down"));
        talk();
    }
    guest.sh("kill -9 $!; wait");
    talk();
    guest.start_switch(&flags);
    guest.sh("arppath rule add deny icmp");
    assert_eq!(ping(&h1, address, Duration::from_secs(1)), None);
    eventually("the rule has counted", || guest.show("counters")["drops"]["rule"] != 0);
}

#[test]
fn xdp() {
    the_guest_forwards(Hook::Xdp);
}

#[test]
fn tc() {
    the_guest_forwards(Hook::Tc);
}

/// The controller is in band, on h1.
fn the_guest_runs_flows(hook: Hook) {
    sandbox();
    let mut guest = Guest::boot(&["t0", "t1", "t2"]);
    let [h1, h2, h3] = [("t0", 1), ("t1", 2), ("t2", 3)].map(|(tap, number)| host_on(tap, number));
    let ports = "-i eth0 -i eth1 -i eth2 --local lan0";
    guest.start_switch(&format!("--hook {hook} {ports} --openflow ptcp:6653:0.0.0.0 --insecure"));
    guest.sh(&format!("{IP} address add 10.0.0.100/8 dev lan0"));
    talk(&h1, &h2, "10.0.0.2");
    guest.sends_to("", &h1, "10.0.0.1");

    sh("ip -n h1 neigh add 10.9.9.9 lladdr $(ip netns exec h2 cat /sys/class/net/t1/address) dev t0
        of() { ip netns exec h1 ovs-ofctl -O OpenFlow13 $1 tcp:10.0.0.100 $2; }
        of add-meter meter=1,pktps,band=type=drop,rate=100000
        of add-group group_id=1,type=all,bucket=push_mpls:0x8847,output:3,bucket=output:2
        of add-flow ip,nw_dst=10.9.9.9,actions=meter:1,set_field:10.0.0.2-\\>ip_dst,goto_table:1
        of add-flow table=1,actions=group:1
        of add-flow tcp,nw_src=10.0.0.2,actions=set_field:10.9.9.9-\\>ip_src,NORMAL
        of add-flow mpls,actions=pop_mpls:0x88b6,output:2");
    assert_eq!(transfer(translated_pair(&h1, &h2), |sent| sent < 8), 8);

    let (sender, receiver) = (Tap::open(&h3, "t2"), Tap::open(&h2, "t1"));
    let frame = frames::numbered(frames::mac(7), frames::mac(3), 5);
    sender.send(&[&frame[..12], &[0x88, 0x47, 0, 1, 1, 64], &frame[14..]].concat());
    receiver.expect(|seen| seen == frame);
}

/// A connection to 10.9.9.9 that ends at 10.0.0.2.
fn translated_pair(from: &Netns, to: &Netns) -> (TcpStream, TcpStream) {
    let listener = to.run(|| TcpListener::bind("10.0.0.2:5001")).unwrap().unwrap();
    let sender = from.run(|| TcpStream::connect("10.9.9.9:5001")).unwrap().unwrap();
    (sender, listener.accept().unwrap().0)
}

#[test]
fn openflow_on_xdp() {
    the_guest_runs_flows(Hook::Xdp);
}

#[test]
fn openflow_on_tc() {
    the_guest_runs_flows(Hook::Tc);
}

/// The folder in ARPPATH_P4_PROGRAMS adds more programs to load.
fn the_guest_runs_p4(hook: Hook) {
    sandbox();
    let own =
        ["acl", "everything", "learning", "router", "whole_frames"].map(p4::program).join(" ");
    sh(&format!(
        "mkdir /run/programs; cp {own} ${{ARPPATH_P4_PROGRAMS:+$ARPPATH_P4_PROGRAMS/*.json}} /run/programs"
    ));
    let mut guest = Guest::boot(&["t0", "t1", "t2"]);
    let [h1, h2] = [("t0", 1), ("t1", 2)].map(|(tap, number)| host_on(tap, number));
    guest.start_switch(&format!("--hook {hook} -i eth0 -i eth1 -i eth2 --p4 /programs/acl.json"));
    talk(&h1, &h2, "10.0.0.2");
    for program in guest.sh("ls /programs | cat").split_whitespace().chain(["acl.json"]) {
        let commands =
            format!("load_new_config_file /programs/{program}\\nswap_configs\\nswitch_info");
        let said = guest.sh(&format!("printf '{commands}\\n' | time arppath p4 cli 2>&1"));
        println!("{program}: {said}");
        assert!(said.contains("runs in: the kernel"), "{}", guest.sh("cat /run/out"));
    }
    talk(&h2, &h1, "10.0.0.1");
}

#[test]
fn p4_on_xdp() {
    the_guest_runs_p4(Hook::Xdp);
}

#[test]
fn p4_on_tc() {
    the_guest_runs_p4(Hook::Tc);
}

/// ```text
/// the guest, with a bond of Linux's == two cables == a switch out here -- h2
/// ```
fn linux_agrees_over_lacp(hook: Hook) {
    sandbox();
    let mut guest = Guest::boot(&["t0", "t1"]);
    sh("ip link add p3 type veth peer name eth0");
    let h2 = host_on("eth0", 2);
    let _switch =
        Agent::start(&format!("-i t0:bond=guest:hook={hook} -i t1:bond=guest:hook={hook} -i p3"));
    guest.sh(&format!(
        "{IP} link add trunk type bond mode 802.3ad lacp_rate fast miimon 100 xmit_hash_policy layer3+4; \
         for it in eth0 eth1; do ethtool -s $it speed 1000 duplex full; {IP} link set $it master trunk; done; \
         {IP} address add 10.0.0.1/8 dev trunk; {IP} link set trunk up"
    ));
    if hook == Hook::Xdp {
        // XDP cannot pass on a checksum that is left for the NIC to finish.
        guest.sh("for it in eth0 eth1; do ethtool -K $it tx off; done");
    }
    let await_members = |states: [&str; 2]| {
        eventually(&format!("the members are {states:?}"), || {
            json("show bundles").as_array().unwrap().iter().map(|it| &it["state"]).eq(states)
        })
    };
    await_members(["active"; 2]);
    eventually("Linux agrees", || {
        guest.sh("cat /proc/net/bonding/trunk").contains("Number of ports: 2")
    });

    guest.sh("nc -l -p 5001 -e cat &");
    let mut connection = None;
    eventually("the guest listens", || {
        connection = h2.run(|| TcpStream::connect("10.0.0.1:5001").ok()).unwrap();
        connection.is_some()
    });
    let connection = connection.unwrap();
    connection.set_read_timeout(Some(PATIENCE)).unwrap();
    let echo = || {
        let (sent, mut back) = ([7; 20_000], [0; 20_000]);
        (&connection).write_all(&sent).and_then(|()| (&connection).read_exact(&mut back)).unwrap();
        assert!(sent == back);
    };
    // The guest's carrier stays, so only LACP can tell it.
    for (tap, states) in [("t0", ["down", "active"]), ("t1", ["active", "down"])] {
        echo();
        sh(&format!("ip link set {tap} down"));
        await_members(states);
        echo();
        sh(&format!("ip link set {tap} up"));
        await_members(["active"; 2]);
    }
}

#[test]
fn lacp_on_xdp() {
    linux_agrees_over_lacp(Hook::Xdp);
}

#[test]
fn lacp_on_tc() {
    linux_agrees_over_lacp(Hook::Tc);
}

#[test]
fn one_switch_has_nics_on_xdp_and_a_veth_and_a_bond_on_tc() {
    sandbox();
    let mut guest = Guest::boot(&["t0", "t1", "t2", "t3"]);
    let [h1, h2, h3] = [("t0", 1), ("t1", 2), ("t2", 3)].map(|(tap, number)| host_on(tap, number));
    sh("ip link set t3 up");
    for line in [
        "netns add inside",
        "link add veth0 type veth peer name eth0 netns inside",
        "-n inside address add 10.0.0.9/8 dev eth0",
        "-n inside link set eth0 up",
        "link add trunk type bond mode active-backup miimon 100",
        "link set eth2 master trunk",
        "link set eth3 master trunk",
    ] {
        guest.sh(&format!("{IP} {line}"));
    }
    guest.start_switch("-i eth0 -i eth1 -i veth0 -i trunk:hook=xdp --local lan0");
    assert_eq!(column(&mut guest, "hook"), ["xdp", "xdp", "tc", "tc", "tc"]);
    guest.sh(&format!("{IP} address add 10.0.0.100/8 dev lan0"));

    talk(&h1, &h2, "10.0.0.2");
    talk(&h1, &h3, "10.0.0.3");
    talk(&h3, &h1, "10.0.0.1");
    for (host, address) in [(&h1, "10.0.0.1"), (&h3, "10.0.0.3")] {
        guest.sends_to(&format!("{IP} netns exec inside"), host, address);
        guest.sends_to("", host, address);
    }
    // A gateway that never sends from the address that it is sent to.
    let (sender, receivers) = (Tap::open(&h1, "t0"), [Tap::open(&h2, "t1"), Tap::open(&h3, "t2")]);
    for number in 0..100 {
        sender.send(&frames::numbered(frames::mac(7), frames::mac(1), number));
        receivers.iter().for_each(|it| assert_eq!(it.expect_numbers(1), [number]));
    }
    assert!(guest.show("counters")["repair"]["carried"].as_u64() < Some(50));

    guest.sh(&format!("{IP} link set eth1 mtu 9000"));
    eventually("the port has left XDP", || column(&mut guest, "hook")[..2] == ["xdp", "tc"]);
    talk(&h1, &h2, "10.0.0.2");
}

#[test]
fn a_nic_joins_once_udev_has_seen_it_and_lends_the_machine_its_address() {
    sandbox();
    let mut guest = Guest::boot(&["t0"]);
    guest.sh("mkdir -p /run/udev/data; touch /run/udev/control");
    guest.start_switch("-i 'et*' --local lan0");
    let address = |guest: &mut Guest, name| guest.sh(&format!("cat /sys/class/net/{name}/address"));
    guest.sh("touch /run/udev/data/n$(cat /sys/class/net/eth0/ifindex)");
    eventually("it is a port", || column(&mut guest, "interface") == ["eth0", "lan0"]);
    assert_eq!(address(&mut guest, "lan0"), address(&mut guest, "eth0"));
}

#[test]
fn guests_on_taps_get_a_lease_from_the_machine_and_run_tcp_across_a_ring() {
    sandbox();
    let fabric = Fabric::bare("lab", Hook::Tc, "ring:4");
    let _others = fabric.start_all("", |name| name != "s1");
    let _switch = fabric.start("s1", "-i tap* --local lan0");
    let machine = fabric.netns("s1");
    fabric.sh("s1", "ip address add 10.0.0.100/8 dev lan0");
    let _server = dhcp_server(&machine, "lan0");

    let mut guest = Guest::boot_with(&machine, &["tap0"], None);
    let said = guest.sh("ip link set eth0 up; udhcpc -i eth0 -f -q -n -t 20 -s /bin/true 2>&1");
    assert!(said.contains("lease of 10.0.9.9 obtained from 10.0.0.100"), "{said}");
    guest.sh("ip address add 10.0.9.9/8 dev eth0");
    assert!(fabric.sh("s1", "ethtool -k tap0").contains("tx-tcp-segmentation: on"));
    guest.sends_to("", &fabric.netns("h3"), "10.0.0.3");

    let mut second = Guest::boot_with(&machine, &["tap1"], None);
    second.sh("ip link set eth0 up; ip address add 10.0.9.10/8 dev eth0; (nc -l -p 5000 -e sh -c 'head -c 4000000 | md5sum' &)");
    let sums = guest
        .sh("md5sum </run/sent; until nc 10.0.9.10 5000 </run/sent 2>/dev/null; do sleep 1; done");
    assert!(
        matches!(sums.lines().collect::<Vec<_>>()[..], [sent, received] if sent == received),
        "{sums}"
    );
    drop((guest, second));
    eventually("the taps have left", || !arppath("show ports --name s1").contains("tap"));
}

#[test]
fn systemd_boots_it_with_a_nic_missing_and_restarts_it_under_traffic() {
    sandbox();
    let config = "local = 'lan0'\nport = [{ interface = 'eth0' }, { interface = 'eth1' }, { interface = 'eth2' }]";
    let mut guest = Guest::boot_with(&Netns::current().unwrap(), &["t0", "t1"], Some(config));
    let [h1, h2] = [("t0", 1), ("t1", 2)].map(|(tap, number)| host_on(tap, number));
    assert_eq!(guest.sh("cat /proc/1/comm").trim(), "systemd");
    let main_pid = "$(systemctl show --property MainPID --value arppath@lan)";
    let await_active = |guest: &mut Guest| {
        eventually("the unit is active", || {
            guest.sh("systemctl is-active arppath@lan | cat").trim() == "active"
        })
    };
    await_active(&mut guest);
    // CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON and CAP_BPF.
    assert!(guest.sh(&format!("grep CapEff /proc/{main_pid}/status")).contains("000000c000003000"));
    talk(&h1, &h2, "10.0.0.2");
    assert_eq!(column(&mut guest, "state"), ["edge", "edge", "absent", "edge"]);
    guest.sh(&format!("{IP} address add 10.0.0.100/8 dev lan0"));

    let stream =
        Stream::new(&h1, &h2, "10.0.0.2".parse().unwrap(), Duration::from_millis(5)).unwrap();
    let restart = || {
        guest.sh("systemctl restart arppath@lan");
        let killed = guest.sh(&format!("echo {main_pid}; kill -9 {main_pid}"));
        eventually("systemd starts another", || {
            !["0", killed.trim()].contains(&guest.sh(&format!("echo {main_pid}")).trim())
        });
        await_active(&mut guest);
    };
    let (delivery, ()) = stream.across(restart).unwrap();
    assert_eq!((delivery.lost(), delivery.duplicated), (0, 0), "of {}", delivery.sent());
    guest.sends_to("", &h1, "10.0.0.1");
}
