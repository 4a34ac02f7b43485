//! The `#` lines in an increment, which Redis and Valkey skip.
//!
//! The commands in an increment are the log's own bytes, so their offsets follow from one known
//! offset. But Redis may have appended to the file since, so each batch also says where it ends:
//! commands beyond that are another history's.

use std::io::Write;

use slotwise_shard::{History, parse_offset};
use slotwise_types::Offset;

#[derive(Debug, PartialEq, Eq)]
pub enum Annotation {
    /// What follows continues this history from this offset.
    History(Option<(Offset, History)>),
    BatchUntil(Offset),
    /// Unix seconds, for `redis-check-aof --truncate-to-timestamp`.
    Time(u64),
}

impl Annotation {
    pub fn write(&self, out: &mut Vec<u8>) {
        // Writing to memory cannot fail.
        let _ = match self {
            Self::History(Some((offset, history))) => {
                write!(out, "#LINEAGE:{offset} {history}\r\n")
            }
            Self::History(None) => write!(out, "#LINEAGE:none\r\n"),
            Self::BatchUntil(end) => write!(out, "#TO:{end}\r\n"),
            Self::Time(seconds) => write!(out, "#TS:{seconds}\r\n"),
        };
    }

    pub fn parse(line: &[u8]) -> Option<Self> {
        let (name, value) = str::from_utf8(line).ok()?.trim_end().split_once(':')?;
        let history = || {
            let (offset, history) = value.split_once(' ')?;
            Some((parse_offset(offset)?, history.parse().ok()?))
        };
        match name {
            "#LINEAGE" => Some(Self::History(history())),
            "#TO" => parse_offset(value).map(Self::BatchUntil),
            "#TS" => value.parse().ok().map(Self::Time),
            _ => None,
        }
    }
}

/// Where in which history a replay has got to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplayPosition {
    pub history: Option<History>,
    pub offset: Offset,
    batch_end: Offset,
}

impl ReplayPosition {
    pub fn new(history: Option<History>, offset: Offset) -> Self {
        Self { history, offset, batch_end: offset }
    }

    pub fn note(&mut self, annotation: Annotation) {
        match annotation {
            Annotation::History(Some((offset, history))) => {
                *self = Self::new(Some(history), offset)
            }
            Annotation::History(None) => *self = Self::default(),
            Annotation::BatchUntil(end) => self.batch_end = end,
            Annotation::Time(_) => {}
        }
    }

    pub fn advance(&mut self, bytes: u64) {
        self.offset += bytes;
        if self.offset > self.batch_end {
            *self = Self::default();
        }
    }
}
