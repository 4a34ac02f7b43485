//! A snapshot of one slot, which stops no other slot's clients.

use std::sync::Arc;

use slotwise_log::Log;
use slotwise_store::PreImages;
use slotwise_types::{Offset, Slot};

use super::{Keyspace, Snapshot, counts};

impl Keyspace {
    /// Also says where the cut is in the log. That is exact, since a write is logged under its
    /// slot's lock. The caller holds no slot.
    pub async fn snapshot_slot(&'static self, id: Slot, log: &Log) -> (Snapshot, Offset) {
        let pre_images = Arc::new(PreImages::default());
        let (counts, cut) = self
            .visit(id, |slot| {
                slot.table.begin_snapshot(&pre_images);
                (counts(slot), log.end())
            })
            .await;
        let pending = if counts.keys > 0 { vec![id] } else { Vec::new() };
        (Snapshot::new(self, pre_images, pending, counts), cut)
    }
}
