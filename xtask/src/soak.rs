//! Fault scenarios by the ten thousand, in parts that add up.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::setup;
use crate::shell::{Run, cargo, scratch};

/// The arguments of `arppath sim`, and how many of a part's scenarios have them.
const MIX: [(&str, u64); 17] = [
    ("ring:5", 1_300),
    ("ring:5 --bundles", 1_300),
    ("mesh:4", 1_100),
    ("mesh:4 --bundles --multipath", 1_100),
    ("torus:2,2", 700),
    ("torus:2,2 --multipath", 700),
    ("spine-leaf:2,3,2", 700),
    ("spine-leaf:2,3,2 --bundles --multipath", 700),
    ("random:8,3,1", 500),
    ("random:8,3,1 --bundles --multipath", 500),
    ("torus:3,3", 225),
    ("torus:3,3 --multipath", 225),
    ("random:40,3,1", 50),
    ("torus:2,2 --tenants 2", 200),
    ("spine-leaf:2,3,4 --tenants 2 --vlans 2", 200),
    ("ring:5 --ordinary-switches 1", 250),
    ("spine-leaf:2,3,4 --tenants 2 --vlans 2 --ordinary-switches 1", 250),
];
const PART_SIZE: u64 = 10_000;
/// It runs once, with part 1.
const LARGEST: &str = "spine-leaf:2,80,250 --tenants 10000";

/// Of what `arppath sim --json` prints.
#[derive(Debug, Default, Deserialize, Serialize)]
struct Tally {
    runs: u64,
    excused: u64,
    failed_seeds: Vec<u64>,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.runs += other.runs;
        self.excused += other.excused;
        self.failed_seeds.extend(&other.failed_seeds);
    }

    fn print(&self, name: &str) {
        let Self { runs, excused, failed_seeds } = self;
        println!("{name:<62} {runs:>9} {excused:>8} {:>7}", failed_seeds.len());
    }
}

/// Reads `3` or `1-10`.
pub(crate) fn parts(text: &str) -> Result<RangeInclusive<u32>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let parts = first.parse()?..=last.parse()?;
    ensure!(*parts.start() >= 1 && !parts.is_empty(), "parts count up from 1");
    Ok(parts)
}

pub(crate) fn run(parts: RangeInclusive<u32>, files: &[PathBuf]) -> Result<()> {
    setup::packages(&[setup::BUILD])?;
    cargo("build").args(["--release", "--bin", "arppath"]).run()?;
    let program = scratch("release/arppath");
    // The same program gives the same results, so its parts can come from any machine.
    let build = Sha256::new().chain_update(fs::read(&program)?).chain_update(format!("{MIX:?}"));
    let folder = scratch("soak").join(&format!("{:x}", build.finalize())[..16]);
    fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;

    let mut rows = Vec::from(MIX.map(|(words, _)| (words.to_owned(), Tally::default())));
    for number in parts.clone() {
        let tallies = part(&program, number, &folder.join(format!("{number}.json")))?;
        rows.iter_mut().zip(&tallies).for_each(|((_, sum), tally)| sum.add(tally));
    }
    if parts.contains(&1) {
        rows.push((
            LARGEST.into(),
            simulate(Command::new(&program).arg("sim").args(LARGEST.split(' ')))?,
        ));
    }
    for file in files {
        rows.push((
            file.display().to_string(),
            simulate(Command::new(&program).arg("sim").arg(file))?,
        ));
    }
    report(&rows)
}

/// Runs a part, unless `path` has its results.
fn part(program: &Path, number: u32, path: &Path) -> Result<Vec<Tally>> {
    if let Some(tallies) = fs::read(path).ok().and_then(|it| serde_json::from_slice(&it).ok()) {
        return Ok(tallies);
    }
    eprintln!("xtask: part {number}");
    let seed = (u64::from(number - 1) * PART_SIZE + 1).to_string();
    let row = |&(words, runs): &(&str, u64)| {
        let mut command = Command::new(program);
        command.arg("sim").args(words.split(' '));
        simulate(command.args(["--keep-going", "--seed", &seed, "--runs", &runs.to_string()]))
    };
    let tallies = MIX.iter().map(row).collect::<Result<Vec<_>>>()?;
    fs::write(path, serde_json::to_vec(&tallies)?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(tallies)
}

/// A broken promise is a result, and not an error.
fn simulate(command: &mut Command) -> Result<Tally> {
    let output = command.arg("--json").stderr(Stdio::inherit()).output()?;
    serde_json::from_slice(&output.stdout)
        .with_context(|| format!("{command:?} ended with {}, and no report", output.status))
}

fn report(rows: &[(String, Tally)]) -> Result<()> {
    let mut total = Tally::default();
    println!("{:<62} {:>9} {:>8} {:>7}", "", "scenarios", "excused", "failed");
    for (name, tally) in rows {
        tally.print(name);
        total.add(tally);
    }
    total.print("all");
    for (name, Tally { failed_seeds, .. }) in rows.iter().filter(|it| !it.1.failed_seeds.is_empty())
    {
        println!("\narppath sim {name} --shrink --seed N, for N in {failed_seeds:?}");
    }
    ensure!(total.failed_seeds.is_empty(), "a promise was broken");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_has_its_size() {
        assert_eq!(MIX.iter().map(|it| it.1).sum::<u64>(), PART_SIZE);
    }

    #[test]
    fn parts_are_one_number_or_a_range() {
        assert_eq!((parts("3").unwrap(), parts("1-100").unwrap()), (3..=3, 1..=100));
        assert!(["0", "5-4", "", "a-b", "1-"].iter().all(|text| parts(text).is_err()));
    }
}
