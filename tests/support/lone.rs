//! One switch whose ports p1, p2... have bare veths q1, q2... for hosts.

use std::path::{Path, PathBuf};
use std::process::Command;

use arppath_net::{Netns, Network};

use super::{ARPPATH, Agent, Background, Hook, Tap, eventually, json, sandbox, sh, words};

pub(crate) const GRPC: &str = "127.0.0.1:9559";
pub(crate) const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/clients");

/// A new sandbox with the cables, whose far ends say nothing of their own.
pub(crate) fn cables(count: u8) {
    sandbox();
    let network = Network::current().unwrap();
    network.set_sysctl("ipv6/conf/default/disable_ipv6", "1").unwrap();
    sh(&format!(
        "ip link set lo up; for n in $(seq {count}); do ip link add p$n type veth peer q$n; ip link set q$n up; done"
    ));
}

/// Starts a switch on the first `count` cables, and waits until they are edge ports.
pub(crate) fn lone_switch(hook: Hook, count: u8, flags: &[&str]) -> Background {
    let mut command = words(ARPPATH, &format!("run --hook {hook} --prepare-peers"));
    let agent = Agent::launch(command.args(flags).args((1..=count).map(|n| format!("-i{n}@p{n}"))));
    eventually("the ports are open", || {
        json("show ports").as_array().unwrap().iter().all(|port| port["state"] == "edge")
    });
    agent
}

pub(crate) fn far_end(port: u8) -> Tap {
    Tap::open(&Netns::current().unwrap(), &format!("q{port}"))
}

/// Something that `cargo xtask test` puts among Cargo's output.
pub(crate) fn installed(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(name);
    assert!(path.exists(), "{} is missing; `cargo xtask test` installs it", path.display());
    path
}

/// A program of one of the Python environments that `cargo xtask test` makes.
pub(crate) fn python_tool(environment: &str, name: &str) -> Command {
    let program = installed(&format!("venv-{environment}/bin/{name}"));
    let mut command = Command::new("timeout");
    // So that one that hangs says where.
    command.args(["--signal=ABRT", "300"]).env("PYTHONFAULTHANDLER", "1");
    command.arg(program).env("ARPPATH", ARPPATH).env("PYTHONPATH", CLIENTS);
    command
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .env("no_proxy", "*")
        .env("no_grpc_proxy", "127.0.0.1");
    command
}

/// A folder with an authority, `server` and `client` that it signed, and a `stranger` that it did not.
pub(crate) fn certificates() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    sh(&format!(
        "cd {}; new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
        $new -subj /CN=ca -keyout ca.key -out ca.pem
        $new -subj /CN=stranger -keyout stranger.key -out stranger.pem
        for name in server client; do
            $new -subj /CN=$name -keyout $name.key -out $name.pem -CA ca.pem -CAkey ca.key \
                -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
        done",
        folder.path().display()
    ));
    folder
}
