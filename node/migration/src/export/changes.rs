//! The writes to the migrating slots, picked out of the log.
//!
//! Slots are copied one at a time, each as it is when its turn comes. So a write to a slot that
//! still waits is dropped, one to a copied slot can go at once, and only those to the slot that is
//! being copied have to be held.

use slotwise_log::{Cause, RecordPart, RecordReader, RecordType, Scope};
use slotwise_memory::{Charge, Purpose};
use slotwise_types::{Offset, Slot};

use super::queue::{RecordChunk, RecordQueue};
use crate::Failure;

pub struct Changes {
    reader: RecordReader,
    queues: Queues,
    /// The slot of a record that is partly queued.
    open: Option<Slot>,
    /// The unread bytes of a record that is partly read.
    remaining: usize,
}

struct Queues {
    /// For each slot, where in the log its snapshot was cut.
    cuts: Box<[Offset]>,
    copying: Option<Slot>,
    held: RecordQueue,
    ready: RecordQueue,
    _charge: Charge,
}

impl Changes {
    pub fn new(reader: RecordReader) -> Self {
        let cuts: Box<[_]> = Slot::all().map(|_| Offset::MAX).collect();
        let _charge = Charge::new(Purpose::Migration, size_of_val(&*cuts));
        let (held, ready) = Default::default();
        let queues = Queues { cuts, copying: None, held, ready, _charge };
        Self { reader, queues, open: None, remaining: 0 }
    }

    /// The slot's snapshot has every write before `cut`, and none after it.
    pub fn begin_slot(&mut self, slot: Slot, cut: Offset) {
        debug_assert_eq!(self.queues.copying, None, "slots are copied one at a time");
        debug_assert!(self.position() <= cut, "no write after the cut has been dropped");
        (self.queues.cuts[slot.index()], self.queues.copying) = (cut, Some(slot));
    }

    /// The caller sends the rest of the slot's snapshot before it takes another chunk.
    pub fn end_slot(&mut self) {
        self.queues.copying = None;
        self.queues.ready.absorb(std::mem::take(&mut self.queues.held));
    }

    pub fn copying(&self) -> Option<Slot> {
        self.queues.copying
    }

    pub fn position(&self) -> Offset {
        self.reader.position()
    }

    /// What the log holds unread. The rest of a large record is left out, since pausing the
    /// writers would not shorten it.
    pub fn lag(&self) -> usize {
        self.reader.backlog_bytes().saturating_sub(self.remaining)
    }

    pub fn held_bytes(&self) -> usize {
        self.queues.held.bytes()
    }

    pub fn ready_bytes(&self) -> usize {
        self.queues.ready.bytes()
    }

    pub fn next_chunk(&mut self) -> Option<RecordChunk> {
        self.queues.ready.pop()
    }

    /// Reads the log as far as `end`. It stops inside a large record whose queue has `limit` bytes,
    /// since the log has the rest anyway.
    pub fn collect(&mut self, end: Offset, limit: usize) -> Result<(), Failure> {
        let lost = |reason| Failure::new(format_args!("the log of changes was lost: {reason}"));
        loop {
            if self.open.is_some_and(|slot| self.queues.of(slot).bytes() >= limit) {
                return Ok(());
            }
            for RecordPart { record_type, start, bytes, remaining } in
                self.reader.read().map_err(lost)?
            {
                let slot = written_slot(record_type)?;
                let wanted = slot.filter(|slot| start >= self.queues.cuts[slot.index()]);
                if let Some(slot) = wanted {
                    self.queues.of(slot).push(bytes, remaining == 0);
                }
                self.open = wanted.filter(|_| remaining > 0);
                self.remaining = remaining as usize;
            }
            if self.position() >= end {
                return Ok(());
            }
        }
    }
}

impl Queues {
    fn of(&mut self, slot: Slot) -> &mut RecordQueue {
        if self.copying == Some(slot) { &mut self.held } else { &mut self.ready }
    }
}

