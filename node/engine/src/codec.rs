//! Between the store's values and RDB's.

use std::borrow::Cow;
use std::io::{self, BufRead, Write};

use slotwise_config::Config;
use slotwise_memory as memory;
use slotwise_rdb::{
    self as rdb, Element, KeyMeta, Kind, Payload, PayloadWriter, ValueReader, ValueWriter,
};
use slotwise_store::types::{
    BlockLimits, End, Group, Hash, History, List, Set, SortedSet, Stream, StreamId,
};
use slotwise_store::{Entry, Tracking, UnixMillis, Usage, Value, ValueRef};

use crate::reserve::Reserver;

/// A payload's elements may add up to this many times `proto-max-bulk-len`. Compression, and
/// field names shared by a stream's entries, would otherwise let a small one fill the memory.
const PAYLOAD_EXPANSION: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    Format(#[from] rdb::Error),
    /// A payload's version or checksum.
    #[error(transparent)]
    Footer(rdb::Error),
    #[error("the payload expands to more than {PAYLOAD_EXPANSION} times proto-max-bulk-len")]
    Expansion,
    #[error("key \"{key}\" does not fit in memory-limit; raise it, or give the node more memory")]
    NoRoom { key: String },
    #[error("damaged: key \"{key}\" {fault}")]
    Value { key: String, fault: &'static str },
}

impl LoadError {
    pub fn value(key: &[u8], fault: &'static str) -> Self {
        Self::Value { key: shown(key), fault }
    }

    fn no_room(key: &[u8]) -> Self {
        Self::NoRoom { key: shown(key) }
    }
}

fn shown(key: &[u8]) -> String {
    key[..key.len().min(128)].escape_ascii().to_string()
}

/// The reply to `DUMP`.
pub fn dump(value: ValueRef, config: &Config) -> io::Result<Vec<u8>> {
    let mut payload = PayloadWriter::new(config.rdbcompression);
    encode(payload.value(), value)?;
    payload.finish()
}

/// The value in a client's payload, within the limits that `proto-max-bulk-len` sets.
pub fn restore(
    key: &[u8],
    payload: &[u8],
    expiry: Option<UnixMillis>,
    config: &Config,
) -> Result<Entry, LoadError> {
    Decoder::new(config).payload(key, payload, expiry, config.proto_max_bulk_len)
}

pub fn restore_trusted(
    key: &[u8],
    payload: &[u8],
    expiry: Option<UnixMillis>,
    config: &Config,
) -> Result<Entry, LoadError> {
    Decoder { may_refuse: false, ..Decoder::new(config) }.payload(key, payload, expiry, usize::MAX)
}

pub fn encode(out: ValueWriter<impl Write>, value: ValueRef) -> io::Result<()> {
    match value {
        ValueRef::String(bytes) => out.string(bytes),
        ValueRef::List(list) => out.list(list.len(), list.iter()),
        ValueRef::Hash(hash) => out.hash(hash.len(), hash.iter()),
        ValueRef::Set(set) => out.set(set.len(), set.iter()),
        ValueRef::SortedSet(set) => out.sorted_set(set.len(), set.iter()),
        ValueRef::Stream(stream) => {
            let entries = || {
                let flatten = |(name, value)| [name, value];
                stream
                    .log()
                    .iter()
                    .map(move |entry| (saved_id(entry.id), entry.fields().flat_map(flatten)))
            };
            let History { last_id, max_deleted_id, entries_added } = stream.log().history();
            let (last_id, max_deleted_id) = (saved_id(last_id), saved_id(max_deleted_id));
            let summary = rdb::StreamSummary { last_id, max_deleted_id, entries_added };
            out.stream(
                entries,
                summary,
                stream.groups().map(|(name, group)| SavedGroup { name, group }),
            )
        }
    }
}

fn saved_id(StreamId { ms, seq }: StreamId) -> rdb::StreamId {
    rdb::StreamId { ms, seq }
}

fn loaded_id(rdb::StreamId { ms, seq }: rdb::StreamId) -> StreamId {
    StreamId { ms, seq }
}

pub fn saved_time(time: UnixMillis) -> i64 {
    time.try_into().unwrap_or(i64::MAX)
}

pub fn loaded_time(time: i64) -> UnixMillis {
    time.try_into().unwrap_or(0)
}

struct SavedGroup<'a> {
    name: &'a [u8],
    group: &'a Group,
}

impl rdb::GroupSource for SavedGroup<'_> {
    fn name(&self) -> &[u8] {
        self.name
    }

    fn last_delivered(&self) -> rdb::StreamId {
        saved_id(self.group.last_delivered)
    }

    fn entries_read(&self) -> Option<u64> {
        self.group.entries_read
    }

    fn pending(&self) -> impl Iterator<Item = rdb::PendingEntry> {
        self.group.pending().iter().map(|(id, entry)| rdb::PendingEntry {
            id: saved_id(*id),
            delivered_at_ms: saved_time(entry.delivered_at),
            deliveries: entry.deliveries,
        })
    }

    fn consumers(
        &self,
    ) -> impl ExactSizeIterator<Item = rdb::ConsumerSource<'_, impl Iterator<Item = rdb::StreamId>>>
    {
        self.group.consumers().map(|consumer| rdb::ConsumerSource {
            name: consumer.name(),
            seen_at_ms: saved_time(consumer.seen_at),
            pending_count: consumer.pending().len(),
            pending: consumer.pending().iter().copied().map(saved_id),
        })
    }
}

