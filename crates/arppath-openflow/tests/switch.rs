//! What the switch does for controllers that make no mistake.

mod rig;

use std::time::Duration;

use arppath_common::{DropReason, PortId};
use arppath_openflow::{Effect, PortStatus};
use rig::*;

fn kinds(messages: Vec<Vec<u8>>) -> Vec<u8> {
    messages.iter().map(|message| message[1]).collect()
}

/// The cookie, the reason and the count of frames of each flow-removed.
fn removals(messages: Vec<Vec<u8>>) -> Vec<[u64; 3]> {
    let mut all: Vec<_> =
        messages.iter().map(|it| [&it[8..16], &it[18..19], &it[32..40]].map(number)).collect();
    all.sort();
    all
}

fn reported(cookie: u64, flow: FlowMod) -> Vec<u8> {
    FlowMod { cookie: [cookie, 0], flags: 1, ..flow }.bytes()
}

#[test]
fn flows_time_out_when_idle_or_old() {
    let mut rig = Rig::new();
    for (cookie, timeouts) in [(1, [2, 0]), (2, [2, 5]), (3, [0, 0])] {
        rig.tell(&reported(
            cookie,
            FlowMod {
                timeouts,
                ..FlowMod::new(1, &[exact(3, 0x0200_0000_0000 + u128::from(cookie))], &[])
            },
        ));
    }
    let each_second = (1..=6).map(|_| {
        rig.forward(&segment(2));
        removals(rig.wait(1000))
    });
    assert_eq!(
        each_second.collect::<Vec<_>>(),
        [vec![], vec![[1, 0, 0]], vec![], vec![], vec![[2, 1, 5]], vec![]]
    );
}

#[test]
fn deletes_select_by_match_cookie_port_group_and_meter() {
    let tcp = [exact(5, 0x0800), exact(10, 6)];
    let delete = |command, priority, fields: &[Vec<u8>]| FlowMod {
        command,
        table: 0xff,
        ..FlowMod::new(priority, fields, &[])
    };
    let mut to_port_3 = FlowMod::delete_all().bytes();
    to_port_3[36..40].copy_from_slice(&[0, 0, 0, 3]);
    for (request, expected) in [
        (delete(3, 0, &tcp[..1]).bytes(), vec![[1, 2, 0], [2, 2, 0]]),
        (delete(3, 0, &tcp).bytes(), vec![[2, 2, 0]]),
        (delete(4, 1, &tcp[..1]).bytes(), vec![[1, 2, 0]]),
        (delete(4, 2, &tcp[..1]).bytes(), vec![]),
        (FlowMod { cookie: [6, 2], ..FlowMod::delete_all() }.bytes(), vec![[2, 2, 0], [3, 2, 0]]),
        (to_port_3, vec![[1, 2, 0]]),
        (group_mod(2, 0, ALL, &[]), vec![[2, 3, 0]]),
        (meter_mod(2, 0, 1, &[]), vec![[3, 2, 0]]),
    ] {
        let mut rig = Rig::new();
        samples()[..2].iter().for_each(|sample| rig.tell(sample));
        rig.tell(&reported(1, FlowMod::new(1, &tcp[..1], &[output(3)])));
        rig.tell(&reported(2, FlowMod { table: 7, ..FlowMod::new(1, &tcp, &[to_group(1)]) }));
        rig.tell(&reported(
            3,
            FlowMod { instructions: item(6, &[0, 0, 0, 1]), ..FlowMod::default() },
        ));
        assert_eq!(removals(rig.ask(&request)), expected);
        assert_eq!(rig.switch.flows(rig.now).len(), 3 - expected.len());
    }
}

#[test]
fn a_flow_keeps_its_count_unless_it_is_reset_and_the_table_always_does() {
    let mut rig = Rig::new();
    let counts = [(0, 0), (0, 0), (1, 0), (0, 4), (2, 4)].map(|(command, flags)| {
        rig.tell(&FlowMod { command, flags, ..FlowMod::default() }.bytes());
        rig.forward(&segment(2));
        rig.switch.flows(rig.now)[0].frames
    });
    assert_eq!(counts, [1, 2, 3, 1, 1]);
    rig.tell(&FlowMod::delete_all().bytes());
    rig.forward(&segment(2));
    assert_eq!(rig.ask(&multipart(3, &[]))[0][16..40], pack(&[(8, 0), (8, 6), (8, 5)]));
}

