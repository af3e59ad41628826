//! gNMI, over whatever tree the [`Device`] has. Every update is one leaf with its whole path.

mod path;
mod subscribe;

use std::sync::Arc;
use std::time::SystemTime;

use serde_json::Value;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Streaming};

pub use self::path::{Container, Path};
use crate::proto::gnmi::g_nmi_server::GNmi;
use crate::proto::gnmi::typed_value::Value as Typed;
use crate::proto::gnmi::update_result::Operation;
use crate::proto::gnmi::{self as proto, Encoding};
use crate::{Device, Result, Status};

const VERSION: &str = "0.10.0";
const ENCODINGS: [Encoding; 3] = [Encoding::Json, Encoding::JsonIetf, Encoding::Proto];
/// How many leaves a Get may return, and a subscription remember.
const MAX_LEAVES: usize = 32_768;
/// How many paths a request may have.
const MAX_PATHS: usize = 1024;

type Leaf = (Path, Value);

#[derive(Clone)]
pub(crate) struct Service(pub(crate) Arc<dyn Device>);

fn check(encoding: Encoding, paths: usize) -> Result {
    if !ENCODINGS.contains(&encoding) {
        Err(Status::unimplemented("the encodings are JSON, JSON_IETF and PROTO"))
    } else if paths > MAX_PATHS {
        Err(Status::resource_exhausted(format!("a request may have {MAX_PATHS} paths")))
    } else {
        Ok(())
    }
}

fn too_many() -> Status {
    Status::resource_exhausted(format!(
        "that is over {MAX_LEAVES} leaves; subscribe to them, ONCE or by SAMPLE"
    ))
}

fn timestamp() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64)
}

/// The prefix of an answer, which has only the request's target.
fn target(prefix: Option<&proto::Path>) -> Option<proto::Path> {
    prefix
        .filter(|it| !it.target.is_empty())
        .map(|it| proto::Path { target: it.target.clone(), ..Default::default() })
}

/// The message for a leaf.
pub(crate) fn update((path, value): Leaf) -> proto::Update {
    let typed = match value {
        Value::Bool(value) => Typed::BoolVal(value),
        Value::String(text) => Typed::StringVal(text),
        other => {
            other.as_u64().map_or_else(|| Typed::JsonVal(other.to_string().into()), Typed::UintVal)
        }
    };
    proto::Update { path: Some(path.into()), val: Some(proto::TypedValue { value: Some(typed) }) }
}

/// The inverse of [`update`].
pub(crate) fn leaf(prefix: Option<&proto::Path>, update: &proto::Update) -> Result<Leaf> {
    let path = Path::of(prefix, update.path.as_ref());
    let value = match update.val.clone().and_then(|it| it.value) {
        Some(Typed::StringVal(text)) => Some(text.into()),
        Some(Typed::IntVal(number)) => Some(number.into()),
        Some(Typed::UintVal(number)) => Some(number.into()),
        Some(Typed::BoolVal(value)) => Some(value.into()),
        Some(Typed::JsonVal(json) | Typed::JsonIetfVal(json)) => serde_json::from_slice(&json).ok(),
        None => None,
    };
    let value = value.ok_or_else(|| {
        Status::invalid_argument(format!("{path} needs a string, an integer or JSON"))
    })?;
    Ok((path, value))
}

impl Service {
    /// A page of the leaves that a pattern selects, and the number of the next.
    async fn page(&self, pattern: &Path, page: u32) -> Result<(Vec<Leaf>, Option<u32>)> {
        tokio::task::yield_now().await;
        let (containers, next) = self.0.read(pattern, page).await?;
        let leaves = containers
            .into_iter()
            .filter(|it| pattern.reaches(&it.path))
            .flat_map(Container::into_leaves);
        Ok((leaves.filter(|(path, _)| pattern.selects(path)).collect(), next))
    }

