//! The primitives that actions are made of.

use std::sync::Arc;

use arppath_v1model::{DROP_PORT, Method, Replicas, Standard, Traits};
use num_traits::ToPrimitive;

use super::headers::{Header, Member};
use super::json::{Json, Result};
use super::scope::Scope;
use crate::program::expression::{Expr, Field, Op};
use crate::program::index::scratch::RESUME;
use crate::program::statement::{Access, Note, Place, Statement};

type Body = Result<Vec<Statement>>;

impl<'a> Scope<'a> {
    /// p4c turns a condition within an action into jumps. Each primitive that one may pass over asks whether it has.
    pub(super) fn primitives(&mut self, all: &[Json<'a>]) -> Body {
        let (mut body, mut furthest) = (Vec::new(), 0);
        for (place, &json) in (0..).zip(all) {
            let (op, is_passable) = (json.get("op")?.text()?, place < furthest);
            let statements = if op.starts_with("_jump") {
                let (condition, to) = self.jump(op, json)?;
                json.check(to > place, "an action may only jump forward")?;
                if furthest == 0 {
                    body.push(Statement::set(RESUME, 0));
                }
                furthest = furthest.max(to);
                vec![Statement::when(condition, vec![Statement::set(RESUME, to)])]
            } else {
                self.primitive(json)?
            };
            if is_passable {
                body.push(Statement::when(
                    Expr::from(place).with(Op::Less, RESUME).not(),
                    statements,
                ));
            } else {
                body.extend(statements);
            }
        }
        Ok(body)
    }

    fn jump(&mut self, op: &str, json: Json<'a>) -> Result<(Expr, u64)> {
        let (condition, to) = match (op, &json.list("parameters")?[..]) {
            ("_jump", &[to]) => (1.into(), to),
            ("_jump_if_zero", &[value, to]) => (self.value(value)?.not(), to),
            _ => return Err(unknown(op, json)),
        };
        Ok((condition, self.count(to)?.into()))
    }

    /// A constant that is not negative.
    fn count(&mut self, json: Json<'a>) -> Result<u32> {
        let count = self.value(json)?.constant().and_then(ToPrimitive::to_u32);
        count.ok_or_else(|| json.fault("this must be a small constant"))
    }

    pub(super) fn primitive(&mut self, json: Json<'a>) -> Body {
        let (op, arguments) = (json.get("op")?.text()?, json.list("parameters")?);
        self.spend(json, 1)?;
        let instance = arguments.first().filter(|it| it.0["type"] == "extern");
        if let Some(instance) = instance {
            let kind = *instance.get("value")?.among(&self.externs, "extern")?;
            let method = op.strip_prefix("_ArpPath_").filter(|_| kind == "ArpPath");
            return self
                .on_paths(method.unwrap_or(""), &arguments[1..])?
                .ok_or_else(|| unknown(op, json));
        }
        for family in [Self::on_fields, Self::on_headers, Self::on_cells, Self::on_frame] {
            if let Some(body) = family(self, op, &arguments)? {
                return Ok(body);
            }
        }
        Err(unknown(op, json))
    }

    pub(super) fn assign(&mut self, to: Json<'a>, value: Expr) -> Body {
        let targets = self.target(to)?;
        self.spend(to, targets.items.len() * value.weight() as usize)?;
        targets.act(|it| {
            to.check(it.len.is_none(), "only a varbit can be assigned to a varbit")?;
            Ok(vec![Statement::set(it.field, value.clone())])
        })
    }

    pub(super) fn assign_any(&mut self, to: Json<'a>, from: Json<'a>) -> Body {
        let targets = self.target(to)?;
        if targets.items.iter().all(|it| it.len.is_none()) {
            let value = self.value(from)?;
            return self.assign(to, value);
        }
        let sources = self.member(from)?;
        self.spend(to, targets.items.len() * sources.items.len())?;
        let copy = |target: &Member, source: &Member| {
            let lens =
                target.len.zip(source.len).filter(|_| target.field.width >= source.field.width);
            let (len, value) = lens.ok_or_else(|| from.fault("this must be a varbit that fits"))?;
            let [to, from] = [target, source].map(|it| Place::State(it.field.bit / 8));
            Ok(vec![
                Statement::Copy { to, from, len: source.field.width / 8 },
                Statement::set(len, value),
            ])
        };
        targets.act(|target| sources.act(|source| copy(target, source)))
    }

    fn on_fields(&mut self, op: &str, arguments: &[Json<'a>]) -> Result<Option<Vec<Statement>>> {
        let result = Expr::from(Standard::Result);
        let low = |value: Expr| value.with(Op::And, u64::MAX);
        Ok(Some(match (op, arguments) {
            ("assign" | "assign_VL" | "modify_field", &[to, from]) => self.assign_any(to, from)?,
            ("modify_field_with_hash_based_offset", &[to, base, calculation, size]) => {
                let hash =
                    calculation.get("value")?.among(&self.calculations, "calculation")?.clone();
                let offset = result.with(Op::Remainder, low(self.value(size)?).with(Op::Max, 1));
                let value = offset.with(Op::Add, self.value(base)?);
                [vec![hash], self.assign(to, value)?].concat()
            }
            ("modify_field_rng_uniform", &[to, least, most]) => {
                let (least, most) = (low(self.value(least)?), low(self.value(most)?));
                // All 2^64 values count as 0, by which nothing is divided.
                let count = low(most.clone().with(Op::Subtract, least.clone()).with(Op::Add, 1));
                let assign = self
                    .assign(to, result.with(Op::Remainder, count).with(Op::Add, least.clone()))?;
                vec![Statement::Random, Statement::when(most.with(Op::Less, least).not(), assign)]
            }
            ("assert" | "assume", &[condition]) => {
                let fail = vec![
                    Statement::note(format!("{op} fails")),
                    Statement::set(Standard::HasFailed, 1),
                    Statement::Goto(None),
                ];
                vec![Statement::when(self.value(condition)?.not(), fail)]
            }
            ("log_msg", &[format, values]) => {
                let pieces = format.get("value")?.text()?.split("{}").map(String::from).collect();
                let values = values
                    .list("value")?
                    .into_iter()
                    .map(|it| self.value(it))
                    .collect::<Result<_>>()?;
                vec![Statement::Note(Arc::new(Note { pieces, values, is_logged: true }))]
            }
            ("exit", []) => vec![Statement::Goto(None)],
            ("no_op", []) => Vec::new(),
            _ => return Ok(None),
        }))
    }

    fn on_headers(&mut self, op: &str, arguments: &[Json<'a>]) -> Result<Option<Vec<Statement>>> {
        Ok(Some(match (op, arguments) {
            ("add_header" | "remove_header", &[header]) => {
                let (headers, change) =
                    (self.header(header)?, if op == "add_header" { add } else { remove });
                headers.act(|&it| Ok(vec![change(&self.headers.all[it])]))?
            }
            ("assign_header" | "copy_header" | "assign_union", &[to, from]) => {
                let [targets, sources] = self.two_alike(to, from)?;
                for (&target, &source) in
                    targets.items.iter().flatten().zip(sources.items.iter().flatten())
                {
                    let [written, read] =
                        [target, source].map(|it| self.headers.all[it].members.clone());
                    written
                        .into_iter()
                        .filter(|it| it.valid.is_none())
                        .for_each(|it| self.note_write(it));
                    read.into_iter().for_each(|it| self.note_read(it.field));
                }
                targets.act(|to| sources.act(|from| Ok(self.assign_union(to, from))))?
            }
            ("assign_header_stack" | "assign_union_stack", &[to, from]) => {
                let (target, source) = (self.stack(to)?, self.stack(from)?);
                let (these, those) = (target.elements.concat(), source.elements.concat());
                from.check(
                    self.headers.are_alike(&these, &those),
                    "the two are of different types",
                )?;
                let next = Statement::set(target.next, source.next);
                self.spend(to, 8 * these.len())?;
                [self.assign_union(&these, &those), vec![next]].concat()
            }
            ("push" | "pop", &[stack, count]) => {
                let (count, len) =
                    (self.count(count)? as usize, self.stack(stack)?.elements.concat().len());
                self.spend(stack, 8 * len)?;
                self.shift(stack, count, op == "push")?
            }
            _ => return Ok(None),
        }))
    }

    fn assign_union(&self, to: &[usize], from: &[usize]) -> Vec<Statement> {
        let all = &self.headers.all;
        to.iter()
            .zip(from)
            .filter(|(to, from)| to != from)
            .flat_map(|(&to, &from)| all[to].assign(&all[from]))
            .collect()
    }

    /// Moves a stack's elements toward its end, or toward its start.
    fn shift(&self, json: Json<'a>, count: usize, is_push: bool) -> Body {
        let stack = self.stack(json)?;
        let mut order: Vec<_> = stack.elements.iter().collect();
        let next = if is_push {
            order.reverse();
            Expr::from(stack.next).with(Op::Add, count as u64).with(Op::Min, order.len() as u64)
        } else {
            Expr::from(stack.next).with(Op::Subtract, count as u64).with(Op::Max, 0)
        };
        let fill = |(place, to): (usize, &&Vec<usize>)| match order.get(place + count) {
            Some(from) => self.assign_union(to, from),
            None => to.iter().flat_map(|&it| self.headers.all[it].invalidate()).collect(),
        };
        Ok(order
            .iter()
            .enumerate()
            .flat_map(fill)
            .chain([Statement::set(stack.next, next)])
            .collect())
    }

    fn on_cells(&mut self, op: &str, arguments: &[Json<'a>]) -> Result<Option<Vec<Statement>>> {
        let name = |json: Json<'a>| json.get("value");
        Ok(Some(match (op, arguments) {
            ("count", &[array, index]) => {
                let cells =
                    self.program.counters[*name(array)?.among(&self.counters, "counter")?].cells;
                vec![Statement::Cell(cells, self.value(index)?, Access::Count)]
            }
            ("execute_meter", &[array, index, to]) => {
                let meter = &self.program.meters[*name(array)?.among(&self.meters, "meter")?];
                let (cells, counts_bytes) = (meter.cells, meter.counts_bytes);
                let index = self.value(index)?;
                self.target(to)?.act(|it| {
                    Ok(vec![Statement::Cell(
                        cells,
                        index.clone(),
                        Access::Meter { to: it.field, counts_bytes },
                    )])
                })?
            }
            ("register_read", &[to, array, index]) => {
                let cells =
                    self.program.registers[*name(array)?.among(&self.registers, "register")?].cells;
                let index = self.value(index)?;
                self.target(to)?.act(|it| {
                    Ok(vec![Statement::Cell(cells, index.clone(), Access::Read(it.field))])
                })?
            }
            ("register_write", &[array, index, value]) => {
                let register =
                    &self.program.registers[*name(array)?.among(&self.registers, "register")?];
                let (cells, mask) = (register.cells, Expr::ones(register.width));
                self.flags |= Traits::IS_STATEFUL;
                let value = self.value(value)?.with(Op::And, mask);
                // A constant is the same however often it is written.
                if value.constant().is_none() {
                    self.need_wire_form("it keeps what it works out in a register".into());
                }
                vec![Statement::Cell(cells, self.value(index)?, Access::Write(value))]
            }
            _ => return Ok(None),
        }))
    }

    /// Those that ask something of the traffic manager.
    fn on_frame(&mut self, op: &str, arguments: &[Json<'a>]) -> Result<Option<Vec<Statement>>> {
        Ok(Some(match (op, arguments) {
            ("drop", []) | ("mark_to_drop", [] | [_]) => {
                vec![
                    Statement::set(Standard::EgressSpec, DROP_PORT),
                    Statement::set(Standard::McastGrp, 0),
                ]
            }
            ("clone_ingress_pkt_to_egress" | "clone_egress_pkt_to_egress", &[session, list]) => {
                self.flags |= Traits::COPIES;
                self.clones = true;
                let session =
                    self.value(session)?.with(Op::And, u64::from(Replicas::SESSION / 2 - 1));
                vec![
                    Statement::set(Standard::Clone, session.with(Op::Add, 1)),
                    Statement::set(Standard::CloneList, self.field_list(list)?),
                ]
            }
            ("resubmit" | "recirculate", &[list]) => {
                self.flags |= Traits::REPEATS;
                if op == "recirculate" {
                    self.need_wire_form("it recirculates".into());
                }
                let request =
                    if op == "resubmit" { Standard::Resubmit } else { Standard::Recirculate };
                vec![Statement::set(request, self.field_list(list)? + 1)]
            }
            ("generate_digest", &[_, list]) => {
                self.flags |= Traits::DIGESTS;
                vec![Statement::set(Standard::Digest, u64::from(self.count(list)?))]
            }
            ("truncate", &[len]) => {
                self.need_wire_form("it truncates".into());
                let len = self.value(len)?.with(Op::Max, 0).with(Op::Min, 1 << 30);
                let (new, old) = (len.with(Op::Add, 1), Expr::from(Standard::Truncate));
                let least = old.clone().truth().choose(old.with(Op::Min, new.clone()), new);
                vec![Statement::set(Standard::Truncate, least)]
            }
            _ => return Ok(None),
        }))
    }

    fn field_list(&mut self, json: Json<'a>) -> Result<u64> {
        let id = self.count(json)?;
        Ok(self.field_lists.get(&id).copied().unwrap_or(0))
    }

    /// The extern's methods. `flood` has no use for the EtherType, since it reads the frame.
    fn on_paths(&mut self, method: &str, arguments: &[Json<'a>]) -> Result<Option<Vec<Statement>>> {
        let (method, address, port) = match (method, arguments) {
            ("flood", &[address, port, _]) => (Method::Flood, address, Some(port)),
            ("forward", &[address]) => (Method::Forward, address, None),
            ("path_reply", &[address, port]) => (Method::PathReply, address, Some(port)),
            ("num_entries", &[to]) => {
                let assign = self.assign(to, Standard::Result.into())?;
                return Ok(Some([vec![Statement::Paths(Method::NumEntries)], assign].concat()));
            }
            _ => return Ok(None),
        };
        let mut body =
            vec![Statement::set(Field::standard(Standard::Address, 48), self.value(address)?)];
        if let Some(port) = port {
            body.push(Statement::set(Standard::Port, self.value(port)?));
        }
        body.push(Statement::Paths(method));
        Ok(Some(body))
    }
}

fn unknown(op: &str, json: Json) -> super::json::Fault {
    json.fault(format_args!("the primitive {op:?} is unknown, or cannot have these arguments"))
}

/// A header that was not valid starts with zeros.
fn add(header: &Header) -> Statement {
    let clear = Statement::Zero { at: header.wire.start, len: header.wire.len() as u32 };
    let grow = Statement::change(Standard::Length, Op::Add, header.len());
    Statement::when(header.is_valid().not(), [vec![clear, grow], header.validate()].concat())
}

fn remove(header: &Header) -> Statement {
    let shrink = Statement::change(Standard::Length, Op::Subtract, header.len());
    Statement::when(header.is_valid(), [vec![shrink], header.invalidate()].concat())
}
