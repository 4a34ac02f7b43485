//! The 16,384 slots, each behind a lock of its own.
//!
//! Only the holder of the one node-wide lock may wait for a slot while it holds another, and it
//! takes that lock first. So there is no cycle, whatever order a script touches its keys in.

mod frozen;
mod interest;
mod locks;
mod reaper;
mod slot_snapshot;
mod snapshot;

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use frozen::{Frozen, Staging};
pub use interest::Interest;
pub use locks::{Contended, Locks, Patience, Scope};
use parking_lot::{Mutex, MutexGuard};
pub use reaper::Reaper;
use slotwise_store::{Prefetch, SlotId, SlotTable, UnixMillis};
pub use snapshot::Snapshot;

use crate::log::Offset;

/// Longer than an ordinary command holds a lock, and short enough for a worker to stand still.
const BRIEFLY: Duration = Duration::from_millis(2);

/// How many keys [`Keyspace::prefetch`] takes at once.
pub const PREFETCHED: usize = 16;

pub struct Keyspace {
    cells: Box<[Cell]>,
    /// Apart from the cells, so that an idle node's check for due keys reads little memory.
    next_expiries: Box<[AtomicU64]>,
    wide: Mutex<()>,
}

/// What a slot's lock guards.
#[derive(Default)]
pub struct Slot {
    pub table: SlotTable,
    pub interest: Option<Box<Interest>>,
    /// The end, in the log, of the last write to this slot.
    pub last_write: Offset,
}

#[derive(Default)]
#[repr(align(128))]
struct Cell {
    slot: Mutex<Slot>,
    summary: Summary,
}

// Every request misses the cache here, so it pays to stay within one pair of lines.
const _: () = assert!(size_of::<Cell>() == 128);

/// What can be known of a slot without waiting for its lock.
#[derive(Default)]
pub struct Summary {
    keys: AtomicU32,
    expiring: AtomicU32,
    commands: AtomicU64,
    hidden: AtomicBool,
}

impl Summary {
    pub fn keys(&self) -> usize {
        self.keys.load(Relaxed) as usize
    }

    pub fn expiring(&self) -> usize {
        self.expiring.load(Relaxed) as usize
    }

    pub fn commands(&self) -> u64 {
        self.commands.load(Relaxed)
    }

    pub fn is_hidden(&self) -> bool {
        self.hidden.load(Relaxed)
    }

