//! A hash table that grows and shrinks in bounded steps, and whose scan cursor survives both.
//!
//! Every key has a fixed 32-bit position, taken from its seeded hash. A segment holds one range
//! of positions; a full segment splits in two, and sparse siblings merge. A cursor is a position.

mod defrag;
mod storage;

use std::hash::Hasher;
use std::ops::Range;

use hashbrown::HashTable;

use self::storage::Storage;
use crate::Keyed;
use crate::sharing::{Footprint, Shared};
use crate::size_class::{block_size, vec_size};

/// What 128 buckets hold. Rehashing that many items takes a few microseconds.
const SEGMENT_CAPACITY: usize = 112;
/// Siblings merge well below the split size, so that churn cannot make them flap.
const MERGE_BELOW: usize = 32;
const POSITION_BITS: u32 = 32;
/// One past the last position.
pub(crate) const END: u64 = 1 << POSITION_BITS;

#[inline]
pub(crate) fn hash(key: &[u8]) -> u64 {
    let mut hasher = slotwise_runtime::collections::process_hasher();
    hasher.write(key);
    hasher.finish()
}

/// Avoids the bits that hashbrown uses inside a segment: the lowest, and the top seven.
#[inline]
pub(crate) fn position(hash: u64) -> u64 {
    (hash >> 25) & (END - 1)
}

fn rehash<T: Keyed>(item: &T) -> u64 {
    hash(item.key())
}

#[derive(Clone, Debug)]
pub struct Table<T, S = HashTable<T>>(Shape<T, S>);

/// A table whose clone copies only the directory.
pub(crate) type SharedTable<T> = Table<T, Shared<HashTable<T>>>;

#[derive(Clone, Debug)]
enum Shape<T, S> {
    Single(HashTable<T>),
    Split(Box<Segments<S>>),
}

#[derive(Clone, Debug)]
struct Segments<S> {
    /// The index of the segment for each prefix of `depth` bits.
    directory: Vec<u32>,
    depth: u32,
    segments: Vec<Segment<S>>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Segment<S> {
    items: S,
    start: u32,
    depth: u32,
}

impl<T, S: Storage<Item = T>> Default for Table<T, S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, S: Storage<Item = T>> Table<T, S> {
    pub const fn new() -> Self {
        Self(Shape::Single(HashTable::new()))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Shape::Single(items) => items.len(),
            Shape::Split(split) => split.len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let (single, segments) = match &self.0 {
            Shape::Single(items) => (Some(items), &[][..]),
            Shape::Split(split) => (None, &split.segments[..]),
        };
        single.into_iter().chain(segments.iter().map(|segment| segment.items.read())).flatten()
    }

    /// The bytes of the table itself, without what its items point to.
    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Shape::Single(items) => block_size(items.allocation_size()),
            Shape::Split(split) => {
                let buckets = block_size(split.segments[0].items.read().allocation_size());
                split.directory_bytes() + split.segments.len() * (buckets + S::overhead())
            }
        }
    }

    /// Every item is equally likely.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        match &self.0 {
            _ if self.is_empty() => None,
            Shape::Single(items) => items.iter().nth(rng.usize(..items.len())),
            Shape::Split(split) => loop {
                let items = split.segments[rng.usize(..split.segments.len())].items.read();
                let index = rng.usize(..SEGMENT_CAPACITY.max(items.len()));
                if index < items.len() {
                    return items.iter().nth(index);
                }
            },
        }
    }

    /// The segment that holds `position`, and all the positions that it holds.
    #[inline]
    fn segment_at(&self, position: u64) -> (&HashTable<T>, Range<u64>) {
        match &self.0 {
            Shape::Single(items) => (items, 0..END),
            Shape::Split(split) => {
                let segment = &split.segments[split.index_at(position)];
                (segment.items.read(), segment.positions())
            }
        }
    }

    pub(crate) fn segment_end(&self, position: u64) -> u64 {
        self.segment_at(position).1.end
    }
}

