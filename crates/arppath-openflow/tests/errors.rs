//! Bad messages get the specification's error, and change nothing.

mod rig;

use rig::*;

fn with_fields(fields: &[Vec<u8>]) -> Vec<u8> {
    FlowMod::new(1, fields, &[]).bytes()
}

fn with_action(action: Vec<u8>) -> Vec<u8> {
    FlowMod::new(1, &[], &[action]).bytes()
}

fn with_instructions(instructions: &[Vec<u8>]) -> Vec<u8> {
    FlowMod { table: 5, instructions: instructions.concat(), ..FlowMod::default() }.bytes()
}

fn with_byte(mut message: Vec<u8>, at: usize, byte: u8) -> Vec<u8> {
    message[at] = byte;
    message
}

#[test]
fn each_mistake_has_its_error() {
    let (mut rig, plain, samples) = (Rig::new(), FlowMod::default(), samples());
    samples[..5].iter().for_each(|sample| rig.tell(sample));
    let (port_mod, any) =
        (|| samples[12].clone(), |actions: &[Vec<u8>]| bucket(0, [ANY; 2], actions));
    let before = rig.tables();
    for (message, expected) in [
        (with_byte(message(5, &[]), 0, 1), (1, 0)),
        (message(6, &[]), (1, 1)),
        (multipart(14, &[]), (1, 2)),
        (message(4, &[0; 8]), (1, 3)),
        (message(5, &[0]), (1, 6)),
        (message(14, &[0; 20]), (1, 6)),
        (with_byte(plain.bytes(), 32, 0), (1, 8)),
        (packet_out(9, &[], &segment(2)), (1, 11)),
        (packet_out(1, &[], &[0; 13]), (1, 12)),
        (with_action(item(1, &[])), (2, 0)),
        (with_action(item(0, &[0, 0, 0, 1])), (2, 1)),
        (with_action(item(0xffff, &[])), (2, 2)),
        (with_action(output(0)), (2, 4)),
        (with_action(output(TABLE)), (2, 4)),
        (with_action(output(ANY)), (2, 4)),
        (with_action(item(17, &[8, 0])), (2, 5)),
        (FlowMod::new(1, &[], &vec![output(1); 1025]).bytes(), (2, 7)),
        (with_action(to_group(9)), (2, 9)),
        (with_action(set(11, 1)), (2, 10)),
        (with_action(set(0, 1)), (2, 13)),
        (with_action(item(25, &masked(3, 1, Some(1)))), (2, 15)),
        (with_action(set(7, 8)), (2, 15)),
        (with_instructions(&[item(7, &[])]), (3, 0)),
        (with_instructions(&[item(5, &[]), item(5, &[])]), (3, 1)),
        (with_instructions(&[item(1, &[5])]), (3, 2)),
        (with_instructions(&[item(1, &[254])]), (3, 2)),
        (with_instructions(&[vec![0; 8]]), (3, 7)),
        (with_byte(plain.bytes(), 49, 0), (4, 0)),
        (with_fields(&[exact(5, 1)[..5].into()]), (4, 1)),
        (with_fields(&[masked(3, 3, Some(1))]), (4, 5)),
        (with_fields(&[vec![0, 1, 0, 1, 0]]), (4, 6)),
        (with_fields(&[exact(6, 0x2000)]), (4, 7)),
        (with_fields(&[masked(0, 1, Some(1))]), (4, 8)),
        (with_fields(&[exact(5, 0x86dd), exact(11, 1)]), (4, 9)),
        (with_fields(&[exact(6, 0), exact(7, 1)]), (4, 9)),
        (with_fields(&[exact(0, 1), exact(0, 1)]), (4, 10)),
        (FlowMod { table: 0xff, ..plain.clone() }.bytes(), (5, 2)),
        (FlowMod { priority: 9, flags: 2, ..plain.clone() }.bytes(), (5, 3)),
        (FlowMod { command: 5, ..plain.clone() }.bytes(), (5, 6)),
        (FlowMod { flags: 32, ..plain.clone() }.bytes(), (5, 7)),
        (group_mod(0, 0, 1, &[]), (6, 0)),
        (group_mod(0, 2, 9, &[]), (6, 1)),
        (group_mod(0, 0, 9, &vec![any(&[]); 257]), (6, 4)),
        (group_mod(1, 0, 1, &[any(&[to_group(2)])]), (6, 7)),
        (group_mod(1, 0, 9, &[]), (6, 8)),
        (group_mod(2, 0, 1, &[]), (6, 9)),
        (group_mod(0, 4, 9, &[]), (6, 10)),
        (group_mod(3, 0, 9, &[]), (6, 11)),
        (group_mod(0, 0, 9, &[vec![0; 16]]), (6, 12)),
        (group_mod(0, 3, 9, &[bucket(0, [ANY, 8], &[])]), (6, 13)),
        (with_byte(port_mod(), 11, 9), (7, 0)),
        (with_byte(port_mod(), 16, 9), (7, 1)),
        (with_byte(with_byte(port_mod(), 27, 2), 31, 2), (7, 2)),
        (with_byte(port_mod(), 35, 1), (7, 3)),
        (message(17, &[254, 0, 0, 0, 0, 0, 0, 0]), (8, 0)),
        (message(22, &[0; 8]), (9, 0)),
        (message(9, &[0, 2, 0, 0]), (10, 0)),
        (role(4, 0), (11, 2)),
        (meter_mod(0, 1, 1, &[]), (12, 1)),
        (meter_mod(0, 1, 0, &[]), (12, 2)),
        (with_instructions(&[item(6, &[0, 0, 0, 9])]), (12, 3)),
        (meter_mod(0, 3, 9, &[]), (12, 5)),
        (meter_mod(0, 1, 9, &[(1, 0, 0)]), (12, 6)),
        (meter_mod(0, 1, 9, &[(3, 1, 0)]), (12, 8)),
        (meter_mod(0, 1, 9, &[(1, 1, 0); 9]), (12, 11)),
        (multipart(12, &[0; 64]), (13, 5)),
    ] {
        let replies = rig.ask(&message);
        assert_eq!(
            replies.iter().map(|it| error_in(it)).collect::<Vec<_>>(),
            [Some(expected)],
            "{message:x?}"
        );
        assert_eq!((&replies[0][4..8], &replies[0][12..]), (&message[4..8], &message[..]));
        assert_eq!((rig.tables(), rig.switch.effects().len()), (before.clone(), 0));
    }
}

