//! The switch on Linux 6.1, between multi-queue virtio-net NICs. Run `cargo xtask test --vm`.
//!
//! ```text
//! h1 -- the switch in the guest == two cables == a switch out here -- h2
//! ```

#[path = "../support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use arppath_lab::die_with_parent;
use serde_json::Value;

use crate::support::*;

const QUEUES: usize = 4;

/// Its shell, on the serial port.
struct Guest {
    qemu: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Guest {
    fn boot(taps: &[&str]) -> Self {
        let kernel = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("vm-kernel");
        assert!(
            kernel.exists(),
            "{} is missing; `cargo xtask test --vm` fetches it",
            kernel.display()
        );
        run(Command::new("sh")
            .args(["-ec", include_str!("initramfs.sh"), "sh", ARPPATH])
            .arg(&kernel));
        let machine = "600 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 1024 -nodefaults -display none -serial stdio -no-reboot";
        let mut command =
            words("timeout", &format!("{machine} -kernel /run/vmlinuz -initrd /run/initrd"));
        command.args(["-append", "console=ttyS0 loglevel=1 panic=-1"]);
        for tap in taps {
            command.args([
                "-netdev",
                &format!("tap,id={tap},ifname={tap},queues={QUEUES},script=no,downscript=no"),
            ]);
            command.args([
                "-device",
                &format!("virtio-net-pci,netdev={tap},mq=on,vectors={}", 2 * QUEUES + 2),
            ]);
        }
        let mut qemu =
            die_with_parent(command.stdin(Stdio::piped()).stdout(Stdio::piped())).spawn().unwrap();
        let mut guest = Self { lines: BufReader::new(qemu.stdout.take().unwrap()).lines(), qemu };
        guest.output();
        guest
    }

    #[track_caller]
    fn output(&mut self) -> String {
        let mut output = String::new();
        for line in self.lines.by_ref().map_while(Result::ok) {
            if let Some((_, status)) = line.split_once("@status ") {
                assert_eq!(status.trim(), "0", "{output}");
                return output;
            }
            output += &(line + "\n");
        }
        panic!("the guest has ended:\n{output}");
    }

    #[track_caller]
    fn sh(&mut self, script: &str) -> String {
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{script}").unwrap();
        self.output()
    }

    fn show(&mut self, what: &str) -> Value {
        serde_json::from_str(&self.sh(&format!("arppath show {what} --json"))).unwrap()
    }

    fn start_switch(&mut self, hook: Hook) {
        let flags = "--pin --hello-interval 1s -i eth0 -i eth1 -i eth2";
        let said = self.sh(&format!("arppath run --hook {hook} {flags} >/run/out 2>&1 & until grep -E 'ready|error' /run/out; do sleep 1; done"));
        assert!(said.contains("ready"), "{said}");
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.stdin.as_ref().map(|mut input| writeln!(input, "poweroff -f"));
        let _ = self.qemu.wait();
    }
}

fn the_guest_forwards(hook: Hook) {
    sandbox();
    let mut guest = Guest::boot(&["t0", "t1", "t2"]);
    assert!(guest.sh("uname -r").starts_with("6.1."));
    sh("ip netns add h1; ip netns add h2; ip link set t0 netns h1; ip link add p3 type veth peer name eth0 netns h2
        ip -n h1 address add 10.0.0.1/8 dev t0; ip -n h1 link set t0 up
        ip -n h2 address add 10.0.0.2/8 dev eth0; ip -n h2 link set eth0 up");
    let [h1, h2] = ["h1", "h2"].map(|name| arppath_net::Netns::named(name).unwrap());
    let _outside = Agent::start("--hook tc --hello-interval 1s -i t1 -i t2 -i p3");
    println!("{}", guest.sh("arppath doctor eth0 eth1 eth2"));
    guest.start_switch(hook);
    eventually("both cables are in use", || guest.show("neighbors").as_array().unwrap().len() == 2);
    assert!(
        guest.show("ports").as_array().unwrap().iter().all(|port| port["hook"] == hook.to_string())
    );
    // With a socket on each queue, every Hello has come through one.
    let sockets: usize =
        guest.sh("awk '$1 == \"XDP\" { print $3 }' /proc/net/protocols").trim().parse().unwrap();
    assert_eq!(sockets >= 3 * QUEUES, hook == Hook::Xdp, "{sockets} AF_XDP sockets");

    let address = "10.0.0.2".parse().unwrap();
    let talk = || {
        eventually("h1 reaches h2", || ping(&h1, address, Duration::from_secs(1)).is_some());
        // Enough flows to land on every queue.
        (0..16).for_each(|_| assert_eq!(transfer(tcp_pair(&h1, &h2, address), |sent| sent < 4), 4));
    };
    talk();
    let frame = frames::tagged(&frames::arp_request(frames::mac(1)), 0x8100, 0xa007);
    let receiver = Tap::open(&h2, "eth0");
    Tap::open(&h1, "t0").send(&frame);
    receiver.expect(|seen| seen == frame);
    for (down, up) in [("eth1", "eth2"), ("eth2", "eth1")] {
        guest.sh(&format!("ip link set {up} up; ip link set {down} down"));
        talk();
    }
    guest.sh("kill -9 $!; wait");
    talk();
    guest.start_switch(hook);
    guest.sh("arppath rule add deny icmp");
    assert_eq!(ping(&h1, address, Duration::from_secs(1)), None);
    eventually("the rule has counted", || guest.show("counters")["drops"]["rule"] != 0);
}

#[test]
fn xdp() {
    the_guest_forwards(Hook::Xdp);
}

#[test]
fn tc() {
    the_guest_forwards(Hook::Tc);
}
