//! The entries of one slot.

use std::ops::Deref;

use crate::sharing::{Footprint, Shared};
use crate::table::{self, END};
use crate::{Entry, Keyed, Table, prefetch};

/// Keys with an expiry have a table of their own, so that expiry and eviction find them without a
/// second index. A key has the same position in both tables, so one cursor serves both.
#[derive(Debug, Default)]
pub struct Keys {
    pub(crate) persistent: Table<Entry>,
    pub(crate) expiring: Table<Entry>,
}

impl Keys {
    #[inline]
    pub fn len(&self) -> usize {
        self.persistent.len() + self.expiring.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn expiring_len(&self) -> usize {
        self.expiring.len()
    }

    /// Expired entries are returned too: only the caller knows whether it may remove them.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.get_hashed(table::hash(key), key)
    }

    #[inline]
    pub(crate) fn get_hashed(&self, hash: u64, key: &[u8]) -> Option<&Entry> {
        self.persistent.get_hashed(hash, key).or_else(|| self.expiring.get_hashed(hash, key))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.persistent.iter().chain(self.expiring.iter())
    }

    /// As [`Table::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        let start = cursor % END;
        let end = self.persistent.segment_end(start).min(self.expiring.segment_end(start));
        self.persistent.within(start..end).chain(self.expiring.within(start..end)).for_each(visit);
        end % END
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        let persistent = !self.is_empty() && rng.usize(..self.len()) < self.persistent.len();
        if persistent { self.persistent.random(rng) } else { self.expiring.random(rng) }
    }

    pub fn random_expiring(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        self.expiring.random(rng)
    }
}

impl Footprint for Keys {
    fn exclusive_bytes(&self) -> usize {
        self.persistent.exclusive_bytes() + self.expiring.exclusive_bytes()
    }

    fn disown(&self) {
        self.persistent.disown();
        self.expiring.disown();
    }
}

/// The keys that a slot had before a flush. Dropping them frees them, or leaves them retained
/// for a snapshot that still needs them. Either takes time in proportion to their size.
#[derive(Debug)]
pub struct FlushedKeys(pub(crate) Shared<Keys>);

impl Deref for FlushedKeys {
    type Target = Keys;

    fn deref(&self) -> &Keys {
        &self.0
    }
}

/// Finding a key misses the cache twice in a row. Run each step for all of a batch before the next.
#[derive(Clone, Copy, Default)]
pub struct Prefetch(u64);

impl Prefetch {
    #[inline]
    pub fn new(key: &[u8]) -> Self {
        Self(table::hash(key))
    }

    #[inline]
    pub fn load_bucket(self, keys: &Keys) {
        for table in
            [&keys.persistent, &keys.expiring].into_iter().filter(|table| !table.is_empty())
        {
            prefetch(table.home(self.0).map_or(std::ptr::null(), std::ptr::from_ref));
        }
    }

    #[inline]
    pub fn load_entry(self, keys: &Keys) {
        if let Some(entry) =
            keys.persistent.candidate(self.0).or_else(|| keys.expiring.candidate(self.0))
        {
            entry.prefetch();
        }
    }
}