impl<T: Keyed, S: Storage<Item = T>> Table<T, S> {
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.get_hashed(hash(key), key)
    }

    /// The caller must not change the item's key.
    #[inline]
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        self.get_mut_hashed(hash(key), key)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.get(key).is_some()
    }

    /// Returns the item that had the same key.
    pub fn insert(&mut self, item: T) -> Option<T> {
        let hash = rehash(&item);
        if let Some(old) = self.get_mut_hashed(hash, item.key()) {
            return Some(std::mem::replace(old, item));
        }
        self.insert_new(hash, item);
        None
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        self.remove_hashed(hash(key), key)
    }

    /// Visits the next hundred items or so, and returns the next cursor: 0 when the scan is over.
    /// An item that is present from the first call to the last is visited exactly once.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a T)) -> u64 {
        let start = cursor % END;
        let end = self.segment_end(start);
        self.within(start..end).for_each(visit);
        end % END
    }

    /// The items in `wanted`, which must not reach past the segment in which it starts.
    pub(crate) fn within(&self, wanted: Range<u64>) -> impl Iterator<Item = &T> {
        let (items, held) = self.segment_at(wanted.start);
        let whole = held == wanted;
        items.iter().for_each(Keyed::prefetch);
        items.iter().filter(move |item| whole || wanted.contains(&position(rehash(*item))))
    }

    #[inline]
    pub(crate) fn get_hashed(&self, hash: u64, key: &[u8]) -> Option<&T> {
        self.segment_at(position(hash)).0.find(hash, |item| item.key() == key)
    }

    /// The item in the bucket where the search for this hash begins.
    #[inline]
    pub(crate) fn home(&self, hash: u64) -> Option<&T> {
        let items = self.segment_at(position(hash)).0;
        items.get_bucket(hash as usize & items.num_buckets().wrapping_sub(1))
    }

    /// The first item that might have this hash, found without reading any item's key.
    #[inline]
    pub(crate) fn candidate(&self, hash: u64) -> Option<&T> {
        self.segment_at(position(hash)).0.find(hash, |_| true)
    }

    #[inline]
    pub(crate) fn get_mut_hashed(&mut self, hash: u64, key: &[u8]) -> Option<&mut T> {
        let items = match &mut self.0 {
            Shape::Single(items) => items,
            Shape::Split(split) => {
                let index = split.index_at(position(hash));
                split.segments[index].items.write()
            }
        };
        items.find_mut(hash, |item| item.key() == key)
    }

    /// The key must be absent.
    pub(crate) fn insert_new(&mut self, hash: u64, item: T) -> &mut T {
        if let Shape::Single(items) = &mut self.0
            && is_full(items)
        {
            self.0 = Shape::Split(Box::new(Segments::from_single(std::mem::take(items))));
        }
        let items = match &mut self.0 {
            Shape::Single(items) => items,
            Shape::Split(split) => split.make_room(position(hash)),
        };
        if items.len() == items.capacity() {
            items.iter().for_each(Keyed::prefetch);
        }
        items.insert_unique(hash, item, rehash).into_mut()
    }

    pub(crate) fn remove_hashed(&mut self, hash: u64, key: &[u8]) -> Option<T> {
        let take = |items: &mut HashTable<T>| {
            Some(items.find_entry(hash, |item| item.key() == key).ok()?.remove().0)
        };
        match &mut self.0 {
            Shape::Single(items) => {
                let item = take(items)?;
                if items.len() * 8 < items.num_buckets() {
                    items.shrink_to(items.len() * 2, rehash);
                }
                Some(item)
            }
            Shape::Split(split) => {
                let index = split.index_at(position(hash));
                let item = take(split.segments[index].items.write())?;
                split.len -= 1;
                while split.merge_at(position(hash)) {}
                if let [only] = &mut split.segments[..] {
                    self.0 = Shape::Single(std::mem::take(only.items.write()));
                }
                Some(item)
            }
        }
    }
}

impl<T: Footprint, S: Footprint> Footprint for Table<T, S> {
    fn exclusive_bytes(&self) -> usize {
        match &self.0 {
            Shape::Single(items) => items.exclusive_bytes(),
            Shape::Split(split) => {
                let segments = split.segments.iter().map(|segment| segment.items.exclusive_bytes());
                split.directory_bytes() + segments.sum::<usize>()
            }
        }
    }

    fn disown(&self) {
        match &self.0 {
            Shape::Single(items) => items.disown(),
            Shape::Split(split) => split.segments.iter().for_each(|segment| segment.items.disown()),
        }
    }
}

