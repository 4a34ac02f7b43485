//! The marker key of `--start-over`. It is stored with the data, so a retry can only ever delete
//! data that an import wrote.

use anyhow::Result;
use redis::Value;
use slotwise_types::Slot;

use super::target::{ImportTarget, Transaction};

const MARKER_KEY: &[u8] = b"slotwise:unfinished-import";

pub fn mark(target: &mut ImportTarget) -> Result<()> {
    target.run(vec![Transaction::of(MARKER_KEY, &[b"SET", MARKER_KEY, b"1"])]).map(drop)
}

pub fn unmark(target: &mut ImportTarget) -> Result<()> {
    target.run(vec![Transaction::of(MARKER_KEY, &[b"DEL", MARKER_KEY])]).map(drop)
}

/// Empties the target if it has the marker, and says whether it did.
pub fn discard(target: &mut ImportTarget) -> Result<bool> {
    if target.run(vec![Transaction::of(MARKER_KEY, &[b"EXISTS", MARKER_KEY])])? != [Value::Int(1)] {
        return Ok(false);
    }
    target.send_to_every_master(&[b"FUNCTION", b"FLUSH"])?;
    // The marker's shard is flushed last, in case this attempt is interrupted too.
    let mut shards = target.slot_map()?.shards;
    shards.sort_by_key(|shard| shard.slots.contains(Slot::of_key(MARKER_KEY)));
    for shard in shards {
        target.connection(&shard.master)?.call::<Value>(&["FLUSHALL"])?;
    }
    Ok(true)
}
