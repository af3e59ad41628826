//! Unmodified P4Runtime and gNMI clients. Their side of each test is in `tests/clients`.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::support::lone::*;
use crate::support::*;

/// The command for a function of `with_SCRIPT.py`.
fn client(script: &str, test: &str) -> Command {
    let environment = if matches!(script, "shell" | "pygnmi") { "shell" } else { "finsy" };
    let mut command = python_tool(environment, "python");
    command.arg(format!("{CLIENTS}/with_{script}.py")).arg(test);
    command
}

fn against_a_switch(hook: Hook, client: &mut Command) {
    cables(4);
    let _switch = lone_switch(hook, 4, &["--grpc-server-addr", GRPC]);
    print!("{}", run(client));
}

macro_rules! client_tests {
    ($($name:ident: $script:literal, $test:literal;)*) => {$(
        fn $name(hook: Hook) {
            against_a_switch(hook, &mut client($script, $test));
        }
        on_both_hooks!($name);
    )*};
}

client_tests! {
    finsy_drives_the_switch: "finsy", "tour";
    bad_entries_get_their_codes: "finsy", "refusals";
    controllers_are_elected: "finsy", "arbitration";
    ecmp_keeps_weights_and_flows: "finsy", "ecmp";
    slow_clients_stall_nothing: "finsy", "slow_clients";
    p4runtime_shell_drives_the_switch: "shell", "shell";
    pygnmi_drives_the_switch: "pygnmi", "tour";
    gnmi_reads_as_specified: "pygnmi", "reads";
    gnmi_sets_as_specified: "pygnmi", "sets";
    gnmi_subscribes_as_specified: "pygnmi", "subscriptions";
    entities_are_modified_as_specified: "p4runtime", "modifications";
    default_entries_count: "p4runtime", "default_counters";
    selectors_are_as_specified: "p4runtime", "selectors";
    streams_are_as_specified: "p4runtime", "streams";
    each_call_of_onos_gets_what_it_expects: "onos", "bring_up";
}

/// The script starts switches and a controller of its own.
fn with_rivals(test: &str) {
    cables(4);
    mount_bpf();
    print!("{}", run(&mut client("rivals", test)));
}

#[test]
fn refused_rules_hold_up_no_other() {
    with_rivals("refusals");
}

#[test]
fn a_rule_that_half_fits_holds_up_no_other() {
    with_rivals("crowding");
}

#[test]
fn a_pipeline_waits_for_a_switch_with_no_name_yet() {
    with_rivals("nameless");
}

#[test]
fn a_saved_pipeline_hides_no_rule() {
    with_rivals("saved");
}

#[test]
fn election_ids_stay_with_their_owners() {
    with_rivals("elections");
}

#[test]
fn frames_obey_every_rule_that_is_reported_in_force() {
    with_rivals("faults");
}

#[test]
fn our_messages_are_the_published_ones() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, arppath_grpc::proto::DESCRIPTORS).unwrap();
    run(client("finsy", "descriptors").arg(file.path()));
}

fn the_perimeter_holds_under_ptf(hook: Hook) {
    let logs = tempfile::tempdir().unwrap();
    let mut ptf = python_tool("shell", "ptf");
    ptf.current_dir(&logs).args(["--test-dir", &format!("{CLIENTS}/ptf")]);
    against_a_switch(hook, ptf.args((1..=4).map(|port| format!("--interface={port}@q{port}"))));
}

fn pipeline_swaps_lose_nothing(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "line:2");
    let _switches = [("s1", format!("--grpc-server-addr {GRPC}")), ("s2", String::new())]
        .map(|(name, flags)| fabric.start(name, &format!("--hook {hook} {flags}")));
    fabric.ping("h1", "h2");
    let stream = fabric.stream("h1", "h2", Duration::from_micros(100));
    let (path, asked) = (fabric.path("h1", "h2"), fabric.repairs("requested"));
    let swap = || fabric.netns("s1").run(|| run(&mut client("finsy", "swaps"))).unwrap();
    let (delivery, _) = stream.across(swap).unwrap();
    assert_eq!((delivery.lost(), delivery.duplicated), (0, 0));
    assert_eq!((fabric.path("h1", "h2"), fabric.repairs("requested")), (path, asked));
}

#[test]
fn grpc_needs_tls_beyond_loopback() {
    cables(4);
    let folder = certificates();
    let tls = |key: &str| {
        let at = folder.path().display();
        format!(
            "--grpc-server-addr 0.0.0.0:9559 --tls-cert {at}/server.pem --tls-key {at}/{key} --tls-ca {at}/ca.pem"
        )
    };
    arppath_fails("run -i p1 --grpc-server-addr 0.0.0.0:9559", "--insecure");
    arppath_fails("run -i p1 --tls-ca /dev/null", "needs all of");
    arppath_fails(&format!("run -i p1 {}", tls("ca.pem")), "no unencrypted private key");
    arppath_fails(&format!("run -i p1 {}", tls("client.key")), "cannot use the TLS files");
    for (flags, listeners) in [("", 0), ("--grpc-server-addr 0.0.0.0:9559 --insecure", 1)] {
        let mut switch = Agent::start(&format!("-i p1 {flags}"));
        assert_eq!(sh("ss -Hltn").lines().count(), listeners);
        switch.stop(nix::sys::signal::SIGTERM);
    }
    let _switch = lone_switch(Hook::Tc, 4, &tls("server.key").split(' ').collect::<Vec<_>>());
    run(client("finsy", "tls").env("CERTIFICATES", folder.path()));
}

on_both_hooks!(the_perimeter_holds_under_ptf, pipeline_swaps_lose_nothing);
