//! The bodies of targets in `tests/fuzz`. An input has a call on each line: a word, and then the
//! request in protobuf's text format. A line that is neither is passed over.

use std::sync::{Arc, LazyLock, Mutex};

use arppath_common::rules::RuleMemory;
use arppath_common::{Counters, Numbering, PortId};
use arppath_rules::{Pipeline, Rules};
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage};
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio_stream::StreamExt;
use tonic::Request;

use crate::gnmi::{Branch, Container, Path};
use crate::p4::{Sessions, narrow, p4info};
use crate::proto::gnmi::g_nmi_server::GNmi;
use crate::proto::p4::v1::stream_message_request::Update;
use crate::proto::p4::v1::write_request::Atomicity;
use crate::proto::{DESCRIPTORS, gnmi, p4::v1 as p4};
use crate::runtime::Runtime;
use crate::tree::schema::{Access, Schema};
use crate::wire::recast;
use crate::wire::v1::p4_runtime_server::P4Runtime;
use crate::{Destination, Device, Result};

/// The leaves that one Set has the switch set or delete.
pub type Changes = Vec<(Path, Option<Value>)>;

/// Filters for all that a client can write and read back, with each thing ahead of what uses it.
const EVERYTHING: &str = "entities { action_profile_member {} } \
    entities { action_profile_group {} } entities { packet_replication_engine_entry {} } \
    entities { table_entry { meter_config {} counter_data {} } }";

/// A switch in memory. Each list of its tree has one item.
#[derive(Default)]
struct Mock {
    rules: Mutex<Arc<Rules>>,
    /// The last draft that was not put in force.
    withdrawn: Mutex<Option<Rules>>,
    schema: Vec<Branch>,
    sets: Mutex<Vec<Changes>>,
    events: watch::Sender<()>,
}

#[tonic::async_trait]
impl Device for Mock {
    fn rules(&self) -> Arc<Rules> {
        self.rules.lock().unwrap().clone()
    }

    fn rule_memory(&self) -> Option<&RuleMemory> {
        None
    }

    fn change_rules(&self, edit: &mut dyn FnMut(&mut Rules) -> bool) -> Result {
        let mut draft = Rules::clone(&self.rules());
        if edit(&mut draft) {
            *self.rules.lock().unwrap() = draft.into();
        } else {
            *self.withdrawn.lock().unwrap() = Some(draft);
        }
        Ok(())
    }

    fn numbering(&self) -> Numbering {
        let mut numbering = Numbering::default();
        numbering.set(PortId::new(9).unwrap(), 321);
        numbering
    }

    async fn counters(&self) -> Result<Box<Counters>> {
        Ok(Box::default())
    }

    async fn send(&self, _: Destination, _: Vec<u8>) -> Result {
        Ok(())
    }

    fn schema(&self) -> Vec<Branch> {
        self.schema.clone()
    }

    async fn read(&self, pattern: &Path, _: u32) -> Result<(Vec<Container>, Option<u32>)> {
        let branch = self.schema.iter().find(|it| it.path.names() == pattern.names()).unwrap();
        let mut path = branch.path.clone();
        path.0.iter_mut().flat_map(|it| it.key.values_mut()).for_each(|it| *it = "1".into());
        let leaves = branch.leaves.iter().map(|it| (it.name.clone(), json!(1))).collect();
        Ok((vec![Container { path, leaves }], None))
    }

    async fn write(&self, changes: Changes) -> Result {
        self.sets.lock().unwrap().push(changes);
        Ok(())
    }

    fn watch(&self) -> watch::Receiver<()> {
        self.events.subscribe()
    }
}

fn calls(input: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    input.split(|&byte| byte == b'\n').filter_map(|line| str::from_utf8(line).ok()?.split_once(' '))
}

fn message<T: Message + Default>(name: &str, text: &str) -> Option<T> {
    static POOL: LazyLock<DescriptorPool> =
        LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).unwrap());
    let descriptor = POOL.get_message_by_name(name).unwrap();
    DynamicMessage::parse_text_format(descriptor, text).ok()?.transcode_to().ok()
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

/// Plays `get` and `set`, and gives the Sets that reached the switch. A Get has only leaves that were
/// asked for, and a Set only leaves that can be written.
pub fn gnmi(schema: Vec<Branch>, input: &[u8]) -> Vec<Changes> {
    let switch = Arc::new(Mock { schema: schema.clone(), ..Mock::default() });
    let (service, schema) = (crate::gnmi::Service::new(switch.clone()), Schema(schema));
    let get = async |request: gnmi::GetRequest| {
        let answer = service.get(Request::new(request.clone())).await.ok()?.into_inner();
        for (index, notification) in answer.notification.iter().enumerate() {
            let pattern = Path::of(request.prefix.as_ref(), request.path.get(index)).unwrap();
            for update in &notification.update {
                let (path, _) = crate::gnmi::leaf(None, update).unwrap();
                assert!(pattern.selects(&path), "{pattern} gave {path}");
            }
        }
        Some(())
    };
    let set = async |request: gnmi::SetRequest| {
        let before = switch.sets.lock().unwrap().len();
        let is_done = service.set(Request::new(request)).await.is_ok();
        assert_eq!(switch.sets.lock().unwrap().len(), before + usize::from(is_done));
        is_done.then_some(())
    };
    for (word, text) in calls(input) {
        block_on(async {
            match word {
                "get" => get(message("gnmi.GetRequest", text)?).await,
                "set" => set(message("gnmi.SetRequest", text)?).await,
                _ => None,
            }
        });
    }
    let sets = switch.sets.lock().unwrap().clone();
    for (path, value) in sets.iter().flatten() {
        assert!(schema.leaf(path).is_some_and(|it| it.access != Access::State), "{path}");
        assert!(value.is_none() || !path.has_wildcard(), "{path}");
    }
    sets
}

