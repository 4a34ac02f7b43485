//! How much of the heap a thing takes.

use std::collections::VecDeque;

use hashbrown::HashTable;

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

/// Something that can be inside a shared block.
pub trait Footprint {
    /// The heap blocks that go when it goes. Shared blocks count for themselves.
    fn exclusive_bytes(&self) -> usize {
        0
    }

    /// Turns every owner in it into a loan.
    fn disown(&self) {}
}

impl Footprint for () {}

impl Footprint for Vec<u8> {
    fn exclusive_bytes(&self) -> usize {
        vec_size(self)
    }
}

impl<A: Footprint, B: Footprint> Footprint for (A, B) {
    fn exclusive_bytes(&self) -> usize {
        self.0.exclusive_bytes() + self.1.exclusive_bytes()
    }

    fn disown(&self) {
        self.0.disown();
        self.1.disown();
    }
}

impl<T: Footprint> Footprint for Vec<T> {
    fn exclusive_bytes(&self) -> usize {
        vec_size(self) + self.iter().map(T::exclusive_bytes).sum::<usize>()
    }

    fn disown(&self) {
        self.iter().for_each(T::disown);
    }
}

impl<T: Footprint> Footprint for HashTable<T> {
    fn exclusive_bytes(&self) -> usize {
        block_size(self.allocation_size()) + self.iter().map(T::exclusive_bytes).sum::<usize>()
    }

    fn disown(&self) {
        self.iter().for_each(T::disown);
    }
}
