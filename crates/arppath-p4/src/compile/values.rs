//! Expressions of any width, in limbs of 64 bits.
//!
//! Only as many limbs of a value are worked out as its user needs. Those that are not constants or
//! fields are kept in the work's spare words, which the verifier does not follow.

use std::mem::offset_of;

use arppath_v1model::Work;
use num_traits::{ToPrimitive, Zero};

use super::assembler::{Address, Alu, Assembler, Label, Reg, Source, Test};
use super::fields::{R1, R2, R3, R5, WORK, limbs_of, plus, state};
use crate::program::expression::{Expr, Field, Op, Term};
use crate::program::statement::Place;

/// Why a program cannot be compiled.
pub(super) type Result<T = ()> = std::result::Result<T, &'static str>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Limb {
    Constant(u64),
    Field(Field),
    Peek(Field),
    Spare(u32),
}

pub(super) fn spare(word: u32) -> Address {
    (WORK, (offset_of!(Work, spare) + 8 * word as usize) as i32)
}

#[derive(Default)]
pub(super) struct Values {
    pub(super) asm: Assembler,
    /// How many spare words the present statement has taken.
    pub(super) used: u32,
}

impl Values {
    /// The first of so many spare words.
    pub(super) fn take(&mut self, count: usize) -> Result<u32> {
        if self.used as usize + count > Work::SPARE {
            return Err("an expression is too large");
        }
        self.used += count as u32;
        Ok(self.used - count as u32)
    }

    /// It may use `R0` and `R5`.
    pub(super) fn load(&mut self, to: Reg, limb: Limb) {
        match limb {
            Limb::Constant(value) => self.asm.set(to, value),
            Limb::Field(field) => self.asm.load_field(to, state(0), field),
            Limb::Peek(field) => {
                let head = self.asm.locate(Place::Head, R5);
                self.asm.load_field(to, head, field);
            }
            Limb::Spare(word) => self.asm.load(to, spare(word), 8),
        }
    }

    /// Puts the first in `R1`, and the second in `R2` unless an instruction can hold it.
    fn pair(&mut self, a: Limb, b: Limb) -> Source {
        self.load(R1, a);
        match b {
            Limb::Constant(value) if i32::try_from(value.cast_signed()).is_ok() => {
                (value as i32).into()
            }
            _ => {
                self.load(R2, b);
                R2.into()
            }
        }
    }

    /// Keeps `R1`.
    fn keep(&mut self) -> Result<Limb> {
        let word = self.take(1)?;
        self.asm.store(spare(word), R1, 8);
        Ok(Limb::Spare(word))
    }

    fn put(&mut self, first: u32, limbs: &[Limb]) {
        for (word, &limb) in (first..).zip(limbs).filter(|&(word, &it)| it != Limb::Spare(word)) {
            self.load(R1, limb);
            self.asm.store(spare(word), R1, 8);
        }
    }

    /// Copies limbs to spare words that follow one another, and gives the first.
    pub(super) fn gather(&mut self, limbs: &[Limb]) -> Result<u32> {
        self.take(limbs.len()).inspect(|&first| self.put(first, limbs))
    }

    fn apply(&mut self, op: Alu, a: Limb, b: Limb) -> Result<Limb> {
        match (op, a, b) {
            (Alu::And, _, Limb::Constant(0)) | (Alu::Or, Limb::Constant(0), _) => return Ok(b),
            (Alu::And | Alu::Lsh | Alu::Rsh, Limb::Constant(0), _)
            | (Alu::And, _, Limb::Constant(u64::MAX))
            | (Alu::Or | Alu::Xor | Alu::Lsh | Alu::Rsh | Alu::Arsh, _, Limb::Constant(0)) => {
                return Ok(a);
            }
            _ => {}
        }
        let source = self.pair(a, b);
        self.asm.alu(op, R1, source);
        self.keep()
    }

    /// The limb that stands for all beyond a value's own.
    fn filler(&mut self, limbs: &[Limb], is_signed: bool) -> Result<Limb> {
        match limbs.last() {
            Some(&top) if is_signed => self.apply(Alu::Arsh, top, Limb::Constant(63)),
            _ => Ok(Limb::Constant(0)),
        }
    }

