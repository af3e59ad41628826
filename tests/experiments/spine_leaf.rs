//! TCP flows between the leaves of `spine-leaf:4,4,20`, on 10 Mb/s links.

use std::time::Duration;

use arppath_topology::Topology;

use crate::chart::mean;
use crate::ns3::{Arrival, Network};
use crate::options::{Options, in_parallel};
use crate::results::Results;
use crate::scheme::Scheme;

const RATE: u64 = 10_000_000;
const UPLINKS: f64 = 16.0;
const HOSTS: usize = 80;
const HOSTS_PER_LEAF: usize = 20;
const CLASSES: [(&str, std::ops::Range<u64>); 3] =
    [("mice", 0..10_000), ("rest", 10_000..10_000_001), ("elephants", 10_000_001..u64::MAX)];

/// Flow sizes in bytes, each with the share of flows that are no larger. They are from Alizadeh and
/// others (2010) and Greenberg and others (2009), as tabulated in TritonNetworking/opera-sim.
#[rustfmt::skip]
const WORKLOADS: [(&str, &[(f64, f64)]); 2] = [
    ("Web Search", &[
        (4e3, 0.0), (5_971., 0.0770), (8_722., 0.1525), (18_614., 0.1951), (27_563., 0.3), (44_871., 0.4279),
        (77_113., 0.5328), (193_593., 0.6016), (620_119., 0.6967), (1_933_313., 0.8016), (3_147_330., 0.8607),
        (4_853_634., 0.9033), (6_901_099., 0.9426), (9_812_271., 0.9721), (15_759_080., 0.9852), (28_589_215., 1.0),
    ]),
    ("Data Mining", &[
        (100., 0.0), (180., 0.085), (250., 0.14), (560., 0.33), (900., 0.47), (1_100., 0.55), (1_870., 0.65),
        (3_160., 0.7), (1e4, 0.8), (100_001., 0.874), (4e5, 0.9), (1.85e6, 0.95), (1e7, 0.97), (3e7, 0.98),
        (1e8, 0.99), (2.5e8, 0.995), (1e9, 1.0),
    ]),
];

struct Flow {
    hosts: [usize; 2],
    start: u64,
    bytes: u64,
}

/// Flows start at random times. Their sizes are evenly spaced quantiles, so that even a short run
/// has the load that it should.
fn traffic(
    sizes: &[(f64, f64)],
    load: f64,
    window: Duration,
    longest: f64,
    seed: u64,
) -> Vec<Flow> {
    let quantiles = |count: usize| {
        (0..count).map(move |index| {
            let share = (index as f64 + 0.5) / count as f64;
            let [(low, below), (high, above)] =
                *sizes.array_windows().find(|pair| share <= pair[1].1).unwrap();
            (low + (high - low) * (share - below) / (above - below)).min(longest)
        })
    };
    let count = load * UPLINKS * RATE as f64 * window.as_secs_f64() / 8.0 / mean(quantiles(10_000));
    let mut random = fastrand::Rng::with_seed(seed);
    let flow = |bytes: f64| {
        let from = random.usize(..HOSTS);
        let to = (from - from % HOSTS_PER_LEAF + random.usize(HOSTS_PER_LEAF..HOSTS)) % HOSTS;
        Flow {
            hosts: [from, to],
            start: 100_000_000 + random.u64(..window.as_nanos() as u64),
            bytes: bytes as u64,
        }
    };
    quantiles(count.round() as usize).map(flow).collect()
}

/// For how long flows start, and the most bytes that one has.
fn extent(options: &Options) -> (Duration, f64) {
    if options.full { (Duration::from_secs(1200), 1e9) } else { (Duration::from_secs(30), 2e7) }
}

fn network(is_rfc826: bool) -> Network {
    let topology = Topology::load("spine-leaf:4,4,20").unwrap();
    Network { topology, host_rate: RATE, link_rate: RATE, delays: vec![1_000; 16], is_rfc826 }
}

impl Flow {
    fn statement(&self) -> String {
        let Self { hosts: [from, to], start, bytes } = self;
        format!("tcp {from} {to} {start} {bytes}")
    }

    /// One that has not finished counts as finishing when the run ends.
    fn seconds(&self, arrival: &Arrival, end: Duration) -> f64 {
        let last = if arrival.bytes < self.bytes { end.as_nanos() as u64 } else { arrival.last };
        (last - self.start) as f64 / 1e9
    }
}

