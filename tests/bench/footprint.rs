//! How long a switch takes to start, and what it takes while idle.

use std::thread;
use std::time::{Duration, Instant};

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
                samples.add(
                    format!("Resident with {ports} ports, MB"),
                    hook,
                    agent.megabytes("VmRSS:"),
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
