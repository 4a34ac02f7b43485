//! The 16,384 slots, each behind a lock of its own.
//!
//! Only the holder of the one node-wide lock may wait for a slot while it holds another, and it
//! takes that lock first. So there is no cycle, whatever order a script touches its keys in.
//!
//! Workers never wait long for a lock: a request that finds one busy lets go of all that it holds,
//! and waits in that lock's [`queue`].

mod frozen;
mod interest;
mod lazy_free;
mod locks;
mod queue;
mod queue_flags;
mod slot_snapshot;
mod snapshot;

use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use slotwise_resp::preview;
use slotwise_runtime::sync::{Mutex, MutexGuard, order};
use slotwise_runtime::task;
use slotwise_types::SlotSet;

pub use frozen::{Frozen, TempKeyspace};
pub use interest::{Interest, Watcher};
pub use lazy_free::LazyFree;
pub use locks::Locks;
pub use queue::{Permit, Ticket, in_turn, wake_all_waiters};
use queue::{QueueState, QueuedGuard, QueuedLock};
use slotwise_store::{Prefetch, SlotTable, UnixMillis};
use slotwise_types::Slot;
pub use snapshot::Snapshot;

use slotwise_types::Offset;

/// Longer than an ordinary command holds a lock, and short enough to block a worker for.
const BRIEF_WAIT: Duration = Duration::from_micros(250);
/// Handing a worker to another thread costs more than waiting this long.
const MAX_WAIT_ON_WORKER: Duration = Duration::from_millis(2);
/// A starving request's timeout for a busy slot doubles at most this many times, to about 4 s.
const MAX_DOUBLINGS: u32 = 14;

/// How many keys [`Keyspace::prefetch`] takes at once.
const PREFETCHED: usize = 16;

pub struct Keyspace {
    cells: Box<[SlotCell]>,
    /// Apart from the cells, so that an idle node's check for due keys reads little memory.
    next_expiries: Box<[AtomicU64]>,
    wide: Permit<order::NodeWide>,
    hidden: Mutex<SlotSet>,
}

/// What a slot's lock guards.
#[derive(Default)]
pub struct SlotData {
    pub table: SlotTable,
    pub interest: Option<Box<Interest>>,
    /// The end, in the log, of the last write to this slot.
    pub last_write: Offset,
}

#[derive(Default)]
#[repr(align(128))]
struct SlotCell {
    slot: Mutex<SlotData, order::Slot>,
    summary: SlotSummary,
}

// Every request misses the cache here, so it pays to stay within one pair of lines.
const _: () = assert!(size_of::<SlotCell>() == 128);

impl QueuedLock for SlotCell {
    #[inline]
    fn queue(&self) -> &QueueState {
        &self.summary.queue
    }

    fn is_free_for(&self, _: u64) -> bool {
        !self.slot.is_locked()
    }
}

/// What can be known of a slot without waiting for its lock.
#[derive(Default)]
pub struct SlotSummary {
    keys: AtomicU32,
    expiring: AtomicU32,
    commands: AtomicU64,
    hidden: AtomicBool,
    /// Its holder is a script, or something else that may go on for any length of time.
    held_for_slow_work: AtomicBool,
    queue: QueueState,
}

impl SlotSummary {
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
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyCounts {
    pub keys: usize,
    pub expiring: usize,
}

impl Default for Keyspace {
    fn default() -> Self {
        Self {
            cells: Slot::all().map(|_| SlotCell::default()).collect(),
            next_expiries: Slot::all().map(|_| UnixMillis::MAX.into()).collect(),
            wide: Permit::default(),
            hidden: Mutex::default(),
        }
    }
}

impl Keyspace {
    #[inline]
    pub fn summary(&self, id: Slot) -> &SlotSummary {
        &self.cells[id.index()].summary
    }

    pub fn hidden_slots(&self) -> SlotSet {
        self.hidden.lock().clone()
    }

    pub fn hidden_keys(&self) -> usize {
        self.hidden_slots().iter().map(|slot| self.summary(slot).keys()).sum()
    }

    /// A hidden slot is saved and replicated, but not listed, counted, expired or evicted.
    pub fn set_hidden_slots(&self, slots: SlotSet) {
        let mut hidden = self.hidden.lock();
        for slot in hidden.union(&slots).iter() {
            self.summary(slot).hidden.store(slots.contains(slot), Relaxed);
        }
        *hidden = slots;
    }

    /// The slots that hold keys and are not hidden.
    pub fn visible(&self) -> impl Iterator<Item = (Slot, &SlotSummary)> {
        self.visible_from(0)
    }

