//! The kernel beside the model, on random tables, groups and frames.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::model::Kind::*;
use super::model::{Action, Flow, Frame, Group, Header, Kind, PLACES, Switch};
use crate::support::frames::{mac, number_of, numbered};
use crate::support::lone::{cables, far_end, lone_switch};
use crate::support::openflow::*;
use crate::support::*;

const PORTS: u8 = 3;
const TABLES: [u8; 4] = [0, 1, 100, 253];
const MASKABLE: [u8; 16] = [2, 3, 4, 6, 11, 12, 22, 23, 24, 25, 26, 27, 28, 37, 38, 39];
const INCONSISTENT: Option<(u64, u64)> = Some((2, 10));

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn header(random: &mut Rng, kind: Kind, len: usize) -> Header {
    Header(kind, (0..len).map(|_| pick(random, &[0, 1, 2, 0x80, 0xff])).collect())
}

/// Headers that start with one of the network's, and its EtherType.
fn packet(random: &mut Rng) -> (u128, Vec<Header>) {
    let len = pick(random, &[0, 1, 7, 30, 200, 700]);
    let payload = header(random, Payload, len);
    if random.u8(..8) == 0 {
        let mut arp = header(random, Arp, 28);
        arp.set(0, 48, 0x0001_0800_0604);
        return (0x0806, vec![arp, payload]);
    }
    let is_ipv6 = random.bool();
    let icmp = if is_ipv6 { (Icmp6, 58, 32, 16, 16) } else { (Icmp4, 1, 8, 16, 16) };
    let transports = [(Tcp, 6, 20, 128, 16), (Udp, 17, 8, 48, 16), (Sctp, 132, 12, 64, 32), icmp];
    let (kind, mut protocol, len, checksum, width) = pick(random, &transports);
    let mut rest = vec![header(random, kind, len), payload];
    rest[0].set(checksum, width, 0);
    if kind == Icmp6 {
        let kind = pick(random, &[128, 135, 136]);
        rest[0].1[0] = kind;
        rest[0].1[24..26].copy_from_slice(&[kind.saturating_sub(134), 1]);
    }
    if is_ipv6 && random.u8(..4) == 0 {
        rest.insert(0, Header(Options, pack(&[(1, std::mem::take(&mut protocol)), (7, 0)])));
    }
    let (len, ttl) =
        (rest.iter().map(|it| it.1.len() as u128).sum::<u128>(), pick(random, &[1, 2, 64, 64]));
    let words = pick(random, &[5, 5, 15]);
    let mut ip = if is_ipv6 { header(random, Ipv6, 40) } else { header(random, Ipv4, 4 * words) };
    let fixed: &[_] = if is_ipv6 {
        &[(0, 4, 6), (32, 16, len), (48, 8, protocol), (56, 8, ttl)]
    } else {
        &[
            (0, 8, 0x40 + words as u128),
            (16, 16, len + 4 * words as u128),
            (48, 16, 0),
            (64, 8, ttl),
            (72, 8, protocol),
            (80, 16, 0),
        ]
    };
    fixed.iter().for_each(|&(first, width, value)| ip.set(first, width, value));
    (if is_ipv6 { 0x86dd } else { 0x0800 }, [vec![ip], rest].concat())
}

/// Puts labels, tags and an Ethernet header in front.
fn framed(random: &mut Rng, (mut next, mut headers): (u128, Vec<Header>)) -> Vec<Header> {
    for index in 0..pick(random, &[0, 0, 0, 1, 2]) {
        headers.insert(0, header(random, Mpls, 4));
        headers[0].set(23, 9, pick(random, &[1, 9, 9]) | if index == 0 { 0x100 } else { 0 });
        next = 0x8847;
    }
    for _ in 0..pick(random, &[0, 0, 0, 1, 1, 2, 3]) {
        headers.insert(0, header(random, Vlan, 4));
        headers[0].set(16, 16, std::mem::replace(&mut next, pick(random, &[0x8100, 0x88a8])));
    }
    headers.insert(0, header(random, Ethernet, 14));
    headers[0].set(96, 16, next);
    headers
}

