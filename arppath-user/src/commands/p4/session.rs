//! `arppath p4 cli`: reading commands, and those that are about the switch and not its tables.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use arppath_common::Settings;
use arppath_control::Memory;
use arppath_grpc::program::Installation;
use arppath_p4::{Switch, parse_frame};
use arppath_service::rows::PortRow;
use arppath_text as text;

use crate::api::{ProgramRow, Request, Target};
use crate::commands::output::say;
use crate::config::{LEARN_TIME, LOCK_TIME, P4};
use crate::dataplane::now;

const MAX_LINE: u64 = 1 << 18;
const MAX_FILE: u64 = 64 << 20;
const MORE_HELP: &str = "\
trace PORT FRAME
inject PORT FRAME
load_new_config_file FILE
swap_configs
write_config_to_file FILE
show_ports
port_add INTERFACE PORT
port_remove PORT
switch_info
get_time_since_epoch";

/// A program with no switch around it.
struct Alone {
    installation: Installation,
    interpreter: Switch,
    no_ports: Memory,
}

pub(super) struct Session {
    alone: Option<Alone>,
    target: Target,
    /// What `swap_configs` puts in force.
    next: Option<P4>,
}

impl Session {
    pub(super) fn open(program: Option<P4>, target: Target) -> Result<Self> {
        let settings = Settings {
            timers: arppath_common::Timers::new(LOCK_TIME, LEARN_TIME),
            table_size: 1,
            link_local_mask: 0,
            is_proxy: false,
        };
        let alone = |files: P4| {
            let (interpreter, no_ports) =
                (Switch::new(255, fastrand::u64(..)), Memory::new(&settings, 0));
            anyhow::Ok(Alone {
                installation: files.installation(now().nanos())?,
                interpreter,
                no_ports,
            })
        };
        let session = Self { alone: program.map(alone).transpose()?, target, next: None };
        if session.alone.is_none() {
            session.target.ask_one::<ProgramRow>(&Request::P4Program)?;
        }
        Ok(session)
    }

    /// Like `simple_switch_CLI` it goes on after a mistake. But a script that had one fails in the end.
    pub(super) fn converse(mut self) -> Result<()> {
        let (is_prompted, mut input, mut failures) = (io::stdin().is_terminal(), Input::new(), 0);
        for number in 1.. {
            if is_prompted {
                write!(io::stdout(), "RuntimeCmd: ").and_then(|()| io::stdout().flush())?;
            }
            let Some(line) =
                input.next_line()?.filter(|it| !matches!(it.trim(), "exit" | "quit" | "EOF"))
            else {
                break;
            };
            match self.run(&line) {
                Ok(reply) if reply.is_empty() => {}
                Ok(reply) => say!("{reply}")?,
                Err(error) if is_prompted => eprintln!("Error: {error:#}"),
                Err(error) => {
                    failures += 1;
                    eprintln!("Error: line {number}: {error:#}");
                }
            }
        }
        ensure!(failures == 0, "{failures} of the commands failed");
        Ok(())
    }

    fn run(&mut self, line: &str) -> Result<String> {
        let (name, rest) = line.trim().split_once(char::is_whitespace).unwrap_or((line.trim(), ""));
        let rest = rest.trim();
        match (name, &mut self.alone) {
            ("trace" | "inject", alone) => {
                let (port, frame) = rest.split_once(char::is_whitespace).unwrap_or((rest, ""));
                let port = port
                    .parse()
                    .ok()
                    .filter(|&it| it < 511)
                    .with_context(|| format!("the command is: {name} PORT FRAME"))?;
                let (frame, is_dry) = (parse_frame(frame)?, name == "trace");
                let lines = match alone {
                    Some(Alone { installation, interpreter, no_ports }) => {
                        let run = if is_dry { Switch::trace } else { Switch::rehearse };
                        run(interpreter, &installation.state(), no_ports, port, &frame, now())
                    }
                    None if is_dry => self.target.ask(&Request::P4Trace(port, frame))?,
                    None => {
                        bail!("inject is for --program; a switch gets its frames from its ports")
                    }
                };
                Ok(lines.join("\n"))
            }
            ("help", _) if rest.is_empty() => Ok(format!("{}\n{MORE_HELP}", self.on_tables(line)?)),
            ("get_time_since_epoch", _) => {
                Ok(SystemTime::UNIX_EPOCH.elapsed()?.as_micros().to_string())
            }
            (_, Some(_)) => self.on_tables(line),
            (_, None) => self.on_switch(name, rest)?.map_or_else(|| self.on_tables(line), Ok),
        }
    }

