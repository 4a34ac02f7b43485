//! The writes to the migrating slots, picked out of the log.
//!
//! Slots are copied one at a time, each as it is when its turn comes. So a write to a slot that
//! still waits is dropped, one to a copied slot can go at once, and only those to the slot that is
//! being copied have to be held.

use slotwise_engine::{CommandTable, Flags};
use slotwise_log::LogReader;
use slotwise_memory::{Charge, Purpose};
use slotwise_resp::Args;
use slotwise_types::{Offset, Slot};

use super::queue::{Chunk, Queue};
use super::records::{Records, Sink};
use crate::Failure;

pub struct Changes {
    records: Records,
    picker: Picker,
}

struct Picker {
    table: &'static CommandTable,
    /// For each slot, where in the log its copy was cut.
    cuts: Box<[Offset]>,
    copying: Option<Slot>,
    held: Queue,
    ready: Queue,
    /// The slot of the record that is coming in parts, if that record is wanted.
    open: Option<Slot>,
    _charge: Charge,
}

impl Changes {
    pub fn new(reader: LogReader, table: &'static CommandTable) -> Self {
        let cuts: Box<[_]> = Slot::all().map(|_| Offset::MAX).collect();
        let _charge = Charge::new(Purpose::Migration, size_of_val(&*cuts));
        let (held, ready) = Default::default();
        let picker = Picker { table, cuts, copying: None, held, ready, open: None, _charge };
        Self { records: Records::new(reader), picker }
    }

    /// The slot's copy has every write before `cut`, and none after it.
    pub fn begin_slot(&mut self, slot: Slot, cut: Offset) {
        (self.picker.cuts[slot.index()], self.picker.copying) = (cut, Some(slot));
    }

    /// The caller sends the rest of the slot's copy before it takes another chunk.
    pub fn end_slot(&mut self) {
        self.picker.copying = None;
        self.picker.ready.absorb(std::mem::take(&mut self.picker.held));
    }

    pub fn copying(&self) -> Option<Slot> {
        self.picker.copying
    }

    pub fn position(&self) -> Offset {
        self.records.position()
    }

    /// Bytes of the log that have not been looked at.
    pub fn lag(&self) -> usize {
        self.records.lag()
    }

    pub fn held_bytes(&self) -> usize {
        self.picker.held.bytes()
    }

    pub fn ready_bytes(&self) -> usize {
        self.picker.ready.bytes()
    }

    pub fn next_chunk(&mut self) -> Option<Chunk> {
        self.picker.ready.pop()
    }

    /// Reads the log as far as `end`. It stops inside a large record whose queue has `room` bytes,
    /// since the log has the rest anyway.
    pub fn collect(&mut self, end: Offset, room: usize) -> Result<(), Failure> {
        loop {
            if self.picker.open.is_some_and(|slot| self.picker.queue(slot).bytes() >= room) {
                return Ok(());
            }
            self.records.read(&mut self.picker)?;
            if self.position() >= end {
                return Ok(());
            }
        }
    }
}

impl Picker {
    fn wants(&self, slot: Slot, start: Offset) -> bool {
        start >= self.cuts[slot.index()]
    }

    fn queue(&mut self, slot: Slot) -> &mut Queue {
        if self.copying == Some(slot) { &mut self.held } else { &mut self.ready }
    }
}

impl Sink for Picker {
    fn whole(&mut self, start: Offset, args: Args, bytes: &[u8]) -> Result<(), Failure> {
        if let Some(slot) = written_slot(self.table, args)?.filter(|slot| self.wants(*slot, start))
        {
            self.queue(slot).push(bytes, true);
        }
        Ok(())
    }

    fn begin(&mut self, start: Offset, leading: Args) -> bool {
        let Some(slot) = first_slot(self.table, leading) else { return false };
        self.open = Some(slot).filter(|slot| self.wants(*slot, start));
        true
    }

    fn part(&mut self, bytes: &[u8], is_last: bool) {
        if let Some(slot) = self.open {
            self.queue(slot).push(bytes, is_last);
        }
        self.open.take_if(|_| is_last);
    }
}