fn frame(random: &mut Rng) -> Frame {
    let packet = packet(random);
    let mut headers = framed(random, packet);
    if random.u8(..8) == 0 {
        headers.insert(0, header(random, Pbb, 4));
        headers = framed(random, (0x88e7, headers));
    }
    Frame { headers, in_port: random.u32(1..=PORTS.into()), ..Frame::default() }
}

/// Actions for frames like `sample`, that may send to the groups below `groups`.
fn actions(random: &mut Rng, sample: &Frame, groups: u32) -> Vec<Action> {
    // Setting these would make the bytes that follow another header.
    let is_settable = |it: &&(u8, _, _, _)| ![29, 36].contains(&it.0) && sample.get(it.0).is_some();
    let settable: Vec<_> = PLACES.iter().filter(is_settable).collect();
    let mut action = |_| {
        let &(field, _, _, width) = pick(random, &settable);
        let value =
            pick(random, &[0, 1, !0, 0x1234_5678_9abc_def0_0fed_cba9_8765_4321]) >> (128 - width);
        let (set, ttl) = (Action::Set(field, value), pick(random, &[1, 2, 200]));
        let output =
            Action::Output(pick(random, &[1, 2, 3, 1, 2, 3, 9, IN_PORT, ALL, FLOOD, CONTROLLER]));
        let group = if groups == 0 { output } else { Action::Group(random.u32(..groups)) };
        let push = Action::PushVlan(pick(random, &[0x8100, 0x88a8]));
        let pop = Action::PopMpls(pick(random, &[0x0800, 0x86dd, 0x8847]));
        use Action::*;
        let shapes = [push, PopVlan, PushMpls, pop, PushPbb, PopPbb];
        let ttls = [CopyTtlIn, CopyTtlOut, DecMplsTtl, DecIpTtl, SetMplsTtl(ttl), SetIpTtl(ttl)];
        let [shape, ttl] = [shapes, ttls].map(|choices| pick(random, &choices));
        pick(random, &[set, set, set, output, output, output, group, shape, shape, ttl])
    };
    (0..sample.in_port + 1).map(&mut action).collect()
}

fn group(random: &mut Rng, samples: &[Frame], id: u32) -> Group {
    let kind = random.u8(..4);
    let (count, live) = (if kind == 2 { 1 } else { random.usize(..4) }, random.usize(..3));
    let bucket = |index| {
        let watched = if index == live || (kind == 3 && random.bool()) { 1 } else { 9 };
        let sample = &samples[random.usize(..samples.len())];
        (watched, actions(random, sample, id))
    };
    (kind, (0..count).map(bucket).collect())
}

fn flow(random: &mut Rng, samples: &[Frame], priority: u16, groups: u32) -> Flow {
    let sample = &samples[random.usize(..samples.len())];
    let level = random.usize(..TABLES.len());
    let mut fields: Vec<_> =
        (0..40).filter(|&it| sample.get(it).is_some() && random.u8(..7) == 0).collect();
    // What actions need too, now and then.
    fields.extend([5, 6, 10].into_iter().filter(|&it| sample.get(it).is_some() && random.bool()));
    let needs = [
        (31..=33, 29),
        (13..=20, 10),
        (29..=30, 10),
        (8..=37, 5),
        (39..=39, 5),
        (7..=7, 6),
        (1..=1, 0),
    ];
    for (needy, needed) in needs {
        fields.extend(fields.iter().any(|it| needy.contains(it)).then_some(needed));
    }
    fields.sort();
    fields.dedup();
    let term = |&field: &u8| {
        let width = PLACES.iter().find(|it| it.0 == field).map_or(9, |it| it.3);
        let mask = (random.u128(..) >> (128 - width)) | if field == 6 { 0x1000 } else { 1 };
        let mask = Some(mask).filter(|_| MASKABLE.contains(&field) && random.bool());
        (field, sample.get(field).unwrap() & mask.unwrap_or(!0), mask)
    };
    let fields = fields.iter().map(term).collect();
    let mut some = |odds: u8| {
        if random.u8(..odds) == 0 { actions(random, sample, groups) } else { Vec::new() }
    };
    let (apply, write) = (some(1), some(2));
    Flow {
        table: TABLES[level],
        priority,
        fields,
        apply,
        write,
        clears: random.u8(..6) == 0,
        metadata: random.bool().then(|| [random.u64(..4), random.u64(..4)]),
        goto: random.choice(&TABLES[level + 1..]).copied().filter(|_| random.u8(..4) != 0),
        matched: 0,
    }
}