    pub fn visible_from(&self, first: usize) -> impl Iterator<Item = (Slot, &SlotSummary)> {
        let ids = (first..Slot::COUNT).filter_map(Slot::new);
        ids.map(|id| (id, self.summary(id)))
            .filter(|(_, slot)| slot.keys() > 0 && !slot.is_hidden())
    }

    pub fn counts(&self) -> KeyCounts {
        self.visible().fold(KeyCounts::default(), |sum, (_, slot)| KeyCounts {
            keys: sum.keys + slot.keys(),
            expiring: sum.expiring + slot.expiring(),
        })
    }

    /// The first slot in `range` that may hold a key which is due, and is not hidden.
    pub fn first_due(&self, range: Range<usize>, now: UnixMillis) -> Option<usize> {
        let mut slots = range.clone().zip(&self.next_expiries[range]);
        let is_due = |(index, next): &(usize, &AtomicU64)| {
            next.load(Relaxed) < now && !self.cells[*index].summary.is_hidden()
        };
        slots.find(is_due).map(|(index, _)| index)
    }

    /// Blocks, so it is not for workers. The caller holds no other slot, or else the node-wide lock.
    #[inline]
    pub fn lock(&'static self, id: Slot) -> SlotGuard {
        let cell = &self.cells[id.index()];
        self.guard(id, cell.queue().hold(lock_blocking(&cell.slot)))
    }

    /// `None` if the slot is in use. It never waits, so other slots may be held.
    #[inline]
    pub fn try_lock(&'static self, id: Slot) -> Option<SlotGuard> {
        let cell = &self.cells[id.index()];
        Some(self.guard(id, cell.queue().hold(cell.slot.try_lock()?)))
    }

    /// `None` if the slot is busy for more than a short spin, or reserved for another waiter.
    #[inline]
    fn lock_in_turn(&'static self, id: Slot, ticket: Option<&Ticket>) -> Option<SlotGuard> {
        let cell = &self.cells[id.index()];
        Some(self.guard(id, cell.queue().try_lock(&cell.slot, ticket)?))
    }

    /// For work that loses its progress if it gives up, and so waits out an ordinary command. The
    /// more often it has had to give up, the longer it waits, except for slow work.
    fn lock_one_of_many(&'static self, id: Slot, ticket: Option<&Ticket>) -> Option<SlotGuard> {
        self.lock_in_turn(id, ticket).or_else(|| {
            let cell = &self.cells[id.index()];
            let doublings = ticket.map_or(0, Ticket::excess_moves).min(MAX_DOUBLINGS);
            let timeout = if doublings == 0 && cell.queue().is_queued_before(ticket) {
                return None;
            } else if cell.summary.held_for_slow_work.load(Relaxed) {
                BRIEF_WAIT
            } else {
                BRIEF_WAIT * (1 << doublings)
            };
            Some(self.guard(id, cell.queue().hold(cell.slot.try_lock_for(timeout)?)))
        })
    }

    fn lock_wide(&'static self) -> QueuedGuard<(), order::NodeWide> {
        self.wide.queue().hold(lock_blocking(&self.wide.mutex))
    }

    fn try_lock_wide(&'static self, timeout: Duration) -> Option<QueuedGuard<(), order::NodeWide>> {
        Some(self.wide.queue().hold(self.wide.mutex.try_lock_for(timeout)?))
    }

    #[inline]
    fn guard(&'static self, id: Slot, slot: QueuedGuard<SlotData, order::Slot>) -> SlotGuard {
        let (counts, due) = (counts(&slot.guard), slot.guard.table.next_expiry());
        SlotGuard { keyspace: self, id, counts, due, is_for_slow_work: false, slot }
    }

    /// Runs `work` on the slot in its turn, and holds nothing until then.
    pub async fn visit<R>(&'static self, id: Slot, mut work: impl FnMut(&mut SlotData) -> R) -> R {
        in_turn(|ticket| {
            let mut locks = Locks::new(self, ticket);
            locks.acquire_uncounted(id)?;
            Ok(work(locks.slot(id)))
        })
        .await
    }

    /// Returns once every command that was running at the call has finished. After changing what
    /// commands check under their lock (a pause, the routes), this makes the change hold for all.
    /// It holds one lock at a time, and none while it waits.
    pub fn barrier(&'static self, slots: impl IntoIterator<Item = Slot>) {
        drop(self.lock_wide());
        slots.into_iter().for_each(|id| drop(self.lock(id)));
    }

