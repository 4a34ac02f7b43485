//! The collection types.
//!
//! Each is at most 16 bytes. A small collection is one packed allocation; a large one sits behind
//! an `Arc`, so a snapshot clones it for free and the next write pays for the copy.

mod element;
mod hash;
mod integers;
mod list;
mod pack;
mod set;
mod sorted_set;
mod stream;

pub use element::Element;
pub use hash::Hash;
pub use list::{End, List};
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::{
    BlockLimits, Consumer, Group, History, IdNotIncreasing, PendingEntry, Stream, StreamEntry,
    StreamId, StreamLog, Trim, TrimPrecision,
};

/// The longest member, field or value that a packed hash, set or sorted set holds.
const MAX_PACKED_LENGTH: usize = 64;

/// The total size of `count` items, judged by the first few.
fn estimate_total(sizes: impl Iterator<Item = usize>, count: usize) -> usize {
    const SAMPLES: usize = 16;
    let (total, sampled) =
        sizes.take(SAMPLES).fold((0, 0), |(total, sampled), size| (total + size, sampled + 1));
    total.saturating_mul(count).checked_div(sampled).unwrap_or(0)
}

#[cfg(test)]
mod tests;
