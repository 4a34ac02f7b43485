//! All slots locked at once, to begin a snapshot or to replace the data.

use std::sync::Arc;

use slotwise_runtime::sync::order;
use slotwise_store::{Entry, PreImages, SlotTable};
use slotwise_types::Slot;

use super::queue::{QueuedGuard, QueuedLock};
use super::{BRIEF_WAIT, Keyspace, SlotData, SlotGuard, Snapshot, Ticket};

/// Every lock at once. No command is under way, so the data matches the log's end exactly.
pub struct Frozen {
    keyspace: &'static Keyspace,
    slots: Vec<SlotGuard>,
    _wide: QueuedGuard<(), order::NodeWide>,
}

impl slotwise_log::WritesStopped for Frozen {}

impl Keyspace {
    /// Takes about a millisecond, and stops all clients until it is dropped. The caller holds no
    /// slot, so a command's handler leaves this to another thread or to its deferred reply.
    /// While it waits for a busy slot it holds no other.
    pub fn freeze(&'static self) -> Frozen {
        let (mut ticket, mut awaited) = (Ticket::new(), None);
        loop {
            // The slot that was waited for is kept if possible, or the next script might take it.
            let wide = awaited.as_ref().and_then(|_| self.try_lock_wide(BRIEF_WAIT));
            let wide = wide.unwrap_or_else(|| {
                awaited = None;
                self.lock_wide()
            });
            let mut slots = Vec::with_capacity(Slot::all().count());
            let busy = Slot::all().find(|&id| {
                let kept = awaited.take_if(|slot: &mut SlotGuard| slot.id == id);
                let slot = kept.or_else(|| self.lock_one_of_many(id, Some(&ticket)));
                slot.map(|slot| slots.push(slot)).is_none()
            });
            let Some(busy) = busy else { return Frozen { keyspace: self, slots, _wide: wide } };
            drop((slots, awaited, wide));
            ticket.count_move();
            awaited = Some(self.lock(busy));
        }
    }

    /// [`Self::freeze`] for a task, which waits without a thread.
    pub async fn with_frozen<R>(&'static self, work: impl FnOnce(Frozen) -> R) -> R {
        let mut ticket = Ticket::new();
        loop {
            let busy = match self.try_freeze(&ticket) {
                Ok(frozen) => {
                    drop(ticket);
                    return work(frozen);
                }
                Err(busy) => busy,
            };
            ticket = ticket.wait_for(busy);
            ticket.turn(|| false).await;
        }
    }

    /// Fails with the lock that is busy.
    fn try_freeze(&'static self, ticket: &Ticket) -> Result<Frozen, &'static dyn QueuedLock> {
        let Some(wide) = self.wide.queue().try_lock(&self.wide.mutex, Some(ticket)) else {
            return Err(&self.wide);
        };
        let lock = |id: Slot| {
            self.lock_one_of_many(id, Some(ticket))
                .ok_or(&self.cells[id.index()] as &dyn QueuedLock)
        };
        let slots = Slot::all().map(lock).collect::<Result<_, _>>()?;
        Ok(Frozen { keyspace: self, slots, _wide: wide })
    }
}

impl Frozen {
    pub fn slot(&mut self, id: Slot) -> &mut SlotData {
        &mut self.slots[id.index()]
    }

    /// Cuts a snapshot of these slots, to be read once the keyspace is released.
    pub fn snapshot(&mut self, slots: impl IntoIterator<Item = Slot>) -> Snapshot {
        let pre_images = Arc::new(PreImages::default());
        let (mut pending, mut counts) = (Vec::new(), super::KeyCounts::default());
        for id in slots {
            let table = &mut self.slot(id).table;
            if !table.is_empty() {
                counts.keys += table.len();
                counts.expiring += table.expiring_len();
                table.begin_snapshot(&pre_images);
                pending.push(id);
            }
        }
        Snapshot::new(self.keyspace, pre_images, pending, counts)
    }
}

/// A keyspace built on the side, which replaces the node's only once it is complete.
pub struct TempKeyspace(Vec<SlotTable>);

impl Default for TempKeyspace {
    fn default() -> Self {
        Self(Slot::all().map(|_| SlotTable::default()).collect())
    }
}

impl TempKeyspace {
    /// Returns the entry that had the same key.
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        self.0[Slot::of_key(entry.key()).index()].insert(entry)
    }

    pub fn into_tables(self) -> impl Iterator<Item = (Slot, SlotTable)> {
        Slot::all().zip(self.0)
    }
}
