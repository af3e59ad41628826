//! What one switch really has, and bringing that up to what it should have.
//!
//! Nothing enters the mirror but what was read from the switch. The switch's revision of its rules
//! says whether anyone else has changed them since, so they are seldom all read.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arppath_grpc::gnmi::Path;
use arppath_grpc::proto::p4::v1::TableEntry;
use arppath_grpc::proto::p4::v1::update::Type;
use arppath_grpc::{Client, Code, Result, Status};
use arppath_rules::Pipeline;

use super::claims::{Claim, Claims, precedence};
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

struct Change {
    kind: Type,
    claim: Claim,
}

/// What was read from the switch.
#[derive(Default)]
struct Reading {
    revision: Option<u64>,
    pipeline: Option<Pipeline>,
    /// Each entry, with its owner if it is ours.
    held: HashMap<Slot, (Option<Owner>, Arc<Entry>)>,
    /// The entries that are not ours.
    others: Vec<Arc<Entry>>,
}

pub(super) struct Mirror<'a> {
    client: &'a Client,
    reading: Reading,
    claims: Claims,
    /// The slots in which the claims and the reading may differ.
    unsettled: HashSet<Slot>,
    /// For each settled slot that someone else's entry overrules, that entry's priority.
    defeats: HashMap<Slot, u32>,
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

impl Reading {
    fn hold(&mut self, message: TableEntry) {
        let (owner, entry) = (Owner::of(&message), Entry::new(message));
        // A filter with no match reads all the entries of its priority, so one may come again.
        let is_new = self.held.insert(entry.slot.clone(), (owner, entry.clone())).is_none();
        self.others.extend((is_new && owner.is_none()).then_some(entry));
    }

    /// What a slot needs, if `claim` is to have it.
    fn change(&self, slot: &Slot, claim: Option<&Claim>) -> Option<Change> {
        let (kind, claim) = match (self.held.get(slot), claim) {
            // Someone else's entry serves as well as ours, if it is the same.
            (Some((owner, entry)), Some(claim))
                if entry.is_same(&claim.1) && owner.is_none_or(|it| it == claim.0) =>
            {
                return None;
            }
            (Some((Some(_), _)), Some(claim)) => (Type::Modify, claim.clone()),
            (_, Some(claim)) => (Type::Insert, claim.clone()),
            (Some((Some(owner), entry)), None) => (Type::Delete, (*owner, entry.clone())),
            (_, None) => return None,
        };
        Some(Change { kind, claim })
    }
}

impl<'a> Mirror<'a> {
    pub(super) fn new(client: &'a Client) -> Self {
        let (reading, claims, unsettled, defeats, refusals) = Default::default();
        Self { client, reading, claims, unsettled, defeats, refusals }
    }

