//! The keyspace of a Slotwise node: value types, expiry, eviction and snapshots.

mod table;
pub mod types;

pub use table::{Keyed, Table};
