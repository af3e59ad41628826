//! `--local`: the machine as a host of the fabric.

use std::time::Duration;

use arppath_net::Netns;
use nix::sys::signal::Signal;

use crate::interfaces::{snapshot, two_hosts};
use crate::support::*;

const MACHINE: &str = "10.0.0.100";

fn reaches_the_machine(host: &str) {
    let (host, machine, address) =
        (Netns::named(host).unwrap(), Netns::current().unwrap(), MACHINE.parse().unwrap());
    eventually("the machine answers", || ping(&host, address, Duration::from_secs(1)).is_some());
    let (client, server) = tcp_pair(&host, &machine, address);
    assert_eq!(transfer((client, server), |sent| sent < 50), 50);
    let (client, server) = tcp_pair(&host, &machine, address);
    assert_eq!(transfer((server, client), |sent| sent < 50), 50);
}

fn the_machine_is_a_host_of_one_network(hook: Hook) {
    for network in ["", ":vlan=10", ":tenant=7"] {
        two_hosts();
        let before = (snapshot(), sh("ip -o link | cut -d: -f2"));
        let mut agent = Agent::start(&format!(
            "--hook {hook} --prepare-peers -i a{network} -i b:vlan=20 --local lan0{network}"
        ));
        sh("ip address add 10.0.0.100/8 dev lan0");
        reaches_the_machine("h1");
        assert_eq!(
            ping(
                &Netns::named("h2").unwrap(),
                MACHINE.parse().unwrap(),
                Duration::from_millis(300)
            ),
            None
        );
        let port = &json("show ports")[2];
        assert_eq!(
            (&port["port"], &port["interface"], &port["local"]),
            (&254.into(), &"lan0".into(), &true.into())
        );
        arppath_fails("port remove lan0", "that is the local port");
        assert!(agent.stop(Signal::SIGTERM).success());
        // A tenant's virtual addresses are kept for the next start.
        sh("rm -f /run/arppath/default.hosts");
        assert_eq!((snapshot(), sh("ip -o link | cut -d: -f2")), before);
    }
}

fn a_dhcp_client_works_on_it(hook: Hook) {
    two_hosts();
    let _agent = Agent::start(&format!("--hook {hook} --prepare-peers -i a --local lan0"));
    let _server = dhcp_server(&Netns::named("h1").unwrap(), "eth0");
    let said = sh("busybox udhcpc -i lan0 -f -q -n -t 20 -s /bin/true 2>&1");
    assert!(said.contains("lease of 10.0.9.9 obtained"), "{said}");
}

fn pinned_it_outlives_the_agent_addresses_and_all(hook: Hook) {
    two_hosts();
    mount_bpf();
    let flags = format!("--hook {hook} --prepare-peers {PIN} -i a");
    let mut agent = Agent::start(&format!("{flags} --local lan0"));
    sh("ip address add 10.0.0.100/8 dev lan0");
    reaches_the_machine("h1");
    agent.stop(Signal::SIGKILL);
    reaches_the_machine("h1");
    arppath_fails(
        "run --name other -i b --local lan0",
        "lan0 belongs to the arppath switch default",
    );
    let mut agent = Agent::start(&format!("{flags} --local lan0"));
    reaches_the_machine("h1");
    agent.stop(Signal::SIGTERM);
    Agent::start(&format!("{flags} --local lan1")).stop(Signal::SIGTERM);
    assert_eq!(sh("ip -o link | grep -o ': lan[0-9]'"), ": lan1\n");
    arppath("clean");
    assert_eq!(sh("ip -o link | grep -c 'lan\\|arppath' || true"), "0\n");
}

on_both_hooks!(
    the_machine_is_a_host_of_one_network,
    a_dhcp_client_works_on_it,
    pinned_it_outlives_the_agent_addresses_and_all
);

#[test]
fn a_failed_start_and_a_crash_leave_no_interface() {
    two_hosts();
    sh("ip link add name v type vxlan id 1 dstport 4789");
    let links = || sh("ip -o link | cut -d: -f2");
    let before = links();
    arppath_fails("run --local lan0 -i a -i v:hook=xdp", "refuses native XDP");
    assert_eq!(links(), before);
    Agent::start("--name old --local lan0 -i a").stop(Signal::SIGKILL);
    Agent::start("--name new --local lan0 -i b").stop(Signal::SIGTERM);
    assert_eq!(links(), before);
}

#[test]
fn it_takes_the_mtu_of_the_ports_and_may_change_it() {
    two_hosts();
    sh("ip link set dev a mtu 9000; ip -n h1 link set eth0 mtu 9000; ip link set dev b mtu 2000");
    let _agent = Agent::start("--local lan0 -i a -i b");
    assert!(sh("ip link show lan0").contains("mtu 2000"));
    sh(
        "ip link set lan0 mtu 9000; ip address add 10.0.0.100/8 dev lan0; ip netns exec h1 ping -c 1 -w 60 -M do -s 8000 10.0.0.100",
    );
}

#[test]
fn the_doctors_command_moves_an_address_under_a_login() {
    two_hosts();
    sh("mount -t bpf bpf /sys/fs/bpf; mount -t tmpfs tmpfs /var/log
        ip link set dev a up; ip address add 10.0.0.100/8 dev a; ip address add fd00::100/64 dev a nodad
        ip route add default via 10.0.0.1; ip route add 192.0.2.0/24 via 10.0.0.1");
    let login = tcp_pair(
        &Netns::named("h1").unwrap(),
        &Netns::current().unwrap(),
        MACHINE.parse().unwrap(),
    );
    let findings = json("doctor a");
    let finding =
        findings.as_array().unwrap().iter().find(|it| it["check"] == "addresses").unwrap();
    assert_eq!(finding["status"], "warn");
    let folder = std::path::Path::new(ARPPATH).parent().unwrap().display();
    // In a PID namespace, which ends the switch that the command leaves running.
    let mend = finding["detail"].as_str().unwrap().split_once("run: ").unwrap().1;
    let _shell = Background::start(
        words("unshare", "--pid --fork --kill-child sh -c")
            .arg(format!("PATH={folder}:$PATH; {mend}; sleep 300")),
    );

    eventually("the routes have moved", || {
        sh("ip route").matches("via 10.0.0.1 dev lan0").count() == 2
    });
    assert_eq!(transfer(login, |sent| sent < 50), 50);
    assert_eq!(
        sh("ip -o address show scope global | awk '{ print $2, $4 }'"),
        "lan0 10.0.0.100/8\nlan0 fd00::100/64\n"
    );
}
