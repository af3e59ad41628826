//! What the tests and the benchmark share.

#![allow(dead_code, unused_imports, reason = "each uses a part")]

pub(crate) mod datagram;
mod fabric;
pub(crate) mod faults;
pub(crate) mod frames;
mod host;
pub(crate) mod lone;
pub(crate) mod mininet;
pub(crate) mod openflow;
pub(crate) mod osken;
pub(crate) mod p4;
mod process;
pub(crate) mod program;
pub(crate) mod remote;
pub(crate) mod ways;

use std::convert::Infallible;
use std::time::Duration;

pub(crate) use arppath_user::dataplane::Hook;

pub(crate) use self::fabric::Fabric;
pub(crate) use self::host::{Tap, dhcp_server, ping, tcp_pair, transfer};
pub(crate) use self::process::{
    ARPPATH, Agent, Background, arppath, arppath_fails, json, run, sh, words,
};

/// Longer than anything takes on a machine under load. Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Gives this thread, and all that it starts, namespaces and a `/run` of its own.
pub(crate) fn sandbox() {
    arppath_net::Netns::isolate()
        .expect("kernel tests need root; run them with `cargo xtask test`");
}

/// The flags that pin a switch where [`mount_bpf`] makes room.
pub(crate) const PIN: &str = "--pin --pin-dir /run/bpf/arppath";

pub(crate) fn mount_bpf() {
    sh("mkdir /run/bpf; mount -t bpf bpf /run/bpf");
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let held = arppath_lab::wait_until(PATIENCE, || Ok::<_, Infallible>(condition()));
    assert_eq!(held, Ok(true), "waited in vain until {what}");
}

/// Keeps the calling thread on one of the CPUs that it may use.
pub(crate) fn pin_to_cpu(nth: usize) {
    use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
    let this = nix::unistd::Pid::from_raw(0);
    let allowed = sched_getaffinity(nix::unistd::getpid()).unwrap();
    let cpus: Vec<_> = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).collect();
    let mut one = CpuSet::new();
    one.set(*cpus.get(nth).expect("this needs two CPUs")).unwrap();
    sched_setaffinity(this, &one).unwrap();
}
