//! Matches.

use arppath_flows::key::{self, Key};

use super::error::matching::*;
use super::error::{Result, require};
use super::field::{self, Field, Format, Known, Need};
use super::reader::Reader;
use super::writer::{Writer, written};

const OXM: u16 = 1;

/// One field of a match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Term {
    pub(crate) field: &'static Field,
    pub(crate) value: u128,
    pub(crate) mask: u128,
}

impl Term {
    pub(crate) fn exact(field: &'static Field, value: u128) -> Self {
        Self { field, value, mask: field.all_ones() }
    }

    /// The fields that a frame's headers have.
    pub(crate) fn all_of(key: &Key) -> Vec<Self> {
        let mut known = Known::default();
        let has = |header: key::Bits| header.of(key) != 0;
        let term = |&field: &&'static Field| {
            let value = field.place.wide_of(key);
            let is_there = match field.need {
                Need::Port => false,
                Need::Nothing => value != 0 || field.format == Format::Mac,
                need => known.meets(need) && header_of(need).is_none_or(has),
            };
            is_there.then(|| Self::exact(field, value)).inspect(|_| known.learn(field, value))
        };
        field::ALL.iter().filter_map(term).collect()
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let (field, has_mask, len) = Field::of_header(reader.u32()?);
        let field = field.ok_or(BAD_FIELD)?;
        require(len == field.len() << usize::from(has_mask), BAD_LEN)?;
        let value = reader.number(field.len())?;
        let mask = if has_mask {
            reader.number(field.len())? & field.all_ones()
        } else {
            field.all_ones()
        };
        require(field.is_maskable || !has_mask, BAD_MASK)?;
        require(value <= field.all_ones(), BAD_VALUE)?;
        require(value & !mask == 0, BAD_WILDCARDS).map(|()| Self { field, value, mask })
    }
}

/// The frames that a match takes. Two that are spelled differently but take the same are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pattern {
    pub(crate) value: Key,
    pub(crate) mask: Key,
}

impl Pattern {
    fn add(&mut self, Term { field, value, mask }: Term) {
        field.place.put_wide(&mut self.value, value);
        field.place.put_wide(&mut self.mask, mask);
        if let Some(header) = header_of(field.need).filter(|_| mask != 0) {
            header.put(&mut self.value, 1);
            header.put(&mut self.mask, 1);
        }
    }

    /// Whether it takes every frame that `other` does.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        (0..key::WORDS).all(|at| self.mask[at] & !other.mask[at] == 0) && self.overlaps(other)
    }

    /// Whether some frame matches both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        (0..key::WORDS)
            .all(|at| (self.value[at] ^ other.value[at]) & self.mask[at] & other.mask[at] == 0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Match {
    pub(crate) pattern: Pattern,
    /// As the controller sent it, with its padding. It gets the same back.
    pub(crate) wire: Box<[u8]>,
}

impl Match {
    pub(crate) fn read(reader: &mut Reader) -> Result<(Self, Known)> {
        let mut head = *reader;
        let (kind, len) = (head.u16()?, usize::from(head.u16()?));
        require(kind == OXM, BAD_TYPE)?;
        let wire = reader.bytes(len.next_multiple_of(8)).map_err(|_| BAD_LEN)?;
        let (terms, mut pattern) = (terms(wire)?, Pattern::default());
        let (mut known, mut seen) = (Known::default(), 0_u64);
        for &term in &terms {
            require(seen & (1 << term.field.number) == 0, DUP_FIELD)?;
            seen |= 1 << term.field.number;
            known.learn(term.field, term.value);
            pattern.add(term);
        }
        require(terms.iter().all(|term| known.meets(term.field.need)), BAD_PREREQ)?;
        Ok((Self { pattern, wire: wire.into() }, known))
    }

    pub(crate) fn terms(&self) -> Vec<Term> {
        terms(&self.wire).unwrap_or_default()
    }
}

/// The bit that says a field's header is there. One that is cut short, or in another fragment, has no
/// value that could match.
fn header_of(need: Need) -> Option<key::Bits> {
    match need {
        Need::Ether(_) => Some(key::HAS_NETWORK),
        Need::Proto(_) | Need::Nd(_) => Some(key::HAS_TRANSPORT),
        _ => None,
    }
}

fn terms(wire: &[u8]) -> Result<Vec<Term>> {
    let mut reader = Reader::new(wire, BAD_LEN);
    let len = usize::from(reader.pad(2)?.u16()?).checked_sub(4).ok_or(BAD_LEN)?;
    let mut reader = Reader::new(reader.bytes(len)?, BAD_LEN);
    std::iter::from_fn(|| (!reader.rest.is_empty()).then(|| Term::read(&mut reader))).collect()
}

/// A match with these exact values.
pub(crate) fn write(out: &mut Vec<u8>, values: impl IntoIterator<Item = (&'static Field, u64)>) {
    let fields = written(|out| {
        values.into_iter().fold(out, |out, (field, value)| {
            out.u32(field.header(false)).bytes(&value.to_be_bytes()[8 - field.len()..])
        })
    });
    out.item(OXM, &fields);
}
