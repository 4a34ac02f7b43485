//! The entries of a stream, in the order of their ids.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::block::{Block, StreamEntry};
use super::id::StreamId;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Shared};
use crate::size_class::deque_size;

/// What a stream remembers beyond its present entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// No new entry can have this id, or a lower one.
    pub last_id: StreamId,
    /// The highest id removed other than by trimming.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

/// When a block is full; 0 is no limit. Approximate trimming removes whole blocks.
#[derive(Clone, Copy, Debug)]
pub struct BlockLimits {
    pub entries: usize,
    pub bytes: usize,
}

impl Default for BlockLimits {
    fn default() -> Self {
        Self { entries: 100, bytes: 4096 }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Trim {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrimPrecision {
    Exact,
    /// Whole blocks only, and at most `limit` entries.
    Approximate {
        limit: usize,
    },
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a stream's entry ids must increase")]
pub struct IdNotIncreasing;

#[derive(Clone, Debug, Default)]
pub struct StreamLog {
    /// None is empty. Each is shared with snapshots by itself.
    blocks: VecDeque<Shared<Block>>,
    block_bytes: usize,
    len: usize,
    history: History,
}

impl Footprint for StreamLog {
    fn exclusive_bytes(&self) -> usize {
        deque_size(&self.blocks)
    }

    fn disown(&self) {
        self.blocks.iter().for_each(Footprint::disown);
    }
}

impl StreamLog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.exclusive_bytes() + self.block_bytes
    }

    pub(super) fn duplicate(&self) -> Self {
        let blocks: VecDeque<_> =
            self.blocks.iter().map(|block| Shared::new(Block::clone(block))).collect();
        Self { block_bytes: blocks.iter().map(Shared::bytes).sum(), blocks, ..*self }
    }

    pub(super) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        defrag.deque(&mut self.blocks);
        defrag.each(self.blocks.len(), |defrag, index| {
            if let Some(block) = self.blocks[index].defragment(defrag) {
                block.defragment(defrag);
            }
            Ok(())
        })
    }

    fn change_block(&mut self, index: usize, change: impl FnOnce(&mut Block)) {
        let block = &mut self.blocks[index];
        self.block_bytes -= block.bytes();
        change(block.make_mut());
        self.block_bytes += block.bytes();
    }

    fn remove_block(&mut self, index: usize) {
        self.block_bytes -= self.blocks.remove(index).map_or(0, |block| block.bytes());
        if self.blocks.len() < self.blocks.capacity() / 8 {
            self.blocks.shrink_to(self.blocks.len() * 2);
        }
    }

    pub fn history(&self) -> History {
        self.history
    }

    /// Refuses a last id that is below the newest entry's.
    pub fn set_history(&mut self, history: History) -> Result<(), IdNotIncreasing> {
        let newest = self.last().map(|entry| entry.id);
        if newest.is_some_and(|newest| history.last_id < newest) {
            return Err(IdNotIncreasing);
        }
        // The last id may fall below entries that are gone, and a search must still find the block.
        if let (Some(block), Some(newest)) = (self.blocks.back(), newest)
            && block.last_id != newest
        {
            self.change_block(self.blocks.len() - 1, |block| block.last_id = newest);
        }
        self.history = history;
        Ok(())
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.blocks.front()?.entries().next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.blocks.back()?.entries().last()
    }

    /// The id of the oldest entry; 0-0 if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    pub fn iter(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.blocks.iter().flat_map(|block| block.entries())
    }

    /// Oldest first.
    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let entries = self.blocks.range(self.block_of(start)..).flat_map(|block| block.entries());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// Newest first.
    pub fn range_rev(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let blocks = self.blocks.range(..self.blocks.len().min(self.block_of(end) + 1)).rev();
        let entries = blocks.flat_map(|block| Vec::from_iter(block.entries()).into_iter().rev());
        entries.skip_while(move |entry| entry.id > end).take_while(move |entry| entry.id >= start)
    }

    /// The first block that can hold `id` or anything after it.
    fn block_of(&self, id: StreamId) -> usize {
        self.blocks.partition_point(|block| block.last_id < id)
    }

    /// Adds an entry of names and values, and records it in the history.
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
        limits: BlockLimits,
    ) -> Result<(), IdNotIncreasing> {
        if id <= self.history.last_id {
            return Err(IdNotIncreasing);
        }
        let size: usize = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        let has_room = |block: &Block| {
            (limits.entries == 0 || block.appended < limits.entries)
                && (limits.bytes == 0 || block.size() + size < limits.bytes)
        };
        if self.blocks.back().is_some_and(|block| has_room(block)) {
            self.change_block(self.blocks.len() - 1, |block| block.append(id, fields));
        } else {
            // Sealing a shared block would copy it, and it may be one huge entry.
            if self.blocks.back_mut().and_then(Shared::get_mut).is_some() {
                self.change_block(self.blocks.len() - 1, Block::seal);
            }
            let mut block = Block::new(id, fields.clone().map(|(name, _)| name));
            block.append(id, fields);
            if !has_room(&block) {
                block.seal();
            }
            let block = Shared::new(block);
            self.block_bytes += block.bytes();
            self.blocks.push_back(block);
        }
        self.len += 1;
        self.history.last_id = id;
        self.history.entries_added = self.history.entries_added.saturating_add(1);
        Ok(())
    }

    /// Returns whether the entry existed.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let index = self.block_of(id);
        let Some(span) = self.blocks.get(index).and_then(|block| block.find(id)) else {
            return false;
        };
        if self.blocks[index].len == 1 {
            self.remove_block(index);
        } else {
            self.change_block(index, |block| block.remove(span));
        }
        self.len -= 1;
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        true
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, trim: Trim, precision: TrimPrecision) -> usize {
        let old_len = self.len;
        while let Some(block) = self.blocks.front() {
            let excess = match trim {
                Trim::MaxLen(max_len) => self.len.saturating_sub(max_len),
                Trim::MinId(min_id) if block.last_id < min_id => block.len,
                Trim::MinId(min_id) => block.entries().take_while(|old| old.id < min_id).count(),
            };
            if let TrimPrecision::Approximate { limit } = precision
                && (excess < block.len || old_len - self.len + block.len > limit)
            {
                break;
            }
            if excess == 0 {
                break;
            }
            if excess < block.len {
                self.change_block(0, |block| block.remove_oldest(excess));
                self.len -= excess;
                break;
            }
            self.len -= block.len;
            self.remove_block(0);
        }
        old_len - self.len
    }

    /// Whether an entry at or after `id` may have been deleted from among the present ones.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        let deleted = self.history.max_deleted_id;
        deleted != StreamId::MIN && id <= deleted && !self.is_empty() && self.first_id() <= deleted
    }

    /// How many entries were ever added up to and including `id`, where that can be known.
    pub(super) fn entries_added_through(&self, id: StreamId) -> Option<u64> {
        let History { last_id, max_deleted_id, entries_added } = self.history;
        if entries_added == 0 || id == last_id || (self.is_empty() && id < last_id) {
            return Some(entries_added);
        }
        let first_id = self.first_id();
        let is_unbroken = max_deleted_id == StreamId::MIN || max_deleted_id < first_id;
        let trimmed = entries_added.saturating_sub(self.len as u64);
        (id < last_id && id <= first_id && is_unbroken).then(|| trimmed + u64::from(id == first_id))
    }
}
