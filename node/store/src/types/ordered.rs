//! An ordered map and set on a [`RankTree`], so that a snapshot shares them node by node.

use std::borrow::Borrow;
use std::ops::{Bound, RangeBounds};

use super::tree::{Item, RankTree};
use crate::sharing::Footprint;

impl<K: Clone + Footprint, V: Clone + Footprint> Item for (K, V) {
    type Key = K;

    fn key(&self) -> &K {
        &self.0
    }
}

#[derive(Clone, Debug)]
pub struct OrderedMap<K: Clone + Footprint, V: Clone + Footprint>(pub(super) RankTree<(K, V)>);

impl<K: Clone + Footprint, V: Clone + Footprint> OrderedMap<K, V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        self.0.range(0..self.len()).map(|(key, value)| (key, value))
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    /// Slower than [`Self::iter`], but it knows its length.
    pub(super) fn counted(&self) -> impl ExactSizeIterator<Item = &(K, V)> {
        (0..self.len()).map(|rank| self.0.get(rank))
    }

    /// The key's rank, or else the rank at which it belongs.
    fn search<Q: Ord + ?Sized>(&self, key: &Q) -> Result<usize, usize>
    where
        K: Borrow<Q>,
    {
        let rank = self.0.partition_point(|other| other.borrow() < key);
        if rank < self.len() && self.0.get(rank).0.borrow() == key { Ok(rank) } else { Err(rank) }
    }

    pub fn get_key_value<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let (key, value) = self.0.get(self.search(key).ok()?);
        Some((key, value))
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_key_value(key).map(|(_, value)| value)
    }

    pub(super) fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        Some(&mut self.0.get_mut(self.search(key).ok()?).1)
    }

    pub(super) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (rank, mut removed) = (self.search(key).ok()?, None);
        self.0.remove_range(rank..rank + 1, |(_, value)| removed = Some(value));
        removed
    }

    /// An estimate of the tree's nodes, without what its keys and values point to.
    pub(super) fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }
}

impl<K: Clone + Footprint + Ord, V: Clone + Footprint> OrderedMap<K, V> {
    pub fn range(&self, keys: impl RangeBounds<K>) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        let before = |key: &K| self.0.partition_point(|other| other < key);
        let after = |key: &K| self.0.partition_point(|other| other <= key);
        let start = match keys.start_bound() {
            Bound::Included(key) => before(key),
            Bound::Excluded(key) => after(key),
            Bound::Unbounded => 0,
        };
        let end = match keys.end_bound() {
            Bound::Included(key) => after(key),
            Bound::Excluded(key) => before(key),
            Bound::Unbounded => self.len(),
        };
        self.0.range(start..end).map(|(key, value)| (key, value))
    }

    /// Returns the value that the key had.
    pub(super) fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self.search(&key) {
            Ok(rank) => Some(std::mem::replace(&mut self.0.get_mut(rank).1, value)),
            Err(rank) => {
                self.0.insert(rank, (key, value));
                None
            }
        }
    }
}

impl<K: Clone + Footprint, V: Clone + Footprint> Default for OrderedMap<K, V> {
    fn default() -> Self {
        Self(RankTree::default())
    }
}

impl<K: Clone + Footprint, V: Clone + Footprint> Footprint for OrderedMap<K, V> {
    fn exclusive_bytes(&self) -> usize {
        self.0.exclusive_bytes()
    }

    fn disown(&self) {
        self.0.disown();
    }
}

#[derive(Clone, Debug, Default)]
pub struct OrderedSet<K: Clone + Footprint>(pub(super) OrderedMap<K, ()>);

impl<K: Clone + Footprint + Ord> OrderedSet<K> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &K> {
        self.0.keys()
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl DoubleEndedIterator<Item = &K> {
        self.0.range(keys).map(|(key, ())| key)
    }

    pub(super) fn insert(&mut self, key: K) {
        self.0.insert(key, ());
    }

    pub(super) fn remove(&mut self, key: &K) {
        self.0.remove(key);
    }
}
