//! One controller's stream.

use std::sync::atomic::{AtomicU64, Ordering};

use tonic::Streaming;

use super::Runtime;
use crate::p4::{Outbox, offer};
use crate::proto::p4::v1::PacketOut;
use crate::wire::v1::stream_error::Details;
use crate::wire::v1::stream_message_request::Update;
use crate::wire::v1::{self as p4, stream_message_response};
use crate::{Result, Status};

/// How much of a refused packet-out comes back with the error.
const ECHOED_LEN: usize = 2048;

impl Runtime {
    pub(super) async fn converse(
        self,
        mut inbox: Streaming<p4::StreamMessageRequest>,
        outbox: Outbox,
    ) {
        static STREAMS: AtomicU64 = AtomicU64::new(0);
        let stream = STREAMS.fetch_add(1, Ordering::Relaxed);
        let conversation = async {
            while let Some(request) = inbox.message().await? {
                self.handle(stream, request, &outbox).await?;
            }
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = conversation => outcome,
            () = outbox.closed() => Ok(()),
        };
        self.sessions.leave(stream);
        if let Err(status) = outcome {
            let _ = outbox.try_send(Err(status));
        }
    }

    pub(crate) async fn handle(
        &self,
        stream: u64,
        request: p4::StreamMessageRequest,
        outbox: &Outbox,
    ) -> Result {
        let (status, details) = match request.update {
            Some(Update::Arbitration(update)) => {
                return self.sessions.arbitrate(stream, update, outbox);
            }
            Some(Update::Packet(mut packet)) => {
                let Err(status) = self.packet_out(stream, &packet).await else { return Ok(()) };
                packet.payload = packet.payload.iter().take(ECHOED_LEN).copied().collect();
                packet.metadata =
                    packet.metadata.into_iter().take(8).filter(|it| it.value.len() <= 16).collect();
                (status, Details::PacketOut(p4::PacketOutError { packet_out: Some(packet) }))
            }
            Some(Update::DigestAck(ack)) => {
                if self.running().is_some_and(|(_, running)| running.acknowledge(&ack)) {
                    return Ok(());
                }
                (
                    invalid!("the P4Info has no such digest"),
                    Details::DigestListAck(p4::DigestListAckError {}),
                )
            }
            Some(Update::Other(_)) => (
                Status::unimplemented(
                    "the stream takes arbitration, packet-outs and acknowledgements",
                ),
                Details::Other(p4::StreamOtherError {}),
            ),
            None => (invalid!("the message is empty"), Details::Other(p4::StreamOtherError {})),
        };
        let error = p4::StreamError {
            canonical_code: status.code().into(),
            message: status.message().into(),
            details: Some(details),
        };
        offer(outbox, || stream_message_response::Update::Error(error));
        Ok(())
    }

    async fn packet_out(&self, stream: u64, packet: &PacketOut) -> Result {
        if !self.sessions.is_primary(stream) {
            return Err(Status::permission_denied("only the primary controller may send packets"));
        }
        match self.running() {
            Some((host, running)) => host.packet_out(running.frame_of(packet)?).await,
            None => self.built_in.packet_out(packet).await,
        }
    }
}
