//! Linking a compiled program into the eBPF object for P4.
//!
//! aya joins the object's functions into one run of instructions. That is taken apart again, the
//! program's functions replace their stand-ins, and whatever can still be reached is joined anew.

use std::collections::HashMap;
use std::os::fd::RawFd;

use anyhow::{Context, Result};
use arppath_p4::compile::{Compiled, Function, Instruction, Symbol};
use arppath_v1model::Traits;
use aya_obj::generated::{bpf_func_info, bpf_insn};
use aya_obj::{Map, Object};

use crate::dataplane::Hook;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("ARPPATH_P4_PATH"));

const CALL: u8 = 0x85;
const LOAD_WIDE: u8 = 0x18;
// What the source register of those two says that the immediate is.
const MAP: u8 = 1;
const MAP_VALUE: u8 = 2;
const FUNCTION: u8 = 4;
const CALLEE: u8 = 1;

/// The functions that only programs with a trait call. Linux 6.1 would verify them all the same.
const OPTIONAL: [(u64, &[&str]); 3] = [
    (Traits::USES_PATHS, &["admit", "list_flood", "depart", "set_aside"]),
    (Traits::COPIES, &["move_job"]),
    (Traits::IS_STATEFUL, &["lock"]),
];

/// A map that instructions refer to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum MapName {
    /// One that the object declares.
    Declared(String),
    Probes,
    Shelf(usize),
}

#[derive(Clone, Debug)]
enum Reference {
    Map(MapName),
    Function(usize),
}

#[derive(Clone)]
struct Part {
    type_id: u32,
    instructions: Vec<Instruction>,
    references: Vec<(usize, Reference)>,
}

/// The object, ready to be taken apart.
pub(super) struct Template {
    object: Object,
    /// An instruction has a map's place among these, for its descriptor.
    pub(super) maps: Vec<(String, Map)>,
    pub(super) btf: Vec<u8>,
}

impl Template {
    pub(super) fn read() -> Result<Self> {
        let mut object = Object::parse(OBJECT)?;
        let features = aya::features().btf().context("the kernel has no BTF")?;
        let btf =
            object.fixup_and_sanitize_btf(features)?.context("the object has no BTF")?.to_bytes();
        let (maps, sections): (Vec<_>, _) =
            (object.maps.drain().collect(), object.functions.keys().map(|it| it.0).collect());
        object.relocate_maps(
            maps.iter().zip(0..).map(|((name, map), place)| (name.as_str(), place, map)),
            &sections,
        )?;
        object.relocate_calls(&sections)?;
        Ok(Self { object, maps, btf })
    }

    /// A hook's program and its functions. With no compiled code, it hands every frame to the agent.
    pub(super) fn link(
        &self,
        hook: Hook,
        compiled: Option<&Compiled>,
        traits: Traits,
        fd_of: &mut dyn FnMut(&MapName) -> Result<RawFd>,
    ) -> Result<(Vec<Instruction>, Vec<bpf_func_info>)> {
        let kind = if traits.has(Traits::USES_PATHS) { "paths" } else { "p4" };
        let mut parts = self.parts(&format!("arppath_{kind}_{hook}"))?;
        let types: HashMap<_, _> = parts.iter().map(|it| it.type_id).zip(0..).collect();
        let named = |name: &str| {
            let type_id = self
                .object
                .functions
                .values()
                .find(|it| it.name == name)
                .and_then(|it| Some(it.func_info.func_info.first()?.type_id));
            type_id
                .and_then(|it| types.get(&it).copied())
                .with_context(|| format!("the object lacks {name}"))
        };
        let own = |name: &str| named(&format!("arppath_{hook}_{name}"));
        let unused = OPTIONAL
            .iter()
            .filter(|it| !traits.has(it.0))
            .flat_map(|it| it.1)
            .chain(compiled.is_none().then_some(&"step"));
        for place in unused.filter_map(|name| own(name).ok()) {
            let [clear, exit] =
                [0xb7, 0x95].map(|code| Instruction { code, ..Instruction::default() });
            (parts[place].instructions, parts[place].references) = (vec![clear, exit], Vec::new());
        }
        if let Some(compiled) = compiled {
            let (first_callback, callback_type) = (parts.len(), callback_type(&parts)?);
            let resolve = |symbol| {
                let declared = |name: &str| Reference::Map(MapName::Declared(name.into()));
                Ok(match symbol {
                    Symbol::Desk => (MAP, declared("P4_DESK")),
                    Symbol::Memory => (MAP_VALUE, declared("P4_MEMORY")),
                    Symbol::Probes => (MAP_VALUE, Reference::Map(MapName::Probes)),
                    Symbol::Shelf(shelf) => (MAP, Reference::Map(MapName::Shelf(shelf))),
                    Symbol::Hash => (CALLEE, Reference::Function(named("arppath_hash")?)),
                    Symbol::Meter => (CALLEE, Reference::Function(named("arppath_meter")?)),
                    Symbol::Callback(place) => {
                        (FUNCTION, Reference::Function(first_callback + place))
                    }
                })
            };
            for (place, function) in
                [(own("front")?, &compiled.front), (own("back")?, &compiled.back)]
            {
                parts[place] = Part::of(function, parts[place].type_id, resolve)?;
            }
            for function in &compiled.callbacks {
                parts.push(Part::of(function, callback_type, resolve)?);
            }
        }
        let (mut instructions, functions) = join(&parts, fd_of)?;
        write_traits(&mut instructions, traits);
        Ok((instructions, functions))
    }

