//! A machine under QEMU with Linux 6.1, and its shell on the serial port.

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use arppath_lab::die_with_parent;
use arppath_net::Netns;
use serde_json::Value;

use crate::support::*;

pub(crate) const QUEUES: usize = 4;
/// The guest's busybox has an `ip` too, which knows no namespaces.
pub(crate) const IP: &str = "/usr/bin/ip";
const UNIT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../integrations/systemd/arppath@.service");

pub(crate) struct Guest {
    qemu: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Guest {
    /// QEMU makes the taps, in the calling thread's namespace.
    pub(crate) fn boot(taps: &[&str]) -> Self {
        Self::boot_with(&Netns::current().unwrap(), taps, None)
    }

    /// With a `config`, systemd is the first process, and the unit arppath@lan is enabled.
    pub(crate) fn boot_with(netns: &Netns, taps: &[&str], config: Option<&str>) -> Self {
        let kernel = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("vm-kernel");
        assert!(
            kernel.exists(),
            "{} is missing; `cargo xtask test --vm` fetches it",
            kernel.display()
        );
        run(Command::new("sh")
            .args(["-ec", include_str!("initramfs.sh"), "sh", ARPPATH])
            .arg(&kernel)
            .arg(UNIT)
            .args(config));
        let machine = "600 qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 1024 -nodefaults -display none -serial stdio -no-reboot";
        let mut command = netns.command("timeout");
        command.args(machine.split(' ')).args([
            "-kernel",
            "/run/vmlinuz",
            "-initrd",
            "/run/initrd",
        ]);
        command.args(["-append", "console=ttyS0 loglevel=1 panic=-1 systemd.show_status=0"]);
        for tap in taps {
            let mac =
                frames::mac(tap.bytes().fold(0, |number, byte| 256 * number + u64::from(byte)));
            command.args([
                "-netdev",
                &format!("tap,id={tap},ifname={tap},queues={QUEUES},script=no,downscript=no"),
            ]);
            command.args([
                "-device",
                &format!("virtio-net-pci,netdev={tap},mac={mac},mq=on,vectors={}", 2 * QUEUES + 2),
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
    pub(crate) fn sh(&mut self, script: &str) -> String {
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{script}").unwrap();
        self.output()
    }

    pub(crate) fn show(&mut self, what: &str) -> Value {
        serde_json::from_str(&self.sh(&format!("arppath show {what} --json"))).unwrap()
    }

    pub(crate) fn start_switch(&mut self, flags: &str) {
        let said = self.sh(&format!("arppath run --pin --hello-interval 1s {flags} >/run/out 2>&1 & until grep -E 'ready|error' /run/out; do sleep 1; done"));
        assert!(said.contains("ready"), "{said}");
    }

    /// Sends a few megabytes over TCP, and checks that they arrive whole. `within` runs a command
    /// where the guest's end is.
    pub(crate) fn sends_to(&mut self, within: &str, netns: &Netns, address: &str) {
        let listener = netns.run(|| std::net::TcpListener::bind((address, 0))).unwrap().unwrap();
        let port = listener.local_addr().unwrap().port();
        // The far end sends it all back.
        let echo = std::thread::spawn(move || {
            let (mut stream, mut bytes) = (listener.accept().unwrap().0, vec![0; 4_000_000]);
            std::io::Read::read_exact(&mut stream, &mut bytes)
                .and_then(|()| stream.write_all(&bytes))
        });
        self.sh(&format!(
            "head -c 4000000 /dev/urandom >/run/sent; {within} timeout 120 nc {address} {port} </run/sent >/run/back; cmp /run/sent /run/back"
        ));
        echo.join().unwrap().unwrap();
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.stdin.as_ref().map(|mut input| writeln!(input, "poweroff -f"));
        let _ = self.qemu.wait();
    }
}