    fn on_tables(&self, line: &str) -> Result<String> {
        match &self.alone {
            Some(alone) => {
                Ok(arppath_p4::command(&mut alone.installation.state(), line, now().nanos())?)
            }
            None if line.trim().is_empty() => Ok(String::new()),
            None => self.target.ask_one(&Request::P4Command(line.into())),
        }
    }

    fn on_switch(&mut self, name: &str, rest: &str) -> Result<Option<String>> {
        let target = &self.target;
        let done = |request| target.ask::<serde_json::Value>(&request).map(|_| String::new());
        Ok(Some(match (name, &rest.split_whitespace().collect::<Vec<_>>()[..]) {
            ("load_new_config_file", [_, ..]) => {
                let files = P4::read(Some(rest.into()), None)?;
                files.iter().try_for_each(|it| it.installation(1).map(drop))?;
                self.next = files;
                "Loading new Json config".into()
            }
            ("swap_configs", []) => {
                let next = self.next.take().context("load_new_config_file must come first")?;
                done(Request::P4Load(next.json.to_string()))? + "Swapping configs"
            }
            ("write_config_to_file", [_, ..]) => {
                let json: String = target.ask_one(&Request::P4Source)?;
                std::fs::write(rest, json)
                    .map(|()| String::new())
                    .with_context(|| format!("cannot write {rest}"))?
            }
            ("show_ports", []) => {
                let ports: Vec<PortRow> = target.ask(&Request::Ports)?;
                ports
                    .iter()
                    .map(|it| format!("{:^10}{:^20}{:^10}", it.port, it.interface, it.state))
                    .collect::<Vec<_>>()
                    .join("\n")
            }
            ("port_add", [interface, port]) => done(Request::AddPort(
                format!("{port}@{interface}").parse().map_err(anyhow::Error::msg)?,
            ))?,
            ("port_remove", [port]) => done(Request::RemovePort((*port).into()))?,
            ("switch_info", []) => {
                let ProgramRow { why_interpreted, parser_timeouts } =
                    target.ask_one(&Request::P4Program)?;
                let place =
                    why_interpreted.map_or("the kernel".into(), |why| format!("the agent: {why}"));
                format!("runs in: {place}\nparser timeouts: {parser_timeouts}")
            }
            _ => return Ok(None),
        }))
    }
}

/// Standard input, a line at a time, however it was saved.
struct Input {
    reader: io::StdinLock<'static>,
    pending: std::collections::VecDeque<String>,
}

impl Input {
    fn new() -> Self {
        Self { reader: io::stdin().lock(), pending: Default::default() }
    }

    fn next_line(&mut self) -> Result<Option<String>> {
        while self.pending.is_empty() {
            // UTF-16 cannot be cut at a byte, and is never typed.
            let is_wide = matches!(
                self.reader.fill_buf()?,
                [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, ..] | [_, 0, ..]
            );
            let (limit, mut bytes) = (if is_wide { MAX_FILE } else { MAX_LINE }, Vec::new());
            let mut limited = self.reader.by_ref().take(limit);
            let len = if is_wide {
                limited.read_to_end(&mut bytes)
            } else {
                limited.read_until(b'\n', &mut bytes)
            }?;
            ensure!(
                (len as u64) < limit,
                "the input has a line that is longer than the limit of {} KiB",
                limit >> 10
            );
            if len == 0 {
                return Ok(None);
            }
            self.pending.extend(text::decode(&bytes)?.lines().map(String::from));
        }
        Ok(self.pending.pop_front())
    }
}
