//! The compiler to eBPF. It gives functions that the agent links into the eBPF object for P4.

mod assembler;
mod fields;
mod lookup;
mod statements;
mod values;

use arppath_v1model::block;

pub use self::assembler::{Function, Instruction, Symbol};
use self::lookup::Lookup;
use self::values::Values;
use crate::Program;
use crate::state::Shelves;

/// The kernel lets a program have 64 maps, and the object has its own.
const MAX_SHELVES: usize = 32;
/// And 256 functions.
const MAX_CALLBACKS: usize = 200;
const MAX_PROBE_WORDS: u64 = 1 << 24;

/// A program as eBPF. It is the same for both hooks.
#[derive(Debug)]
pub struct Compiled {
    /// Runs the blocks of [`block::FRONT`].
    pub front: Function,
    /// Runs the others.
    pub back: Function,
    /// The bodies of their loops.
    pub callbacks: Vec<Function>,
    /// The maps of its tables.
    pub shelves: Shelves,
}

impl Compiled {
    /// Compiles a program, or says why only the interpreter can run it.
    pub fn of(program: &Program) -> Result<Self, &'static str> {
        let (shelves, mut indexes) = (Shelves::of(program), Vec::new());
        if shelves.all.len() > MAX_SHELVES || shelves.probe_words > MAX_PROBE_WORDS {
            return Err("its tables need more maps than the kernel gives a program");
        }
        let mut function = |is_front: bool| {
            let blocks = program.blocks.iter().filter(|it| (it.0 & block::FRONT != 0) == is_front);
            statements::function(program, &shelves, &mut indexes, blocks)
        };
        let (front, back) = (function(true)?, function(false)?);
        if indexes.len() > MAX_CALLBACKS {
            return Err("it has more tables with masks than the kernel gives a program functions");
        }
        let callback = |&index: &usize| {
            let mut code = Values::default();
            Lookup { index: &program.indexes[index], placing: shelves.places[index] }
                .callback(&mut code);
            code.asm.finish().ok_or(statements::TOO_LONG)
        };
        Ok(Self {
            front,
            back,
            callbacks: indexes.iter().map(callback).collect::<Result<_, _>>()?,
            shelves,
        })
    }

    /// How many instructions it has.
    pub fn instructions(&self) -> usize {
        [&self.front, &self.back]
            .into_iter()
            .chain(&self.callbacks)
            .map(|it| it.instructions.len())
            .sum()
    }
}
