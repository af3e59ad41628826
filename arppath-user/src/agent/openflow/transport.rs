//! Dialling controllers, and listening for them.

use std::fs::{self, Permissions};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use arppath_net::Netns;
use arppath_service::http;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::ServerName;

use super::tls::Security;
use crate::config::{Config, Endpoint, OpenFlow};
use crate::instance::{self, MANAGEMENT};

/// For a connection to be made, and again for TLS.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// The ways to and from controllers.
pub(crate) struct Transport {
    pub(super) dialler: Dialler,
    pub(super) to_dial: Vec<Endpoint>,
    pub(super) listeners: Vec<(Endpoint, Listener)>,
}

pub(super) struct Dialler {
    security: Option<Security>,
    netns: Option<Netns>,
}

pub(super) enum Listener {
    Tcp(TcpListener, Option<TlsAcceptor>),
    Unix(UnixListener, PathBuf),
}

/// A connection that has been accepted, and that may still need its TLS.
pub(super) struct Accepted {
    stream: Box<dyn Stream>,
    acceptor: Option<TlsAcceptor>,
    pub(super) from: Option<SocketAddr>,
}

impl Transport {
    /// Takes every port and socket, before any interface is changed.
    pub(crate) async fn open(config: &Config, openflow: &OpenFlow) -> Result<Self> {
        let tls = config.tls.as_ref().filter(|_| openflow.endpoints.iter().any(Endpoint::has_tls));
        let security = tls.map(Security::new).transpose().context("cannot use the TLS files")?;
        let open = |path: &PathBuf| {
            let entered =
                Netns::open(path.clone()).and_then(|netns| netns.run(|| ()).map(|()| netns));
            entered
                .with_context(|| format!("cannot enter the network namespace {}", path.display()))
        };
        let netns = openflow.netns.as_ref().map(open).transpose()?;
        let own = Endpoint::ListenUnix(instance::path(&config.name, MANAGEMENT));
        let (mut to_dial, mut listeners) = (Vec::new(), Vec::new());
        for endpoint in openflow.endpoints.iter().filter(|&it| *it != own).chain([&own]) {
            match *endpoint {
                Endpoint::Listen { address, has_tls } => {
                    let socket = http::bind(address, "OpenFlow").await?;
                    let bound = Endpoint::Listen { address: socket.local_addr()?, has_tls };
                    let acceptor =
                        security.as_ref().filter(|_| has_tls).map(|it| it.acceptor.clone());
                    listeners.push((bound, Listener::Tcp(socket, acceptor)));
                }
                Endpoint::ListenUnix(ref path) => {
                    let listener = listen_at(path).with_context(|| {
                        format!("cannot listen for OpenFlow on {}", path.display())
                    })?;
                    listeners.push((endpoint.clone(), listener));
                }
                _ => to_dial.push(endpoint.clone()),
            }
        }
        Ok(Self { dialler: Dialler { security, netns }, to_dial, listeners })
    }

    /// For the line that says the switch is ready.
    pub(crate) fn describe(&self) -> String {
        let listened = self.listeners.iter().map(|it| &it.0);
        let mut all: Vec<_> =
            self.to_dial.iter().chain(listened).map(ToString::to_string).collect();
        // Every switch has the last.
        all.truncate((all.len() - 1).max(1));
        all.join(" and ")
    }
}

/// Takes the place of a socket that nobody listens on, and of nothing else.
fn listen_at(path: &Path) -> io::Result<Listener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused) {
        fs::remove_file(path)?;
    }
    let listener = Listener::Unix(UnixListener::bind(path)?, path.into());
    fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| listener)
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            // One that stays does no harm.
            let _ = fs::remove_file(path);
        }
    }
}

impl Listener {
    pub(super) async fn accept(&self) -> io::Result<Accepted> {
        Ok(match self {
            Self::Tcp(listener, acceptor) => {
                let (stream, from) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Accepted { stream: Box::new(stream), acceptor: acceptor.clone(), from: Some(from) }
            }
            Self::Unix(listener, _) => Accepted {
                stream: Box::new(listener.accept().await?.0),
                acceptor: None,
                from: None,
            },
        })
    }
}

impl Accepted {
    pub(super) async fn secure(self) -> Result<Box<dyn Stream>> {
        let Some(acceptor) = self.acceptor else { return Ok(self.stream) };
        Ok(Box::new(patiently(acceptor.accept(self.stream)).await.context("TLS failed")?))
    }
}

impl Dialler {
    pub(super) async fn dial(&self, endpoint: &Endpoint) -> Result<Box<dyn Stream>> {
        let (host, port) = match endpoint {
            Endpoint::DialUnix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
            Endpoint::Dial { host, port, .. } => (host, *port),
            _ => bail!("it is a place to listen"),
        };
        let stream = self.connect(lookup_host((host.as_str(), port)).await?).await?;
        let Some(security) = self.security.as_ref().filter(|_| endpoint.has_tls()) else {
            return Ok(Box::new(stream));
        };
        let name = ServerName::try_from(host.clone()).unwrap_or(Ipv4Addr::LOCALHOST.into());
        Ok(Box::new(
            patiently(security.connector.connect(name, stream)).await.context("TLS failed")?,
        ))
    }

    async fn connect(&self, addresses: impl Iterator<Item = SocketAddr>) -> Result<TcpStream> {
        let mut failure = None;
        for address in addresses {
            let make = || if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
            let elsewhere = self.netns.as_ref().map(|netns| netns.run(make).flatten());
            for socket in elsewhere.into_iter().chain([make()]) {
                match patiently(async { socket?.connect(address).await }).await {
                    Ok(stream) => return Ok(stream.set_nodelay(true).map(|()| stream)?),
                    Err(error) => failure = failure.or(Some(error)),
                }
            }
        }
        Err(failure.unwrap_or_else(|| anyhow!("its name has no address")))
    }
}

async fn patiently<T>(task: impl Future<Output = io::Result<T>>) -> Result<T> {
    Ok(timeout(PATIENCE, task).await.map_err(|_| anyhow!("no answer in {PATIENCE:?}"))??)
}
