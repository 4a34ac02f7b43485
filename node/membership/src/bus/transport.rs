//! A link's byte stream: TCP, then TLS if `tls-cluster` is on, then the secret's records.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use slotwise_net::tls::{Peer, Stream};
use slotwise_runtime::net::{KeepAlive, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::link::Shared;
use super::secret::{self, HandshakeError, Opener, Sealer, Secret, Secrets};

const READ_SIZE: usize = 16 * 1024;
/// Ends the links of a host that vanished without closing them.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Dialer,
    Acceptor,
}

pub struct Transport {
    pub reader: Reader,
    pub writer: Writer,
    /// The one that both ends proved.
    pub secret: Option<Secret>,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error("TLS failed: {0}")]
    Tls(io::Error),
    #[error(transparent)]
    Secret(#[from] HandshakeError),
}

impl Transport {
    pub async fn set_up(
        shared: &Shared,
        socket: TcpStream,
        side: Side,
        secrets: Option<Secrets>,
    ) -> Result<Self, SetupError> {
        socket.set_nodelay(true)?;
        socket.set_keepalive(KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, 3)?;
        let (tls, host) =
            (shared.engine.config.load().tls_cluster, socket.peer_addr()?.ip().to_string());
        let stream = match side {
            _ if !tls => Ok(Stream::Plain(socket)),
            Side::Dialer => shared.cluster.tls.connect(socket, &host).await,
            Side::Acceptor => shared.cluster.tls.accept(socket, Peer::Node).await,
        };
        let mut stream = stream.map_err(SetupError::Tls)?;
        let session = match (&secrets, side) {
            (None, _) => None,
            (Some(secrets), Side::Dialer) => Some(secret::dial(&mut stream, secrets).await?),
            (Some(secrets), Side::Acceptor) => Some(secret::accept(&mut stream, secrets).await?),
        };
        let (secret, opener, sealer) = session
            .map_or((None, None, None), |it| (Some(it.secret), Some(it.opener), Some(it.sealer)));
        let (reading, writing) = tokio::io::split(stream);
        Ok(Self {
            reader: Reader { stream: reading, opener, sealed: BytesMut::new() },
            writer: Writer { stream: writing, sealer },
            secret,
        })
    }
}

pub struct Reader {
    stream: ReadHalf<Stream>,
    opener: Option<Opener>,
    sealed: BytesMut,
}

impl Reader {
    pub fn capacity(&self) -> usize {
        self.sealed.capacity()
    }

    /// Appends what has arrived. The end of the stream is an error.
    pub async fn receive(&mut self, plain: &mut BytesMut) -> io::Result<()> {
        let buffer = if self.opener.is_some() { &mut self.sealed } else { &mut *plain };
        buffer.reserve(READ_SIZE);
        if self.stream.read_buf(buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.opener.as_mut().map_or(Ok(()), |opener| opener.open(&mut self.sealed, plain))
    }
}

pub struct Writer {
    stream: WriteHalf<Stream>,
    sealer: Option<Sealer>,
}

impl Writer {
    pub async fn send(&mut self, plain: &[u8]) -> io::Result<()> {
        match &mut self.sealer {
            None => self.stream.write_all(plain).await?,
            Some(sealer) => {
                let mut sealed = Vec::new();
                sealer.seal(plain, &mut sealed)?;
                self.stream.write_all(&sealed).await?;
            }
        }
        self.stream.flush().await
    }
}
