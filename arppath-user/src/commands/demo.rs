//! `arppath demo`.

use std::time::Duration;
use std::{env, io, thread};

use anyhow::{Context, Result, bail};
use arppath_lab::{HostPlan, Lab, Plug, Stream, Switching};
use arppath_net::Netns;
use arppath_topology::Topology;

use super::output::say;
use super::{checks, lab};
use crate::api::{PathRow, Request};
use crate::config::HookChoice;
use crate::privileges;

const PICTURE: &str = "
    h1 --- s1 ------- s2 --- h2
            |         |
            |         |
    h4 --- s4 ------- s3 --- h3";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where the switches attach
    #[arg(long, default_value = "xdp", hide_possible_values = true, value_name = "xdp|tc")]
    hook: HookChoice,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    privileges::for_lab()?;
    // From here on nothing is visible to the machine, and nothing outlives us, even after a kill.
    Netns::isolate().context("cannot make private namespaces")?;
    let xdp = args.hook == HookChoice::Xdp;
    say!(
        "Four switches in a loop, on {}, with no spanning tree:\n{PICTURE}",
        if xdp { "XDP" } else { "tc" }
    )?;
    let switching = Switching::Arppath {
        program: env::current_exe()?,
        xdp,
        flags: Vec::new(),
        grpc: false,
        detach: false,
    };
    let lab = lab::build("demo", &Topology::load("ring:4")?, 1500, &switching)?;
    let shown = show(&lab);
    lab::down(lab).and(shown)?;
    Ok(say!("\nCleaned up. For a network that stays: arppath lab up ring:8")?)
}

fn show(lab: &Lab) -> Result<()> {
    let (from, to) = (&lab.plan.hosts[0], &lab.plan.hosts[2]);
    let (client, server, address) =
        (lab.netns(&from.name)?, lab.netns(&to.name)?, to.ipv4.to_string());

    say!("\n== h1 pings h3. Its ARP Request races both ways round, and the winner sets the path.")?;
    checks::run_on(lab, from, "ping", &["-c", "3", "-i", "0.2", "-w", "10", &address])?;

    say!("\n== The learned paths")?;
    let path = show_path(lab, from, to)?;
    show_path(lab, to, from)?;

    say!("\n== TCP from h1 to h3")?;
    match checks::iperf(lab, [from, to], 2) {
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|it| it.kind() == io::ErrorKind::NotFound) =>
        {
            say!("(left out: install iperf3 to see this)")?
        }
        outcome => outcome?,
    }

    let cut = &path[path.len() - 2];
    say!("\n== Cutting the link {}-{}, under 5,000 datagrams a second", cut[0].node, cut[1].node)?;
    let stream = Stream::new(&client, &server, to.ipv4.into(), Duration::from_micros(150))?;
    let (delivery, result) = stream.across(|| {
        thread::sleep(Duration::from_millis(100));
        lab.set_link(cut, false)
    })?;
    result?;
    let outage = delivery.outage().context("the path was not repaired")?.as_secs_f64() * 1000.0;
    say!(
        "outage {outage:.1} ms; {} of {} datagrams lost, {} duplicated",
        delivery.lost(),
        delivery.sent(),
        delivery.duplicated
    )?;
    show_path(lab, from, to).map(drop)
}

/// Follows the switches' tables, prints the way, and returns its cables.
fn show_path(lab: &Lab, from: &HostPlan, to: &HostPlan) -> Result<Vec<[Plug; 2]>> {
    let (mut node, mut cables) = (from.switch.clone(), Vec::new());
    while node != to.name {
        let rows: Vec<PathRow> = lab::target(&lab.plan, &node).ask(&Request::Table)?;
        let port = rows.into_iter().find(|row| row.mac == to.mac).and_then(|row| row.port);
        let cable = lab
            .plan
            .ports(&node)
            .find(|(near, _)| near.port.map(u16::from) == port)
            .map(|(near, far)| [near.clone(), far.clone()]);
        let Some(cable) = cable.filter(|_| cables.len() < lab.plan.switches.len()) else {
            bail!("{node} has no path to {}", to.name)
        };
        node.clone_from(&cable[1].node);
        cables.push(cable);
    }
    let hops: String = cables
        .iter()
        .map(|[near, _]| format!(" -> {} (out {})", near.node, near.interface))
        .collect();
    say!("{}{hops} -> {}", from.name, to.name)?;
    Ok(cables)
}
