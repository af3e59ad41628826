//! A P4 router with tunnels, beside the cable and BMv2, and repair behind the extern.

use std::path::Path;
use std::time::Duration;

use arppath_lab::Switching;

use crate::cable;
use crate::forwarding::{TURNS, arppath_on, iperf, line, send_for, short_transfer};
use crate::options::Options;
use crate::samples::Samples;
use crate::samples::hook_name;
use crate::support::p4::{feed, fill_tunnels, introduce, program, tunnel_commands};
use crate::support::{Background, Fabric, Hook, eventually};

const SWITCHES: usize = 4;

pub(crate) fn run(options: &Options) {
    let mut all = Vec::new();
    let mut cables = Vec::new();
    for hook in [Hook::Tc, Hook::Xdp] {
        let lab = |kind: &str, switching| {
            let fabric = Fabric::custom(&format!("{kind}-{hook}"), &line(SWITCHES, ""), &switching);
            (format!("{kind} {}", hook_name(hook)), fabric)
        };
        let (router, bare) = (
            lab("P4", arppath_on(hook, &format!("--p4 {}", program("router")))),
            lab("cable", Switching::Bare { xdp: hook == Hook::Xdp }),
        );
        fill_tunnels(&router.1);
        cables.push(cable::attach(&bare.1, hook, &options.cable).unwrap());
        all.extend([router, bare]);
    }
    let _bmv2 = options.bmv2.as_deref().zip(options.bmv2_cli.as_deref()).map(|(switch, cli)| {
        // It needs hosts with no offloads, as XDP on veths does.
        all.push((
            "BMv2".into(),
            Fabric::custom("bmv2", &line(SWITCHES, ""), &Switching::Bare { xdp: true }),
        ));
        start_bmv2(&all[all.len() - 1].1, switch, cli)
    });

    let (mut samples, mut turns) = (
        Samples::default(),
        Vec::from_iter(all.iter().map(|(name, it)| (name, it, short_transfer(it, "h2")))),
    );
    for _ in 0..options.rounds * TURNS {
        for (name, fabric, limit) in &turns {
            samples.add(
                name,
                "64-byte frames, thousands a second",
                send_for(fabric, ["h1", "h2"], 0, &[datagram(fabric)], Duration::from_millis(60))
                    / 1e3,
            );
            samples.add(name, "TCP, Gb/s", iperf(fabric, "h2", limit) / 1e9);
        }
        turns.reverse();
    }
    for (row, peer) in [
        ("P4 tc", "cable tc"),
        ("P4 XDP", "cable XDP"),
        ("P4 tc", "BMv2"),
        ("P4 XDP", "BMv2"),
        ("BMv2", "cable XDP"),
    ] {
        samples.add_ratio(row, peer);
    }
    samples.print("An IPv4 router with a tunnel header, over four switches");
    repair(options);
}

/// One that the receiver drops at once, for its source address.
fn datagram(fabric: &Fabric) -> Vec<u8> {
    let to = fabric.lab.plan.host("h2").unwrap().ipv4.octets();
    let builder =
        etherparse::PacketBuilder::ethernet2(fabric.mac("h1").octets(), fabric.mac("h2").octets());
    let mut frame = Vec::new();
    builder.ipv4([224, 0, 0, 1], to, 64).udp(9, 9).write(&mut frame, &[0; 18]).unwrap();
    frame
}

fn start_bmv2(fabric: &Fabric, switch: &Path, cli: &Path) -> Vec<Background> {
    introduce(fabric);
    let start = |(id, (name, commands)): (usize, (String, String))| {
        let (netns, port) = (fabric.netns(&name), (9090 + id).to_string());
        // A packet socket cannot send merged frames, and has no room to spare for the tunnel's header.
        for (plug, _) in fabric.lab.plan.ports(&name) {
            let it = &plug.interface;
            fabric.sh(&name, &format!("ethtool -K {it} gro off; ip link set {it} mtu 1504"));
        }
        let ports =
            fabric.lab.plan.ports(&name).flat_map(|(it, _)| {
                ["-i".into(), format!("{}@{}", it.port.unwrap(), it.interface)]
            });
        let started = Background::start(netns.command(switch).args(ports).args([
            "--thrift-port",
            &port,
            "--device-id",
            &port,
            &program("router"),
        ]));
        let fill = || feed(netns.command(cli).args(["--thrift-port", &port]), commands.as_bytes());
        eventually("BMv2 takes its entries", || {
            String::from_utf8_lossy(&fill().stdout).contains("has been added")
        });
        started
    };
    tunnel_commands(fabric).into_iter().enumerate().map(start).collect()
}

fn repair(options: &Options) {
    let mut samples = Samples::default();
    for hook in [Hook::Tc, Hook::Xdp] {
        let topology = arppath_topology::Topology::load("torus:3,3").unwrap();
        let fabric = Fabric::custom(
            &format!("torus-{hook}"),
            &topology,
            &arppath_on(hook, &format!("--p4 {}", program("acl"))),
        );
        for _ in 0..options.rounds * 3 {
            let cut = || {
                let cable = fabric.cables_in_use("h1").remove(0);
                fabric.lab.set_link(&cable, false).map(|()| cable).unwrap()
            };
            let (delivery, cable) =
                fabric.stream("h1", "h5", Duration::from_micros(100)).across(cut).unwrap();
            samples.add(
                format!("P4 {}", hook_name(hook)),
                "outage, ms",
                delivery.outage().unwrap().as_secs_f64() * 1e3,
            );
            fabric.lab.set_link(&cable, true).unwrap();
            cable.iter().for_each(|plug| fabric.await_state(plug, "fabric"));
        }
    }
    samples.print("A cut in a torus of nine switches that run the extern's example");
}
