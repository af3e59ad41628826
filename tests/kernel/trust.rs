//! Who may send control frames.

use std::fs;

use arppath_common::control::{self, KIND_AT, kind};
use nix::sys::signal::Signal;

use crate::support::*;

fn key(name: &str, text: &str) -> String {
    fs::write(format!("/run/{name}"), text).unwrap();
    format!("--key-file /run/{name}")
}

fn neighbors(fabric: &Fabric, switch: &str) -> usize {
    fabric.show("neighbors", switch).as_array().unwrap().len()
}

fn is_hello(frame: &[u8]) -> bool {
    frame[12..14] == control::ETHERTYPE.to_be_bytes() && frame[KIND_AT] == kind::HELLO
}

fn only_switches_with_the_key_are_neighbours(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "line:4");
    // The second is the first as Notepad would save it.
    let keys = [
        key("a", "correct horse battery\n"),
        key("b", "\u{feff}correct horse battery\r\n"),
        key("c", "another key entirely"),
        String::new(),
    ];
    let _switches: Vec<_> = (0..4)
        .map(|at| fabric.start(&format!("s{}", at + 1), &format!("--hook {hook} {}", keys[at])))
        .collect();
    eventually("the strangers are refused", || {
        ["s2", "s3"].iter().all(|switch| fabric.drops(switch, "control_unauthentic") > 3)
    });
    assert_eq!(["s1", "s2", "s3", "s4"].map(|switch| neighbors(&fabric, switch)), [1, 1, 0, 0]);
    fabric.ping("h1", "h2");
    arppath_fails(&format!("run -i lo {}", key("short", "secret")), "must be 16 to 4096 bytes");
}

fn recorded_hellos_are_worth_nothing(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, faults::ring_with_wires().path().to_str().unwrap());
    ["w1", "w2"].iter().for_each(|wire| fabric.make_wire(wire));
    let [from_s2, to_s3] = ["s2", "s3"]
        .map(|switch| Tap::open(&fabric.netns("w1"), &fabric.cable("w1", switch)[0].interface));
    let mut switches = fabric
        .start_all(&format!("--hook {hook} {}", key("a", "correct horse battery")), |name| {
            name.starts_with('s')
        });
    fabric.await_ring();
    let recorded: Vec<_> = from_s2.drain().into_iter().filter(|frame| is_hello(frame)).collect();
    let replay = |tap: &Tap| recorded.iter().for_each(|frame| tap.send(frame));
    let changes = switches["s3"].log();

    // On the same link, while the session runs.
    replay(&to_s3);
    eventually("the replays are counted", || {
        fabric.drops("s3", "control_replayed") >= recorded.len() as u64
    });
    assert_eq!(switches["s3"].log(), changes);
    // From a host.
    replay(&fabric.tap("h5"));
    fabric.ping("h5", "h1");
    assert_eq!(neighbors(&fabric, "s5"), 2);
    // In the place of a switch that has gone.
    switches.remove("s2").unwrap().stop(Signal::SIGKILL);
    let port = &fabric.cable("s3", "w1")[0];
    fabric.await_state(port, "silent");
    replay(&to_s3);
    eventually("the replays have been heard", || {
        switches["s3"].log().ends_with("is listening\n")
            || switches["s3"].log().matches("is silent").count() > 1
    });
    fabric.await_state(port, "silent");
    assert_eq!(
        switches["s3"].log().matches("is fabric").count(),
        changes.matches("is fabric").count()
    );
}

fn an_edge_port_refuses_a_switch(hook: Hook) {
    sandbox();
    let fabric = Fabric::bare("lab", hook, "line:2");
    fs::write("/run/edge.toml", "[[port]]\ninterface = 's1-eth2'\nrole = 'edge'").unwrap();
    let _switches = [
        fabric.start("s1", &format!("--hook {hook} --config /run/edge.toml")),
        fabric.start("s2", &format!("--hook {hook}")),
    ];
    eventually("its Hellos are refused", || fabric.drops("s1", "control_refused") > 5);
    assert_eq!(["s1", "s2"].map(|switch| neighbors(&fabric, switch)), [0, 0]);
    fabric.ping("h1", "h2");
}

fn forged_frames_are_counted_and_capture_no_traffic(hook: Hook) {
    let fabric = Fabric::up(hook, "line:3");
    fabric.ping("h1", "h3");
    let forger = fabric.tap("h2");
    let hello = forger.expect(is_hello);
    let altered = |at: usize, byte| [&hello[..at], &[byte], &hello[at + 1..]].concat();
    let announce = [
        &hello[..KIND_AT],
        &[kind::ANNOUNCE, 0, 26, 0, 1],
        &[7; 40],
        &[0, 9, 0, 0],
        &fabric.mac("h3").octets(),
    ]
    .concat();
    for (frame, reason) in [
        (announce, "control_refused"),
        (hello[..50].to_vec(), "control_malformed"),
        (altered(control::VERSION_AT, 2), "control_unknown"),
        (altered(KIND_AT, 200), "control_unknown"),
    ] {
        let before = fabric.drops("s2", reason);
        forger.send(&frame);
        eventually(reason, || fabric.drops("s2", reason) == before + 1);
    }
    assert_eq!(fabric.path("h1", "h3").len(), 2);
}

on_both_hooks!(
    only_switches_with_the_key_are_neighbours,
    recorded_hellos_are_worth_nothing,
    an_edge_port_refuses_a_switch,
    forged_frames_are_counted_and_capture_no_traffic,
);
