//! The TCP port: TLS, and the limits on clients.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Sleep, sleep};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::Connected;
use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};

use crate::program::Host;
use crate::proto::gnmi::g_nmi_server::GNmiServer;
use crate::proto::gnoi::system_server::SystemServer;
use crate::runtime::Runtime;
use crate::wire::v1::p4_runtime_server::P4RuntimeServer;
use crate::{Device, gnmi, gnoi, p4};

const MAX_CONNECTIONS: usize = 64;
const MAX_CALLS_PER_CONNECTION: u32 = 32;
const MAX_MESSAGE_LEN: usize = 16 << 20;
/// How long a client may take to say hello, or to answer a ping. It is pinged as often.
const PATIENCE: Duration = Duration::from_secs(5);
/// The length of HTTP/2's opening words. A TLS hello is longer.
const PREFACE_LEN: usize = 24;

/// What mutual TLS needs, in PEM.
#[derive(Clone)]
pub struct Tls {
    /// This end's certificate chain.
    pub certificate: String,
    /// Its private key.
    pub key: String,
    /// The authorities that may have signed the other end's.
    pub authority: String,
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Tls").finish_non_exhaustive()
    }
}

/// A server that has its port, and does not answer yet.
pub struct Listener {
    socket: TcpListener,
    server: Server,
}

impl Listener {
    /// Fails if the certificates or the key cannot be used.
    pub fn new(socket: TcpListener, tls: Option<&Tls>) -> Result<Self, String> {
        let mut server = Server::builder()
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .http2_keepalive_interval(Some(PATIENCE))
            .http2_keepalive_timeout(Some(2 * PATIENCE));
        if let Some(Tls { certificate, key, authority }) = tls {
            let config = ServerTlsConfig::new().identity(Identity::from_pem(certificate, key));
            server = server
                .tls_config(
                    config.client_ca_root(Certificate::from_pem(authority)).timeout(PATIENCE),
                )
                .map_err(|error| crate::root_cause(&error))?;
        }
        Ok(Self { socket, server })
    }

    /// Serves P4Runtime, gNMI and gNOI's clock for ever.
    pub async fn serve(
        self,
        device: Arc<dyn Device>,
        sessions: Arc<p4::Sessions>,
    ) -> Result<(), tonic::transport::Error> {
        self.serve_with(device, None, sessions).await
    }

    /// The same, for a switch that may take users' programs.
    pub async fn serve_with(
        mut self,
        device: Arc<dyn Device>,
        programs: Option<Arc<dyn Host>>,
        sessions: Arc<p4::Sessions>,
    ) -> Result<(), tonic::transport::Error> {
        let p4runtime = P4RuntimeServer::new(Runtime::new(device.clone(), programs, sessions));
        let router = self
            .server
            .add_service(p4runtime.max_decoding_message_size(MAX_MESSAGE_LEN))
            .add_service(GNmiServer::new(gnmi::Service::new(device)))
            .add_service(SystemServer::new(gnoi::Service));
        let (accepted, incoming) = mpsc::channel(1);
        tokio::spawn(accept(self.socket, accepted));
        router.serve_with_incoming(ReceiverStream::new(incoming)).await
    }
}

/// A client past the limit is hung up on, so that it does not wait in vain.
async fn accept(socket: TcpListener, accepted: mpsc::Sender<io::Result<Connection>>) {
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while !accepted.is_closed() {
        let Ok((stream, _)) = socket.accept().await else {
            // Out of descriptors, most likely.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        if let (Ok(seat), Ok(())) = (seats.clone().try_acquire_owned(), stream.set_nodelay(true)) {
            let deadline = Box::pin(sleep(PATIENCE));
            let _ =
                accepted.send(Ok(Connection { stream, received: 0, deadline, _seat: seat })).await;
        }
    }
}

/// Holds a seat, and gives it up if the client stays silent: until it speaks, no ping can find that out.
struct Connection {
    stream: TcpStream,
    received: usize,
    deadline: Pin<Box<Sleep>>,
    _seat: OwnedSemaphorePermit,
}

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.received = self.received.saturating_add(buffer.filled().len() - before);
        if read.is_pending() && self.received < PREFACE_LEN {
            ready!(self.deadline.as_mut().poll(context));
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
