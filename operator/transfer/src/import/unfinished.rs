//! The mark of `--start-over`. It lives among the keys, so no mix-up elsewhere can make a retry
//! delete data that an import did not write.

use anyhow::Result;
use redis::Value;
use slotwise_types::Slot;

use super::target::{Target, Unit};

const MARK: &[u8] = b"slotwise:unfinished-import";

pub fn mark(target: &mut Target) -> Result<()> {
    target.run(vec![Unit::of(MARK, &[b"SET", MARK, b"1"])]).map(drop)
}

pub fn unmark(target: &mut Target) -> Result<()> {
    target.run(vec![Unit::of(MARK, &[b"DEL", MARK])]).map(drop)
}

/// Empties the target if it has the mark, and says whether it did.
pub fn discard(target: &mut Target) -> Result<bool> {
    if target.run(vec![Unit::of(MARK, &[b"EXISTS", MARK])])? != [Value::Int(1)] {
        return Ok(false);
    }
    target.send_to_every_master(&[b"FUNCTION", b"FLUSH"])?;
    // The mark goes last, in case this attempt is cut short too.
    let mut shards = target.topology()?.shards;
    shards.sort_by_key(|shard| shard.slots.contains(Slot::of_key(MARK)));
    for shard in shards {
        target.link(&shard.master)?.call::<Value>(&["FLUSHALL"])?;
    }
    Ok(true)
}