    /// A hidden slot is saved and replicated, but not listed, counted, expired or evicted.
    pub fn set_hidden(&self, hidden: bool) {
        self.hidden.store(hidden, Relaxed);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyCounts {
    pub keys: usize,
    pub expiring: usize,
}

impl Default for Keyspace {
    fn default() -> Self {
        Self {
            cells: SlotId::all().map(|_| Cell::default()).collect(),
            next_expiries: SlotId::all().map(|_| UnixMillis::MAX.into()).collect(),
            wide: Mutex::default(),
        }
    }
}

impl Keyspace {
    #[inline]
    pub fn summary(&self, id: SlotId) -> &Summary {
        &self.cells[id.index()].summary
    }

    /// The slots that hold keys and are not hidden.
    pub fn visible(&self) -> impl Iterator<Item = (SlotId, &Summary)> {
        self.visible_from(0)
    }

    pub fn visible_from(&self, first: usize) -> impl Iterator<Item = (SlotId, &Summary)> {
        let ids = (first..SlotId::COUNT).filter_map(SlotId::new);
        ids.map(|id| (id, self.summary(id)))
            .filter(|(_, slot)| slot.keys() > 0 && !slot.is_hidden())
    }

    pub fn counts(&self) -> KeyCounts {
        self.visible().fold(KeyCounts::default(), |sum, (_, slot)| KeyCounts {
            keys: sum.keys + slot.keys(),
            expiring: sum.expiring + slot.expiring(),
        })
    }

    #[inline]
    pub fn next_expiry(&self, id: SlotId) -> UnixMillis {
        self.next_expiries[id.index()].load(Relaxed)
    }

    /// The caller holds no other slot, or else the node-wide lock.
    #[inline]
    pub fn lock(&'static self, id: SlotId) -> SlotGuard {
        self.guard(id, lock_patiently(&self.cells[id.index()].slot))
    }

    /// `None` if the slot is in use. It never waits, so other slots may be held.
    #[inline]
    pub fn try_lock(&'static self, id: SlotId) -> Option<SlotGuard> {
        Some(self.guard(id, self.cells[id.index()].slot.try_lock()?))
    }

    #[inline]
    fn lock_briefly(&'static self, id: SlotId) -> Option<SlotGuard> {
        Some(self.guard(id, self.cells[id.index()].slot.try_lock_for(BRIEFLY)?))
    }

    #[inline]
    fn guard(&'static self, id: SlotId, slot: MutexGuard<'static, Slot>) -> SlotGuard {
        SlotGuard { keyspace: self, id, counts: counts(&slot), due: slot.table.next_expiry(), slot }
    }

    /// Returns once every command that was running at the call has finished. After changing what
    /// commands check under their lock (a pause, the routes), this makes the change hold for all.
    pub fn barrier(&'static self, slots: impl IntoIterator<Item = SlotId>) {
        drop(lock_patiently(&self.wide));
        slots.into_iter().for_each(|id| drop(self.lock(id)));
    }

    /// Starts to load these keys into the processor's cache, so that their misses overlap.
    pub fn prefetch(&self, keys: &[&[u8]]) {
        let mut wanted = [(0, Prefetch::default()); PREFETCHED];
        let wanted = &mut wanted[..keys.len().min(PREFETCHED)];
        for (place, key) in wanted.iter_mut().zip(keys) {
            *place = (SlotId::of_key(key).index(), Prefetch::new(key));
            slotwise_store::prefetch(&self.cells[place.0]);
        }
        // Holding several slots is safe here, because none is waited for.
        let mut held = [const { None }; PREFETCHED];
        for (guard, (slot, _)) in held.iter_mut().zip(&*wanted) {
            *guard = self.cells[*slot].slot.try_lock();
        }
        for step in [Prefetch::load_bucket, Prefetch::load_entry] {
            // Keys under one hash tag follow each other, and share the first one's lock.
            let mut last = None;
            for (guard, (slot, key)) in held.iter().zip(&*wanted) {
                last = guard.as_ref().map(|guard| (slot, guard)).or(last);
                if let Some((_, guard)) = last.filter(|(held, _)| *held == slot) {
                    step(*key, &guard.table);
                }
            }
        }
    }
}

/// A long wait first hands the worker's other connections to a fresh thread.
#[inline]
fn lock_patiently<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.try_lock_for(BRIEFLY).unwrap_or_else(|| crate::net::off_worker(|| mutex.lock()))
}

#[inline]
fn counts(slot: &Slot) -> KeyCounts {
    KeyCounts { keys: slot.table.len(), expiring: slot.table.expiring_len() }
}

/// Brings the slot's [`Summary`] up to date when it is dropped.
pub struct SlotGuard {
    keyspace: &'static Keyspace,
    id: SlotId,
    counts: KeyCounts,
    due: UnixMillis,
    slot: MutexGuard<'static, Slot>,
}

impl SlotGuard {
    #[inline]
    pub fn id(&self) -> SlotId {
        self.id
    }

    #[inline]
    fn count_command(&self) {
        let commands = &self.keyspace.summary(self.id).commands;
        commands.store(commands.load(Relaxed) + 1, Relaxed);
    }

    #[inline]
    fn publish(&mut self) {
        let now = counts(&self.slot);
        if now != self.counts {
            let summary = self.keyspace.summary(self.id);
            summary.keys.store(now.keys.try_into().unwrap_or(u32::MAX), Relaxed);
            summary.expiring.store(now.expiring.try_into().unwrap_or(u32::MAX), Relaxed);
            self.counts = now;
        }
        if self.slot.table.next_expiry() != self.due {
            self.due = self.slot.table.next_expiry();
            self.keyspace.next_expiries[self.id.index()].store(self.due, Relaxed);
        }
    }
}

impl Drop for SlotGuard {
    #[inline]
    fn drop(&mut self) {
        self.publish();
    }
}

impl Deref for SlotGuard {
    type Target = Slot;

    #[inline]
    fn deref(&self) -> &Slot {
        &self.slot
    }
}

impl DerefMut for SlotGuard {
    #[inline]
    fn deref_mut(&mut self) -> &mut Slot {
        &mut self.slot
    }
}
