//! Announcing changes.

use slotwise_config::EventClass;
use slotwise_log::Cause;
use slotwise_store::{FlushedKeys, SlotTable};
use slotwise_types::Slot;

use super::Db;
use crate::clients::ClientId;
use crate::execution::Engine;
use crate::keyspace::{Frozen, SlotData, TempKeyspace};
use crate::stats::Counter;

impl Db {
    /// Says that the command changed this key, and publishes `event`. A collection that is now
    /// empty is removed, with a `del` event.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: EventClass, event: &str) {
        self.notify(class, event, key);
        self.changed_quietly(key);
        if class != EventClass::STRING && self.remove_if_drained(key) {
            self.notify(EventClass::GENERIC, "del", key);
        }
    }

    /// [`Self::changed`] with no event and no removal.
    #[inline]
    pub fn changed_quietly(&mut self, key: &[u8]) {
        self.mark_dirty();
        self.signal(key, self.author);
    }

    /// Publishes a keyspace event, and does nothing else.
    #[inline]
    pub fn notify(&self, class: EventClass, event: &str, key: &[u8]) {
        if self.events.intersects(class) {
            self.engine.pubsub.announce(self.events, event, key);
        }
    }

    /// Lets the clients that are blocked on this key run again, though its value is as it was.
    pub fn wake_waiters(&mut self, key: &[u8]) {
        let id = self.locks.slot_of(key);
        let interest = self.locks.slot(id).interest.as_ref();
        if interest.is_some_and(|all| all.waiters.contains_key(key))
            && !self.ready.iter().any(|ready| **ready == *key)
        {
            self.ready.push(key.into());
        }
    }

    #[inline]
    fn signal(&mut self, key: &[u8], author: ClientId) {
        if self.engine.tracking.has_broadcast() {
            self.broadcast.push((key.into(), author));
        }
        let id = self.locks.slot_of(key);
        let slot = self.locks.slot(id);
        let Some(interest) = &mut slot.interest else { return };
        for watcher in interest.watchers.get(key).into_iter().flatten() {
            watcher.set_watch_broken(true);
        }
        if let Some(cachers) = interest.cachers.remove(key) {
            self.engine.tracking.invalidate(key, &cachers, author);
            slot.prune_interest();
        }
        self.wake_waiters(key);
    }

    fn remove_if_drained(&mut self, key: &[u8]) -> bool {
        let id = self.locks.slot_of(key);
        let table = &mut self.locks.slot(id).table;
        table.get(key).is_some_and(|entry| entry.value().is_drained())
            && table.remove(key).is_some()
    }

    #[inline]
    pub(in crate::execution) fn remove_unfilled(&mut self) {
        while let Some(key) = self.created.pop() {
            self.remove_if_drained(&key);
        }
    }

    /// Removes a key whose time has come, and logs a `DEL`.
    pub fn expire(&mut self, key: &[u8]) {
        if let Some(entry) = self.remove_and_log(key, Cause::Expiry, EventClass::EXPIRED, "expired")
        {
            self.stats.add(Counter::ExpiredKeys, 1);
            self.engine.lazy_free.free_entry(entry);
        }
    }

    /// Removes a key to make room. It is not data on return, so the evictor sees its progress.
    pub fn evict(&mut self, key: &[u8]) -> bool {
        let Some(entry) = self.remove_and_log(key, Cause::Eviction, EventClass::EVICTED, "evicted")
        else {
            return false;
        };
        self.stats.add(Counter::EvictedKeys, 1);
        self.engine.lazy_free.free_entry(entry);
        true
    }

    fn remove_and_log(
        &mut self,
        key: &[u8],
        cause: Cause,
        class: EventClass,
        event: &str,
    ) -> Option<slotwise_store::Entry> {
        let id = self.locks.slot_of(key);
        let entry = self.locks.slot(id).table.remove(key)?;
        self.log_as(cause, &[b"DEL", key]);
        self.notify(class, event, key);
        self.signal(key, 0);
        Some(entry)
    }

    /// Empties slots, and logs nothing. Returns the old keys, for the caller to free where it
    /// likes. For more than one slot it needs the node-wide lock.
    #[must_use]
    pub fn clear(&mut self, slots: impl IntoIterator<Item = Slot>) -> Vec<FlushedKeys> {
        let mut old = Vec::new();
        for id in slots {
            let slot = self.locks.slot(id);
            if slot.table.is_empty() && slot.interest.is_none() {
                continue;
            }
            if let Some(interest) = &slot.interest {
                self.ready.extend(interest.waiters.keys().cloned());
            }
            self.stats.add(Counter::Changes, slot.table.len() as u64);
            old.push(replace_slot(self.engine, slot, SlotTable::default()));
        }
        self.changes += 1;
        self.engine.tracking.invalidate_everything();
        old
    }
}

fn replace_slot(engine: &Engine, slot: &mut SlotData, table: SlotTable) -> FlushedKeys {
    let old = slot.table.replace(table);
    if let Some(interest) = &mut slot.interest {
        let changed = |key: &[u8]| old.get(key).or(slot.table.get(key)).is_some();
        for (_, watchers) in interest.watchers.iter().filter(|(key, _)| changed(key)) {
            watchers.iter().for_each(|watcher| watcher.set_watch_broken(true));
        }
        std::mem::take(&mut interest.cachers).values().for_each(|all| engine.tracking.forget(all));
        slot.prune_interest();
    }
    old
}

/// Swaps in a keyspace that was loaded on the side. Running snapshots keep the old one.
pub fn replace_data(engine: &Engine, frozen: &mut Frozen, staging: TempKeyspace) {
    let mut old = Vec::new();
    for (id, table) in staging.into_tables() {
        let slot = frozen.slot(id);
        slot.last_write = 0;
        if !(table.is_empty() && slot.table.is_empty() && slot.interest.is_none()) {
            old.push(replace_slot(engine, slot, table));
        }
    }
    engine.tracking.invalidate_everything();
    let keys = old.iter().map(|keys| keys.len()).sum();
    engine.lazy_free.free(old, keys);
}
