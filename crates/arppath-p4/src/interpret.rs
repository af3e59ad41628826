//! The interpreter, which says what each statement means.

use std::collections::HashMap;
use std::ops::ControlFlow;

use arppath_v1model::{Job, Method, Standard, Work};
use num_bigint::{BigInt, BigUint};
use num_traits::{One, ToPrimitive, Zero};

use crate::State;
use crate::program::Cells;
use crate::program::expression::{Expr, Field, Term};
use crate::program::index::scratch;
use crate::program::statement::{Access, Graph, Note, Place, Statement};

/// What a frame may do to the memory that all frames share.
#[derive(Debug)]
pub(crate) enum Sharing {
    /// It counts, and it writes.
    Live,
    /// It only reads, and finds meters green. Registers that it has written are here, by their first word.
    Dry(HashMap<u32, BigUint>),
}

/// What the interpreter needs besides the program.
pub(crate) trait Surroundings {
    fn random(&mut self) -> u64;
    fn call(&mut self, work: &mut Work, method: Method);
    /// Whether it wants this line.
    fn listens(&self, is_logged: bool) -> bool;
    fn say(&mut self, line: String);
}

pub(crate) struct Interpreter<'a, S> {
    pub(crate) state: &'a State,
    pub(crate) work: &'a mut Work,
    pub(crate) sharing: &'a mut Sharing,
    pub(crate) surroundings: &'a mut S,
    pub(crate) turns: u32,
}

/// Breaks with the node to go on at, or with none to leave the graph.
type Flow = ControlFlow<Option<usize>>;

