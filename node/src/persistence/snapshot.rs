//! The keyspace as an RDB file, and back.

use std::io::{self, BufRead, Write};

use slotwise_cluster::SlotSet;
use slotwise_rdb::{self as rdb, KeyMeta, Reader, Record, WriteOptions, Writer};
use slotwise_store::{Entry, SlotId, Tracking, UnixMillis, Usage};

use super::codec::{self, Decoder, LoadError};
use super::lineage::{self, Lineage};
use crate::clock;
use crate::config::Config;
use crate::engine::replace_data;
use crate::keyspace::{Frozen, KeyCounts, Snapshot, Staging};
use crate::log::Offset;
use crate::migration::Staged;
use crate::node::Node;
use crate::scripting::Libraries;

const LINEAGE_FIELD: &str = "slotwise-lineage";

/// Some slots as they were at one offset of the log.
pub struct Cut {
    pub offset: Offset,
    pub counts: KeyCounts,
    pub lineage: Option<Lineage>,
    pub libraries: Vec<Vec<u8>>,
    /// Further AUX fields to write.
    pub aux: Vec<(&'static str, String)>,
    snapshot: Snapshot,
}

impl Cut {
    pub fn new(node: &Node, frozen: &mut Frozen, slots: impl IntoIterator<Item = SlotId>) -> Self {
        let snapshot = frozen.snapshot(slots);
        Self {
            offset: node.log.end(),
            counts: snapshot.counts(),
            lineage: node.persistence.lineage(),
            libraries: node.scripting.libraries().sources().map(<[u8]>::to_vec).collect(),
            aux: node.migration.staged.field().into_iter().collect(),
            snapshot,
        }
    }

    /// Blocks, and takes slots' locks. While it waits for `sink`, old values pile up in memory.
    pub fn write<W: Write>(mut self, config: &Config, sink: W) -> io::Result<W> {
        let options =
            WriteOptions { compress: config.rdbcompression, checksum: config.rdbchecksum };
        let mut writer = Writer::new(sink, options)?;
        let now = clock::now();
        for (name, value) in self.aux_fields(now) {
            writer.aux(name.as_bytes(), value.as_bytes())?;
        }
        self.libraries.iter().try_for_each(|source| writer.function(source))?;
        if self.counts.keys > 0 {
            writer.key_count(self.counts.keys as u64, self.counts.expiring as u64)?;
        }
        let usage = KeptUsage::of(config);
        let mut batch = Vec::new();
        while self.snapshot.next_batch(&mut batch) {
            for entry in &batch {
                codec::encode(writer.key(entry.key(), usage.meta(entry, now))?, entry.value())?;
            }
        }
        writer.finish()
    }

    fn aux_fields(&self, now: UnixMillis) -> Vec<(&'static str, String)> {
        let mut fields = vec![
            ("redis-ver", crate::REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (now / 1000).to_string()),
            ("used-mem", crate::memory::used().to_string()),
        ];
        if let Some(lineage) = &self.lineage {
            fields.extend([
                ("repl-stream-db", "0".to_owned()),
                ("repl-id", lineage.id.clone()),
                ("repl-offset", self.offset.to_string()),
                (LINEAGE_FIELD, lineage.to_string()),
            ]);
        }
        fields.extend(self.aux.iter().cloned());
        fields
    }
}

/// As in Redis, a key's usage is saved only if the eviction policy goes by it.
#[derive(Clone, Copy)]
enum KeptUsage {
    Nothing,
    IdleTime,
    Frequency { decay_minutes: u32 },
}

impl KeptUsage {
    fn of(config: &Config) -> Self {
        match config.maxmemory_policy {
            policy if policy.is_lfu() => Self::Frequency { decay_minutes: config.lfu_decay_time },
            policy if policy.is_lru() => Self::IdleTime,
            _ => Self::Nothing,
        }
    }

