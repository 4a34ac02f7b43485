//! The whole keyspace held still: where snapshots are cut and data is swapped.

use std::sync::Arc;

use parking_lot::MutexGuard;
use slotwise_store::{Entry, Handover, SlotId, SlotTable};

use super::{Keyspace, Slot, SlotGuard, Snapshot, lock_patiently};

/// Every lock at once. No command is under way, so the data matches the log's end exactly.
pub struct Frozen {
    keyspace: &'static Keyspace,
    slots: Vec<SlotGuard>,
    _wide: MutexGuard<'static, ()>,
}

impl Keyspace {
    /// Takes about a millisecond, and stops all clients until it is dropped. The caller holds no
    /// slot, so a command's handler leaves this to another thread or to its deferred reply.
    pub fn freeze(&'static self) -> Frozen {
        let wide = lock_patiently(&self.wide);
        Frozen {
            keyspace: self,
            slots: SlotId::all().map(|id| self.lock(id)).collect(),
            _wide: wide,
        }
    }
}

impl Frozen {
    pub fn slot(&mut self, id: SlotId) -> &mut Slot {
        &mut self.slots[id.index()]
    }

    /// Cuts a snapshot of these slots, to be read once the keyspace is released.
    pub fn snapshot(&mut self, slots: impl IntoIterator<Item = SlotId>) -> Snapshot {
        let handover = Arc::new(Handover::default());
        let (mut pending, mut counts) = (Vec::new(), super::KeyCounts::default());
        for id in slots {
            let table = &mut self.slot(id).table;
            if !table.is_empty() {
                counts.keys += table.len();
                counts.expiring += table.expiring_len();
                table.begin_snapshot(&handover);
                pending.push(id);
            }
        }
        Snapshot::new(self.keyspace, handover, pending, counts)
    }
}

/// A keyspace built on the side, which replaces the node's only once it is complete.
pub struct Staging(Vec<SlotTable>);

impl Default for Staging {
    fn default() -> Self {
        Self(SlotId::all().map(|_| SlotTable::default()).collect())
    }
}

impl Staging {
    /// Returns the entry that had the same key.
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        self.0[SlotId::of_key(entry.key()).index()].insert(entry)
    }

    pub fn into_tables(self) -> impl Iterator<Item = (SlotId, SlotTable)> {
        SlotId::all().zip(self.0)
    }
}
