//! Statements, and the functions that they make up.
//!
//! Between two statements all that varies is in memory. So wherever two ways meet, the verifier finds
//! them alike, and its work grows with the length of the program and not with its number of paths.

use std::mem::offset_of;

use arppath_common::layout::TAG_LEN;
use arppath_v1model::{Job, Method, Standard, Traits, Work, block};

use super::assembler::{Alu, Function, Label, Symbol, Test};
use super::fields::{BLOCKS, R0, R1, R2, R3, R4, R5, STACK, TURNS, WORK, limbs_of, plus, state};
use super::lookup::{Lookup, MAP_LOOKUP_ELEM};
use super::values::{Limb, Result, Values, spare, spares};
use crate::program::expression::{Expr, Field, Op};
use crate::program::statement::{Access, Graph, Place, Statement};
use crate::program::{Cells, Program};
use crate::state::Shelves;

const GET_PRANDOM_U32: i32 = 7;
pub(super) const TOO_LONG: &str = "it is too long: a jump in eBPF reaches 32,767 instructions";
const MAX_LEN: usize = 1 << 17;

/// Compiles one function.
struct Compiler<'a> {
    program: &'a Program,
    shelves: &'a Shelves,
    /// The index of each callback that has been referred to.
    callbacks: &'a mut Vec<usize>,
    code: Values,
    /// Those of the present graph's nodes, and of its end.
    labels: Vec<Label>,
    statements: usize,
    /// In ingress: the number of the next call of the extern, and where to go to resume at it or a later one.
    resumption: Option<(u64, Label)>,
}

/// Compiles `u32 function(context, u64 blocks)`, which runs those of these blocks that it is asked for.
pub(super) fn function<'a>(
    program: &Program,
    shelves: &Shelves,
    callbacks: &mut Vec<usize>,
    blocks: impl Iterator<Item = &'a (u32, Graph)>,
) -> Result<Function> {
    let mut compiler = Compiler {
        program,
        shelves,
        callbacks,
        code: Values::default(),
        labels: Vec::new(),
        statements: 0,
        resumption: None,
    };
    let asm = &mut compiler.code.asm;
    let end = asm.label();
    asm.alu(Alu::Mov, BLOCKS, R2);
    asm.store((STACK, -8), 0, 8);
    asm.refer(R1, Symbol::Desk, 0);
    asm.alu(Alu::Mov, R2, STACK);
    asm.alu(Alu::Add, R2, -8);
    asm.call_helper(MAP_LOOKUP_ELEM);
    asm.jump_if(R0, Test::Equal, 0, end);
    asm.alu(Alu::Mov, WORK, R0);
    for (bit, graph) in blocks.filter(|it| !it.1.nodes.iter().all(|node| does_nothing(node))) {
        compiler.graph(*bit, graph)?;
    }
    compiler.code.asm.place(end);
    compiler.code.asm.exit(1);
    compiler.code.asm.finish().ok_or(TOO_LONG)
}

fn does_nothing(body: &[Statement]) -> bool {
    body.iter().all(|it| matches!(it, Statement::Note(_)))
}

