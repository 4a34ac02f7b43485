//! Finding keys.

use slotwise_config::EventClass;
use slotwise_store::{Collection, Entry, Value, ValueRef};
use slotwise_types::Slot;

use super::Db;
use crate::clients::Origin;
use crate::error::Error;
use crate::reserve::Reserver;
use crate::stats::Counter;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

fn typed<T: Collection>(entry: Option<&Entry>) -> Result<Option<&T>, Error> {
    entry.map(|entry| T::of(entry.value()).ok_or(Error::WRONG_TYPE)).transpose()
}

fn string(entry: Option<&Entry>) -> Result<Option<&[u8]>, Error> {
    match entry.map(Entry::value) {
        None => Ok(None),
        Some(ValueRef::String(bytes)) => Ok(Some(bytes)),
        Some(_) => Err(Error::WRONG_TYPE),
    }
}

impl Db {
    /// Locks the key's slot and removes the key if it has expired. `None` if it has expired but
    /// must stay for now, as it must on a replica and while writes are paused.
    #[inline]
    fn prepare(&mut self, key: &[u8], purpose: Access) -> Option<Slot> {
        let id = self.locks.slot_of(key);
        let table = &self.locks.slot(id).table;
        if table.next_expiry() >= self.now
            || self.origin != Origin::Socket
            || !table.get(key).is_some_and(|entry| entry.is_expired(self.now))
        {
            return Some(id);
        }
        if purpose == Access::Read && !self.may_expire_or_evict(id) {
            return None;
        }
        self.expire(key);
        Some(id)
    }

    /// Whether the node may remove keys of this slot by itself: by expiry or by eviction.
    pub fn may_expire_or_evict(&self, slot: Slot) -> bool {
        self.decides_expiry()
            && !self.engine.pause.stops_writes(Some(slot), self.now)
            && !self.engine.status.is_loading()
            && self.engine.hooks().may_remove_keys()
    }

    #[inline]
    fn held(&self, id: Option<Slot>, key: &[u8]) -> Option<&Entry> {
        self.locks.held(id?)?.table.get(key)
    }

    #[inline]
    fn touch_entry(&self, entry: &Entry) {
        if self.touches {
            entry.set_usage(entry.usage().touched(self.usage, self.now));
        }
    }

