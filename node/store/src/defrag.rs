//! Active defragmentation: moving the blocks of live data out of sparse slabs, in short steps.
//!
//! A move does not count as a write. Contents, usage and scan cursors stay as they are, and a block that a
//! snapshot or a loan shares stays where it is.

use std::collections::VecDeque;

use crate::size_class::LARGEST_IN_SLAB;

/// Decides which blocks move, and when to pause.
pub trait Mover {
    /// `block` is the start of a live allocation of `size` bytes, at least 1 and at most 14 KiB.
    /// Larger ones have whole pages, and leave no holes.
    fn should_move(&mut self, block: *const u8, size: usize) -> bool;

    /// Asked about once for each block, so it must be cheap.
    fn is_out_of_time(&mut self) -> bool;

    /// Called after the last block of each key.
    fn count_key(&mut self, was_moved: bool);
}

/// Where a paused walk over one slot goes on. The default is the slot's start.
///
/// It stays safe to use whatever is written meanwhile, though blocks may then be missed.
#[derive(Debug, Default)]
pub struct DefragCursor {
    /// One for each nested [`Defrag::walk`], the outermost last.
    positions: Vec<u64>,
    has_moved_key: bool,
}

pub struct Paused;

pub type WalkResult<T = ()> = Result<T, Paused>;

/// One step of a walk, from a cursor until the mover's time is up.
pub struct Defrag<'a> {
    mover: &'a mut dyn Mover,
    cursor: DefragCursor,
}

impl<'a> Defrag<'a> {
    /// Returns the cursor if `work` paused.
    pub(crate) fn run(
        cursor: DefragCursor,
        mover: &'a mut dyn Mover,
        work: impl FnOnce(&mut Self) -> WalkResult,
    ) -> Option<DefragCursor> {
        let mut defrag = Self { mover, cursor };
        work(&mut defrag).is_err().then_some(defrag.cursor)
    }

    /// True while the walk descends to where it paused. The blocks on that path were visited already.
    fn is_resuming(&self) -> bool {
        !self.cursor.positions.is_empty()
    }

    /// A loop that can pause. `step` starts at 0, returns the next position, and may contain one
    /// nested walk. It must accept any position, since the data may change during a pause.
    pub(crate) fn walk(
        &mut self,
        mut step: impl FnMut(&mut Self, u64) -> WalkResult<Option<u64>>,
    ) -> WalkResult {
        let mut position = self.cursor.positions.pop().unwrap_or(0);
        while let Ok(next) = step(self, position) {
            // Positions are left over if what they pointed into has gone.
            self.cursor.positions.clear();
            let Some(next) = next else { return Ok(()) };
            position = next;
            if self.mover.is_out_of_time() {
                break;
            }
        }
        self.cursor.positions.push(position);
        Err(Paused)
    }

    /// A walk over the indexes below `count`.
    pub(crate) fn each(
        &mut self,
        count: usize,
        mut visit: impl FnMut(&mut Self, usize) -> WalkResult,
    ) -> WalkResult {
        self.walk(|defrag, index| {
            if index >= count as u64 {
                return Ok(None);
            }
            visit(defrag, index as usize)?;
            Ok(Some(index + 1))
        })
    }

    /// Tells the mover whether `visit` moved any block of one key.
    pub(crate) fn key(&mut self, visit: impl FnOnce(&mut Self) -> WalkResult) -> WalkResult {
        self.cursor.has_moved_key &= self.is_resuming();
        visit(self)?;
        self.mover.count_key(self.cursor.has_moved_key);
        Ok(())
    }

    /// Whether the caller should move this allocation. An empty one does not exist.
    pub(crate) fn picks<T>(&mut self, block: *const T, size: usize) -> bool {
        let is_picked = (1..=LARGEST_IN_SLAB).contains(&size)
            && !self.is_resuming()
            && self.mover.should_move(block.cast(), size);
        self.cursor.has_moved_key |= is_picked;
        is_picked
    }

    pub(crate) fn bytes(&mut self, bytes: &mut Box<[u8]>) {
        if self.picks(bytes.as_ptr(), bytes.len()) {
            *bytes = Box::from(&**bytes);
        }
    }

    /// Keeps the capacity, which collections have counted.
    pub(crate) fn vec<T>(&mut self, items: &mut Vec<T>) {
        if self.picks(items.as_ptr(), items.capacity() * size_of::<T>()) {
            let mut moved = Vec::with_capacity(items.capacity());
            moved.append(items);
            *items = moved;
        }
    }

    pub(crate) fn deque<T>(&mut self, items: &mut VecDeque<T>) {
        // Only a vector tells where its allocation starts. Becoming one shifts the items in place.
        if items.capacity() * size_of::<T>() <= LARGEST_IN_SLAB && !self.is_resuming() {
            let mut flat = Vec::from(std::mem::take(items));
            self.vec(&mut flat);
            *items = flat.into();
        }
    }
}

/// Runs `work` with a mover that picks every block, and never pauses.
#[cfg(test)]
pub(crate) fn move_everything(work: impl FnOnce(&mut Defrag) -> WalkResult) {
    struct Everything;

    impl Mover for Everything {
        fn should_move(&mut self, _: *const u8, _: usize) -> bool {
            true
        }

        fn is_out_of_time(&mut self) -> bool {
            false
        }

        fn count_key(&mut self, _: bool) {}
    }

    assert!(Defrag::run(DefragCursor::default(), &mut Everything, work).is_none());
}
