//! The locks of one command, transaction or script: taken as needed, and held to its end.

use std::time::Duration;

use ahash::AHashMap;
use parking_lot::MutexGuard;
use slotwise_store::SlotId;

use super::{BRIEFLY, Keyspace, Slot, SlotGuard, lock_patiently};

/// Which slots a piece of work may touch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    #[default]
    Nothing,
    One(SlotId),
    Many,
}

impl Scope {
    #[inline]
    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, scope) | (scope, Self::Nothing) => scope,
            _ if self == other => self,
            _ => Self::Many,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// For upkeep, which has other slots to work on.
    None,
    /// For a worker, which has other connections to serve.
    Brief,
    Unlimited,
}

/// Something slow holds the lock: try again later.
#[derive(Debug)]
pub struct Contended;

pub struct Locks {
    keyspace: &'static Keyspace,
    first: Option<SlotGuard>,
    wide: Option<Box<Wide>>,
}

struct Wide {
    others: AHashMap<SlotId, SlotGuard>,
    _lock: MutexGuard<'static, ()>,
}

impl Locks {
    #[inline]
    pub fn new(keyspace: &'static Keyspace) -> Self {
        Self { keyspace, first: None, wide: None }
    }

    /// Takes the node-wide lock if `wide`, and then `slot`. Nothing may be held yet.
    #[inline]
    pub fn acquire(
        &mut self,
        slot: Option<SlotId>,
        wide: bool,
        patience: Patience,
    ) -> Result<(), Contended> {
        let keyspace = self.keyspace;
        if wide {
            self.hold_wide(match patience {
                Patience::None => keyspace.wide.try_lock().ok_or(Contended)?,
                Patience::Brief => keyspace.wide.try_lock_for(BRIEFLY).ok_or(Contended)?,
                Patience::Unlimited => lock_patiently(&keyspace.wide),
            });
        }
        if let Some(id) = slot {
            let guard = match patience {
                Patience::None => keyspace.try_lock(id).ok_or(Contended)?,
                Patience::Brief => keyspace.lock_briefly(id).ok_or(Contended)?,
                Patience::Unlimited => keyspace.lock(id),
            };
            guard.count_command();
            self.first = Some(guard);
        }
        Ok(())
    }

    fn hold_wide(&mut self, lock: MutexGuard<'static, ()>) {
        self.wide = Some(Box::new(Wide { others: AHashMap::new(), _lock: lock }));
    }

    pub fn is_wide(&self) -> bool {
        self.wide.is_some()
    }

    /// The slot that was locked first.
    pub fn first(&self) -> Option<SlotId> {
        self.first.as_ref().map(SlotGuard::id)
    }

    /// Takes the node-wide lock out of order, which is safe only because it gives up.
    pub fn try_widen(&mut self, limit: Duration) -> bool {
        if !self.is_wide()
            && let Some(lock) = self.keyspace.wide.try_lock_for(limit)
        {
            self.hold_wide(lock);
        }
        self.is_wide()
    }

    /// Takes the node-wide lock, letting go of the slot meanwhile if it must.
    pub fn widen(&mut self) {
        if !self.try_widen(Duration::ZERO) {
            self.first = None;
            self.hold_wide(lock_patiently(&self.keyspace.wide));
        }
    }

    /// The slot of a key. With one slot held and no right to another, there is nothing to compute.
    #[inline]
    pub fn slot_of(&self, key: &[u8]) -> SlotId {
        match (&self.first, &self.wide) {
            (Some(only), None) => {
                debug_assert_eq!(only.id, SlotId::of_key(key), "a key that no key spec declares");
                only.id
            }
            _ => SlotId::of_key(key),
        }
    }

    #[inline]
    pub fn slot(&mut self, id: SlotId) -> &mut Slot {
        let keyspace = self.keyspace;
        let first = self.first.get_or_insert_with(|| keyspace.lock(id));
        if first.id == id {
            return first;
        }
        let wide = self.wide.as_mut().expect("a second slot needs the node-wide lock");
        wide.others.entry(id).or_insert_with(|| keyspace.lock(id))
    }

    #[inline]
    pub fn held(&self, id: SlotId) -> Option<&Slot> {
        match &self.first {
            Some(first) if first.id == id => Some(first),
            _ => self.wide.as_ref()?.others.get(&id).map(|guard| &**guard),
        }
    }

    /// Looks at a slot, holding it afterwards only if it was held before.
    pub fn visit<R>(&mut self, id: SlotId, look: impl FnOnce(&mut Slot) -> R) -> R {
        if self.held(id).is_some() {
            return look(self.slot(id));
        }
        assert!(self.first.is_none() || self.is_wide(), "a second slot needs the node-wide lock");
        look(&mut self.keyspace.lock(id))
    }

    #[inline]
    pub fn for_each_held(&mut self, mut visit: impl FnMut(&mut SlotGuard)) {
        self.first.iter_mut().for_each(&mut visit);
        if let Some(wide) = &mut self.wide {
            wide.others.values_mut().for_each(visit);
        }
    }

    /// Makes the summaries of the held slots current, for a transaction that reads them.
    pub fn publish(&mut self) {
        self.for_each_held(SlotGuard::publish);
    }
}
