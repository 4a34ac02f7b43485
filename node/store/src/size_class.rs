//! What the node's allocator sets aside for a block.

use std::collections::VecDeque;

/// Blocks up to this size share slabs.
pub(crate) const LARGEST_IN_SLAB: usize = 14 * 1024;

/// What the node's allocator sets aside for a request.
#[inline]
pub(crate) fn block_size(requested: usize) -> usize {
    let step = match requested {
        ..=64 => 8,
        // Four classes for each doubling, and then whole pages.
        65..=LARGEST_IN_SLAB => (1 << (requested - 1).ilog2()) / 4,
        _ => 4096,
    };
    (requested + step - 1) & !(step - 1)
}

pub(crate) fn vec_size<T>(items: &Vec<T>) -> usize {
    block_size(items.capacity() * size_of::<T>())
}

pub(crate) fn deque_size<T>(items: &VecDeque<T>) -> usize {
    block_size(items.capacity() * size_of::<T>())
}