impl<T: Keyed, S: Storage<Item = T>> FromIterator<T> for Table<T, S> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut table = Self::new();
        for item in items {
            table.insert(item);
        }
        table
    }
}

/// Whether one more item would take the segment past 128 buckets. Tombstones use up capacity too.
fn is_full<T>(items: &HashTable<T>) -> bool {
    items.len() >= SEGMENT_CAPACITY
        || (items.len() == items.capacity() && items.len() > SEGMENT_CAPACITY / 2)
}

impl<S> Segment<S> {
    fn positions(&self) -> Range<u64> {
        u64::from(self.start)..u64::from(self.start) + (END >> self.depth)
    }
}

impl<S> Segments<S> {
    fn directory_bytes(&self) -> usize {
        block_size(size_of::<Self>()) + vec_size(&self.directory) + vec_size(&self.segments)
    }

    #[inline]
    fn index_at(&self, position: u64) -> usize {
        self.directory[(position >> (POSITION_BITS - self.depth)) as usize] as usize
    }

    fn register(&mut self, index: usize) {
        let shift = POSITION_BITS - self.depth;
        let Range { start, end } = self.segments[index].positions();
        self.directory[(start >> shift) as usize..(end >> shift) as usize].fill(index as u32);
    }
}

impl<T: Keyed, S: Storage<Item = T>> Segments<S> {
    fn from_single(items: HashTable<T>) -> Self {
        let len = items.len();
        let segments = vec![Segment { items: S::new(items), start: 0, depth: 0 }];
        Self { directory: vec![0], depth: 0, segments, len }
    }

    /// Counts one more item, and returns the segment that will take it.
    fn make_room(&mut self, position: u64) -> &mut HashTable<T> {
        let mut index = self.index_at(position);
        while is_full(self.segments[index].items.read())
            && self.segments[index].depth < POSITION_BITS
        {
            self.split(index);
            index = self.index_at(position);
        }
        self.len += 1;
        self.segments[index].items.write()
    }

    fn split(&mut self, index: usize) {
        let segment = &mut self.segments[index];
        if segment.depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&index| [index, index]).collect();
            self.depth += 1;
        }
        segment.depth += 1;
        let middle = segment.positions().end;
        let lower = segment.items.write();
        lower.iter().for_each(Keyed::prefetch);
        let mut upper = HashTable::with_capacity(SEGMENT_CAPACITY);
        for item in std::mem::replace(lower, HashTable::with_capacity(SEGMENT_CAPACITY)) {
            let hash = rehash(&item);
            let half = if position(hash) < middle { &mut *lower } else { &mut upper };
            half.insert_unique(hash, item, rehash);
        }
        let sibling = Segment { items: S::new(upper), start: middle as u32, depth: segment.depth };
        self.segments.push(sibling);
        self.register(self.segments.len() - 1);
    }

    /// Merges the segment at `position` with its sibling, if both are sparse.
    fn merge_at(&mut self, position: u64) -> bool {
        let index = self.index_at(position);
        let (depth, len) = (self.segments[index].depth, self.segments[index].items.read().len());
        if depth == 0 || len >= MERGE_BELOW {
            return false;
        }
        let other = self.index_at(position ^ (END >> depth));
        let sibling = &self.segments[other];
        if sibling.depth != depth || len + sibling.items.read().len() >= MERGE_BELOW {
            return false;
        }
        let (kept, dropped) = (index.min(other), index.max(other));
        let mut gone = self.segments.swap_remove(dropped);
        let merged = &mut self.segments[kept];
        merged.start = merged.start.min(gone.start);
        merged.depth -= 1;
        for item in gone.items.write().drain() {
            merged.items.write().insert_unique(rehash(&item), item, rehash);
        }
        self.register(kept);
        if dropped < self.segments.len() {
            self.register(dropped);
        }
        if self.segments.len() < self.segments.capacity() / 4 {
            self.segments.shrink_to(self.segments.len() * 2);
            self.shrink_directory();
        }
        true
    }

    fn shrink_directory(&mut self) {
        let depth = self.segments.iter().map(|segment| segment.depth).max().unwrap_or(0);
        let stride = 1 << (self.depth - depth);
        self.directory = self.directory.iter().copied().step_by(stride).collect();
        self.depth = depth;
    }
}

#[cfg(test)]
mod tests;
