//! Switches that run P4 programs.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use super::{ARPPATH, Fabric, words};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// The JSON of a shipped example, or of a program for tests.
pub(crate) fn program(name: &str) -> String {
    let places = ["integrations", "tests"].map(|folder| format!("{ROOT}/{folder}/p4/{name}.json"));
    places.into_iter().find(|it| std::fs::exists(it).unwrap()).unwrap()
}

pub(crate) fn feed(command: &mut Command, input: &[u8]) -> Output {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    })
}

/// What `arppath p4 cli` prints for commands that must all succeed.
#[track_caller]
pub(crate) fn cli(flags: &str, commands: &str) -> String {
    let output = feed(&mut words(ARPPATH, &format!("p4 cli {flags}")), commands.as_bytes());
    assert!(output.status.success(), "{commands}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// For each switch of a line, the commands that have `router.p4` take h1's and h2's packets through tunnels.
pub(crate) fn tunnel_commands(fabric: &Fabric) -> Vec<(String, String)> {
    let plan = &fabric.lab.plan;
    let last = plan.switches.len() - 1;
    let commands = |at: usize| {
        let toward = |(host, id, [first, end], next): (&str, u8, [usize; 2], usize)| {
            let neighbour = if at == end { host } else { &plan.switches[next].name };
            let (ip, mac, port) = (
                fabric.ip(host),
                fabric.mac(host),
                fabric.cable(&plan.switches[at].name, neighbour)[0].port.unwrap(),
            );
            match at {
                _ if at == first => format!("table_add routes enter {ip}/32 => {id} {port}\n"),
                _ if at == end => format!("table_add tunnels leave {id} => {mac} {port}\n"),
                _ => format!("table_add tunnels pass {id} => {port}\n"),
            }
        };
        [("h2", 2, [0, last], at + 1), ("h1", 1, [last, 0], at.wrapping_sub(1))]
            .map(toward)
            .concat()
    };
    (0..=last).map(|at| (plan.switches[at].name.clone(), commands(at))).collect()
}

/// Gives those to a lab of arppath, and tells each host the other's address.
pub(crate) fn fill_tunnels(fabric: &Fabric) {
    for (switch, commands) in tunnel_commands(fabric) {
        cli(&format!("--name {}", fabric.lab.plan.full_name(&switch)), &commands);
    }
    introduce(fabric);
}

/// A router passes no ARP.
pub(crate) fn introduce(fabric: &Fabric) {
    for (host, other) in [("h1", "h2"), ("h2", "h1")] {
        let (ip, mac) = (fabric.ip(other), fabric.mac(other));
        fabric.sh(host, &format!("ip neigh replace {ip} lladdr {mac} dev eth0"));
    }
}
