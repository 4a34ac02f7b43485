//! The keyspace of a Slotwise node: value types, expiry, eviction and snapshots.
