//! Reading an RDB file through, to check it and count what it holds.

use std::io::BufRead;

use slotwise_rdb::{Error, Reader, Record, Unsupported};
use slotwise_types::{Slot, SlotSet};

use crate::progress::ProgressTask;

#[derive(Default)]
pub struct RdbSummary {
    /// Keys of the given slots, in database 0 and not of a module's type.
    pub keys: u64,
    pub bytes: u64,
    /// The first thing that Slotwise cannot hold.
    pub refusal: Option<Unsupported>,
    /// The node was importing slots, so the file holds keys of incomplete slots.
    pub was_importing: bool,
}

pub fn summarize(
    source: impl BufRead,
    slots: &SlotSet,
    mut task: ProgressTask,
) -> Result<RdbSummary, Error> {
    let mut reader = Reader::new(source)?;
    let mut summary = RdbSummary::default();
    loop {
        let outcome = match reader.next_record() {
            Ok(None) => break,
            Ok(Some(Record::KeyCount(total))) => {
                task.expect_keys(total);
                Ok(())
            }
            Ok(Some(Record::Key(key))) if slots.contains(Slot::of_key(key.name)) => {
                summary.keys += 1;
                task.keys_done(summary.keys);
                key.value.read(|_| Ok(()))
            }
            Ok(Some(Record::Aux { name: b"slotwise-importing", .. })) => {
                summary.was_importing = true;
                Ok(())
            }
            other => other.map(drop),
        };
        match outcome {
            Err(Error::Refused(refusal)) => _ = summary.refusal.get_or_insert(refusal),
            outcome => outcome?,
        }
    }
    Ok(RdbSummary { bytes: reader.offset(), ..summary })
}
