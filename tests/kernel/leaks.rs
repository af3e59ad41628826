//! Nothing passes between a port and the machine's own stack.

use std::mem::MaybeUninit;
use std::net::UdpSocket;

use arppath_common::MacAddr;
use arppath_common::control::{self, kind};
use arppath_net::{Netns, Network};
use socket2::{Domain, Socket, Type};

use crate::support::frames::*;
use crate::support::*;

const MACHINE: [u8; 4] = [10, 9, 0, 2];
const TYPES: [u16; 6] = [0x0800, 0x0806, 0x86dd, 0x88cc, control::ETHERTYPE, TEST_TYPE];

/// A socket for one EtherType gets a frame where the machine's protocols do: after every hook.
struct Ears(Vec<Socket>);

impl Ears {
    fn open() -> Self {
        let socket = |kind: u16| {
            Socket::new(
                Domain::PACKET,
                Type::RAW.nonblocking(),
                Some(i32::from(kind.to_be()).into()),
            )
            .unwrap()
        };
        Self(TYPES.map(socket).into())
    }

    fn heard(&self) -> usize {
        let mut buffer = [MaybeUninit::uninit(); 64];
        self.0.iter().map(|it| std::iter::from_fn(|| it.recv(&mut buffer).ok()).count()).sum()
    }
}

fn to_the_service(dst: MacAddr, src: MacAddr, address: [u8; 4]) -> Vec<u8> {
    let mut frame = Vec::new();
    etherparse::PacketBuilder::ethernet2(src.octets(), dst.octets())
        .ipv4([10, 9, 0, 1], address, 64)
        .udp(9, 9999)
        .write(&mut frame, b"is anyone there?")
        .unwrap();
    frame
}

/// Every kind of frame, to every kind of destination.
fn frames_from(src: MacAddr, port: MacAddr) -> Vec<Vec<u8>> {
    let multicast = MacAddr::new([0x33, 0x33, 0, 0, 0, 1]);
    let mut frames = Vec::new();
    // The port itself, a host, a host that rules deny or punt, and nobody.
    for dst in [MacAddr::BROADCAST, multicast, port, mac(2), mac(66), mac(67), mac(99)] {
        let asks = [&dst.octets()[..], &arp_request(src)[6..]].concat();
        frames.extend([
            tagged(&asks, 0x8100, 0),
            asks,
            icmpv6(dst, src, 135),
            numbered(dst, src, 0),
        ]);
        frames.extend([MACHINE, [255; 4]].map(|address| to_the_service(dst, src, address)));
    }
    for dst in [control::NEAREST_SWITCH, control::ALL_SWITCHES] {
        let kinds = [kind::HELLO, kind::ECHO, kind::PROBE, kind::REQUEST, kind::CARRY, 200];
        frames.extend(kinds.map(|kind| {
            ethernet(dst, src, control::ETHERTYPE, &[&[1, kind][..], &[0; 44]].concat())
        }));
    }
    frames.push(ethernet(control::NEAREST_SWITCH, src, 0x88cc, &[0; 46]));
    frames.push(arp_request(MacAddr::BROADCAST));
    frames
}