#[test]
fn a_long_reply_comes_in_parts() {
    let mut rig = Rig::new();
    (0..3000).for_each(|priority| rig.tell(&FlowMod { priority, ..FlowMod::default() }.bytes()));
    let parts = rig.ask(&samples()[17]);
    assert_eq!(parts.iter().map(|it| it[11]).collect::<Vec<_>>(), [1, 1, 0]);
    assert_eq!(parts.iter().map(|it| it.len() - 16).sum::<usize>(), 3000 * 56);
}

#[test]
fn one_master_commands_and_slaves_hear_only_of_ports() {
    let mut rig = Rig::new();
    let [first, second, equal] = [rig.peer, rig.join(), rig.join()];
    rig.tell(&role(2, u64::MAX));
    assert_eq!(rig.ask_as(second, &role(2, 1))[0][8..], role(2, 1)[8..]);
    assert_eq!(rig.ask(&role(0, 0))[0][8..], role(3, 1)[8..]);
    assert_eq!(
        [role(2, 0), FlowMod::default().bytes()].map(|it| rig.error_for(&it)),
        [Some((11, 0)), Some((1, 10))]
    );

    rig.ask_as(equal, &FlowMod::new(0, &[], &[output(CONTROLLER)]).bytes());
    rig.forward(&segment(2));
    rig.switch.set_ports(ports([PortStatus::Live, PortStatus::Live, PortStatus::Down]), rig.now);
    let both = vec![PACKET_IN, PORT_STATUS];
    assert_eq!(
        [first, second, equal].map(|it| kinds(rig.output(it))),
        [vec![PORT_STATUS], both.clone(), both]
    );

    rig.tell(&message(28, &pack(&[(4, 0), (4, 1), (16, 0)])));
    rig.forward(&segment(2));
    assert_eq!(kinds(rig.output(first)), [PACKET_IN]);
}

#[test]
fn a_packet_in_says_why_and_from_where() {
    let mut rig = Rig::new();
    let reason_for = |rig: &mut Rig, priority, actions: &[Vec<u8>]| {
        rig.tell(&FlowMod { cookie: [7, 0], ..FlowMod::new(priority, &[], actions) }.bytes());
        rig.forward(&segment(2));
        rig.output(rig.peer).pop().map(|it| (it[14], number(&it[16..24]), frame_in(&it).0))
    };
    assert_eq!(
        [0, 1].map(|it| reason_for(&mut rig, it, &[output(CONTROLLER)])),
        [Some((0, 7, 1)), Some((1, 7, 1))]
    );
    let expiring = [item(23, &[1]), item(24, &[]), output(2)];
    assert_eq!(reason_for(&mut rig, 2, &expiring), None);
    rig.tell(&message(28, &[0xff; 24]));
    assert_eq!(reason_for(&mut rig, 2, &expiring), Some((2, 7, 1)));
}

#[test]
fn a_packet_out_may_go_through_the_tables_and_on() {
    let mut rig = Rig::new();
    rig.tell(&FlowMod::new(1, &[exact(3, 9)], &[set(3, 8), output(2)]).bytes());
    rig.tell(&packet_out(1, &[output(IN_PORT), set(3, 9), output(TABLE), output(3)], &segment(2)));
    let sent: Vec<_> = rig.sent().into_iter().map(|(port, frame)| (port, frame[5])).collect();
    assert_eq!(sent, [(1, 2), (2, 8), (3, 9)]);
}

#[test]
fn a_silent_controller_gets_an_echo_and_is_then_dropped() {
    let mut rig = Rig::new();
    let silent = rig.join();
    let story = [4_900, 200, 4_800, 200].map(|pause| {
        rig.wait(pause);
        (kinds(rig.output(silent)), rig.switch.end_of(silent).is_some())
    });
    assert_eq!(story, [(vec![], false), (vec![2], false), (vec![], false), (vec![], true)]);
    assert_eq!(rig.switch.end_of(rig.peer), None);
}

