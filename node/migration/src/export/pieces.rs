//! A key as the commands that make it. A large value takes many, each of a bounded size.
//!
//! They are ordinary commands, since the target passes them to its AOF and its replicas, which may
//! be Redis or Valkey.

use std::io;
use std::iter::{from_fn, once};

use slotwise_config::Config;
use slotwise_resp::DoubleText;
use slotwise_store::types::Element;
use slotwise_store::{Entry, UnixMillis, ValueRef};

use super::stream_pieces;

/// A command ends with the member that takes it past this many bytes.
pub const PIECE: usize = 64 * 1024;
/// What a word costs besides its text, so that many short ones also fill a piece.
pub const WORD_OVERHEAD: usize = 32;

pub enum Argument<'a> {
    Element(Element<'a>),
    Score(DoubleText),
    Owned(Vec<u8>),
}

pub type PieceCommand<'a> = Vec<Argument<'a>>;
pub type PieceIter<'a> = Box<dyn Iterator<Item = PieceCommand<'a>> + Send + 'a>;

impl<'a> Argument<'a> {
    pub fn of(bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self::Element(bytes.as_ref().into())
    }

    pub fn shown(value: impl ToString) -> Self {
        Self::Owned(value.to_string().into_bytes())
    }
}

impl AsRef<[u8]> for Argument<'_> {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Element(element) => element,
            Self::Score(text) => text,
            Self::Owned(bytes) => bytes,
        }
    }
}

/// Whether the value takes more than one piece. It measures, as `memory_usage` only samples.
pub fn is_large(value: ValueRef) -> bool {
    match value {
        ValueRef::String(bytes) => bytes.len() > PIECE,
        ValueRef::List(list) => exceeds_piece(list.iter().map(|item| item.len())),
        ValueRef::Set(set) => exceeds_piece(set.iter().map(|member| member.len())),
        ValueRef::Hash(hash) => {
            exceeds_piece(hash.iter().map(|(field, text)| field.len() + text.len()))
        }
        ValueRef::SortedSet(set) => exceeds_piece(set.iter().map(|(member, _)| member.len())),
        ValueRef::Stream(stream) => stream_pieces::is_large(stream),
    }
}

pub fn exceeds_piece(mut lengths: impl Iterator<Item = usize>) -> bool {
    let mut total = 0;
    lengths.any(|length| {
        total += length + WORD_OVERHEAD;
        total > PIECE
    })
}

/// Adds the one command that makes a key.
pub fn encode_whole(out: &mut Vec<u8>, entry: &Entry, config: &Config) -> io::Result<()> {
    use slotwise_resp::encode_request;
    let (key, mut digits) = (entry.key(), itoa::Buffer::new());
    let expiry = entry.expiry().map(|time| digits.format(accepted(time)).as_bytes());
    match (entry.value(), expiry) {
        (ValueRef::String(text), None) => encode_request(out, &[b"SET", key, text]),
        (ValueRef::String(text), Some(time)) => {
            encode_request(out, &[b"SET", key, text, b"PXAT", time])
        }
        (value, time) => {
            let payload = slotwise_engine::codec::dump(value, config)?;
            encode_request(out, &[b"RESTORE", key, time.unwrap_or(b"0"), &payload, b"ABSTTL"]);
        }
    }
    Ok(())
}

/// To `RESTORE`, 0 means never.
fn accepted(expiry: UnixMillis) -> UnixMillis {
    expiry.clamp(1, i64::MAX as u64)
}

/// The commands that make a key which does not exist yet. They borrow the members.
pub fn split<'a>(entry: &'a Entry, config: &Config) -> io::Result<PieceIter<'a>> {
    let key = entry.key();
    let alone = |member| [Argument::Element(member)];
    let value = match entry.value() {
        ValueRef::String(bytes) => string(key, bytes),
        ValueRef::List(list) => members("RPUSH", key, list.iter().map(alone)),
        ValueRef::Set(set) => members("SADD", key, set.iter().map(alone)),
        ValueRef::Hash(hash) => members(
            "HSET",
            key,
            hash.iter().map(|pair| <[_; 2]>::from(pair).map(Argument::Element)),
        ),
        ValueRef::SortedSet(set) => {
            let scored = |(member, score)| {
                [Argument::Score(DoubleText::new(score)), Argument::Element(member)]
            };
            members("ZADD", key, set.iter().map(scored))
        }
        ValueRef::Stream(stream) => stream_pieces::split(key, stream, config)?,
    };
    let expire =
        |time| vec![Argument::of("PEXPIREAT"), Argument::of(key), Argument::shown(accepted(time))];
    Ok(Box::new(value.chain(entry.expiry().map(expire))))
}

/// The last piece goes first, so that each copy allocates once, and no more than the string needs.
fn string<'a>(key: &'a [u8], bytes: &'a [u8]) -> PieceIter<'a> {
    Box::new(bytes.chunks(PIECE).enumerate().rev().map(move |(index, piece)| {
        vec![
            Argument::of("SETRANGE"),
            Argument::of(key),
            Argument::shown(index * PIECE),
            Argument::of(piece),
        ]
    }))
}

fn members<'a, const WORDS: usize>(
    verb: &'static str,
    key: &'a [u8],
    mut members: impl Iterator<Item = [Argument<'a>; WORDS]> + Send + 'a,
) -> PieceIter<'a> {
    Box::new(from_fn(move || {
        let (mut command, mut bytes) = (vec![Argument::of(verb), Argument::of(key)], 0);
        for member in once(members.next()?).chain(&mut members) {
            bytes += member.iter().map(|word| word.as_ref().len() + WORD_OVERHEAD).sum::<usize>();
            command.extend(member);
            if bytes >= PIECE {
                break;
            }
        }
        Some(command)
    }))
}
