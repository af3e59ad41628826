//! Bundles and multipath: what they carry, what a cut costs, and what they cost a frame.

use std::thread;
use std::time::Duration;

use arppath_lab::Switching;
use arppath_topology::Topology;
use tempfile::NamedTempFile;

use crate::cable;
use crate::forwarding::{TURNS, arppath_on, iperf_between, line, send_for};
use crate::options::Options;
use crate::repair::{kernel_notice, millis};
use crate::samples::{Samples, hook_name};
use crate::support::datagram::{Datagram, UDP};
use crate::support::ways::parallel;
use crate::support::{Fabric, Hook};

const HOOKS: [Hook; 2] = [Hook::Tc, Hook::Xdp];
/// What TCP gets of one link of 50 Mb/s: 1,448 bytes of each 1,514.
const LINK: f64 = 50e6 * 1448.0 / 1514.0;

pub(crate) fn run(options: &Options) {
    throughput(options);
    cuts(options);
    small_frames(options);
}

fn path(file: &NamedTempFile) -> String {
    file.path().display().to_string()
}

/// The links between switches are shaped, and the hosts' own are not.
fn shaped(topology: &str, flags: &str) -> Fabric {
    let mut topology = Topology::load(topology).unwrap();
    topology.links.iter_mut().for_each(|link| link.rate = Some("50mbit".parse().unwrap()));
    let fabric = Fabric::custom("lab", &topology, &arppath_on(Hook::Tc, flags));
    fabric.await_ring();
    fabric
}

fn throughput(options: &Options) {
    let (mut samples, cables) = (Samples::default(), parallel(2, 4, 4));
    let spines = String::from("spine-leaf:4,2,4");
    for (row, topology, flags) in [
        ("Four cables, no settings", path(&cables), ""),
        ("Four cables, `--multipath`", path(&cables), "--multipath"),
        ("Four spines, no settings", spines.clone(), ""),
        ("Four spines, `--multipath`", spines, "--multipath"),
    ] {
        let fabric = shaped(&topology, flags);
        let pairs = [["h1", "h5"], ["h2", "h6"], ["h3", "h7"], ["h4", "h8"]];
        pairs.iter().for_each(|[from, to]| fabric.ping(from, to));
        for _ in 0..options.rounds {
            let many = iperf_between(&fabric, pairs[0], "--time 5 --parallel 32");
            samples.add(row, "One pair, 32 flows", many / LINK / 4.0);
            samples.add(
                row,
                "Four warm pairs, a flow each",
                together(&fabric, &pairs) / LINK / 4.0,
            );
        }
    }
    // These meet only on the links down to the last leaf, which no sender's own switch sees.
    let fabric = shaped("spine-leaf:4,5,4", "--multipath");
    let pairs = [["h1", "h17"], ["h5", "h18"], ["h9", "h19"], ["h13", "h20"]];
    pairs.iter().for_each(|[from, to]| fabric.ping(from, to));
    for _ in 0..options.rounds {
        let row = "Four spines, `--multipath`, from four leaves to one";
        samples.add(row, "Four warm pairs, a flow each", together(&fabric, &pairs) / LINK / 4.0);
    }
    samples.print("TCP, as a share of four links of 50 Mb/s");
}

/// Bits a second, added up, from the very start.
fn together(fabric: &Fabric, pairs: &[[&str; 2]]) -> f64 {
    thread::scope(|scope| {
        let start = |&pair| scope.spawn(move || iperf_between(fabric, pair, "--time 8"));
        Vec::from_iter(pairs.iter().map(start)).into_iter().map(|it| it.join().unwrap()).sum()
    })
}

fn cuts(options: &Options) {
    let (mut samples, cables) = (Samples::default(), parallel(2, 4, 1));
    for hook in HOOKS {
        for (row, arguments, hop) in [
            ("A member of a bundle", path(&cables), 0),
            ("From a leaf to a spine, `--multipath`", "spine-leaf:4,2,1 -- --multipath".into(), 0),
            ("From a spine to a leaf, `--multipath`", "spine-leaf:4,2,1 -- --multipath".into(), 1),
        ] {
            let fabric = Fabric::named("lab", &format!("--hook {hook} {arguments}"));
            for _ in 0..3 * options.rounds {
                if arguments.contains("multipath") {
                    fabric.await_next_hops(["h1", "h2"], 4);
                }
                let cut = || {
                    let cable = fabric.cables_in_use("h1").remove(hop);
                    fabric.lab.set_link(&cable, false).map(|()| cable).unwrap()
                };
                let stream = fabric.stream("h1", "h2", Duration::from_micros(100));
                let (delivery, cable) = stream.across(cut).unwrap();
                samples.add(row, hook_name(hook), delivery.outage().map_or(f64::INFINITY, millis));
                fabric.lab.set_link(&cable, true).unwrap();
                fabric.await_ring();
                let notice = millis(kernel_notice(&fabric, &cable));
                samples.add("The kernel sets a link down and says so", hook_name(hook), notice);
            }
        }
    }
    samples.print("Outage after a cut, ms");
}

fn small_frames(options: &Options) {
    const APART: &str = "Cable, loaded once for each switch";
    let (mut samples, doubled) = (Samples::default(), parallel(8, 2, 1));
    let doubled = Topology::load(&path(&doubled)).unwrap();
    // New lines for each round, as in `forwarding::run`.
    for hook in (0..options.rounds).flat_map(|_| HOOKS) {
        let contestants = [
            ("Cable", line(8, ""), Switching::Bare { xdp: hook == Hook::Xdp }),
            (APART, line(8, ""), Switching::Bare { xdp: hook == Hook::Xdp }),
            ("No settings", line(8, ""), arppath_on(hook, "")),
            ("`--multipath`", line(8, ""), arppath_on(hook, "--multipath")),
            (
                "`--multipath`, two cables for each link",
                doubled.clone(),
                arppath_on(hook, "--multipath"),
            ),
        ];
        let mut turns: Vec<_> = (contestants.iter().enumerate())
            .map(|(index, (name, topology, how))| {
                (name, Fabric::custom(&format!("l{index}"), topology, how))
            })
            .collect();
        let _cable = cable::attach(&turns[0].1, hook, &options.cable).unwrap();
        let _cables = cable::attach_apart(&turns[1].1, hook, &options.cable).unwrap();
        turns.iter().for_each(|(_, fabric)| fabric.ping("h1", "h2"));
        [1, 2].into_iter().for_each(|ways| turns[ways + 2].1.await_next_hops(["h1", "h2"], ways));
        for _ in 0..TURNS {
            for (name, fabric) in &turns {
                // The receiver drops it at once, for its checksum.
                let frame = Datagram {
                    macs: ["h1", "h2"].map(|it| fabric.mac(it)),
                    ..Datagram::to_port(false, UDP, 9)
                };
                let rate = send_for(
                    fabric,
                    ["h1", "h2"],
                    0,
                    &[frame.short_frame()],
                    Duration::from_millis(60),
                );
                samples.add(name, hook_name(hook), rate / 1e3);
            }
            turns.reverse();
        }
    }
    for name in [APART, "No settings", "`--multipath`", "`--multipath`, two cables for each link"] {
        samples.add_ratio(name, "Cable");
    }
    samples.print("64-byte frames over eight switches, thousands a second");
}
