//! The keyspace as an RDB file.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use slotwise_config::Config;
use slotwise_engine::keyspace::{Frozen, KeyCounts, Snapshot};
use slotwise_engine::{Engine, clock, codec};
use slotwise_memory::{Charge, Purpose};
use slotwise_rdb::{KeyMeta, WriteOptions, Writer};
use slotwise_runtime::sync::{Mutex, order};
use slotwise_scripting::Scripting;
use slotwise_shard::History;
use slotwise_store::{Entry, UnixMillis};
use slotwise_types::{Offset, Slot};

pub(super) const HISTORY_FIELD: &str = "slotwise-lineage";
/// The slots whose keys are an unfinished import.
pub(super) const STAGED_FIELD: &str = "slotwise-importing";
pub(super) const USED_MEMORY_FIELD: &str = "used-mem";
/// The RDB writer's block, and its compressor's tables.
const WRITER_BUFFERS: usize = 256 * 1024;

/// Some slots as they were at one offset of the log.
pub struct RdbSnapshot {
    pub offset: Offset,
    pub counts: KeyCounts,
    pub history: Option<History>,
    pub libraries: Vec<Vec<u8>>,
    /// Further AUX fields to write.
    pub aux: Vec<(&'static str, String)>,
    handle: SnapshotHandle,
}

/// Lets another thread watch an [`RdbSnapshot`] being written, and free what it holds if its sink
/// hangs.
#[derive(Clone)]
pub struct SnapshotHandle(Arc<WriteProgress>);

struct WriteProgress {
    snapshot: Mutex<Option<Snapshot>, order::SnapshotReader>,
    written: AtomicU64,
    has_ended: AtomicBool,
}

impl SnapshotHandle {
    /// The bytes that the sink has taken.
    pub fn written(&self) -> u64 {
        self.0.written.load(Relaxed)
    }

    /// Whether its old values have been freed.
    pub fn has_ended(&self) -> bool {
        self.0.has_ended.load(Relaxed)
    }

    /// Frees the old values on another thread. Writing the snapshot then fails.
    pub fn abandon(&self, engine: &Engine) {
        let progress = self.0.clone();
        engine.workers.background().spawn_blocking(move || drop(progress.take_snapshot()));
    }

    fn next_batch(&self, batch: &mut Vec<Entry>) -> io::Result<bool> {
        match &mut *self.0.snapshot.lock() {
            Some(snapshot) => Ok(snapshot.next_batch(batch)),
            None => Err(io::Error::other(
                "it stalled while memory was short; use a faster disk, or raise memory-limit",
            )),
        }
    }
}

impl WriteProgress {
    fn take_snapshot(&self) -> Option<Snapshot> {
        self.has_ended.store(true, Relaxed);
        self.snapshot.lock().take()
    }
}

/// Freeing the old values takes slots' locks, so it is not left to the last handle, which may be
/// dropped on a thread that must not wait for them.
impl Drop for RdbSnapshot {
    fn drop(&mut self) {
        drop(self.handle.0.take_snapshot());
    }
}

struct CountingWriter<'a, W> {
    sink: W,
    written: &'a AtomicU64,
}

impl<W: Write> Write for CountingWriter<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.sink.write(bytes)?;
        self.written.fetch_add(length as u64, Relaxed);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

impl RdbSnapshot {
    pub(crate) fn new(
        engine: &Engine,
        scripting: &Scripting,
        history: Option<History>,
        frozen: &mut Frozen,
        slots: impl IntoIterator<Item = Slot>,
    ) -> Self {
        let (snapshot, staged) = (frozen.snapshot(slots), engine.keyspace.hidden_slots());
        let staged_field = (!staged.is_empty()).then(|| (STAGED_FIELD, staged.to_string()));
        Self {
            offset: engine.log.end(),
            counts: snapshot.counts(),
            history,
            libraries: scripting.libraries().sources().map(<[u8]>::to_vec).collect(),
            aux: staged_field.into_iter().collect(),
            handle: SnapshotHandle(Arc::new(WriteProgress {
                snapshot: Mutex::new(Some(snapshot)),
                written: AtomicU64::new(0),
                has_ended: AtomicBool::new(false),
            })),
        }
    }

    pub fn handle(&self) -> SnapshotHandle {
        self.handle.clone()
    }

    /// Blocks, and takes slots' locks. While it waits for `sink`, old values pile up in memory.
    pub fn write<W: Write>(self, config: &Config, sink: W) -> io::Result<W> {
        let mut buffers = Charge::new(Purpose::Copies, WRITER_BUFFERS);
        let options =
            WriteOptions { compress: config.rdbcompression, checksum: config.rdbchecksum };
        let mut writer =
            Writer::new(CountingWriter { sink, written: &self.handle.0.written }, options)?;
        let now = clock::now();
        for (name, value) in self.aux_fields(now) {
            writer.aux(name.as_bytes(), value.as_bytes())?;
        }
        self.libraries.iter().try_for_each(|source| writer.function(source))?;
        if self.counts.keys > 0 {
            writer.key_count(self.counts.keys as u64, self.counts.expiring as u64)?;
        }
        let usage = SavedUsage::of(config);
        let mut batch = Vec::new();
        while self.handle.next_batch(&mut batch)? {
            buffers.set(WRITER_BUFFERS + batch.capacity() * size_of::<Entry>());
            for entry in batch.drain(..) {
                codec::encode(writer.key(entry.key(), usage.meta(&entry, now))?, entry.value())?;
            }
        }
        Ok(writer.finish()?.sink)
    }

    fn aux_fields(&self, now: UnixMillis) -> Vec<(&'static str, String)> {
        let mut fields = vec![
            ("redis-ver", slotwise_types::REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (now / 1000).to_string()),
            (USED_MEMORY_FIELD, slotwise_memory::data().to_string()),
        ];
        if let Some(history) = &self.history {
            fields.extend([
                ("repl-stream-db", "0".to_owned()),
                ("repl-id", history.id.clone()),
                ("repl-offset", self.offset.to_string()),
                (HISTORY_FIELD, history.to_string()),
            ]);
        }
        fields.extend(self.aux.iter().cloned());
        fields
    }
}

/// As in Redis, a key's usage is saved only if the eviction policy goes by it.
#[derive(Clone, Copy)]
enum SavedUsage {
    Nothing,
    IdleTime,
    Frequency { decay_minutes: u32 },
}

impl SavedUsage {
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
