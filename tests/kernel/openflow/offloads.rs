//! Actions on batches, and on frames with half a checksum.

use crate::support::openflow::*;
use crate::support::*;

const SWITCHES: [&str; 3] = ["lab.s1", "lab.s2", "lab.s3"];

/// A line in which some ports must split batches and finish checksums, as a plain NIC's driver has
/// the kernel do. The hosts then check what comes of it.
fn line(hook: Hook, plain: &[(&str, &str)]) -> (Fabric, [Controller; 3]) {
    let fabric = Fabric::up(hook, &format!("line:3 --mtu 1600 -- {OPENFLOW} --table-miss drop"));
    for host in ["h1", "h3"] {
        fabric.sh(host, "ip link set eth0 mtu 1500");
    }
    for (near, far) in plain {
        fabric.sh(
            near,
            &format!("ethtool -K {} tx off txvlan off", fabric.cable(near, far)[0].interface),
        );
    }
    (fabric, SWITCHES.map(Controller::of))
}

fn port(fabric: &Fabric, near: &str, far: &str) -> u32 {
    fabric.cable(near, far)[0].port.unwrap().into()
}

fn talk(fabric: &Fabric) {
    let (from, to) = (fabric.netns("h1"), fabric.netns("h3"));
    fabric.ping("h1", "h3");
    for address in [fabric.ip("h3"), fabric.lab.plan.host("h3").unwrap().ipv6.into()] {
        assert_eq!(transfer(tcp_pair(&from, &to, address), |sent| sent < 30), 30);
    }
    let statistics = fabric.sh("h3", "cat /proc/net/snmp");
    let checksum_errors = statistics.lines().rfind(|line| line.starts_with("Tcp:")).unwrap();
    assert!(checksum_errors.ends_with(" 0"), "{statistics}");
}

fn tcp_crosses_every_kind_of_tunnel(hook: Hook) {
    let [vlan, service, label, backbone] = [(17, 0x8100), (17, 0x88a8), (19, 0x8847), (26, 0x88e7)]
        .map(|(kind, ethertype): (u16, u16)| item(kind, &ethertype.to_be_bytes()));
    for plain in [&[("s1", "s2")], &[("s2", "s3")], &[("s3", "h3")]] {
        let (fabric, mut controllers) = line(hook, plain);
        let [[h1, s12], [s21, s23], [s32, h3]] =
            [("s1", "h1", "s2"), ("s2", "s1", "s3"), ("s3", "s2", "h3")]
                .map(|(near, left, right)| [left, right].map(|far| port(&fabric, near, far)));
        let from = |port: u32| exact(0, port.into());
        for (pushes, pops) in [
            (vec![vlan.clone(), service.clone()], vec![18, 18]),
            (vec![label.clone(), label.clone()], vec![20, 20]),
            (vec![label.clone(), label.clone(), vlan.clone()], vec![18, 20, 20]),
            (vec![vlan.clone(), backbone.clone(), service.clone()], vec![18, 27, 18]),
        ] {
            let mut flows: [Vec<_>; 3] = Default::default();
            // The outer source says what the payload is, for the pop.
            for (ethertype, mark) in [(0x0800_u16, 2), (0x0806, 6), (0x86dd, 10)] {
                let source = (mark << 40) | 1;
                // A first copy with more headers goes to a host that has no use for it.
                let spare = [
                    backbone.clone(),
                    label.clone(),
                    output(IN_PORT),
                    item(20, &[0x88, 0xe7]),
                    item(27, &[]),
                ];
                let actions = [&spare[..], &pushes, &[set(4, source), output(s12)]].concat();
                flows[0].push(FlowMod::new(1, &[from(h1), exact(5, ethertype.into())], &actions));
                let pop = |(index, &kind): (usize, &u16)| match kind {
                    20 => item(
                        20,
                        &if pops.get(index + 1) == Some(&20) { 0x8847 } else { ethertype }
                            .to_be_bytes(),
                    ),
                    _ => item(kind, &[]),
                };
                let mut actions: Vec<_> = pops.iter().enumerate().map(pop).collect();
                actions.extend([set(4, fabric.mac("h1").bits().into()), output(h3)]);
                flows[2].push(FlowMod::new(1, &[from(s32), exact(4, source)], &actions));
            }
            for (switch, ingress, egress) in
                [(0, s12, h1), (1, s21, s23), (1, s23, s21), (2, h3, s32)]
            {
                flows[switch].push(FlowMod::new(1, &[from(ingress)], &[output(egress)]));
            }
            for (controller, flows) in controllers.iter_mut().zip(flows) {
                controller.tell(&flows.iter().flat_map(FlowMod::bytes).collect::<Vec<_>>());
            }
            talk(&fabric);
        }
        assert!(SWITCHES.iter().all(|it| fabric.drops(&it[4..], "edit_failed") == 0));
    }
}

