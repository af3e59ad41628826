//! The parser: each state is a node.

use arppath_v1model::{Job, Standard};
use num_bigint::BigInt;
use num_traits::ToPrimitive;
use petgraph::algo::toposort;
use petgraph::graphmap::DiGraphMap;

use super::cases::Cases;
use super::headers::MAX_WIDTH;
use super::json::{Json, Names, Result};
use super::operands::headers_of;
use super::order::{Order, by_name, in_order};
use super::scope::Scope;
use crate::program::expression::{Expr, Field, Op};
use crate::program::index::{Index, Search, scratch};
use crate::program::statement::{Graph, Note, Place, Statement};
use crate::program::{Part, ValueSet};

/// How often a parser may loop, unless its stacks have more room than that.
const TURNS: u32 = 64;
const VALUE_SET_SIZE: u32 = 1024;
/// The least that is held of a frame, so that a short one is held whole.
const LEAST_WINDOW: u64 = 64;

struct Parser<'s, 'a> {
    scope: &'s mut Scope<'a>,
    order: Order<'a>,
    errors: Vec<(&'a str, u64)>,
    value_sets: Names<'a, usize>,
    /// The place of the state that is being read, and whether it extracts to a stack.
    state: (usize, bool),
    /// Each way from a state that does not, as two places.
    free_edges: Vec<(usize, usize)>,
    /// The ways back, and how many of those are free.
    loops: u32,
    free_loops: u32,
    /// The room in each stack that it extracts to: elements, and bytes.
    stacks: Names<'a, (u32, u64)>,
    /// How many bytes all its other operations may read, each once.
    reach: u64,
    /// It moves elements of stacks, so their sizes bound nothing.
    shifts: bool,
}

/// Gives the graph, which ends with `checks`, and how far into a frame it may read.
pub(super) fn read<'a>(
    scope: &mut Scope<'a>,
    json: Json<'a>,
    checks: Vec<Statement>,
) -> Result<(Graph, u16)> {
    let states = by_name(json.list("parse_states")?)?;
    let successors = |state: Json<'a>| {
        Ok(state.list("transitions")?.into_iter().filter_map(|it| it.find("next_state")).collect())
    };
    let order = in_order(json.find("init_state"), &states, successors)?;
    let error =
        |it: Json<'a>| it.tuple().and_then(|[name, code]| Ok((name.text()?, code.id()?.into())));
    let errors = scope.root.list("errors")?.into_iter().map(error).collect::<Result<_>>()?;
    let (value_sets, states) = (read_value_sets(scope)?, order.nodes.clone());
    let (free_edges, stacks) = Default::default();
    let mut parser = Parser {
        scope,
        order,
        errors,
        value_sets,
        state: (0, false),
        free_edges,
        loops: 0,
        free_loops: 0,
        stacks,
        reach: 0,
        shifts: false,
    };

    let cleared = &parser.scope.headers.parsed;
    let mut nodes = vec![vec![
        Statement::Zero { at: cleared.start, len: cleared.len() as u32 },
        Statement::set(Standard::Cursor, 0),
        Statement::set(Standard::ChecksumError, 0),
        Statement::set(Standard::ParserError, parser.code_of("NoError")),
    ]];
    for (place, state) in states.into_iter().enumerate() {
        parser.state = (place, false);
        nodes.push(parser.read_state(state)?);
    }
    nodes.push(checks);
    parser.scope.peeked = None;
    let (turns, window) = parser.bounds();
    Ok((Graph { nodes, turns }, window))
}

fn read_value_sets<'a>(scope: &mut Scope<'a>) -> Result<Names<'a, usize>> {
    let mut places = Names::new();
    for json in scope.root.list("parse_vsets")? {
        let width = json.get("compressed_bitwidth")?.number(1..=8 * (scratch::MAX_KEY - 8))?;
        let capacity =
            json.find("max_size").map_or(Ok(VALUE_SET_SIZE), |it| it.number(0..=VALUE_SET_SIZE))?;
        let key_len = (scratch::TAG_LEN + Field::room_for(width)).next_multiple_of(8);
        let index = Index {
            search: Search::Masked,
            key_len,
            record_len: scratch::ARGUMENTS_AT,
            ranges: Vec::new(),
            capacity,
            max_masks: capacity,
        };
        let part = Part {
            name: json.name()?.into(),
            width,
            field: Field::alone(scratch::KEY + scratch::TAG_LEN, width),
        };
        let set = ValueSet { part, index: scope.add_index(json, index)? };
        places.insert(json.name()?, scope.program.value_sets.len());
        scope.program.value_sets.push(set);
    }
    Ok(places)
}

