//! Loading programs, and giving them commands and frames.

mod rig;

use arppath_p4::Program;
use serde_json::{Value, json};

use self::rig::{ACL, Bench, EVERYTHING, probe};

const ROUTER: &str = include_str!("../../../integrations/p4/router.json");
const SESSION: &str = include_str!("../../../tests/fuzz/seeds/p4_commands/session");

#[track_caller]
fn is_refused(text: &str, words: &[&str]) {
    let message = Program::load(text).unwrap_err().message;
    assert!(words.iter().all(|it| message.contains(it)), "{message}");
}

fn edited(pointer: &str, value: Value) -> String {
    let mut root: Value = serde_json::from_str(ACL).unwrap();
    *root.pointer_mut(pointer).unwrap() = value;
    root.to_string()
}

#[test]
fn what_is_no_program_is_refused_with_its_place() {
    is_refused("{\n\"a\": ]", &["line 2"]);
    is_refused("{}", &["p4c", "__meta__"]);
    is_refused(&"[".repeat(1 << 20), &["line 1", "limit of 512"]);
    is_refused(&" ".repeat(Program::MAX_LEN + 1), &["16 MiB"]);
    is_refused(&edited("/parsers/0/name", json!("ingress_parser")), &["not for v1model"]);
    is_refused(
        &edited("/header_types/2/fields/0/1", json!(1 << 30)),
        &["header_types[2].fields[0]"],
    );
    is_refused(&edited("/pipelines/0/init_table", json!("nothing")), &["pipelines[0]", "nothing"]);
}

#[test]
fn an_unknown_primitive_or_extern_is_named_with_its_line() {
    is_refused(&ACL.replace("\"mark_to_drop\"", "\"teleport\""), &["teleport", "(line ", "acl.p4"]);
    is_refused(&ACL.replace("ArpPath", "Oracle"), &["Oracle", "(line ", "acl.p4"]);
}

#[test]
fn a_session_of_commands_decides_what_a_frame_meets() {
    let mut bench = Bench::new(EVERYTHING).unwrap();
    for line in SESSION.lines().take_while(|it| !it.starts_with("7f")) {
        bench.command(line).unwrap_or_else(|why| panic!("{line}: {why}"));
    }
    let trace = bench.inject(&probe(&[0x03, 0x00, 0x20, 0x05, 0x12, 0x00]));
    assert!(
        ["probe", "by_exact", "police", "widen"].iter().all(|it| trace.contains(it)),
        "{trace}"
    );
    assert!(bench.command("counter_read exact_hits 0").unwrap().contains("60 bytes"));
    assert!(bench.command("counter_read arrivals 1").unwrap().contains("560 bytes"));
}

#[test]
fn a_bad_command_names_its_fault() {
    let mut bench = Bench::new(EVERYTHING).unwrap();
    for (line, words) in [
        ("table_ad x", "table_ad"),
        ("table_add nothing mix 1 => 1", "nothing"),
        ("table_add by_exact police 0x2000 0 => 1", "13 bits"),
        ("table_add by_prefix mix 1 1/17 => 1", "16 bits"),
        ("table_add fixed mix 1&&&1 => 1 1", "const"),
        ("table_delete by_exact 7", "7"),
        ("register_read totals 8", "8"),
        ("set_queue_rate 10", "tc"),
    ] {
        let message = bench.command(line).unwrap_err().message;
        assert!(message.contains(words), "{line}: {message}");
    }
}

#[test]
fn a_mask_or_a_range_may_fill_whole_bytes() {
    let mut bench = Bench::new(EVERYTHING).unwrap();
    bench.command("table_add by_mask mix 5&&&0xffff 0->0xffff 0->1 1&&&0xff => 4 1").unwrap();
    assert!(bench.inject(&probe(&[8, 0, 0x20, 5])).contains("by_mask hits"));
    bench.command("table_add by_mask mix 5&&&0x1ffff 0->1 0->1 0&&&0 => 4 1").unwrap_err();
}

#[test]
fn a_new_timeout_starts_when_it_is_set() {
    let mut bench = Bench::new(EVERYTHING).unwrap();
    bench.command("table_add by_exact police 5 0 => 9").unwrap();
    arppath_p4::command(&mut bench.state, "table_set_timeout by_exact 0 10", 1 << 50).unwrap();
    let hits = bench.state.program().tables.iter().find_map(|it| it.hits).unwrap();
    assert_eq!(bench.state.memory().last_hit(hits, 0).unwrap().get(), 1 << 50);
}

#[test]
fn a_program_that_would_misjudge_a_batch_says_so() {
    let why = |json: &str| Program::load(json).unwrap().needs_wire_form().map(str::to_owned);
    assert_eq!(why(ACL), None);
    assert_eq!(why(EVERYTHING).unwrap(), "it has a meter");
    let reads_length =
        ACL.replace(r#"["arp","operation"]"#, r#"["standard_metadata","packet_length"]"#);
    assert_eq!(why(&reads_length).unwrap(), "it reads packet_length");

    let nat = |bits_before: u32| {
        let mut root: Value = serde_json::from_str(ROUTER).unwrap();
        let kinds = root["header_types"].as_array_mut().unwrap();
        let tunnel = kinds.iter_mut().find(|it| it["name"] == "tunnel_t").unwrap();
        tunnel["fields"] = json!([["type", bits_before, false], ["id", 16, false]]);
        let text = root.to_string().replace(r#"["id",16,false]]"#, r#"["sum",16,false]]"#);
        why(&text.replace(r#"["tunnel","id"]"#, r#"["tunnel","sum"]"#))
    };
    assert_eq!([nat(48), nat(128)].map(Option::unwrap), ["it writes the checksum sum"; 2]);
    assert_eq!(nat(80), None);
}

#[test]
fn loops_end() {
    let mut bench = Bench::new(EVERYTHING).unwrap();
    assert!(bench.inject(&probe(&[0, 6])).contains("copy_limit"));
    let padded = [&[2; 12][..], &[0x90], &[0; 999]].concat();
    bench.inject(&padded);
    assert_eq!(bench.state.memory().books().parser_timeouts.get(), 1);
}

#[test]
fn a_changed_program_is_refused_or_runs() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut script = || Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(120));
    let loaded = (0..1000).filter(|_| rig::mutate(&script())).count();
    assert!((100..900).contains(&loaded), "{loaded}");
}

#[test]
fn jumbled_commands_are_refused_or_replay() {
    let mut random = fastrand::Rng::with_seed(1);
    let words: Vec<_> = SESSION.split_whitespace().chain(["-1", "99999999999999999999"]).collect();
    for _ in 0..200 {
        let jumble =
            |word| if random.u8(..12) == 0 { words[random.usize(..words.len())] } else { word };
        rig::converse(&SESSION.split(' ').map(jumble).collect::<Vec<_>>().join(" "));
    }
}
