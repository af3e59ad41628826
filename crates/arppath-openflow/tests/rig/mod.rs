//! A switch with three ports on a clock of its own, and a script that the fuzzer writes for it.

#![allow(dead_code, reason = "the tests and the fuzzer each take a part")]

#[path = "../../../../tests/support/messages.rs"]
mod messages;

use std::sync::Arc;
use std::time::Duration;

use arppath_common::{Datapath, Instant, PortCounters, PortId, PortState, Timers, Verdict};
use arppath_control::Memory;
use arppath_openflow::{
    Effect, OwnPages, Pages, Peer, Port, PortStatus, Settings, Switch, message_len,
};

pub(crate) use self::messages::*;

pub(crate) struct Rig {
    pub(crate) switch: Switch<Memory>,
    pub(crate) peer: Peer,
    pub(crate) now: Instant,
    pages: Arc<OwnPages>,
}

pub(crate) fn ports(status: [PortStatus; 3]) -> Vec<Port> {
    let port = |(id, status): (PortId, _)| Port {
        id,
        number: Some(id.get().into()),
        name: format!("p{id}"),
        mac: [id.get(); 6],
        status,
        megabits: 0,
        is_half_duplex: false,
        counters: PortCounters::default(),
    };
    PortId::all().zip(status).map(port).collect()
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with_pages(128)
    }

    pub(crate) fn with_pages(count: usize) -> Self {
        Self::on(Arc::new(OwnPages::up_to(count)), Instant::from_nanos(1 << 40))
    }

    /// The next agent's switch, on the same pages.
    pub(crate) fn restarted(self) -> Self {
        Self::on(self.pages, self.now)
    }

    /// How many are in use.
    pub(crate) fn pages(&self) -> usize {
        (0..).map_while(|index| self.pages.get(index)).count()
    }

    fn on(pages: Arc<OwnPages>, now: Instant) -> Self {
        let timers = Timers::new(Duration::from_secs(1), Duration::from_secs(300));
        let settings =
            arppath_common::Settings { timers, table_size: 8, link_local_mask: 0, is_proxy: false };
        let tables = Memory::new(&settings, 1);
        PortId::all().take(3).for_each(|id| tables.switch().port(id).set_state(PortState::Edge));
        let settings = Settings { name: "s1".into(), datapath_id: 1, is_hybrid: false, seed: 1 };
        let mut switch = Switch::open(tables, pages.clone(), settings).unwrap();
        switch.set_ports(ports([PortStatus::Live; 3]), now);
        let peer = switch.connect(true, now);
        let mut rig = Self { switch, peer, now, pages };
        rig.ask(&message(0, &[]));
        rig
    }

    /// Another controller, that has said Hello.
    pub(crate) fn join(&mut self) -> Peer {
        let peer = self.switch.connect(true, self.now);
        self.ask_as(peer, &message(0, &[]));
        peer
    }

    /// All the messages that wait for a peer.
    pub(crate) fn output(&mut self, peer: Peer) -> Vec<Vec<u8>> {
        let chunks = std::iter::repeat_with(|| self.switch.take_output(peer, self.now));
        let bytes = chunks.take_while(|it| !it.is_empty()).collect::<Vec<_>>().concat();
        let mut rest = &bytes[..];
        let messages =
            std::iter::from_fn(|| rest.split_off(..message_len(rest)?).map(Vec::from)).collect();
        assert!(rest.is_empty(), "the output ends within a message");
        messages
    }

    pub(crate) fn ask_as(&mut self, peer: Peer, message: &[u8]) -> Vec<Vec<u8>> {
        self.switch.receive(peer, message, self.now);
        self.output(peer)
    }

    pub(crate) fn ask(&mut self, message: &[u8]) -> Vec<Vec<u8>> {
        self.ask_as(self.peer, message)
    }

    pub(crate) fn error_for(&mut self, message: &[u8]) -> Option<(u64, u64)> {
        self.ask(message).iter().find_map(|reply| error_in(reply))
    }

    #[track_caller]
    pub(crate) fn tell(&mut self, message: &[u8]) {
        assert_eq!(self.error_for(message), None);
    }

    /// Lets time pass, with a controller that answers. Gives what else it is sent.
    pub(crate) fn wait(&mut self, milliseconds: u64) -> Vec<Vec<u8>> {
        self.now = self.now + Duration::from_millis(milliseconds);
        self.switch.receive(self.peer, &message(3, &[]), self.now);
        self.switch.tick(self.now);
        self.output(self.peer)
    }

    /// The ports that a frame from port 1 leaves on.
    pub(crate) fn forward(&mut self, frame: &[u8]) -> Vec<u8> {
        self.switch.enter(PortId::FIRST, frame.into(), self.now);
        self.sent().into_iter().map(|(port, _)| port).collect()
    }

    pub(crate) fn sent(&mut self) -> Vec<(u8, Vec<u8>)> {
        let sent = |effect| match effect {
            Effect::Frame(_, frame, Verdict::Forward(port)) => Some((port.get(), frame)),
            _ => None,
        };
        self.switch.effects().drain(..).filter_map(sent).collect()
    }

    /// All that the tables hold, with their counts.
    pub(crate) fn tables(&self) -> String {
        let mut flows: Vec<_> =
            self.switch.flows(self.now).iter().map(|it| format!("{it:?}")).collect();
        flows.sort();
        format!("{flows:#?} {:#?} {:#?}", self.switch.groups(), self.switch.meters())
    }
}

