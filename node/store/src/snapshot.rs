//! One slot's part in a snapshot that is taken while writes go on.
//!
//! The reader walks the slot by position. A writer about to change a key that the walk has not
//! reached hands the old entry over and notes the key, so that the walk skips it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::sharing::{Footprint, Retained, Shared, block_size, vec_size};
use crate::table;
use crate::{Entry, Keys, Table, ValueRef};

/// Where the writers of all slots leave old entries for one snapshot. It holds each key at most
/// once, and its reader empties it before it walks on.
#[derive(Debug, Default)]
pub struct Handover {
    queue: Mutex<Queue>,
    bytes: AtomicUsize,
}

#[derive(Debug, Default)]
struct Queue {
    entries: Vec<Entry>,
    capacity: Retained,
}

/// What a writer is about to do to a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Write {
    InPlace,
    ReplaceOrRemove,
}

impl Handover {
    pub fn drain_into(&self, out: &mut Vec<Entry>) {
        let mut queue = self.queue.lock();
        self.bytes.store(0, Ordering::Relaxed);
        out.append(&mut std::mem::take(&mut *queue).entries);
    }

    /// An estimate of this snapshot's share of [`retained_bytes`](crate::retained_bytes) that
    /// waits for the reader. It leaves out the pieces of large collections that writers copy.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn push(&self, entry: Entry, write: Write) {
        let stays_shared = write == Write::InPlace && !matches!(entry.value(), ValueRef::String(_));
        let bytes = if stays_shared { entry.exclusive_bytes() } else { entry.memory_usage() };
        let queue = &mut *self.queue.lock();
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
        queue.entries.push(entry);
        queue.capacity.set(vec_size(&queue.entries));
    }
}

#[derive(Debug)]
pub(crate) struct Walk {
    handover: Arc<Handover>,
    cursor: u64,
    /// Keys ahead of the cursor that were handed over, or made after the cut.
    settled: Table<Box<[u8]>>,
    settled_key_bytes: usize,
    /// The slot's keys as a flush found them. Later writes no longer concern this walk.
    flushed: Option<Shared<Keys>>,
    /// Counts `settled`.
    retained: Retained,
}

impl Walk {
    pub(crate) fn new(handover: Arc<Handover>) -> Self {
        Self {
            handover,
            cursor: 0,
            settled: Table::new(),
            settled_key_bytes: 0,
            flushed: None,
            retained: Retained::default(),
        }
    }

    pub(crate) fn belongs_to(&self, handover: &Arc<Handover>) -> bool {
        Arc::ptr_eq(&self.handover, handover)
    }

    pub(crate) fn before_write(&mut self, keys: &Keys, hash: u64, key: &[u8], write: Write) {
        if self.flushed.is_some()
            || table::position(hash) < self.cursor
            || self.settled.get_hashed(hash, key).is_some()
        {
            return;
        }
        self.settled.insert_new(hash, key.into());
        self.settled_key_bytes += block_size(key.len());
        self.count_settled();
        if let Some(entry) = keys.get_hashed(hash, key) {
            self.handover.push(entry.lend(), write);
        }
    }

    pub(crate) fn on_flush(&mut self, keys: &Shared<Keys>) {
        self.flushed.get_or_insert_with(|| keys.lend());
    }

    /// Copies the next segment's entries, and says whether any segment is left.
    pub(crate) fn step(&mut self, keys: &Keys, out: &mut Vec<Entry>) -> bool {
        let keys = self.flushed.as_deref().unwrap_or(keys);
        self.cursor = keys.scan(self.cursor, |entry| {
            if !self.settled.is_empty() && self.settled.remove(entry.key()).is_some() {
                self.settled_key_bytes -= block_size(entry.key().len());
            } else {
                out.push(entry.lend());
            }
        });
        self.count_settled();
        self.cursor != 0
    }

    fn count_settled(&mut self) {
        self.retained.set(self.settled.memory_usage() + self.settled_key_bytes);
    }
}
