//! `arppath lab` and `arppath demo`.

use nix::sys::signal::Signal;

use crate::support::*;

fn leftovers() -> String {
    sh(
        "ip netns list; find /run ! -type d ! -path '/run/mount/*'; ip -o link | grep -v ': lo:' || true",
    )
}

fn the_demo_runs_and_leaves_nothing(hook: Hook) {
    sandbox();
    let shown = run(words(ARPPATH, &format!("demo --hook {hook}")).current_dir("/"));
    for expected in [
        "h1 --- s1",
        " 0% packet loss",
        "h1 -> s1 (out",
        "receiver",
        "outage ",
        " 0 duplicated",
        "Cleaned up",
    ] {
        assert!(shown.contains(expected), "{expected}: {shown}");
    }
    assert_eq!(leftovers(), "");
}

on_both_hooks!(the_demo_runs_and_leaves_nothing);

#[test]
fn links_can_be_cut_restored_and_shaped() {
    sandbox();
    let fabric = Fabric::named("one", "ring:3 --rate 500mbit");
    let status = json("lab status");
    assert_eq!((&status["hook"], &status["switches"][2]["running"]), (&"tc".into(), &true.into()));
    assert!(fabric.sh("h1", "tc qdisc show dev eth0; ls /sys/class/net").contains("rate 500Mbit"));

    arppath("lab link s2 s1 down");
    assert_eq!(json("lab status")["cables"][3]["up"], false);
    fabric.ping("h1", "h2");
    arppath("lab link s1 s2 up");
    fabric.await_state(&fabric.cable("s1", "s2")[0], "fabric");
    arppath("lab link s1 s2 shape 100mbit");
    assert_eq!(fabric.sh("s1", "tc qdisc").matches("rate 100Mbit").count(), 2);
    assert!(arppath("lab status").contains("100mbit"));
    arppath("lab link s1 s2 unshape");
    assert_eq!(fabric.sh("s1", "tc qdisc").matches("rate 100Mbit").count(), 0);
    arppath("lab link h1 s1 down");
    arppath("lab link h1 s1 up");
    fabric.sh("h1", "ping -c 1 -w 60 fd00::2");

    assert_eq!(words(ARPPATH, "lab exec h1 sh -c").arg("exit 7").status().unwrap().code(), Some(7));
    arppath_fails("lab exec h9 true", "no host or switch named \"h9\"");
    arppath_fails("lab link h1 h2 down", "no link between");
    arppath_fails("lab up --name one line:2", "a lab named one exists");
    arppath_fails("lab up line:2 --rate 10mbit --hook xdp", "XDP bypasses shapers");
    let _other = Fabric::named("two", "line:1 --hook xdp");
    arppath_fails("lab link --name two h1 s1 shape 10mbit", "XDP, which bypasses shapers");
    arppath_fails("lab status", "choose one with --name: one, two");
}

#[test]
fn a_newcomers_first_commands_work() {
    sandbox();
    let fabric = Fabric::named("lab", "ring:5");
    assert_eq!(json("lab status")["hook"], "tc");
    assert!(fabric.sh("h1", "ping -c 1 -w 60 h5").contains("(10.0.0.5)"));
    assert!(!sh("cat /etc/hosts").contains("10.0.0.5 h5"));
    assert!(arppath("lab pingall").ends_with("h5 -> h1 h2 h3 h4\n0% dropped (20/20 received)\n"));
    assert!(arppath("lab iperf h1 h5 --seconds 1").contains("receiver"));
    assert_eq!(arppath("show").lines().filter(|line| line.starts_with("lab.s")).count(), 5);
    assert!(arppath("show --name s1").contains("s1-eth3"));

    arppath("lab link h2 s2 down");
    let output = words(ARPPATH, "lab pingall").output().unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stdout).contains("h1 -> X h3 h4 h5")
    );
    arppath_fails("lab iperf h1 s1", "no host named \"s1\"");
}

#[test]
fn a_shaper_sees_the_frames_on_tc() {
    let fabric = Fabric::up(Hook::Tc, "line:2");
    arppath("lab link s1 s2 shape 100mbit");
    transfer(tcp_pair(&fabric.netns("h1"), &fabric.netns("h2"), fabric.ip("h2")), |sent| sent < 30);
    let qdisc: serde_json::Value =
        serde_json::from_str(&fabric.sh("s1", "tc -s -j qdisc show dev s1-eth2 root")).unwrap();
    assert!(
        qdisc[0]["bytes"].as_u64() > Some(30 * 65_000) && qdisc[0]["overlimits"] != 0,
        "{qdisc}"
    );
}

#[test]
fn a_failure_or_a_crash_leaves_nothing_behind() {
    sandbox();
    arppath_fails("lab up ring:3 -- --lock-time never", "s1 did not start: invalid value 'never'");
    assert_eq!(leftovers(), "");

    let mut building = Background::start(&mut words(ARPPATH, "lab up ring:30"));
    eventually("some switches run", || std::path::Path::new("/run/arppath/lab.s3.sock").exists());
    building.stop(Signal::SIGKILL);
    let mut inmate =
        Background::start(words(ARPPATH, "lab exec h1 sh -c").arg("echo inside; exec sleep 600"));
    inmate.await_line("inside");
    arppath("lab down");
    assert!(!inmate.child.wait().unwrap().success());
    assert_eq!((leftovers(), arppath("lab down")), (String::new(), "no lab is up\n".into()));
}

#[test]
fn labels_from_a_file_stay_text() {
    sandbox();
    std::fs::write("/run/odd.gml", "graph [ node [ id 0 label \"$(touch /run/x) \x1b[2J../\" ] node [ id 1 ] edge [ source 0 target 1 ] ]").unwrap();
    let fabric = Fabric::named("lab", "/run/odd.gml");
    fabric.ping("h1", "h2");
    assert!(
        arppath("lab status").contains("$(touch /run/x) ?[2J../")
            && !std::path::Path::new("/run/x").exists()
    );
}

fn a_peer_builds_the_same_network(switch: &str) {
    sandbox();
    let fabric = Fabric::named("lab", &format!("ring:3 --switch {switch}"));
    fabric.ping("h1", "h2");
    assert_eq!(
        transfer(tcp_pair(&fabric.netns("h2"), &fabric.netns("h3"), fabric.ip("h3")), |sent| sent
            < 20),
        20
    );
    let ports = fabric.sh(
        "s1",
        if switch == "ovs" {
            "OVS_RUNDIR=/run/arppath/labs/lab ovs-appctl rstp/show"
        } else {
            "bridge link"
        },
    );
    assert_eq!(
        ports.matches("Alternate").count() + ports.matches("blocking").count(),
        1,
        "{ports}"
    );
    drop(fabric);
    assert_eq!(leftovers(), "");
}

#[test]
fn the_linux_bridge_builds_the_same_network() {
    a_peer_builds_the_same_network("bridge");
}

#[test]
fn open_vswitch_builds_the_same_network() {
    a_peer_builds_the_same_network("ovs");
}