#[test]
fn chains_of_groups_are_bounded_at_either_end() {
    let mut rig = Rig::new();
    let link = |command, id, next| group_mod(command, 2, id, &[bucket(0, [ANY; 2], &[next])]);
    [1, 20].into_iter().for_each(|id| rig.tell(&link(0, id, output(2))));
    (2..=8).for_each(|id| rig.tell(&link(0, id, to_group(id - 1))));
    assert_eq!(
        [link(0, 9, to_group(8)), link(1, 1, to_group(20))].map(|it| rig.error_for(&it)),
        [Some((6, 5)); 2]
    );
    rig.tell(&FlowMod::new(1, &[], &[to_group(8), output(3)]).bytes());
    assert_eq!(rig.forward(&segment(2)), [2, 3]);
}

#[test]
fn a_full_table_or_memory_refuses_a_flow_and_keeps_the_rest() {
    let flow = |to: u32, port| {
        FlowMod::new(1, &[exact(3, 0x0200_0000_0000 + u128::from(to))], &[output(port)])
    };
    for (pages, expected) in [(128, 250_000..250_001), (1, 5_000..20_000)] {
        let mut rig = Rig::with_pages(pages);
        let room =
            (0..).take_while(|&to| rig.error_for(&flow(to, 2).bytes()).is_none()).count() as u32;
        assert!(expected.contains(&room), "{room}");
        assert_eq!(rig.error_for(&flow(room, 2).bytes()), Some((5, 1)));
        assert_eq!(
            [0, room - 1, room].map(|to| rig.forward(&segment(to))),
            [vec![2], vec![2], vec![]]
        );

        let modify = FlowMod { command: 1, ..FlowMod::new(1, &[], &[output(3)]) };
        let port = if rig.error_for(&modify.bytes()).is_some() { 2 } else { 3 };
        assert_eq!(
            (port == 2, [0, room - 1].map(|to| rig.forward(&segment(to)))),
            (pages == 1, [vec![port], vec![port]])
        );
        rig.tell(&FlowMod::delete_all().bytes());
        (0..4_000).for_each(|to| rig.tell(&flow(to, 3).bytes()));
    }
}

#[test]
fn a_refused_change_leaves_its_memory_to_others() {
    let flow = |field, value| FlowMod::new(1, &[exact(field, value)], &[output(2)]).bytes();
    let longest = FlowMod { command: 1, ..FlowMod::new(1, &[], &vec![output(3); 1024]) }.bytes();
    for (pages, flows, expected_pages) in [(4, 1_000, 4), (256, 20_000, 2)] {
        let mut rig = Rig::with_pages(pages);
        (0..flows).for_each(|it| rig.tell(&flow(3, it)));
        assert_eq!(rig.error_for(&longest), Some((5, 1)));
        assert!(rig.pages() <= expected_pages, "{}", rig.pages());
        (0..20_000).for_each(|it| rig.tell(&flow(4, it)));
    }
}

#[test]
fn only_a_hello_that_offers_this_version_opens_a_connection() {
    let bitmap = |bits: u8| message(0, &item(1, &[0, 0, 0, bits]));
    for (first, is_agreed) in [
        (with_byte(message(0, &[]), 0, 1), false),
        (with_byte(message(0, &[]), 0, 6), true),
        (with_byte(bitmap(0b110_0010), 0, 6), false),
        (with_byte(bitmap(0b101_0010), 0, 6), true),
        (message(5, &[]), false),
    ] {
        let mut rig = Rig::new();
        let peer = rig.switch.connect(true, rig.now);
        let errors: Vec<_> =
            rig.ask_as(peer, &first).iter().filter_map(|it| error_in(it)).collect();
        assert_eq!(
            (errors, rig.switch.end_of(peer).is_none()),
            (vec![(0, 0); usize::from(!is_agreed)], is_agreed)
        );
    }
}

#[test]
fn a_length_that_loses_the_thread_ends_the_connection() {
    let mut rig = Rig::new();
    assert_eq!(rig.error_for(&with_byte(message(5, &[]), 3, 4)), Some((1, 6)));
    assert!(rig.switch.end_of(rig.peer).is_some());
}

#[test]
fn damaged_messages_do_no_harm() {
    let mut rig = Rig::new();
    samples().iter().for_each(|sample| rig.tell(sample));
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        play(&(0..400).map(|_| random.u8(..)).collect::<Vec<_>>());
    }
}
