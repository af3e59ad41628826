//! Running `arppath` and other programs.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};

use arppath_lab::die_with_parent;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;

pub(crate) const ARPPATH: &str = env!("CARGO_BIN_EXE_arppath");

/// `program` with `arguments` split at spaces.
pub(crate) fn words(program: &str, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace());
    command
}

/// The output of a command that must succeed.
#[track_caller]
pub(crate) fn run(command: &mut Command) -> String {
    let output = command
        .stdin(Stdio::null())
        .output()
        .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} ended with {}:\n{out}{err}", output.status);
    out
}

#[track_caller]
pub(crate) fn sh(script: &str) -> String {
    run(Command::new("sh").args(["-ec", script]))
}

#[track_caller]
pub(crate) fn arppath(arguments: &str) -> String {
    run(&mut words(ARPPATH, arguments))
}

#[track_caller]
pub(crate) fn json(arguments: &str) -> Value {
    serde_json::from_str(&arppath(&format!("{arguments} --json"))).unwrap()
}

/// Checks that `arppath` fails, with `expected` in its one error.
#[track_caller]
pub(crate) fn arppath_fails(arguments: &str, expected: &str) {
    let output = words("timeout", &format!("60 {ARPPATH} {arguments}")).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "arppath {arguments}: {}\n{said}",
        output.status
    );
    assert!(
        said.contains(expected) && said.matches("error:").count() == 1,
        "arppath {arguments}: {said}"
    );
}

/// A process that ends with the test.
pub(crate) struct Background {
    pub(crate) child: Child,
    errors: NamedTempFile,
}

impl Background {
    pub(crate) fn start(command: &mut Command) -> Self {
        let errors = NamedTempFile::new().unwrap();
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(errors.reopen().unwrap());
        let child = die_with_parent(command)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, errors }
    }

    /// Reads standard output up to a line that has `text`.
    #[track_caller]
    pub(crate) fn await_line(&mut self, text: &str) -> String {
        let mut lines =
            BufReader::new(self.child.stdout.as_mut().unwrap()).lines().map_while(Result::ok);
        lines
            .find(|line| line.contains(text))
            .unwrap_or_else(|| panic!("no line has {text:?}:\n{}", self.log()))
    }

    /// Standard error so far.
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.errors.path()).unwrap()
    }

    /// A line of its status, such as `VmRSS:`.
    pub(crate) fn megabytes(&self, key: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let resident =
            status.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
        resident.unwrap().parse::<f64>().unwrap() * 1.024e-3
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    pub(crate) fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.child.wait().unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// `arppath run`.
pub(crate) struct Agent;

impl Agent {
    #[track_caller]
    pub(crate) fn start(arguments: &str) -> Background {
        Self::launch(words(ARPPATH, "run").args(arguments.split_whitespace()))
    }

    #[track_caller]
    pub(crate) fn launch(command: &mut Command) -> Background {
        let mut agent = Background::start(command);
        assert!(agent.await_line("").contains("ready"));
        agent
    }
}
