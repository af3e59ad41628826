//! Outages on a ring of eight, beside RSTP in Open vSwitch.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{hint, thread};

use arppath_lab::{Delivery, Plug};
use arppath_topology::Topology;
use nix::sys::signal::Signal;

use crate::forwarding::build_on;
use crate::options::Options;
use crate::samples::Samples;
use crate::support::faults::ring_with_wires;
use crate::support::frames::{arp_request, mac, numbered};
use crate::support::{ARPPATH, Background, Fabric, Hook, eventually, tcp_pair, transfer};

const RSTP: &str = "Open vSwitch RSTP";
const HOOKS: [Hook; 2] = [Hook::Tc, Hook::Xdp];

#[derive(Default)]
struct Results {
    outages: Samples,
    duplicates: BTreeMap<String, usize>,
}

impl Results {
    /// Streams from h1 to h5 across a fault, which is given the cables in use.
    fn measure<T>(
        &mut self,
        row: &str,
        column: &str,
        fabric: &Fabric,
        fault: impl FnOnce(Vec<[Plug; 2]>) -> T,
    ) -> T {
        // h5 speaks, as a host that answers would, so that every kind of switch knows where it is.
        fabric.ping("h1", "h5");
        let stream = fabric.stream("h1", "h5", Duration::from_micros(100));
        let (delivery, result): (Delivery, T) =
            stream.across(|| fault(fabric.cables_in_use("h1"))).unwrap();
        self.outages.add(row, column, delivery.outage().map_or(f64::INFINITY, millis));
        *self.duplicates.entry(column.into()).or_default() += delivery.duplicated;
        result
    }
}

pub(crate) fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn ovs(fabric: &Fabric, command: &str) -> String {
    fabric.sh("s1", &format!("OVS_RUNDIR=/run/arppath/labs/{} {command}", fabric.lab.plan.name))
}

/// Waits until the ring is whole again.
fn settle(fabric: &Fabric) {
    if fabric.lab.plan.hook.is_some() || fabric.lab.plan.switching == "none" {
        return fabric.await_ring();
    }
    eventually("RSTP blocks just one port", || {
        let report = ovs(fabric, "ovs-appctl rstp/show");
        report.matches("Alternate").count() == 1
            && report.matches("Discarding").count() == 1
            && !report.contains("Learning")
    });
    // RSTP sends few BPDUs a second, and would be slowed by those that the last change used up.
    thread::sleep(Duration::from_secs(3));
}

pub(crate) fn run(options: &Options) {
    let mut results = Results::default();
    cuts(options, &mut results);
    silent_failures(options, &mut results);
    results.outages.print("Outage, ms");
    println!("\nDatagrams that arrived twice: {:?}", results.duplicates);
}

fn cuts(options: &Options, results: &mut Results) {
    let builds = [("arppath", ARPPATH.as_ref())]
        .into_iter()
        .chain(options.against.as_deref().map(|it| ("other", it)));
    let ring = |(name, program), hook| {
        let (ring, switching) = (Topology::load("ring:8").unwrap(), build_on(program, hook, ""));
        (format!("{name} {hook}"), Fabric::custom(&format!("{name}-{hook}"), &ring, &switching))
    };
    let ours: Vec<_> = builds.flat_map(|build| HOOKS.map(|hook| ring(build, hook))).collect();
    let peer = (RSTP.to_owned(), Fabric::named("ovs", "ring:8 --switch ovs"));
    for round in 0..u64::from(options.rounds) {
        eprintln!("cuts, round {} of {}", round + 1, options.rounds);
        for (name, fabric) in ours.iter().chain([&peer]) {
            // Each link of the path in turn, at its near end and at its far end.
            let choose = |path: Vec<[Plug; 2]>, turn: u64| {
                let mut cable = path[turn as usize % path.len()].clone();
                cable.rotate_left((turn / 4 % 2) as usize);
                fabric.lab.set_link(&cable, false).unwrap();
                cable
            };
            for turn in 0..8 {
                let cut = results.measure("Link cut", name, fabric, |path| choose(path, turn));
                fabric.lab.set_link(&cut, true).unwrap();
                settle(fabric);
            }
            let second =
                results.measure("Two cuts 100 ms apart, the longer", name, fabric, |path| {
                    let (started, first) = (Instant::now(), choose(path, round));
                    let detour = fabric.cables_in_use("h1");
                    // A ring with two cuts is two networks, so the first must be mended by then.
                    fabric.lab.set_link(&first, true).unwrap();
                    thread::sleep(Duration::from_millis(100).saturating_sub(started.elapsed()));
                    let detour =
                        if detour.len() == 4 { detour } else { fabric.cables_in_use("h1") };
                    choose(detour, round)
                });
            fabric.lab.set_link(&second, true).unwrap();
            settle(fabric);
        }
        for (name, fabric) in &ours {
            results.outages.add(
                "The kernel sets a link down and says so",
                name,
                millis(kernel_notice(fabric, &fabric.cable("s3", "s4"))),
            );
            let cut_last_link = |fabric: &Fabric| {
                let cut = fabric.path("h1", "h5").pop().unwrap();
                fabric.lab.set_link(&cut, false).map(|()| cut).unwrap()
            };
            let row = "Link cut, while the sender also scans";
            let cut = fabric.while_scanning("h1", || {
                results.measure(row, name, fabric, |_| cut_last_link(fabric))
            });
            fabric.lab.set_link(&cut, true).unwrap();
            settle(fabric);
            results.outages.add(
                "Link cut, the last of 1,000 destinations",
                name,
                millis(fabric.heal_many(1000)),
            );
            let [first, second] = [0, 1].map(|index| mac(10_000 + 2 * round + index));
            for (row, address, words) in [
                ("Host moves and broadcasts", first, arp_request(first)),
                ("Host moves and sends a unicast", second, numbered(fabric.mac("h1"), second, 3)),
            ] {
                results.outages.add(
                    row,
                    name,
                    millis(fabric.move_host(["h1", "h3", "h6"], address, &words)),
                );
            }
        }
    }
}

