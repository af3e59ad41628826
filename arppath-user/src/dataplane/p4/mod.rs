//! A user's P4 program in the kernel: its maps, and the programs that it is linked into.

mod bpf;
mod link;
mod maps;
mod shared;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, Result};
use arppath_p4::compile::Compiled;
use arppath_p4::state::Mirror;
use arppath_p4::{Memory, Program};
use arppath_v1model::Traits;
use aya::maps::MapData;
use aya_obj::generated::{BPF_F_XDP_HAS_FRAGS, bpf_attach_type, bpf_prog_type};

use self::link::Template;
use self::maps::Maps;
pub(crate) use self::shared::SharedMaps;
use super::{Hook, Ring};

const MEMORY_PIN: &str = "P4_MEMORY";

/// What to load a program for.
pub(crate) struct Purpose<'a> {
    pub(crate) has_xdp: bool,
    pub(crate) cpu_port: u16,
    /// A reason not to compile it.
    pub(crate) must_interpret: Option<&'a str>,
    /// The folder in which an earlier agent has pinned this program's memory.
    pub(crate) adopted: Option<&'a Path>,
}

/// A program that the kernel has taken, and that no frame meets yet.
pub(crate) struct Loaded {
    tc: OwnedFd,
    xdp: Option<OwnedFd>,
    memory_map: MapData,
    pub(crate) memory: Memory,
    /// The kernel's copy of the tables, or why the agent runs the program.
    pub(crate) mirror: Result<Option<Box<dyn Mirror>>, String>,
    pub(crate) ring: Option<Ring>,
}

impl Loaded {
    /// Compiles a program, and has it verified. If either fails, frames go to the agent instead.
    pub(crate) fn new(program: &Program, shared: &SharedMaps, purpose: &Purpose) -> Result<Self> {
        let template = Template::read().context("cannot read the eBPF object for P4")?;
        let load = |compiled: Result<&Compiled, String>| {
            Self::load(&template, program, compiled, shared, purpose)
        };
        let why = match purpose
            .must_interpret
            .map_or_else(|| Compiled::of(program), Err)
            .map(|it| load(Ok(&it)))
        {
            Ok(Ok(loaded)) => return Ok(loaded),
            Ok(Err(error)) => format!("{error:#}"),
            Err(why) => why.into(),
        };
        load(Err(why))
    }

    fn load(
        template: &Template,
        program: &Program,
        compiled: Result<&Compiled, String>,
        shared: &SharedMaps,
        purpose: &Purpose,
    ) -> Result<Self> {
        let traits =
            Traits(program.traits().0 | if compiled.is_ok() { 0 } else { Traits::IS_INTERPRETED })
                .with_cpu_port(purpose.cpu_port);
        let (btf, code) = (
            bpf::load_btf(&template.btf).context("the kernel refuses the object's BTF")?,
            compiled.as_ref().ok().copied(),
        );
        let pin = purpose.adopted.map(|folder| folder.join(MEMORY_PIN));
        let (memory_map, memory) = maps::memory(program.words(), pin.as_deref())?;
        let mut maps = Maps::new(
            template,
            shared,
            &memory_map,
            code.map(|it| &it.shelves),
            traits,
            purpose.has_xdp,
        );
        let mut load = |hook| {
            let (instructions, functions) =
                template.link(hook, code, traits, &mut |name| maps.fd(name))?;
            let (kind, attach_type, flags) = match hook {
                Hook::Xdp => (
                    bpf_prog_type::BPF_PROG_TYPE_XDP,
                    bpf_attach_type::BPF_XDP as u32,
                    BPF_F_XDP_HAS_FRAGS,
                ),
                Hook::Tc => (bpf_prog_type::BPF_PROG_TYPE_SCHED_CLS, 0, 0),
            };
            let (name, btf) = (&format!("arppath_p4_{hook}"), btf.as_fd());
            let loadable = bpf::Loadable {
                name,
                kind: kind as u32,
                attach_type,
                flags,
                instructions: &instructions,
                functions: &functions,
                btf,
            };
            bpf::load_program(&loadable).context("the kernel's verifier refuses it")
        };
        let (tc, xdp) = (load(Hook::Tc)?, purpose.has_xdp.then(|| load(Hook::Xdp)).transpose()?);
        let (ring, mirror) = maps.finish()?;
        Ok(Self { tc, xdp, memory_map, memory, mirror: compiled.map(|_| mirror), ring: Some(ring) })
    }

    /// Replaces whatever program the gates lead to. Each frame meets one or the other.
    pub(crate) fn open_gates(&self, shared: &SharedMaps) -> Result<()> {
        shared.lead_to(Hook::Tc, Some(&self.tc))?;
        shared.lead_to(Hook::Xdp, self.xdp.as_ref())
    }

    pub(crate) fn pin(&self, folder: &Path) -> Result<()> {
        Ok(self.memory_map.pin(folder.join(MEMORY_PIN))?)
    }

    pub(crate) fn unpin(folder: &Path) {
        // There may be none.
        let _ = std::fs::remove_file(folder.join(MEMORY_PIN));
    }
}
