//! A consumer group: how far it has read, and who holds each unacknowledged entry.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::id::StreamId;
use super::log::StreamLog;

/// Every pending entry belongs to exactly one of the group's consumers.
#[derive(Clone, Debug)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries the stream had ever been given at `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<StreamId, PendingEntry>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

/// Times are Unix milliseconds.
#[derive(Clone, Debug)]
pub struct PendingEntry {
    pub consumer: Arc<[u8]>,
    pub delivered_at: u64,
    pub deliveries: u64,
}

/// Times are Unix milliseconds.
#[derive(Clone, Debug)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_at: u64,
    /// When it last got an entry.
    pub active_at: Option<u64>,
    name: Arc<[u8]>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: BTreeMap::new(), consumers: BTreeMap::new() }
    }

    pub fn pending(&self) -> &BTreeMap<StreamId, PendingEntry> {
        &self.pending
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_consumer(&mut self, name: &[u8], seen_at: u64, active_at: Option<u64>) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let consumer = Consumer { seen_at, active_at, name: name.into(), pending: BTreeSet::new() };
        self.consumers.insert(Arc::clone(&consumer.name), consumer);
        true
    }

    /// Its pending entries go with it; returns how many.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in &consumer.pending {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for `consumer`, taking it from any other.
    /// Returns false, and changes nothing, if there is no such consumer.
    pub fn assign(
        &mut self,
        id: StreamId,
        consumer: &[u8],
        delivered_at: u64,
        deliveries: u64,
    ) -> bool {
        let Some(owner) = self.consumers.get_mut(consumer) else { return false };
        owner.pending.insert(id);
        let entry = PendingEntry { consumer: Arc::clone(&owner.name), delivered_at, deliveries };
        if let Some(old) = self.pending.insert(id, entry)
            && *old.consumer != *consumer
        {
            self.release(id, &old.consumer);
        }
        true
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(old) = self.pending.remove(&id) else { return false };
        self.release(id, &old.consumer);
        true
    }

    fn release(&mut self, id: StreamId, consumer: &[u8]) {
        if let Some(owner) = self.consumers.get_mut(consumer) {
            owner.pending.remove(&id);
        }
    }

    /// Moves the group on to `id`, the next entry of `log`.
    pub fn advance(&mut self, id: StreamId, log: &StreamLog) {
        self.entries_read = match self.known_entries_read(log) {
            Some(read) => Some(read.saturating_add(1)),
            None => log.entries_added_through(id),
        };
        self.last_delivered = id;
    }

    /// How many entries are still to be delivered, if that can be known without counting.
    pub fn lag(&self, log: &StreamLog) -> Option<u64> {
        if log.is_empty() {
            return Some(0);
        }
        let read = self.known_entries_read(log);
        let read = read.or_else(|| log.entries_added_through(self.last_delivered))?;
        Some(log.history().entries_added.saturating_sub(read))
    }

    /// The counter says nothing about entries that were trimmed or deleted before being read.
    fn known_entries_read(&self, log: &StreamLog) -> Option<u64> {
        self.entries_read.filter(|_| {
            self.last_delivered >= log.first_id() && !log.has_gap_from(self.last_delivered)
        })
    }

    pub(super) fn memory_usage(&self) -> usize {
        // B-tree nodes filled in id order stay about half full.
        let pending = 2 * (2 * size_of::<StreamId>() + size_of::<PendingEntry>());
        size_of::<Self>()
            + self.pending.len() * pending
            + self.consumers.len() * 2 * size_of::<Consumer>()
    }
}
