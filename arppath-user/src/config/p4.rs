//! The files of a user's P4 program.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use arppath_grpc::program::{Installation, read_p4info};
use arppath_p4::Program;
use arppath_text as text;

const MAX_P4INFO_LEN: u64 = 8 << 20;

/// A program and any P4Info, which are yet to be checked.
#[derive(Clone, Debug)]
pub(crate) struct P4 {
    path: PathBuf,
    pub(crate) json: Arc<str>,
    info: Option<Arc<[u8]>>,
}

impl P4 {
    pub(crate) fn read(program: Option<PathBuf>, info: Option<PathBuf>) -> Result<Option<Self>> {
        let Some(path) = program else {
            ensure!(info.is_none(), "--p4info describes a program; give that with --p4");
            return Ok(None);
        };
        if path.extension().is_some_and(|it| it == "p4") {
            bail!(
                "{0} is P4 source; compile it with: p4c --target bmv2 --arch v1model {0}",
                path.display()
            );
        }
        let json = text::read(&path, Program::MAX_LEN as u64)?.into();
        Ok(Some(Self { path, json, info: info.as_deref().map(read_info).transpose()? }))
    }

    /// Checks the two, and gives the program with its first tables.
    pub(crate) fn installation(&self, now: u64) -> Result<Installation> {
        Installation::new(&self.json, self.info.as_deref(), None, now)
            .map_err(|why| anyhow!("{}: {why}", self.path.display()))
    }
}

fn read_info(path: &Path) -> Result<Arc<[u8]>> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_P4INFO_LEN + 1).read_to_end(&mut bytes));
    let len = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(len as u64 <= MAX_P4INFO_LEN, "{} is larger than the limit of 8 MiB", path.display());
    Ok(read_p4info(&bytes).map_err(|why| anyhow!("{}: {why}", path.display()))?.into())
}
