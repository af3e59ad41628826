//! `arppath sim`.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use arppath_sim::{Options, Report, Sabotage, Scenario, Search, Violation};
use serde::Serialize;

use super::output::{self, Progress, say};
use super::pcapng::{Direction, Pcapng};
use crate::config::Time;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A generator such as ring:8, or a TOML, GML or GraphML file
    topology: String,
    #[command(flatten)]
    division: super::lab::Division,
    /// Decides the delays, the traffic and the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Try this many seeds, counting up, until one fails
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// Go on after a seed fails, and list all that do
    #[arg(long)]
    keep_going: bool,
    /// How long the faults go on, in simulated time
    #[arg(long, value_name = "TIME", default_value = "3s")]
    duration: Time<1, 600_000>,
    /// Add this many ordinary switches and hubs, in places that the seed decides
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=16))]
    ordinary_switches: u8,
    /// Give some links one or two more cables
    #[arg(long)]
    bundles: bool,
    /// Turn multipath on: at every switch in half of the runs, and at some in the others
    #[arg(long)]
    multipath: bool,
    /// Cut the first run that fails down to the faults and frames that it takes
    #[arg(long)]
    shrink: bool,
    /// Draw no faults, and try every choice of up to this many faults, losses and delays
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(..=4))]
    #[arg(conflicts_with_all = ["runs", "keep_going", "duration", "ordinary_switches", "shrink", "pcap"])]
    exhaustive: Option<u8>,
    /// Write every frame on every cable to a pcapng file
    #[arg(long, value_name = "FILE", conflicts_with = "runs")]
    pcap: Option<PathBuf>,
    /// Break a rule on purpose, to see the checker catch it
    #[arg(long, value_name = "RULE")]
    sabotage: Option<Rule>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Rule {
    /// Let every copy of a flood win
    Lock,
    /// Let every reply overwrite a route, so that replies can cross
    Replies,
    /// Let ports with no settings take any tag and any address
    Isolation,
}

/// The runs added up, with the first failure in full.
#[derive(Default, Serialize)]
struct Summary {
    runs: u64,
    failed_seeds: Vec<u64>,
    #[serde(flatten)]
    total: Report,
}

impl Summary {
    fn add(&mut self, report: Report) {
        let total = &mut self.total;
        self.runs += 1;
        total.excused += report.excused;
        total.events += report.events;
        total.frames_sent += report.frames_sent;
        total.frames_delivered += report.frames_delivered;
        total.control_frames += report.control_frames;
        for (sums, counts) in [(&mut total.faults, report.faults), (&mut total.drops, report.drops)]
        {
            counts.into_iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
        }
        self.failed_seeds.extend(report.violation.is_some().then_some(report.seed));
        if self.runs == 1 || (report.violation.is_some() && total.violation.is_none()) {
            (total.seed, total.violation) = (report.seed, report.violation);
        }
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let topology = args.division.load(&args.topology)?;
    let sabotage = args.sabotage.map(|rule| match rule {
        Rule::Lock => Sabotage::NoLock,
        Rule::Replies => Sabotage::RepliesOverwrite,
        Rule::Isolation => Sabotage::TrustsHosts,
    });
    let scenario =
        Scenario { topology: &topology, seed: args.seed, duration: args.duration.0, sabotage };
    let mut options = Options::default();
    (options.bundles, options.multipath) = (args.bundles, args.multipath);
    if let Some(departures) = args.exhaustive {
        return search(&scenario, options, departures, args.json);
    }
    let mut summary = Summary::default();
    (options.ordinary_switches, options.shrink) = (args.ordinary_switches, args.shrink);
    match &args.pcap {
        Some(path) => summary.add(run_with_capture(scenario, options, path)?),
        None => run_many(scenario, options, args, &mut summary),
    }
    if args.json { output::json(&summary) } else { print(&summary) }?;
    match summary.total.violation {
        Some(violation) => bail!(
            "seed {} breaks the promise {:?}: {}",
            summary.total.seed,
            violation.promise,
            violation.detail
        ),
        None => Ok(()),
    }
}

fn search(scenario: &Scenario, options: Options, departures: u8, is_json: bool) -> Result<()> {
    let (switches, hosts) = (scenario.topology.switches.len(), scenario.topology.hosts.len());
    ensure!(
        switches <= 8 && (3..=16).contains(&hosts),
        "--exhaustive takes up to 8 switches and 3 to 16 hosts, and this has {switches} and {hosts}"
    );
    let mut searches = Vec::new();
    for search in scenario.search_with(options, departures) {
        let Search { plot, runs, states, excused, .. } = search;
        if !is_json {
            say!("{:8} {runs} runs, {states} states, {excused} runs excused", format!("{plot}:"))?;
        }
        let has_failed = search.violation.is_some();
        searches.push(search);
        if has_failed {
            break;
        }
    }
    let violation = searches.iter().find_map(|it| Some((it.plot, it.violation.as_ref()?)));
    match violation {
        _ if is_json => {
            output::json(&serde_json::json!({ "departures": departures, "plots": searches }))
        }
        Some((_, violation)) => say!("\ntrace, in seconds:\n{}", violation.trace.join("\n")),
        None => say!("every promise held"),
    }?;
    let Some((plot, Violation { promise, detail, .. })) = violation else { return Ok(()) };
    bail!("the plot {plot:?} breaks the promise {promise:?}: {detail}")
}

fn run_with_capture(scenario: Scenario, options: Options, path: &Path) -> Result<Report> {
    ensure!(path != Path::new("-"), "--pcap needs a file, since the report takes standard output");
    let (mut file, mut written) = (Pcapng::create(path)?, Ok(()));
    let report = scenario.run_with(
        options,
        Some(&mut |time, interface, frame| {
            if written.is_ok() {
                written = file.write(time, interface, Direction::Outbound, frame, None);
            }
        }),
    );
    written.and_then(|()| Ok(file.flush()?)).map(|()| report)
}

/// Only the first run that fails is shrunk.
fn run_many(first: Scenario, options: Options, args: &Args, summary: &mut Summary) {
    let &Args { runs, keep_going, .. } = args;
    let mut whole = options;
    whole.shrink = false;
    let mut progress = Progress::new();
    first.run_seeds(runs, whole, |report| {
        summary.add(report);
        progress.show("runs", summary.runs as usize, runs as usize);
        let has_ended = summary.total.violation.is_some() && !keep_going;
        if has_ended { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let Summary { total, .. } = summary;
    if options.shrink && total.violation.is_some() {
        total.violation = Scenario { seed: total.seed, ..first }.run_with(options, None).violation;
    }
}

fn print(Summary { runs, failed_seeds, total }: &Summary) -> std::io::Result<()> {
    let list = |counts: &BTreeMap<&str, u64>| {
        counts.iter().map(|(name, count)| format!("{count} {name}")).collect::<Vec<_>>().join(", ")
    };
    say!("runs:    {runs}, with {} events", total.events)?;
    say!(
        "frames:  {} sent by hosts, {} deliveries, {} control",
        total.frames_sent,
        total.frames_delivered,
        total.control_frames
    )?;
    say!("faults:  {}", list(&total.faults))?;
    say!("drops:   {}", list(&total.drops))?;
    if total.excused > 0 {
        say!(
            "excused: {} runs had a passing duplicate or loop where no switch could know better",
            total.excused
        )?;
    }
    match &total.violation {
        None => say!("every promise held"),
        Some(violation) => {
            say!("failed:  seeds {failed_seeds:?}")?;
            say!("\ntrace of seed {}, in seconds:\n{}", total.seed, violation.trace.join("\n"))
        }
    }
}