/// Ports p1 to p4, whose far ends q1 to q4 are in the namespace `far`. The machine has an address
/// on an interface that is no port.
fn machine_with_ports() -> Netns {
    sandbox();
    sh("ip netns add far; ip netns exec far sysctl -q net.ipv6.conf.default.disable_ipv6=1
        sysctl -q net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0
        for n in 1 2 3 4; do ip link add p$n type veth peer q$n netns far; ip -n far link set q$n up; done
        ip tuntap add own mode tap; ip address add 10.9.0.2/24 dev own; ip link set own up");
    Netns::named("far").unwrap()
}

fn start(hook: Hook, clsact: bool, flags: &str) -> Background {
    let mut command = words(ARPPATH, &format!("run --hook {hook} --prepare-peers {flags}"));
    command.args([
        "--rule",
        &format!("deny to {}", mac(66)),
        "--rule",
        &format!("controller to {}", mac(67)),
    ]);
    Agent::launch(command.envs(clsact.then_some(("ARPPATH_CLSACT", "1"))))
}

fn the_machine_hears_nothing(hook: Hook) {
    for clsact in [false, true] {
        let far = machine_with_ports();
        let (ears, service) = (Ears::open(), UdpSocket::bind("0.0.0.0:9999").unwrap());
        service.set_nonblocking(true).unwrap();
        let [host, other, tenant, _] = [1, 2, 3, 4].map(|n| Tap::open(&far, &format!("q{n}")));
        let port = |name: &str| MacAddr::new(Network::current().unwrap().get(name).unwrap().mac);

        // From before the ports are up, since that is when a switch could be late.
        let mut agent = std::thread::scope(|scope| {
            let (stop, stopped) = std::sync::mpsc::channel::<()>();
            let host = &host;
            scope.spawn(move || {
                while stopped.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                    let _ = host.socket.send(host.index, &arp_request(mac(1)));
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
            });
            (start(hook, clsact, "-i p1 -i p2 -i p3:tenant=7 -i p4:tenant=7"), stop).0
        });
        eventually("the ports are open", || arppath("show ports").matches(" edge ").count() == 6);
        let mut capture =
            Background::start(words("sh", "-c").arg(format!("exec {ARPPATH} capture >/run/seen")));
        eventually("the capture runs", || capture.log().contains("capturing"));
        let verdicts = [
            "flood",
            "forward",
            "reflect",
            "punt: hello",
            "punt: control",
            "punt: controller",
            "punt: unknown",
            "punt: moved",
            "punt: stranger",
            "drop: rule",
            "drop: link_local",
            "drop: bad_address",
            "drop: wrong_network",
            "drop: control_refused",
        ];
        eventually("every verdict has been given", || {
            other.send(&arp_request(mac(2)));
            frames_from(mac(1), port("p1")).iter().for_each(|frame| host.send(frame));
            frames_from(mac(3), port("p3")).iter().for_each(|frame| tenant.send(frame));
            other.send(&arp_request(mac(1)));
            let seen = std::fs::read_to_string("/run/seen").unwrap();
            verdicts.iter().all(|verdict| seen.contains(verdict))
        });
        capture.stop(nix::sys::signal::Signal::SIGTERM);
        assert!(agent.stop(nix::sys::signal::Signal::SIGTERM).success());

        assert_eq!(ears.heard(), 0, "with clsact: {clsact}");
        assert!(service.recv(&mut [0; 64]).is_err());
        for (tap, name) in [(&host, "p1"), (&tenant, "p3")] {
            let is_the_machines = |it: &Vec<u8>| {
                it[6..12] == port(name).octets() && it[12..14] != control::ETHERTYPE.to_be_bytes()
            };
            // The first read only reports that the cable went down.
            assert!(![tap.drain(), tap.drain()].concat().iter().any(is_the_machines));
        }

        // With no switch, the same frames get through.
        sh("ip link set p1 up");
        eventually("the machine hears", || {
            let _ =
                host.socket.send(host.index, &to_the_service(MacAddr::BROADCAST, mac(1), [255; 4]));
            service.recv(&mut [0; 64]).is_ok() && ears.heard() > 0
        });
    }
}

fn the_machine_says_nothing(hook: Hook) {
    for (clsact, pin) in [(false, ""), (true, ""), (false, PIN), (true, PIN)] {
        let far = machine_with_ports();
        sh("ip address add 10.7.0.1/24 dev p1");
        mount_bpf();
        let agent = start(hook, clsact, format!("-i p1 -i p2 {pin}").trim());
        assert!(
            agent.log().contains("p1 has this machine's address 10.7.0.1/24")
                && agent.log().contains("--local")
        );
        let (hosts, last) = (
            [1, 2].map(|n| Tap::open(&far, &format!("q{n}"))),
            numbered(MacAddr::BROADCAST, mac(9), 1),
        );
        // By a route, by a socket that is bound to the port, and by a raw one.
        sh("ping -c 1 -W 0.1 10.7.0.2 || true; ping -c 1 -W 0.1 -b -I p2 255.255.255.255 || true");
        let raw = Tap::open(&Netns::current().unwrap(), "p2");
        let _ = raw.socket.send(raw.index, &numbered(MacAddr::BROADCAST, mac(8), 0));

        for (from, to) in [(0, 1), (1, 0)] {
            let last = [&last[..11], &[from as u8], &last[12..]].concat();
            hosts[from].send(&last);
            assert_eq!(
                hosts[to].expect(|frame| frame[12..14] != control::ETHERTYPE.to_be_bytes()),
                last
            );
        }
    }
}

fn the_silence_follows_a_new_name_and_ends_with_the_port(hook: Hook) {
    let _far = machine_with_ports();
    let mut agent = start(hook, false, "-i p1 -i p2 -i p3");
    let is_silenced = |name| {
        let raw = Tap::open(&Netns::current().unwrap(), name);
        raw.socket.send(raw.index, &numbered(MacAddr::BROADCAST, mac(8), 0)).is_err()
    };
    assert!(["p1", "p2", "p3"].into_iter().all(is_silenced));
    sh("ip link set p1 down; ip link set p1 name other; ip link set other up");
    eventually("the switch follows the new name", || is_silenced("other"));
    arppath("port remove p2");
    sh("ip link set p2 up");
    eventually("the machine speaks on a former port", || !is_silenced("p2"));
    assert!(is_silenced("p3"));
    agent.stop(nix::sys::signal::Signal::SIGKILL);
    eventually("and when the agent has died", || !is_silenced("p3"));
}

on_both_hooks!(
    the_machine_hears_nothing,
    the_machine_says_nothing,
    the_silence_follows_a_new_name_and_ends_with_the_port,
);
