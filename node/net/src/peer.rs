//! A connection that this node opens to another server's client port.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_engine::Stream;
use slotwise_engine::clients::Endpoints;
use slotwise_resp::{Frame, FrameError, encode_request};
use slotwise_runtime::net::{self, TcpStream, lookup_host};
use slotwise_runtime::time::{Elapsed, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::tls::Tls;

/// An address that swallows packets is given up on soon, as the peer may have a new one.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_REPLY: usize = 64 * 1024;
const WRITE_STEP: usize = 256 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer was silent for too long")]
    Silent,
    #[error("the peer answered: {0}")]
    Refused(String),
    #[error("the peer broke the protocol: {0}")]
    Protocol(String),
}

impl From<Elapsed> for PeerError {
    fn from(_: Elapsed) -> Self {
        Self::Silent
    }
}

impl From<slotwise_resp::ProtocolError> for PeerError {
    fn from(error: slotwise_resp::ProtocolError) -> Self {
        Self::Protocol(error.to_string())
    }
}

pub struct PeerConnection {
    pub stream: Box<dyn Stream>,
    /// Received, and not yet used.
    pub input: Vec<u8>,
    pub endpoints: Endpoints,
    /// How long any one read or write may make no progress.
    pub io_timeout: Duration,
}

impl PeerConnection {
    /// Connects, and authenticates with `masteruser` and `masterauth`.
    pub async fn open(
        config: &Config,
        tls: Option<&Tls>,
        host: &str,
        port: u16,
    ) -> Result<Self, PeerError> {
        let mut connection = Self::connect(config, tls, host, port).await?;
        if let Some(password) = &config.masterauth {
            let user = config.masteruser.as_ref().map(String::as_bytes);
            let words = [Some(&b"AUTH"[..]), user, Some(password.expose())];
            connection.call(&words.into_iter().flatten().collect::<Vec<_>>()).await?;
        }
        Ok(connection)
    }

    /// Connects without authenticating.
    pub async fn connect(
        config: &Config,
        tls: Option<&Tls>,
        host: &str,
        port: u16,
    ) -> Result<Self, PeerError> {
        let socket = timeout(CONNECT_TIMEOUT, connect(config, host, port)).await??;
        let (peer, local) = (socket.peer_addr()?, socket.local_addr()?);
        let endpoints = Endpoints {
            peer: Some(peer),
            tls: tls.is_some(),
            peer_text: peer.to_string(),
            local_text: local.to_string(),
            fd: Some(std::os::fd::AsRawFd::as_raw_fd(&socket)),
        };
        let stream: Box<dyn Stream> = match tls {
            Some(tls) => Box::new(tls.connect(socket, host).await?),
            None => Box::new(socket),
        };
        Ok(Self { stream, input: Vec::new(), endpoints, io_timeout: config.repl_timeout })
    }

    pub async fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<String, PeerError> {
        self.send(args).await?;
        self.reply().await
    }

    pub async fn send(&mut self, args: &[impl AsRef<[u8]>]) -> Result<(), PeerError> {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        send_within(self.io_timeout, &mut self.stream, &request).await
    }

    /// The next reply that is a line or a short string. Empty lines only keep the link alive.
    pub async fn reply(&mut self) -> Result<String, PeerError> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        loop {
            self.skip_empty_lines();
            let (reply, length) = match Frame::parse(&self.input) {
                Ok((Frame::Simple(line) | Frame::Bulk(line), length)) => (Ok(text(line)), length),
                Ok((Frame::Error(line), length)) => (Err(PeerError::Refused(text(line))), length),
                Err(FrameError::Incomplete) if self.input.len() < LONGEST_REPLY => {
                    self.receive().await?;
                    continue;
                }
                _ => return Err(PeerError::Protocol("a short reply was expected".into())),
            };
            self.input.drain(..length);
            return reply;
        }
    }

    /// The next line that is not empty, without its ending.
    pub async fn line(&mut self) -> Result<Vec<u8>, PeerError> {
        loop {
            self.skip_empty_lines();
            if let Some(end) = memchr::memmem::find(&self.input, b"\r\n") {
                return Ok(self.input.drain(..end + 2).take(end).collect());
            }
            if self.input.len() >= LONGEST_REPLY {
                return Err(PeerError::Protocol("a line does not end".into()));
            }
            self.receive().await?;
        }
    }

    /// Adds to `input`.
    pub async fn receive(&mut self) -> Result<(), PeerError> {
        self.input.reserve(LONGEST_REPLY);
        match timeout(self.io_timeout, self.stream.read_buf(&mut self.input)).await?? {
            0 => Err(PeerError::Closed),
            _ => Ok(()),
        }
    }

    fn skip_empty_lines(&mut self) {
        self.input.drain(..self.input.iter().take_while(|&&byte| byte == b'\n').count());
    }
}

/// Writes and flushes, unless the peer takes nothing for `io_timeout`.
pub async fn send_within(
    io_timeout: Duration,
    sink: &mut (impl AsyncWriteExt + Unpin),
    bytes: &[u8],
) -> Result<(), PeerError> {
    for part in bytes.chunks(WRITE_STEP) {
        timeout(io_timeout, sink.write_all(part)).await??;
    }
    Ok(timeout(io_timeout, sink.flush()).await??)
}

async fn connect(config: &Config, host: &str, port: u16) -> io::Result<TcpStream> {
    let mut failure = io::Error::other(format!("{host} has no address"));
    for address in lookup_host(host, port).await? {
        match dial(config, address).await {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Connects to another node, from `bind-source-addr` if that is set.
pub async fn dial(config: &Config, address: SocketAddr) -> io::Result<TcpStream> {
    net::connect(address, config.bind_source_addr).await
}
