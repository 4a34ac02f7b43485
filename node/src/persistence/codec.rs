//! Between the store's values and RDB's.

use std::io::{self, BufRead, Write};

use slotwise_rdb::{self as rdb, Element, Kind, Payload, PayloadWriter, ValueReader, ValueWriter};
use slotwise_store::types::{
    BlockLimits, End, Group, Hash, History, List, Set, SortedSet, Stream, StreamId,
};
use slotwise_store::{Entry, UnixMillis, Value, ValueRef};

use crate::config::Config;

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
    #[error("damaged: key \"{key}\" {fault}")]
    Value { key: String, fault: &'static str },
}

impl LoadError {
    pub(super) fn value(key: &[u8], fault: &'static str) -> Self {
        Self::Value { key: key[..key.len().min(128)].escape_ascii().to_string(), fault }
    }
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
    Decoder::new(config).payload(key, payload, expiry, usize::MAX)
}

pub(super) fn encode(out: ValueWriter<impl Write>, value: ValueRef) -> io::Result<()> {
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
                stream.groups().map(|(name, group)| saved_group(name, group)),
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

pub(super) fn saved_time(time: UnixMillis) -> i64 {
    time.try_into().unwrap_or(i64::MAX)
}

pub(super) fn loaded_time(time: i64) -> UnixMillis {
    time.try_into().unwrap_or(0)
}

fn saved_group(name: &[u8], group: &Group) -> rdb::Group {
    let pending_entry = |id: &StreamId| {
        group.pending().get(id).map(|entry| rdb::PendingEntry {
            id: saved_id(*id),
            delivered_at_ms: saved_time(entry.delivered_at),
            deliveries: entry.deliveries,
        })
    };
    let consumers = group.consumers().map(|consumer| rdb::Consumer {
        name: consumer.name().to_vec(),
        seen_at_ms: saved_time(consumer.seen_at),
        active_at_ms: consumer.active_at.map(saved_time),
        pending: consumer.pending().iter().filter_map(pending_entry).collect(),
    });
    rdb::Group {
        name: name.to_vec(),
        last_delivered: saved_id(group.last_delivered),
        entries_read: group.entries_read,
        consumers: consumers.collect(),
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
pub(super) struct Decoder {
    blocks: BlockLimits,
    /// The most bytes of elements in one value.
    budget: usize,
}

impl Decoder {
    pub fn new(config: &Config) -> Self {
        let (entries, bytes) = (config.stream_node_max_entries, config.stream_node_max_bytes);
        Self { blocks: BlockLimits { entries, bytes }, budget: usize::MAX }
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
        mut self,
        key: &[u8],
        reader: ValueReader<impl BufRead>,
        expiry: Option<UnixMillis>,
    ) -> Result<Option<Entry>, LoadError> {
        if key.len() > Entry::MAX_KEY_LEN {
            return Err(LoadError::value(key, "has too long a name"));
        }
        let mut value: Value = match reader.kind() {
            Kind::String => {
                let mut entry = None;
                reader.read(|element| {
                    if let Element::String(bytes) = element {
                        entry = Some(Entry::string(key, bytes, expiry));
                    }
                    Ok::<_, LoadError>(())
                })?;
                return Ok(entry);
            }
            Kind::List => List::default().into(),
            Kind::Set => Set::default().into(),
            Kind::Hash => Hash::default().into(),
            Kind::SortedSet => SortedSet::default().into(),
            Kind::Stream => Stream::default().into(),
        };
        reader.read(|element| {
            self.budget = self.budget.checked_sub(element.weight()).ok_or(LoadError::Expansion)?;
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