    fn meta(self, entry: &Entry, now: UnixMillis) -> KeyMeta {
        let expires_at_ms = entry.expiry().map(codec::saved_time);
        let mut meta = KeyMeta { expires_at_ms, ..KeyMeta::default() };
        match self {
            Self::Nothing => {}
            Self::IdleTime => meta.idle_seconds = Some(entry.usage().idle_seconds(now)),
            Self::Frequency { decay_minutes } => {
                meta.frequency = Some(entry.usage().frequency(decay_minutes, now));
            }
        }
        meta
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

/// What a file holds beside its keys.
#[derive(Debug, Default)]
pub struct Extras {
    pub libraries: Vec<Vec<u8>>,
    pub lineage: Option<Lineage>,
    pub offset: Offset,
    /// The slots whose keys are an unfinished import.
    pub staged: SlotSet,
}

/// Blocks. Expired keys are kept: only a master may remove them, and it has to log that it did.
pub fn load_each(
    config: &Config,
    source: impl BufRead,
    mut store: impl FnMut(Entry) -> Result<(), LoadError>,
) -> Result<Extras, LoadError> {
    let mut reader = Reader::new(source)?;
    let (decoder, tracking, now) = (Decoder::new(config), config.usage_tracking(), clock::now());
    let (mut libraries, mut staged) = (Vec::new(), SlotSet::new());
    let (mut id, mut offset, mut lineage) = (None, None, None);
    loop {
        match reader.next_record() {
            Ok(Some(Record::Key(key))) => {
                let expiry = key.meta.expires_at_ms.map(codec::loaded_time);
                if let Some(entry) = decoder.decode(key.name, key.value, expiry)? {
                    entry.set_usage(loaded_usage(key.meta, tracking, now));
                    store(entry)?;
                }
            }
            Ok(Some(Record::Function(source))) => libraries.push(source.to_vec()),
            Ok(Some(Record::Aux { name, value })) => {
                match (str::from_utf8(name), str::from_utf8(value)) {
                    (Ok("repl-id"), Ok(text)) if lineage::is_replication_id(text) => {
                        id = Some(text.to_owned())
                    }
                    (Ok("repl-offset"), Ok(text)) => offset = lineage::parse_offset(text),
                    (Ok(Staged::FIELD), Ok(text)) => staged = text.parse().unwrap_or_default(),
                    (Ok(LINEAGE_FIELD), Ok(text)) => lineage = text.parse().ok(),
                    _ => {}
                }
            }
            Ok(Some(Record::KeyCount(_))) => {}
            Err(rdb::Error::Checksum { .. }) if !config.rdbchecksum => break,
            Err(error) => return Err(error.into()),
            Ok(None) => break,
        }
    }
    let lineage = lineage.or(id.map(|id| Lineage { id, epoch: 0, previous: None }));
    Ok(Extras { libraries, lineage: offset.and(lineage), offset: offset.unwrap_or(0), staged })
}

/// Loads on the side, so that a file that turns out to be bad has changed nothing.
pub fn load_staged(config: &Config, source: impl BufRead) -> Result<(Staging, Extras), LoadError> {
    let mut staging = Staging::default();
    let extras = load_each(config, source, |entry| {
        staging
            .insert(entry)
            .map_or(Ok(()), |old| Err(LoadError::value(old.key(), "is there twice")))
    })?;
    Ok((staging, extras))
}

/// Swaps in other keys and functions; the AOF then needs a new base. An error changes nothing.
pub fn install(
    node: &Node,
    frozen: &mut Frozen,
    staging: Staging,
    extras: &Extras,
) -> Result<(), String> {
    let libraries = Libraries::load(&extras.libraries, &node.config.load()).map_err(|error| {
        format!("a function library cannot be loaded: {}", error.text().escape_debug())
    })?;
    node.scripting.set_libraries(libraries);
    replace_data(node, frozen, staging);
    node.migration.staged.set(node, extras.staged.clone());
    node.persistence.aof.abandon();
    Ok(())
}
