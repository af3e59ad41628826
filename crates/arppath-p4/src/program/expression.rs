//! Expressions. As in BMv2, they are exact, and a value is cut only when it is stored.

use std::sync::Arc;

use arppath_v1model::Standard;
use num_bigint::BigInt;
use num_traits::{One, Signed, ToPrimitive, Zero};

/// A run of bits in a job's state, the most significant first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Field {
    pub(crate) bit: u32,
    pub(crate) width: u32,
    /// How many bits in front of it are its own, and zero. With them it has 1, 2, 4 or 8 bytes.
    pub(crate) pad: u32,
    pub(crate) is_signed: bool,
}

impl Field {
    /// One that has other fields beside it.
    pub(crate) const fn packed(bit: u32, width: u32) -> Self {
        Self { bit, width, pad: 0, is_signed: false }
    }

    /// One that has [`room_for`](Self::room_for) it to itself, from this byte on.
    pub(crate) const fn alone(byte: u32, width: u32) -> Self {
        let spare = 8 * Self::room_for(width) - width;
        Self { pad: if width <= 64 { spare } else { 0 }, ..Self::packed(8 * byte + spare, width) }
    }

    /// In bytes.
    pub(crate) const fn room_for(width: u32) -> u32 {
        if width <= 64 { width.div_ceil(8).next_power_of_two() } else { 8 * width.div_ceil(64) }
    }

    /// A standard one, of which the program sees this many bits.
    pub(crate) const fn standard(which: Standard, width: u32) -> Self {
        Self { pad: 64 - width, ..Self::packed(64 * (which as u32 + 1) - width, width) }
    }

    pub(crate) const fn end(self) -> u32 {
        self.bit + self.width
    }
}

impl From<Standard> for Field {
    fn from(which: Standard) -> Self {
        let is_wide = matches!(which, Standard::Result | Standard::Address);
        Self::standard(which, if is_wide { 64 } else { 32 })
    }
}

/// A comparison gives 0 or 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Add,
    Subtract,
    Multiply,
    /// By 0 it gives 0, as in eBPF.
    Divide,
    /// By 0 it gives the dividend, likewise.
    Remainder,
    ShiftLeft,
    ShiftRight,
    And,
    Or,
    Xor,
    Equal,
    Less,
    Min,
    Max,
}

impl Op {
    /// A negative shift counts as none, and a longer one as this, which is more than any field has.
    pub(crate) const MAX_SHIFT: u32 = (1 << 16) - 1;

    pub(crate) fn apply(self, a: BigInt, b: BigInt) -> BigInt {
        let places = || b.to_u32().unwrap_or(0);
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide if b.is_zero() => b,
            Self::Divide => a / b,
            Self::Remainder if b.is_zero() => a,
            Self::Remainder => a % b,
            Self::ShiftLeft => a << places(),
            Self::ShiftRight => a >> places(),
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::Equal => (a == b).into(),
            Self::Less => (a < b).into(),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
        }
    }
}

/// A value is below 2 to the power of `bits`, and no less than the negative of that, or than 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bound {
    pub(crate) bits: u32,
    pub(crate) is_signed: bool,
}

impl Bound {
    const TRUTH: Self = Self { bits: 1, is_signed: false };

    pub(crate) fn or(self, other: Self) -> Self {
        Self { bits: self.bits.max(other.bits), is_signed: self.is_signed || other.is_signed }
    }

    /// How many 64-bit words hold any such value.
    pub(crate) fn limbs(self) -> usize {
        (self.bits as usize + usize::from(self.is_signed)).div_ceil(64).max(1)
    }

    fn of(op: Op, left: &Expr, right: &Expr) -> Self {
        let (a, b) = (left.bound(), right.bound());
        let both = a.or(b);
        let places = right.constant().and_then(ToPrimitive::to_u32);
        let bits = match op {
            Op::Equal | Op::Less => return Self::TRUTH,
            Op::Subtract => {
                return Self {
                    bits: both.bits.saturating_add(both.is_signed.into()),
                    is_signed: true,
                };
            }
            Op::And | Op::Min if !both.is_signed => a.bits.min(b.bits),
            Op::And if !(a.is_signed && b.is_signed) => return if a.is_signed { b } else { a },
            Op::Max => return Self { is_signed: a.is_signed && b.is_signed, ..both },
            Op::ShiftRight => {
                return Self { bits: a.bits.saturating_sub(places.unwrap_or(0)), ..a };
            }
            Op::ShiftLeft => {
                let most = places.unwrap_or((1 << b.bits.min(16)) - 1).min(Op::MAX_SHIFT);
                return Self { bits: a.bits.saturating_add(most), ..a };
            }
            Op::Add => both.bits.saturating_add(1),
            Op::Divide if both.is_signed => a.bits.saturating_add(1),
            Op::Multiply => a.bits.saturating_add(b.bits).saturating_add(both.is_signed.into()),
            Op::Divide => a.bits,
            _ => both.bits,
        };
        Self { bits, ..both }
    }
}

