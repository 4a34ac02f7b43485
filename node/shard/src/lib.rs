//! This node as a copy of its shard, without I/O: the one owner of its role, its replication
//! history and the state of its data, and the rules for resyncs and for releasing replies.
//!
//! Time, random IDs and the log's end are passed in. `slotwise-replication` drives it, and
//! publishes what other threads need to read without a lock.

mod confirmations;
mod history;
mod master_link;
mod resync;
mod shard;

pub use confirmations::{Confirmations, Verdict};
pub use history::{History, is_replication_id, parse_offset};
pub use master_link::{LinkPhase, Master, MasterLink, Uptime};
pub use resync::{ResumePoint, SyncRefusal, SyncReply};
pub use shard::{Change, CopyState, LogState, NewTerm, Restored, Shard};
pub use slotwise_cluster::DataEpoch;
