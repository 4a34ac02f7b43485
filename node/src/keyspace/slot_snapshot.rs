//! A snapshot of one slot, which stops no other slot's clients.

use std::sync::Arc;

use slotwise_store::{Handover, SlotId};

use super::{Keyspace, Snapshot, counts};
use crate::log::{Log, Offset};

impl Keyspace {
    /// Also says where the cut is in the log. That is exact, since a write is logged under its
    /// slot's lock. The caller holds no slot.
    pub fn snapshot_slot(&'static self, id: SlotId, log: &Log) -> (Snapshot, Offset) {
        let (handover, mut slot) = (Arc::new(Handover::default()), self.lock(id));
        slot.table.begin_snapshot(&handover);
        let (counts, cut) = (counts(&slot), log.end());
        drop(slot);
        let pending = if counts.keys > 0 { vec![id] } else { Vec::new() };
        (Snapshot::new(self, handover, pending, counts), cut)
    }
}
