//! The compiled code against the interpreter, on random programs of arithmetic.

use fastrand::Rng;
use serde_json::{Value, json};

use super::twin::Twin;
use crate::support::Hook;
use crate::support::p4::program;

const WIDTHS: [u32; 14] = [1, 3, 7, 8, 13, 31, 32, 48, 61, 63, 64, 65, 128, 171];
const FIELDS: usize = 12;

struct Writer {
    random: Rng,
    /// Each field's width, and whether it is signed.
    fields: Vec<(u32, bool)>,
}

fn number(value: impl std::fmt::LowerHex) -> Value {
    json!({ "type": "hexstr", "value": format!("{value:#x}") })
}

fn operation(op: &str, left: Value, right: Value) -> Value {
    json!({ "type": "expression", "value": { "op": op, "left": left, "right": right } })
}

impl Writer {
    fn field(&mut self, header: &str) -> Value {
        json!({ "type": "field", "value": [header, format!("f{}", self.random.usize(..FIELDS))] })
    }

    fn pick<T: Copy>(&mut self, all: &[T]) -> T {
        all[self.random.usize(..all.len())]
    }

    fn truth(&mut self, depth: u32) -> Value {
        match self.random.u8(..if depth == 0 { 4 } else { 7 }) {
            0..3 => operation(
                self.pick(&["==", "!=", "<", "<=", ">", ">="]),
                self.value(depth),
                self.value(depth),
            ),
            3 => operation("d2b", Value::Null, self.value(depth)),
            4 => operation("not", Value::Null, self.truth(depth - 1)),
            _ => operation(self.pick(&["and", "or"]), self.truth(depth - 1), self.truth(depth - 1)),
        }
    }

    fn value(&mut self, depth: u32) -> Value {
        let (Some(below), width) = (depth.checked_sub(1), self.pick(&WIDTHS)) else {
            let header = self.pick(&["given", "given", "kept"]);
            return if self.random.u8(..4) == 0 {
                number(self.random.u128(..) >> self.random.u32(..128))
            } else {
                self.field(header)
            };
        };
        let cut = |value, mask: u64| operation("&", value, number(mask));
        match self.random.u8(..12) {
            0..4 => operation(
                self.pick(&["+", "-", "*", "&", "|", "^"]),
                self.value(below),
                self.value(below),
            ),
            4 => operation(
                self.pick(&["<<", ">>"]),
                self.value(below),
                number(self.random.u8(..140)),
            ),
            5 => operation(
                self.pick(&["<<", ">>"]),
                self.value(below),
                cut(self.value(0), self.pick(&[7, 0x3f, 0xff])),
            ),
            6 => operation(
                self.pick(&["/", "%"]),
                cut(self.value(below), u64::MAX),
                cut(self.value(below), 0xfff),
            ),
            7 => operation(
                self.pick(&["two_comp_mod", "sat_cast", "usat_cast"]),
                self.value(below),
                number(width),
            ),
            8 => operation(self.pick(&["~", "-"]), Value::Null, self.value(below)),
            9 => operation("b2d", Value::Null, self.truth(below)),
            10 => {
                json!({ "type": "expression", "value": { "op": "?", "cond": self.truth(below), "left": self.value(below), "right": self.value(below) } })
            }
            _ => self.value(0),
        }
    }

    /// The learning switch, with a parser, an action and a deparser of ours.
    fn program(&mut self) -> Value {
        let mut root: Value =
            serde_json::from_str(&std::fs::read_to_string(program("learning")).unwrap()).unwrap();
        let bits: u32 = self.fields.iter().map(|it| it.0).sum();
        let fields = self
            .fields
            .iter()
            .chain(&[(8 - bits % 8, false)])
            .enumerate()
            .map(|(at, it)| json!([format!("f{at}"), it.0, it.1]))
            .collect::<Vec<_>>();
        root["header_types"]
            .as_array_mut()
            .unwrap()
            .push(json!({ "name": "t", "id": 99, "fields": fields }));
        for (name, id) in [("given", 97), ("made", 98), ("kept", 99)] {
            root["headers"].as_array_mut().unwrap().push(
                json!({ "name": name, "id": id, "header_type": "t", "metadata": name == "kept" }),
            );
        }
        let extract =
            |name| json!({ "op": "extract", "parameters": [{ "type": "regular", "value": name }] });
        root["parsers"][0]["parse_states"][0]["parser_ops"] =
            ["ethernet", "given", "made"].map(extract).into();
        root["deparsers"][0]["order"] = json!(["ethernet", "given", "made"]);
        let mut primitives = vec![
            json!({ "op": "assign", "parameters": [{ "type": "field", "value": ["standard_metadata", "egress_spec"] }, number(2)] }),
        ];
        for header in ["kept", "made", "made", "given"].repeat(5) {
            let depth = self.random.u32(..4);
            primitives.push(
                json!({ "op": "assign", "parameters": [self.field(header), self.value(depth)] }),
            );
        }
        root["actions"]
            .as_array_mut()
            .unwrap()
            .push(json!({ "name": "work", "id": 99, "primitives": primitives }));
        root["pipelines"][0] = json!({ "name": "ingress", "init_table": "work", "action_calls": [{ "name": "work", "action_id": 99 }] });
        root
    }
}

fn random_arithmetic_comes_out_alike(hook: Hook) {
    let (mut twin, file, mut compiled) =
        (Twin::start(hook, &program("learning"), &[]), tempfile::NamedTempFile::new().unwrap(), 0);
    let seeds = if hook == Hook::Tc { 0..60 } else { 60..120 };
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let fields = (0..FIELDS).map(|_| WIDTHS[random.usize(..WIDTHS.len())]).collect::<Vec<_>>();
        let fields =
            fields.into_iter().map(|width| (width, width > 1 && random.u8(..3) == 0)).collect();
        let mut writer = Writer { random, fields };
        std::fs::write(&file, writer.program().to_string()).unwrap();
        compiled += usize::from(twin.replace(file.path().to_str().unwrap()));
        for _ in 0..40 {
            // Runs of zeros and ones make carries and equal values.
            let (random, mut frame) =
                (&mut writer.random, b"\x02\0\0\0\0\x02\x02\0\0\0\0\x01\x88\xb6".to_vec());
            while frame.len() < 560 {
                frame.extend(vec![
                    [0, 0xff, random.u8(..), random.u8(..)][random.usize(..4)];
                    1 << random.u32(..5)
                ]);
            }
            twin.send(1, &frame);
        }
    }
    twin.settle();
    assert!(compiled >= 55, "only {compiled} ran in the kernel:\n{}", twin.agent.log());
}

on_both_hooks!(random_arithmetic_comes_out_alike);
