//! One slot's part in a snapshot that is taken while writes go on.
//!
//! The reader walks the slot by position. A writer about to change a key that the walk has not
//! reached hands the old entry over and notes the key, so that the walk skips it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::table;
use crate::{Entry, Keys, Table};

/// Where the writers of all slots leave old entries for one snapshot. It holds each key at most
/// once, and its reader empties it before it walks on.
#[derive(Debug, Default)]
pub struct Handover {
    entries: Mutex<Vec<Entry>>,
    bytes: AtomicUsize,
}

impl Handover {
    pub fn drain_into(&self, out: &mut Vec<Entry>) {
        let mut entries = self.entries.lock();
        self.bytes.store(0, Ordering::Relaxed);
        out.append(&mut entries);
    }

    /// The memory that waits for the reader.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn push(&self, entry: Entry) {
        self.bytes.fetch_add(entry.memory_usage(), Ordering::Relaxed);
        self.entries.lock().push(entry);
    }
}

#[derive(Debug)]
pub(crate) struct Walk {
    handover: Arc<Handover>,
    cursor: u64,
    /// Keys ahead of the cursor that were handed over, or made after the cut.
    settled: Table<Box<[u8]>>,
    /// The slot's keys as a flush found them. Later writes no longer concern this walk.
    flushed: Option<Arc<Keys>>,
}

impl Walk {
    pub(crate) fn new(handover: Arc<Handover>) -> Self {
        Self { handover, cursor: 0, settled: Table::new(), flushed: None }
    }

    pub(crate) fn belongs_to(&self, handover: &Arc<Handover>) -> bool {
        Arc::ptr_eq(&self.handover, handover)
    }

    pub(crate) fn before_write(&mut self, keys: &Keys, hash: u64, key: &[u8]) {
        if self.flushed.is_some()
            || table::position(hash) < self.cursor
            || self.settled.get_hashed(hash, key).is_some()
        {
            return;
        }
        self.settled.insert_new(hash, key.into());
        if let Some(entry) = keys.get_hashed(hash, key) {
            self.handover.push(entry.clone());
        }
    }

    pub(crate) fn on_flush(&mut self, keys: &Arc<Keys>) {
        self.flushed.get_or_insert_with(|| keys.clone());
    }

    /// Copies the next segment's entries, and says whether any segment is left.
    pub(crate) fn step(&mut self, keys: &Keys, out: &mut Vec<Entry>) -> bool {
        let keys = self.flushed.as_deref().unwrap_or(keys);
        self.cursor = keys.scan(self.cursor, |entry| {
            if self.settled.is_empty() || self.settled.remove(entry.key()).is_none() {
                out.push(entry.clone());
            }
        });
        self.cursor != 0
    }
}
