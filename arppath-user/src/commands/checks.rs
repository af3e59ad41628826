//! ping and iperf3 between a lab's hosts.

use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use arppath_lab::{HostPlan, Lab, die_with_parent};

use super::output::say;

/// How many pings are under way at a time.
const AT_ONCE: usize = 32;

/// Starts a program that ends with this one.
fn start(command: &mut Command) -> Result<Child> {
    let program = command.get_program().display().to_string();
    die_with_parent(command).spawn().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow!(error).context(format!("this needs {program}; install it and try again"))
        }
        _ => anyhow!(error).context(format!("cannot run {program}")),
    })
}

pub(super) fn run_on(lab: &Lab, host: &HostPlan, program: &str, arguments: &[&str]) -> Result<()> {
    let status = start(lab.netns(&host.name)?.command(program).args(arguments))?.wait()?;
    ensure!(status.success(), "{program} failed");
    Ok(())
}

/// Has each host ping each other one in its network, and prints the outcome as Mininet does.
pub(super) fn ping_all(lab: &Lab) -> Result<()> {
    let (hosts, mut sent, mut received) = (&lab.plan.hosts, 0, 0);
    for from in hosts {
        let peers: Vec<_> = hosts
            .iter()
            .filter(|to| to.name != from.name && to.networks == from.networks)
            .collect();
        let (netns, mut line) = (lab.netns(&from.name)?, format!("{} ->", from.name));
        for batch in peers.chunks(AT_ONCE) {
            let ping = |to: &&HostPlan| {
                let mut ping = netns.command("ping");
                start(
                    ping.args(["-c", "1", "-W", "2", &to.ipv4.to_string()])
                        .stdout(Stdio::null())
                        .stderr(Stdio::null()),
                )
            };
            for (to, mut ping) in
                batch.iter().zip(batch.iter().map(ping).collect::<Result<Vec<_>>>()?)
            {
                let is_answered = ping.wait()?.success();
                line += &format!(" {}", if is_answered { &to.name } else { "X" });
                (sent, received) = (sent + 1, received + usize::from(is_answered));
            }
        }
        say!("{line}")?;
    }
    let lost = sent - received;
    say!("{}% dropped ({received}/{sent} received)", (100 * lost).div_ceil(sent.max(1)))?;
    ensure!(lost == 0, "{lost} of the pings got no answer");
    Ok(())
}

/// Runs TCP from one host to another.
pub(super) fn iperf(lab: &Lab, [from, to]: [&HostPlan; 2], seconds: u32) -> Result<()> {
    // Not iperf3's own, on which the user may have a server.
    const PORT: &str = "5299";
    ensure!(from.name != to.name, "name two different hosts");
    let netns = lab.netns(&to.name)?;
    let mut server = start(
        netns
            .command("iperf3")
            .args(["-s", "-1", "-p", PORT, "--forceflush"])
            .stdout(Stdio::piped()),
    )?;
    let mut lines = BufReader::new(server.stdout.take().context("iperf3 has no output")?).lines();
    lines
        .find(|line| line.as_ref().is_ok_and(|line| line.contains("listening")))
        .context("iperf3 did not start")??;
    let (address, seconds) = (to.ipv4.to_string(), seconds.to_string());
    run_on(
        lab,
        from,
        "iperf3",
        &["-c", &address, "-p", PORT, "-t", &seconds, "--connect-timeout", "10000"],
    )?;
    Ok(server.wait().map(drop)?)
}
