//! cargo-fuzz.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::setup;
use crate::shell::{Run, cargo, on_path, root};

const MANIFEST: &str = "tests/fuzz/.manifest";
const TARGETS: [&str; 17] = [
    "config",
    "control_frame",
    "frame",
    "gnmi",
    "igmp",
    "lacp",
    "mld",
    "openflow",
    "p4_commands",
    "p4_program",
    "p4runtime",
    "packet_in",
    "rest",
    "rules",
    "stored",
    "switch",
    "topology",
];

pub(crate) fn run(seconds: u32, chosen: &[String]) -> Result<()> {
    for name in chosen {
        let known = TARGETS.join(", ");
        ensure!(TARGETS.contains(&name.as_str()), "{name:?} is not one of the targets: {known}");
    }
    setup::packages(&[setup::BUILD])?;
    if !on_path("cargo-fuzz") {
        eprintln!("xtask: installing cargo-fuzz with cargo");
        cargo("install").args(["cargo-fuzz", "--locked"]).run()?;
    }
    let is_chosen = |target: &&str| chosen.is_empty() || chosen.iter().any(|it| it == target);
    TARGETS.into_iter().filter(is_chosen).try_for_each(|target| fuzz(target, seconds))
}

fn fuzz(target: &str, seconds: u32) -> Result<()> {
    // libFuzzer adds what it finds to the first folder, and only reads the seeds.
    let corpus = format!("{MANIFEST}/corpus/{target}");
    fs::create_dir_all(root().join(&corpus)).with_context(|| format!("cannot make {corpus}"))?;
    let existing = |path: String| root().join(&path).exists().then_some(path);
    // The parsers have no unsafe, so they need no sanitizer, and with that no nightly.
    cargo("fuzz")
        .args(["run", "--fuzz-dir", MANIFEST, "--sanitizer", "none", "--debug-assertions"])
        .args(["--features", "programs", target, &corpus])
        .args(existing(format!("tests/fuzz/seeds/{target}")))
        .args(["--", "-timeout=10", "-entropic_scale_per_exec_time=1", "-print_final_stats=1"])
        .args(existing(format!("tests/fuzz/words/{target}.dict")).map(|it| format!("-dict={it}")))
        .arg(format!("-max_total_time={seconds}"))
        .run()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_of_the_manifest_is_run() {
        let manifest = fs::read_to_string(root().join(MANIFEST).join("Cargo.toml")).unwrap();
        let names = manifest.split("[[bin]]").skip(1).filter_map(|it| it.split('"').nth(1));
        assert_eq!(names.collect::<Vec<_>>(), TARGETS);
    }
}