/// The call returns just after the kernel has sent its event.
pub(crate) fn kernel_notice(fabric: &Fabric, cable: &[Plug; 2]) -> Duration {
    let network = arppath_net::Network::new(fabric.netns(&cable[0].node)).unwrap();
    let (index, started) = (network.get(&cable[0].interface).unwrap().index, Instant::now());
    network.set_up(index, false).unwrap();
    let took = started.elapsed();
    fabric.lab.set_link(cable, true).unwrap();
    settle(fabric);
    took
}

fn silent_failures(options: &Options, results: &mut Results) {
    let file = ring_with_wires();
    let peer = Fabric::named("ovs", &format!("{} --switch ovs", file.path().display()));
    for wire in ["w1", "w2"] {
        ovs(&peer, &format!("ovs-vsctl del-br {wire}"));
        peer.make_wire(wire);
    }
    for (timers, flags) in [("default timers", ""), ("5 ms Hellos", "--hello-interval 5ms")] {
        // One hook at a time, since two rings on 5 ms Hellos would keep two cores busy.
        for hook in HOOKS {
            let (fabric, mut switches) = Fabric::wired("lab", hook, flags);
            let name = format!("arppath {hook}");
            for round in 1..=options.rounds {
                eprintln!(
                    "silent failures on {hook} with {timers}, round {round} of {}",
                    options.rounds
                );
                lose_frames(results, timers, &name, &fabric);
                kill_a_switch(
                    results,
                    timers,
                    &name,
                    &fabric,
                    &mut switches,
                    &format!("--hook {hook} {flags}"),
                );
                if flags.is_empty() && hook == Hook::Tc {
                    lose_frames(results, timers, RSTP, &peer);
                }
            }
        }
    }
}

fn lose_frames(results: &mut Results, timers: &str, name: &str, fabric: &Fabric) {
    for (row, directions) in [("Silent failure", 2), ("One-way failure", 1)] {
        settle(fabric);
        let lossy = results.measure(&format!("{row}, {timers}"), name, fabric, |path| {
            fabric.fail_silently(&path, directions)
        });
        lossy.iter().for_each(|plug| fabric.set_lossy(plug, false));
    }
}

fn kill_a_switch(
    results: &mut Results,
    timers: &str,
    name: &str,
    fabric: &Fabric,
    switches: &mut BTreeMap<String, Background>,
    flags: &str,
) {
    settle(fabric);
    let victim = results.measure(&format!("Dead switch, {timers}"), name, fabric, |path| {
        let victim = path[0][1].node.clone();
        switches.get_mut(&victim).unwrap().stop(Signal::SIGKILL);
        victim
    });
    switches.insert(victim.clone(), fabric.start(&victim, flags));
}

/// A stream and a TCP transfer cross a torus for a minute, while four threads a core spin.
pub(crate) fn overload() {
    let mut samples = Samples::default();
    for hook in HOOKS {
        eprintln!("a minute of overload on {hook}");
        let fabric = Fabric::named("lab", &format!("torus:3,3 --hook {hook}"));
        let (stream, done) =
            (fabric.stream("h1", "h5", Duration::from_millis(1)), AtomicBool::new(false));
        let changes = || -> usize {
            fabric
                .lab
                .plan
                .switches
                .iter()
                .map(|it| {
                    std::fs::read_to_string(fabric.lab.log(&it.name)).unwrap().lines().count()
                })
                .sum()
        };
        let (before, started) = (changes(), Instant::now());
        let load = || {
            thread::scope(|scope| {
                for _ in 0..4 * thread::available_parallelism().unwrap().get() {
                    scope.spawn(|| {
                        while !done.load(Ordering::Relaxed) && started.elapsed().as_secs() < 90 {
                            hint::spin_loop()
                        }
                    });
                }
                let connection =
                    tcp_pair(&fabric.netns("h2"), &fabric.netns("h9"), fabric.ip("h9"));
                let blocks = transfer(connection, |_| started.elapsed().as_secs() < 60);
                done.store(true, Ordering::Relaxed);
                blocks
            })
        };
        let (delivery, blocks) = stream.across(load).unwrap();
        for (row, count) in [
            ("Datagrams sent", delivery.sent()),
            ("Datagrams lost", delivery.lost()),
            ("Datagrams duplicated", delivery.duplicated),
            ("TCP megabytes, all checked", blocks / 16),
            ("Port state changes", changes() - before),
            ("Loops broken", fabric.repairs("loops_broken") as usize),
        ] {
            samples.add(row, hook, count as f64);
        }
    }
    samples.print("A minute of overload");
}