/// About what storing the element adds.
fn stored_size(element: &Element) -> usize {
    element.weight()
        + match element {
            Element::SetMember(_) | Element::HashField(..) => Set::MEMBER_OVERHEAD,
            Element::ScoredMember(..) => SortedSet::MEMBER_OVERHEAD,
            Element::StreamGroup(group) => {
                let pending = group.consumers.iter().map(|consumer| consumer.pending.len());
                pending.sum::<usize>() * Group::PENDING_ENTRY_SIZE
            }
            _ => 0,
        }
}

fn loaded_group(saved: &rdb::Group) -> Group {
    let mut group = Group::new(loaded_id(saved.last_delivered), saved.entries_read);
    for consumer in &saved.consumers {
        let active_at = consumer.active_at_ms.map(loaded_time);
        group.add_consumer(&consumer.name, loaded_time(consumer.seen_at_ms), active_at);
        for entry in &consumer.pending {
            let delivered_at = loaded_time(entry.delivered_at_ms);
            group.assign(loaded_id(entry.id), &consumer.name, delivered_at, entry.deliveries);
        }
    }
    group
}

#[derive(Clone, Copy)]
pub struct Decoder {
    blocks: BlockLimits,
    /// The most bytes of elements in one value.
    budget: usize,
    /// Whether a large value that would pass `memory-limit` is an error.
    may_refuse: bool,
}

impl Decoder {
    pub fn new(config: &Config) -> Self {
        let (entries, bytes) = (config.stream_node_max_entries, config.stream_node_max_bytes);
        Self { blocks: BlockLimits { entries, bytes }, budget: usize::MAX, may_refuse: true }
    }

    fn payload(
        mut self,
        key: &[u8],
        payload: &[u8],
        expiry: Option<UnixMillis>,
        longest_string: usize,
    ) -> Result<Entry, LoadError> {
        let mut payload =
            Payload::open(payload, longest_string as u64).map_err(LoadError::Footer)?;
        self.budget = longest_string.saturating_mul(PAYLOAD_EXPANSION);
        let entry = self.decode(key, payload.value()?, expiry)?;
        entry.ok_or_else(|| LoadError::value(key, "is an empty collection"))
    }

    /// `None` for an empty collection, which old versions of Redis could save.
    pub fn decode(
        self,
        key: &[u8],
        mut reader: ValueReader<impl BufRead>,
        expiry: Option<UnixMillis>,
    ) -> Result<Option<Entry>, LoadError> {
        if key.len() > Entry::MAX_KEY_LEN {
            return Err(LoadError::value(key, "has too long a name"));
        }
        if self.may_refuse {
            reader.reserve_with(|length| Some(Box::new(memory::reserve(length)?)));
        }
        self.build(key, reader, expiry).map_err(|error| match error {
            LoadError::Format(rdb::Error::NoRoom { .. }) => LoadError::no_room(key),
            other => other,
        })
    }

    fn build(
        mut self,
        key: &[u8],
        reader: ValueReader<impl BufRead>,
        expiry: Option<UnixMillis>,
    ) -> Result<Option<Entry>, LoadError> {
        let mut value: Value = match reader.kind() {
            Kind::String => {
                return Ok(Some(match reader.string()? {
                    Cow::Borrowed(bytes) => Entry::string(key, bytes, expiry),
                    Cow::Owned(bytes) => Entry::new(key, bytes, expiry),
                }));
            }
            Kind::List => List::default().into(),
            Kind::Set => Set::default().into(),
            Kind::Hash => Hash::default().into(),
            Kind::SortedSet => SortedSet::default().into(),
            Kind::Stream => Stream::default().into(),
        };
        let mut reserved =
            if self.may_refuse { Reserver::LIMITED } else { Reserver::UNLIMITED }.incremental();
        reader.read(|element| {
            self.budget = self.budget.checked_sub(element.weight()).ok_or(LoadError::Expansion)?;
            reserved.add(stored_size(&element)).map_err(|_| LoadError::no_room(key))?;
            self.add(&mut value, element).map_err(|fault| LoadError::value(key, fault))
        })?;
        Ok((!value.view().is_drained()).then(|| Entry::new(key, value, expiry)))
    }

    fn add(&self, value: &mut Value, element: Element) -> Result<(), &'static str> {
        let fits = match (value, element) {
            (Value::List(list), Element::ListItem(item)) => {
                list.push(End::Tail, item);
                true
            }
            (Value::Set(set), Element::SetMember(member)) => set.insert(member),
            (Value::Hash(hash), Element::HashField(field, text)) => hash.insert(field, text),
            (Value::SortedSet(set), Element::ScoredMember(member, score)) => {
                set.insert(member, score).is_none()
            }
            (Value::Stream(stream), Element::StreamEntry(id, fields)) => {
                stream.log_mut().append(loaded_id(id), fields.pairs(), self.blocks).is_ok()
            }
            (Value::Stream(stream), Element::StreamSummary(summary)) => {
                let history = History {
                    last_id: loaded_id(summary.last_id),
                    max_deleted_id: loaded_id(summary.max_deleted_id),
                    entries_added: summary.entries_added,
                };
                stream.log_mut().set_history(history).is_ok()
            }
            (Value::Stream(stream), Element::StreamGroup(group)) => {
                stream.add_group(&group.name, loaded_group(&group))
            }
            _ => false,
        };
        fits.then_some(()).ok_or("has an element twice, or out of order")
    }
}

/// A saved usage counts only if it is of the kind that is tracked now.
pub fn loaded_usage(meta: KeyMeta, tracking: Tracking, now: UnixMillis) -> Usage {
    match (tracking, meta.idle_seconds, meta.frequency) {
        (Tracking::Recency, Some(seconds), _) => Usage::idle_for(seconds, now),
        (Tracking::Frequency { .. }, _, Some(frequency)) => Usage::with_frequency(frequency, now),
        _ => Usage::fresh(tracking, now),
    }
}