#[derive(Debug)]
pub(crate) enum Term {
    Constant(BigInt),
    Field(Field),
    /// Bits of the frame, counted from the parser's cursor.
    Peek(Field),
    Binary(Op, Expr, Expr),
    /// The second if the first is not 0, and else the third.
    Choice(Expr, Expr, Expr),
    /// The low bits of a value, as a number in two's complement.
    Signed(Expr, u32),
}

/// A [`Term`], with what is known of it.
#[derive(Clone, Debug)]
pub(crate) struct Expr(Arc<(Term, Bound, u32)>);

impl Expr {
    fn new(term: Term, bound: Bound, parts: &[&Self]) -> Self {
        let words = bound.bits / 1024;
        let weight = parts.iter().fold(1 + words, |sum, part| part.weight().saturating_add(sum));
        Self(Arc::new((term, bound, weight)))
    }

    pub(crate) fn term(&self) -> &Term {
        &self.0.0
    }

    pub(crate) fn bound(&self) -> Bound {
        self.0.1
    }

    /// How much work it is, in operations on numbers of ordinary size.
    pub(crate) fn weight(&self) -> u32 {
        self.0.2
    }

    pub(crate) fn constant(&self) -> Option<&BigInt> {
        if let Term::Constant(value) = self.term() { Some(value) } else { None }
    }

    pub(crate) fn is_truth(&self) -> bool {
        !self.bound().is_signed && self.bound().bits <= 1
    }

    pub(crate) fn peek(field: Field) -> Self {
        Self::new(Term::Peek(field), Self::from(field).bound(), &[])
    }

    /// The lowest `width` bits, set.
    pub(crate) fn ones(width: u32) -> Self {
        ((BigInt::one() << width) - 1_u32).into()
    }

    pub(crate) fn with(self, op: Op, right: impl Into<Self>) -> Self {
        let mut right = right.into();
        if matches!(op, Op::ShiftLeft | Op::ShiftRight) {
            if right.bound().is_signed {
                right = right.with(Op::Max, 0);
            }
            if right.bound().bits > 16 {
                right = right.with(Op::Min, u64::from(Op::MAX_SHIFT));
            }
        }
        let bound = Bound::of(op, &self, &right);
        match self.constant().zip(right.constant()) {
            Some((a, b)) if bound.bits <= Op::MAX_SHIFT => op.apply(a.clone(), b.clone()).into(),
            _ => Self::new(Term::Binary(op, self.clone(), right.clone()), bound, &[&self, &right]),
        }
    }

    pub(crate) fn is(self, other: impl Into<Self>) -> Self {
        self.with(Op::Equal, other)
    }

    /// 1 if it is 0, and else 0.
    pub(crate) fn not(self) -> Self {
        if self.is_truth() { self.with(Op::Xor, 1) } else { self.is(0) }
    }

    /// 0 if it is 0, and else 1.
    pub(crate) fn truth(self) -> Self {
        if self.is_truth() { self } else { self.not().not() }
    }

    /// Whether each is not 0.
    pub(crate) fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::balanced(Op::And, &parts.into_iter().map(Self::truth).collect::<Vec<_>>())
            .unwrap_or(1.into())
    }

    /// Whether any is not 0.
    pub(crate) fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::balanced(Op::Or, &parts.into_iter().map(Self::truth).collect::<Vec<_>>())
            .unwrap_or(0.into())
    }

    /// Joins the parts, if there are any, in a tree that is no deeper than it must be.
    pub(crate) fn balanced(op: Op, parts: &[Self]) -> Option<Self> {
        let (left, right) = parts.split_at(parts.len() / 2);
        if left.is_empty() {
            return right.first().cloned();
        }
        Some(Self::balanced(op, left)?.with(op, Self::balanced(op, right)?))
    }

    pub(crate) fn choose(self, yes: Self, no: Self) -> Self {
        let (term, bound) =
            (Term::Choice(self.clone(), yes.clone(), no.clone()), yes.bound().or(no.bound()));
        Self::new(term, bound, &[&self, &yes, &no])
    }

    pub(crate) fn signed(self, width: u32) -> Self {
        Self::new(
            Term::Signed(self.clone(), width),
            Bound { bits: width - 1, is_signed: true },
            &[&self],
        )
    }
}

impl From<BigInt> for Expr {
    fn from(value: BigInt) -> Self {
        let is_signed = value.is_negative();
        let bits = if is_signed { (!&value).bits() } else { value.bits() } as u32;
        Self::new(Term::Constant(value), Bound { bits, is_signed }, &[])
    }
}

impl From<u64> for Expr {
    fn from(value: u64) -> Self {
        BigInt::from(value).into()
    }
}

impl From<Field> for Expr {
    fn from(field: Field) -> Self {
        let (bits, is_signed) = (field.width - u32::from(field.is_signed), field.is_signed);
        Self::new(Term::Field(field), Bound { bits, is_signed }, &[])
    }
}

impl From<Standard> for Expr {
    fn from(which: Standard) -> Self {
        Field::from(which).into()
    }
}