    /// The lowest `count` limbs of a value in two's complement.
    pub(super) fn limbs(&mut self, value: &Expr, count: usize) -> Result<Vec<Limb>> {
        if count > Work::SPARE {
            return Err("an expression is too wide");
        }
        if let Some(constant) = value.constant() {
            let limb = |at: usize| {
                Limb::Constant(
                    ((constant >> (64 * at)) & num_bigint::BigInt::from(u64::MAX))
                        .to_u64()
                        .unwrap_or(0),
                )
            };
            return Ok((0..count).map(limb).collect());
        }
        let own = count.min(value.bound().limbs());
        let mut limbs = if own == 0 { Vec::new() } else { self.work_out(value, own)? };
        limbs.resize(own, Limb::Constant(0));
        if count > own {
            let filler = self.filler(&limbs, value.bound().is_signed)?;
            limbs.resize(count, filler);
        }
        Ok(limbs)
    }

    fn work_out(&mut self, value: &Expr, count: usize) -> Result<Vec<Limb>> {
        match value.term() {
            Term::Constant(_) => self.limbs(value, count),
            Term::Field(field) => Ok(limbs_of(*field).map(Limb::Field).collect()),
            Term::Peek(field) => Ok(limbs_of(*field).map(Limb::Peek).collect()),
            Term::Binary(Op::Equal | Op::Less, ..) => self.choose(value, &1.into(), &0.into(), 1),
            Term::Binary(op, a, b) => self.binary(*op, a, b, count),
            Term::Choice(condition, yes, no) => self.choose(condition, yes, no, count),
            Term::Signed(inner, width) => {
                let mut limbs = self.limbs(inner, count)?;
                if let Some(top) = limbs.get_mut(*width as usize / 64).filter(|_| width % 64 != 0) {
                    self.load(R1, *top);
                    self.asm.cut(R1, width % 64, true);
                    *top = self.keep()?;
                }
                Ok(limbs)
            }
        }
    }

    fn choose(
        &mut self,
        condition: &Expr,
        yes: &Expr,
        no: &Expr,
        count: usize,
    ) -> Result<Vec<Limb>> {
        let (first, otherwise, end) = (self.take(count)?, self.asm.label(), self.asm.label());
        self.branch(condition, false, otherwise)?;
        for (arm, label) in [(yes, otherwise), (no, end)] {
            self.used = first + count as u32;
            let limbs = self.limbs(arm, count)?;
            self.put(first, &limbs);
            self.asm.jump(end);
            self.asm.place(label);
        }
        self.used = first + count as u32;
        Ok(spares(first, count))
    }

    fn binary(&mut self, op: Op, a: &Expr, b: &Expr, count: usize) -> Result<Vec<Limb>> {
        let both = a.bound().or(b.bound());
        let alu = match op {
            Op::ShiftLeft | Op::ShiftRight => return self.shift(a, b, op == Op::ShiftLeft, count),
            Op::Min | Op::Max => return self.extreme(a, b, op == Op::Min),
            Op::Divide | Op::Remainder if both.is_signed || both.limbs() > 1 => {
                return Err("it divides numbers that are signed, or wider than 64 bits");
            }
            Op::Divide | Op::Remainder => {
                let (a, b) = (self.limbs(a, 1)?[0], self.limbs(b, 1)?[0]);
                // The verifier refuses a constant 0, and takes a register that has it.
                self.load(R1, a);
                self.load(R2, b);
                self.asm.alu(if op == Op::Divide { Alu::Div } else { Alu::Mod }, R1, R2);
                return Ok(vec![self.keep()?]);
            }
            Op::Add => Alu::Add,
            Op::Subtract => Alu::Sub,
            Op::Multiply => Alu::Mul,
            Op::And => Alu::And,
            Op::Or => Alu::Or,
            Op::Xor | Op::Equal | Op::Less => Alu::Xor,
        };
        let (a, b) = (self.limbs(a, count)?, self.limbs(b, count)?);
        match alu {
            Alu::Add | Alu::Sub if count > 1 => self.add(&a, &b, alu == Alu::Sub),
            Alu::Mul if count > 1 => self.multiply(&a, &b),
            _ => a.into_iter().zip(b).map(|(a, b)| self.apply(alu, a, b)).collect(),
        }
    }

