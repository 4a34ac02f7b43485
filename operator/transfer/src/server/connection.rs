//! One connection. The `redis` crate's own does not expose its socket, which reading a snapshot
//! needs.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result};
use redis::{FromRedisValue, Value};
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};
use slotwise_resp::encode_request;

use super::{HostPort, RemoteServer};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
pub const IO_TIMEOUT: Duration = Duration::from_secs(120);

/// A server's `-CODE details`.
#[derive(Debug, thiserror::Error)]
#[error("{code} {details}")]
pub struct ErrorReply {
    pub code: String,
    pub details: String,
}

impl ErrorReply {
    /// The first error in a reply, at any depth.
    pub fn within(reply: &Value) -> Option<Self> {
        match reply {
            Value::ServerError(error) => Some(Self {
                code: error.code().to_owned(),
                details: error.details().unwrap_or_default().to_owned(),
            }),
            Value::Array(replies) => replies.iter().find_map(Self::within),
            _ => None,
        }
    }

    /// Whether it would be the same however often the request were repeated.
    pub fn is_permanent(&self) -> bool {
        matches!(&*self.code, "NOAUTH" | "NOPERM" | "WRONGPASS" | "DENIED")
            || self.details.starts_with("unknown command")
    }
}

pub enum Socket {
    Plain(TcpStream),
    Tls(Box<StreamOwned<ClientConnection, TcpStream>>),
}

impl Socket {
    pub fn set_read_timeout(&self, timeout: Duration) -> io::Result<()> {
        match self {
            Self::Plain(tcp) => tcp.set_read_timeout(Some(timeout)),
            Self::Tls(tls) => tls.sock.set_read_timeout(Some(timeout)),
        }
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Plain(tcp) => tcp.write_all(bytes),
            Self::Tls(tls) => tls.write_all(bytes).and_then(|()| tls.flush()),
        }
    }

    pub fn send_command(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.send(&request)
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let outcome = match self {
                Self::Plain(tcp) => tcp.read(buffer),
                Self::Tls(tls) => tls.read(buffer),
            };
            return match outcome {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    Err(io::Error::new(io::ErrorKind::TimedOut, "the server is silent"))
                }
                outcome => outcome,
            };
        }
    }
}

pub struct Connection {
    pub address: HostPort,
    pub(super) socket: Socket,
    parser: redis::Parser,
}

impl RemoteServer {
    pub fn connect(&self, address: &HostPort) -> Result<Connection> {
        let socket = self.open(address).with_context(|| format!("cannot connect to {address}"))?;
        let mut connection =
            Connection { address: address.clone(), socket, parser: redis::Parser::new() };
        if let Some(password) = &self.password {
            let words = [Some("AUTH"), self.user.as_deref(), Some(password)];
            connection.call::<()>(&words.into_iter().flatten().collect::<Vec<_>>())?;
        }
        Ok(connection)
    }

    fn open(&self, address: &HostPort) -> Result<Socket> {
        let mut attempt = Err(io::Error::other("the name has no address"));
        for candidate in (&*address.host, address.port).to_socket_addrs()? {
            attempt = attempt.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_TIMEOUT));
        }
        let tcp = attempt?;
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(IO_TIMEOUT))?;
        tcp.set_write_timeout(Some(IO_TIMEOUT))?;
        let Some(config) = &self.tls else { return Ok(Socket::Plain(tcp)) };
        let name = ServerName::try_from(address.host.clone())?;
        let mut tls = StreamOwned::new(ClientConnection::new(config.clone(), name)?, tcp);
        tls.conn.complete_io(&mut tls.sock)?;
        Ok(Socket::Tls(Box::new(tls)))
    }
}

impl Connection {
    pub fn send(&mut self, requests: &[u8]) -> Result<()> {
        self.socket.send(requests).with_context(|| format!("lost the link to {}", self.address))
    }

    /// An error reply is a value here.
    pub fn receive(&mut self) -> Result<Value> {
        let reply = self.parser.parse_value(&mut self.socket);
        reply.with_context(|| format!("lost the link to {}", self.address))
    }

    pub fn call<T: FromRedisValue>(&mut self, words: &[impl AsRef<[u8]>]) -> Result<T> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.send(&request)?;
        let reply = self.receive()?;
        let name = words.first().map_or(&[][..], AsRef::as_ref).escape_ascii();
        if let Some(error) = ErrorReply::within(&reply) {
            return Err(error).with_context(|| format!("{} refused {name}", self.address));
        }
        T::from_redis_value(reply)
            .with_context(|| format!("{} gave an unexpected reply to {name}", self.address))
    }

    pub fn info(&mut self, section: &str) -> Result<InfoFields> {
        let text: String = self.call(&["INFO", section])?;
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Ok(InfoFields(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()))
    }
}

pub struct InfoFields(HashMap<String, String>);

impl InfoFields {
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn number(&self, name: &str) -> Result<u64> {
        self.text(name).parse().with_context(|| format!("INFO gives no {name}"))
    }
}