    fn parts(&self, name: &str) -> Result<Vec<Part>> {
        let program = self.object.programs.get(name);
        let whole = program
            .and_then(|it| self.object.functions.get(&it.function_key()))
            .context("the object lacks a program")?;
        let mut infos = whole.func_info.func_info.clone();
        infos.sort_by_key(|it| it.insn_off);
        let starts: Vec<_> =
            infos.iter().map(|it| it.insn_off as usize).chain([whole.instructions.len()]).collect();
        let reference = |at: usize, it: &bpf_insn| match (it.code, it.src_reg()) {
            (CALL, CALLEE) | (LOAD_WIDE, FUNCTION) => {
                let callee = starts.binary_search(&(at + 1).wrapping_add_signed(it.imm as isize));
                Some(callee.ok().map(Reference::Function))
            }
            (LOAD_WIDE, MAP | MAP_VALUE) => Some(
                self.maps
                    .get(it.imm as usize)
                    .map(|it| Reference::Map(MapName::Declared(it.0.clone()))),
            ),
            _ => None,
        };
        let part = |(info, ends): (&bpf_func_info, &[usize])| {
            let own = &whole.instructions[ends[0]..ends[1]];
            let plain = |it: &bpf_insn| Instruction {
                code: it.code,
                registers: it.dst_reg() | (it.src_reg() << 4),
                offset: it.off,
                immediate: it.imm,
            };
            let references = own
                .iter()
                .enumerate()
                .filter_map(|(at, it)| Some(reference(ends[0] + at, it)?.map(|it| (at, it))));
            let references =
                references.collect::<Option<_>>().context("the object refers to what it lacks")?;
            Ok(Part {
                type_id: info.type_id,
                instructions: own.iter().map(plain).collect(),
                references,
            })
        };
        infos.iter().zip(starts.windows(2)).map(part).collect()
    }
}

impl Part {
    fn of(
        function: &Function,
        type_id: u32,
        resolve: impl Fn(Symbol) -> Result<(u8, Reference)>,
    ) -> Result<Self> {
        let mut part =
            Self { type_id, instructions: function.instructions.clone(), references: Vec::new() };
        for &(at, symbol) in &function.symbols {
            let (source, reference) = resolve(symbol)?;
            part.instructions[at].registers |= source << 4;
            part.references.push((at, reference));
        }
        Ok(part)
    }
}

/// The verifier wants a type for each function, and that of any loop's body serves for another's.
fn callback_type(parts: &[Part]) -> Result<u32> {
    let mut references = parts
        .iter()
        .flat_map(|part| part.references.iter().map(|(at, it)| (part.instructions[*at].code, it)));
    let found = references.find_map(|it| {
        if let (LOAD_WIDE, &Reference::Function(place)) = it {
            Some(parts[place].type_id)
        } else {
            None
        }
    });
    found.context("the object has no loop")
}

/// Lays out the first part, and all that it leads to.
fn join(
    parts: &[Part],
    fd_of: &mut dyn FnMut(&MapName) -> Result<RawFd>,
) -> Result<(Vec<Instruction>, Vec<bpf_func_info>)> {
    let (mut all, mut functions) = (Vec::new(), Vec::new());
    let (mut order, mut starts, mut end) =
        (vec![0], HashMap::from([(0, 0)]), parts[0].instructions.len());
    while let Some(part) = order.get(functions.len()).map(|&place| &parts[place]) {
        let start = all.len();
        functions.push(bpf_func_info { insn_off: start as u32, type_id: part.type_id });
        all.extend_from_slice(&part.instructions);
        for (at, reference) in &part.references {
            all[start + at].immediate = match *reference {
                Reference::Map(ref name) => fd_of(name)?,
                Reference::Function(place) => {
                    let callee = *starts.entry(place).or_insert_with(|| {
                        order.push(place);
                        end += parts[place].instructions.len();
                        end - parts[place].instructions.len()
                    });
                    callee as i32 - (start + at + 1) as i32
                }
            };
        }
    }
    Ok((all, functions))
}

fn write_traits(instructions: &mut [Instruction], traits: Traits) {
    let halves = |bits: u64| [bits as i32, (bits >> 32) as i32];
    for at in 1..instructions.len() {
        let [first, second] = [at - 1, at].map(|it| instructions[it]);
        if first.code == LOAD_WIDE
            && [first.immediate, second.immediate] == halves(Traits::PLACEHOLDER)
        {
            [instructions[at - 1].immediate, instructions[at].immediate] = halves(traits.0);
        }
    }
}
