//! Where a table keeps each segment's items.

use hashbrown::HashTable;

use crate::defrag::Defrag;
use crate::sharing::{Footprint, Shared};

pub trait Storage {
    type Item;

    fn new(items: HashTable<Self::Item>) -> Self;
    fn read(&self) -> &HashTable<Self::Item>;
    fn write(&mut self) -> &mut HashTable<Self::Item>;
    /// Moves what it allocates besides the buckets. `None` while the items are shared.
    fn defragment(&mut self, defrag: &mut Defrag) -> Option<&mut HashTable<Self::Item>>;
    /// The bytes that it allocates besides the buckets.
    fn overhead() -> usize;
}

/// In place, which saves the keyspace a cache miss.
impl<T> Storage for HashTable<T> {
    type Item = T;

    fn new(items: Self) -> Self {
        items
    }

    #[inline]
    fn read(&self) -> &Self {
        self
    }

    #[inline]
    fn write(&mut self) -> &mut Self {
        self
    }

    fn defragment(&mut self, _: &mut Defrag) -> Option<&mut Self> {
        Some(self)
    }

    fn overhead() -> usize {
        0
    }
}

/// Shared between the clones of a table, until one of them writes to the segment.
impl<T: Clone + Footprint> Storage for Shared<HashTable<T>> {
    type Item = T;

    fn new(items: HashTable<T>) -> Self {
        Shared::new(items)
    }

    #[inline]
    fn read(&self) -> &HashTable<T> {
        self
    }

    #[inline]
    fn write(&mut self) -> &mut HashTable<T> {
        self.make_mut()
    }

    fn defragment(&mut self, defrag: &mut Defrag) -> Option<&mut HashTable<T>> {
        Shared::defragment(self, defrag)
    }

    fn overhead() -> usize {
        Self::block_size()
    }
}
