//! Throughput and latency over a line of switches, with a host at each end.

use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{mem, thread};

use arppath_lab::Switching;
use arppath_topology::Topology;

use crate::cable;
use crate::options::Options;
use crate::samples::{Samples, median};
use crate::support::frames::numbered;
use crate::support::{self, ARPPATH, Background, Fabric, Hook, PATIENCE, pin_to_cpu, ping};

/// Short measurements in one round. It is even, since every other one goes backwards.
pub(crate) const TURNS: u32 = 10;

pub(crate) fn line(switches: usize, link: &str) -> Topology {
    let mut text = format!("host = [{{ switch = 's1' }}, {{ switch = 's{switches}' }}]\n");
    text.extend((1..=switches).map(|at| format!("[[switch]]\nname = 's{at}'\n")));
    text.extend(
        (1..switches).map(|at| format!("[[link]]\nbetween = ['s{at}', 's{}']\n{link}\n", at + 1)),
    );
    Topology::parse(&text).unwrap()
}

pub(crate) fn arppath_on(hook: Hook, flags: &str) -> Switching {
    build_on(ARPPATH.as_ref(), hook, flags)
}

pub(crate) fn build_on(program: &Path, hook: Hook, flags: &str) -> Switching {
    Switching::Arppath {
        program: program.into(),
        xdp: hook == Hook::Xdp,
        flags: flags.split_whitespace().map(String::from).collect(),
        grpc: false,
        detach: false,
    }
}

