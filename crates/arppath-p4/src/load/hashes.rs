//! Calculations, and the checksums that use them.

use std::collections::BTreeMap;

use arppath_v1model::{Algorithm, Crc, CrcParameters, Standard, Work};

use super::headers::{MAX_WIDTH, emit};
use super::json::{Json, Result};
use super::scope::Scope;
use crate::program::NamedCrc;
use crate::program::expression::{Expr, Field, Op, Term};
use crate::program::index::scratch::{MAX_STAGED, STAGING};
use crate::program::statement::Statement;

/// How many headers' fields may share bytes. There is a case for each way that they may be valid.
const MAX_MINGLED: usize = 6;

/// A part of a hash's input. It is left out if its header is not valid.
#[derive(Clone)]
struct Input {
    value: Expr,
    width: u32,
    valid: Option<Field>,
    /// As in a `Member`.
    len: Option<Field>,
}

impl Input {
    fn field(&self) -> Option<Field> {
        if let Term::Field(field) = self.value.term() { Some(*field) } else { None }
    }
}

/// BMv2's names for CRCs, and how each starts out.
fn crc_named(name: &str) -> Option<CrcParameters> {
    let (width, polynomial, initial, final_xor, reflects) = match name {
        "crc8_custom" => (8, 0x07, 0, 0, false),
        "crc16" | "crc16_custom" => (16, 0x8005, 0, 0, true),
        "crcCCITT" => (16, 0x1021, 0xffff, 0, false),
        "crc32" | "crc32_custom" => (32, 0x04c1_1db7, 0xffff_ffff, 0xffff_ffff, true),
        "crc64_custom" => (64, 0x1b, 0, 0, true),
        _ => return None,
    };
    Some(CrcParameters {
        width,
        polynomial,
        initial,
        final_xor,
        reflects_input: reflects,
        reflects_output: reflects,
    })
}

impl<'a> Scope<'a> {
    /// What leaves the hash of a calculation or a selector in the result.
    pub(super) fn hash(&mut self, json: Json<'a>, name: &str) -> Result<Statement> {
        let (inputs, has_payload) = self.inputs(json)?;
        let algorithm = json.get("algo")?;
        let crc = crc_named(algorithm.text()?);
        let kind = match algorithm.text()? {
            _ if crc.is_some() => Algorithm::Crc,
            "csum16" | "cksum16" => Algorithm::Sum16,
            "xor16" => Algorithm::Xor16,
            "identity" => Algorithm::Identity,
            "random" => return Ok(Statement::Random),
            other => {
                return Err(
                    algorithm.fault(format_args!("the hash algorithm {other:?} is unknown"))
                );
            }
        };
        if let Some(body) = plain_sum(&inputs).filter(|_| kind == Algorithm::Sum16 && !has_payload)
        {
            return Ok(Statement::Call(body.into()));
        }
        let start = self.cells(json, 1, size_of::<Crc>())?.start;
        let is_custom = algorithm.text()?.ends_with("_custom");
        self.program.crcs.extend(crc.map(|parameters| NamedCrc {
            name: name.into(),
            start,
            parameters,
            is_custom,
        }));

        let (mut body, mut rest) = (vec![Statement::set(Standard::Emitted, 0)], &inputs[..]);
        while !rest.is_empty() {
            let run = rest.split_off(..run_len(rest)).unwrap_or_default();
            let mut flags: Vec<_> = run.iter().filter_map(|it| it.valid).collect();
            flags.sort();
            flags.dedup();
            json.check(
                flags.len() <= MAX_MINGLED,
                format_args!("fields of more than {MAX_MINGLED} headers share bytes of the input"),
            )?;
            self.spend(json, run.len() << flags.len())?;
            body.extend(emit_valid(json, run.to_vec(), &flags)?);
        }
        if has_payload {
            self.need_wire_form("it hashes the payload".into());
            body.push(Statement::EmitPayload);
        }
        body.push(Statement::Hash(kind, start));
        Ok(Statement::Call(body.into()))
    }

    /// The parts of the input, with neighbours made one, and whether the payload follows them.
    fn inputs(&mut self, json: Json<'a>) -> Result<(Vec<Input>, bool)> {
        let (mut inputs, mut has_payload) = (Vec::<Input>::new(), false);
        for part in json.list("input")? {
            let members = match part.get("type")?.text()? {
                "field" => vec![self.named_member(part.get("value")?)?],
                "header" => self.headers.all
                    [*part.get("value")?.among(&self.headers.named, "header")?]
                .members
                .clone(),
                "hexstr" => {
                    let width = part.get("bitwidth")?.number(0..=MAX_WIDTH)?;
                    inputs.push(Input {
                        value: part.get("value")?.hex()?.into(),
                        width,
                        valid: None,
                        len: None,
                    });
                    continue;
                }
                "payload" => {
                    has_payload = true;
                    continue;
                }
                other => return Err(part.fault(format_args!("a {other:?} cannot be hashed"))),
            };
            self.spend(part, members.len())?;
            for member in members {
                self.note_read(member.field);
                let joins = |last: &mut Input| {
                    (last.valid, last.len, member.len) == (member.valid, None, None)
                        && last.field().is_some_and(|it| it.end() == member.field.bit)
                };
                let width = member.field.width + inputs.pop_if(joins).map_or(0, |last| last.width);
                let value = Field::packed(member.field.end() - width, width).into();
                inputs.push(Input { value, width, valid: member.valid, len: member.len });
            }
        }
        let bits: u64 = inputs.iter().map(|it| u64::from(it.width.next_multiple_of(8))).sum();
        json.check(
            bits <= 8 * Work::MAX_EMITTED as u64,
            format_args!("a hash may have {} bytes of fields", Work::MAX_EMITTED),
        )?;
        Ok((inputs, has_payload))
    }

