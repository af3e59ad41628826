//! The ns-3 module. Its side of most tests is in `integrations/ns3/test`.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{run, words};

fn program(name: &str) -> Command {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("ns3").join(name);
    assert!(path.exists(), "{} is missing; `cargo xtask test` builds it", path.display());
    let mut command = words("prlimit", "--core=0 --cpu=300");
    command.arg(path);
    command
}

#[track_caller]
fn stops_with(command: &mut Command, message: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains(message), "{said}");
}

fn scenario(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

#[test]
fn the_module_passes_its_checks() {
    for check in ["like-the-bridge", "exactly-once", "rules", "monitored", "own-address"] {
        run(program("checks").arg(check));
    }
}

#[test]
fn the_ring_survives_a_cut_and_a_seed_repeats_every_frame() {
    let [first, again, other] = [7, 7, 8].map(|seed| {
        let folder = tempfile::tempdir().unwrap();
        let said = run(program("ring")
            .arg(format!("--RngRun={seed}"))
            .arg("--pcap=ring")
            .current_dir(&folder));
        let mut files: Vec<_> = fs::read_dir(&folder)
            .unwrap()
            .map(|it| fs::read(it.unwrap().path()).unwrap())
            .collect();
        files.sort();
        (said, files)
    });
    assert!(first.1.len() == 32 && first.1.iter().all(|file| file.len() > 1000));
    assert!(first == again && first != other);
}

fn p4_file(name: &str) -> String {
    format!("{}/../integrations/p4/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn a_p4_programs_digests_fill_its_tables() {
    let learning = |commands: &tempfile::NamedTempFile| {
        let mut command = program("p4-learning");
        command.arg(format!("--program={}", p4_file("learning.json")));
        command.arg(format!("--commands={}", commands.path().display()));
        command
    };
    let said =
        run(&mut learning(&scenario("\u{feff}table_add destinations forward 0xabcdef => 3\r\n")));
    assert!(said.contains("100 of 100") && said.contains("abcdef"), "{said}");
    stops_with(&mut learning(&scenario("\ntable_clear nothing")), "line 2 of the commands");
}

#[test]
fn the_ring_survives_a_cut_with_the_p4_extern() {
    run(program("ring").arg(format!("--ns3::ArpPathNetDevice::P4Program={}", p4_file("acl.json"))));
}

#[test]
fn a_fresh_path_is_the_fastest_and_not_the_shortest() {
    // 84 bytes take 1 µs at this rate.
    let file = scenario(
        "switch arppath\nswitch arppath\nswitch arppath
        host 0 02:00:00:00:00:01 672000000 0\nhost 2 02:00:00:00:00:02 672000000 0
        link 0 2 672000000 9000000\nlink 0 1 672000000 4000000\nlink 1 2 672000000 4000000
        udp 0 1 1000000000 18 3 123456789\nrun 2000000000",
    );
    let said = run(program("scenario").arg(file.path()));
    let delay: u64 = said.lines().next().unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    assert!(said.starts_with("flow 54 ") && delay.abs_diff(8_004_000) < 5, "{said}");
}

#[test]
fn a_bad_setting_is_named() {
    stops_with(program("checks").arg("bad-timer"), "the lock time is 1ms");
    stops_with(program("checks").arg("bad-port"), "port 1 is not a device of the switch's node");
    stops_with(program("ring").arg("--switches=2"), "--switches");
    for (text, message) in [
        ("switch arppath\nlink 0 1 1000 0", "line 2: SWITCH"),
        ("\u{feff}switch arppath\r\nlink 0 0 0 0", "DataRate"),
        ("switch arppath\nlink 0 0 10Mbps 0", "line 2: RATE"),
        ("switch arppath\nrule 0 deny tcp port 99999", "99999"),
        ("switch arppath\nhost 0 nonsense 1000 0", "line 2: MAC"),
        ("switch hub", "line 1: the kind"),
        ("switch arppath", "run"),
    ] {
        let file = scenario(text);
        stops_with(program("scenario").arg(file.path()), message);
    }
}
