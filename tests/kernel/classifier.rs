//! The loaded program's rules, against a plain scan of a list.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use arppath_common::rules::Field;
use arppath_common::{Datapath, DropReason, PortId, Punt, Verdict};
use arppath_rules::{Action, Entry, Key, Match, Rules, TableId, Ternary};
use arppath_user::dataplane::Dataplane;
use fastrand::Rng;

use crate::support::datagram::{Datagram, TCP, UDP};
use crate::support::frames::{arp_request, mac};
use crate::support::program::{self, *};
use crate::support::{Hook, pin_to_cpu};
use crate::verdicts::action;

/// The frames' fields come from few values, so that rules made from one frame match others.
fn random_datagram(random: &mut Rng) -> Datagram {
    let mut address = || random.u128(..) & 0x8000_0100_0000_0001_8000_0000_8001_0003;
    let addresses = [address(), address()];
    Datagram {
        macs: [mac(random.u64(1..4)), mac(9)],
        is_ipv6: random.bool(),
        addresses,
        protocol: random.choice([TCP, TCP, UDP, 1, 47, 132]).unwrap(),
        ports: [random.u16(..) & 0x8103, random.u16(..) & 0x8103],
        flags: random.u8(..),
        tags: (0..random.usize(..6).saturating_sub(2))
            .map(|_| random.choice([0x8100, 0x88a8, 0x9100]).unwrap())
            .collect(),
        is_snap: random.u8(..10) == 0,
        extensions: (0..random.usize(..12).saturating_sub(4))
            .map(|_| random.choice([0, 43, 51, 60]).unwrap())
            .collect(),
        identification: random.u16(..),
    }
}

fn acl_of(it: &Datagram) -> TableId {
    if it.is_ipv6 { TableId::Acl6 } else { TableId::Acl }
}

/// The fields as the sender meant them. No frame is parsed for this.
fn fields(table: TableId, it: &Datagram, ingress: PortId) -> Vec<(Field, u128)> {
    let [source, destination] = table.addresses();
    let mut fields = vec![(Field::INGRESS_PORT, ingress.get().into())];
    if table.is_acl() {
        let ports = if [TCP, UDP, 132].contains(&it.protocol) { it.ports } else { [0; 2] };
        fields.extend([
            (source, it.addresses[0] & source.max()),
            (destination, it.addresses[1] & source.max()),
            (Field::PROTOCOL, it.protocol.into()),
            (Field::SRC_PORT, ports[0].into()),
            (Field::DST_PORT, ports[1].into()),
            (Field::TCP_FLAGS, if it.protocol == TCP { u128::from(it.flags & 0x3f) } else { 0 }),
        ]);
    } else {
        let ethertype = if it.is_ipv6 { 0x86dd } else { 0x0800 };
        fields.extend([
            (source, it.macs[0].bits().into()),
            (destination, it.macs[1].bits().into()),
            (Field::ETHERTYPE, ethertype),
        ]);
    }
    fields
}

struct Reference {
    table: TableId,
    fields: Vec<Ternary>,
    key: Key,
    action: Action,
}

fn random_rules(random: &mut Rng, count: usize, masks: u64) -> (Rules, Vec<Reference>) {
    let (mut rules, mut list) = (Rules::default(), Vec::new());
    for table in TableId::FILTERS.into_iter().filter(|table| table.is_acl()) {
        let action = random.choice([Action::Allow, Action::Deny]).unwrap();
        rules.modify(table, None, |default| default.action = action).unwrap();
    }
    let mut priorities: Vec<_> = (1..=count as u32).collect();
    random.shuffle(&mut priorities);
    let first_mask = random.u64(..1 << 60);
    for priority in priorities {
        let model = random_datagram(random);
        let table = if random.u8(..4) == 0 { TableId::L2Fwd } else { acl_of(&model) };
        let mut dice = Rng::with_seed(first_mask + random.u64(..masks));
        let (mut matches, mut ternaries) = (Match::default(), Vec::new());
        for (field, value) in fields(table, &model, random.choice([FABRIC, OTHER_FABRIC]).unwrap())
        {
            let mask = [0, field.max(), dice.u128(..) & field.max()][dice.usize(..3)];
            ternaries.push(Ternary { value: value & mask, mask });
            matches = matches.with(field, Ternary { value, mask });
        }
        let last = if table.is_acl() {
            Action::Allow
        } else {
            Action::Forward(random.choice([OTHER_EDGE, BLOCKED]).unwrap())
        };
        let action =
            random.choice([Action::Allow, Action::Deny, Action::Controller, last]).unwrap();
        let key = Key { matches, priority };
        rules.insert(table, key, Entry::new(action)).unwrap();
        list.push(Reference { table, fields: ternaries, key, action });
    }
    (rules, list)
}

fn scan<'a>(
    list: &'a [Reference],
    table: TableId,
    datagram: &Datagram,
    ingress: PortId,
) -> Option<&'a Reference> {
    let values = fields(table, datagram, ingress);
    let fits = |rule: &&Reference| {
        rule.table == table
            && rule.fields.iter().zip(&values).all(|(it, (_, value))| value & it.mask == it.value)
    };
    list.iter().filter(fits).max_by_key(|rule| rule.key.priority)
}

fn arrive(dataplane: &Dataplane, port: PortId, frame: &[u8], repeat: u32) -> u32 {
    let ifindex = dataplane.tables().switch().port(port).ifindex();
    program::run(dataplane.program(), ifindex, frame, repeat).unwrap().0.return_value
}

fn random_rules_agree_with_a_scan(hook: Hook) {
    agree_with_a_scan(hook, &load(hook, &interfaces(), 16));
}

