//! What one switch really has, and bringing that up to what it should have.
//!
//! Nothing enters the mirror but what was read from the switch. The switch's revision of its rules
//! says whether anyone else has changed them since, so they are seldom all read.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arppath_grpc::gnmi::Path;
use arppath_grpc::proto::p4::v1::TableEntry;
use arppath_grpc::proto::p4::v1::update::Type;
use arppath_grpc::{Client, Code, Result, Status};
use arppath_rules::Pipeline;

use super::entry::{Entry, Owner, Slot};
use super::wanted::Wanted;

/// What a switch has refused is offered again after this long, or as soon as there may be room.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// Updates in one write, which reach the data plane in one step.
const BATCH: usize = 16_384;

/// How a switch stood when it was last read.
#[derive(Default)]
pub(super) struct Standing {
    pub(super) pipeline: Option<Pipeline>,
    /// Why it has another pipeline than is wanted.
    pub(super) pipeline_failure: Option<String>,
    /// Why frames do not obey each owner that they do not.
    pub(super) failures: HashMap<Owner, String>,
}

struct Held {
    /// None for someone else's entry.
    owner: Option<Owner>,
    entry: Arc<Entry>,
    /// The priority of someone else's entry that defeats it.
    defeat: OnceLock<Option<u32>>,
}

struct Change {
    kind: Type,
    owner: Owner,
    entry: Arc<Entry>,
}

pub(super) struct Mirror<'a> {
    client: &'a Client,
    revision: Option<u64>,
    pipeline: Option<Pipeline>,
    held: HashMap<Slot, Held>,
    /// The entries that are not ours.
    others: Vec<Arc<Entry>>,
    /// What was refused in each slot, when, and why.
    refusals: HashMap<Slot, (Arc<Entry>, Instant, String)>,
}

/// Whether a call failed for want of the switch, and was not just refused.
fn is_fatal(status: &Status) -> bool {
    !matches!(
        status.code(),
        Code::InvalidArgument | Code::ResourceExhausted | Code::Unimplemented | Code::Internal
    )
}

impl<'a> Mirror<'a> {
    pub(super) fn new(client: &'a Client) -> Self {
        let (held, others, refusals) = Default::default();
        Self { client, revision: None, pipeline: None, held, others, refusals }
    }

    /// Writes what the switch lacks, and reads it back.
    pub(super) async fn reconcile(&mut self, wanted: Wanted) -> Result<Standing> {
        self.refresh().await?;
        let mut refusal = "another client has changed it".to_owned();
        if let Some(pipeline) = wanted.pipeline.filter(|&it| Some(it) != self.pipeline) {
            match self.client.set_pipeline(pipeline).await {
                Err(status) if is_fatal(&status) => return Err(status),
                Err(status) => refusal = status.message().into(),
                Ok(()) => self.refresh().await?,
            }
        }
        let mut changes = self.changes(&wanted);
        let makes_room = |it: &Change| it.kind == Type::Delete && self.refusal(it).is_none();
        let is_roomier = changes.iter().any(makes_room);
        self.refusals.retain(|_, (_, at, _)| !is_roomier && at.elapsed() < RETRY_PAUSE);
        let due: Vec<_> = changes.iter().filter(|it| self.refusal(it).is_none()).collect();
        for batch in due.chunks(BATCH) {
            self.write(batch).await?;
        }
        if !due.is_empty() {
            changes = self.changes(&wanted);
        }
        Ok(Standing {
            pipeline: self.pipeline,
            pipeline_failure: wanted
                .pipeline
                .filter(|&it| Some(it) != self.pipeline)
                .map(|_| refusal),
            failures: self.failures(wanted, &changes),
        })
    }

    /// An older switch has none.
    async fn read_revision(&self) -> Result<Option<u64>> {
        match self.client.get(vec![Path::new("arppath/rulebook/revision")]).await {
            Err(status) if status.code() == Code::NotFound => Ok(None),
            leaves => Ok(leaves?.pop().and_then(|(_, value)| value.as_u64())),
        }
    }

    /// Reads everything, unless nothing has changed.
    async fn refresh(&mut self) -> Result {
        let revision = self.read_revision().await?;
        if revision.is_some() && revision == self.revision {
            return Ok(());
        }
        let (pipeline, entries) =
            (self.client.pipeline().await?, self.client.read([TableEntry::default()]).await?);
        // Only while we are the primary is it sure that those came from no saved pipeline.
        self.client.write([]).await?;
        *self = Self { revision, pipeline: Some(pipeline), ..Self::new(self.client) };
        entries.into_iter().for_each(|entry| self.hold(entry));
        Ok(())
    }