    /// What checks the checksums after the parser, and what updates them before the deparser.
    pub(super) fn checksums(&mut self) -> Result<[Vec<Statement>; 2]> {
        let [mut checks, mut updates] = [Vec::new(), Vec::new()];
        for json in self.root.list("checksums")? {
            let (target, result) =
                (self.named_member(json.get("target")?)?, Expr::from(Standard::Result));
            let hash = json.get("calculation")?.among(&self.calculations, "calculation")?.clone();
            let condition = json.find("if_cond").map_or(Ok(1.into()), |it| self.value(it))?;
            let wants = |key| json.find(key).is_none_or(|it| it.0 == true);
            if wants("verify") {
                let report = vec![
                    Statement::note(format!("the checksum {} is wrong", target.name)),
                    Statement::set(Standard::ChecksumError, 1),
                ];
                let check = Statement::when(result.clone().is(target.field).not(), report);
                let applies =
                    Expr::all(target.valid.map(Expr::from).into_iter().chain([condition.clone()]));
                checks.push(Statement::when(applies, vec![hash.clone(), check]));
            }
            if wants("update") {
                self.note_write(target);
                updates.push(Statement::when(
                    condition,
                    vec![hash, Statement::set(target.field, result)],
                ));
            }
        }
        Ok([checks, updates])
    }
}

/// The Internet checksum as arithmetic, if each input is whole 16-bit words, as those of IPv4's header are.
fn plain_sum(inputs: &[Input]) -> Option<Vec<Statement>> {
    let mut body = vec![Statement::set(Standard::Result, 0)];
    for input in inputs {
        let field = input.field().filter(|it| it.width % 16 == 0 && input.len.is_none())?;
        let words: Vec<Expr> =
            (field.bit..field.end()).step_by(16).map(|bit| Field::packed(bit, 16).into()).collect();
        let add = Statement::change(Standard::Result, Op::Add, Expr::balanced(Op::Add, &words)?);
        body.push(Statement::when(input.valid.map_or(1.into(), Expr::from), vec![add]));
    }
    let sum = Expr::from(Standard::Result);
    let fold = Statement::set(
        Standard::Result,
        sum.clone().with(Op::ShiftRight, 16).with(Op::Add, sum.with(Op::And, 0xffff)),
    );
    body.extend([fold.clone(), fold, Statement::change(Standard::Result, Op::Xor, 0xffff)]);
    Some(body)
}

/// How many inputs there are up to the first whole byte that is one whichever headers are valid.
fn run_len(inputs: &[Input]) -> usize {
    let mut widths = BTreeMap::new();
    let ends_run = |input: &Input| {
        *widths.entry(input.valid).or_insert(0) += input.width;
        widths.retain(|_, width| *width % 8 != 0);
        widths.is_empty()
    };
    inputs.iter().position(ends_run).map_or(inputs.len(), |last| last + 1)
}

/// Emits those of a run whose headers are valid. `flags` are the ones that are still to be asked.
fn emit_valid(json: Json, mut run: Vec<Input>, flags: &[Field]) -> Result<Vec<Statement>> {
    if let Some((&flag, others)) = flags.split_first() {
        let with = emit_valid(json, run.clone(), others)?;
        run.retain(|it| it.valid != Some(flag));
        return Ok(vec![Statement::If(flag.into(), with, emit_valid(json, run, others)?)]);
    }
    let room = run.iter().map(|it| it.width).sum::<u32>().div_ceil(8);
    if let [only] = &run[..]
        && let Some(field) = only.field().filter(|it| it.bit % 8 == 0 && it.width % 8 == 0)
    {
        return Ok(
            emit(field.bit / 8, room, only.len.map_or(u64::from(room).into(), Expr::from)).into()
        );
    }
    json.check(
        run.iter().all(|it| it.len.is_none()),
        "a varbit must start at a whole byte of the input",
    )?;
    json.check(room <= MAX_STAGED, format_args!("the input goes on for more than {MAX_STAGED} bytes with no field that ends at a whole byte"))?;
    let (mut body, mut bit) = (vec![Statement::Zero { at: STAGING, len: room }], 8 * STAGING);
    for input in run {
        body.push(Statement::set(Field::packed(bit, input.width), input.value));
        bit += input.width;
    }
    body.extend(emit(STAGING, room, u64::from(room).into()));
    Ok(body)
}