impl<S: Surroundings> Interpreter<'_, S> {
    pub(crate) fn run(&mut self, graph: &Graph) {
        let mut place = Some(0);
        self.turns = graph.turns;
        while let Some((at, node)) = place.and_then(|at| Some((at, graph.nodes.get(at)?))) {
            place = self.all(node).break_value().unwrap_or(Some(at + 1));
        }
    }

    fn all(&mut self, body: &[Statement]) -> Flow {
        body.iter().try_for_each(|statement| self.one(statement))
    }

    fn one(&mut self, statement: &Statement) -> Flow {
        match statement {
            Statement::Assign(field, value) => self.store(*field, &self.value(value)),
            &Statement::Copy { to, from, len } => self.copy(to, from, len as usize),
            &Statement::Zero { at, len } => {
                self.work.job.state[at as usize..][..len as usize].fill(0)
            }
            Statement::EmitPayload => {
                let len = self.work.job.get(Standard::Held) - self.work.job.get(Standard::Cursor);
                self.copy(Place::Out, Place::Head, len as usize);
                self.work.job.set(Standard::Emitted, self.work.job.get(Standard::Emitted) + len);
            }
            Statement::If(condition, yes, no) => {
                return self.all(if self.value(condition).is_zero() { no } else { yes });
            }
            Statement::Call(body) => return self.all(body),
            &Statement::Goto(node) => return Flow::Break(node),
            Statement::Loop(_) if self.turns == 0 => {}
            &Statement::Loop(node) => {
                self.turns -= 1;
                return Flow::Break(Some(node));
            }
            &Statement::Lookup(index) => {
                let state = &mut self.work.job.state;
                let record = self.state.store(index).find(&state[scratch::KEY as usize..]);
                state[scratch::FOUND as usize..][..record.len()].copy_from_slice(record);
            }
            Statement::Cell(cells, index, access) => {
                let index = self.value(index).to_u32().filter(|&it| it < cells.len);
                index.into_iter().for_each(|index| self.access(*cells, index, access));
            }
            &Statement::Hash(algorithm, crc) => {
                algorithm.apply(self.work, self.state.memory().crc(crc))
            }
            Statement::Random => self.work.job.set(Standard::Result, self.surroundings.random()),
            &Statement::Paths(method) => self.surroundings.call(self.work, method),
            Statement::Note(note) if self.surroundings.listens(note.is_logged) => {
                self.surroundings.say(self.render(note))
            }
            Statement::Note(_) => {}
        }
        Flow::Continue(())
    }

    fn value(&self, expression: &Expr) -> BigInt {
        match expression.term() {
            Term::Constant(value) => value.clone(),
            Term::Field(field) => read(&self.work.job.state, *field),
            Term::Peek(field) => read(&self.work.job.head[self.offset(Place::Head)..], *field),
            Term::Binary(op, a, b) => op.apply(self.value(a), self.value(b)),
            Term::Choice(condition, yes, no) => {
                self.value(if self.value(condition).is_zero() { no } else { yes })
            }
            Term::Signed(value, width) => signed(low_bits(&self.value(value), *width), *width),
        }
    }

    fn store(&mut self, field: Field, value: &BigInt) {
        let room = Field::packed(field.bit - field.pad, field.pad + field.width);
        let bytes =
            &mut self.work.job.state[room.bit as usize / 8..room.end().div_ceil(8) as usize];
        let (shift, value) = (room.end().wrapping_neg() % 8, low_bits(value, field.width));
        let [value, mask] =
            [value, ones(room.width)].map(|it| (it << shift).into_parts().1.to_bytes_le());
        let value = value.into_iter().chain(std::iter::repeat(0));
        for ((byte, mask), value) in bytes.iter_mut().rev().zip(mask).zip(value) {
            *byte = (*byte & !mask) | value;
        }
    }

    fn offset(&self, place: Place) -> usize {
        match place {
            Place::State(at) => at as usize,
            Place::Head => (self.work.job.get(Standard::Cursor) as usize).min(Job::MAX_HEAD),
            Place::Out => self.work.job.get(Standard::Emitted) as usize,
        }
    }

    /// A varbit is copied at its longest, which may be more than the head has left.
    fn copy(&mut self, to: Place, from: Place, len: usize) {
        let ([at, start], Work { job, out, .. }) =
            ([to, from].map(|it| self.offset(it)), &mut *self.work);
        let (target, source) = match (to, from) {
            (Place::Out, Place::Head) => (&mut out[at..], &job.head[start..]),
            (Place::Out, _) => (&mut out[at..], &job.state[start..]),
            (_, Place::Head) => (&mut job.state[at..], &job.head[start..]),
            _ => return job.state.copy_within(start..start + len, at),
        };
        let len = len.min(source.len()).min(target.len());
        target[..len].copy_from_slice(&source[..len]);
    }

    fn access(&mut self, cells: Cells, index: u32, access: &Access) {
        let (memory, first) = (self.state.memory(), cells.start + index * cells.stride);
        let &mut Work { now, size, segments, .. } = self.work;
        match (access, &*self.sharing) {
            (&Access::Read(to), sharing) => {
                let own = if let Sharing::Dry(written) = sharing {
                    written.get(&first).cloned()
                } else {
                    None
                };
                self.store(to, &own.or(memory.register(cells, index)).unwrap_or_default().into());
            }
            (Access::Write(value), _) => {
                match (self.value(value).into_parts().1, &mut *self.sharing) {
                    (value, Sharing::Dry(written)) => drop(written.insert(first, value)),
                    (value, Sharing::Live) => drop(memory.set_register(cells, index, &value)),
                }
            }
            (&Access::Meter { to, counts_bytes }, sharing) => {
                let meter = memory.meter(cells, index).filter(|_| matches!(sharing, Sharing::Live));
                self.store(
                    to,
                    &meter
                        .map_or(0, |it| it.charge(if counts_bytes { size } else { segments }, now))
                        .into(),
                );
            }
            (_, Sharing::Dry(_)) => {}
            (Access::Count, _) => {
                for (word, count) in
                    memory.cell(cells, index).into_iter().flatten().zip([segments, size])
                {
                    word.add(count.cast_signed());
                }
            }
            (Access::Touch, _) => {
                memory.last_hit(cells, index).into_iter().for_each(|it| it.set(now))
            }
        }
    }

    /// The program's own messages are in decimal, as BMv2 prints them.
    fn render(&self, note: &Note) -> String {
        let mut values = note.values.iter().map(|it| self.value(it));
        let show = |it: BigInt| {
            if note.is_logged || it.bits() <= 10 { it.to_string() } else { format!("{it:#x}") }
        };
        note.pieces
            .iter()
            .map(|piece| piece.clone() + &values.next().map(show).unwrap_or_default())
            .collect()
    }
}

fn ones(width: u32) -> BigInt {
    (BigInt::one() << width) - 1_u32
}

fn low_bits(value: &BigInt, width: u32) -> BigInt {
    value & ones(width)
}

fn signed(bits: BigInt, width: u32) -> BigInt {
    if bits.bit(u64::from(width) - 1) { bits - (BigInt::one() << width) } else { bits }
}

fn read(bytes: &[u8], field: Field) -> BigInt {
    let bytes =
        bytes.get(field.bit as usize / 8..field.end().div_ceil(8) as usize).unwrap_or_default();
    let shift = field.end().wrapping_neg() % 8;
    // Most fields are short, and long arithmetic is slow.
    let bits = if field.width <= 64 {
        let all = bytes.iter().fold(0, |sum, &byte| (sum << 8) | u128::from(byte));
        ((all >> shift) & ((1 << field.width) - 1)).into()
    } else {
        low_bits(&(BigInt::from(BigUint::from_bytes_be(bytes)) >> shift), field.width)
    };
    if field.is_signed { signed(bits, field.width) } else { bits }
}