impl Compiler<'_> {
    fn graph(&mut self, bit: u32, graph: &Graph) -> Result {
        self.labels = (0..=graph.nodes.len()).map(|_| self.code.asm.label()).collect();
        let (asm, end) = (&mut self.code.asm, self.labels[graph.nodes.len()]);
        asm.alu(Alu::Mov, R1, BLOCKS);
        asm.alu(Alu::And, R1, bit.cast_signed());
        asm.jump_if(R1, Test::Equal, 0, end);
        asm.set(TURNS, graph.turns.into());
        if bit == block::INGRESS && self.program.uses_paths() {
            let first = self.code.asm.label();
            self.code.branch(&Standard::Resume.into(), true, first)?;
            self.resumption = Some((1, first));
        }
        for (place, node) in graph.nodes.iter().enumerate() {
            self.code.asm.place(self.labels[place]);
            self.all(node)?;
        }
        self.resumption.take().into_iter().for_each(|(_, beyond)| self.code.asm.place(beyond));
        self.code.asm.place(end);
        Ok(())
    }

    /// See [`Standard::Resume`].
    fn stop_for(&mut self, method: Method) -> Result {
        let (number, here) = self.resumption.ok_or("it calls ArpPath outside ingress")?;
        self.all(&[
            Statement::set(Standard::Method, method as u64),
            Statement::set(Standard::Resume, number),
        ])?;
        let later = self.code.asm.label();
        self.code.asm.exit(1);
        self.code.asm.place(here);
        self.code.branch(&Expr::from(Standard::Resume).is(number), false, later)?;
        self.resumption = Some((number + 1, later));
        self.one(&Statement::set(Standard::Resume, 0))
    }

    fn all(&mut self, body: &[Statement]) -> Result {
        self.statements += body.len();
        if self.code.asm.len().max(self.statements) > MAX_LEN {
            return Err(TOO_LONG);
        }
        body.iter().try_for_each(|statement| self.one(statement))
    }

    fn one(&mut self, statement: &Statement) -> Result {
        self.code.used = 0;
        let asm = &mut self.code.asm;
        match statement {
            Statement::Assign(field, value) => {
                let limbs = self.code.limbs(value, limbs_of(*field).count())?;
                self.assign(
                    *field,
                    limbs,
                    !value.bound().is_signed && value.bound().bits <= field.width,
                )?;
            }
            &Statement::Copy { to, from, len } if to != from => {
                let (to, from) = (asm.locate(to, R4), asm.locate(from, R5));
                asm.copy(to, from, len);
            }
            &Statement::Zero { at, len } => asm.zero(state(at), len),
            Statement::EmitPayload => self.emit_payload()?,
            Statement::If(condition, yes, no) => self.branch(condition, yes, no)?,
            Statement::Call(body) => self.all(body)?,
            Statement::Goto(node) => asm.jump(self.labels[node.unwrap_or(self.labels.len() - 1)]),
            &Statement::Loop(node) => {
                let spent = asm.label();
                asm.jump_if(TURNS, Test::Equal, 0, spent);
                asm.alu(Alu::Sub, TURNS, 1);
                asm.jump(self.labels[node]);
                asm.place(spent);
            }
            &Statement::Lookup(index) => {
                let lookup = Lookup {
                    index: &self.program.indexes[index],
                    placing: self.shelves.places[index],
                };
                if lookup.needs_callback() && !self.callbacks.contains(&index) {
                    self.callbacks.push(index);
                }
                lookup.emit(
                    &mut self.code,
                    self.callbacks.iter().position(|&it| it == index).unwrap_or(0),
                );
            }
            Statement::Cell(cells, index, access) if cells.len > 0 => {
                self.access(*cells, index, access)?
            }
            &Statement::Hash(algorithm, crc) => {
                asm.refer(R1, Symbol::Memory, 8 * crc);
                asm.set(R2, algorithm as u64);
                asm.call(Symbol::Hash);
            }
            Statement::Random => {
                for half in [0, 4] {
                    asm.call_helper(GET_PRANDOM_U32);
                    asm.store(state(Field::from(Standard::Result).bit / 8 + half), R0, 4);
                }
            }
            &Statement::Paths(method) => self.stop_for(method)?,
            Statement::Copy { .. } | Statement::Cell(..) | Statement::Note(_) => {}
        }
        Ok(())
    }

    fn branch(&mut self, condition: &Expr, yes: &[Statement], no: &[Statement]) -> Result {
        if does_nothing(yes) && does_nothing(no) {
            return Ok(());
        }
        let (otherwise, end) = (self.code.asm.label(), self.code.asm.label());
        self.code.branch(condition, false, otherwise)?;
        self.all(yes)?;
        if !does_nothing(no) {
            self.code.asm.jump(end);
        }
        self.code.asm.place(otherwise);
        self.all(no)?;
        self.code.asm.place(end);
        Ok(())
    }

    fn assign(&mut self, field: Field, mut limbs: Vec<Limb>, fits: bool) -> Result {
        // They may be parts of the field itself.
        if limbs.len() > 1
            && limbs.iter().any(
                |it| matches!(it, Limb::Field(it) if it.bit < field.end() && field.bit < it.end()),
            )
        {
            limbs = spares(self.code.gather(&limbs)?, limbs.len());
        }
        let is_alone = limbs.len() == 1;
        for (part, limb) in limbs_of(field).zip(limbs) {
            let asm = &mut self.code.asm;
            match limb {
                Limb::Constant(value) if asm.store_constant(part, value).is_some() => continue,
                // A result that has only just been worked out need not be kept.
                Limb::Spare(word) if is_alone && asm.unstore(R1, spare(word)) => {}
                _ => self.code.load(R1, limb),
            }
            self.code.asm.store_field(part, fits);
        }
        Ok(())
    }

    /// Copies in strides, and so a little more than there is.
    fn emit_payload(&mut self) -> Result {
        let window = self.program.traits().window();
        let (stride, most) = (
            if window < Traits::BATCH_WINDOW { 32 } else { 64 },
            window.max(Traits::BATCH_WINDOW) + TAG_LEN,
        );
        self.code.load(R2, Limb::Field(Standard::Cursor.into()));
        self.code.load(R3, Limb::Field(Standard::Held.into()));
        let asm = &mut self.code.asm;
        let (to, again, end) = (asm.locate(Place::Out, R4), asm.label(), asm.label());
        asm.set(R1, most.min(Job::MAX_HEAD).div_ceil(stride) as u64);
        asm.place(again);
        asm.jump_if(R2, Test::AtLeast, R3, end);
        asm.jump_if(R2, Test::AtLeast, Job::MAX_HEAD as i32, end);
        asm.alu(Alu::Mov, R5, WORK);
        asm.alu(Alu::Add, R5, R2);
        asm.copy(to, (R5, offset_of!(Work, job.head) as i32), stride as u32);
        [R2, R4].into_iter().for_each(|reg| asm.alu(Alu::Add, reg, stride as i32));
        asm.alu(Alu::Sub, R1, 1);
        asm.jump_if(R1, Test::Differs, 0, again);
        asm.place(end);
        let len = Expr::from(Standard::Held).with(Op::Subtract, Standard::Cursor);
        self.one(&Statement::change(Standard::Emitted, Op::Add, len))
    }

    fn access(&mut self, cells: Cells, index: &Expr, access: &Access) -> Result {
        let end = self.code.asm.label();
        let value = match access {
            Access::Write(value) => self.code.limbs(value, cells.stride as usize)?,
            _ => Vec::new(),
        };
        let index = self.code.limbs(index, index.bound().limbs())?;
        // A negative index is beyond the cells too.
        for (at, &limb) in index.iter().enumerate().rev() {
            self.code.load(R1, limb);
            self.code.asm.jump_if(
                R1,
                Test::AtLeast,
                if at == 0 { cells.len.cast_signed() } else { 1 },
                end,
            );
        }
        let (asm, work) = (&mut self.code.asm, |offset: usize| (WORK, offset as i32));
        asm.alu(Alu::Mul, R1, 8 * cells.stride.cast_signed());
        asm.refer(R4, Symbol::Memory, 8 * cells.start);
        asm.alu(Alu::Add, R4, R1);
        match *access {
            Access::Read(to) => {
                for (word, part) in (0..).zip(limbs_of(to)) {
                    if word < cells.stride {
                        asm.load(R1, plus((R4, 0), 8 * word), 8)
                    } else {
                        asm.set(R1, 0)
                    }
                    asm.store_field(part, false);
                }
            }
            Access::Write(_) => {
                for (word, limb) in (0..).zip(value) {
                    self.code.load(R1, limb);
                    self.code.asm.store(plus((R4, 0), 8 * word), R1, 8);
                }
            }
            Access::Count => {
                for (at, count) in [(0, offset_of!(Work, segments)), (8, offset_of!(Work, size))] {
                    asm.load(R1, work(count), 8);
                    asm.add_atomically((R4, at), R1);
                }
            }
            Access::Meter { to, counts_bytes } => {
                asm.alu(Alu::Mov, R1, R4);
                asm.load(
                    R2,
                    work(if counts_bytes {
                        offset_of!(Work, size)
                    } else {
                        offset_of!(Work, segments)
                    }),
                    8,
                );
                asm.call(Symbol::Meter);
                asm.alu(Alu::Mov, R1, R0);
                asm.alu(Alu::And, R1, 3);
                asm.store_field(Standard::Result.into(), true);
                self.one(&Statement::set(to, Standard::Result))?;
            }
            Access::Touch => asm.copy((R4, 0), work(offset_of!(Work, now)), 8),
        }
        self.code.asm.place(end);
        Ok(())
    }
}