fn encode(actions: &[Action]) -> Vec<Vec<u8>> {
    let encode = |&action: &Action| match action {
        Action::Output(port) => output(port),
        Action::Group(id) => to_group(id),
        Action::Set(field, value) => set(field, value),
        Action::CopyTtlOut => item(11, &[]),
        Action::CopyTtlIn => item(12, &[]),
        Action::SetMplsTtl(ttl) => item(15, &[ttl]),
        Action::DecMplsTtl => item(16, &[]),
        Action::PushVlan(ethertype) => item(17, &ethertype.to_be_bytes()),
        Action::PopVlan => item(18, &[]),
        Action::PushMpls => item(19, &[0x88, 0x47]),
        Action::PopMpls(ethertype) => item(20, &ethertype.to_be_bytes()),
        Action::SetIpTtl(ttl) => item(23, &[ttl]),
        Action::DecIpTtl => item(24, &[]),
        Action::PushPbb => item(26, &[0x88, 0xe7]),
        Action::PopPbb => item(27, &[]),
    };
    actions.iter().map(encode).collect()
}

fn flow_mod(flow: &Flow, command: u8) -> Vec<u8> {
    let instructions = [
        flow.goto.map(|table| item(1, &[table])),
        flow.metadata
            .map(|[value, mask]| item(2, &pack(&[(4, 0), (8, value.into()), (8, mask.into())]))),
        Some(write(&encode(&flow.write))),
        Some(apply(&encode(&flow.apply))),
        flow.clears.then(|| item(5, &[])),
    ];
    let fields =
        flow.fields.iter().flat_map(|&(field, value, mask)| masked(field, value, mask)).collect();
    let instructions = instructions.into_iter().flatten().flatten().collect();
    FlowMod {
        command,
        table: flow.table,
        priority: flow.priority,
        fields,
        instructions,
        ..FlowMod::default()
    }
    .bytes()
}

/// The switch in the kernel, and the same in the model.
struct Pair {
    controller: Controller,
    hosts: Vec<Tap>,
    model: Switch,
    copies: usize,
}

impl Pair {
    /// Empties both, but for a flow that sends a numbered frame everywhere, and gives them groups.
    fn reset(&mut self, random: &mut Rng, samples: &[Frame]) {
        let everywhere =
            FlowMod::new(!0, &[exact(5, 0x88b6)], &[ALL, IN_PORT, CONTROLLER].map(output));
        self.controller.tell(
            &[FlowMod::delete_all().bytes(), group_mod(2, 0, ALL, &[]), everywhere.bytes()]
                .concat(),
        );
        self.model = Switch::default();
        self.model.ports = (1..=PORTS.into()).collect();
        (0..4).for_each(|id| self.set_group(0, id, group(random, samples, id)));
    }

    fn set_group(&mut self, command: u16, id: u32, group: Group) {
        let buckets: Vec<_> = group
            .1
            .iter()
            .map(|(port, actions)| bucket(1, [*port, ANY], &encode(actions)))
            .collect();
        self.controller.tell(&group_mod(command, group.0, id, &buckets));
        self.model.groups.insert(id, group);
    }

    /// The switch refuses some, for setting a field that a frame may lack.
    fn add(&mut self, flow: Flow) {
        match self.controller.ask(&flow_mod(&flow, 0)).pop() {
            Some(error) => assert_eq!(error_in(&error), INCONSISTENT, "{flow:?}"),
            None => self.model.flows.push(flow),
        }
    }