    fn hold(&mut self, message: TableEntry) {
        let (owner, entry) = (Owner::of(&message), Entry::new(message));
        // A filter with no match reads all the entries of its priority, so one may come again.
        if self.held.contains_key(&entry.slot) {
            return;
        } else if owner.is_none() {
            self.others.push(entry.clone());
        }
        self.held.insert(entry.slot.clone(), Held { owner, entry, defeat: OnceLock::new() });
    }

    async fn write(&mut self, batch: &[&Change]) -> Result {
        let updates = batch.iter().map(|it| (it.kind, it.entry.message_for(it.owner)));
        let outcomes = match self.client.write_each(updates.collect::<Vec<_>>().into_iter()).await {
            Err(status) if is_fatal(&status) => return Err(status),
            outcomes => outcomes.unwrap_or_else(|status| vec![Err(status); batch.len()]),
        };
        let taken: Vec<_> =
            batch.iter().zip(&outcomes).filter(|it| it.1.is_ok()).map(|it| it.0).collect();
        let keys: Vec<_> = taken.iter().map(|it| it.entry.key()).collect();
        let found = self.client.read(keys).await;
        let expected = self.revision.map(|it| it + u64::from(!taken.is_empty()));
        match (found, self.read_revision().await?) {
            (Ok(found), revision @ Some(_)) if revision == expected => {
                taken.iter().for_each(|it| drop(self.held.remove(&it.entry.slot)));
                found.into_iter().for_each(|entry| self.hold(entry));
                self.revision = revision;
            }
            (_, revision @ Some(_)) if revision == self.revision => {
                return Err(Status::aborted("it took a write, and its rules did not change"));
            }
            _ => self.refresh().await?,
        }
        for (change, outcome) in batch.iter().zip(outcomes) {
            if let Err(status) = outcome {
                let refusal = (change.entry.clone(), Instant::now(), status.message().into());
                self.refusals.insert(change.entry.slot.clone(), refusal);
            }
        }
        Ok(())
    }

    fn refusal(&self, change: &Change) -> Option<&str> {
        let (entry, _, why) = self.refusals.get(&change.entry.slot)?;
        entry.is_same(&change.entry).then_some(why)
    }

    /// Deletions come first, since they make room. Of two entries for one slot, the first has it.
    fn changes(&mut self, wanted: &Wanted) -> Vec<Change> {
        let (mut slots, mut changes) = (HashSet::with_capacity(wanted.entries.len()), Vec::new());
        for &(owner, ref entry) in wanted.entries.iter().filter(|it| slots.insert(&*it.1.slot)) {
            let kind = match self.held.get_mut(&entry.slot) {
                // Someone else's serves as well as ours, if it is the same.
                Some(held)
                    if held.entry.is_same(entry) && held.owner.is_none_or(|it| it == owner) =>
                {
                    held.entry.clone_from(entry);
                    continue;
                }
                Some(Held { owner: Some(_), .. }) => Type::Modify,
                _ => Type::Insert,
            };
            changes.push(Change { kind, owner, entry: entry.clone() });
        }
        let stale = self.held.iter().filter_map(|(slot, Held { owner, entry, .. })| {
            let owner = owner.filter(|&it| !slots.contains(&**slot) && !wanted.keeps(it))?;
            Some(Change { kind: Type::Delete, owner, entry: entry.clone() })
        });
        stale.chain(changes).collect()
    }

    /// `changes` are those that the switch still needs.
    fn failures(&self, wanted: Wanted, changes: &[Change]) -> HashMap<Owner, String> {
        let why = |change| self.refusal(change).unwrap_or("another client has changed its entry");
        let unmade: HashMap<_, _> = changes.iter().map(|it| (&it.entry.slot, why(it))).collect();
        let mut failures = wanted.failures;
        failures.extend(changes.iter().map(|it| (it.owner, why(it).into())));
        for (owner, entry) in
            wanted.entries.iter().filter(|_| !unmade.is_empty() || !self.others.is_empty())
        {
            let defeat = || {
                let held =
                    self.held.get(&entry.slot).filter(|_| matches!(owner, Owner::Rule(_)))?;
                let priority = (*held
                    .defeat
                    .get_or_init(|| self.others.iter().find_map(|it| held.entry.defeat_by(it))))?;
                Some(format!(
                    "a rule of the switch's own, with priority {priority}, overrules it for some frames"
                ))
            };
            failures.extend(
                unmade
                    .get(&entry.slot)
                    .map(|&it| it.into())
                    .or_else(defeat)
                    .map(|why| (*owner, why)),
            );
        }
        failures
    }
}
