//! The keyspace of a Slotwise node: value types, expiry, eviction and snapshots.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod defrag;
mod entry;
mod keyed;
mod keys;
mod prefetch;
mod sharing;
mod size_class;
mod slot;
mod snapshot;
mod string;
mod table;
mod time;
pub mod types;
mod usage;
mod value;

pub use defrag::{DefragCursor, Mover};
pub use entry::Entry;
pub use keyed::Keyed;
pub use keys::{FlushedKeys, Keys, Prefetch};
pub use prefetch::prefetch;
pub use sharing::retained_bytes;
pub use slot::SlotTable;
pub use snapshot::PreImages;
pub use string::{Loan, StoredString};
pub use table::Table;
pub use time::UnixMillis;
pub use usage::{Tracking, Usage};
pub use value::{Collection, Value, ValueRef};
