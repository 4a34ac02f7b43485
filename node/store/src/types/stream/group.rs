//! A consumer group: how far it has read, and who holds each unacknowledged entry.

use super::estimate_total;
use super::id::StreamId;
use super::log::StreamLog;
use super::name::Name;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Shared};
use crate::types::{OrderedMap, OrderedSet};

/// Every pending entry belongs to exactly one of the group's consumers.
#[derive(Clone, Debug)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries the stream had ever been given at `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: OrderedMap<StreamId, PendingEntry>,
    consumers: OrderedMap<Name, Shared<Consumer>>,
}

/// Times are Unix milliseconds.
#[derive(Clone, Debug)]
pub struct PendingEntry {
    pub consumer: Name,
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
    name: Name,
    pending: OrderedSet<StreamId>,
}

impl Footprint for Group {
    fn exclusive_bytes(&self) -> usize {
        self.pending.exclusive_bytes() + self.consumers.exclusive_bytes()
    }

    fn disown(&self) {
        self.pending.disown();
        self.consumers.disown();
    }
}

impl Footprint for PendingEntry {
    fn disown(&self) {
        self.consumer.disown();
    }
}

impl Footprint for Consumer {
    fn exclusive_bytes(&self) -> usize {
        self.pending.0.exclusive_bytes()
    }

    fn disown(&self) {
        self.name.disown();
        self.pending.0.disown();
    }
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &OrderedSet<StreamId> {
        &self.pending
    }
}

impl Group {
    /// About what a pending entry takes, in the group and in its consumer.
    pub const PENDING_ENTRY_SIZE: usize = 80;

    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self {
            last_delivered,
            entries_read,
            pending: OrderedMap::default(),
            consumers: OrderedMap::default(),
        }
    }

    pub fn pending(&self) -> &OrderedMap<StreamId, PendingEntry> {
        &self.pending
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.counted().map(|(_, consumer)| &**consumer)
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name).map(|consumer| &**consumer)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name).map(Shared::make_mut)
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_consumer(&mut self, name: &[u8], seen_at: u64, active_at: Option<u64>) -> bool {
        if self.consumer(name).is_some() {
            return false;
        }
        let consumer =
            Consumer { seen_at, active_at, name: name.into(), pending: OrderedSet::default() };
        self.consumers.insert(consumer.name.clone(), Shared::new(consumer));
        true
    }

    /// Its pending entries go with it; returns how many.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in consumer.pending.iter() {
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
        let Some(owner) = self.consumer_mut(consumer) else { return false };
        owner.pending.insert(id);
        let entry = PendingEntry { consumer: owner.name.clone(), delivered_at, deliveries };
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
        if let Some(owner) = self.consumer_mut(consumer) {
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
        let consumers = self
            .consumers()
            .map(|consumer| Shared::<Consumer>::block_size() + consumer.name.0.memory_usage());
        // Each pending ID is also in a consumer's tree, whose nodes are filled much alike.
        let pending = self.pending.memory_usage();
        let ids = pending * size_of::<StreamId>() / size_of::<(StreamId, PendingEntry)>();
        Shared::<Self>::block_size()
            + pending
            + ids
            + self.consumers.memory_usage()
            + estimate_total(consumers)
    }

    /// The consumers go first, so that their pending entries can take up their moved names.
    pub(super) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        let Self { consumers, pending, .. } = self;
        defrag.each(2, |defrag, part| match part {
            0 => consumers.0.defragment(defrag, |defrag, (name, consumer)| {
                let Some(consumer) = consumer.defragment(defrag) else { return Ok(()) };
                consumer.name.defragment(defrag);
                name.clone_from(&consumer.name);
                consumer.pending.0.0.defragment(defrag, |_, _| Ok(()))
            }),
            _ => pending.0.defragment(defrag, |_, (_, entry)| {
                if let Some(consumer) = consumers.get(&*entry.consumer) {
                    entry.consumer.clone_from(&consumer.name);
                }
                Ok(())
            }),
        })
    }

    pub(super) fn duplicate(&self) -> Self {
        let mut copy = Self::new(self.last_delivered, self.entries_read);
        for consumer in self.consumers() {
            copy.add_consumer(&consumer.name, consumer.seen_at, consumer.active_at);
        }
        for (&id, entry) in self.pending.iter() {
            copy.assign(id, &entry.consumer, entry.delivered_at, entry.deliveries);
        }
        copy
    }
}
