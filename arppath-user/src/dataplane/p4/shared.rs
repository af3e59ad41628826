//! What a P4 program has in common with the switch's own programs.

use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use aya::maps::Map;

use super::bpf;
use crate::dataplane::Hook;

/// The switch's own maps, which each program shares, by name.
#[derive(Debug, Default)]
pub(crate) struct SharedMaps(pub(super) HashMap<String, OwnedFd>);

impl SharedMaps {
    pub(in crate::dataplane) fn of(ebpf: &aya::Ebpf) -> Result<Self> {
        let fd = |(name, map): (&str, &Map)| match map {
            Map::Array(it)
            | Map::PerCpuArray(it)
            | Map::HashMap(it)
            | Map::RingBuf(it)
            | Map::DevMap(it)
            | Map::XskMap(it)
            | Map::ProgramArray(it)
            | Map::ArrayOfMaps(it) => {
                Some(it.fd().as_fd().try_clone_to_owned().map(|fd| (name.to_owned(), fd)))
            }
            _ => None,
        };
        Ok(Self(
            ebpf.maps()
                .filter(|it| !it.0.starts_with('.'))
                .filter_map(fd)
                .collect::<Result<_, _>>()?,
        ))
    }

    /// Has frames on a hook go to this program.
    pub(super) fn lead_to(&self, hook: Hook, program: Option<&OwnedFd>) -> Result<()> {
        let gate = self
            .0
            .get(if hook == Hook::Xdp { "P4_XDP_GATE" } else { "P4_TC_GATE" })
            .context("the eBPF object lacks a gate")?;
        let program = program.map(|it| it.as_raw_fd().to_ne_bytes());
        Ok(bpf::Map::of_programs(gate.try_clone()?)
            .set(&[0; 4], program.as_ref().map(|it| &it[..]))?)
    }

    /// Lets go of any program.
    pub(crate) fn close_gates(&self) -> Result<()> {
        self.lead_to(Hook::Xdp, None).and_then(|()| self.lead_to(Hook::Tc, None))
    }
}
