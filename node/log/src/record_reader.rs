//! The log as typed records.

use slotwise_memory::{Charge, Purpose};
use slotwise_types::Offset;

use crate::index::IndexEntry;
use crate::record::RecordPart;
use crate::{LogReader, ReaderDropped};

/// The most that one [`RecordReader::read`] takes. Only a longer record comes in parts.
pub const RECORD_READ: usize = 64 * 1024;

/// Unlike a [`LogReader`] it is never dropped for lag, so its owner must stop the writers.
pub struct RecordReader {
    reader: LogReader,
    /// The start of the record that the next byte belongs to.
    record_start: Offset,
    /// The last read's bytes, and the records that they belong to.
    bytes: Vec<u8>,
    entries: Vec<IndexEntry>,
    charge: Charge,
}

impl RecordReader {
    pub(crate) fn new(reader: LogReader) -> Self {
        let (record_start, charge) = (reader.position(), Charge::new(Purpose::Migration, 0));
        Self { reader, record_start, bytes: Vec::new(), entries: Vec::new(), charge }
    }

    pub fn position(&self) -> Offset {
        self.reader.position()
    }

    /// The memory that the log holds for this reader: the unread bytes, and their index.
    pub fn backlog_bytes(&self) -> usize {
        let state = self.reader.log.state.lock();
        let index = state.index.as_ref().map_or(0, |index| index.bytes_after(self.position()));
        state.pieces.end().saturating_sub(self.position()) as usize + index
    }

    /// The next few whole records, or the next part of a large one. Empty at the log's end.
    pub fn read(&mut self) -> Result<impl Iterator<Item = RecordPart<'_>>, ReaderDropped> {
        let from = self.position();
        let limit = from + RECORD_READ as u64;
        self.entries.clear();
        self.bytes.clear();
        let state = self.reader.log.state.lock();
        self.reader.check()?;
        let mut unread = state.index.iter().flat_map(|index| index.after(from));
        self.entries.extend(unread.next());
        self.entries.extend(unread.take_while(|entry| entry.end <= limit));
        drop(state);

        let to = self.entries.last().map_or(from, |last| last.end.min(limit));
        self.bytes.reserve_exact(RECORD_READ);
        let copied = self.reader.read(&mut self.bytes, (to - from) as usize)?;
        debug_assert_eq!(from + copied as u64, to, "the log holds every byte that is indexed");
        self.charge.set(self.bytes.capacity() + self.entries.capacity() * size_of::<IndexEntry>());

        let mut start = self.record_start;
        if self.entries.last().is_some_and(|last| last.end == to) {
            self.record_start = to;
        }
        let bytes = &self.bytes;
        Ok(self.entries.iter().map(move |&IndexEntry { end, record_type }| {
            let start = std::mem::replace(&mut start, end);
            let (first, last) = (start.max(from), end.min(to));
            let bytes = &bytes[(first - from) as usize..(last - from) as usize];
            RecordPart { record_type, start, bytes, remaining: end - last }
        }))
    }
}
