//! How much of the heap a thing takes.

use hashbrown::HashTable;

use crate::size_class::{block_size, vec_size};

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
