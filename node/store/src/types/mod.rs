//! The collection types.
//!
//! Each is at most 16 bytes. A small collection is one packed allocation; a large one is made of
//! pieces that a snapshot shares, so a write copies only the directory and the pieces it changes.

mod element;
mod hash;
mod integers;
mod list;
mod members;
mod ordered;
mod pack;
mod set;
mod sorted_set;
mod stream;
mod tree;

pub use element::Element;
pub use hash::Hash;
pub use list::{End, List};
pub use ordered::{OrderedMap, OrderedSet};
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::{
    BlockLimits, Consumer, Group, History, IdNotIncreasing, Name, PendingEntry, Stream,
    StreamEntry, StreamId, StreamLog, Trim, TrimPrecision,
};

/// The longest member, field or value that a packed hash, set or sorted set holds.
const MAX_PACKED_LENGTH: usize = 64;

#[cfg(test)]
mod tests;