    async fn leaves(&self, pattern: &Path, room: usize) -> Result<Vec<Leaf>> {
        let (mut leaves, mut next) = (Vec::new(), Some(0));
        while let Some(page) = next {
            let found;
            (found, next) = self.page(pattern, page).await?;
            leaves.extend(found);
            if leaves.len() > room {
                return Err(too_many());
            }
        }
        Ok(leaves)
    }
}

#[tonic::async_trait]
impl GNmi for Service {
    type SubscribeStream = ReceiverStream<Result<proto::SubscribeResponse>>;

    async fn capabilities(
        &self,
        _: Request<proto::CapabilityRequest>,
    ) -> Result<Response<proto::CapabilityResponse>> {
        let model = |name: &str, organization: &str, version: &str| proto::ModelData {
            name: name.into(),
            organization: organization.into(),
            version: version.into(),
        };
        Ok(Response::new(proto::CapabilityResponse {
            supported_models: vec![
                model("openconfig-interfaces", "OpenConfig working group", "3.0.0"),
                model("arppath", "arppath", "1"),
            ],
            supported_encodings: ENCODINGS.map(i32::from).into(),
            g_nmi_version: VERSION.into(),
        }))
    }

    async fn get(
        &self,
        request: Request<proto::GetRequest>,
    ) -> Result<Response<proto::GetResponse>> {
        let (request, mut notification, mut room) = (request.into_inner(), Vec::new(), MAX_LEAVES);
        check(request.encoding(), request.path.len())?;
        let prefix = request.prefix.as_ref();
        for path in request.path.iter().map(Some).chain(request.path.is_empty().then_some(None)) {
            let pattern = Path::of(prefix, path);
            let leaves = self.leaves(&pattern, room).await?;
            // A list may be empty, but one item must be there.
            if leaves.is_empty()
                && pattern.0.iter().flat_map(|it| it.key.values()).any(|key| key != "*")
            {
                return Err(Status::not_found(format!("there is nothing at {pattern}")));
            }
            room -= leaves.len();
            let update = leaves.into_iter().map(update).collect();
            notification.push(proto::Notification {
                timestamp: timestamp(),
                prefix: target(prefix),
                update,
                delete: Vec::new(),
            });
        }
        Ok(proto::GetResponse { notification }.into())
    }

    async fn set(
        &self,
        request: Request<proto::SetRequest>,
    ) -> Result<Response<proto::SetResponse>> {
        let proto::SetRequest { prefix, delete, replace, update, union_replace } =
            request.into_inner();
        check(Encoding::Json, delete.len() + replace.len() + update.len())?;
        if !union_replace.is_empty() {
            return Err(Status::unimplemented("there is no union_replace"));
        }
        let result = |op: Operation, path| proto::UpdateResult { path, op: op.into() };
        let mut changes: Vec<_> =
            delete.iter().map(|path| (Path::of(prefix.as_ref(), Some(path)), None)).collect();
        let mut response: Vec<_> =
            delete.into_iter().map(|path| result(Operation::Delete, Some(path))).collect();
        for (op, updates) in [(Operation::Replace, replace), (Operation::Update, update)] {
            for update in updates {
                match leaf(prefix.as_ref(), &update)? {
                    (path, object @ Value::Object(_)) => changes.extend(
                        Container::new(path, object)
                            .into_leaves()
                            .map(|(path, value)| (path, Some(value))),
                    ),
                    (path, value) => changes.push((path, Some(value))),
                }
                response.push(result(op, update.path));
            }
        }
        self.0.write(changes).await?;
        Ok(proto::SetResponse { prefix, response, timestamp: timestamp() }.into())
    }

    async fn subscribe(
        &self,
        request: Request<Streaming<proto::SubscribeRequest>>,
    ) -> Result<Response<Self::SubscribeStream>> {
        let (out, responses) = mpsc::channel(1);
        tokio::spawn(subscribe::serve(self.clone(), request.into_inner(), out));
        Ok(ReceiverStream::new(responses).into())
    }
}