/// ns-3's own hosts, which send an ARP Request back: with empty caches, and with full ones.
pub(crate) fn hosts(options: &Options) -> Results {
    const LOAD: f64 = 60.0;
    /// How long the statement `warm` takes.
    const WARMING: Duration = Duration::from_secs(10);
    let ((window, longest), network) = (extent(options), network(false));
    let cases =
        WORKLOADS.iter().flat_map(|workload| [false, true].map(|is_warm| (workload, is_warm)));
    let jobs: Vec<_> =
        cases.flat_map(|case| options.seeds(5).map(move |seed| (case, seed))).collect();
    let outcomes = in_parallel(&jobs, |&(((_, sizes), is_warm), seed)| {
        let delay = if is_warm { WARMING } else { Duration::ZERO };
        let (mut flows, end) =
            (traffic(sizes, LOAD / 100.0, window, longest, seed), delay + 3 * window);
        flows.iter_mut().for_each(|flow| flow.start += delay.as_nanos() as u64);
        [Scheme::Ecmp, Scheme::ArpPath, Scheme::Multipath].map(|scheme| {
            let lines =
                is_warm.then(|| "warm".into()).into_iter().chain(flows.iter().map(Flow::statement));
            let arrivals = network.run(&options.scenario, scheme, seed, lines, end).flows;
            (scheme, mean(flows.iter().zip(&arrivals).map(|(flow, it)| flow.seconds(it, end))))
        })
    });
    let mut results = Results::default();
    for (&(((workload, _), is_warm), seed), [(_, ecmp), others @ ..]) in jobs.iter().zip(outcomes) {
        let title =
            format!("{workload}, {} caches: time ÷ ECMP's", if is_warm { "warm" } else { "cold" });
        others.into_iter().for_each(|(scheme, time)| {
            results.add(&title, scheme, ("load, %", LOAD), seed, time / ecmp)
        });
    }
    results
}

pub(crate) fn run(options: &Options) -> Results {
    let ((window, longest), network) = (extent(options), network(true));
    let end = 3 * window;
    let loads: &[f64] = if options.full { &[20.0, 40.0, 60.0, 80.0] } else { &[20.0, 40.0, 60.0] };
    let jobs: Vec<_> = WORKLOADS
        .iter()
        .flat_map(|workload| {
            loads
                .iter()
                .flat_map(move |&load| options.seeds(3).map(move |seed| (workload, load, seed)))
        })
        .collect();
    let outcomes = in_parallel(&jobs, |&((_, sizes), load, seed)| {
        let flows = traffic(sizes, load / 100.0, window, longest, seed);
        let run = |scheme| {
            network
                .run(&options.scenario, scheme, seed, flows.iter().map(Flow::statement), end)
                .flows
        };
        (Scheme::ALL.map(run), flows)
    });

    let mut results = Results::default();
    for (&((workload, _), load, seed), (arrivals, flows)) in jobs.iter().zip(outcomes) {
        let mut add = |title: &str, series: &str, value| {
            results.add(&format!("{workload}: {title}"), series, ("load, %", load), seed, value)
        };
        let seconds = |(flow, it): (&Flow, &Arrival)| flow.seconds(it, end);
        let overall =
            arrivals.each_ref().map(|arrivals| mean(flows.iter().zip(arrivals).map(seconds)));
        for scheme in [Scheme::ArpPath, Scheme::Multipath] {
            let ratio = overall[scheme as usize] / overall[Scheme::Ecmp as usize];
            add("mean time ÷ ECMP's", &scheme.to_string(), ratio);
        }
        for ((scheme, arrivals), overall) in
            Scheme::ALL.map(|it| it.to_string()).iter().zip(&arrivals).zip(overall)
        {
            let pairs = || flows.iter().zip(arrivals);
            add("mean time, s", scheme, overall);
            add(
                "unfinished flows, %",
                scheme,
                mean(pairs().map(|(flow, it)| 100.0 * f64::from(it.bytes < flow.bytes))),
            );
            let class = |sizes: &std::ops::Range<u64>| {
                Vec::from_iter(pairs().filter(|it| sizes.contains(&it.0.bytes)))
            };
            for (name, sizes) in &CLASSES {
                add(
                    &format!("time of {name}, s"),
                    scheme,
                    mean(class(sizes).into_iter().map(seconds)),
                );
            }
            for (name, sizes) in &CLASSES {
                add(
                    &format!("{name}, Mb/s each"),
                    scheme,
                    mean(class(sizes).into_iter().map(|it| 8e-6 * it.1.bytes as f64 / seconds(it))),
                );
            }
        }
    }
    results
}