/// Each kind of switch in a line of its own. The second result keeps the cables attached.
fn contestants(
    options: &Options,
    switches: usize,
) -> (Vec<(&'static str, Fabric)>, [aya::Ebpf; 2]) {
    let kinds = [
        ("arppath tc", arppath_on(Hook::Tc, "")),
        ("Linux bridge", Switching::Bridge { spanning_tree: false }),
        ("cable tc", Switching::Bare { xdp: false }),
        ("arppath XDP", arppath_on(Hook::Xdp, "")),
        ("cable XDP", Switching::Bare { xdp: true }),
        ("Open vSwitch", Switching::Ovs { spanning_tree: false }),
    ];
    let others = options.against.iter().flat_map(|program| {
        [("other tc", Hook::Tc), ("other XDP", Hook::Xdp)]
            .map(|(name, hook)| (name, build_on(program, hook, "")))
    });
    let all: Vec<_> = kinds
        .into_iter()
        .chain(others)
        .map(|(name, switching)| {
            (name, Fabric::custom(&name.replace(' ', "-"), &line(switches, ""), &switching))
        })
        .collect();
    let cables = [(2, Hook::Tc), (4, Hook::Xdp)]
        .map(|(at, hook)| cable::attach(&all[at].1, hook, &options.cable).unwrap());
    (all, cables)
}

fn print_with_ratios(mut samples: Samples, title: &str) {
    for hook in ["tc", "XDP"] {
        for peer in ["Linux bridge", &format!("cable {hook}"), &format!("other {hook}")] {
            samples.add_ratio(&format!("arppath {hook}"), peer);
        }
    }
    samples.print(title);
}

/// Many short turns, which the machine's noise disturbs less than a few long ones. Each round has new
/// lines, since two with the same switches can differ by a tenth for as long as they live.
pub(crate) fn run(options: &Options) {
    let [mut tcp, mut frames, mut latency] = <[Samples; 3]>::default();
    for switches in [1, 4, 8] {
        let column = format!("{switches} switch{}", if switches == 1 { "" } else { "es" });
        for round in 1..=options.rounds {
            eprintln!("forwarding over {column}, round {round} of {}", options.rounds);
            let (contestants, _cables) = contestants(options, switches);
            let mut turns: Vec<_> =
                contestants.iter().map(|(name, it)| (name, it, short_transfer(it, "h2"))).collect();
            turns.iter().for_each(|(name, it, _)| latency.add(name, &column, round_trip(it)));
            for _ in 0..TURNS {
                for (name, fabric, limit) in &turns {
                    frames.add(name, &column, frame_rate(fabric) / 1e3);
                    tcp.add(name, &column, iperf(fabric, "h2", limit) / 1e9);
                }
                turns.reverse();
            }
        }
    }
    print_with_ratios(tcp, "TCP, Gb/s");
    print_with_ratios(frames, "64-byte frames, thousands a second");
    print_with_ratios(latency, "Ping, µs");
}

pub(crate) fn shaper(options: &Options) {
    let topology = line(4, "rate = '100mbit'");
    let contestants = [
        ("arppath tc", arppath_on(Hook::Tc, "")),
        ("Linux bridge", Switching::Bridge { spanning_tree: false }),
    ]
    .map(|(name, switching)| {
        (name, Fabric::custom(&name.replace(' ', "-"), &topology, &switching))
    });
    let mut samples = Samples::default();
    for _ in 0..options.rounds {
        contestants.iter().for_each(|(name, fabric)| {
            samples.add(name, "4 switches", iperf(fabric, "h2", "--time 3") / 1e6)
        });
    }
    samples.print("TCP through 100 Mb/s shapers, Mb/s");
}

/// A limit for [`iperf`] that takes about a tenth of a second. It has no time under one.
pub(crate) fn short_transfer(fabric: &Fabric, receiver: &str) -> String {
    short_transfer_to(fabric, receiver, &fabric.ip(receiver).to_string())
}

pub(crate) fn short_transfer_to(fabric: &Fabric, node: &str, address: &str) -> String {
    format!("--bytes {:.0}", (iperf_to(fabric, node, address, "--time 1") / 80.0).max(4e6))
}

/// Bits a second, with the sender and the receiver on a core each.
pub(crate) fn iperf(fabric: &Fabric, receiver: &str, limit: &str) -> f64 {
    iperf_to(fabric, receiver, &fabric.ip(receiver).to_string(), limit)
}

/// The same, to an address of any node.
pub(crate) fn iperf_to(fabric: &Fabric, node: &str, address: &str, limit: &str) -> f64 {
    run_iperf(fabric, ["h1", node], &format!("{address} {limit} --affinity 0,1"))
}

/// The same between any two hosts, on any cores.
pub(crate) fn iperf_between(fabric: &Fabric, hosts: [&str; 2], limit: &str) -> f64 {
    run_iperf(fabric, hosts, &format!("{} {limit}", fabric.ip(hosts[1])))
}

fn run_iperf(fabric: &Fabric, nodes: [&str; 2], arguments: &str) -> f64 {
    let [from, to] = nodes.map(|node| fabric.netns(node));
    let mut server =
        Background::start(to.command("iperf3").args(["--server", "--one-off", "--forceflush"]));
    server.await_line("listening");
    let arguments = format!("--client {arguments} --json");
    let report: serde_json::Value =
        serde_json::from_str(&support::run(from.command("iperf3").args(arguments.split(' '))))
            .unwrap();
    report["end"]["sum_received"]["bits_per_second"].as_f64().unwrap()
}

/// Microseconds.
fn round_trip(fabric: &Fabric) -> f64 {
    fabric.ping("h1", "h2");
    let from = fabric.netns("h1");
    let one = |_| ping(&from, fabric.ip("h2"), PATIENCE).unwrap().as_secs_f64() * 1e6;
    median(&from.run(|| (0..500).map(one).collect::<Vec<_>>()).unwrap())
}

pub(crate) fn frame_rate(fabric: &Fabric) -> f64 {
    let frame = numbered(fabric.mac("h2"), fabric.mac("h1"), 0);
    send_for(fabric, ["h1", "h2"], 0, &[frame], Duration::from_millis(60))
}

/// Frames that arrive each second, while one core sends these in turn as fast as it can. In the
/// kernel, that core also runs every switch on the way.
pub(crate) fn blast(fabric: &Fabric, hosts: [&str; 2], cpu: usize, frames: &[Vec<u8>]) -> f64 {
    send_for(fabric, hosts, cpu, frames, Duration::from_millis(300))
}

/// With no `time`, it sends each frame once.
pub(crate) fn send_for(
    fabric: &Fabric,
    [from, to]: [&str; 2],
    cpu: usize,
    frames: &[Vec<u8>],
    time: Duration,
) -> f64 {
    const BATCH: usize = 64;
    let (tap, received) = (fabric.tap(from), || fabric.received(to)["eth0"]);
    let blast = || {
        pin_to_cpu(cpu);
        let mut slices: Vec<_> = frames
            .iter()
            .cycle()
            .take(frames.len().next_multiple_of(BATCH))
            .map(|frame| IoSlice::new(frame))
            .collect();
        // SAFETY: mmsghdr is plain data, for which zero is valid.
        let mut batch: [libc::mmsghdr; BATCH] = unsafe { mem::zeroed() };
        let (before, started, mut next) = (received(), Instant::now(), 0);
        loop {
            for (message, slice) in batch.iter_mut().zip(&mut slices[next..]) {
                (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) =
                    ((&raw mut *slice).cast(), 1);
            }
            next = (next + BATCH) % slices.len();
            // SAFETY: each message points at a frame, which outlives the call.
            unsafe {
                libc::sendmmsg(tap.socket.as_fd().as_raw_fd(), batch.as_mut_ptr(), BATCH as u32, 0)
            };
            if started.elapsed() >= time && (next == 0 || !time.is_zero()) {
                break;
            }
        }
        (received() - before) as f64 / started.elapsed().as_secs_f64()
    };
    thread::scope(|scope| scope.spawn(blast).join().unwrap())
}