/// Fails for a record that cannot be split by slot.
fn written_slot(record_type: RecordType) -> Result<Option<Slot>, Failure> {
    match record_type {
        // Whatever its cause: the target neither expires nor evicts keys that it is importing.
        RecordType::Command { scope: Scope::One(slot), .. } => Ok(Some(slot)),
        // Functions belong to no slot, and are sent at the end.
        RecordType::Command { scope: Scope::Nothing, .. } => Ok(None),
        // In a cluster, only `FLUSHALL` and its synonym `FLUSHDB` write to several slots.
        RecordType::Command { scope: Scope::Many, cause: Cause::Client } => {
            Err(Failure::new("FLUSHALL ran on the source"))
        }
        RecordType::Command { scope: Scope::Many, .. } => {
            Err(Failure::new("the source dropped all of its keys"))
        }
        // Nobody sees the target's copy until it is complete, so it needs no transactions.
        RecordType::TransactionBoundary => Ok(None),
        // These are about the source's own imports.
        RecordType::StagedSlots => Ok(None),
        RecordType::Replicated => Err(Failure::new("the source became a replica")),
    }
}

#[cfg(test)]
mod tests {
    use slotwise_log::{Log, Part, RecordHeader, WritesStopped};

    use super::*;

    struct NoWriters;

    impl WritesStopped for NoWriters {}

    fn start() -> (&'static Log, Changes) {
        let log: &Log = Box::leak(Box::default());
        (log, Changes::new(log.follow_records(&NoWriters)))
    }

    fn append(log: &Log, record_type: RecordType, bytes: &[u8]) -> Offset {
        log.append([Part::Bytes(bytes)], [RecordHeader { record_type, len: bytes.len() }])
    }

    fn write_to(key: &[u8]) -> RecordType {
        RecordType::Command { scope: Scope::One(Slot::of_key(key)), cause: Cause::Client }
    }

    fn sent(changes: &mut Changes) -> Vec<u8> {
        std::iter::from_fn(|| changes.next_chunk()).flat_map(|chunk| chunk.bytes).collect()
    }

    #[test]
    fn a_record_that_cannot_be_split_by_slot_ends_the_job() {
        let flush = RecordType::Command { scope: Scope::Many, cause: Cause::Client };
        for record_type in [flush, RecordType::Replicated] {
            let (log, mut changes) = start();
            let end = append(log, record_type, b"any");
            assert!(changes.collect(end, usize::MAX).is_err());
        }
    }

    #[test]
    fn a_write_is_dropped_before_its_slots_cut_held_during_the_copy_and_ready_after_it() {
        let (log, mut changes) = start();
        let write = |line: &[u8]| append(log, write_to(&line[..1]), line);
        changes.begin_slot(Slot::of_key(b"a"), write(b"a early,"));
        write(b"a held,");
        write(b"b early,");
        changes.collect(log.end(), usize::MAX).unwrap();
        assert_eq!(sent(&mut changes), b"");
        changes.end_slot();
        append(log, RecordType::TransactionBoundary, b"multi,");
        append(log, RecordType::StagedSlots, b"staged,");
        changes.begin_slot(Slot::of_key(b"b"), write(b"a ready,"));
        write(b"b held,");
        changes.collect(log.end(), usize::MAX).unwrap();
        assert_eq!(sent(&mut changes), b"a held,a ready,");
        assert_eq!(changes.held_bytes(), b"b held,".len());
    }

    #[test]
    fn a_large_write_is_taken_from_the_log_only_as_fast_as_it_is_sent() {
        const LIMIT: usize = 100_000;
        let (log, mut changes) = start();
        changes.begin_slot(Slot::of_key(b"a"), 0);
        changes.end_slot();
        let own = vec![b'a'; 2 << 20];
        append(log, write_to(b"b"), &vec![b'b'; 2 << 20]);
        append(log, write_to(b"a"), &own);
        let mut all = Vec::new();
        while changes.position() < log.end() {
            changes.collect(log.end(), LIMIT).unwrap();
            assert!(changes.ready_bytes() < 2 * LIMIT);
            all.extend(sent(&mut changes));
        }
        assert!(all == own);
    }
}
