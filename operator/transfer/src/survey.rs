//! Reading an RDB file through, to check it and count what it holds.

use std::io::BufRead;

use slotwise_rdb::{Error, Reader, Record, Refusal};
use slotwise_types::{Slot, SlotSet};

use crate::progress::Task;

#[derive(Default)]
pub struct Survey {
    /// Keys of the given slots, in database 0 and not of a module's type.
    pub keys: u64,
    pub bytes: u64,
    /// The first thing that Slotwise cannot hold.
    pub refusal: Option<Refusal>,
    /// Some of its keys were hidden, as their slots had not arrived whole.
    pub was_importing: bool,
}

pub fn survey(source: impl BufRead, slots: &SlotSet, mut task: Task) -> Result<Survey, Error> {
    let mut reader = Reader::new(source)?;
    let mut survey = Survey::default();
    loop {
        let outcome = match reader.next_record() {
            Ok(None) => break,
            Ok(Some(Record::KeyCount(total))) => {
                task.expect_keys(total);
                Ok(())
            }
            Ok(Some(Record::Key(key))) if slots.contains(Slot::of_key(key.name)) => {
                survey.keys += 1;
                task.keys_done(survey.keys);
                key.value.read(|_| Ok(()))
            }
            Ok(Some(Record::Aux { name: b"slotwise-importing", .. })) => {
                survey.was_importing = true;
                Ok(())
            }
            other => other.map(drop),
        };
        match outcome {
            Err(Error::Refused(refusal)) => _ = survey.refusal.get_or_insert(refusal),
            outcome => outcome?,
        }
    }
    Ok(Survey { bytes: reader.offset(), ..survey })
}
