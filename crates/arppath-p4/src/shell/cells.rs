//! The commands for counters, meters, registers, value sets and CRCs.

use std::ops::Range;

use arppath_v1model::{Band, CrcParameters};
use num_bigint::BigUint;

use super::dumps::in_bytes;
use super::words::{Words, number, resolve, value};
use crate::program::{Array, Cells, Program};
use crate::state::Change;
use crate::{Result, State};

type Reply = Result<String>;

/// An array, and the indexes that the command is for: all, or one.
struct Chosen {
    name: String,
    cells: Cells,
    width: u32,
    indexes: Range<u32>,
}

fn choose(words: &mut Words, arrays: fn(&Program) -> &[Array], has_index: bool) -> Result<Chosen> {
    let (word, what) =
        (words.word()?, words.usage.split('_').next().unwrap_or_default().to_owned());
    let program = words.state.program().clone();
    let array =
        &arrays(&program)[resolve(arrays(&program).iter().map(|it| &it.name[..]), word, &what)?];
    let mut indexes = 0..array.cells.len;
    if has_index {
        let index = words.number()?;
        let exists = array.table.map_or(indexes.contains(&index), |it| {
            words.state.tables()[it].entries.contains_key(&index)
        });
        ensure!(
            exists,
            Missing,
            "{word} has no {} {index}",
            if array.table.is_some() { "entry" } else { "index" }
        );
        indexes = index..index + 1;
    }
    Ok(Chosen { name: word.into(), cells: array.cells, width: array.width, indexes })
}

pub(super) fn read_counter(words: &mut Words) -> Reply {
    let Chosen { name, cells, indexes, .. } = choose(words, |it| &it.counters, true)?;
    let [frames, bytes] = words.state.memory().count(cells, indexes.start).unwrap_or_default();
    Ok(format!("{name}[{}]= ({bytes} bytes, {frames} packets)", indexes.start))
}

/// Sets one, or clears all.
pub(super) fn write_counter(words: &mut Words) -> Reply {
    let is_one = words.usage.contains("_write");
    let Chosen { cells, indexes, .. } = choose(words, |it| &it.counters, is_one)?;
    let counts = if is_one { [words.number()?, words.number()?] } else { [0; 2] };
    words.end()?;
    indexes.for_each(|index| _ = words.state.memory().set_count(cells, index, counts));
    Ok(String::new())
}

pub(super) fn read_register(words: &mut Words) -> Reply {
    let is_one = words.left.len() > 1;
    let Chosen { name, cells, indexes, .. } = choose(words, |it| &it.registers, is_one)?;
    let place = if is_one { format!("[{}]", indexes.start) } else { String::new() };
    let values = indexes
        .filter_map(|index| words.state.memory().register(cells, index))
        .map(|it| it.to_string());
    Ok(format!("{name}{place}= {}", values.collect::<Vec<_>>().join(", ")))
}

/// Sets one, or clears all.
pub(super) fn write_register(words: &mut Words) -> Reply {
    let is_one = words.usage.contains("_write");
    let Chosen { name, cells, width, indexes } = choose(words, |it| &it.registers, is_one)?;
    let new = if is_one { value(words.word()?)? } else { BigUint::ZERO };
    ensure!(new.bits() <= width.into(), Invalid, "{new} does not fit the {width} bits of {name}");
    words.end()?;
    indexes.for_each(|index| _ = words.state.memory().set_register(cells, index, &new));
    Ok(String::new())
}

/// A rate is in units a microsecond.
fn band(word: &str) -> Result<Band> {
    let (rate, burst) = word
        .split_once(':')
        .ok_or_else(|| error!(Invalid, "a meter's limit is written RATE:BURST"))?;
    let per_second =
        rate.parse::<f64>().ok().map(|it| (it * 1e6).round()).filter(|it| (0.0..1e15).contains(it));
    let rate = per_second.ok_or_else(|| error!(Invalid, "{rate:.40} is no rate"))? as u64;
    Ok(Band { rate, burst: number::<u32>(burst)?.into() })
}

