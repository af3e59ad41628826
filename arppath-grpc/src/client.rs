//! A controller's end of the connection to one switch.

use std::time::Duration;

use arppath_common::PortId;
use arppath_rules::Pipeline;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Streaming};

use crate::gnmi::{self, Path};
use crate::p4::{self as codec, p4info};
use crate::proto::gnmi::g_nmi_client::GNmiClient;
use crate::proto::gnmi::{GetRequest, SetRequest};
use crate::proto::p4::v1::entity::Entity;
use crate::proto::p4::v1::p4_runtime_client::P4RuntimeClient;
use crate::proto::p4::v1::{
    self as p4, get_forwarding_pipeline_config_request, set_forwarding_pipeline_config_request,
    stream_message_request, stream_message_response, update, write_request,
};
use crate::{Result, Status, Tls};

const PATIENCE: Duration = Duration::from_secs(5);

/// The primary controller of a switch. Clones share the connection.
#[derive(Clone, Debug)]
pub struct Client {
    channel: Channel,
    device_id: u64,
    election_id: Option<p4::Uint128>,
    outbox: mpsc::Sender<p4::StreamMessageRequest>,
}

/// What a switch sends its primary controller.
#[derive(Debug)]
pub struct Inbox(Streaming<p4::StreamMessageResponse>);

impl Inbox {
    async fn update(&mut self) -> Result<Option<stream_message_response::Update>> {
        Ok(self
            .0
            .message()
            .await?
            .ok_or_else(|| Status::unavailable("the switch ended the stream"))?
            .update)
    }

    async fn standing(&mut self) -> Result<(Code, Option<p4::Uint128>)> {
        loop {
            if let Some(stream_message_response::Update::Arbitration(update)) =
                self.update().await?
            {
                return Ok((update.status.unwrap_or_default().code.into(), update.election_id));
            }
        }
    }

    /// Like [`numbered_packet`](Self::numbered_packet), for a switch whose ports are all from 1 to 254.
    pub async fn packet(&mut self) -> Result<(PortId, Vec<u8>)> {
        let (number, frame) = self.numbered_packet().await?;
        Ok((crate::p4::port_id(number.into())?, frame))
    }

    /// The next packet-in, and the number of its port. It fails if another controller takes over.
    pub async fn numbered_packet(&mut self) -> Result<(u16, Vec<u8>)> {
        loop {
            match self.update().await? {
                Some(stream_message_response::Update::Packet(packet)) => {
                    return codec::unpack(packet);
                }
                Some(stream_message_response::Update::Arbitration(_)) => return Err(superseded()),
                _ => {}
            }
        }
    }
}

fn superseded() -> Status {
    Status::already_exists("another controller is the primary")
}

fn unreachable(error: tonic::transport::Error) -> Status {
    Status::unavailable(crate::root_cause(&error))
}

impl Client {
    /// Connects to `HOST:PORT`, and becomes the primary unless there is one.
    pub async fn connect(address: &str, tls: Option<&Tls>) -> Result<(Self, Inbox)> {
        let mut endpoint = Endpoint::from_shared(format!(
            "http{}://{address}",
            if tls.is_some() { "s" } else { "" }
        ))
        .map_err(unreachable)?
        .connect_timeout(PATIENCE)
        .timeout(2 * PATIENCE)
        .http2_keep_alive_interval(PATIENCE / 2)
        .keep_alive_timeout(PATIENCE);
        if let Some(Tls { certificate, key, authority }) = tls {
            let config = ClientTlsConfig::new()
                .identity(Identity::from_pem(certificate, key))
                .timeout(PATIENCE);
            endpoint = endpoint
                .tls_config(config.ca_certificate(Certificate::from_pem(authority)))
                .map_err(unreachable)?;
        }
        let (outbox, requests) = mpsc::channel(1024);
        let mut client = Self {
            channel: endpoint.connect().await.map_err(unreachable)?,
            device_id: 0,
            election_id: None,
            outbox,
        };
        let device_id = client.get(vec![Path::new("arppath/switch/device-id")]).await?.pop();
        client.device_id = device_id.and_then(|(_, id)| id.as_u64()).unwrap_or_default();

        // With no election id, we only hear the highest that there has been.
        client.arbitrate();
        let mut inbox =
            Inbox(client.p4().stream_channel(ReceiverStream::new(requests)).await?.into_inner());
        let (Code::NotFound, highest) = inbox.standing().await? else { return Err(superseded()) };
        client.election_id = highest.or(Some(p4::Uint128 { high: 0, low: 1 }));
        client.arbitrate();
        if inbox.standing().await?.0 == Code::Ok { Ok((client, inbox)) } else { Err(superseded()) }
    }