fn so_they_do_in_the_program_for_processors_that_reorder_reads(hook: Hook) {
    let network = interfaces();
    let [plain, ordered] = [false, true].map(|reorders_reads| {
        Dataplane::load_for(reorders_reads, hook, &settings(16), false, None).unwrap()
    });
    let size = |it: &Dataplane| it.program().info().unwrap().size_translated().unwrap();
    assert!(size(&ordered) > size(&plain), "it has no barriers");
    agree_with_a_scan(hook, &with_ports(ordered, &network));
}

fn agree_with_a_scan(hook: Hook, dataplane: &Dataplane) {
    let (mut old, mut hits) = (Rules::default(), 0);
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let (count, masks) = [(3, 3), (60, 1000), (400, 12), (3000, 200)][seed as usize % 4];
        let (mut rules, list) = random_rules(&mut random, count, masks);
        install(dataplane, &old, &mut rules);
        arrive(dataplane, EDGE, &arp_request(mac(9)), 1);
        let count = |table, key: Option<&Key>| {
            rules.table(table).get(key).unwrap().count(dataplane.tables().rules()).frames
        };

        for _ in 0..250 {
            let (datagram, ingress) =
                (random_datagram(&mut random), random.choice([FABRIC, OTHER_FABRIC]).unwrap());
            let acl = scan(&list, acl_of(&datagram), &datagram, ingress);
            let default = rules.table(acl_of(&datagram)).get(None).unwrap().action;
            let (decider, expected) = match acl.map_or(default, |rule| rule.action) {
                Action::Allow => scan(&list, TableId::L2Fwd, &datagram, ingress)
                    .map_or((acl, Action::Allow), |rule| (Some(rule), rule.action)),
                action => (acl, action),
            };
            let verdict = match expected {
                Action::Deny | Action::Forward(BLOCKED) => DropReason::Rule.into(),
                Action::Controller => Verdict::Punt(Punt::Controller),
                Action::Forward(port) => Verdict::Forward(port),
                _ => Verdict::Forward(EDGE),
            };
            let counts =
                || [acl, decider].map(|rule| rule.map(|rule| count(rule.table, Some(&rule.key))));
            let frames = if random.u8(..4) == 0 {
                vec![datagram.fragment(0..24), datagram.fragment(24..48)]
            } else {
                vec![datagram.frame()]
            };
            for frame in frames {
                let (before, sent) =
                    (counts(), dataplane.counters().unwrap().port(OTHER_EDGE).tx_frames);
                let outcome = arrive(dataplane, ingress, &frame, 1);
                let is_steered = dataplane.counters().unwrap().port(OTHER_EDGE).tx_frames > sent;
                // Nothing reads the ring here, so a frame for the controller may find it full.
                let outcomes = [
                    verdict,
                    if expected == Action::Controller {
                        DropReason::PuntQueueFull.into()
                    } else {
                        verdict
                    },
                ];
                assert!(
                    outcomes.iter().any(|&it| action(hook, it) == outcome),
                    "seed {seed}: {verdict:?} for {datagram:?}"
                );
                assert_eq!(
                    is_steered,
                    verdict == Verdict::Forward(OTHER_EDGE),
                    "seed {seed}: {datagram:?}"
                );
                assert_eq!(
                    counts(),
                    before.map(|count| count.map(|count| count + 1)),
                    "seed {seed}: {datagram:?}"
                );
            }
            hits += usize::from(decider.is_some());
        }
        old = rules;
    }
    assert!((4000..9500).contains(&hits), "{hits} of 10,000 frames met a rule");
}

/// Each set of rules drops the frame. The ACL of one and `l2_fwd` of the other would pass it.
fn a_frame_never_sees_a_mixture(hook: Hook) {
    let dataplane = load(hook, &interfaces(), 16);
    arrive(&dataplane, EDGE, &arp_request(mac(2)), 1);
    let frame = Datagram::to_port(false, UDP, 7).frame();
    assert_eq!(arrive(&dataplane, FABRIC, &frame, 1), action(hook, Verdict::Forward(EDGE)));
    let sets = [["deny udp", "allow ethernet"], ["allow udp", "deny ethernet"]].map(|lines| {
        let mut rules = Rules::default();
        // Masks to try first, which make the lookup slow.
        for bits in 1..2000 {
            rules
                .add(&format!("deny ipv4 udp to any port {bits}/{bits} from 128.0.0.0/1"))
                .unwrap();
        }
        lines.iter().for_each(|line| _ = rules.add(line).unwrap());
        rules
    });
    let (done, memory) = (AtomicBool::new(false), dataplane.tables().rule_memory().unwrap());
    sets[0].install(dataplane.tables().switch(), memory);
    thread::scope(|scope| {
        scope.spawn(|| {
            pin_to_cpu(0);
            while !done.load(Ordering::Relaxed) {
                arrive(&dataplane, FABRIC, &frame, 100);
            }
        });
        pin_to_cpu(1);
        let mut random = Rng::with_seed(1);
        (0..3000)
            .for_each(|_| sets[random.usize(..2)].install(dataplane.tables().switch(), memory));
        done.store(true, Ordering::Relaxed);
    });
    let counters = dataplane.counters().unwrap();
    assert!(counters.drops(DropReason::Rule) > 0);
    assert_eq!(counters.port(EDGE).tx_frames, 1);
}

on_both_hooks!(
    random_rules_agree_with_a_scan,
    so_they_do_in_the_program_for_processors_that_reorder_reads,
    a_frame_never_sees_a_mixture
);
