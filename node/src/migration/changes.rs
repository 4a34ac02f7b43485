//! The writes to the migrating slots, picked out of the log.

use slotwise_cluster::SlotSet;
use slotwise_resp::Args;
use slotwise_store::SlotId;

use super::Failure;
use crate::cluster::bus_slot;
use crate::engine::{Flags, commands};
use crate::log::{LogReader, Offset};
use crate::net::Requests;

const READ: usize = 256 * 1024;

pub struct Changes {
    reader: LogReader,
    records: Requests,
    slots: SlotSet,
    /// Picked, and not yet sent.
    pub unsent: Vec<u8>,
}

impl Changes {
    pub fn new(reader: LogReader, slots: SlotSet, max_lag: Option<u64>) -> Self {
        reader.set_max_lag(max_lag);
        Self { reader, records: Requests::default(), slots, unsent: Vec::new() }
    }

    /// Reads the log at least as far as `end`.
    pub fn collect(&mut self, end: Offset) -> Result<(), Failure> {
        let Self { reader, records, slots, unsent } = self;
        let lost = |reason| Failure::new(format_args!("the log of changes was lost: {reason}"));
        reader.check().map_err(lost)?;
        while reader.position() < end {
            reader.read(records.buffer(), READ).map_err(lost)?;
            let mut pick = |args: Args, record: &[u8]| {
                concerns(slots, args)
                    .map(|picked| unsent.extend_from_slice(if picked { record } else { &[] }))
            };
            while records.next(&mut pick).map_err(Failure::new)?.transpose()?.is_some() {}
        }
        Ok(())
    }
}

/// `MULTI` and `EXEC` are left out: nobody sees the target's copy until it is complete.
fn concerns(slots: &SlotSet, args: Args) -> Result<bool, Failure> {
    let command = commands().find(args).map_err(Failure::new)?;
    let (mut inside, mut outside) = (false, false);
    command.for_each_key(args, |key, _| {
        *(if slots.contains(bus_slot(SlotId::of_key(key))) { &mut inside } else { &mut outside }) =
            true;
    });
    // Functions belong to no slot, and are sent at the end.
    let writes_keys = command.flags.contains(Flags::WRITE) && command.group != "scripting";
    if inside == outside && writes_keys {
        return Err(Failure::new(format_args!(
            "{} ran on the source",
            command.name.to_uppercase()
        )));
    }
    Ok(inside)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(line: &str) -> Option<bool> {
        let args: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        concerns(&bus_slot(SlotId::of_key(b"in")).into(), &args).ok()
    }

    #[test]
    fn only_writes_to_the_slots_are_picked_and_those_that_reach_beyond_them_end_the_job() {
        assert_eq!(judge("SET in 1"), Some(true));
        assert_eq!(judge("RENAME {in}a {in}b"), Some(true));
        for line in ["SET out 1", "MULTI", "EXEC", "PING", "REPLCONF GETACK *", "FUNCTION FLUSH"] {
            assert_eq!(judge(line), Some(false), "{line}");
        }
        assert_eq!(judge("FLUSHALL"), None);
        assert_eq!(judge("RENAME in out"), None);
    }
}
