//! The compiled code against the interpreter, on random entries and frames.

use fastrand::Rng;

use super::twin::{PORTS, Twin};
use crate::support::Hook;
use crate::support::p4::{cli, program};

/// Few enough values that keys meet.
fn bits(random: &mut Rng, width: u32) -> u128 {
    let all = u128::MAX >> (128 - width);
    [0, 1, all, all / 3, all - (all >> 2), all >> (width / 2), random.u128(..) & all]
        [random.usize(..7)]
}

fn range(random: &mut Rng, width: u32) -> String {
    let (a, b) = (bits(random, width), bits(random, width));
    if random.bool() {
        format!("{}->{}", a.min(b), a.max(b))
    } else {
        format!("0->{}", u128::MAX >> (128 - width))
    }
}

/// Many are refused, as duplicates or for what they refer to.
fn command(random: &mut Rng) -> String {
    let (mix, few, handle) = (random.u32(..), random.u8(..8), random.u8(..12));
    let (action, arguments) = if random.bool() {
        ("mix", mix.to_string())
    } else {
        ("widen", format!("{} {}", bits(random, 72), random.u8(..32)))
    };
    let table = ["by_exact", "by_prefix", "by_long_prefix", "by_mask", "by_member", "by_group"]
        [random.usize(..6)];
    match random.u8(..27) {
        0 => format!("table_add by_exact police {} {} => {mix}", bits(random, 13), few % 2),
        1..4 => format!(
            "table_add by_prefix {action} {few} {}/{} => {arguments}",
            bits(random, 16),
            random.u8(..=16)
        ),
        4 => format!(
            "table_add by_long_prefix mix {}/{} => {mix}",
            bits(random, 72),
            random.u8(..=72)
        ),
        5..8 => {
            let (a, mask, b, wide) =
                (bits(random, 13), bits(random, 13), range(random, 16), range(random, 72));
            format!(
                "table_add by_mask {action} {a}&&&{mask} {b} {wide} {few}&&&{} => {arguments} {}",
                7 * random.u8(..2),
                random.u8(..4)
            )
        }
        8..11 => format!("table_delete {table} {handle}"),
        11 => format!("table_modify {table} {action} {handle} {arguments}"),
        12 if random.bool() => format!("table_set_default {table} {action} {arguments}"),
        12 => format!("table_reset_default {table}"),
        13 => format!(
            "act_prof_create_member plain {action} {arguments}\ntable_indirect_add by_member {few} => {}",
            handle / 3
        ),
        14 => format!("act_prof_create_member spread mix {mix}\nact_prof_create_group spread"),
        15 | 16 => format!("act_prof_add_member_to_group spread {handle} {}", few % 3),
        17 => format!(
            "act_prof_remove_member_from_group spread {handle} {}\nact_prof_modify_member spread mix {few} {mix}",
            few % 3
        ),
        18 => format!("table_indirect_add_with_group by_group {few} => {}", handle % 3),
        19 => format!(
            "mc_mgrp_create {few}\nmc_node_create {handle} {} {}",
            random.u8(1..=PORTS),
            random.u8(..=PORTS)
        ),
        20 | 21 => format!("mc_node_associate {few} {handle}"),
        22 => format!("mirroring_add {few} {}", random.u8(1..=PORTS)),
        23 => format!("mirroring_add_mc {few} {}", handle % 8),
        24 => format!(
            "pvs_{} kinds {}",
            ["add", "add", "remove"][random.usize(..3)],
            [0x0800, 0x9100, 0x1234][random.usize(..3)]
        ),
        // With no rate, a meter's colours do not depend on the time.
        25 => format!(
            "meter_set_rates {} {few} 0:2 0:5",
            ["policer", "exact_rates"][random.usize(..2)]
        ),
        _ => format!(
            "set_crc16_parameters calc_1 {} {few} {handle} {} {}",
            mix as u16,
            random.bool(),
            random.bool()
        ),
    }
}

fn frame(random: &mut Rng, may_have_tag: bool) -> Vec<u8> {
    let kind = [
        0x88b6_u16,
        0x88b6,
        0x88b6,
        0x88b6,
        0x9000,
        0x0800,
        0x1234,
        if may_have_tag { 0x8100 } else { 0x88b6 },
    ][random.usize(..8)];
    let mut frame =
        [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, random.u8(..4)][..], &kind.to_be_bytes()].concat();
    frame.extend(vec![0; if kind == 0x9000 { [0, 3, 64, 65, 80][random.usize(..5)] } else { 0 }]);
    let [a, b] = [
        (u128::from(random.u8(..8)) << 13) | bits(random, 13),
        bits(random, 16) ^ u128::from(random.u8(..4)),
    ]
    .map(|it| (it as u16).to_be_bytes());
    frame.extend([
        random.u8(1..),
        (random.u8(..15) << 4) | random.u8(..13),
        a[0],
        a[1],
        b[0],
        b[1],
    ]);
    frame.extend(&bits(random, 72).to_be_bytes()[7..]);
    let len = [random.usize(..12), random.usize(7..40), random.usize(7..40), random.usize(..1200)]
        [random.usize(..4)];
    frame.extend((0..len).map(|_| [random.u8(..), random.u8(..) & 0x0e][random.usize(..2)]));
    frame
}

fn play(hook: Hook, name: &str, flags: &[&str], seeds: u64) {
    let mut twin = Twin::start(hook, &program(name), flags);
    assert_eq!(
        cli("", "switch_info").contains("the kernel\n"),
        flags.is_empty(),
        "{}",
        twin.agent.log()
    );
    let mut taken = 0;
    for seed in 0..seeds {
        let random = &mut Rng::with_seed(seed);
        for _ in 0..6 {
            let script: Vec<_> = (0..60).map(|_| command(random)).collect();
            taken += twin.commands(script.join("\n").lines().map(String::from));
            (0..150).for_each(|_| {
                twin.send(random.u8(1..=PORTS), &frame(random, name == "everything"))
            });
            twin.settle();
        }
        let reads = (0..12).flat_map(|it| {
            [format!("counter_read arrivals {it}"), format!("counter_read exact_hits {it}")]
        });
        twin.commands(reads.chain(
            ["register_read totals", "table_dump by_mask", "reset_state"].map(String::from),
        ));
    }
    assert!(
        taken as u64 > 150 * seeds && twin.sent > 500 * seeds,
        "{taken} commands, {} copies",
        twin.sent
    );
    for reason in ["program", "assertion", "no_port", "copy_limit", "no_controller"] {
        assert!(twin.drops.contains_key(reason), "nothing was dropped as {reason}");
    }
    assert!(!cli("", "switch_info").contains("parser timeouts: 0"));
}

fn the_kernel_agrees_with_the_interpreter(hook: Hook) {
    play(hook, "everything", &[], 6);
}

fn it_does_on_recirculation_and_truncation(hook: Hook) {
    play(hook, "whole_frames", &[], 4);
}

fn the_agent_runs_a_program_alike(hook: Hook) {
    play(hook, "everything", &["--debug"], 1);
}

on_both_hooks!(
    the_kernel_agrees_with_the_interpreter,
    it_does_on_recirculation_and_truncation,
    the_agent_runs_a_program_alike
);
