//! The functions of `include/arppath.h`, which documents them.

#![allow(missing_docs, clippy::missing_safety_doc, reason = "see the header")]

mod boundary;
mod handles;
mod news;
mod p4;
mod switch;
mod types;

use std::ffi::c_char;

pub use crate::boundary::arppath_error;
use crate::boundary::{guard, read, slice, text, write_all};
use crate::handles::{switches, with};
use crate::switch::Switch;
pub use crate::types::{Config, Event, Path, Rule};

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_new(config: *const Config, now: u64) -> i64 {
    guard(|| {
        // SAFETY: here and below, the header has the caller promise that a pointer is null or valid.
        let switch = Switch::new(&unsafe { read(config, "config") }?, now)?;
        Ok(switches().insert(switch))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn arppath_free(handle: i64) -> i64 {
    guard(|| switches().remove(handle).map(|()| 0))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_add_port(
    handle: i64,
    now: u64,
    port: u32,
    mac: *const u8,
    networks: *const c_char,
) -> i64 {
    // SAFETY: as above.
    let (mac, networks) = unsafe { (read(mac.cast(), "mac"), text(networks, "networks")) };
    with(handle, |switch| switch.add_port(now, port, mac?, networks?).map(|()| 0))
}

#[unsafe(no_mangle)]
pub extern "C" fn arppath_set_carrier(handle: i64, now: u64, port: u32, is_up: u32) -> i64 {
    with(handle, |switch| {
        let port = switch.port(port)?;
        switch.tell(now, |control, now| control.set_carrier(port, is_up != 0, now))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn arppath_set_speed(handle: i64, now: u64, port: u32, bits_per_second: u64) -> i64 {
    with(handle, |switch| {
        let (port, megabits) = (switch.port(port)?, bits_per_second.div_ceil(1_000_000));
        switch.tell(now, |control, _| control.set_speed(port, megabits.try_into().ok()))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn arppath_set_multipath(handle: i64, now: u64, is_on: u32) -> i64 {
    with(handle, |switch| switch.tell(now, |control, _| control.set_multipath(is_on != 0)))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_receive(
    handle: i64,
    now: u64,
    port: u32,
    frame: *const u8,
    len: usize,
) -> i64 {
    // SAFETY: as above.
    let frame = unsafe { slice(frame, len, switch::FRAME_LEN, "frame") };
    with(handle, |switch| switch.receive(now, port, frame?).map(i64::from))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_packet_out(
    handle: i64,
    now: u64,
    port: u32,
    frame: *const u8,
    len: usize,
) -> i64 {
    // SAFETY: as above.
    let frame = unsafe { slice(frame, len, switch::FRAME_LEN, "frame") };
    with(handle, |switch| {
        let (port, frame) = (switch.port(port)?, frame?.to_vec());
        switch.tell(now, |control, now| control.packet_out(port, frame, now))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn arppath_tick(handle: i64, now: u64) -> i64 {
    with(handle, |switch| switch.tell(now, |_, _| ()))
}

#[unsafe(no_mangle)]
pub extern "C" fn arppath_deadline(handle: i64) -> i64 {
    with(handle, |switch| Ok(switch.deadline()))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_next_event(handle: i64, event: *mut Event) -> i64 {
    // SAFETY: as above.
    with(handle, |switch| unsafe { write_all(event, 1, "event", || Ok(switch.next_event())) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_add_rule(handle: i64, words: *const c_char) -> i64 {
    // SAFETY: as above.
    let words = unsafe { text(words, "words") };
    with(handle, |switch| {
        words
            .and_then(|words| switch.change_rules(|rules| rules.add(words)))
            .map(|id| id.unwrap_or(0).into())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_remove_rule(handle: i64, which: *const c_char) -> i64 {
    // SAFETY: as above.
    let which = unsafe { text(which, "which") };
    with(handle, |switch| {
        which.and_then(|which| switch.change_rules(|rules| rules.remove(which))).map(|()| 0)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_set_group(
    handle: i64,
    group: u32,
    ports: *const u32,
    count: usize,
) -> i64 {
    // SAFETY: as above.
    let ports = unsafe { slice(ports, count, 1..=arppath_common::rules::MAX_MEMBERS, "ports") };
    with(handle, |switch| switch.set_group(group, ports?).map(|()| 0))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_rules(handle: i64, rules: *mut Rule, room: usize) -> i64 {
    // SAFETY: as above.
    with(handle, |switch| unsafe { write_all(rules, room, "rules", || Ok(switch.rules())) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_paths(
    handle: i64,
    now: u64,
    paths: *mut Path,
    room: usize,
) -> i64 {
    // SAFETY: as above.
    with(handle, |switch| unsafe { write_all(paths, room, "paths", || switch.paths(now)) })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_load_p4(
    handle: i64,
    now: u64,
    json: *const u8,
    json_len: usize,
    commands: *const u8,
    commands_len: usize,
) -> i64 {
    const LEN: usize = arppath_p4::Program::MAX_LEN;
    // SAFETY: as above.
    let (json, commands) = unsafe {
        (
            slice(json, json_len, 1..=LEN, "json"),
            slice(commands, commands_len, 0..=16 * LEN, "commands"),
        )
    };
    with(handle, |switch| switch.load_p4(now, json?, commands?).map(|()| 0))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_p4_command(
    handle: i64,
    now: u64,
    line: *const c_char,
    answer: *mut *const c_char,
) -> i64 {
    // SAFETY: as above.
    with(handle, |switch| unsafe {
        write_all(answer, 1, "answer", || Ok([switch.p4_command(now, text(line, "line")?)?]))
            .map(|_| 0)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn arppath_p4_packet_out(
    handle: i64,
    now: u64,
    frame: *const u8,
    len: usize,
) -> i64 {
    // SAFETY: as above.
    let frame = unsafe { slice(frame, len, switch::FRAME_LEN, "frame") };
    with(handle, |switch| switch.p4_packet_out(now, frame?).map(|()| 0))
}

#[unsafe(no_mangle)]
pub extern "C" fn arppath_p4_set_queue_depth(handle: i64, port: u32, frames: u32) -> i64 {
    with(handle, |switch| {
        switch.p4()?.set_queue_depth(switch.port(port)?, frames);
        Ok(0)
    })
}
