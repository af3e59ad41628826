//! Reading JSON, and naming the place of a mistake in it.

use std::fmt::Display;
use std::ops::RangeInclusive;

use num_bigint::{BigInt, BigUint};
use num_traits::Num;
use serde::Deserialize;
use serde_json::Value;

use crate::Error;

/// How deep arrays and objects may nest. Each operator of an expression takes two levels.
pub(super) const MAX_DEPTH: usize = 512;
const MAX_DIGITS: usize = 1 << 12;

/// A mistake. Its place is worked out only if it is reported.
pub(super) struct Fault {
    at: *const Value,
    message: String,
}

pub(super) type Result<T> = std::result::Result<T, Fault>;

pub(super) fn parse(text: &str) -> crate::Result<Value> {
    check_depth(text)?;
    let mut reader = serde_json::Deserializer::from_str(text);
    reader.disable_recursion_limit();
    let parsed = Value::deserialize(&mut reader).and_then(|value| reader.end().map(|()| value));
    parsed.map_err(|why| error!(Invalid, "this is not the JSON that p4c writes for BMv2: {why}"))
}

fn check_depth(text: &str) -> crate::Result {
    let (mut depth, mut line, mut is_quoted, mut bytes) = (0_usize, 1, false, text.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\n' => line += 1,
            b'\\' => drop(bytes.next()),
            b'"' => is_quoted = !is_quoted,
            b'[' | b'{' if !is_quoted => depth += 1,
            b']' | b'}' if !is_quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        ensure!(
            depth <= MAX_DEPTH,
            Invalid,
            "line {line}: the JSON nests deeper than the limit of {MAX_DEPTH}"
        );
    }
    Ok(())
}

impl Fault {
    /// Names the place in the JSON, and the nearest in the P4 source.
    pub(super) fn explain(self, root: &Value) -> Error {
        let mut steps = Vec::new();
        find(root, self.at, &mut steps);
        let path: String = steps.iter().rev().take(8).map(|step| step.0.as_str()).collect();
        let source = steps.iter().find_map(|(_, value)| {
            let info = value.get("source_info")?;
            Some(format!(" (line {} of {})", info.get("line")?, info.get("filename")?.as_str()?))
        });
        let place = path.strip_prefix('.').map(|path| format!("{path}: ")).unwrap_or_default();
        error!(Invalid, "{place}{}{}", self.message, source.unwrap_or_default())
    }
}

/// Lists the way from `target` up to `value`.
fn find<'a>(value: &'a Value, target: *const Value, steps: &mut Vec<(String, &'a Value)>) -> bool {
    let step = match value {
        _ if std::ptr::eq(value, target) => return true,
        Value::Array(items) => (items.iter().enumerate())
            .find(|(_, item)| find(item, target, steps))
            .map(|(index, item)| (format!("[{index}]"), item)),
        Value::Object(members) => (members.iter())
            .find(|(_, member)| find(member, target, steps))
            .map(|(key, member)| (format!(".{key}"), member)),
        _ => None,
    };
    step.map(|step| steps.push(step)).is_some()
}

/// A value within the document.
#[derive(Clone, Copy)]
pub(super) struct Json<'a>(pub(super) &'a Value);

impl<'a> Json<'a> {
    pub(super) fn fault(self, message: impl Display) -> Fault {
        Fault { at: self.0, message: message.to_string() }
    }

    pub(super) fn check(self, holds: bool, message: impl Display) -> Result<()> {
        if holds { Ok(()) } else { Err(self.fault(message)) }
    }

    /// A member that is there, and not null.
    pub(super) fn find(self, key: &str) -> Option<Self> {
        self.0.get(key).filter(|it| !it.is_null()).map(Self)
    }

    pub(super) fn get(self, key: &str) -> Result<Self> {
        self.find(key).ok_or_else(|| self.fault(format_args!("{key:?} is missing")))
    }

    pub(super) fn items(self) -> Result<Vec<Self>> {
        Ok(self
            .0
            .as_array()
            .ok_or_else(|| self.fault("this must be a list"))?
            .iter()
            .map(Self)
            .collect())
    }

    /// The items of a member, which may be absent.
    pub(super) fn list(self, key: &str) -> Result<Vec<Self>> {
        self.find(key).map_or(Ok(Vec::new()), Self::items)
    }

    pub(super) fn tuple<const N: usize>(self) -> Result<[Self; N]> {
        self.items()?.try_into().map_err(|_| self.fault(format_args!("this must be a list of {N}")))
    }

    pub(super) fn text(self) -> Result<&'a str> {
        self.0.as_str().ok_or_else(|| self.fault("this must be a string"))
    }

    pub(super) fn name(self) -> Result<&'a str> {
        self.get("name")?.text()
    }

    /// The two members of a type-value object.
    pub(super) fn typed(self) -> Result<(&'a str, Self)> {
        Ok((self.get("type")?.text()?, self.get("value")?))
    }

    pub(super) fn flag(self, key: &str) -> bool {
        self.find(key).is_some_and(|it| it.0 == true)
    }

    pub(super) fn number(self, range: RangeInclusive<u32>) -> Result<u32> {
        let number =
            self.0.as_u64().and_then(|it| it.try_into().ok()).filter(|it| range.contains(it));
        number.ok_or_else(|| {
            self.fault(format_args!(
                "this must be a number from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    pub(super) fn id(self) -> Result<u32> {
        self.number(0..=u32::MAX)
    }

    pub(super) fn hex(self) -> Result<BigInt> {
        let text = self.text()?;
        let (sign, rest) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let digits = rest.strip_prefix("0x").or(rest.strip_prefix("0X")).unwrap_or(rest);
        let value = (digits.len() <= MAX_DIGITS).then(|| BigUint::from_str_radix(digits, 16).ok());
        let why = format_args!("this must be a number of up to {MAX_DIGITS} hexadecimal digits");
        Ok(BigInt::from(value.flatten().ok_or_else(|| self.fault(why))?) * sign)
    }

    /// The lowest bits of a number.
    pub(super) fn bits(self, width: u32) -> Result<BigUint> {
        Ok((self.hex()? & ((BigInt::from(1) << width) - 1_u32)).into_parts().1)
    }

    /// What this string names.
    pub(super) fn among<'t, T>(self, all: &'t Names<'a, T>, what: &str) -> Result<&'t T> {
        let name = self.text()?;
        all.get(name).ok_or_else(|| self.fault(format_args!("there is no {what} {name:?}")))
    }
}

/// Things by the names that the document has for them.
pub(super) type Names<'a, T> = std::collections::HashMap<&'a str, T>;
