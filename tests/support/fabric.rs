//! A lab, made and driven through the real command.

use std::net::IpAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use arppath_common::MacAddr;
use arppath_lab::{Lab, Plug, Stream};
use arppath_net::Netns;
use serde_json::Value;

use super::{
    ARPPATH, Agent, Background, Hook, Tap, arppath, dhcp_server, eventually, json, ping, run,
    sandbox, words,
};

pub(crate) const LABS: &str = "/run/arppath/labs";

pub(crate) struct Fabric {
    pub(crate) lab: Lab,
}

impl Fabric {
    /// A lab in a new sandbox. `arguments` are the topology and any flags.
    pub(crate) fn up(hook: Hook, arguments: &str) -> Self {
        sandbox();
        Self::named("lab", &format!("--hook {hook} {arguments}"))
    }

    pub(crate) fn named(name: &str, arguments: &str) -> Self {
        arppath(&format!("lab up --name {name} {arguments}"));
        Self::open(name)
    }

    pub(crate) fn open(name: &str) -> Self {
        Self { lab: Lab::open(Path::new(LABS), name).unwrap() }
    }

    /// The same wiring with no switches, for the test to start its own.
    pub(crate) fn bare(name: &str, hook: Hook, topology: &str) -> Self {
        let topology = arppath_topology::Topology::load(topology).unwrap();
        let switching = arppath_lab::Switching::Bare { xdp: hook == Hook::Xdp };
        Self::custom(name, &topology, &switching)
    }

    pub(crate) fn custom(
        name: &str,
        topology: &arppath_topology::Topology,
        switching: &arppath_lab::Switching,
    ) -> Self {
        Self {
            lab: Lab::up(Path::new(LABS), name, topology, 1500, switching, &mut |_, _, _| ())
                .unwrap(),
        }
    }

    /// The command that runs a switch of a bare lab on all its ports.
    pub(crate) fn switch_command(&self, switch: &str, flags: &str) -> Command {
        self.switch_command_of(ARPPATH, switch, flags)
    }

    /// The same, with another build of arppath.
    pub(crate) fn switch_command_of(&self, program: &str, switch: &str, flags: &str) -> Command {
        let mut command = words(
            ARPPATH,
            &format!("lab exec --name {} {switch} {program} run {flags}", self.lab.plan.name),
        );
        command.args(["--name", &self.lab.plan.full_name(switch)]);
        command.args(
            self.lab
                .plan
                .ports(switch)
                .map(|(plug, _)| format!("-i{}@{}", plug.port.unwrap(), plug.interface)),
        );
        command
    }

    pub(crate) fn start(&self, switch: &str, flags: &str) -> Background {
        Agent::launch(&mut self.switch_command(switch, flags))
    }

    pub(crate) fn hosts(&self) -> Vec<&str> {
        self.lab.plan.hosts.iter().map(|host| host.name.as_str()).collect()
    }

    pub(crate) fn netns(&self, node: &str) -> Netns {
        self.lab.netns(node).unwrap()
    }

    pub(crate) fn mac(&self, host: &str) -> MacAddr {
        self.lab.plan.host(host).unwrap().mac.parse().unwrap()
    }

    pub(crate) fn ip(&self, host: &str) -> IpAddr {
        self.lab.plan.host(host).unwrap().ipv4.into()
    }

    pub(crate) fn tap(&self, host: &str) -> Tap {
        Tap::open(&self.netns(host), "eth0")
    }

    /// Runs a shell script on a node.
    #[track_caller]
    pub(crate) fn sh(&self, node: &str, script: &str) -> String {
        run(words(ARPPATH, &format!("lab exec --name {} {node} sh -ec", self.lab.plan.name))
            .arg(script))
    }

    #[track_caller]
    pub(crate) fn ping(&self, from: &str, to: &str) {
        eventually(&format!("{from} reaches {to}"), || {
            ping(&self.netns(from), self.ip(to), Duration::from_secs(1)).is_some()
        });
    }

    /// Has `client` drop its addresses, and get a lease from dnsmasq on `server`.
    pub(crate) fn lease_address(&self, client: &str, server: &str) {
        let _server = dhcp_server(&self.netns(server), "eth0");
        let said = self.sh(
            client,
            "ip address flush dev eth0; busybox udhcpc -i eth0 -f -q -n -t 20 -s /bin/true 2>&1",
        );
        assert!(said.contains("lease of 10.0.9.9 obtained"), "{said}");
    }

