//! A connection that keeps every distinction of RESP, which client libraries smooth over.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use slotwise_tests::{Node, WAIT_TIMEOUT};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    /// The type's marker and the content. A null has its length for content.
    Scalar(u8, Vec<u8>),
    /// A map's keys and values are in turn.
    Aggregate(u8, Vec<Frame>),
}

impl Frame {
    pub fn text(&self) -> &[u8] {
        match self {
            Self::Scalar(_, text) => text,
            Self::Aggregate(..) => b"",
        }
    }

    pub fn items(&mut self) -> &mut [Self] {
        match self {
            Self::Scalar(..) => &mut [],
            Self::Aggregate(_, items) => items,
        }
    }

    /// The innermost parts at which two frames first differ.
    pub fn difference<'a>(&'a self, other: &'a Self) -> (&'a Self, &'a Self) {
        if let (Self::Aggregate(_, ours), Self::Aggregate(_, theirs)) = (self, other)
            && ours.len() == theirs.len()
            && let Some((ours, theirs)) = ours.iter().zip(theirs).find(|(a, b)| a != b)
        {
            return ours.difference(theirs);
        }
        (self, other)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Scalar(b'-', _))
    }

    /// Applies `change` to every scalar's marker and content.
    pub fn for_each_scalar(&mut self, change: &mut impl FnMut(u8, &mut Vec<u8>)) {
        match self {
            Self::Scalar(marker, text) => change(*marker, text),
            Self::Aggregate(_, items) => {
                items.iter_mut().for_each(|item| item.for_each_scalar(change))
            }
        }
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scalar(marker, text) => {
                write!(f, "{}{}", char::from(*marker), text.escape_ascii())
            }
            Self::Aggregate(marker, items) => write!(f, "{}{items:?}", char::from(*marker)),
        }
    }
}

/// The marker of a bulk string, apart from that of RESP2's null, which shares its first byte.
pub const BULK: u8 = b'"';

pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub fn to(node: &Node) -> Self {
        let socket = TcpStream::connect(node.address()).unwrap();
        socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        Self(BufReader::new(socket))
    }

    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Frame {
        let mut command = redis::Cmd::new();
        for arg in args {
            command.arg(arg.as_ref());
        }
        self.0.get_mut().write_all(&command.get_packed_command()).unwrap();
        self.read().unwrap_or_else(|| panic!("no reply to {}", shown(args)))
    }

    fn read(&mut self) -> Option<Frame> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).ok()?;
        let (&marker, content) = line.strip_suffix(b"\r\n")?.split_first()?;
        let len = str::from_utf8(content).ok().and_then(|text| text.parse::<usize>().ok());
        Some(match (marker, len) {
            (b'$', Some(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes).ok()?;
                Frame::Scalar(BULK, bytes.strip_suffix(b"\r\n")?.to_vec())
            }
            (b'*' | b'~' | b'%', Some(len)) => {
                let items = if marker == b'%' { 2 * len } else { len };
                Frame::Aggregate(marker, (0..items).map(|_| self.read()).collect::<Option<_>>()?)
            }
            _ => Frame::Scalar(marker, content.to_vec()),
        })
    }
}

pub fn shown(args: &[impl AsRef<[u8]>]) -> String {
    let words = args.iter().map(|arg| format!("\"{}\"", arg.as_ref().escape_ascii()));
    words.collect::<Vec<_>>().join(" ")
}