    /// By halves of limbs, so that the carry is the top of each sum. To subtract is to add the complement and 1.
    fn add(&mut self, a: &[Limb], b: &[Limb], subtracts: bool) -> Result<Vec<Limb>> {
        let (sum, other) = (self.gather(a)?, self.gather(b)?);
        self.asm.set(R1, subtracts.into());
        for half in 0..2 * a.len() as u32 {
            self.asm.load(R2, plus(spare(other), 4 * half), 4);
            if subtracts {
                self.asm.set(R3, u32::MAX.into());
                self.asm.alu(Alu::Xor, R2, R3);
            }
            self.carry(plus(spare(sum), 4 * half));
        }
        self.used = other;
        Ok(spares(sum, a.len()))
    }

    /// Adds `R2` and the carry in `R1` to half a limb, and leaves the next carry there.
    fn carry(&mut self, half: Address) {
        self.asm.alu(Alu::Add, R1, R2);
        self.asm.load(R2, half, 4);
        self.asm.alu(Alu::Add, R1, R2);
        self.asm.store(half, R1, 4);
        self.asm.alu(Alu::Rsh, R1, 32);
    }

    fn multiply(&mut self, a: &[Limb], b: &[Limb]) -> Result<Vec<Limb>> {
        if a.len() > 16 {
            return Err("it multiplies numbers that are wider than 1024 bits");
        }
        let (product, halves) =
            (self.gather(&vec![Limb::Constant(0); a.len()])?, 2 * a.len() as u32);
        let (left, right) = (self.gather(a)?, self.gather(b)?);
        for i in 0..halves {
            self.asm.set(R1, 0);
            self.asm.load(R3, plus(spare(left), 4 * i), 4);
            for j in 0..halves - i {
                self.asm.load(R2, plus(spare(right), 4 * j), 4);
                self.asm.alu(Alu::Mul, R2, R3);
                self.carry(plus(spare(product), 4 * (i + j)));
            }
        }
        self.used = left;
        Ok(spares(product, a.len()))
    }

    /// An amount that is not constant is taken bit by bit.
    fn shift(
        &mut self,
        value: &Expr,
        amount: &Expr,
        is_left: bool,
        count: usize,
    ) -> Result<Vec<Limb>> {
        let known = amount.constant().and_then(ToPrimitive::to_usize);
        let own = value.bound().limbs();
        let needed =
            if is_left { count } else { known.map_or(own, |it| own.min(count + it / 64 + 1)) };
        let limbs = self.limbs(value, needed)?;
        let is_signed = !is_left && value.bound().is_signed;
        if let Some(places) = known {
            return self.shifted(&limbs, places, is_left, is_signed, count);
        }
        let places = self.limbs(amount, 1)?;
        let (places, first) = (Limb::Spare(self.gather(&places)?), self.gather(&limbs)?);
        let (limbs, stages) = (spares(first, needed), (64 * needed).next_power_of_two().ilog2());
        for stage in 0..amount.bound().bits.min(stages + 1) {
            let (used, skip) = (self.used, self.asm.label());
            self.load(R1, places);
            // Any higher bit shifts everything out.
            self.asm.alu(Alu::And, R1, if stage == stages { -1 << stage } else { 1 << stage });
            self.asm.jump_if(R1, Test::Equal, 0, skip);
            let moved = self.shifted(&limbs, 1 << stage, is_left, is_signed, needed)?;
            let moved = self.gather(&moved)?;
            self.put(first, &spares(moved, needed));
            self.asm.place(skip);
            self.used = used;
        }
        Ok(limbs)
    }

