//! The calls: who may make them, and where they go.

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Streaming};

use super::Runtime;
use super::batch::{check_batch, report};
use crate::p4::outbox;
use crate::proto::p4::v1 as public;
use crate::wire::recast;
use crate::wire::v1::get_forwarding_pipeline_config_request::ResponseType;
use crate::wire::v1::p4_runtime_server::P4Runtime;
use crate::wire::v1::write_request::Atomicity;
use crate::wire::v1::{self as p4, Entity};
use crate::{Result, Status};

const API_VERSION: &str = "1.4.1";
/// Entities in one response. With the most metadata, they stay within a client's usual 4 MiB.
const READ_CHUNK: usize = 512;

type Responses = mpsc::Sender<Result<p4::ReadResponse>>;

impl Runtime {
    async fn send_entities(&self, filters: &[Entity], out: &Responses) -> Result {
        if let Some((host, program)) = self.addressed() {
            program.check_info()?;
            return send_each(filters, |filter| program.read(filter, host.now()), out).await;
        }
        let filters: Vec<public::Entity> = filters.iter().map(recast).collect();
        let reader = self.built_in.reader(&filters).await?;
        let whole = |entity| recast(&public::Entity { entity: Some(entity) });
        send_each(&filters, |filter| Ok(reader(filter)?.into_iter().map(whole).collect()), out)
            .await
    }
}

/// Sends what each filter selects, a chunk at a time, and then says which of them failed.
async fn send_each<F: Sync>(
    filters: &[F],
    read: impl Fn(&F) -> Result<Vec<Entity>>,
    out: &Responses,
) -> Result {
    let mut outcomes = Vec::new();
    for filter in filters {
        let (found, outcome) =
            read(filter).map_or_else(|status| (Vec::new(), Err(status)), |found| (found, Ok(())));
        outcomes.push(outcome);
        let mut found = found.into_iter();
        while found.len() > 0 {
            let response = p4::ReadResponse { entities: found.by_ref().take(READ_CHUNK).collect() };
            out.send(Ok(response)).await.map_err(|_| Status::cancelled("the client has gone"))?;
        }
        tokio::task::yield_now().await;
    }
    report(&outcomes)
}

#[tonic::async_trait]
impl P4Runtime for Runtime {
    type StreamChannelStream = ReceiverStream<Result<p4::StreamMessageResponse>>;
    type ReadStream = ReceiverStream<Result<p4::ReadResponse>>;

    async fn capabilities(
        &self,
        _: Request<p4::CapabilitiesRequest>,
    ) -> Result<Response<p4::CapabilitiesResponse>> {
        Ok(p4::CapabilitiesResponse { p4runtime_api_version: API_VERSION.into() }.into())
    }

    async fn stream_channel(
        &self,
        request: Request<Streaming<p4::StreamMessageRequest>>,
    ) -> Result<Response<Self::StreamChannelStream>> {
        let (outbox, responses) = outbox();
        tokio::spawn(self.clone().converse(request.into_inner(), outbox));
        Ok(ReceiverStream::new(responses).into())
    }

    async fn set_forwarding_pipeline_config(
        &self,
        request: Request<p4::SetForwardingPipelineConfigRequest>,
    ) -> Result<Response<p4::SetForwardingPipelineConfigResponse>> {
        let request = request.into_inner();
        self.sessions.check_device(request.device_id, &request.role, request.role_id)?;
        self.sessions.check_primary(request.election_id)?;
        // In a task of its own, so that a client that hangs up leaves nothing half done.
        let runtime = self.clone();
        let task =
            tokio::spawn(
                async move { runtime.set_pipeline(request.action(), request.config).await },
            );
        task.await.map_err(|error| Status::internal(error.to_string()))??;
        Ok(p4::SetForwardingPipelineConfigResponse {}.into())
    }

    async fn get_forwarding_pipeline_config(
        &self,
        request: Request<p4::GetForwardingPipelineConfigRequest>,
    ) -> Result<Response<p4::GetForwardingPipelineConfigResponse>> {
        self.sessions.check_device(request.get_ref().device_id, "", 0)?;
        let wanted = ResponseType::try_from(request.get_ref().response_type)
            .map_err(|_| invalid!("the response type is unknown"))?;
        Ok(p4::GetForwardingPipelineConfigResponse { config: Some(self.pipeline(wanted)) }.into())
    }

    async fn write(
        &self,
        request: Request<p4::WriteRequest>,
    ) -> Result<Response<p4::WriteResponse>> {
        let (request, _turn) = (request.into_inner(), self.turn.lock().await);
        self.sessions.check_device(request.device_id, &request.role, request.role_id)?;
        self.sessions.check_primary(request.election_id)?;
        check_batch(request.updates.len())?;
        let atomicity = Atomicity::try_from(request.atomicity)
            .map_err(|_| invalid!("the atomicity is unknown"))?;
        let outcomes = match self.addressed() {
            Some((host, program)) => {
                let outcomes = program.write(&request.updates, atomicity, host.now())?;
                host.save().map(|()| outcomes)?
            }
            None => self.built_in.write(&recast(&request)).await?,
        };
        report(&outcomes).map(|()| p4::WriteResponse {}.into())
    }

    async fn read(&self, request: Request<p4::ReadRequest>) -> Result<Response<Self::ReadStream>> {
        let request = request.into_inner();
        self.sessions.check_device(request.device_id, &request.role, 0)?;
        check_batch(request.entities.len())?;
        let (runtime, (out, responses)) = (self.clone(), mpsc::channel(1));
        tokio::spawn(async move {
            if let Err(status) = runtime.send_entities(&request.entities, &out).await {
                let _ = out.send(Err(status)).await;
            }
        });
        Ok(ReceiverStream::new(responses).into())
    }
}
