//! A pinned switch's program and tables, for its next agent.
//!
//! The file's first line has the program, and each further one a [`Change`]. So a change costs one
//! line, and the file is written anew only when most of its lines are outdated.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use arppath_grpc::program::Installation;
use arppath_p4::State;
use arppath_p4::state::Change;
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Head {
    version: u32,
    /// The JSON that the configuration had, which a controller may have replaced.
    configured: Option<String>,
    program: String,
    /// In hexadecimal.
    p4info: Option<String>,
    cookie: Option<u64>,
}

pub(super) struct Book {
    path: PathBuf,
    head: String,
    file: File,
    /// How many more changes it takes before it is written anew.
    room: usize,
}

fn lines(changes: &[Change]) -> Result<String> {
    changes.iter().map(|it| Ok(serde_json::to_string(it)? + "\n")).collect()
}

impl Book {
    /// What an earlier agent has left, unless the configuration's program has changed since.
    pub(super) fn read(
        path: &Path,
        configured: Option<&str>,
        now: u64,
    ) -> Result<Option<Installation>> {
        let text = match fs::read_to_string(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text?,
        };
        // An agent that died while it wrote has left half a line.
        let mut lines = text.split_inclusive('\n').filter(|it| it.ends_with('\n'));
        let first: serde_json::Value = serde_json::from_str(lines.next().unwrap_or_default())?;
        ensure!(
            first["version"] == VERSION,
            "it has version {}, and this arppath reads {VERSION}",
            first["version"]
        );
        let head: Head = serde_json::from_value(first)?;
        if head.configured.as_deref() != configured {
            return Ok(None);
        }
        let info = head.p4info.map(hex::decode).transpose()?;
        let installation = Installation::new(&head.program, info.as_deref(), head.cookie, now)
            .map_err(|why| anyhow!(why))?;
        for line in lines {
            installation.state().apply(serde_json::from_str(line)?, now)?;
        }
        Ok(Some(installation))
    }

    /// Replaces the file, and has the program's state note its changes from now on.
    pub(super) fn create(
        path: &Path,
        configured: Option<&str>,
        installation: &Installation,
    ) -> Result<Self> {
        let ((info, cookie), program) =
            (installation.description(), installation.program().source.clone());
        let head = Head {
            version: VERSION,
            configured: configured.map(String::from),
            program,
            p4info: info.map(hex::encode),
            cookie,
        };
        Self::write(path, serde_json::to_string(&head)?, &mut installation.state())
    }

    fn write(path: &Path, head: String, state: &mut State) -> Result<Self> {
        let (draft, changes) = (path.with_added_extension("draft"), state.changes());
        state.take_changes();
        let mut file =
            File::create(&draft).with_context(|| format!("cannot write {}", draft.display()))?;
        write!(file, "{head}\n{}", lines(&changes)?)
            .and_then(|()| fs::rename(&draft, path))
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path: path.into(), head, file, room: changes.len() + 1024 })
    }

    /// Adds the changes since the last call.
    pub(super) fn update(&mut self, state: &mut State) -> Result<()> {
        let changes = state.take_changes();
        // After a failure the file lacks some, and so has no room until it is whole again.
        match std::mem::take(&mut self.room).checked_sub(changes.len()).filter(|&it| it > 0) {
            Some(room) => {
                self.file
                    .write_all(lines(&changes)?.as_bytes())
                    .with_context(|| format!("cannot write {}", self.path.display()))?;
                self.room = room;
            }
            None => *self = Self::write(&self.path, self.head.clone(), state)?,
        }
        Ok(())
    }
}