#[test]
fn packet_ins_for_a_slow_controller_are_dropped_and_its_requests_still_read() {
    let mut rig = Rig::new();
    rig.tell(&FlowMod::new(0, &[], &[output(CONTROLLER)]).bytes());
    for _ in 0..20_000 {
        rig.now = rig.now + Duration::from_millis(1);
        rig.switch.enter(PortId::FIRST, segment(2), rig.now);
    }
    let slow = Effect::Frame(PortId::FIRST, segment(2), DropReason::ControllerSlow.into());
    let dropped = rig.switch.effects().iter().filter(|&it| *it == slow).count();
    assert!(dropped > 0 && !rig.switch.is_busy(rig.peer));
    assert_eq!(rig.output(rig.peer).len() + dropped, 20_000);
}

#[test]
fn fragments_match_no_port_or_are_dropped() {
    let mut rig = Rig::new();
    rig.tell(&FlowMod::new(1, &[], &[output(2)]).bytes());
    rig.tell(
        &FlowMod::new(2, &[exact(5, 0x0800), exact(10, 6), exact(14, 22)], &[output(3)]).bytes(),
    );
    let frames = [[0, 0], [0x20, 0], [0, 1]]
        .map(|place| [&segment(2)[..20], &place, &segment(2)[22..]].concat());
    assert_eq!(frames.each_ref().map(|it| rig.forward(it)), [[3], [3], [2]]);
    rig.tell(&message(9, &[0, 1, 0, 0]));
    assert_eq!(frames.each_ref().map(|it| rig.forward(it).len()), [1, 0, 0]);
}

#[test]
fn a_trace_explains_each_step_and_counts_nothing() {
    let mut rig = Rig::new();
    samples()[..2].iter().for_each(|sample| rig.tell(sample));
    let instructions =
        [apply(&[item(17, &[0x81, 0]), set(6, 0x100a)]), write(&[to_group(1)]), item(1, &[4])]
            .concat();
    rig.tell(
        &FlowMod {
            instructions,
            ..FlowMod::new(5, &[exact(5, 0x0800), masked(12, 10 << 24, Some(0xff << 24))], &[])
        }
        .bytes(),
    );
    rig.tell(&FlowMod { table: 4, ..FlowMod::default() }.bytes());
    let before = rig.tables();
    let mut trace =
        |words: &str| rig.switch.trace(words, rig.now).map(|lines| lines[1..].join("\n"));
    let expected = "\
table 0: priority 5, eth_type=0x0800,ipv4_dst=10.0.0.0/8 -> push_vlan:0x8100,set_field:0x100a->vlan_vid,write_actions(group:1),goto_table:4
table 4: priority 0, any -> drop
action set: group:1
group 1: ff
group 1, bucket 0: watch_port:2,output:2
=> port 2, with vlan_vid=0x100a,vlan_pcp=0";
    assert_eq!(trace("in_port=1,nw_dst=10.0.0.2 TCP, tp_dst=22").unwrap(), expected);
    assert_eq!(trace(&format!("in_port=1 {}", hex::encode(segment(2)))).unwrap(), expected);
    assert!(trace("in_port=1,arp").unwrap().contains("no flow matches\n=> dropped as no_flow"));
    for (words, why) in [
        ("in_port=9", "no port 9"),
        ("in_port=1,tcp_dst=1", "needs tcp"),
        ("in_port=1,ip,nw_dst=1", "no value"),
    ] {
        assert!(trace(words).unwrap_err().contains(why));
    }
    assert_eq!(rig.tables(), before);
}

#[test]
fn the_next_agent_finds_the_tables_as_they_were_and_reuses_their_memory() {
    let mut rig = Rig::new();
    samples()[..7].iter().for_each(|sample| rig.tell(sample));
    (0..2000).for_each(|it| {
        rig.tell(&FlowMod::new(1, &[exact(3, 0x0200_0000_0100 + it)], &[output(3)]).bytes())
    });
    let before = rig.tables();
    for _ in 0..100 {
        rig = rig.restarted();
    }
    assert_eq!(rig.pages(), 1);
    assert_eq!(rig.tables(), before);
    assert_eq!(rig.forward(&[&segment(0x200)[..12], &[0; 48]].concat()), [3]);
    assert_eq!(kinds(rig.wait(3000)), [FLOW_REMOVED]);
}
