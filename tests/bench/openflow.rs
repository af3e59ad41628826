//! The OpenFlow switch: forwarding by a controller's flows, many flows, and setting them up.

use std::time::{Duration, Instant};

use arppath_lab::Switching;

use crate::forwarding::{TURNS, arppath_on, frame_rate, iperf, line, send_for, short_transfer};
use crate::options::Options;
use crate::samples::{Samples, hook_name};
use crate::support::frames::{ethernet, mac, numbered};
use crate::support::lone::CLIENTS;
use crate::support::openflow::*;
use crate::support::osken::{self, CONTROLLER_FLAG};
use crate::support::{Background, Fabric, Hook, eventually, run as run_command};

const HOOKS: [Hook; 2] = [Hook::Tc, Hook::Xdp];
const MANY: u64 = 100_000;

/// A line of switches, and the socket of each.
struct Contestant {
    name: String,
    fabric: Fabric,
    sockets: Vec<String>,
}

impl Contestant {
    fn arppath(name: String, hook: Hook, switches: usize, flags: &str) -> Self {
        let fabric = Fabric::custom(
            &name.replace([' ', ','], ""),
            &line(switches, ""),
            &arppath_on(hook, flags),
        );
        let plan = &fabric.lab.plan;
        let socket = |at| format!("/run/arppath/{}.mgmt", plan.full_name(&format!("s{at}")));
        Self { name, sockets: (1..=switches).map(socket).collect(), fabric }
    }

    /// It has no flow, and a controller if one is given.
    fn open_vswitch(switches: usize, controller: Option<&str>) -> Self {
        let fabric =
            Fabric::custom("ovs", &line(switches, ""), &Switching::Ovs { spanning_tree: false });
        let folder = fabric.lab.log("s1").with_file_name("");
        let vsctl = |words: &str| {
            run_command(
                std::process::Command::new("ovs-vsctl")
                    .env("OVS_RUNDIR", &folder)
                    .args(words.split(' ')),
            )
        };
        let bridges = vsctl("list-br");
        for bridge in bridges.lines() {
            vsctl(&format!("set bridge {bridge} fail_mode=secure protocols=OpenFlow13"));
            controller.map(|target| vsctl(&format!("set-controller {bridge} {target} -- set controller {bridge} connection_mode=out-of-band")));
        }
        let sockets = bridges.lines().map(|it| format!("{}{it}.mgmt", folder.display())).collect();
        Self { name: "Open vSwitch".into(), fabric, sockets }
    }

    fn controller(&self, switch: usize) -> Controller {
        Controller::on(std::os::unix::net::UnixStream::connect(&self.sockets[switch]).unwrap())
    }

    /// Starts a learning controller among the switches, and waits until it has made their flows.
    fn learn(&self) -> Background {
        let mut manager = osken::manager("osken");
        manager.arg(format!("{CLIENTS}/learning_switch.py"));
        let netns = self.fabric.netns("s1");
        let controller =
            Background::start(netns.command(manager.get_program()).args(manager.get_args()));
        for socket in &self.sockets {
            eventually("a switch has its flows", || {
                self.fabric.ping("h1", "h2");
                ofctl("dump-flows", &format!("unix:{socket}"), &[])
                    .matches("actions=output")
                    .count()
                    >= 2
            });
        }
        controller
    }
}

pub(crate) fn run(options: &Options) {
    setting_up(options);
    forwarding(options);
    many_flows(options);
}

fn forwarding(options: &Options) {
    let ours = HOOKS.map(|hook| {
        Contestant::arppath(format!("arppath {}", hook_name(hook)), hook, 4, CONTROLLER_FLAG)
    });
    let ovs = Contestant::open_vswitch(4, Some("tcp:127.0.0.1:6653"));
    let _controllers = [&ours[0], &ours[1], &ovs].map(Contestant::learn);
    let bridge =
        Fabric::custom("bridge", &line(4, ""), &Switching::Bridge { spanning_tree: false });
    let all = ours
        .iter()
        .chain([&ovs])
        .map(|it| (it.name.as_str(), &it.fabric))
        .chain([("Linux bridge", &bridge)]);
    let mut turns: Vec<_> =
        all.map(|(name, fabric)| (name, fabric, short_transfer(fabric, "h2"))).collect();
    let mut samples = Samples::default();
    for _ in 0..options.rounds * TURNS {
        for (name, fabric, limit) in &turns {
            samples.add(name, "TCP, Gb/s", iperf(fabric, "h2", limit) / 1e9);
            samples.add(name, "64-byte frames, thousands a second", frame_rate(fabric) / 1e3);
        }
        turns.reverse();
    }
    for (it, peer) in ours.iter().flat_map(|it| [(it, "Linux bridge"), (it, "Open vSwitch")]) {
        samples.add_ratio(&it.name, peer);
    }
    samples.print("Four switches with a learning controller");
}

/// Flows like a learning controller's, from `in_port` to so many destinations, in four masks.
fn flows(count: u64, in_port: u32, out_port: u32) -> Vec<u8> {
    let flow = |host: u64| {
        let (destination, source) =
            (exact(3, mac(host).bits().into()), exact(4, mac(MANY).bits().into()));
        let fields = [destination, exact(0, in_port.into()), source, exact(5, 0x0800)];
        FlowMod::new(1, &fields[..1 + host as usize % 4], &[output(out_port)]).bytes()
    };
    (0..count).flat_map(flow).collect()
}

