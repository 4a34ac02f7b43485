//! Values as the format sees them, free of any store's types.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
}

/// What a file records about a key beside its value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct KeyMeta {
    pub expires_at_ms: Option<i64>,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

/// One piece of a value. A stream comes as its entries in order, its summary, then its groups.
#[derive(Debug, Clone, PartialEq)]
pub enum Element<'a> {
    String(&'a [u8]),
    ListItem(&'a [u8]),
    SetMember(&'a [u8]),
    HashField(&'a [u8], &'a [u8]),
    /// The score is never NaN.
    ScoredMember(&'a [u8], f64),
    StreamEntry(StreamId, &'a Fields),
    StreamSummary(StreamSummary),
    StreamGroup(Group),
}

impl Element<'_> {
    /// The bytes of its strings, and a little for each of them, so that empty ones are not free.
    pub fn weight(&self) -> usize {
        const PER_STRING: usize = 2;
        let of = |text: &[u8]| text.len() + PER_STRING;
        match self {
            Self::String(text)
            | Self::ListItem(text)
            | Self::SetMember(text)
            | Self::ScoredMember(text, _) => of(text),
            Self::HashField(name, value) => of(name) + of(value),
            Self::StreamEntry(_, fields) => fields.bytes.len() + fields.ends.len() * PER_STRING,
            Self::StreamSummary(_) => 0,
            Self::StreamGroup(group) => {
                of(&group.name) + group.consumers.iter().map(|one| of(&one.name)).sum::<usize>()
            }
        }
    }
}

/// A stream entry's names and values, alternating. Never empty.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Fields {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Fields {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        (0..self.ends.len()).map(|index| {
            let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
            &self.bytes[start..self.ends[index]]
        })
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
        self.iter().step_by(2).zip(self.iter().skip(1).step_by(2))
    }

    pub(crate) fn push(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
        self.ends.push(self.bytes.len());
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self { ms: (both >> 64) as u64, seq: both as u64 }
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.ms) << 64 | u128::from(self.seq)).to_be_bytes()
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct StreamSummary {
    pub last_id: StreamId,
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    pub name: Vec<u8>,
    pub last_delivered: StreamId,
    pub entries_read: Option<u64>,
    pub consumers: Vec<Consumer>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Consumer {
    pub name: Vec<u8>,
    pub seen_at_ms: i64,
    /// Version 10 has no place for this: it reads back as `seen_at_ms`.
    pub active_at_ms: Option<i64>,
    /// In order of ID. No other consumer of the group has any of them.
    pub pending: Vec<PendingEntry>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PendingEntry {
    pub id: StreamId,
    pub delivered_at_ms: i64,
    pub deliveries: u64,
}
