//! A client's connection to one node.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use slotwise_resp::{Frame, FrameError, encode_request};
use slotwise_runtime::net::{self, TcpStream};
use slotwise_runtime::sim::{Host, block_on};
use slotwise_runtime::time::timeout;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::settings::PORT;

pub type Command = Vec<String>;

/// Builds a [`Command`] from anything that can be displayed.
macro_rules! command {
    ($($word:expr),* $(,)?) => { vec![$($word.to_string()),*] };
}
pub(crate) use command;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Text(String),
    Error(String),
    Integer(i64),
    Nil,
    Array(Vec<Reply>),
}

impl Reply {
    fn from_frame(frame: Frame) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match frame {
            Frame::Simple(bytes) | Frame::Bulk(bytes) => Self::Text(text(bytes)),
            Frame::Error(bytes) => Self::Error(text(bytes)),
            Frame::Integer(number) => Self::Integer(number),
            Frame::Nil => Self::Nil,
            Frame::Array(items) => Self::Array(items.into_iter().map(Self::from_frame).collect()),
            other => panic!("{other:?} is not RESP2"),
        }
    }

    /// Nil is empty.
    #[track_caller]
    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::Nil => "",
            other => panic!("a string was expected, not {other:?}"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        let Self::Array(items) = self else { panic!("an array was expected, not {self:?}") };
        items
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        let Self::Integer(number) = self else { panic!("an integer was expected, not {self:?}") };
        *number
    }

    pub fn error(&self) -> Option<&str> {
        if let Self::Error(text) = self { Some(text) } else { None }
    }

    /// Of `INFO` or `CLUSTER INFO`.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.text().lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }
}

/// One connection to each node, opened when it is needed. All of them may read from replicas.
#[derive(Default)]
pub struct Connections(BTreeMap<Host, TcpStream>);

impl Connections {
    /// Sends a pipeline. If fewer replies come back than that has commands, the connection has
    /// broken or `limit` has passed, and the rest may or may not have run.
    pub fn exchange(&mut self, host: Host, commands: &[Command], limit: Duration) -> Vec<Reply> {
        let (kept, mut replies) = (self.0.remove(&host), Vec::new());
        let exchange = async {
            let mut stream = match kept {
                Some(stream) => stream,
                None => open(host).await?,
            };
            converse(&mut stream, commands, &mut replies).await.map(|()| stream)
        };
        if let Ok(Some(stream)) = block_on(timeout(limit, exchange)) {
            self.0.insert(host, stream);
        }
        replies
    }
}

async fn open(host: Host) -> Option<TcpStream> {
    let mut stream = net::connect(SocketAddr::new(host.ip(), PORT), None).await.ok()?;
    let mut replies = Vec::new();
    converse(&mut stream, &[command!["READONLY"]], &mut replies).await?;
    replies[0].error().is_none().then_some(stream)
}

async fn converse(
    stream: &mut TcpStream,
    commands: &[Command],
    replies: &mut Vec<Reply>,
) -> Option<()> {
    let mut buffer = Vec::with_capacity(1024);
    commands.iter().for_each(|command| encode_request(&mut buffer, command));
    stream.write_all(&buffer).await.ok()?;
    buffer.clear();
    let mut parsed = 0;
    while replies.len() < commands.len() {
        match Frame::parse(&buffer[parsed..]) {
            Ok((frame, length)) => {
                replies.push(Reply::from_frame(frame));
                parsed += length;
            }
            Err(FrameError::Incomplete) => {
                stream.read_buf(&mut buffer).await.ok().filter(|length| *length > 0)?;
            }
            Err(error) => panic!("{error}: {}", buffer[parsed..].escape_ascii()),
        }
    }
    assert_eq!(parsed, buffer.len(), "more replies came than commands were sent");
    Some(())
}
