//! Reads the keyspace as it was at one moment, while writes go on, and without a fork.

use std::sync::Arc;

use slotwise_store::{Entry, PreImages};
use slotwise_types::Slot;

use super::{KeyCounts, Keyspace};

const BATCH: usize = 256;

/// Reading and dropping it take slots' locks, so neither may happen while one is held.
pub struct Snapshot {
    keyspace: &'static Keyspace,
    pre_images: Arc<PreImages>,
    /// The last is being walked.
    pending: Vec<Slot>,
    counts: KeyCounts,
}

impl Snapshot {
    pub(super) fn new(
        keyspace: &'static Keyspace,
        pre_images: Arc<PreImages>,
        mut pending: Vec<Slot>,
        counts: KeyCounts,
    ) -> Self {
        pending.reverse();
        Self { keyspace, pre_images, pending, counts }
    }

    /// How many keys it will give in all.
    pub fn counts(&self) -> KeyCounts {
        self.counts
    }

    /// The pre-images that writers have saved and that wait in memory. It grows while the
    /// snapshot is not read, so a reader that must wait for a peer spools to disk or gives up.
    pub fn backlog_bytes(&self) -> usize {
        self.pre_images.bytes()
    }

    /// Replaces `batch` with the next entries, in no order. False once there are none left.
    pub fn next_batch(&mut self, batch: &mut Vec<Entry>) -> bool {
        batch.clear();
        self.pre_images.drain_into(batch);
        let pre_image_count = batch.len();
        while batch.len() < pre_image_count + BATCH
            && let Some(&id) = self.pending.last()
        {
            let mut slot = self.keyspace.lock(id);
            if !slot.table.continue_snapshot(&self.pre_images, batch) {
                let leftovers = slot.table.end_snapshot(&self.pre_images);
                drop(slot);
                drop(leftovers);
                self.pending.pop();
            }
        }
        if self.pending.is_empty() {
            self.pre_images.drain_into(batch);
        }
        !batch.is_empty()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        for &id in &self.pending {
            let leftovers = self.keyspace.lock(id).table.end_snapshot(&self.pre_images);
            drop(leftovers);
        }
    }
}