/// A TCP segment from 02:00:00:00:00:01 to the address that ends with `to`.
pub(crate) fn segment(to: u32) -> Vec<u8> {
    let ethernet = pack(&[(2, 0x0200), (4, to.into()), (6, 0x0200_0000_0001), (2, 0x0800)]);
    let ip = pack(&[(4, 0x4500_0030), (4, 0), (4, 0x4006_0000), (8, 0x0a00_0001_0a00_0002)]);
    [ethernet, ip, pack(&[(4, 0x0400_0016), (8, 0), (16, 0x50 << 120)])].concat()
}

/// One of each kind of request, which all succeed in this order.
pub(crate) fn samples() -> Vec<Vec<u8>> {
    let fields = [
        exact(0, 1),
        exact(5, 0x0800),
        exact(10, 6),
        masked(12, 0x0a00_0000, Some(0xff00_0000)),
        exact(14, 22),
    ];
    let edits = [
        set(11, 7),
        set(13, 7),
        item(24, &[]),
        item(17, &[0x81, 0]),
        item(19, &[0x88, 0x47]),
        item(26, &[0x88, 0xe7]),
    ];
    let instructions = [
        item(6, &[0, 0, 0, 1]),
        apply(&edits),
        write(&[to_group(2)]),
        item(2, &[1; 20]),
        item(1, &[1]),
    ]
    .concat();
    let first =
        FlowMod { instructions, timeouts: [2, 3], flags: 3, ..FlowMod::new(9, &fields, &[]) };
    let second = FlowMod {
        table: 1,
        ..FlowMod::new(
            0,
            &[],
            &[item(27, &[]), item(20, &[8, 0]), item(18, &[]), output(CONTROLLER)],
        )
    };
    let selection = [pack(&[(4, 0xff << 24), (8, !0), (4, 0), (16, 0)]), matching(&[])].concat();
    let mut all = vec![
        meter_mod(0, 6, 1, &[(1, 1000, 9), (2, 10, 1)]),
        group_mod(
            0,
            3,
            1,
            &[bucket(0, [2, ANY], &[output(2)]), bucket(0, [3, ANY], &[output(ALL)])],
        ),
        group_mod(
            0,
            1,
            2,
            &[bucket(1, [ANY, 1], &[to_group(1)]), bucket(2, [ANY; 2], &[set(4, 9), output(3)])],
        ),
        first.bytes(),
        second.bytes(),
        FlowMod { command: 1, ..first.clone() }.bytes(),
        packet_out(1, &[output(TABLE), set(3, 5), output(FLOOD)], &segment(2)),
        packet_out(
            CONTROLLER,
            &[set(26, 5), set(17, 1), item(12, &[]), output(NORMAL)],
            &segment(2),
        ),
        group_mod(1, 0, 1, &[bucket(0, [ANY; 2], &[output(IN_PORT)])]),
        meter_mod(1, 1, 1, &[(1, 1000, 0)]),
        message(2, b"echo"),
        message(9, &[0, 1, 0, 128]),
        message(
            16,
            &pack(&[(4, 2), (4, 0), (6, 0x0202_0202_0202), (2, 0), (4, 1 << 5), (4, 0x65), (8, 0)]),
        ),
        message(17, &[0; 8]),
        message(22, &[0, 0, 0, 1, 0, 0, 0, 0]),
        message(28, &[0xff; 24]),
        role(2, 1),
        multipart(1, &selection),
        multipart(2, &selection),
        FlowMod { command: 4, ..first }.bytes(),
        group_mod(2, 0, 2, &[]),
        meter_mod(2, 0, 1, &[]),
    ];
    all.extend([5, 7, 20, 26].map(|kind| message(kind, &[])));
    all.extend([0, 3, 7, 8, 11, 13].map(|kind| multipart(kind, &[])));
    all.extend([4, 5, 6, 9, 10].map(|kind| multipart(kind, &[0xff; 8])));
    all
}

/// Sends the first few samples, and then for each four bytes of the script changes one and may send it.
/// A message that gets an error must change nothing, and the next agent must find the same tables.
pub(crate) fn play(script: &[u8]) {
    let (mut rig, mut samples) = (Rig::with_pages(2), samples());
    samples[..5].iter().for_each(|sample| rig.tell(sample));
    for &[which, how, at, byte] in script.as_chunks().0.iter().take(200) {
        let count = samples.len();
        let sample = &mut samples[usize::from(which) % count];
        let at = usize::from(at) % sample.len();
        match how % 8 {
            0 => sample.truncate(at.max(8)),
            1 => sample.insert(at.max(8), byte),
            2 => sample.extend_from_within(at..sample.len().min(at + 24)),
            3 => drop(rig.wait(10 * u64::from(byte))),
            4 => drop(rig.forward(&sample[at..])),
            _ => sample[at] = byte,
        }
        let len = (sample.len() as u16).to_be_bytes();
        sample[2..4].copy_from_slice(&len);
        if how >= 128 {
            rig.output(rig.peer);
            let before = rig.tables();
            assert!(rig.error_for(sample).is_none() || rig.tables() == before, "{sample:x?}");
        }
    }
    let _ = rig.switch.trace(&String::from_utf8_lossy(script), rig.now);
    let before = rig.tables();
    assert_eq!(rig.restarted().tables(), before);
}