/// `MULTI` and `EXEC` are left out: nobody sees the target's copy until it is complete.
fn written_slot(table: &CommandTable, args: Args) -> Result<Option<Slot>, Failure> {
    let command = table.find(args).map_err(Failure::new)?;
    let (mut first, mut has_one_slot) = (None, true);
    command.for_each_key(args, |key, _| {
        let slot = Slot::of_key(key);
        has_one_slot &= *first.get_or_insert(slot) == slot;
    });
    // Functions belong to no slot, and are sent at the end.
    let writes_keys = command.flags.contains(Flags::WRITE) && command.group != "scripting";
    if writes_keys && (first.is_none() || !has_one_slot) {
        let name = command.name.to_uppercase();
        return Err(Failure::new(format_args!("{name} ran on the source")));
    }
    Ok(first)
}

/// From a command's first few words. In a cluster, all of its keys are in that slot.
fn first_slot(table: &CommandTable, leading: Args) -> Option<Slot> {
    let command = table.find(Some(leading).filter(|words| words.len() > 1)?).ok()?;
    let at = command.key_specs.first()?.positions(leading).next()?;
    Some(Slot::of_key(leading[at]))
}

#[cfg(test)]
mod tests {
    use slotwise_log::Log;

    use super::*;

    fn table() -> &'static CommandTable {
        let above = [
            &slotwise_scripting::commands::SCRIPTING,
            &slotwise_persistence::FLUSH_COMMANDS,
            &slotwise_replication::COMMANDS,
        ];
        let families = slotwise_commands::FAMILIES.iter().copied().chain(above);
        Box::leak(Box::new(slotwise_engine::Commands::new(families))).table()
    }

    fn words(line: &str) -> Vec<&[u8]> {
        line.split(' ').map(str::as_bytes).collect()
    }

    fn encoded(line: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        slotwise_resp::encode_request(&mut bytes, &words(line));
        bytes
    }

    fn sent(changes: &mut Changes) -> Vec<u8> {
        std::iter::from_fn(|| changes.next_chunk()).flat_map(|chunk| chunk.bytes).collect()
    }

    #[test]
    fn a_write_belongs_to_one_slot_and_one_that_reaches_further_ends_the_job() {
        let (judge, slot) = (|line| written_slot(table(), &words(line)).ok(), Slot::of_key(b"in"));
        assert_eq!(judge("SET in 1"), Some(Some(slot)));
        assert_eq!(judge("RENAME {in}a {in}b"), Some(Some(slot)));
        for line in ["MULTI", "EXEC", "PING", "REPLCONF GETACK *", "FUNCTION FLUSH"] {
            assert_eq!(judge(line), Some(None), "{line}");
        }
        assert_eq!(judge("FLUSHALL"), None);
        assert_eq!(judge("RENAME in out"), None);
    }

    #[test]
    fn a_write_is_dropped_before_its_slots_cut_held_during_the_copy_and_ready_after_it() {
        let log: &Log = Box::leak(Box::default());
        let mut changes = Changes::new(log.follow(), table());
        let write = |line| log.append([slotwise_log::Part::Bytes(&encoded(line))]);
        changes.begin_slot(Slot::of_key(b"a"), write("SET a early"));
        write("SET a held");
        write("SET b early");
        changes.collect(log.end(), usize::MAX).unwrap();
        assert_eq!(sent(&mut changes), b"");
        changes.end_slot();
        changes.begin_slot(Slot::of_key(b"b"), write("SET a ready"));
        write("SET b held");
        changes.collect(log.end(), usize::MAX).unwrap();
        assert_eq!(sent(&mut changes), [encoded("SET a held"), encoded("SET a ready")].concat());
        assert_eq!(changes.held_bytes(), encoded("SET b held").len());
    }

    #[test]
    fn a_large_write_is_taken_from_the_log_only_as_fast_as_it_is_sent() {
        const ROOM: usize = 100_000;
        let log: &Log = Box::leak(Box::default());
        let mut changes = Changes::new(log.follow(), table());
        changes.begin_slot(Slot::of_key(b"a"), 0);
        changes.end_slot();
        let [other, own] =
            ["b", "a"].map(|key| encoded(&format!("SET {key} {}", "x".repeat(2 << 20))));
        log.append([&other[..], &own].map(slotwise_log::Part::Bytes));
        let mut all = Vec::new();
        while changes.position() < log.end() {
            changes.collect(log.end(), ROOM).unwrap();
            assert!(changes.ready_bytes() < 3 * ROOM);
            all.extend(sent(&mut changes));
        }
        assert!(all == own);
    }
}
