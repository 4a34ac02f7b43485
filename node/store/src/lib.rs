//! The keyspace of a Slotwise node: value types, expiry, eviction and snapshots.

mod defrag;
mod entry;
mod keys;
mod prefetch;
mod sharing;
mod slot;
mod snapshot;
mod string;
mod table;
pub mod types;
mod usage;
mod value;

pub use defrag::{DefragCursor, Mover};
pub use entry::{Entry, UnixMillis};
pub use keys::{FlushedKeys, Keys};
pub use prefetch::{Prefetch, prefetch};
pub use sharing::retained_bytes;
pub use slot::SlotTable;
pub use snapshot::Handover;
pub use string::{Loan, StoredString};
pub use table::{Keyed, Table};
pub use usage::{Tracking, Usage};
pub use value::{Collection, Value, ValueRef};