/// The primary controller of a switch of its own.
struct Primary {
    switch: Arc<Mock>,
    service: Runtime,
}

impl Primary {
    async fn new() -> Self {
        let switch = Arc::new(Mock::default());
        let service = Runtime::new(switch.clone(), None, Sessions::new(0, 255).into());
        let primary = Self { switch, service };
        let update =
            p4::MasterArbitrationUpdate { election_id: Some(narrow(1)), ..Default::default() };
        let request = p4::StreamMessageRequest { update: Some(Update::Arbitration(update)) };
        primary.stream(request).await.unwrap();
        primary
    }

    async fn call(&self, word: &str, text: &str) -> Option<()> {
        match word {
            "write" => self.write(message("p4.v1.WriteRequest", text)?).await.ok(),
            "read" => self.read(message("p4.v1.ReadRequest", text)?).await.ok().map(drop),
            "stream" => self.stream(message("p4.v1.StreamMessageRequest", text)?).await.ok(),
            _ => {
                let request = message("p4.v1.SetForwardingPipelineConfigRequest", text)?;
                self.push(word.parse().ok()?, request).await.ok()
            }
        }
    }

    async fn stream(&self, request: p4::StreamMessageRequest) -> Result {
        self.service.handle(0, recast(&request), &mpsc::channel(128).0).await
    }

    /// The request's P4Info, if it has one, is added to the pipeline's own.
    async fn push(
        &self,
        pipeline: Pipeline,
        mut request: p4::SetForwardingPipelineConfigRequest,
    ) -> Result {
        if let Some(config) = &mut request.config {
            let extra = config.p4info.take().unwrap_or_default().encode_to_vec();
            config.p4info.insert(p4info(pipeline)).merge(extra.as_slice()).unwrap();
        }
        request.election_id.get_or_insert(narrow(1));
        self.service.set_forwarding_pipeline_config(Request::new(recast(&request))).await.map(drop)
    }

    async fn write(&self, mut request: p4::WriteRequest) -> Result {
        request.election_id.get_or_insert(narrow(1));
        let is_atomic = request.atomicity() != Atomicity::ContinueOnError;
        let (is_whole, before) = (is_atomic || request.updates.len() == 1, self.switch.rules());
        *self.switch.withdrawn.lock().unwrap() = None;
        let outcome = self.service.write(Request::new(recast(&request))).await.map(drop);
        if outcome.is_err() && is_whole {
            assert!(Arc::ptr_eq(&before, &self.switch.rules()), "a refused write took effect");
        }
        // Had another update of the batch succeeded, this draft would be in force.
        if let Some(mut draft) = self.switch.withdrawn.lock().unwrap().take().filter(|_| !is_atomic)
        {
            draft.counts_misses = before.counts_misses;
            assert_eq!(format!("{draft:?}"), format!("{before:?}"));
        }
        outcome
    }

    async fn read(&self, request: p4::ReadRequest) -> Result<Vec<p4::Entity>> {
        let responses = self.service.read(Request::new(recast(&request))).await?.into_inner();
        let responses: Vec<_> = responses.collect::<Result<_>>().await?;
        Ok(responses.into_iter().flat_map(|it| it.entities).map(|it| recast(&it)).collect())
    }

    async fn everything(&self) -> Vec<p4::Entity> {
        self.read(message("p4.v1.ReadRequest", EVERYTHING).unwrap()).await.unwrap()
    }
}

/// Plays `write`, `read`, `stream`, and a pipeline's name to push it. Gives the rules, and how many
/// calls failed. A refused update changes nothing, and what is read can be written to another switch.
pub fn p4runtime(input: &[u8]) -> (Arc<Rules>, usize) {
    block_on(async {
        let (primary, copy, mut failed) = (Primary::new().await, Primary::new().await, 0);
        for (word, text) in calls(input) {
            failed += usize::from(primary.call(word, text).await.is_none());
        }
        let entities = primary.everything().await;
        let insert = |entity: &p4::Entity| p4::Update {
            r#type: p4::update::Type::Insert.into(),
            entity: Some(entity.clone()),
        };
        let updates = entities.iter().map(insert).collect();
        copy.write(p4::WriteRequest { updates, ..Default::default() }).await.unwrap();
        assert_eq!(copy.everything().await, entities);
        (primary.switch.rules(), failed)
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn every_call_of_the_seeds_succeeds() {
        for seed in fs::read_dir("../../tests/fuzz/seeds/p4runtime").unwrap().flatten() {
            assert_eq!(p4runtime(&fs::read(seed.path()).unwrap()).1, 0, "{seed:?}");
        }
    }
}
