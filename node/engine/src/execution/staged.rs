//! The slots whose keys are an unfinished import.
//!
//! Their keys are hidden. The set travels with the data, in the log and in snapshots, so that a
//! replica hides them too, and whoever is master when the import ends can clear up after it.

use slotwise_resp::Args;
use slotwise_types::SlotSet;

use super::Engine;

/// The argument of a `PING` in the log, which Redis and Valkey take for a plain one.
pub const STAGED_RECORD: &str = "slotwise-importing:";

impl Engine {
    pub fn set_staged_slots(&self, slots: SlotSet) {
        // Outside a cluster nothing would ever show them again.
        if self.config.load().cluster_enabled {
            self.keyspace.set_hidden_slots(slots);
        }
    }

    /// Takes up the set if this command of the master or of the AOF records it.
    #[inline]
    pub(super) fn observe_staged(&self, args: Args) {
        if let [b"PING", argument] = args
            && let Some(slots) = argument.strip_prefix(STAGED_RECORD.as_bytes())
            && let Some(slots) = str::from_utf8(slots).ok().and_then(|text| text.parse().ok())
        {
            self.set_staged_slots(slots);
        }
    }
}
