//! The one ordered log of writes, in the bytes and offsets of Redis's replication stream.
//!
//! A write appends its records while it holds its slot's lock. Replicas and the AOF read them as
//! bytes, with a [`LogReader`]. Slot migration reads them by type, with a [`RecordReader`]. The
//! log keeps what any reader has yet to read, and a backlog.

pub mod codec;
mod index;
mod pieces;
mod record;
mod record_reader;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use slotwise_runtime::sync::order;

use index::Index;
pub use pieces::Part;
use pieces::{CHUNK, Pieces};
pub use record::{Cause, RecordHeader, RecordPart, RecordType, Scope};
pub use record_reader::RecordReader;
use slotwise_runtime::sync::{Mutex, Notify};
use slotwise_types::Offset;

/// Proof that no write is under way, so that none is half logged when the log starts or restarts.
/// The engine's frozen keyspace is one.
pub trait WritesStopped {}

#[derive(Default)]
pub struct Log {
    active: AtomicBool,
    /// Whether `state.index` exists.
    indexed: AtomicBool,
    end: AtomicU64,
    state: Mutex<LogState, order::Log>,
    grown: Notify,
}

#[derive(Default)]
struct LogState {
    pieces: Pieces,
    index: Option<Index>,
    backlog: u64,
    readers: Vec<Arc<ReaderCursor>>,
}

struct ReaderCursor {
    position: AtomicU64,
    max_lag: AtomicU64,
    reads_records: bool,
    dropped: Mutex<Option<ReaderDropped>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReaderDropped {
    #[error("it fell too far behind the writes")]
    TooFarBehind,
    #[error("the node's data was replaced")]
    Reset,
}

impl Log {
    /// Until something needs the log, writes are not even encoded, and the offset stands still.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.load(Ordering::Relaxed)
    }

    /// Whether `append` needs its records' headers. It turns true only while writes are stopped.
    #[inline]
    pub fn is_indexed(&self) -> bool {
        self.indexed.load(Ordering::Relaxed)
    }

    fn activate(&self, _: &impl WritesStopped) {
        self.active.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub fn end(&self) -> Offset {
        self.end.load(Ordering::Acquire)
    }

    /// The earliest offset that can still be read.
    pub fn start(&self) -> Offset {
        self.state.lock().pieces.start()
    }

    pub fn memory_usage(&self) -> usize {
        let state = self.state.lock();
        state.pieces.memory_usage() + state.index.as_ref().map_or(0, Index::memory_usage)
    }

    /// What it holds even when no reader lags.
    pub fn backlog_bytes(&self) -> usize {
        let state = self.state.lock();
        (state.pieces.end() - state.pieces.start()).min(state.backlog) as usize
    }

    pub fn set_backlog(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.backlog = bytes as u64;
        state.trim();
    }

    /// Appends records with nothing between them, and returns their end. `parts` are their bytes,
    /// which `headers` divide up if the log [is indexed](Self::is_indexed). Readers sleep until
    /// `wake_readers`.
    #[inline]
    pub fn append<'a>(
        &self,
        parts: impl IntoIterator<Item = Part<'a>>,
        headers: impl IntoIterator<Item = RecordHeader>,
    ) -> Offset {
        let mut state = self.state.lock();
        let count = state.pieces.count();
        parts.into_iter().for_each(|part| state.pieces.push(part));
        let end = state.pieces.end();
        if let Some(index) = &mut state.index {
            index.extend(headers, end);
        }
        if state.pieces.count() > count {
            state.trim();
        }
        self.end.store(end, Ordering::Release);
        end
    }

    /// Apart from `append`, so that a pipeline wakes the readers once.
    pub fn wake_readers(&self) {
        self.grown.notify_waiters();
    }

    /// Ends at the next `wake_readers`, even if that comes before the first poll.
    pub fn changed(&self) -> impl Future<Output = ()> {
        self.grown.notified()
    }

    /// Starts another history at `offset`, dropping every reader.
    pub fn reset(&self, stopped: &impl WritesStopped, offset: Offset) {
        let mut state = self.state.lock();
        for cursor in state.readers.drain(..) {
            *cursor.dropped.lock() = Some(ReaderDropped::Reset);
        }
        (state.pieces, state.index) = (Pieces::starting_at(offset), None);
        self.indexed.store(false, Ordering::Relaxed);
        self.end.store(offset, Ordering::Release);
        self.activate(stopped);
        drop(state);
        self.wake_readers();
    }

    /// Reads from `offset`, if the log is active and still holds it.
    pub fn read_from(&'static self, offset: Offset) -> Option<LogReader> {
        let mut state = self.state.lock();
        let held =
            self.is_active() && (state.pieces.start()..=state.pieces.end()).contains(&offset);
        held.then(|| LogReader(ReaderWatch { log: self, cursor: state.add_reader(offset, false) }))
    }

