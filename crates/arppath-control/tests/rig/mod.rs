//! One switch, and a test that plays its hosts and neighbours. The fuzzer uses this too.

#![allow(dead_code, reason = "the tests and the fuzzer each use a part")]

use std::time::Duration;

use arppath_common::control::{self, KIND_AT, kind};
use arppath_common::{
    Datapath, DropReason, Frame, Instant, MacAddr, Pipeline, PortId, Settings, Table, Timers,
    Verdict,
};
use arppath_control::{Action, Config, Control, Memory, PortConfig};

pub(crate) const TABLE_SIZE: u32 = 8;
// Flags in a Hello.
pub(crate) const READS_MARKS: u8 = 1;
pub(crate) const HAS_LOST: u8 = 4;
pub(crate) const BOUNCES: u8 = 8;
pub(crate) const HAS_PROBES: u8 = 16;
const NONCE_AT: usize = 28;

pub(crate) const fn port(number: u8) -> PortId {
    PortId::new(number).unwrap()
}

pub(crate) const fn mac(number: u8) -> MacAddr {
    MacAddr::new([2, 0, 0, 0, 0, number])
}

pub(crate) fn data(dst: MacAddr, src: MacAddr, payload: &[u8]) -> Vec<u8> {
    [&dst.octets()[..], &src.octets(), payload].concat()
}

pub(crate) fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub(crate) const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn flood(src: u8) -> Vec<u8> {
    data(MacAddr::BROADCAST, mac(src), &[0x88, 0xb6].repeat(24))
}

/// The end of a Hello: a port's number, flags, a lag, no source, and that the lag holds for 2 s.
pub(crate) fn extras(flags: u8, lag: Duration) -> Vec<u8> {
    [&[0, 1, flags][..], &words(&[lag.as_nanos() as u64, 0, 2_000_000_000])].concat()
}

pub(crate) fn bounce(rig: &mut Rig, number: u8) {
    [false, true].into_iter().for_each(|up| rig.control.set_carrier(port(number), up, rig.now));
    rig.wait(Duration::ZERO);
}

/// Moves the far end of a cable to a port that this switch has not met.
pub(crate) fn recable(rig: &mut Rig, number: u8) {
    rig.far_ports[usize::from(number - 1)] += 1;
    bounce(rig, number);
}

/// Ports 1 and 2 have hosts, and ports 3 and 4 neighbours.
pub(crate) struct Rig {
    pub(crate) control: Control<Memory>,
    pub(crate) now: Instant,
    pub(crate) sent: Vec<(PortId, Vec<u8>)>,
    pub(crate) drops: Vec<DropReason>,
    /// Whether the neighbours' data planes answer Echoes.
    pub(crate) reflects: bool,
    /// The latest stamp that they have seen.
    pub(crate) clock: u64,
    counter: u64,
    /// The port that each neighbour sends from.
    far_ports: [u8; 4],
}

impl Rig {
    pub(crate) fn new() -> Self {
        let timers = Timers::new(Duration::from_secs(1), Duration::from_secs(300));
        let memory = Memory::new(
            &Settings { timers, table_size: TABLE_SIZE, link_local_mask: 0, is_proxy: true },
            1,
        );
        let mut rig = Self::start(memory, Instant::default() + Duration::from_secs(1000));
        rig.wait(Duration::ZERO);
        rig.greet(port(3));
        rig.greet(port(4));
        rig.wait(Duration::from_millis(50));
        rig.sent.clear();
        rig
    }

    /// The same tables, with another agent.
    pub(crate) fn with_new_agent(self) -> Self {
        Self { counter: self.counter, ..Self::start(self.control.into_datapath(), self.now) }
    }

    fn start(memory: Memory, now: Instant) -> Self {
        let hello_interval = Duration::from_millis(100);
        let config = Config {
            name: "rig".into(),
            device_id: 1,
            hello_interval,
            asks_controller: false,
            secret: None,
            seed: 1,
            first_counter: 1,
        };
        let control = Control::new(memory, config, now);
        let mut rig = Self {
            control,
            now,
            sent: Vec::new(),
            drops: Vec::new(),
            reflects: true,
            clock: 0,
            counter: 0,
            far_ports: [1; 4],
        };
        for number in 1..=4 {
            rig.control.datapath().switch().bind(port(number), number.into());
            rig.control.add_port(
                port(number),
                PortConfig { mac: mac(0xff), max_hosts: 4, ..PortConfig::default() },
                now,
            );
            rig.control.set_carrier(port(number), true, now);
        }
        rig
    }

    /// Answers the last Hello on a port.
    pub(crate) fn greet(&mut self, on: PortId) {
        self.greet_with(on, &[]);
    }

    /// The same, with more after the reservations.
    pub(crate) fn greet_with(&mut self, on: PortId, extras: &[u8]) {
        let fields = words(&[self.nonce(on), self.clock, 0, self.now.nanos(), 2]);
        let body = [&fields[..], &[0, 0], extras].concat();
        let frame = self.control_frame(on, kind::HELLO, &body);
        self.arrive(on, frame);
    }

