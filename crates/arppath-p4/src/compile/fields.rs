//! Where things are while compiled code runs, and getting at them.

use std::mem::offset_of;

use arppath_v1model::{Job, Standard, Work};

use super::assembler::{Address, Alu, Assembler, Reg, Test};
use crate::program::expression::Field;
use crate::program::statement::Place;

// The first six are lost in a call.
pub(super) const R0: Reg = Reg(0);
pub(super) const R1: Reg = Reg(1);
pub(super) const R2: Reg = Reg(2);
pub(super) const R3: Reg = Reg(3);
pub(super) const R4: Reg = Reg(4);
pub(super) const R5: Reg = Reg(5);
pub(super) const WORK: Reg = Reg(6);
pub(super) const BLOCKS: Reg = Reg(8);
/// Counts the turns of a loop. It is the one value that the verifier follows from statement to statement.
pub(super) const TURNS: Reg = Reg(9);
pub(super) const STACK: Reg = Reg(10);

/// A byte of the job's state.
pub(super) fn state(at: u32) -> Address {
    (WORK, (offset_of!(Work, job.state) + at as usize) as i32)
}

pub(super) fn plus((base, offset): Address, more: u32) -> Address {
    (base, offset + more.cast_signed())
}

/// A field's bits in parts of 64, the least significant first.
pub(super) fn limbs_of(field: Field) -> impl Iterator<Item = Field> {
    (0..field.width.div_ceil(64)).map(move |limb| {
        let (end, is_top) = (field.end() - 64 * limb, field.width <= 64 * (limb + 1));
        if is_top { Field { width: end - field.bit, ..field } } else { Field::packed(end - 64, 64) }
    })
}

/// The first byte that a field touches, how many to access, and how many bits of those follow the field.
fn cover(field: Field) -> (u32, u32, u32) {
    let first = (field.bit - field.pad) / 8;
    let bytes = (field.end().div_ceil(8) - first).next_power_of_two();
    (first, bytes, 8 * (first + bytes) - field.end())
}

/// The two parts of a field that touches nine bytes.
fn halves(field: Field) -> [Field; 2] {
    [Field { width: field.width - 32, ..field }, Field::packed(field.end() - 32, 32)]
}

impl Assembler {
    /// Keeps the low `width` bits.
    pub(super) fn cut(&mut self, reg: Reg, width: u32, is_signed: bool) {
        if width < 32 && !is_signed {
            self.alu(Alu::And, reg, ((1_u32 << width) - 1).cast_signed());
        } else if width == 32 && !is_signed {
            self.halve(reg);
        } else {
            self.alu(Alu::Lsh, reg, 64 - width.cast_signed());
            self.alu(if is_signed { Alu::Arsh } else { Alu::Rsh }, reg, 64 - width.cast_signed());
        }
    }

    /// Loads up to 64 bits. It may use `R0`.
    pub(super) fn load_field(&mut self, to: Reg, base: Address, field: Field) {
        let (first, bytes, after) = cover(field);
        if bytes > 8 {
            let [high, low] = halves(field);
            self.load_field(to, base, high);
            self.alu(Alu::Lsh, to, 32);
            self.load_field(R0, base, low);
            return self.alu(Alu::Or, to, R0);
        }
        self.load(to, plus(base, first), bytes);
        self.swap(to, bytes);
        self.alu(Alu::Rsh, to, after.cast_signed());
        if field.is_signed || field.bit - field.pad > 8 * first {
            self.cut(to, field.width, field.is_signed);
        }
    }

    /// Stores the low bits of `R1` in up to 64 bits of the state. It uses `R0` to `R3`.
    pub(super) fn store_field(&mut self, field: Field, fits: bool) {
        let (first, bytes, after) = cover(field);
        if bytes > 8 {
            let [high, low] = halves(field);
            self.alu(Alu::Mov, R3, R1);
            self.store_field(low, false);
            self.alu(Alu::Mov, R1, R3);
            self.alu(Alu::Rsh, R1, 32);
            return self.store_field(high, false);
        }
        if !fits && field.width < 8 * bytes {
            self.cut(R1, field.width, false);
        }
        self.alu(Alu::Lsh, R1, after.cast_signed());
        self.swap(R1, bytes);
        if field.pad + field.width < 8 * bytes {
            let own = (u64::MAX >> (64 - field.width)) << after;
            self.load(R0, state(first), bytes);
            self.set(R2, !u64::from_be(own << (64 - 8 * bytes)));
            self.alu(Alu::And, R0, R2);
            self.alu(Alu::Or, R1, R0);
        }
        self.store(state(first), R1, bytes);
    }

    /// Stores a constant with one instruction, if the field allows that.
    pub(super) fn store_constant(&mut self, field: Field, value: u64) -> Option<()> {
        let (first, bytes, _) = cover(field);
        let bits = Some(value)
            .filter(|_| field.width > 0 && bytes <= 8 && field.pad + field.width == 8 * bytes)?;
        let swapped = u64::from_be((bits & (u64::MAX >> (64 - field.width))) << (64 - 8 * bytes));
        let immediate =
            if bytes < 8 { Some(swapped as i32) } else { swapped.cast_signed().try_into().ok() };
        immediate.map(|it| self.store(state(first), it, bytes))
    }

    /// The address of a place, for which it may use `reg`.
    pub(super) fn locate(&mut self, place: Place, reg: Reg) -> Address {
        let (offset, most, start) = match place {
            Place::State(at) => return state(at),
            Place::Head => (Standard::Cursor, Job::MAX_HEAD, offset_of!(Work, job.head)),
            Place::Out => (Standard::Emitted, Work::MAX_EMITTED, offset_of!(Work, out)),
        };
        self.load_field(reg, state(0), offset.into());
        self.bound(reg, most as u32);
        self.alu(Alu::Add, reg, WORK);
        (reg, start as i32)
    }

    /// Shows the verifier a bound that a value is known to keep. The way on which it does not ends at once.
    pub(super) fn bound(&mut self, reg: Reg, most: u32) {
        let within = self.label();
        self.jump_if(reg, Test::AtMost, most.cast_signed(), within);
        self.exit(1);
        self.place(within);
    }

    /// Copies through `R0`. The two must not overlap.
    pub(super) fn copy(&mut self, to: Address, from: Address, len: u32) {
        for (at, bytes) in pieces(len) {
            self.load(R0, plus(from, at), bytes);
            self.store(plus(to, at), R0, bytes);
        }
    }

    pub(super) fn zero(&mut self, to: Address, len: u32) {
        pieces(len).for_each(|(at, bytes)| self.store(plus(to, at), 0, bytes));
    }
}

/// The offsets and sizes of the fewest accesses that cover so many bytes. The last may overlap.
fn pieces(len: u32) -> impl Iterator<Item = (u32, u32)> {
    let bytes = 1 << len.clamp(1, 8).ilog2();
    (0..len.div_ceil(bytes)).map(move |piece| ((piece * bytes).min(len - bytes), bytes))
}