    fn compare(&mut self, frame: &Frame) {
        let (bytes, mut model) = (frame.bytes(0), self.model.clone());
        // The second may take the shortcut that the first leaves.
        let [Some(first), Some(second)] = [(); 2].map(|()| model.run(frame.clone())) else {
            return;
        };
        let copies = [first, second].concat();
        // The switch has room for 128 bytes of new headers.
        if copies.iter().any(|(_, copy)| copy.bytes(0).len() > bytes.len() + 90) {
            return;
        }
        (self.model, self.copies) = (model, self.copies + copies.len());
        (0..2).for_each(|_| self.hosts[frame.in_port as usize - 1].send(&bytes));
        let least = if bytes.len() < 60 { 0 } else { 60 };
        let mut expected: BTreeMap<_, _> =
            self.model.ports.iter().chain(&[CONTROLLER]).map(|&it| (it, Vec::new())).collect();
        copies.iter().for_each(|(port, copy)| {
            expected.get_mut(port).unwrap().push(hex::encode(copy.bytes(least)))
        });
        // It follows on the same CPU, so every copy is ahead of it.
        self.hosts[frame.in_port as usize - 1].send(&numbered(mac(1), mac(2), 0));
        for (port, expected) in expected {
            let mut seen = Vec::new();
            let mut is_over = false;
            // Under XDP it can overtake a copy that was redirected in the same batch.
            while !is_over || seen.len() < expected.len() {
                let Some(copy) = self.next_on(port) else { break };
                is_over |= number_of(&copy).is_some();
                seen.extend(number_of(&copy).is_none().then(|| hex::encode(copy)));
            }
            let trace = || {
                arppath(&format!("flow trace in_port={} {}", frame.in_port, hex::encode(&bytes)))
            };
            assert_eq!(seen, expected, "port {port:x}, for {}\n{}", hex::encode(&bytes), trace());
        }
    }

    fn next_on(&mut self, port: u32) -> Option<Vec<u8>> {
        match self.hosts.get(port as usize - 1) {
            Some(host) => host.socket.receive(PATIENCE).unwrap(),
            None => Some(frame_in(&self.controller.expect(PACKET_IN)).1.into()),
        }
    }

    fn compare_counts(&self) {
        let count = |flow: &serde_json::Value| {
            (flow["priority"].as_u64().unwrap() as u16, flow["frames"].as_u64().unwrap())
        };
        let counts: BTreeMap<_, _> =
            flows_of("default").iter().map(count).filter(|it| it.0 != !0).collect();
        assert_eq!(
            counts,
            self.model.flows.iter().map(|flow| (flow.priority, flow.matched)).collect()
        );
    }
}

fn the_kernel_does_as_the_model(hook: Hook) {
    cables(PORTS);
    let _switch = lone_switch(hook, PORTS, &[OPENFLOW, "--table-miss=drop"]);
    pin_to_cpu(0);
    let hosts = (1..=PORTS).map(far_end).collect();
    let mut pair =
        Pair { controller: Controller::of("default"), hosts, model: Switch::default(), copies: 0 };
    let seeds = std::env::var("ARPPATH_TEST_SEEDS").map_or(60, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let random = &mut Rng::with_seed(seed);
        let samples: Vec<_> = (0..12).map(|_| frame(random)).collect();
        pair.reset(random, &samples);
        let mut priorities: Vec<_> = (0..200).collect();
        random.shuffle(&mut priorities);
        for round in priorities.chunks(50) {
            round.iter().for_each(|&priority| pair.add(flow(random, &samples, priority, 4)));
            let id = random.u32(..4);
            pair.set_group(1, id, group(random, &samples, id));
            for gone in pair.model.flows.extract_if(.., |_| random.u8(..3) == 0).collect::<Vec<_>>()
            {
                pair.controller.tell(&flow_mod(&gone, 4));
            }
            samples
                .iter()
                .cloned()
                .chain((0..4).map(|_| frame(random)))
                .for_each(|it| pair.compare(&it));
        }
        pair.compare_counts();
    }
    assert!(pair.copies as u64 > 100 * seeds, "only {} copies were compared", pair.copies);
}

on_both_hooks!(the_kernel_does_as_the_model);