    fn shifted(
        &mut self,
        limbs: &[Limb],
        places: usize,
        is_left: bool,
        is_signed: bool,
        count: usize,
    ) -> Result<Vec<Limb>> {
        let (whole, bits) = (places / 64, places as u64 % 64);
        if let (&[only], 0, false) = (limbs, whole, is_left) {
            return Ok(vec![self.apply(
                if is_signed { Alu::Arsh } else { Alu::Rsh },
                only,
                Limb::Constant(bits),
            )?]);
        }
        let filler = self.filler(limbs, is_signed)?;
        let [toward, back] = if is_left { [Alu::Lsh, Alu::Rsh] } else { [Alu::Rsh, Alu::Lsh] };
        let limb = |at: usize| {
            let from =
                |more| if is_left { at.checked_sub(whole + more) } else { Some(at + whole + more) };
            let [near, far] = [0, 1]
                .map(|more| from(more).and_then(|it| limbs.get(it)).copied().unwrap_or(filler));
            let near = self.apply(toward, near, Limb::Constant(bits))?;
            let far = if bits == 0 {
                Limb::Constant(0)
            } else {
                self.apply(back, far, Limb::Constant(64 - bits))?
            };
            self.apply(Alu::Or, near, far)
        };
        (0..count).map(limb).collect()
    }

    fn extreme(&mut self, a: &Expr, b: &Expr, is_min: bool) -> Result<Vec<Limb>> {
        let (both, end) = (a.bound().or(b.bound()), self.asm.label());
        let (a, b) = (self.limbs(a, both.limbs())?, self.limbs(b, both.limbs())?);
        let first = self.gather(&a)?;
        self.branch_less(&spares(first, a.len()), &b, both.is_signed, is_min, end);
        self.put(first, &b);
        self.asm.place(end);
        Ok(spares(first, a.len()))
    }

    /// Jumps if the truth of a value is `when`.
    pub(super) fn branch(&mut self, value: &Expr, when: bool, to: Label) -> Result {
        let used = self.used;
        match value.term() {
            Term::Constant(value) if value.is_zero() == when => {}
            Term::Constant(_) => self.asm.jump(to),
            Term::Binary(Op::Xor, inner, one)
                if inner.is_truth() && one.constant() == Some(&1.into()) =>
            {
                self.branch(inner, !when, to)?
            }
            &Term::Binary(op @ (Op::And | Op::Or), ref a, ref b)
                if a.is_truth() && b.is_truth() =>
            {
                let (decisive, past) = (op == Op::Or, self.asm.label());
                self.branch(a, decisive, if when == decisive { to } else { past })?;
                self.branch(b, when, to)?;
                self.asm.place(past);
            }
            &Term::Binary(op @ (Op::Equal | Op::Less), ref a, ref b) => {
                let both = a.bound().or(b.bound());
                let (a, b) = (self.limbs(a, both.limbs())?, self.limbs(b, both.limbs())?);
                if op == Op::Less {
                    self.branch_less(&a, &b, both.is_signed, when, to)
                } else {
                    self.branch_equal(&a, &b, when, to)
                }
            }
            _ => self.branch(&value.clone().is(0), !when, to)?,
        }
        self.used = used;
        Ok(())
    }

    fn branch_equal(&mut self, a: &[Limb], b: &[Limb], when: bool, to: Label) {
        let past = self.asm.label();
        for (at, (&left, &right)) in a.iter().zip(b).enumerate() {
            let source = self.pair(left, right);
            match when {
                true if at + 1 == a.len() => self.asm.jump_if(R1, Test::Equal, source, to),
                _ => self.asm.jump_if(R1, Test::Differs, source, if when { past } else { to }),
            }
        }
        self.asm.place(past);
    }

    pub(super) fn branch_less(
        &mut self,
        a: &[Limb],
        b: &[Limb],
        is_signed: bool,
        when: bool,
        to: Label,
    ) {
        let past = self.asm.label();
        let [if_less, if_not] = if when { [to, past] } else { [past, to] };
        for (at, (&left, &right)) in a.iter().zip(b).enumerate().rev() {
            let source = self.pair(left, right);
            let [less, not_less] = if is_signed && at + 1 == a.len() {
                [Test::Less, Test::NotLess]
            } else {
                [Test::Below, Test::AtLeast]
            };
            if at == 0 {
                self.asm.jump_if(R1, if when { less } else { not_less }, source, to);
            } else {
                self.asm.jump_if(R1, less, source, if_less);
                self.asm.jump_if(R1, Test::Differs, source, if_not);
            }
        }
        self.asm.place(past);
    }
}

pub(super) fn spares(first: u32, count: usize) -> Vec<Limb> {
    (first..).take(count).map(Limb::Spare).collect()
}