    fn p4(&self) -> P4RuntimeClient<Channel> {
        P4RuntimeClient::new(self.channel.clone())
    }

    /// A message that finds the queue full is lost, as a frame would be.
    fn post(&self, update: stream_message_request::Update) {
        let _ = self.outbox.try_send(p4::StreamMessageRequest { update: Some(update) });
    }

    fn arbitrate(&self) {
        let Self { device_id, election_id, .. } = *self;
        self.post(stream_message_request::Update::Arbitration(p4::MasterArbitrationUpdate {
            device_id,
            election_id,
            ..Default::default()
        }));
    }

    /// Sends a frame on one of the switch's ports, or to the CPU port as a probe.
    pub fn packet_out(&self, port: u16, frame: Vec<u8>) {
        self.post(stream_message_request::Update::Packet(codec::pack(port, frame)));
    }

    /// Makes all of these changes to table entries, or none.
    pub async fn write(
        &self,
        changes: impl IntoIterator<Item = (update::Type, p4::TableEntry)>,
    ) -> Result {
        let update = |(kind, entry): (update::Type, _)| p4::Update {
            r#type: kind.into(),
            entity: Some(p4::Entity { entity: Some(Entity::TableEntry(entry)) }),
        };
        let request = p4::WriteRequest {
            device_id: self.device_id,
            election_id: self.election_id,
            updates: changes.into_iter().map(update).collect(),
            atomicity: write_request::Atomicity::DataplaneAtomic.into(),
            ..Default::default()
        };
        self.p4().write(request).await.map(drop)
    }

    /// The table entries that have this `controller_metadata`, with their meters.
    pub async fn entries(&self, controller_metadata: u64) -> Result<Vec<p4::TableEntry>> {
        let filter = p4::TableEntry {
            controller_metadata,
            meter_config: Some(Default::default()),
            ..Default::default()
        };
        let entities = vec![p4::Entity { entity: Some(Entity::TableEntry(filter)) }];
        let request = p4::ReadRequest { device_id: self.device_id, entities, ..Default::default() };
        let (mut responses, mut entries) =
            (self.p4().read(request).await?.into_inner(), Vec::new());
        while let Some(response) = responses.message().await? {
            entries.extend(response.entities.into_iter().filter_map(|it| match it.entity {
                Some(Entity::TableEntry(entry)) => Some(entry),
                _ => None,
            }));
        }
        Ok(entries)
    }

    /// The switch's pipeline.
    pub async fn pipeline(&self) -> Result<Pipeline> {
        let response_type =
            get_forwarding_pipeline_config_request::ResponseType::P4infoAndCookie.into();
        let request =
            p4::GetForwardingPipelineConfigRequest { device_id: self.device_id, response_type };
        let config = self.p4().get_forwarding_pipeline_config(request).await?.into_inner().config;
        codec::recognize(&config.and_then(|config| config.p4info).unwrap_or_default())
    }

    /// Swaps the pipeline, and keeps the entries that fit the new one.
    pub async fn set_pipeline(&self, pipeline: Pipeline) -> Result {
        let request = p4::SetForwardingPipelineConfigRequest {
            device_id: self.device_id,
            election_id: self.election_id,
            action: set_forwarding_pipeline_config_request::Action::ReconcileAndCommit.into(),
            config: Some(p4::ForwardingPipelineConfig {
                p4info: Some(p4info(pipeline)),
                ..Default::default()
            }),
            ..Default::default()
        };
        self.p4().set_forwarding_pipeline_config(request).await.map(drop)
    }

    /// The gNMI leaves that these patterns select.
    pub async fn get(&self, patterns: Vec<Path>) -> Result<Vec<(Path, Value)>> {
        let request = GetRequest {
            path: patterns.into_iter().map(Into::into).collect(),
            ..Default::default()
        };
        let response = GNmiClient::new(self.channel.clone()).get(request).await?.into_inner();
        response
            .notification
            .iter()
            .flat_map(|it| &it.update)
            .map(|update| gnmi::leaf(None, update))
            .collect()
    }

    /// Sets gNMI leaves.
    pub async fn set(&self, leaves: Vec<(Path, Value)>) -> Result {
        let request = SetRequest {
            update: leaves.into_iter().map(gnmi::update).collect(),
            ..Default::default()
        };
        GNmiClient::new(self.channel.clone()).set(request).await.map(drop)
    }
}
