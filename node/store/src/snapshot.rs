//! One slot's part in a snapshot that is taken while writes go on.
//!
//! The reader walks the slot by position. A writer about to change a key that the walk has not
//! reached first saves the old entry, its pre-image, and notes the key for the walk to skip.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use slotwise_runtime::sync::Mutex;

use crate::sharing::{Footprint, Retained, Shared};
use crate::size_class::{block_size, vec_size};
use crate::{Entry, Keys, Table, ValueRef, table};

/// Where the writers of all slots leave old entries for one snapshot. It holds each key at most
/// once, and its reader empties it before it walks on.
#[derive(Debug, Default)]
pub struct PreImages {
    queue: Mutex<PreImageQueue>,
    bytes: AtomicUsize,
}

#[derive(Debug, Default)]
struct PreImageQueue {
    entries: Vec<Entry>,
    capacity: Retained,
}

/// What a writer is about to do to a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriteKind {
    InPlace,
    ReplaceOrRemove,
}

impl PreImages {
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

    fn push(&self, entry: Entry, write: WriteKind) {
        let stays_shared =
            write == WriteKind::InPlace && !matches!(entry.value(), ValueRef::String(_));
        let bytes = if stays_shared { entry.exclusive_bytes() } else { entry.memory_usage() };
        let queue = &mut *self.queue.lock();
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
        queue.entries.push(entry);
        queue.capacity.set(vec_size(&queue.entries));
    }
}

#[derive(Debug)]
pub(crate) struct SnapshotWalk {
    pre_images: Arc<PreImages>,
    cursor: u64,
    /// Keys ahead of the cursor that have a pre-image, or were created after the snapshot began.
    skipped: Table<Box<[u8]>>,
    skipped_key_bytes: usize,
    /// The slot's keys as a flush found them. Later writes no longer concern this walk.
    flushed: Option<Shared<Keys>>,
    /// Counts `skipped`.
    retained: Retained,
}

impl SnapshotWalk {
    pub(crate) fn new(pre_images: Arc<PreImages>) -> Self {
        Self {
            pre_images,
            cursor: 0,
            skipped: Table::new(),
            skipped_key_bytes: 0,
            flushed: None,
            retained: Retained::default(),
        }
    }

    pub(crate) fn belongs_to(&self, pre_images: &Arc<PreImages>) -> bool {
        Arc::ptr_eq(&self.pre_images, pre_images)
    }

    pub(crate) fn before_write(&mut self, keys: &Keys, hash: u64, key: &[u8], write: WriteKind) {
        if self.flushed.is_some()
            || table::position(hash) < self.cursor
            || self.skipped.get_hashed(hash, key).is_some()
        {
            return;
        }
        self.skipped.insert_new(hash, key.into());
        self.skipped_key_bytes += block_size(key.len());
        self.count_skipped();
        if let Some(entry) = keys.get_hashed(hash, key) {
            self.pre_images.push(entry.lend(), write);
        }
    }

    pub(crate) fn on_flush(&mut self, keys: &Shared<Keys>) {
        self.flushed.get_or_insert_with(|| keys.lend());
    }

    /// Copies the next segment's entries, and says whether any segment is left.
    pub(crate) fn step(&mut self, keys: &Keys, out: &mut Vec<Entry>) -> bool {
        let keys = self.flushed.as_deref().unwrap_or(keys);
        self.cursor = keys.scan(self.cursor, |entry| {
            if !self.skipped.is_empty() && self.skipped.remove(entry.key()).is_some() {
                self.skipped_key_bytes -= block_size(entry.key().len());
            } else {
                out.push(entry.lend());
            }
        });
        self.count_skipped();
        self.cursor != 0
    }

    fn count_skipped(&mut self) {
        self.retained.set(self.skipped.memory_usage() + self.skipped_key_bytes);
    }
}