    /// Has `gateway` take frames at `address`, and go on sending from its own, as CARP does. `client`
    /// sends to it there.
    pub(crate) fn add_virtual_mac(&self, gateway: &str, client: &str, address: MacAddr) {
        self.sh(gateway, &format!(
            "ip link add carp link eth0 address {address} type macvlan
             sysctl -q net.ipv6.conf.carp.disable_ipv6=1 net.ipv4.conf.carp.arp_ignore=8 net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.carp.rp_filter=0
             ip link set carp up"
        ));
        self.sh(
            client,
            &format!(
                "ip neigh replace {} lladdr {address} dev eth0 nud permanent",
                self.ip(gateway)
            ),
        );
    }

    pub(crate) fn stream(&self, from: &str, to: &str, interval: Duration) -> Stream {
        Stream::new(&self.netns(from), &self.netns(to), self.ip(to), interval).unwrap()
    }

    pub(crate) fn show(&self, what: &str, switch: &str) -> Value {
        json(&format!("show {what} --name {}", self.lab.plan.full_name(switch)))
    }

    pub(crate) fn drops(&self, switch: &str, reason: &str) -> u64 {
        self.show("counters", switch)["drops"][reason].as_u64().unwrap()
    }

    /// One repair counter, added up over the switches.
    pub(crate) fn repairs(&self, counter: &str) -> u64 {
        self.lab
            .plan
            .switches
            .iter()
            .map(|it| self.show("counters", &it.name)["repair"][counter].as_u64().unwrap())
            .sum()
    }

    pub(crate) fn port_state(&self, plug: &Plug) -> String {
        let ports = self.show("ports", &plug.node);
        let row = ports.as_array().unwrap().iter().find(|row| row["interface"] == *plug.interface);
        row.map_or("", |row| row["state"].as_str().unwrap()).into()
    }

    #[track_caller]
    pub(crate) fn await_state(&self, plug: &Plug, state: &str) {
        eventually(&format!("{} is {state}", plug.interface), || self.port_state(plug) == state);
    }

    pub(crate) fn cable(&self, a: &str, b: &str) -> [Plug; 2] {
        self.lab.cables(a, b).unwrap().remove(0).1
    }

    /// The cable that a switch sends frames for `mac` on.
    pub(crate) fn next_hop(&self, switch: &str, mac: MacAddr) -> Option<[Plug; 2]> {
        let table = self.show("table", switch);
        let port =
            table.as_array()?.iter().find(|row| row["mac"] == mac.to_string())?["port"].as_u64()?;
        let cable = self.lab.plan.ports(switch).find(|(near, _)| near.port == Some(port as u8));
        cable.map(|(near, far)| [near.clone(), far.clone()])
    }

    /// The cables between switches on the way from one host to another.
    #[track_caller]
    pub(crate) fn path(&self, from: &str, to: &str) -> Vec<[Plug; 2]> {
        self.path_to(from, self.mac(to))
    }

    #[track_caller]
    pub(crate) fn path_to(&self, from: &str, to: MacAddr) -> Vec<[Plug; 2]> {
        let (mut switch, mut path) = (self.lab.plan.host(from).unwrap().switch.clone(), Vec::new());
        loop {
            let cable = self
                .next_hop(&switch, to)
                .unwrap_or_else(|| panic!("{switch} has no path to {to}"));
            if cable[1].port.is_none() {
                return path;
            }
            switch.clone_from(&cable[1].node);
            path.push(cable);
            assert!(
                path.len() < self.lab.plan.switches.len(),
                "the path to {to} is a loop: {path:?}"
            );
        }
    }

    /// Waits for a stretch in which a switch sees nothing but Hellos, and Probes for ordinary switches.
    #[track_caller]
    pub(crate) fn await_quiet(&self, switch: &str) {
        let capture =
            format!("capture --name {} --duration 400ms", self.lab.plan.full_name(switch));
        eventually(&format!("only Hellos pass {switch}"), || {
            let frames = arppath(&capture);
            let is_routine = |line: &&str| line.contains(" hello ") || line.contains(" probe ");
            let others: Vec<_> = frames.lines().filter(|line| !is_routine(line)).collect();
            // The harness shows this if the test fails.
            others.iter().take(4).for_each(|line| eprintln!("{switch} is not quiet: {line}"));
            frames.contains(" hello ") && others.is_empty()
        });
    }
}

impl Drop for Fabric {
    fn drop(&mut self) {
        for switch in self.lab.plan.switches.iter().take(8).filter(|_| thread::panicking()) {
            let log = fs::read_to_string(self.lab.log(&switch.name)).unwrap_or_default();
            log.lines()
                .rev()
                .take(3)
                .collect::<Vec<_>>()
                .iter()
                .rev()
                .for_each(|line| eprintln!("{}: {line}", switch.name));
        }
        let down = words(ARPPATH, &format!("lab down --name {}", self.lab.plan.name)).output();
        assert!(thread::panicking() || down.as_ref().unwrap().status.success(), "{down:?}");
    }
}
