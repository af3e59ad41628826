//! The words of one command, and the values that they stand for.

use std::net::{Ipv4Addr, Ipv6Addr};

use num_bigint::BigUint;
use num_traits::Num;

use crate::program::{Action, Call, Key, Match, MatchKind, Table};
use crate::state::Change;
use crate::{Result, State};

/// The longest word that is read as a number.
const MAX_DIGITS: usize = 20_000;

/// A command that is being carried out.
pub(super) struct Words<'a> {
    pub(super) state: &'a mut State,
    pub(super) left: &'a [&'a str],
    pub(super) usage: String,
    pub(super) now: u64,
}

/// A number in any base, or an IPv4, IPv6 or MAC address.
pub(super) fn value(word: &str) -> Result<BigUint> {
    let octet = |it: &str| u8::from_str_radix(it, 16).ok().filter(|_| it.len() <= 2);
    let mac = word.split(':').map(octet).collect::<Option<Vec<_>>>().filter(|it| it.len() == 6);
    let (digits, radix) = match word.get(..2).map(str::to_lowercase).as_deref() {
        Some("0x") => (&word[2..], 16),
        Some("0o") => (&word[2..], 8),
        Some("0b") => (&word[2..], 2),
        _ => (word, 10),
    };
    (mac.map(|it| BigUint::from_bytes_be(&it)))
        .or_else(|| word.parse::<Ipv4Addr>().ok().map(|it| it.to_bits().into()))
        .or_else(|| word.parse::<Ipv6Addr>().ok().map(|it| it.to_bits().into()))
        .or_else(|| {
            BigUint::from_str_radix(digits.get(..).filter(|it| it.len() <= MAX_DIGITS)?, radix).ok()
        })
        .ok_or_else(|| error!(Invalid, "{word:.40} is neither a number nor an address"))
}

pub(super) fn number<T: for<'v> TryFrom<&'v BigUint>>(word: &str) -> Result<T> {
    T::try_from(&value(word)?).map_err(|_| error!(Invalid, "{word:.40} is too large here"))
}

/// The bytes of a frame in hexadecimal, with any spaces and colons.
pub fn parse_frame(text: &str) -> Result<Vec<u8>> {
    let digits: String = text
        .trim()
        .trim_start_matches("0x")
        .chars()
        .filter(|&it| !it.is_whitespace() && it != ':')
        .collect();
    ensure!(digits.len() <= 2 * 65_535, Invalid, "a frame may have 65535 bytes");
    hex::decode(digits).map_err(|why| error!(Invalid, "the frame is not in hexadecimal: {why}"))
}

/// The place of the one with this name, or else of the only one whose name ends with it after a dot.
pub(super) fn resolve<'n>(
    names: impl Iterator<Item = &'n str> + Clone,
    word: &str,
    what: &str,
) -> Result<usize> {
    let is_short_for = |name: &str| name.strip_suffix(word).is_some_and(|it| it.ends_with('.'));
    let found: Vec<_> = names.clone().enumerate().filter(|it| is_short_for(it.1)).collect();
    match (names.clone().position(|it| it == word), &found[..]) {
        (Some(place), _) | (None, &[(place, _)]) => Ok(place),
        (None, [(_, first), (_, second), ..]) => {
            Err(error!(Invalid, "{word} may be {first} or {second}"))
        }
        _ => {
            let known: Vec<_> = names.take(12).collect();
            let hint = if known.is_empty() {
                String::new()
            } else {
                format!("; there are {}", known.join(", "))
            };
            Err(error!(Missing, "there is no {what} {word:.80}{hint}"))
        }
    }
}

