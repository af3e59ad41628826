//! Numbers and errors, between P4Runtime and a program.

use arppath_p4::program::{Match, MatchKind};
use arppath_p4::{BigUint, Kind};
use tonic::Code;

use crate::wire::config::v1::MatchField;
use crate::wire::config::v1::match_field::{Match as Declared, MatchType};
use crate::wire::v1::FieldMatch;
use crate::wire::v1::field_match::{Exact, FieldMatchType as Given, Lpm, Range, Ternary};
use crate::{Result, Status};

pub(super) fn status(error: arppath_p4::Error) -> Status {
    let code = match error.kind {
        Kind::Missing => Code::NotFound,
        Kind::Duplicate => Code::AlreadyExists,
        Kind::Full => Code::ResourceExhausted,
        Kind::Constant => Code::PermissionDenied,
        Kind::InUse => Code::FailedPrecondition,
        Kind::System => Code::Internal,
        _ => Code::InvalidArgument,
    };
    Status::new(code, error.message)
}

pub(super) fn ones(width: u32) -> BigUint {
    (BigUint::from(1_u32) << width) - 1_u32
}

/// A byte string may have leading zeros, and is given back without.
pub(super) fn number(bytes: &[u8], width: u32, name: &str) -> Result<BigUint> {
    let value = BigUint::from_bytes_be(bytes);
    if bytes.is_empty() || value.bits() > width.into() {
        return Err(Status::out_of_range(format!("{name} is empty, or does not fit {width} bits")));
    }
    Ok(value)
}

pub(super) fn kind_of(field: &MatchField) -> Option<MatchKind> {
    let Declared::MatchType(kind) = field.r#match.as_ref()? else { return None };
    Some(match MatchType::try_from(*kind).ok()? {
        MatchType::Exact => MatchKind::Exact,
        MatchType::Lpm => MatchKind::Lpm,
        MatchType::Ternary | MatchType::Optional => MatchKind::Ternary,
        MatchType::Range => MatchKind::Range,
        MatchType::Unspecified => return None,
    })
}

fn is_optional(field: &MatchField) -> bool {
    field.r#match == Some(Declared::MatchType(MatchType::Optional.into()))
}

/// What a part that is left out matches, if it may be.
fn anything(kind: MatchKind, width: u32) -> Option<Match> {
    match kind {
        MatchKind::Exact => None,
        MatchKind::Lpm => Some(Match::Prefix(BigUint::ZERO, 0)),
        MatchKind::Ternary => Some(Match::Ternary(BigUint::ZERO, BigUint::ZERO)),
        MatchKind::Range => Some(Match::Range(BigUint::ZERO, ones(width))),
    }
}

/// The parts of a key, in the order of its fields, each of which comes with its width.
pub(super) fn read_key<'f>(
    fields: impl Iterator<Item = (&'f MatchField, u32)> + Clone,
    given: &[FieldMatch],
) -> Result<Vec<Match>> {
    let known = fields.clone().filter(|(field, _)| given.iter().any(|it| it.field_id == field.id));
    if known.count() != given.len() {
        return Err(invalid!("the key has a field twice, or one that the P4Info does not list"));
    }
    fields
        .map(|(field, width)| {
            read_match(field, width, given.iter().find(|it| it.field_id == field.id))
        })
        .collect()
}

fn read_match(field: &MatchField, width: u32, given: Option<&FieldMatch>) -> Result<Match> {
    let (name, kind) = (&field.name, kind_of(field).unwrap_or(MatchKind::Exact));
    let (number, anything) = (|bytes| number(bytes, width, name), anything(kind, width));
    let Some(given) = given else {
        return anything.ok_or_else(|| invalid!("the key lacks {name}"));
    };
    let (part, stray_bits) = match (kind, given.field_match_type.as_ref(), is_optional(field)) {
        (MatchKind::Exact, Some(Given::Exact(it)), _) => (Match::Exact(number(&it.value)?), false),
        (_, Some(Given::Optional(it)), true) => {
            (Match::Ternary(number(&it.value)?, ones(width)), false)
        }
        (MatchKind::Range, Some(Given::Range(it)), _) => {
            (Match::Range(number(&it.low)?, number(&it.high)?), false)
        }
        (MatchKind::Ternary, Some(Given::Ternary(it)), false) => {
            let (value, mask) = (number(&it.value)?, number(&it.mask)?);
            (Match::Ternary(value.clone(), mask.clone()), &value & mask != value)
        }
        (MatchKind::Lpm, Some(Given::Lpm(it)), _) => {
            let len = u32::try_from(it.prefix_len).ok().filter(|&it| it <= width);
            let (value, len) = (
                number(&it.value)?,
                len.ok_or_else(|| invalid!("a prefix of {name} may have {width} bits"))?,
            );
            (
                Match::Prefix(value.clone(), len),
                value.trailing_zeros().is_some_and(|it| it < (width - len).into()),
            )
        }
        _ => return Err(invalid!("{name} is matched in another way")),
    };
    if stray_bits {
        Err(invalid!("the value of {name} has bits that are not matched"))
    } else if anything.as_ref() == Some(&part) {
        Err(invalid!("{name} matches anything, and so must be left out"))
    } else {
        Ok(part)
    }
}

/// The inverse of [`read_key`], for one part.
pub(super) fn write_match(field: &MatchField, width: u32, part: &Match) -> Option<FieldMatch> {
    let bytes = BigUint::to_bytes_be;
    let given = match part {
        _ if anything(kind_of(field)?, width).as_ref() == Some(part) => return None,
        Match::Exact(value) => Given::Exact(Exact { value: bytes(value) }),
        Match::Ternary(value, _) if is_optional(field) => {
            Given::Optional(Exact { value: bytes(value) })
        }
        Match::Ternary(value, mask) => {
            Given::Ternary(Ternary { value: bytes(value), mask: bytes(mask) })
        }
        Match::Prefix(value, len) => {
            Given::Lpm(Lpm { value: bytes(value), prefix_len: len.cast_signed() })
        }
        Match::Range(low, high) => Given::Range(Range { low: bytes(low), high: bytes(high) }),
    };
    Some(FieldMatch { field_id: field.id, field_match_type: Some(given) })
}