pub(super) fn set_rates(words: &mut Words) -> Reply {
    let is_one = !words.usage.contains("_array");
    let Chosen { cells, indexes, .. } = choose(words, |it| &it.meters, is_one)?;
    let bands = [band(words.word()?)?, band(words.word()?)?];
    ensure!(
        bands[0].rate <= bands[1].rate,
        Invalid,
        "the committed rate comes first, and cannot be above the peak rate"
    );
    words.end()?;
    indexes
        .filter_map(|index| words.state.memory().meter(cells, index))
        .for_each(|it| it.configure(Some(bands)));
    Ok(String::new())
}

pub(super) fn get_rates(words: &mut Words) -> Reply {
    let Chosen { cells, indexes, .. } = choose(words, |it| &it.meters, true)?;
    let bands = words.state.memory().meter(cells, indexes.start).and_then(|it| it.bands());
    let line = |(at, it): (usize, &Band)| {
        format!("{at}: info rate = {}, burst size = {}", it.rate as f64 / 1e6, it.burst)
    };
    Ok(bands.map_or("The meter has no rates".into(), |it| {
        it.iter().enumerate().map(line).collect::<Vec<_>>().join("\n")
    }))
}

pub(super) fn value_sets(words: &mut Words) -> Reply {
    let all = words.state.program().value_sets.iter();
    Ok(all
        .map(|it| format!("{:30} [compressed bitwidth:{}]", it.part.name, it.part.width))
        .collect::<Vec<_>>()
        .join("\n"))
}

/// Adds to a value set, removes from it, clears it or shows it.
pub(super) fn on_value_set(words: &mut Words) -> Reply {
    let (word, program) = (words.word()?, words.state.program().clone());
    let set = resolve(program.value_sets.iter().map(|it| &it.part.name[..]), word, "value set")?;
    let (mut values, width) =
        (words.state.value_sets()[set].clone(), program.value_sets[set].part.width);
    if words.usage.starts_with("pvs_get") {
        return Ok(values.iter().map(|it| in_bytes(&it[0], width)).collect::<Vec<_>>().join("\n"));
    } else if words.usage.starts_with("pvs_clear") {
        values.clear();
    } else {
        let member = [value(words.word()?)?, (BigUint::from(1_u32) << width) - 1_u32];
        values.retain(|it| *it != member);
        values.extend(words.usage.starts_with("pvs_add").then_some(member));
    }
    words.apply(Change::ValueSet { set, values }).map(|()| String::new())
}

pub(super) fn set_crc(words: &mut Words) -> Reply {
    let (word, program) = (words.word()?, words.state.program().clone());
    let width = if words.usage.contains("16") { 16 } else { 32 };
    let all: Vec<_> =
        program.crcs.iter().filter(|it| it.is_custom && it.parameters.width == width).collect();
    let crc = all[resolve(all.iter().map(|it| &it.name[..]), word, &format!("crc{width}_custom"))?];
    let [polynomial, initial, final_xor] =
        [words.number::<u32>()?, words.number()?, words.number()?].map(u64::from);
    ensure!(
        (polynomial | initial | final_xor) >> width == 0,
        Invalid,
        "the three numbers have {width} bits each"
    );
    let mut truth = || match words.word()?.to_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        other => Err(error!(Invalid, "{other:.40} is neither true nor false")),
    };
    let (reflects_input, reflects_output) = (truth()?, truth()?);
    words.end()?;
    words.state.memory().crc(crc.start).configure(&CrcParameters {
        width,
        polynomial,
        initial,
        final_xor,
        reflects_input,
        reflects_output,
    });
    Ok(String::new())
}

/// Empties the tables, and clears all that frames have left.
pub(super) fn reset_state(words: &mut Words) -> Reply {
    words.end()?;
    words.state.changes().into_iter().rev().try_for_each(|it| words.apply(it.removal()))?;
    let state: &State = words.state;
    let (program, memory) = (state.program(), state.memory());
    let cells = [&program.counters, &program.registers, &program.meters].into_iter().flatten();
    let all =
        cells.flat_map(|it| (0..it.cells.len).filter_map(|index| memory.cell(it.cells, index)));
    all.flatten().filter(|it| it.get() != 0).for_each(|word| word.set(0));
    Ok(String::new())
}
