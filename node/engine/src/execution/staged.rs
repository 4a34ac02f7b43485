//! The slots whose keys are an unfinished import.
//!
//! Their keys are hidden. The set travels with the data, in the log and in snapshots, so that a
//! replica hides them too, and whoever is master when the import ends can clean up after it.

use slotwise_types::SlotSet;

use super::{Client, Db, Engine};

impl Engine {
    /// Sets them without a record in the log, as loading a snapshot does.
    pub fn set_staged_slots(&self, slots: SlotSet) {
        // Outside a cluster nothing would ever show them again.
        if self.config.load().cluster_enabled {
            self.keyspace.set_hidden_slots(slots);
        }
    }
}

impl Db {
    /// Sets the staged slots, and logs that.
    pub fn stage_slots(&mut self, slots: SlotSet) {
        debug_assert!(self.locks.is_wide(), "no snapshot may be cut between the two");
        if self.is_logged() {
            self.effects.push_staged_slots(&slots);
        }
        self.engine.set_staged_slots(slots);
    }
}

/// Applies the record from a master or an AOF. A master's bytes are in the client's effects.
#[cold]
pub(super) fn apply(engine: &'static Engine, client: &mut Client, slots: SlotSet) {
    let mut db = Db::for_client(engine, &engine.config.load(), client, crate::clock::now(), None);
    db.locks.acquire_blocking(None, true);
    engine.set_staged_slots(slots);
    // Inside a transaction, the bytes are logged with the rest at its `EXEC`.
    if client.transaction.is_none() {
        db.effects = std::mem::take(&mut client.effects);
        db.commit();
    }
}