/// The shortest UDP frame of a stream. Streams take the first so many flows in turn.
fn datagram(stream: u64, flows: u64) -> Vec<u8> {
    let ip = pack(&[(4, 0x4500_002e), (4, 0), (4, 0x4011_0000), (4, stream.into()), (4, 1)]);
    let udp = pack(&[(4, 0x0009_0009), (2, 26), (2, 0), (16, 0), (2, 0)]);
    ethernet(mac(stream % flows), mac(MANY), 0x0800, &[ip, udp].concat())
}

fn many_flows(options: &Options) {
    let mut samples = Samples::default();
    for hook in HOOKS {
        let [few, many] = [(100, "100 flows"), (MANY, "100,000 flows")].map(|(count, name)| {
            let flags = format!("{OPENFLOW} --table-miss drop");
            let it = Contestant::arppath(format!("{} {name}", hook_name(hook)), hook, 4, &flags);
            for (at, [near, far]) in
                [["h1", "s2"], ["s1", "s3"], ["s2", "s4"], ["s3", "h2"]].into_iter().enumerate()
            {
                let port =
                    |to| it.fabric.cable(&format!("s{}", at + 1), to)[0].port.unwrap().into();
                it.controller(at).tell(&flows(count, port(near), port(far)));
            }
            (it, count)
        });
        let frames = |count: u64, streams: u64| {
            let mut frames: Vec<_> = (0..MANY).map(|at| datagram(at % streams, count)).collect();
            fastrand::Rng::with_seed(1).shuffle(&mut frames);
            frames
        };
        for (column, streams) in [("100 streams", 100), ("100,000 streams", MANY)] {
            let mut turns = [&few, &many].map(|(it, count)| (it, frames(*count, streams)));
            for _ in 0..options.rounds * 4 {
                for (it, frames) in &turns {
                    let rate =
                        send_for(&it.fabric, ["h1", "h2"], 0, frames, Duration::from_millis(300));
                    samples.add(&it.name, column, 1e9 / rate);
                }
                turns.reverse();
            }
        }
        samples.add_ratio(&many.0.name, &few.0.name);
    }
    samples.print("A 64-byte frame over four switches, ns");
}

fn setting_up(options: &Options) {
    let ours = HOOKS.map(|hook| {
        Contestant::arppath(
            format!("arppath {}", hook_name(hook)),
            hook,
            1,
            &format!("{OPENFLOW} --table-miss drop"),
        )
    });
    let (ovs, all, mut samples) =
        (Contestant::open_vswitch(1, None), flows(MANY, 1, 2), Samples::default());
    for (turn, it) in (0..).zip((0..options.rounds).flat_map(|_| ours.iter().chain([&ovs]))) {
        let mut controller = it.controller(0);
        let started = Instant::now();
        controller.tell(&all);
        samples.add(&it.name, "100,000 flows at once, s", started.elapsed().as_secs_f64());
        controller.tell(&FlowMod::delete_all().bytes());
        samples.add(&it.name, "Set-ups a second", reactive_rate(it, controller, turn));
    }
    samples.add_ratio(&ours[0].name, &ovs.name);
    samples.print("Setting flows up");
}

/// Each new flow's frame makes a packet-in, which gets a flow-mod and a packet-out. 32 are under way at once.
fn reactive_rate(it: &Contestant, mut controller: Controller, turn: u64) -> f64 {
    const FLOWS: u64 = 2000;
    const WINDOW: u64 = 32;
    controller.tell(
        &[
            message(9, &[0, 0, 0xff, 0xff]),
            FlowMod::new(0, &[exact(5, 0x88b6)], &[output(CONTROLLER)]).bytes(),
        ]
        .concat(),
    );
    let received = || it.fabric.received("h2")["eth0"];
    let (sender, before, started) = (it.fabric.tap("h1"), received(), Instant::now());
    for host in 0..FLOWS + WINDOW {
        if host < FLOWS {
            // Open vSwitch still forwards those of the last turn for a while.
            sender.send(&numbered(mac(turn * FLOWS + host), mac(MANY), host));
        }
        if host >= WINDOW {
            let packet_in = controller.expect(PACKET_IN);
            let (port, frame) = frame_in(&packet_in);
            // Open vSwitch numbers its two ports in either order.
            let onward = [output(3 - port)];
            let flow = FlowMod::new(1, &[exact(3, number(&frame[..6]).into())], &onward);
            controller.send(&[flow.bytes(), packet_out(port, &onward, frame)].concat());
        }
    }
    controller.tell(&[]);
    let rate = FLOWS as f64 / started.elapsed().as_secs_f64();
    eventually(&format!("{} has sent each frame on", it.name), || received() - before >= FLOWS);
    controller.tell(&FlowMod::delete_all().bytes());
    rate
}

pub(crate) fn conformance() {
    println!("\n| os-ken's tester | Cases | Passed |\n|---|---:|---:|");
    let mut failures = Vec::new();
    for hook in HOOKS {
        for (folders, networks) in [(&["action", "match"], 6), (&["group", "meter"], 3)] {
            let cases = osken::test(hook, folders, networks);
            let (count, name) =
                (cases.len(), format!("{}, on {}", folders.join(" and "), hook_name(hook)));
            let failed: Vec<_> = cases
                .into_iter()
                .filter_map(|it| Some(format!("{}, {}: {}", it.title, it.description, it.failure?)))
                .collect();
            println!("| {name} | {count} | {} |", count - failed.len());
            failures.extend(failed.into_iter().map(|failure| format!("{name}: {failure}")));
        }
    }
    println!("\n{}", failures.join("\n"));
}
