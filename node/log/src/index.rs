//! The type and the end of each record. It exists only while there is a `RecordReader`.

use std::collections::VecDeque;

use slotwise_memory::{Charge, Purpose};
use slotwise_types::Offset;

use crate::record::{Cause, RecordHeader, RecordType, Scope};

/// Entries are kept in blocks of this many, so that growing copies none under the log's lock.
const BLOCK: usize = 1024;

#[derive(Clone, Copy)]
pub struct IndexEntry {
    pub end: Offset,
    pub record_type: RecordType,
}

pub struct Index {
    /// None is empty, and all but the last are full.
    blocks: VecDeque<Vec<IndexEntry>>,
    end: Offset,
    charge: Charge,
}

impl Index {
    pub fn starting_at(end: Offset) -> Self {
        Self { blocks: VecDeque::new(), end, charge: Charge::new(Purpose::Log, 0) }
    }

    pub fn memory_usage(&self) -> usize {
        self.blocks.len() * BLOCK * size_of::<IndexEntry>()
    }

    /// Adds the records of an append that ends at `end`.
    pub fn extend(&mut self, headers: impl IntoIterator<Item = RecordHeader>, end: Offset) {
        for RecordHeader { record_type, len } in headers {
            self.push(self.end + len as u64, record_type);
        }
        debug_assert_eq!(self.end, end, "the headers describe exactly the appended bytes");
        // Should they not, a reader must assume the worst rather than miss a write.
        if self.end < end {
            self.push(end, RecordType::Command { scope: Scope::Many, cause: Cause::Node });
        }
    }

    fn push(&mut self, end: Offset, record_type: RecordType) {
        let entry = IndexEntry { end, record_type };
        self.end = end;
        match self.blocks.back_mut() {
            Some(block) if block.len() < BLOCK => block.push(entry),
            _ => {
                let mut block = Vec::with_capacity(BLOCK);
                block.push(entry);
                self.blocks.push_back(block);
                self.charge.set(self.memory_usage());
            }
        }
    }

    /// The records that end after `offset`, in order.
    pub fn after(&self, offset: Offset) -> impl Iterator<Item = &IndexEntry> {
        self.blocks
            .range(self.blocks_ending_by(offset)..)
            .flat_map(move |block| &block[block.partition_point(|entry| entry.end <= offset)..])
    }

    /// The memory that a reader at `offset` keeps from being freed, in whole blocks.
    pub fn bytes_after(&self, offset: Offset) -> usize {
        let full = self.blocks.len().saturating_sub(self.blocks_ending_by(offset) + 1);
        full * BLOCK * size_of::<IndexEntry>()
    }

    pub fn drop_before(&mut self, needed: Offset) {
        // The last block stays, so that a reader that keeps up causes no allocations.
        let unneeded = self.blocks_ending_by(needed).min(self.blocks.len().saturating_sub(1));
        self.blocks.drain(..unneeded);
        self.charge.set(self.memory_usage());
    }

    fn blocks_ending_by(&self, offset: Offset) -> usize {
        self.blocks.partition_point(|block| block.last().is_some_and(|last| last.end <= offset))
    }
}
