//! The commands of BMv2's `simple_switch_CLI`.

mod cells;
mod copies;
mod dumps;
mod tables;
mod words;

use self::words::Words;
pub use self::words::parse_frame;
use crate::{Result, State};

const MAX_LINE: usize = 1 << 16;

type Command = (&'static str, &'static str, fn(&mut Words) -> Result<String>);

const COMMANDS: &[Command] = &[
    ("help", "", help),
    ("show_tables", "", dumps::tables),
    ("show_actions", "", dumps::actions),
    ("table_info", "TABLE", dumps::table_info),
    ("table_show_actions", "TABLE", dumps::table_actions),
    ("table_num_entries", "TABLE", dumps::count),
    ("table_dump", "TABLE", dumps::table),
    ("table_dump_entry", "TABLE HANDLE", dumps::entry),
    ("table_dump_entry_from_key", "TABLE KEY... [PRIORITY]", dumps::entry_by_key),
    ("table_add", "TABLE ACTION KEY... => ARGUMENT... [PRIORITY]", tables::add),
    ("table_modify", "TABLE ACTION HANDLE ARGUMENT...", tables::modify),
    ("table_delete", "TABLE HANDLE", tables::delete),
    ("table_clear", "TABLE", tables::clear),
    ("table_set_default", "TABLE ACTION ARGUMENT...", tables::set_default),
    ("table_reset_default", "TABLE", tables::reset_default),
    ("table_set_timeout", "TABLE HANDLE MILLISECONDS", tables::set_timeout),
    ("table_indirect_add", "TABLE KEY... => MEMBER [PRIORITY]", tables::add_indirect),
    ("table_indirect_add_with_group", "TABLE KEY... => GROUP [PRIORITY]", tables::add_indirect),
    ("table_indirect_delete", "TABLE HANDLE", tables::delete),
    ("table_indirect_set_default", "TABLE MEMBER", tables::set_default),
    ("table_indirect_set_default_with_group", "TABLE GROUP", tables::set_default),
    ("table_indirect_reset_default", "TABLE", tables::reset_default),
    ("act_prof_create_member", "PROFILE ACTION ARGUMENT...", tables::create_member),
    ("act_prof_modify_member", "PROFILE ACTION MEMBER ARGUMENT...", tables::modify_member),
    ("act_prof_delete_member", "PROFILE MEMBER", tables::delete_member),
    ("act_prof_create_group", "PROFILE", tables::create_group),
    ("act_prof_delete_group", "PROFILE GROUP", tables::delete_group),
    ("act_prof_add_member_to_group", "PROFILE MEMBER GROUP", tables::regroup),
    ("act_prof_remove_member_from_group", "PROFILE MEMBER GROUP", tables::regroup),
    ("act_prof_dump", "PROFILE", dumps::profile),
    ("act_prof_dump_member", "PROFILE MEMBER", dumps::member),
    ("act_prof_dump_group", "PROFILE GROUP", dumps::group),
    ("table_indirect_create_member", "TABLE ACTION ARGUMENT...", tables::create_member),
    ("table_indirect_modify_member", "TABLE ACTION MEMBER ARGUMENT...", tables::modify_member),
    ("table_indirect_delete_member", "TABLE MEMBER", tables::delete_member),
    ("table_indirect_create_group", "TABLE", tables::create_group),
    ("table_indirect_delete_group", "TABLE GROUP", tables::delete_group),
    ("table_indirect_add_member_to_group", "TABLE MEMBER GROUP", tables::regroup),
    ("table_indirect_remove_member_from_group", "TABLE MEMBER GROUP", tables::regroup),
    ("table_dump_member", "TABLE MEMBER", dumps::member),
    ("table_dump_group", "TABLE GROUP", dumps::group),
    ("mc_mgrp_create", "GROUP", copies::create_group),
    ("mc_mgrp_destroy", "GROUP", copies::destroy_group),
    ("mc_node_create", "RID PORT...", copies::create_node),
    ("mc_node_update", "NODE PORT...", copies::update_node),
    ("mc_node_associate", "GROUP NODE", copies::associate),
    ("mc_node_dissociate", "GROUP NODE", copies::associate),
    ("mc_node_destroy", "NODE", copies::destroy_node),
    ("mc_dump", "", copies::dump),
    ("mirroring_add", "SESSION PORT", copies::add_session),
    ("mirroring_add_mc", "SESSION GROUP", copies::add_session),
    ("mirroring_delete", "SESSION", copies::delete_session),
    ("mirroring_get", "SESSION", copies::get_session),
    ("counter_read", "COUNTER INDEX", cells::read_counter),
    ("counter_write", "COUNTER INDEX PACKETS BYTES", cells::write_counter),
    ("counter_reset", "COUNTER", cells::write_counter),
    ("register_read", "REGISTER [INDEX]", cells::read_register),
    ("register_write", "REGISTER INDEX VALUE", cells::write_register),
    ("register_reset", "REGISTER", cells::write_register),
    ("meter_set_rates", "METER INDEX RATE:BURST RATE:BURST", cells::set_rates),
    ("meter_array_set_rates", "METER RATE:BURST RATE:BURST", cells::set_rates),
    ("meter_get_rates", "METER INDEX", cells::get_rates),
    ("show_pvs", "", cells::value_sets),
    ("pvs_add", "SET VALUE", cells::on_value_set),
    ("pvs_remove", "SET VALUE", cells::on_value_set),
    ("pvs_get", "SET", cells::on_value_set),
    ("pvs_clear", "SET", cells::on_value_set),
    (
        "set_crc16_parameters",
        "NAME POLYNOMIAL INITIAL XOR REFLECT_DATA REFLECT_REMAINDER",
        cells::set_crc,
    ),
    (
        "set_crc32_parameters",
        "NAME POLYNOMIAL INITIAL XOR REFLECT_DATA REFLECT_REMAINDER",
        cells::set_crc,
    ),
    ("reset_state", "", cells::reset_state),
    ("get_time_elapsed", "", time_elapsed),
];

/// Carries out one line, and gives what it prints. A blank line or a comment does nothing.
pub fn command(state: &mut State, line: &str, now: u64) -> Result<String> {
    ensure!(line.len() <= MAX_LINE, Invalid, "a command may have {MAX_LINE} bytes");
    let all: Vec<_> = line
        .split_whitespace()
        .take_while(|it| !it.starts_with('#') && !it.starts_with("//"))
        .collect();
    let Some((&name, left)) = all.split_first() else { return Ok(String::new()) };
    ensure!(
        !name.starts_with("set_queue_"),
        Invalid,
        "a frame waits in its port's queue discipline; set its depth and its rate with tc"
    );
    let found = COMMANDS.iter().find(|it| it.0 == name);
    let (_, arguments, run) = found
        .ok_or_else(|| error!(Invalid, "there is no command {name:.40}; `help` lists them"))?;
    let mut words =
        Words { state, left, usage: format!("{name} {arguments}").trim_end().into(), now };
    run(&mut words).and_then(|text| words.end().map(|()| text))
}

fn help(words: &mut Words) -> Result<String> {
    let start = words.word().unwrap_or_default();
    let lines = COMMANDS
        .iter()
        .filter(|it| it.0.starts_with(start))
        .map(|(name, arguments, _)| format!("{name} {arguments}"));
    Ok(lines.map(|it| it.trim_end().to_owned()).collect::<Vec<_>>().join("\n"))
}

fn time_elapsed(words: &mut Words) -> Result<String> {
    Ok((words.now.saturating_sub(words.state.memory().books().epoch.get()) / 1000).to_string())
}
