//! Controllers, refusals and restarts.

use nix::sys::signal::Signal;

use crate::support::frames::{mac, numbered};
use crate::support::lone::*;
use crate::support::p4::{cli, feed, program};
use crate::support::*;

fn with_client(hook: Hook, environment: &str, test: &str) {
    cables(4);
    let _switch = lone_switch(hook, 4, &["--grpc-server-addr", GRPC]);
    print!(
        "{}",
        run(python_tool(environment, "python")
            .arg(format!("{CLIENTS}/p4_{environment}.py"))
            .arg(test))
    );
}

fn finsy_pushes_a_program_and_drives_it(hook: Hook) {
    with_client(hook, "finsy", "tour");
}

fn programs_are_swapped_under_traffic(hook: Hook) {
    with_client(hook, "finsy", "swaps");
}

fn p4runtime_shell_pushes_a_program_and_drives_it(hook: Hook) {
    with_client(hook, "shell", "shell");
}

fn passes(from: u8, to: u8, number: u64) {
    let receiver = far_end(to);
    far_end(from).send(&numbered(mac(to.into()), mac(from.into()), number));
    assert_eq!(receiver.expect_numbers(1), [number]);
}

fn a_pinned_switch_keeps_its_program_tables_and_counts(hook: Hook) {
    cables(3);
    mount_bpf();
    let (path, pin) = (program("everything"), PIN.split(' ').collect::<Vec<_>>());
    let start = |path: &str| lone_switch(hook, 3, &[&["--p4", path], &pin[..]].concat());
    let mut agent = start(&path);
    let churn = "table_add by_prefix mix 1 0/0 => 1\ntable_delete by_prefix 0\n".repeat(600);
    cli(
        "",
        &format!(
            "{churn}register_write totals 3 99\nmc_mgrp_create 4\ntable_add by_prefix mix 2 0/0 => 5"
        ),
    );
    let (reads, sender, receiver) =
        ("table_dump by_prefix\nmc_dump\nregister_read totals", far_end(2), far_end(1));
    let before = cli("", reads);
    agent.stop(Signal::SIGKILL);

    // With no probe in it, it goes to port 1.
    let frame = [&mac(1).octets()[..], &mac(2).octets(), &[0x12, 0x34], &[0; 50]].concat();
    sender.send(&frame);
    receiver.expect(|it| it == frame);
    let mut agent = start(&path);
    assert_eq!(cli("", reads), before);
    assert_eq!(cli("", "counter_read arrivals 2"), "arrivals[2]= (64 bytes, 1 packets)\n");

    agent.stop(Signal::SIGTERM);
    let mut agent = start(&program("learning"));
    cli("", &format!("table_add destinations forward {} => 3", mac(3)));
    passes(1, 3, 1);
    agent.stop(Signal::SIGTERM);
    let _agent = lone_switch(hook, 3, &pin);
    arppath_fails("p4 trace 1 00", "runs no P4 program");
    passes(3, 2, 2);
}

fn a_bad_program_leaves_the_running_one(hook: Hook) {
    cables(2);
    let _agent = lone_switch(hook, 2, &["--p4", &program("learning")]);
    let (watcher, file) = (far_end(2), tempfile::NamedTempFile::new().unwrap());
    cli("", &format!("table_add destinations forward {} => 2", mac(2)));
    std::fs::write(
        &file,
        std::fs::read_to_string(program("router")).unwrap().replace("mark_to_drop", "vanish"),
    )
    .unwrap();
    let script = format!(
        "load_new_config_file {}\nswap_configs\ntable_add nothing\nshow_ports",
        file.path().display()
    );
    let output = feed(&mut words(ARPPATH, "p4 cli"), script.as_bytes());
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        said.contains("\"vanish\" is unknown")
            && said.contains("of router.p4")
            && said.contains("3 of the commands failed"),
        "{said}"
    );
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stdout).contains("p2"));
    arppath_fails("rule add deny tcp", "replaced the rules");
    arppath_fails("port set p1 --vlan 5", "no VLAN or tenant");

    let trace = arppath(&format!("p4 trace 1 {}", hex::encode(numbered(mac(2), mac(1), 0))));
    for line in [
        "parser: state start",
        "table In.sources misses",
        "hits entry 0",
        "action In.forward(port=2)",
        "sent to port 2",
    ] {
        assert!(trace.contains(line), "{trace}");
    }
    // Neither the trace nor the switch itself has sent anything.
    far_end(1).send(&numbered(mac(2), mac(1), 7));
    assert_eq!(watcher.expect(|_| true), numbered(mac(2), mac(1), 7));
}

#[test]
fn check_says_where_a_program_runs_and_why() {
    let check = |path: &str| arppath(&format!("p4 check {path}"));
    assert!(check(&program("router")).contains("runs in the kernel"));
    assert!(check(&program("whole_frames")).contains("go through the agent, because it"));
    let (file, source) = (
        tempfile::NamedTempFile::new().unwrap(),
        std::fs::read_to_string(program("everything")).unwrap(),
    );
    std::fs::write(&file, source.replace("\"op\":\"^\"", "\"op\":\"/\"")).unwrap();
    assert!(
        check(file.path().to_str().unwrap())
            .contains("in the agent, which is slow, because it divides")
    );
    let info = |name| program(name).replace(".json", ".p4info.txt");
    check(&format!("{} --p4info {}", program("everything"), info("everything")));
    arppath_fails(
        &format!("p4 check {} --p4info {}", program("router"), info("acl")),
        "the program has no table In.acl",
    );
    arppath_fails("p4 check router.p4", "compile it with: p4c");
    arppath_fails(
        &format!("run -i a --proxy --p4 {}", program("router")),
        "cannot have --openflow or --proxy",
    );
}

on_both_hooks!(
    finsy_pushes_a_program_and_drives_it,
    programs_are_swapped_under_traffic,
    p4runtime_shell_pushes_a_program_and_drives_it,
    a_pinned_switch_keeps_its_program_tables_and_counts,
    a_bad_program_leaves_the_running_one,
);
