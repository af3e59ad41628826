//! os-ken's manager, and its switch tester.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use super::lone::{cables, installed};
use super::{Agent, Background, Hook, eventually, sh};

pub(crate) const CONTROLLER_FLAG: &str = "--openflow=tcp:127.0.0.1:6653";

/// The manager of a Python environment, which listens on loopback alone.
pub(crate) fn manager(environment: &str) -> Command {
    let mut command = Command::new(installed(&format!("venv-{environment}/bin/osken-manager")));
    command.args(["--ofp-listen-host=127.0.0.1", "--ofp-tcp-listen-port=6653"]);
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    command
}

/// Starts a controller, and returns once it listens.
pub(crate) fn start(command: &mut Command) -> Background {
    sh("ip link set lo up");
    let controller = Background::start(command);
    eventually("the controller listens", || !sh("ss -Hltn sport 6653").is_empty());
    controller
}

/// What the tester says of one case.
#[derive(Debug)]
pub(crate) struct Case {
    /// That of its file, such as `action: 00_OUTPUT`.
    pub(crate) title: String,
    pub(crate) description: String,
    pub(crate) failure: Option<String>,
}

/// Runs the tester on some of its folders. It mostly waits, so several networks share the files.
pub(crate) fn test(hook: Hook, folders: &[&str], networks: usize) -> Vec<Case> {
    let package = sh(&format!(
        "echo {}/python3*/site-packages/os_ken",
        installed("venv-osken/lib").display()
    ));
    let tester = Path::new(package.trim()).join("tests/switch");
    let files = sh(&format!(
        "cd {}/of13; find \"$PWD\"/{} -name '*.json' | sort",
        tester.display(),
        folders.join(" \"$PWD\"/")
    ));
    let share =
        |first| files.lines().skip(first).step_by(networks).map(PathBuf::from).collect::<Vec<_>>();
    thread::scope(|scope| {
        let start = |first| {
            let (tester, files) = (&tester, share(first));
            scope.spawn(move || test_files(hook, &tester.join("tester.py"), &files))
        };
        let runs: Vec<_> = (0..networks).map(start).collect();
        runs.into_iter().flat_map(|run| run.join().unwrap()).collect()
    })
}

/// The tester's second switch only sends and receives, and is on tc.
fn test_files(hook: Hook, tester: &Path, files: &[PathBuf]) -> Vec<Case> {
    cables(3);
    let folder = tempfile::tempdir().unwrap();
    for (index, file) in files.iter().enumerate() {
        fs::copy(file, folder.path().join(format!("{index}.json"))).unwrap();
    }
    let flags = format!("{CONTROLLER_FLAG} --table-miss drop");
    let _target = Agent::start(&format!(
        "{flags} --name target --device-id 1 --hook {hook} --prepare-peers -i p1 -i p2 -i p3"
    ));
    let _second =
        Agent::start(&format!("{flags} --name second --device-id 2 --hook tc -i q1 -i q2 -i q3"));
    let mut run =
        Background::start(manager("osken").arg("--test-switch-dir").args([folder.path(), tester]));
    std::io::copy(run.child.stdout.as_mut().unwrap(), &mut std::io::sink()).unwrap();

    let (log, mut title, mut cases) = (run.log(), "", Vec::<Case>::new());
    let report =
        log.split_once("--- Test start ---").and_then(|(_, rest)| rest.split_once("---  Test end"));
    for line in report.unwrap_or_else(|| panic!("the tester did not finish:\n{log}")).0.lines() {
        match line.trim().rsplit_once(' ') {
            _ if ["action:", "match:", "group:", "meter:"]
                .iter()
                .any(|it| line.starts_with(it)) =>
            {
                title = line
            }
            Some((description, result @ ("OK" | "ERROR"))) => cases.push(Case {
                title: title.into(),
                description: description.trim().into(),
                failure: (result == "ERROR").then(String::new),
            }),
            _ => cases
                .last_mut()
                .and_then(|it| it.failure.as_mut())
                .into_iter()
                .for_each(|it| *it += line.trim()),
        }
    }
    cases
}
