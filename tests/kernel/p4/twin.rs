//! A real switch and the interpreter side by side, which must agree on everything.

use std::collections::BTreeMap;
use std::time::Duration;

use arppath_common::{Datapath, Instant, PortId, Settings, Timers};
use arppath_control::Memory;
use arppath_p4::{Effect, Origin, Program, State, Switch};

use crate::support::lone::{cables, far_end, lone_switch};
use crate::support::p4::cli;
use crate::support::*;

pub(super) const PORTS: u8 = 3;

pub(super) struct Twin {
    pub(super) agent: Background,
    taps: Vec<Tap>,
    state: State,
    interpreter: Switch,
    ports: Memory,
    /// What the interpreter has dropped, by reason, and how many copies it has sent.
    pub(super) drops: BTreeMap<&'static str, u64>,
    pub(super) sent: u64,
}

fn state_of(path: &str) -> State {
    State::alone(Program::load(&std::fs::read_to_string(path).unwrap()).unwrap(), 1).unwrap()
}

impl Twin {
    pub(super) fn start(hook: Hook, path: &str, flags: &[&str]) -> Self {
        cables(PORTS);
        let timers = Timers::new(Duration::from_secs(1), Duration::from_secs(1));
        let ports = Memory::new(
            &Settings { timers, table_size: 1, link_local_mask: 0, is_proxy: false },
            0,
        );
        (1..=PORTS).for_each(|id| ports.switch().bind(PortId::new(id).unwrap(), id.into()));
        let agent = lone_switch(hook, PORTS, &[&["--p4", path], flags].concat());
        let taps = (1..=PORTS).map(far_end).collect();
        Self {
            agent,
            taps,
            state: state_of(path),
            interpreter: Switch::new(255, 0),
            ports,
            drops: BTreeMap::new(),
            sent: 0,
        }
    }

    /// Says whether the new program runs in the kernel.
    pub(super) fn replace(&mut self, path: &str) -> bool {
        self.state = state_of(path);
        cli("", &format!("load_new_config_file {path}\nswap_configs\nswitch_info"))
            .contains("the kernel\n")
    }

    /// Gives the switch those that the interpreter takes, and expects the same replies.
    pub(super) fn commands(&mut self, lines: impl IntoIterator<Item = String>) -> usize {
        let take = |line: String| {
            arppath_p4::command(&mut self.state, &line, 1).ok().map(|reply| (line + "\n", reply))
        };
        let (taken, replies): (Vec<_>, Vec<_>) = lines.into_iter().filter_map(take).unzip();
        assert_eq!(
            cli("", &taken.concat()),
            replies
                .iter()
                .filter(|it| !it.is_empty())
                .map(|it| format!("{it}\n"))
                .collect::<String>()
        );
        taken.len()
    }

    #[track_caller]
    pub(super) fn send(&mut self, port: u8, frame: &[u8]) {
        let now = Instant::from_nanos(1);
        let trace =
            self.interpreter.trace(&self.state, &self.ports, port.into(), frame, now).join("\n");
        let mut expected = vec![Vec::new(); self.taps.len()];
        for effect in self.interpreter.process(
            &self.state,
            &self.ports,
            Origin::Port(PortId::new(port).unwrap()),
            frame.into(),
            now,
        ) {
            match effect {
                Effect::Send(port, frame) => expected[port.index() - 1].push(hex::encode(frame)),
                Effect::Drop(reason) => *self.drops.entry(reason.name()).or_default() += 1,
                Effect::PacketIn(_) => *self.drops.entry("no_controller").or_default() += 1,
                _ => {}
            }
        }
        self.taps[usize::from(port) - 1].send(frame);
        for (tap, mut expected) in self.taps.iter().zip(expected) {
            let next = |_| tap.socket.receive(PATIENCE).unwrap().map(hex::encode);
            let mut received: Vec<_> = (0..expected.len()).map_while(next).collect();
            // A copy that the hook cannot send goes through the agent, and so may come late.
            received.sort();
            expected.sort();
            assert_eq!(received, expected, "for {} from port {port}:\n{trace}", hex::encode(frame));
            self.sent += expected.len() as u64;
        }
    }

    /// Waits until the switch has counted what the interpreter has, and checks that nothing else came out.
    pub(super) fn settle(&self) {
        let counted = || {
            let drops = json("show counters")["drops"].as_object().unwrap().clone();
            drops
                .into_iter()
                .map(|(name, it)| (name, it.as_u64().unwrap()))
                .filter(|it| it.1 > 0)
                .collect::<Vec<_>>()
        };
        eventually("all drops are counted", || {
            counted().iter().map(|it| it.1).sum::<u64>() >= self.drops.values().sum()
        });
        assert_eq!(
            BTreeMap::from_iter(counted().iter().map(|it| (it.0.as_str(), it.1))),
            self.drops
        );
        self.taps.iter().for_each(|tap| assert_eq!(tap.drain(), Vec::<Vec<u8>>::new()));
    }
}