fn read_match(key: &Key, word: &str) -> Result<Match> {
    let two = |between: &str, form: &str| {
        word.split_once(between)
            .ok_or_else(|| error!(Invalid, "{} is written {form}, not {word:.40}", key.part.name))
    };
    // BMv2 takes a mask or a range's end that fills whole bytes.
    let all = (BigUint::from(1_u8) << key.part.width) - 1_u8;
    let is_whole = |it: &BigUint| it.bits() <= key.part.width.next_multiple_of(8).into();
    let mask_of = |word| value(word).map(|it| if is_whole(&it) { it & &all } else { it });
    let end_of = |word| value(word).map(|it| if is_whole(&it) { it.min(all.clone()) } else { it });
    Ok(match key.kind {
        MatchKind::Exact => Match::Exact(value(word)?),
        MatchKind::Lpm => two("/", "VALUE/LENGTH")
            .and_then(|(bits, len)| Ok(Match::Prefix(value(bits)?, number(len)?)))?,
        MatchKind::Ternary => two("&&&", "VALUE&&&MASK")
            .and_then(|(bits, mask)| Ok(Match::Ternary(value(bits)?, mask_of(mask)?)))?,
        MatchKind::Range => two("->", "LOW->HIGH")
            .and_then(|(low, high)| Ok(Match::Range(value(low)?, end_of(high)?)))?,
    })
}

impl<'a> Words<'a> {
    pub(super) fn misuse(&self) -> crate::Error {
        error!(Invalid, "the command is: {}", self.usage)
    }

    pub(super) fn word(&mut self) -> Result<&'a str> {
        self.left.split_off_first().copied().ok_or_else(|| self.misuse())
    }

    pub(super) fn number<T: for<'v> TryFrom<&'v BigUint>>(&mut self) -> Result<T> {
        number(self.word()?)
    }

    /// Takes this word, if it is next.
    pub(super) fn skip(&mut self, word: &'a str) {
        self.left = self.left.strip_prefix(&[word]).unwrap_or(self.left);
    }

    /// Fails if any word is left.
    pub(super) fn end(&self) -> Result {
        if self.left.is_empty() { Ok(()) } else { Err(self.misuse()) }
    }

    /// Makes a change, once all words have been read.
    pub(super) fn apply(&mut self, change: Change) -> Result {
        self.end()?;
        self.state.apply(change, self.now).map(drop)
    }

    pub(super) fn table(&mut self) -> Result<usize> {
        let word = self.word()?;
        resolve(self.state.program().tables.iter().map(|it| &it.name[..]), word, "table")
    }

    /// The older commands name a profile by one of its tables.
    pub(super) fn profile(&mut self) -> Result<usize> {
        if !self.usage.starts_with("act_prof") {
            let table = &self.table().map(|it| &self.state.program().tables[it])?;
            return table
                .profile
                .ok_or_else(|| error!(Invalid, "{} has no action profile", table.name));
        }
        let word = self.word()?;
        resolve(self.state.program().profiles.iter().map(|it| &it.name[..]), word, "action profile")
    }

    pub(super) fn action(&mut self, actions: &[Action]) -> Result<usize> {
        resolve(actions.iter().map(|it| &it.name[..]), self.word()?, "action")
    }

    /// The last word, if the table's entries have priorities.
    pub(super) fn priority(&mut self, table: &Table) -> Result<u32> {
        if !table.has_priorities() {
            return Ok(0);
        }
        let word = self.left.split_off_last().filter(|&&it| it != "=>");
        number(
            word.ok_or_else(|| {
                error!(Invalid, "an entry of {} ends with its priority", table.name)
            })?,
        )
    }

    /// All up to the arrow.
    pub(super) fn matches(&mut self, table: &Table) -> Result<Vec<Match>> {
        let len = self.left.iter().position(|&it| it == "=>").unwrap_or(self.left.len());
        ensure!(
            len == table.keys.len(),
            Invalid,
            "the key of {} has {} parts, not {len}",
            table.name,
            table.keys.len()
        );
        let matches = table.keys.iter().map(|key| read_match(key, self.word()?)).collect();
        self.skip("=>");
        matches
    }

    /// All that is left, as an action's arguments.
    pub(super) fn call(&mut self, action: usize) -> Result<Call> {
        self.skip("=>");
        let arguments = std::mem::take(&mut self.left).iter().map(|it| value(it));
        Ok(Call { action, arguments: arguments.collect::<Result<_>>()? })
    }
}

/// The lowest number that is not among these, which are in order.
pub(super) fn first_free<'k>(used: impl Iterator<Item = &'k u32>) -> u32 {
    used.zip(0..).take_while(|&(&used, place)| used == place).count() as u32
}