    /// Writes what the switch lacks, and reads it back.
    pub(super) async fn reconcile(&mut self, wanted: Wanted) -> Result<Standing> {
        self.unsettled.extend(self.claims.update(&wanted));
        self.refresh().await?;
        let mut refusal = "another client has changed it".to_owned();
        if let Some(pipeline) = wanted.pipeline.filter(|&it| Some(it) != self.reading.pipeline) {
            match self.client.set_pipeline(pipeline).await {
                Err(status) if is_fatal(&status) => return Err(status),
                Err(status) => refusal = status.message().into(),
                Ok(()) => self.refresh().await?,
            }
        }
        let changes = self.changes(&wanted);
        let makes_room =
            changes.iter().any(|it| it.kind == Type::Delete && self.refusal(it).is_none());
        self.refusals.retain(|_, (_, at, _)| !makes_room && at.elapsed() < RETRY_PAUSE);
        let due: Vec<_> = changes.iter().filter(|it| self.refusal(it).is_none()).collect();
        for batch in due.chunks(BATCH) {
            self.write(batch).await?;
        }
        let (unmade, pipeline) = (self.changes(&wanted), self.reading.pipeline);
        Ok(Standing {
            pipeline,
            pipeline_failure: wanted.pipeline.filter(|&it| Some(it) != pipeline).map(|_| refusal),
            failures: self.failures(&unmade).chain(wanted.failures).collect(),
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
        if revision.is_some() && revision == self.reading.revision {
            return Ok(());
        }
        let pipeline = Some(self.client.pipeline().await?);
        let entries = self.client.read([TableEntry::default()]).await?;
        // Only while we are the primary is it sure that those came from no saved pipeline.
        self.client.write([]).await?;
        self.reading = Reading { revision, pipeline, ..Reading::default() };
        entries.into_iter().for_each(|entry| self.reading.hold(entry));
        self.unsettled.extend(self.claims.slots().chain(self.reading.held.keys()).cloned());
        self.refusals.clear();
        Ok(())
    }

    async fn write(&mut self, batch: &[&Change]) -> Result {
        let update =
            |Change { kind, claim: (owner, entry) }: &Change| (*kind, entry.message_for(*owner));
        let updates: Vec<_> = batch.iter().copied().map(update).collect();
        let outcomes = match self.client.write_each(updates.into_iter()).await {
            Err(status) if is_fatal(&status) => return Err(status),
            outcomes => outcomes.unwrap_or_else(|status| vec![Err(status); batch.len()]),
        };
        let results: Vec<_> = batch.iter().map(|it| &it.claim.1).zip(outcomes).collect();
        let taken: Vec<_> = results.iter().filter(|it| it.1.is_ok()).map(|it| it.0).collect();
        self.read_back(&taken).await?;
        for (entry, outcome) in results {
            if let Err(status) = outcome {
                let refusal = (entry.clone(), Instant::now(), status.message().into());
                self.refusals.insert(entry.slot.clone(), refusal);
            }
        }
        Ok(())
    }

    /// Reads the slots that one write has changed, or everything if that was not the only change.
    async fn read_back(&mut self, taken: &[&Arc<Entry>]) -> Result {
        let keys: Vec<_> = taken.iter().map(|it| it.key()).collect();
        let (found, before) = (self.client.read(keys).await?, self.reading.revision);
        match self.read_revision().await? {
            now @ Some(_) if now == before.map(|it| it + u64::from(!taken.is_empty())) => {
                taken.iter().for_each(|it| drop(self.reading.held.remove(&it.slot)));
                found.into_iter().for_each(|entry| self.reading.hold(entry));
                self.reading.revision = now;
                Ok(())
            }
            now @ Some(_) if now == before => {
                Err(Status::aborted("it took a write, and its rules did not change"))
            }
            _ => self.refresh().await,
        }
    }

    fn refusal(&self, Change { claim: (_, wanted), .. }: &Change) -> Option<&str> {
        let (entry, _, why) = self.refusals.get(&wanted.slot)?;
        entry.is_same(wanted).then_some(why)
    }

    /// Settles the slots that it can, and gives what the others need. Deletions come first, to make room.
    fn changes(&mut self, wanted: &Wanted) -> Vec<Change> {
        let mut changes = Vec::new();
        self.unsettled.retain(|slot| {
            let claim = self.claims.winner(slot);
            let change = self.reading.change(slot, claim);
            let rule = claim.filter(|it| change.is_none() && matches!(it.0, Owner::Rule(_)));
            match rule
                .and_then(|it| self.reading.others.iter().find_map(|other| it.1.defeat_by(other)))
            {
                Some(priority) => self.defeats.insert(slot.clone(), priority),
                None => self.defeats.remove(slot),
            };
            change.map(|it| changes.push(it)).is_some()
        });
        changes.retain(|it| !wanted.keeps(it.claim.0));
        changes.sort_by_key(|it| (it.kind != Type::Delete, precedence(&it.claim)));
        changes
    }

    fn failures(&self, unmade: &[Change]) -> impl Iterator<Item = (Owner, String)> {
        let defeated = self.defeats.iter().flat_map(|(slot, priority)| {
            let why = format!(
                "a rule of the switch's own, with priority {priority}, overrules it for some frames"
            );
            self.claims.owners(slot).map(move |owner| (owner, why.clone()))
        });
        let refused = unmade.iter().flat_map(|change @ Change { claim: (owner, entry), .. }| {
            let why = self.refusal(change).unwrap_or("another client has changed its entry");
            self.claims.owners(&entry.slot).chain([*owner]).map(move |owner| (owner, why.into()))
        });
        defeated.chain(refused)
    }
}
