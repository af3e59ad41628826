//! How long a switch takes to start, and what it takes while idle.

use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::Signal;

use crate::Options;
use crate::samples::Samples;
use crate::support::{Fabric, Hook};

pub(crate) fn run(options: &Options) {
    let mut samples = Samples::default();
    for hook in [Hook::Tc, Hook::Xdp] {
        for ports in [4, 24] {
            let fabric = Fabric::bare("lab", hook, &format!("spine-leaf:1,1,{}", ports - 1));
            for _ in 0..options.rounds {
                let started = Instant::now();
                let mut agent = fabric.start("s2", &format!("--hook {hook}"));
                samples.add(
                    format!("Ready with {ports} ports, ms"),
                    hook,
                    started.elapsed().as_secs_f64() * 1e3,
                );
                // Long enough for a whole sweep.
                thread::sleep(Duration::from_millis(1500));
                let status =
                    fs::read_to_string(format!("/proc/{}/status", agent.child.id())).unwrap();
                let resident = status
                    .lines()
                    .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
                samples.add(
                    format!("Resident with {ports} ports, MB"),
                    hook,
                    resident.unwrap().parse::<f64>().unwrap() * 1.024e-3,
                );
                agent.stop(Signal::SIGTERM);
            }
        }
        let started = Instant::now();
        let fabric = Fabric::named("lab", &format!("torus:10,10 --hook {hook}"));
        samples.add("A lab of 100 switches is up, s", hook, started.elapsed().as_secs_f64());
        fabric.hosts()[1..].iter().for_each(|host| fabric.ping("h1", host));
    }
    samples.print("Footprint");
}