    /// Reads what is written from now on.
    pub fn follow(&'static self, stopped: &impl WritesStopped) -> LogReader {
        self.activate(stopped);
        let mut state = self.state.lock();
        let end = state.pieces.end();
        LogReader(ReaderWatch { log: self, cursor: state.add_reader(end, false) })
    }

    /// Reads the records that are written from now on.
    pub fn follow_records(&'static self, stopped: &impl WritesStopped) -> RecordReader {
        self.activate(stopped);
        let mut state = self.state.lock();
        let end = state.pieces.end();
        state.index.get_or_insert_with(|| Index::starting_at(end));
        self.indexed.store(true, Ordering::Relaxed);
        RecordReader::new(LogReader(ReaderWatch { log: self, cursor: state.add_reader(end, true) }))
    }
}

impl LogState {
    fn add_reader(&mut self, position: Offset, reads_records: bool) -> Arc<ReaderCursor> {
        let (position, max_lag) = (position.into(), u64::MAX.into());
        let cursor =
            Arc::new(ReaderCursor { position, max_lag, reads_records, dropped: Mutex::default() });
        self.readers.push(cursor.clone());
        cursor
    }

    fn trim(&mut self) {
        let end = self.pieces.end();
        let mut needed = end.saturating_sub(self.backlog);
        self.readers.retain(|cursor| {
            let position = cursor.position.load(Ordering::Relaxed);
            debug_assert!(position <= end, "no reader is past the log's end");
            let keeps_up = end - position <= cursor.max_lag.load(Ordering::Relaxed);
            if keeps_up {
                needed = needed.min(position);
            } else {
                *cursor.dropped.lock() = Some(ReaderDropped::TooFarBehind);
            }
            keeps_up
        });
        self.pieces.drop_before(needed);
        if let Some(index) = &mut self.index {
            let record_readers = self.readers.iter().filter(|cursor| cursor.reads_records);
            match record_readers.map(|cursor| cursor.position.load(Ordering::Relaxed)).min() {
                Some(needed) => index.drop_before(needed),
                None => self.index = None,
            }
        }
    }
}

pub struct LogReader(ReaderWatch);

/// A reader's position and its lag limit, for a task other than the one that reads.
pub struct ReaderWatch {
    log: &'static Log,
    cursor: Arc<ReaderCursor>,
}

impl std::ops::Deref for LogReader {
    type Target = ReaderWatch;

    fn deref(&self) -> &ReaderWatch {
        &self.0
    }
}

impl ReaderWatch {
    pub fn position(&self) -> Offset {
        self.cursor.position.load(Ordering::Relaxed)
    }

    pub fn lag(&self) -> u64 {
        self.log.end().saturating_sub(self.position())
    }

    /// Beyond this lag the reader is dropped. Without a limit, its owner must stop the writers.
    pub fn set_max_lag(&self, bytes: Option<u64>) {
        self.cursor.max_lag.store(bytes.unwrap_or(u64::MAX), Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<(), ReaderDropped> {
        self.cursor.dropped.lock().map_or(Ok(()), Err)
    }
}

impl LogReader {
    pub fn watch(&self) -> ReaderWatch {
        ReaderWatch { log: self.log, cursor: self.cursor.clone() }
    }

    /// Adds up to `max` bytes to `out`, and says how many. It may stop inside a record.
    pub fn read(&mut self, out: &mut Vec<u8>, max: usize) -> Result<usize, ReaderDropped> {
        let mut copied = 0;
        while copied < max {
            // One chunk at a time, as writers wait for this lock.
            let mut state = self.log.state.lock();
            self.check()?;
            let rest = state.pieces.rest_of_piece(self.position());
            let (bytes, rest) = rest.split_at(rest.len().min(CHUNK).min(max - copied));
            out.extend_from_slice(bytes);
            copied += bytes.len();
            self.cursor.position.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            // Writers may be waiting for this memory, and so cannot be left to free it.
            if rest.is_empty() {
                state.trim();
            }
            if self.position() == state.pieces.end() {
                break;
            }
        }
        Ok(copied)
    }

    /// Waits until there is something to read.
    pub async fn readable(&self) -> Result<(), ReaderDropped> {
        loop {
            let grown = self.log.grown.notified();
            self.check()?;
            if self.lag() > 0 {
                return Ok(());
            }
            grown.await;
        }
    }
}

impl Drop for LogReader {
    fn drop(&mut self) {
        let mut state = self.log.state.lock();
        state.readers.retain(|cursor| !Arc::ptr_eq(cursor, &self.cursor));
        state.trim();
        self.log.indexed.store(state.index.is_some(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests;
