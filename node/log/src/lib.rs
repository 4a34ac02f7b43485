//! The one ordered log of writes, in the bytes and offsets of Redis's replication stream.
//!
//! A write appends its effect while it holds its slot's lock. Replicas, the AOF and slot migration
//! each hold a [`LogReader`]; the log keeps what any of them has yet to read, and a backlog.

mod pieces;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use slotwise_runtime::sync::order;

pub use pieces::Part;
use pieces::{CHUNK, Pieces};
use slotwise_runtime::sync::{Mutex, Notify};
use slotwise_types::Offset;

#[derive(Default)]
pub struct Log {
    active: AtomicBool,
    end: AtomicU64,
    state: Mutex<State, order::Log>,
    grown: Notify,
}

#[derive(Default)]
struct State {
    pieces: Pieces,
    backlog: u64,
    readers: Vec<Arc<Cursor>>,
}

struct Cursor {
    position: AtomicU64,
    max_lag: AtomicU64,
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

    /// The caller holds every slot, or no client is served yet, so that no write is half logged.
    pub fn activate(&self) {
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
        self.state.lock().pieces.memory_usage()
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

    /// Appends the parts as one record and returns its end. Readers sleep until `wake_readers`.
    #[inline]
    pub fn append<'a>(&self, parts: impl IntoIterator<Item = Part<'a>>) -> Offset {
        let mut state = self.state.lock();
        let count = state.pieces.count();
        parts.into_iter().for_each(|part| state.pieces.push(part));
        if state.pieces.count() > count {
            state.trim();
        }
        self.end.store(state.pieces.end(), Ordering::Release);
        state.pieces.end()
    }

    /// Apart from `append`, so that a pipeline wakes the readers once.
    pub fn wake_readers(&self) {
        self.grown.notify_waiters();
    }

    /// Ends at the next `wake_readers`, even if that comes before the first poll.
    pub fn changed(&self) -> impl Future<Output = ()> {
        self.grown.notified()
    }

    /// Starts another history at `offset`, dropping every reader. The rule of `activate` applies.
    pub fn reset(&self, offset: Offset) {
        let mut state = self.state.lock();
        for cursor in state.readers.drain(..) {
            *cursor.dropped.lock() = Some(ReaderDropped::Reset);
        }
        state.pieces = Pieces::starting_at(offset);
        self.end.store(offset, Ordering::Release);
        self.activate();
        drop(state);
        self.wake_readers();
    }

    /// Reads from `offset`, if the log is active and still holds it.
    pub fn read_from(&'static self, offset: Offset) -> Option<LogReader> {
        let mut state = self.state.lock();
        let held =
            self.is_active() && (state.pieces.start()..=state.pieces.end()).contains(&offset);
        held.then(|| LogReader(ReaderWatch { log: self, cursor: state.add_reader(offset) }))
    }

    /// Reads what is written from now on. The rule of `activate` applies.
    pub fn follow(&'static self) -> LogReader {
        self.activate();
        let mut state = self.state.lock();
        let end = state.pieces.end();
        LogReader(ReaderWatch { log: self, cursor: state.add_reader(end) })
    }
}

impl State {
    fn add_reader(&mut self, position: Offset) -> Arc<Cursor> {
        let (position, max_lag) = (position.into(), u64::MAX.into());
        let cursor = Arc::new(Cursor { position, max_lag, dropped: Mutex::default() });
        self.readers.push(cursor.clone());
        cursor
    }

    fn trim(&mut self) {
        let end = self.pieces.end();
        let mut needed = end.saturating_sub(self.backlog);
        self.readers.retain(|cursor| {
            let position = cursor.position.load(Ordering::Relaxed);
            let keeps_up = end - position <= cursor.max_lag.load(Ordering::Relaxed);
            if keeps_up {
                needed = needed.min(position);
            } else {
                *cursor.dropped.lock() = Some(ReaderDropped::TooFarBehind);
            }
            keeps_up
        });
        self.pieces.drop_before(needed);
    }
}

pub struct LogReader(ReaderWatch);

/// A reader's place and its limit, for a task other than the one that reads.
pub struct ReaderWatch {
    log: &'static Log,
    cursor: Arc<Cursor>,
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
    }
}

#[cfg(test)]
mod tests {
    use slotwise_store::Loan;

    use super::*;

    fn log() -> &'static Log {
        Box::leak(Box::default())
    }

    #[test]
    fn a_reader_gets_every_byte_in_order_and_then_frees_it() {
        let (log, mut rng) = (log(), fastrand::Rng::with_seed(1));
        let mut reader = log.follow();
        let (mut written, mut read) = (Vec::new(), Vec::new());
        for _ in 0..100 {
            let record = vec![rng.u8(..); rng.choice([1, 100, CHUNK, 5 * CHUNK + 1]).unwrap()];
            written.extend_from_slice(&record);
            let (loan, len) = (Loan::from(record.clone()), record.len());
            let part = if rng.bool() { Part::Bytes(&record) } else { Part::Shared(&loan, 0..len) };
            assert_eq!(log.append([part]), written.len() as u64);
            reader.read(&mut read, rng.usize(..CHUNK)).unwrap();
        }
        reader.read(&mut read, usize::MAX).unwrap();
        assert!(read == written);
        assert!(log.memory_usage() <= CHUNK);
    }

    #[test]
    fn the_backlog_bounds_where_a_reader_may_start() {
        let log = log();
        log.reset(1000);
        log.set_backlog(2 * CHUNK);
        let end = log.append([Part::Bytes(&vec![0; 10 * CHUNK])]);
        assert!(log.read_from(end - 2 * CHUNK as u64).is_some());
        assert!(log.read_from(1000).is_none());
        assert!(log.read_from(end + 1).is_none());
    }

    #[test]
    fn the_backlog_keeps_only_the_end_of_a_large_value() {
        let (log, value) = (log(), (0..8 << 20).map(|n| (n % 251) as u8).collect::<Vec<_>>());
        log.reset(0);
        log.set_backlog(1000);
        let end = log.append([Part::Shared(&value.clone().into(), 0..value.len())]);
        assert!(log.memory_usage() <= CHUNK, "{}", log.memory_usage());
        let mut read = Vec::new();
        log.read_from(end - 1000).unwrap().read(&mut read, usize::MAX).unwrap();
        assert_eq!(read, value[value.len() - 1000..]);
    }

    #[test]
    fn slow_readers_and_readers_of_an_old_history_are_dropped() {
        let log = log();
        let (mut slow, mut patient) = (log.follow(), log.follow());
        slow.set_max_lag(Some(100));
        log.append([Part::Bytes(&vec![0; 2 * CHUNK])]);
        assert_eq!(slow.read(&mut Vec::new(), 1), Err(ReaderDropped::TooFarBehind));
        assert_eq!(patient.read(&mut Vec::new(), 1), Ok(1));
        log.reset(0);
        assert_eq!(patient.read(&mut Vec::new(), 1), Err(ReaderDropped::Reset));
    }
}
