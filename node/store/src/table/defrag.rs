//! Moving a table's blocks.

use hashbrown::HashTable;

use super::storage::Storage;
use super::{END, Keyed, Segments, Shape, Table, rehash};
use crate::defrag::{Defrag, WalkResult};

impl<T: Keyed, S: Storage<Item = T>> Table<T, S> {
    /// `visit` moves what an item points to. It must not change the item's key.
    pub(crate) fn defragment(
        &mut self,
        defrag: &mut Defrag,
        mut visit: impl FnMut(&mut Defrag, &mut T) -> WalkResult,
    ) -> WalkResult {
        if let Shape::Split(split) = &mut self.0 {
            defragment_directory(defrag, split);
        }
        defrag.walk(|defrag, position| {
            let position = position % END;
            let items = match &mut self.0 {
                Shape::Single(items) => Some(items),
                Shape::Split(split) => {
                    let index = split.index_at(position);
                    split.segments[index].items.defragment(defrag)
                }
            };
            if let Some(items) = items {
                defragment_segment(defrag, items, &mut visit)?;
            }
            Ok(Some(self.segment_end(position)).filter(|end| *end < END))
        })
    }
}

fn defragment_directory<S>(defrag: &mut Defrag, split: &mut Box<Segments<S>>) {
    defrag.vec(&mut split.directory);
    defrag.vec(&mut split.segments);
    if defrag.picks(&raw const **split, size_of::<Segments<S>>()) {
        let directory = std::mem::take(&mut split.directory);
        let segments = std::mem::take(&mut split.segments);
        let moved = Box::new(Segments { directory, segments, ..**split });
        *split = moved;
    }
}

fn defragment_segment<T: Keyed>(
    defrag: &mut Defrag,
    items: &mut HashTable<T>,
    visit: &mut impl FnMut(&mut Defrag, &mut T) -> WalkResult,
) -> WalkResult {
    items.iter().for_each(Keyed::prefetch);
    let buckets = items.num_buckets();
    if allocation_start(items).is_some_and(|start| defrag.picks(start, items.allocation_size())) {
        // hashbrown fills seven buckets in eight, so this asks for as many as there are now.
        for item in std::mem::replace(items, HashTable::with_capacity(buckets * 7 / 8)) {
            items.insert_unique(rehash(&item), item, rehash);
        }
    }
    defrag.walk(|defrag, from| {
        let index = (from as usize..buckets).find(|&index| items.get_bucket(index).is_some());
        let Some(index) = index else { return Ok(None) };
        if let Some(item) = items.get_bucket_mut(index) {
            visit(defrag, item)?;
        }
        Ok(Some(index as u64 + 1))
    })
}

/// hashbrown's allocation starts with the buckets, the last one first. The tests check every
/// address against the allocator. `None` if there is no item to compute it from.
fn allocation_start<T>(items: &HashTable<T>) -> Option<*const T> {
    let index = items.iter_buckets().next()?;
    let item = std::ptr::from_ref(items.get_bucket(index)?);
    Some(item.wrapping_sub(items.num_buckets() - 1 - index))
}