fn addresses_and_ports_change_under_tcp_and_udp(hook: Hook) {
    for plain in [&[("s3", "h3"), ("s1", "h1")][..], &[("h1", "s1")], &[]] {
        let (fabric, _) = line(hook, plain);
        let flows = |protocol: &str, (ip, field, fake, real): (&str, &str, &str, &str)| {
            format!(
                "{protocol}{ip},{field}_dst={fake},tp_dst=1,actions=set_field:{real}->{field}_dst,set_field:5001->{protocol}_dst,dec_ttl,ALL
                 {protocol}{ip},{field}_src={real},tp_src=5001,actions=set_field:{fake}->{field}_src,set_field:1->{protocol}_src,ALL\n"
            )
        };
        let real_ipv6 = fabric.lab.plan.host("h3").unwrap().ipv6;
        let fake_ipv6 =
            std::net::Ipv6Addr::from_bits(real_ipv6.to_bits() + 0x1234_5678).to_string();
        let kinds =
            [("", "ip", "10.9.9.9", "10.0.0.3"), ("6", "ipv6", &fake_ipv6, &real_ipv6.to_string())];
        SWITCHES.iter().for_each(|switch| add_flows(switch, "priority=0,actions=ALL"));
        let (client, server) = (fabric.netns("h1"), fabric.netns("h3"));
        for kind @ (_, _, fake, real) in kinds {
            add_flows("lab.s2", &(flows("tcp", kind) + &flows("udp", kind)));
            fabric.sh("h1", &format!("ip neigh add {fake} lladdr {} dev eth0", fabric.mac("h3")));
            let listener =
                server.run(|| std::net::TcpListener::bind((real, 5001))).unwrap().unwrap();
            let sender = client.run(|| std::net::TcpStream::connect((fake, 1))).unwrap().unwrap();
            assert_eq!(transfer((sender, listener.accept().unwrap().0), |sent| sent < 30), 30);

            let receiver = server.run(|| std::net::UdpSocket::bind((real, 5001))).unwrap().unwrap();
            receiver.set_read_timeout(Some(PATIENCE)).unwrap();
            client
                .run(|| std::net::UdpSocket::bind("[::]:0")?.send_to(b"odd", (fake, 1)))
                .unwrap()
                .unwrap();
            assert_eq!(receiver.recv(&mut [0; 9]).unwrap(), 3);
        }
        talk(&fabric);
    }
}

/// Only the inner checksum is left to the NIC, and the outer must stay zero.
#[test]
fn a_tunnel_with_no_checksum_gets_none_with_a_new_address() {
    let (fabric, _) = line(Hook::Tc, &[("s3", "h3")]);
    SWITCHES.iter().for_each(|switch| add_flows(switch, "priority=0,actions=ALL"));
    add_flows("lab.s2", "ip,nw_dst=10.9.9.9,actions=set_field:10.0.0.3->ip_dst,ALL");
    fabric.sh("h1", &format!("ip neigh add 10.9.9.9 lladdr {} dev eth0", fabric.mac("h3")));
    for (host, remote) in [(1, "10.9.9.9"), (3, "10.0.0.1")] {
        let script = format!(
            "ip link add v up type vxlan id 1 remote {remote} dstport 4789 noudpcsum nolearning
             ip address add 192.0.2.{host}/24 dev v"
        );
        fabric.sh(&format!("h{host}"), &script);
    }
    let pair = tcp_pair(&fabric.netns("h1"), &fabric.netns("h3"), [192, 0, 2, 3].into());
    assert_eq!(transfer(pair, |sent| sent < 5), 5);
}

/// A controller gets segments with whole checksums, and can send them on.
fn tcp_works_through_a_controller(hook: Hook) {
    let (fabric, [mut first, ..]) = line(hook, &[]);
    SWITCHES.iter().for_each(|switch| add_flows(switch, "priority=0,actions=ALL"));
    add_flows("lab.s1", "tcp,nw_dst=10.0.0.3,actions=push_mpls:0x8847,CONTROLLER");
    let onward = [item(20, &[8, 0]), output(port(&fabric, "s1", "s2"))];
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let pair = tcp_pair(&fabric.netns("h1"), &fabric.netns("h3"), fabric.ip("h3"));
            assert_eq!(transfer(pair, |sent| sent < 5), 5);
            ofctl("packet-out", "lab.s1", &["controller", "CONTROLLER", &"00".repeat(14)]);
        });
        while let (1, frame) = frame_in(&first.expect(PACKET_IN)) {
            assert!(frame.len() <= 1518);
            first.send(&packet_out(1, &onward, frame));
        }
    });
}

on_both_hooks!(
    tcp_crosses_every_kind_of_tunnel,
    addresses_and_ports_change_under_tcp_and_udp,
    tcp_works_through_a_controller
);
