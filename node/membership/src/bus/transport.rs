//! A link's byte stream: TCP, then TLS if `tls-cluster` is on, then the secret's records.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use slotwise_net::tls::{Peer, Stream};
use slotwise_runtime::net::{KeepAlive, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::link::LinkContext;
use crate::secret::{self, BusSecret, BusSecrets, HandshakeError, Opener, Sealer};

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
    pub reader: LinkReader,
    pub writer: LinkWriter,
    /// The one that both ends proved.
    pub secret: Option<BusSecret>,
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
        context: &LinkContext,
        socket: TcpStream,
        side: Side,
        secrets: Option<BusSecrets>,
    ) -> Result<Self, SetupError> {
        socket.set_nodelay(true)?;
        socket.set_keepalive(KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, 3)?;
        let (tls, host) = (
            context.membership.engine.config.load().tls_cluster,
            socket.peer_addr()?.ip().to_string(),
        );
        let stream = match side {
            _ if !tls => Ok(Stream::Plain(socket)),
            Side::Dialer => context.membership.tls.connect(socket, &host).await,
            Side::Acceptor => context.membership.tls.accept(socket, Peer::Node).await,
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
            reader: LinkReader { stream: reading, opener, sealed: BytesMut::new() },
            writer: LinkWriter { stream: writing, sealer },
            secret,
        })
    }
}

pub struct LinkReader {
    stream: ReadHalf<Stream>,
    opener: Option<Opener>,
    sealed: BytesMut,
}

impl LinkReader {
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

pub struct LinkWriter {
    stream: WriteHalf<Stream>,
    sealer: Option<Sealer>,
}

impl LinkWriter {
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
