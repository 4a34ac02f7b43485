//! Entry ids as text.

use std::ops::RangeInclusive;

use slotwise_engine::Error;
use slotwise_store::types::StreamId;

pub const INVALID: Error =
    Error::fixed("ERR Invalid stream ID specified as stream command argument");

/// `ms-seq`, with no allocation.
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl IdText {
    pub fn new(id: StreamId) -> Self {
        let mut text = Self { bytes: [0; 41], len: 0 };
        let (mut ms, mut seq) = (itoa::Buffer::new(), itoa::Buffer::new());
        for part in [ms.format(id.ms), "-", seq.format(id.seq)] {
            text.bytes[text.len..][..part.len()].copy_from_slice(part.as_bytes());
            text.len += part.len();
        }
        text
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub fn parse_part(text: &[u8]) -> Result<u64, Error> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

fn parse_or(text: &[u8], missing_seq: u64) -> Result<StreamId, Error> {
    let (ms, seq) = match memchr::memchr(b'-', text) {
        Some(dash) => (&text[..dash], parse_part(&text[dash + 1..])?),
        None => (text, missing_seq),
    };
    Ok(StreamId { ms: parse_part(ms)?, seq })
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn parse(text: &[u8]) -> Result<StreamId, Error> {
    parse_or(text, 0)
}

/// Also `-` and `+`, for the lowest and highest ids.
pub fn parse_bound(text: &[u8], missing_seq: u64) -> Result<StreamId, Error> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_or(text, missing_seq),
    }
}

/// The first id of a range. `(` excludes the id itself.
pub fn parse_start(text: &[u8]) -> Result<StreamId, Error> {
    let [b'(', excluded @ ..] = text else { return parse_bound(text, 0) };
    parse(excluded)?.successor().ok_or(Error::fixed("ERR invalid start ID for the interval"))
}

fn parse_end(text: &[u8]) -> Result<StreamId, Error> {
    let [b'(', excluded @ ..] = text else { return parse_bound(text, u64::MAX) };
    let end = parse_or(excluded, u64::MAX)?.predecessor();
    end.ok_or(Error::fixed("ERR invalid end ID for the interval"))
}

/// The range may be backwards, and so empty.
pub fn parse_range(start: &[u8], end: &[u8]) -> Result<RangeInclusive<StreamId>, Error> {
    Ok(parse_start(start)?..=parse_end(end)?)
}

/// Every id after `id`.
pub fn after(id: StreamId) -> RangeInclusive<StreamId> {
    id.successor().map_or(StreamId::MAX..=StreamId::MIN, |next| next..=StreamId::MAX)
}