impl<'a> Parser<'_, 'a> {
    /// How often it may loop, and how far it may read. The verifier follows each turn, so they are few
    /// if every loop fills a stack.
    fn bounds(&self) -> (u32, u16) {
        let (elements, bytes) =
            self.stacks.values().fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let turns = if self.loops == 0 {
            0
        } else if self.shifts
            || toposort(&DiGraphMap::<_, ()>::from_edges(&self.free_edges), None).is_err()
        {
            TURNS.max(elements)
        } else {
            // Any other way back takes an element, and a free one is taken once between two elements.
            (elements + 1).saturating_mul(self.free_loops).saturating_add(elements + 1).min(1024)
        };
        let reach =
            if self.shifts { u64::MAX } else { bytes + self.reach * (u64::from(turns) + 1) };
        (turns, reach.clamp(LEAST_WINDOW, Job::MAX_HEAD as u64) as u16)
    }

    fn read_state(&mut self, state: Json<'a>) -> Result<Vec<Statement>> {
        let mut body = vec![Statement::note(format!("parser: state {}", state.name()?))];
        for json in state.list("parser_ops")? {
            body.extend(self.with_lookahead(|it| it.operation(json))?);
        }
        body.extend(self.with_lookahead(|it| it.transitions(state))?);
        Ok(body)
    }

    /// Puts a check in front of statements, if they look ahead.
    fn with_lookahead(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<Vec<Statement>>,
    ) -> Result<Vec<Statement>> {
        self.scope.peeked = Some(0);
        let mut body = read(self)?;
        if let Some(len) = self.scope.peeked.filter(|&it| it > 0) {
            self.reach += u64::from(len);
            body.insert(0, self.need(u64::from(len).into()));
        }
        Ok(body)
    }

    fn operation(&mut self, json: Json<'a>) -> Result<Vec<Statement>> {
        match (json.get("op")?.text()?, &json.list("parameters")?[..]) {
            ("extract", &[target]) => self.extract(target, None),
            ("extract_VL", &[target, bits]) => {
                let bits = self.scope.value(bits)?;
                self.extract(target, Some(bits))
            }
            ("set", &[to, from]) => self.scope.assign_any(to, from),
            ("verify", &[condition, error]) => {
                let (condition, error) = (self.scope.value(condition)?, self.scope.value(error)?);
                Ok(vec![Statement::when(condition.not(), self.reject(error))])
            }
            ("advance", &[bits]) => self.scope.value(bits).map(|bits| self.advance(bits)),
            ("shift", &[bytes]) => Ok(self.advance((8 * u64::from(bytes.id()?)).into())),
            ("primitive", &[primitive]) => {
                self.shifts |= ["push", "pop", "assign_header_stack", "assign_union_stack"]
                    .iter()
                    .any(|it| primitive.0["op"] == *it);
                self.scope.primitive(primitive)
            }
            (op, _) => Err(json.fault(format_args!(
                "the parser's operation {op:?} is unknown, or cannot have these arguments"
            ))),
        }
    }

    fn advance(&mut self, bits: Expr) -> Vec<Statement> {
        let (check, len) = self.in_bytes(bits);
        let most = len.constant().and_then(ToPrimitive::to_u16).unwrap_or(u16::MAX);
        self.reach += u64::from(most);
        vec![check, self.need(len.clone()), Statement::change(Standard::Cursor, Op::Add, len)]
    }

    /// Gives what rejects a count of bits that is no count of bytes, and that count.
    fn in_bytes(&self, bits: Expr) -> (Statement, Expr) {
        let is_wrong = Expr::any([bits.clone().with(Op::And, 7), bits.clone().with(Op::Less, 0)]);
        (self.reject_if(is_wrong, "ParserInvalidArgument"), bits.with(Op::ShiftRight, 3))
    }

    fn extract(&mut self, json: Json<'a>, bits: Option<Expr>) -> Result<Vec<Statement>> {
        let (name, member) = match json.typed()? {
            ("regular", name) => {
                let header = *name.among(&self.scope.headers.named, "header")?;
                self.reach += self.scope.headers.all[header].wire.len() as u64;
                return self.extract_to(header, bits, json);
            }
            ("stack", name) => (name, None),
            ("union_stack", pair) => pair.tuple().map(|[name, member]| (name, Some(member)))?,
            (other, _) => {
                return Err(json.fault(format_args!("a {other:?} cannot be extracted to")));
            }
        };
        let stack = name.among(&self.scope.headers.stacks, "stack")?;
        let (next, headers) = (stack.next, headers_of(stack, member, json)?);
        let bytes = stack
            .elements
            .iter()
            .flatten()
            .map(|&it| self.scope.headers.all[it].wire.len() as u64)
            .sum();
        self.stacks.insert(name.text()?, (headers.len() as u32, bytes));
        self.state.1 = true;
        self.scope.spend(
            json,
            headers.len() * (8 + 4 * bits.as_ref().map_or(0, Expr::weight) as usize),
        )?;
        let full = self.reject_if(
            Expr::from(next).with(Op::Less, headers.len() as u64).not(),
            "StackOutOfBounds",
        );
        let extract =
            Cases::by(next.into(), headers).act(|&it| self.extract_to(it, bits.clone(), json))?;
        Ok([vec![full], extract, vec![Statement::change(next, Op::Add, 1)]].concat())
    }

    fn extract_to(&self, header: usize, bits: Option<Expr>, json: Json) -> Result<Vec<Statement>> {
        let header = &self.scope.headers.all[header];
        json.check(header.valid.is_some(), "metadata cannot be extracted to")?;
        let fixed = Expr::from(u64::from(header.fixed_len()));
        let mut body = match (header.varbit(), bits) {
            (None, None) => vec![self.need(fixed)],
            (Some((field, count)), Some(bits)) => {
                let (check, len) = self.in_bytes(bits);
                let is_too_long =
                    Expr::from(u64::from(field.width / 8)).with(Op::Less, len.clone());
                vec![
                    check,
                    self.need(fixed.with(Op::Add, len.clone())),
                    self.reject_if(is_too_long, "HeaderTooShort"),
                    Statement::set(count, len),
                ]
            }
            _ => {
                return Err(json.fault(
                    "a header is extracted with a length if it has a varbit, and only then",
                ));
            }
        };
        for (at, room, len) in header.runs() {
            body.push(Statement::Copy { to: Place::State(at), from: Place::Head, len: room });
            body.push(Statement::change(Standard::Cursor, Op::Add, len));
        }
        body.extend(header.validate());
        body.push(Statement::note(format!("parser:   extract {}", header.name)));
        Ok(body)
    }

    fn transitions(&mut self, state: Json<'a>) -> Result<Vec<Statement>> {
        let mut key = Vec::new();
        for part in state.list("transition_key")? {
            let width = match part.typed()? {
                ("lookahead", value) => self.scope.lookahead(value)?.width,
                _ => self.scope.member(part)?.items.first().map_or(0, |it| it.field.width),
            };
            let value = self.scope.value(part)?;
            key.push((
                if value.bound().is_signed {
                    value.with(Op::And, Expr::ones(width))
                } else {
                    value
                },
                width,
            ));
        }
        state.check(
            key.iter().map(|it| u64::from(it.1)).sum::<u64>() <= MAX_WIDTH.into(),
            format_args!("a key may have {MAX_WIDTH} bits"),
        )?;
        let (mut body, mut otherwise) = (Vec::new(), self.goto(None)?);
        for json in state.list("transitions")? {
            self.scope.spend(json, key.iter().map(|it| it.0.weight() as usize).sum())?;
            let goto = self.goto(json.find("next_state"))?;
            if json.0["type"] == "default" || json.0["value"] == "default" {
                otherwise = goto;
            } else if json.0["type"] == "parse_vset" {
                body.extend(self.look_up(json, &key)?);
                body.push(Statement::when(scratch::SLOT, goto));
            } else {
                body.push(Statement::when(matches(json, &key)?, goto));
            }
        }
        Ok([body, otherwise].concat())
    }

    /// A value set has the parts of a key with nothing between them.
    fn look_up(&self, json: Json<'a>, key: &[(Expr, u32)]) -> Result<Vec<Statement>> {
        let program = &self.scope.program;
        let set = &program.value_sets[*json.get("value")?.among(&self.value_sets, "value set")?];
        json.check(
            key.iter().map(|it| it.1).sum::<u32>() == set.part.width,
            "the value set has another width than the key",
        )?;
        json.check(json.find("mask").is_none(), "a value set cannot have a mask of its own")?;
        let mut body =
            vec![Statement::Zero { at: scratch::KEY, len: program.indexes[set.index].key_len }];
        let mut bit = set.part.field.bit;
        for (value, width) in key {
            body.push(Statement::set(Field::packed(bit, *width), value.clone()));
            bit += width;
        }
        body.push(Statement::Lookup(set.index));
        Ok(body)
    }

    /// The first node is no state's, and the last is where parsing ends.
    fn goto(&mut self, name: Option<Json<'a>>) -> Result<Vec<Statement>> {
        let Some(name) = name else { return Ok(vec![self.end()]) };
        let (to, (from, fills_stack)) = (self.order.place(name)?, self.state);
        self.free_edges.extend((!fills_stack).then_some((from, to)));
        if to > from {
            return Ok(vec![Statement::Goto(Some(to + 1))]);
        }
        self.loops += 1;
        self.free_loops += u32::from(!fills_stack);
        let timeout = self.reject(self.code_of("ParserTimeout").into());
        Ok([vec![Statement::Loop(to + 1), Statement::set(Standard::HasTimedOut, 1)], timeout]
            .concat())
    }

    fn end(&self) -> Statement {
        Statement::Goto(Some(self.order.nodes.len() + 1))
    }

    /// Rejects a frame that has not this many bytes left.
    fn need(&self, len: Expr) -> Statement {
        let end = Expr::from(Standard::Cursor).with(Op::Add, len);
        self.reject_if(Expr::from(Standard::Held).with(Op::Less, end), "PacketTooShort")
    }

    fn reject_if(&self, condition: Expr, error: &str) -> Statement {
        Statement::when(condition, self.reject(self.code_of(error).into()))
    }

    fn reject(&self, error: Expr) -> Vec<Statement> {
        let name = self.errors.iter().find(|it| error.constant() == Some(&it.1.into()));
        let note = match name {
            Some((name, _)) => Statement::note(format!("parser: error {name}")),
            None => Statement::Note(
                Note {
                    pieces: vec!["parser: error ".into()],
                    values: vec![error.clone()],
                    is_logged: false,
                }
                .into(),
            ),
        };
        vec![note, Statement::set(Standard::ParserError, error), self.end()]
    }

    /// One that the program does not list cannot be told from others that it does not.
    fn code_of(&self, error: &str) -> u64 {
        let unlisted = if error == "NoError" { 0 } else { i32::MAX as u64 };
        self.errors.iter().find(|it| it.0 == error).map_or(unlisted, |it| it.1)
    }
}

/// A transition's value and mask have each part of the key in whole bytes.
fn matches(json: Json, key: &[(Expr, u32)]) -> Result<Expr> {
    let mut mask = json.find("mask").map_or(Ok(BigInt::from(-1)), Json::hex)?;
    let (mut value, mut tests) = (json.get("value")?.hex()?, Vec::new());
    for (part, width) in key.iter().rev() {
        let (room, all) = (width.next_multiple_of(8), (BigInt::from(1) << *width) - 1_u32);
        let bits: BigInt = &mask & &all;
        let counted =
            if bits == all { part.clone() } else { part.clone().with(Op::And, bits.clone()) };
        tests.push(counted.is(&value & bits));
        (value, mask) = (value >> room, mask >> room);
    }
    Ok(Expr::all(tests))
}