    #[inline]
    fn counted<'a>(&self, key: &[u8], entry: Option<&'a Entry>) -> Option<&'a Entry> {
        if entry.is_some() {
            self.stats.add(Counter::KeyspaceHits, 1);
        } else {
            self.stats.add(Counter::KeyspaceMisses, 1);
            self.notify(EventClass::KEY_MISS, "keymiss", key);
        }
        entry
    }

    /// A read: it counts as a hit or a miss, and as a use of the key.
    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<&Entry> {
        let id = self.prepare(key, Access::Read);
        self.counted(key, self.held(id, key)).inspect(|entry| self.touch_entry(entry))
    }

    /// A read that is no use of the key, as `TTL`'s and `TYPE`'s are.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let id = self.prepare(key, Access::Read);
        self.counted(key, self.held(id, key))
    }

    /// A lookup that is neither a hit, a miss nor a use of the key.
    pub fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        let id = self.prepare(key, Access::Read);
        self.held(id, key)
    }

    /// Leaves an expired key in place, for callers whose effects would never be logged.
    pub fn live(&mut self, key: &[u8]) -> Option<&Entry> {
        let (id, now) = (self.locks.slot_of(key), self.now);
        self.locks.slot(id).table.get(key).filter(|entry| !entry.is_expired(now))
    }

    /// A lookup for a write: a use of the key, but neither a hit nor a miss.
    #[inline]
    pub fn get_for_write(&mut self, key: &[u8]) -> Option<&Entry> {
        let id = self.prepare(key, Access::Write);
        self.held(id, key).inspect(|entry| self.touch_entry(entry))
    }

    /// Reads several keys, so that all can be borrowed at once.
    pub fn get_many(&mut self, keys: &[&[u8]]) -> Vec<Option<&Entry>> {
        let ids: Vec<_> = keys.iter().map(|key| self.prepare(key, Access::Read)).collect();
        let entries = keys.iter().zip(ids).map(|(key, id)| self.counted(key, self.held(id, key)));
        entries.map(|entry| entry.inspect(|entry| self.touch_entry(entry))).collect()
    }

    #[inline]
    pub fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>, Error> {
        typed(self.get(key))
    }

    pub fn read_many<T: Collection>(&mut self, keys: &[&[u8]]) -> Result<Vec<Option<&T>>, Error> {
        self.get_many(keys).into_iter().map(typed).collect()
    }

    /// Checks a key before a write, without the copy that a running snapshot would need.
    #[inline]
    pub fn read_for_write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>, Error> {
        typed(self.get_for_write(key))
    }

    #[inline]
    pub fn string(&mut self, key: &[u8]) -> Result<Option<&[u8]>, Error> {
        string(self.get(key))
    }

    pub fn strings(&mut self, keys: &[&[u8]]) -> Result<Vec<Option<&[u8]>>, Error> {
        self.get_many(keys).into_iter().map(string).collect()
    }

    #[inline]
    pub fn string_for_write(&mut self, key: &[u8]) -> Result<Option<&[u8]>, Error> {
        string(self.get_for_write(key))
    }

    #[inline]
    fn value_mut(&mut self, key: &[u8]) -> Option<&mut Value> {
        let id = self.locks.slot_of(key);
        self.locks.slot(id).table.value_mut(key)
    }

    /// Call [`Self::changed`] afterwards, if anything did change.
    #[inline]
    pub fn write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>, Error> {
        if self.read_for_write::<T>(key)?.is_none() {
            return Ok(None);
        }
        Ok(self.value_mut(key).and_then(T::of_mut))
    }

    /// A new collection that the command leaves empty goes again, unless it is a stream.
    #[inline]
    pub fn write_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T, Error> {
        if self.read_for_write::<T>(key)?.is_none() {
            self.put(Entry::new(key, T::default(), None));
            self.created.push(key.into());
        }
        self.value_mut(key).and_then(T::of_mut).ok_or(Error::WRONG_TYPE)
    }

    /// A string to change in place, made empty if the key is missing.
    pub fn string_mut(&mut self, key: &[u8]) -> Result<&mut Vec<u8>, Error> {
        if self.string_for_write(key)?.is_none() {
            self.put(Entry::string(key, b"", None));
        }
        let reserver = Reserver::for_request(self.origin, 0);
        let Some(Value::String(bytes)) = self.value_mut(key) else { return Err(Error::WRONG_TYPE) };
        let _copy = reserver.reserve(if bytes.is_shared() { bytes.len() } else { 0 })?;
        Ok(bytes.make_mut())
    }

    /// An entry for one of the request's words. A large word becomes the value as it is.
    #[inline]
    pub fn string_entry(
        &self,
        key: &[u8],
        value: &[u8],
        expiry: Option<slotwise_store::UnixMillis>,
    ) -> Entry {
        match self.effects.loan_of(value) {
            Some(loan) => Entry::from_loan(key, loan.clone(), expiry),
            None => Entry::string(key, value, expiry),
        }
    }

    /// Stores the entry in place of whatever the key held. Call [`Self::changed`] afterwards.
    #[inline]
    pub fn put(&mut self, entry: Entry) {
        let id = self.locks.slot_of(entry.key());
        self.prepare(entry.key(), Access::Write);
        self.expiries_added += u32::from(entry.expiry().is_some());
        let needs_old = self.usage != slotwise_store::Tracking::Recency
            || self.events.contains(EventClass::NEW);
        let old = if needs_old { self.held(Some(id), entry.key()).map(Entry::usage) } else { None };
        entry.set_usage(match old {
            Some(usage) => usage.touched(self.usage, self.now),
            None => slotwise_store::Usage::fresh(self.usage, self.now),
        });
        if needs_old && old.is_none() {
            self.notify(EventClass::NEW, "new", entry.key());
        }
        if let Some(old) = self.locks.slot(id).table.insert(entry) {
            self.engine.lazy_free.free_entry(old);
        }
    }

    /// Removes the key and returns what it held. Call [`Self::changed`] afterwards.
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let id = self.prepare(key, Access::Write)?;
        self.locks.slot(id).table.remove(key)
    }

    /// Whether there was a key to remove. Call [`Self::changed`] afterwards.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key).map(|entry| self.engine.lazy_free.free_entry(entry)).is_some()
    }

    /// Whether the key exists. Call [`Self::changed`] afterwards.
    pub fn set_expiry(&mut self, key: &[u8], expiry: Option<slotwise_store::UnixMillis>) -> bool {
        let Some(entry) = self.get_for_write(key).map(|old| old.rekeyed(key, expiry)) else {
            return false;
        };
        let id = self.locks.slot_of(key);
        self.expiries_added += u32::from(expiry.is_some());
        // Dropped here, not by the lazy_free: it shares its contents with the new entry.
        self.locks.slot(id).table.insert(entry);
        true
    }
}