    /// [`Self::barrier`] without a thread.
    pub async fn barrier_in_turn(&'static self, slots: impl IntoIterator<Item = Slot>) {
        in_turn(|ticket| Locks::new(self, ticket).acquire(None, true)).await;
        for id in slots {
            self.visit(id, |_| ()).await;
            task::consume_budget().await;
        }
    }

    /// Prefetches the keys of the requests that start `input`, and returns their length.
    pub fn prefetch_requests(&'static self, input: &[u8]) -> usize {
        let (mut keys, mut found, mut len) = ([&[][..]; PREFETCHED], 0, 0);
        for _ in 0..PREFETCHED {
            let Some(request) = preview(&input[len..]) else { break };
            len += request.len;
            if let Some(key) = request.likely_key {
                (keys[found], found) = (key, found + 1);
            }
        }
        self.prefetch(&keys[..found]);
        len
    }

    /// Starts to load these keys into the processor's cache, so that their misses overlap.
    fn prefetch(&'static self, keys: &[&[u8]]) {
        let mut wanted = [(0, Prefetch::default()); PREFETCHED];
        let wanted = &mut wanted[..keys.len().min(PREFETCHED)];
        for (place, key) in wanted.iter_mut().zip(keys) {
            *place = (Slot::of_key(key).index(), Prefetch::new(key));
            slotwise_store::prefetch(&self.cells[place.0]);
        }
        // Holding several slots is safe here, because none is waited for.
        let mut held = [const { None }; PREFETCHED];
        for (guard, (slot, _)) in held.iter_mut().zip(&*wanted) {
            let cell = &self.cells[*slot];
            *guard = cell.slot.try_lock().map(|guard| cell.queue().hold(guard));
        }
        for step in [Prefetch::load_bucket, Prefetch::load_entry] {
            // Keys under one hash tag follow each other, and share the first one's lock.
            let mut last = None;
            for (guard, (slot, key)) in held.iter().zip(&*wanted) {
                last = guard.as_ref().map(|guard| (slot, guard)).or(last);
                if let Some((_, locked)) = last.filter(|(held, _)| *held == slot) {
                    step(*key, &locked.guard.table);
                }
            }
        }
    }
}

/// A long wait first hands the worker's other connections to a fresh thread.
#[inline]
fn lock_blocking<T, L: order::Level>(mutex: &Mutex<T, L>) -> MutexGuard<'_, T, L> {
    mutex.check_order();
    mutex.try_lock_for(MAX_WAIT_ON_WORKER).unwrap_or_else(|| task::off_worker(|| mutex.lock()))
}

#[inline]
fn counts(slot: &SlotData) -> KeyCounts {
    KeyCounts { keys: slot.table.len(), expiring: slot.table.expiring_len() }
}

/// Brings the slot's [`SlotSummary`] up to date when it is dropped.
pub struct SlotGuard {
    keyspace: &'static Keyspace,
    id: Slot,
    counts: KeyCounts,
    due: UnixMillis,
    is_for_slow_work: bool,
    slot: QueuedGuard<SlotData, order::Slot>,
}

impl SlotGuard {
    #[inline]
    pub fn id(&self) -> Slot {
        self.id
    }

    #[inline]
    fn count_command(&self) {
        let commands = &self.keyspace.summary(self.id).commands;
        commands.store(commands.load(Relaxed) + 1, Relaxed);
    }

    #[inline]
    fn mark_for_slow_work(&mut self, is_slow: bool) {
        if self.is_for_slow_work != is_slow {
            self.is_for_slow_work = is_slow;
            self.keyspace.summary(self.id).held_for_slow_work.store(is_slow, Relaxed);
        }
    }

    #[inline]
    fn publish(&mut self) {
        let now = counts(self);
        if now != self.counts {
            let summary = self.keyspace.summary(self.id);
            summary.keys.store(now.keys.try_into().unwrap_or(u32::MAX), Relaxed);
            summary.expiring.store(now.expiring.try_into().unwrap_or(u32::MAX), Relaxed);
            self.counts = now;
        }
        if self.table.next_expiry() != self.due {
            self.due = self.table.next_expiry();
            self.keyspace.next_expiries[self.id.index()].store(self.due, Relaxed);
        }
    }
}

impl Drop for SlotGuard {
    #[inline]
    fn drop(&mut self) {
        self.publish();
        self.mark_for_slow_work(false);
    }
}

impl Deref for SlotGuard {
    type Target = SlotData;

    #[inline]
    fn deref(&self) -> &SlotData {
        &self.slot.guard
    }
}

impl DerefMut for SlotGuard {
    #[inline]
    fn deref_mut(&mut self) -> &mut SlotData {
        &mut self.slot.guard
    }
}
