//! `arppath run`: taking interfaces, refusing them, and giving them back.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::*;

/// Hosts h1 and h2, as created, behind the interfaces a and b.
pub(crate) fn two_hosts() {
    sandbox();
    for (port, number) in [("a", 1), ("b", 2)] {
        sh(&format!(
            "ip netns add h{number}
             ip link add name {port} numrxqueues 4 numtxqueues 4 type veth peer eth0 numrxqueues 4 numtxqueues 4 netns h{number}
             ip -n h{number} address add 10.0.0.{number}/8 dev eth0
             ip -n h{number} link set eth0 up"
        ));
    }
}

pub(crate) fn hosts_talk() {
    let [h1, h2] = ["h1", "h2"].map(|name| arppath_net::Netns::named(name).unwrap());
    let address = "10.0.0.2".parse().unwrap();
    eventually("h1 reaches h2", || ping(&h1, address, Duration::from_secs(1)).is_some());
    assert_eq!(transfer(tcp_pair(&h1, &h2, address), |sent| sent < 50), 50);
}

/// All that a switch could have changed.
pub(crate) fn snapshot() -> String {
    let text = sh("for port in a b; do
            ip -d link show dev $port | grep -o 'PROMISC\\|,UP\\|promiscuity [0-9]*\\|prog/xdp'
            ip -6 address show dev $port scope global | grep -o 'inet6 [^ ]*' || true
            ip -6 route show dev $port proto boot | sed 's/ linkdown//'
            ethtool -k $port; tc qdisc show dev $port ingress; tc filter show dev $port ingress
            sysctl net.ipv6.conf.$port.disable_ipv6
        done
        ip netns exec h1 ethtool -k eth0; ip netns exec h2 ethtool -k eth0; ls /run/arppath 2>/dev/null || true");
    let programs = |name| {
        aya::programs::SchedClassifier::query_tcx(name, aya::programs::TcAttachType::Ingress)
    };
    format!("{text}{:?}", ["a", "b"].map(|name| programs(name).map_or(0, |found| found.1.len())))
}

fn configure_a() {
    sh(
        "ip link set dev a up; ip address add fd01::1/64 dev a nodad; ip -6 route add fd02::/64 via fd01::2 dev a",
    );
}

fn a_signal_leaves_everything_as_it_was(hook: Hook) {
    two_hosts();
    configure_a();
    let before = snapshot();
    for (signal, clsact) in
        [(Signal::SIGINT, false), (Signal::SIGTERM, false), (Signal::SIGTERM, true)]
    {
        let mut command = words(ARPPATH, &format!("run --hook {hook} --prepare-peers -i a -i b"));
        let mut agent = Agent::launch(command.envs(clsact.then_some(("ARPPATH_CLSACT", "1"))));
        hosts_talk();
        let during = snapshot();
        assert_eq!(
            (during.matches("PROMISC").count(), during.matches("disable_ipv6 = 1").count()),
            (2, 2)
        );
        assert_eq!(during.contains("arppath_gate"), clsact);
        assert_eq!(
            json("show table").as_array().unwrap().len(),
            2,
            "the machine itself was learned"
        );
        assert!(agent.stop(signal).success());
        assert_eq!(snapshot(), before);
    }
}

fn after_a_crash_clean_or_a_new_start_restores_everything(hook: Hook) {
    two_hosts();
    configure_a();
    let before = snapshot();
    let h1 = arppath_net::Netns::named("h1").unwrap();
    for clsact in [false, true] {
        let start = || {
            let mut command =
                words(ARPPATH, &format!("run --hook {hook} --prepare-peers -i a -i b"));
            Agent::launch(command.envs(clsact.then_some(("ARPPATH_CLSACT", "1"))))
        };
        start().stop(Signal::SIGKILL);
        let mut again = start();
        hosts_talk();
        assert_eq!(arppath("clean"), "nothing to clean\n");
        again.stop(Signal::SIGKILL);
        eventually("forwarding ends", || {
            ping(&h1, "10.0.0.2".parse().unwrap(), Duration::from_millis(200)).is_none()
        });
        arppath_fails("show ports", "no switch is running");
        assert_eq!(arppath("clean"), "cleaned up after default\n");
        assert_eq!(snapshot(), before);
    }
}

fn bad_input_gives_one_error_and_changes_nothing(hook: Hook) {
    two_hosts();
    sh(
        "ip link add br0 type bridge; ip link add name c type veth peer name d; ip link set dev c master br0; ip link add name m link d type macvlan",
    );
    fs::write("/run/bad.toml", "name = 'x'\n\nlock_time = 'soon'\n").unwrap();
    let before = snapshot();
    for (arguments, expected) in [
        ("-i a -i nope", "there is no interface \"nope\""),
        ("-i a -i a", "a is given twice"),
        ("-i 3@a -i 3@b", "port 3 is given twice"),
        ("-i 65280@a", "from 0 to 65279"),
        ("-i a --local br0", "an interface named br0 exists"),
        ("-i a --local lan0 -i nope", "there is no interface"),
        ("-i a -i m", "m is a macvlan, which carries only its own MAC address"),
        ("-i a -i c", "c is a port of bridge br0; remove it with: ip link set c nomaster"),
        ("-i a -i lo", "lo is not an Ethernet interface"),
        ("-i a --config /run/bad.toml", "/run/bad.toml:3: \"soon\" is not a time"),
        ("-i a --config /run/absent.toml", "/run/absent.toml: cannot read"),
        ("-i a --pin --pin-dir /run/pins", "--pin needs a BPF filesystem"),
    ] {
        arppath_fails(&format!("run --hook {hook} {arguments}"), expected);
        assert_eq!(snapshot(), before, "{arguments}");
    }
    let unprivileged =
        words("setpriv", &format!("--bounding-set -bpf,-sys_admin {ARPPATH} run -i a"))
            .output()
            .unwrap();
    assert!(
        !unprivileged.status.success()
            && String::from_utf8_lossy(&unprivileged.stderr).contains("needs CAP_BPF")
    );

    let _first = Agent::start(&format!("--hook {hook} --name first -i a"));
    arppath_fails("run --name second -i b -i a", "a is a port of the arppath switch first");
    arppath_fails("run --name first -i b", "already running");
    let _second = Agent::start("--name second -i b");
    arppath_fails("show ports", "choose one with --name: first, second");
    arppath_fails("clean --name first", "first is running");
}

fn another_program_keeps_its_port(hook: Hook) {
    two_hosts();
    // Our own object will do as a stranger, since no switch has a record of it.
    let mut ebpf = aya::Ebpf::load_file(env!("ARPPATH_EBPF_PATH")).unwrap();
    match ebpf.program_mut(if hook == Hook::Xdp { "arppath_xdp" } else { "arppath_gate" }).unwrap()
    {
        aya::programs::Program::Xdp(it) => {
            it.load().and_then(|()| it.attach("b", aya::programs::XdpMode::Driver).map(drop))
        }
        aya::programs::Program::SchedClassifier(it) => {
            it.load().and_then(|()| it.attach("b", aya::programs::TcAttachType::Ingress).map(drop))
        }
        _ => unreachable!(),
    }
    .unwrap();
    let before = snapshot();
    arppath_fails(
        "run -i a -i b",
        &format!(
            "b is in use by the {} program arppath_",
            if hook == Hook::Xdp { "XDP" } else { "tc" }
        ),
    );
    arppath("clean");
    assert_eq!(snapshot(), before);
}

fn the_debug_switch_logs_from_the_kernel(hook: Hook) {
    two_hosts();
    let agent = Agent::start(&format!("--hook {hook} --prepare-peers --debug -i 7@a -i b"));
    sh("ip netns exec h1 ping -c 1 -w 60 10.0.0.2");
    eventually("the data plane logs", || agent.log().contains("port 7: 98 bytes"));
}

on_both_hooks!(
    a_signal_leaves_everything_as_it_was,
    after_a_crash_clean_or_a_new_start_restores_everything,
    bad_input_gives_one_error_and_changes_nothing,
    another_program_keeps_its_port,
    the_debug_switch_logs_from_the_kernel,
);

#[test]
fn the_command_in_the_warning_prepares_a_peer() {
    two_hosts();
    // h2 looks prepared, but the kernel missed it, since its interface was down.
    sh(
        "ip -n h2 link set eth0 down; ip netns exec h2 ethtool -K eth0 gro on tx off; ip -n h2 link set eth0 up",
    );
    sh("tc qdisc add dev a root tbf rate 10gbit burst 1m limit 1m");
    let agent = Agent::start("--hook xdp -i a -i b");
    let log = agent.log();
    assert!(
        log.contains("ip netns exec h1 ethtool -K eth0 gro on tx off")
            && log.contains("a has a tbf shaper, which XDP bypasses"),
        "{log}"
    );
    log.lines()
        .filter_map(|line| line.split_once("run: "))
        .for_each(|(_, command)| drop(sh(command)));
    hosts_talk();
}

#[test]
fn auto_picks_a_hook_and_says_why() {
    two_hosts();
    sh("ip tuntap add t1 mode tap; ip tuntap add t2 mode tap; ip link add name v type vxlan id 1 dstport 4789
        tc qdisc add dev t2 root tbf rate 1gbit burst 1m limit 1m");
    for (ports, expected) in [
        ("-i t1", "port 1: using the tc hook, because t1 is a tap"),
        ("-i t1:hook=xdp -i a", "port 1: using the xdp hook"),
        ("-i t1:hook=xdp -i a", "port 2: using the tc hook, because a is a veth"),
        ("-i t1 -i t2", "using the tc hook, because t2 has a tbf shaper"),
        ("-i t1 -i v", "using the tc hook, because v is a vxlan"),
    ] {
        let mut agent = Agent::start(ports);
        assert!(agent.log().contains(expected), "{}", agent.log());
        assert!(agent.stop(Signal::SIGTERM).success());
    }
    let before = snapshot();
    arppath_fails(
        "run --hook xdp --prepare-peers -i a -i v",
        "Underlying driver does not support XDP in native mode; use --hook tc",
    );
    assert_eq!(snapshot(), before);
}

#[test]
fn every_receive_queue_has_a_socket() {
    two_hosts();
    let agent = Agent::start("--hook xdp --prepare-peers -i a -i b");
    let descriptors =
        sh(&format!("ls -l /proc/{}/fd | grep -o 'socket:.[0-9]*'", agent.child.id()));
    let is_xdp = |fd: fs::DirEntry| {
        let path = std::ffi::CString::new(fd.path().to_str().unwrap()).unwrap();
        let mut protocol = [0_u8; 32];
        // SAFETY: the name and the buffer are valid.
        unsafe {
            libc::getxattr(
                path.as_ptr(),
                c"system.sockprotoname".as_ptr(),
                protocol.as_mut_ptr().cast(),
                32,
            )
        };
        protocol.starts_with(b"XDP")
    };
    let sockets = fs::read_dir(format!("/proc/{}/fd", agent.child.id()))
        .unwrap()
        .flatten()
        .map(is_xdp)
        .filter(|&it| it)
        .count();
    assert_eq!(sockets, 8, "{descriptors}");
}

#[test]
fn the_file_alone_runs_a_switch_and_show_lists_it() {
    two_hosts();
    let file = "name = 'lan'\nhook = 'tc'\n[[port]]\ninterface = 'a'\nnumber = 12\nrole = 'edge'\n[[port]]\ninterface = 'b'\n";
    fs::write("/run/lan.toml", format!("\u{feff}{}", file.replace('\n', "\r\n"))).unwrap();
    let _agent = Agent::start("--config /run/lan.toml");
    hosts_talk();
    let expected = "\
PORT  INTERFACE  HOOK  ROLE  STATE  HOSTS  NETWORK  NEIGHBOR
   1  b          tc    auto  edge       1  default  -
  12  a          tc    edge  edge       1  default  -
";
    assert_eq!(arppath("show ports --name lan"), expected);
    assert_eq!(arppath("show table").matches("confirmed  local").count(), 2);
    assert_eq!(sh("stat -c %a /run/arppath /run/arppath/lan.sock; ss -Htln"), "700\n600\n");
}
