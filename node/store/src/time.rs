//! The store reads no clock: its callers pass the time in.

/// Milliseconds since 1970.
pub type UnixMillis = u64;
