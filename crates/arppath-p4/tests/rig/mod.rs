//! Programs, commands and frames made from any bytes. None may cause a panic or a hang.

#![allow(dead_code, reason = "each fuzz target uses a part")]

use std::sync::LazyLock;
use std::time::Duration;

use arppath_common::{Instant, Settings, Timers};
use arppath_control::Memory;
use arppath_p4::compile::Compiled;
use arppath_p4::{Program, State, Switch, command, parse_frame};
use serde_json::{Value, json};

pub(crate) const EVERYTHING: &str = include_str!("../../../../tests/p4/everything.json");
pub(crate) const ACL: &str = include_str!("../../../../integrations/p4/acl.json");
const WHOLE_FRAMES: &str = include_str!("../../../../tests/p4/whole_frames.json");
const NOW: u64 = 1 << 40;

/// A program with no ports.
pub(crate) struct Bench {
    pub(crate) state: State,
    interpreter: Switch,
    tables: Memory,
}

impl Bench {
    pub(crate) fn new(json: &str) -> arppath_p4::Result<Self> {
        let state = State::alone(Program::load(json)?, NOW)?;
        let timers = Timers::new(Duration::from_secs(1), Duration::from_secs(300));
        let settings = Settings { timers, table_size: 8, link_local_mask: 0, is_proxy: false };
        Ok(Self { state, interpreter: Switch::new(255, 1), tables: Memory::new(&settings, 1) })
    }

    pub(crate) fn command(&mut self, line: &str) -> arppath_p4::Result<String> {
        command(&mut self.state, line, NOW)
    }

    pub(crate) fn inject(&mut self, frame: &[u8]) -> String {
        let now = Instant::from_nanos(NOW);
        self.interpreter.rehearse(&self.state, &self.tables, 1, frame, now).join("\n")
    }
}

/// A frame whose `probe` header starts with these bytes.
pub(crate) fn probe(bytes: &[u8]) -> Vec<u8> {
    [&[2; 12][..], &[0x88, 0xb6], bytes, &[0; 40]].concat()
}

fn pointers(value: &Value, path: &str, all: &mut Vec<String>) {
    let inner: Vec<_> = match value {
        Value::Array(items) => {
            items.iter().enumerate().map(|(at, it)| (at.to_string(), it)).collect()
        }
        Value::Object(members) => members.iter().map(|(key, it)| (key.clone(), it)).collect(),
        _ => Vec::new(),
    };
    for (step, value) in inner.into_iter().filter(|it| it.0 != "source_info") {
        all.push(format!("{path}/{step}"));
        pointers(value, &format!("{path}/{step}"), all);
    }
}

/// Changes a few values of a sound program. Says whether it still loads.
pub(crate) fn mutate(script: &[u8]) -> bool {
    static PROGRAMS: LazyLock<[(Value, Vec<String>); 2]> = LazyLock::new(|| {
        [WHOLE_FRAMES, ACL].map(|text| {
            let (root, mut all) = (serde_json::from_str(text).unwrap(), Vec::new());
            pointers(&root, "", &mut all);
            (root, all)
        })
    });
    let Some(([choice], rest)) = script.split_first_chunk() else { return false };
    let (edits, frames) = rest.split_at(rest.len().min(4 + 4 * usize::from(choice >> 6)));
    let (original, places) = &PROGRAMS[usize::from(choice & 7 == 0)];
    let mut root = original.clone();
    for &[a, b, c, d] in edits.as_chunks().0 {
        let place = &places[usize::from(u16::from_le_bytes([a, b])) % places.len()];
        let Some(value) = root.pointer_mut(place) else { continue };
        // Another value under the same key is the likeliest to be accepted.
        let alike: Vec<_> =
            places.iter().filter(|it| it.rsplit('/').next() == place.rsplit('/').next()).collect();
        let other = alike[usize::from(u16::from_le_bytes([c, d])) % alike.len()];
        *value = match c % 16 {
            0 => json!(d),
            1 => json!((1_u64 << (d % 64)) - u64::from(d >> 7)),
            2 => json!(-i64::from(d)),
            3 => json!(format!("0x{}", "f".repeat(d.into()))),
            4 => [json!(null), json!([]), json!({}), json!(true), json!("-0x1")]
                [usize::from(d) % 5]
                .clone(),
            _ => original.pointer(other).unwrap().clone(),
        };
    }
    let Ok(mut bench) = Bench::new(&root.to_string()) else { return false };
    drop(Compiled::of(bench.state.program()));
    for bytes in frames.chunks(24).take(16) {
        bench.inject(&probe(bytes));
        bench.inject(bytes);
    }
    true
}

/// Lines are commands or probes. A refused command changes nothing, and the changes replay.
pub(crate) fn converse(text: &str) {
    let mut bench = Bench::new(WHOLE_FRAMES).unwrap();
    for line in text.lines().take(64) {
        let before = bench.state.changes();
        if let Ok(bytes) = parse_frame(line) {
            bench.inject(&probe(&bytes));
        } else if bench.command(line).is_err() {
            assert_eq!(bench.state.changes(), before, "{line}");
        }
    }
    let mut again = Bench::new(WHOLE_FRAMES).unwrap();
    bench.state.changes().into_iter().for_each(|it| drop(again.state.restore(it).unwrap()));
    assert_eq!(again.state.changes(), bench.state.changes());
}
