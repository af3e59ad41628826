//! Subscriptions. A client that reads slowly is told less often, and nothing queues for it.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tonic::Streaming;

use super::{Leaf, MAX_LEAVES, Path, Service, check, target, timestamp, update};
use crate::proto::gnmi::subscribe_request::Request;
use crate::proto::gnmi::subscribe_response::Response;
use crate::proto::gnmi::subscription_list::Mode;
use crate::proto::gnmi::{self as proto, SubscriptionMode};
use crate::{Result, Status};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// Ports and settings are reported at once. Whatever else is watched for changes is read this often.
const CHANGE_INTERVAL: Duration = Duration::from_secs(1);
/// Leaves in one notification.
const CHUNK: usize = 4096;

type Out = mpsc::Sender<Result<proto::SubscribeResponse>>;

pub(super) async fn serve(
    service: Service,
    requests: Streaming<proto::SubscribeRequest>,
    out: Out,
) {
    let mut client = Client { service, out: &out, prefix: None };
    tokio::select! {
        outcome = client.serve(requests) => if let Err(status) = outcome {
            let _ = out.send(Err(status)).await;
        },
        () = out.closed() => {}
    }
}

struct Client<'a> {
    service: Service,
    out: &'a Out,
    prefix: Option<proto::Path>,
}

struct Watch {
    pattern: Path,
    interval: Duration,
    due: Instant,
    is_on_change: bool,
    /// What the client knows, if it wants only changes.
    known: Option<HashMap<Path, Value>>,
    /// How often it is told everything all the same, and when next.
    heartbeat: Option<(Duration, Instant)>,
}

impl Watch {
    fn new(list: &proto::SubscriptionList, subscription: &proto::Subscription) -> Result<Self> {
        let interval = |nanos| match Duration::from_nanos(nanos) {
            Duration::ZERO => Ok(None),
            interval if interval < SHORTEST_INTERVAL => {
                Err(Status::invalid_argument("the shortest interval is 100 ms"))
            }
            interval => Ok(Some(interval.min(LONGEST_INTERVAL))),
        };
        let is_stream = list.mode() == Mode::Stream;
        let is_on_change = is_stream && subscription.mode() != SubscriptionMode::Sample;
        Ok(Self {
            pattern: Path::of(list.prefix.as_ref(), subscription.path.as_ref()),
            interval: if is_on_change {
                CHANGE_INTERVAL
            } else {
                interval(subscription.sample_interval)?.unwrap_or(SHORTEST_INTERVAL)
            },
            due: Instant::now(),
            is_on_change,
            known: (is_on_change || (is_stream && subscription.suppress_redundant))
                .then(HashMap::new),
            heartbeat: interval(subscription.heartbeat_interval)?
                .map(|it| (it, Instant::now() + it)),
        })
    }
}

impl Client<'_> {
    async fn serve(&mut self, mut requests: Streaming<proto::SubscribeRequest>) -> Result {
        let Some(Request::Subscribe(list)) = requests.message().await?.and_then(|it| it.request)
        else {
            return Err(Status::invalid_argument("the first request must be a subscription list"));
        };
        check(list.encoding(), list.subscription.len())?;
        self.prefix = target(list.prefix.as_ref());
        let mut watches =
            list.subscription.iter().map(|it| Watch::new(&list, it)).collect::<Result<Vec<_>>>()?;
        let mut events = self.service.0.watch();
        self.synchronize(&mut watches, list.updates_only).await?;
        match list.mode() {
            Mode::Once => Ok(()),
            Mode::Poll => {
                while requests.message().await?.is_some() {
                    self.synchronize(&mut watches, list.updates_only).await?;
                }
                Ok(())
            }
            Mode::Stream => loop {
                let due = watches
                    .iter()
                    .map(|it| it.due)
                    .min()
                    .unwrap_or_else(|| Instant::now() + LONGEST_INTERVAL);
                let has_changed = tokio::select! {
                    () = sleep_until(due) => false,
                    Ok(()) = events.changed() => true,
                };
                for watch in watches
                    .iter_mut()
                    .filter(|it| it.due <= Instant::now() || (has_changed && it.is_on_change))
                {
                    self.report(watch, false).await?;
                }
            },
        }
    }

    async fn synchronize(&self, watches: &mut [Watch], is_silent: bool) -> Result {
        for watch in watches {
            self.report(watch, is_silent).await?;
        }
        self.send(Response::SyncResponse(true)).await
    }

    async fn report(&self, watch: &mut Watch, is_silent: bool) -> Result {
        let now = Instant::now();
        watch.due =
            now + watch.heartbeat.map_or(watch.interval, |(every, _)| every.min(watch.interval));
        let Some(known) = &mut watch.known else {
            let mut next = Some(0).filter(|_| !is_silent);
            while let Some(page) = next {
                let leaves;
                (leaves, next) = self.service.page(&watch.pattern, page).await?;
                self.notify(leaves, Vec::new()).await?;
            }
            return Ok(());
        };
        let is_beat = watch
            .heartbeat
            .as_mut()
            .filter(|(_, at)| *at <= now)
            .map(|(every, at)| *at = now + *every)
            .is_some();
        let mut leaves = self.service.leaves(&watch.pattern, MAX_LEAVES).await?;
        let mut gone = std::mem::replace(known, leaves.iter().cloned().collect());
        leaves.retain(|(path, value)| gone.remove(path).as_ref() != Some(value) || is_beat);
        if is_silent {
            Ok(())
        } else {
            self.notify(leaves, gone.into_keys().map(Into::into).collect()).await
        }
    }

    async fn notify(&self, leaves: Vec<Leaf>, mut delete: Vec<proto::Path>) -> Result {
        let mut updates = leaves.into_iter().map(update);
        while updates.len() > 0 || !delete.is_empty() {
            let (update, delete) = (
                updates.by_ref().take(CHUNK).collect(),
                delete.split_off(delete.len().saturating_sub(CHUNK)),
            );
            self.send(Response::Update(proto::Notification {
                timestamp: timestamp(),
                prefix: self.prefix.clone(),
                update,
                delete,
            }))
            .await?;
        }
        Ok(())
    }

    async fn send(&self, response: Response) -> Result {
        let sent = self.out.send(Ok(proto::SubscribeResponse { response: Some(response) })).await;
        sent.map_err(|_| Status::cancelled("the client has gone"))
    }
}