    /// That of the last Hello on a port, or 0.
    pub(crate) fn nonce(&self, on: PortId) -> u64 {
        let hello = self.sent_of(kind::HELLO).filter(|sent| sent.0 == on).last();
        hello.and_then(|(_, frame)| frame.u64_at(NONCE_AT)).unwrap_or(0)
    }

    /// A frame from the neighbour on a port.
    pub(crate) fn control_frame(&mut self, on: PortId, kind: u8, body: &[u8]) -> Vec<u8> {
        self.counter += 1;
        let head = [
            &control::ETHERTYPE.to_be_bytes()[..],
            &[control::VERSION, kind],
            &(body.len() as u16).to_be_bytes(),
            &[0, self.far_ports[usize::from(on.get() - 1)]],
        ]
        .concat();
        data(
            control::NEAREST_SWITCH,
            mac(0xfe),
            &[&head, &words(&[on.get().into(), 7, self.counter]), body].concat(),
        )
    }

    /// A relayed message from a distant switch.
    pub(crate) fn relay(&mut self, on: PortId, kind: u8, stamp: u64, rest: &[u8]) {
        let frame =
            self.control_frame(on, kind, &[&words(&[99, stamp])[..], &[0, 9], rest].concat());
        self.arrive(on, frame);
    }

    pub(crate) fn arrive(&mut self, on: PortId, mut frame: Vec<u8>) -> Verdict {
        let verdict = Pipeline::new(self.control.datapath(), on, self.now).run(&mut frame);
        match verdict {
            Verdict::Punt(punt) => self.control.receive(on, punt, frame, self.now),
            Verdict::Drop(reason) => self.drops.push(reason),
            _ => {}
        }
        for notice in self.control.datapath().take_notices() {
            self.control.notice(notice, self.now);
        }
        self.tick();
        verdict
    }

    pub(crate) fn tick(&mut self) {
        self.control.tick(self.now);
        while let Some(action) = self.control.next_action() {
            match action {
                Action::Send(port, mut frame)
                    if port.get() > 2
                        && self.reflects
                        && frame[..6] == control::NEAREST_SWITCH.octets()
                        && frame[KIND_AT] == kind::ECHO =>
                {
                    frame[KIND_AT] = kind::ECHO_REPLY;
                    self.control.receive(port, arppath_common::Punt::Hello, frame, self.now);
                }
                Action::Send(port, frame) => self.sent.push((port, frame)),
                Action::Drop(.., reason) => self.drops.push(reason),
                _ => {}
            }
        }
    }

    pub(crate) fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.control.deadline() <= end {
            self.now = self.now.max(self.control.deadline());
            self.tick();
        }
        self.now = end;
    }

    /// The control frames of one kind that were sent.
    pub(crate) fn sent_of(&self, kind: u8) -> impl Iterator<Item = &(PortId, Vec<u8>)> {
        self.sent.iter().filter(move |(_, frame)| {
            frame.get(12..16) == Some(&[0x88, 0xb5, control::VERSION, kind])
        })
    }
}

/// Plays any bytes as a series of events. The switch must neither panic nor spin, and its books
/// must balance.
pub(crate) fn play(mut script: &[u8]) {
    let mut rig = Rig::new();
    while let Some((&[operation, a, b, len], rest)) = script.split_first_chunk() {
        let (bytes, rest) = rest.split_at(usize::from(len % 80).min(rest.len()));
        script = rest;
        let on = port(1 + (operation >> 6));
        let host = |number: u8| {
            if number.is_multiple_of(16) { MacAddr::BROADCAST } else { mac(number % 16) }
        };
        match operation % 9 {
            0 => _ = rig.arrive(on, bytes.into()),
            1 => _ = rig.arrive(on, data(host(a), host(b), &[bytes, &[0; 46]].concat())),
            2 => {
                _ = rig.arrive(
                    on,
                    data(
                        host(a),
                        host(b),
                        &[&[8, 6, 0, 1, 8, 0, 6, 4, 0, 2][..], &[0; 20]].concat(),
                    ),
                )
            }
            3 => {
                let frame = rig.control_frame(on, a % 23, bytes);
                rig.arrive(on, frame);
            }
            4 => rig.relay(on, a % 23, u64::from(b) << (a & 0x3f), bytes),
            5 => rig.relay(
                on,
                a % 23,
                b.into(),
                &words(&bytes.iter().map(|&byte| mac(byte % 16).bits()).collect::<Vec<_>>()),
            ),
            6 => rig.wait(Duration::from_millis(u64::from(a) << (b % 4))),
            7 => rig.control.set_carrier(on, a % 2 == 0, rig.now),
            _ => {
                rig.reflects = a % 2 == 0;
                rig.greet(on);
            }
        }
        rig.tick();
        assert!(rig.control.deadline() > rig.now, "the switch would spin");

        let (switch, table) =
            (rig.control.datapath().switch(), Table::new(rig.control.datapath(), rig.now));
        assert!(
            table.usage().0 == table.entries().count() as u64
                && table.usage().0 <= TABLE_SIZE.into()
        );
        let hosts = table
            .entries()
            .filter(|(_, entry)| entry.route.is_local() && entry.route.port() == Some(on));
        assert_eq!(switch.port(on).hosts(), hosts.count() as u64);
    }
}
