//! `XCLAIM` and `XAUTOCLAIM`.

use slotwise_engine::prelude::*;
use slotwise_resp::parse_integer;
use slotwise_store::types::{Stream, StreamId};

use super::delivery::{self, Delivery, GroupReader};
use super::{id, no_key_or_group, write_entry, write_id};

#[derive(Default)]
struct ClaimOptions {
    min_idle: u64,
    /// In place of now.
    delivered_at: Option<u64>,
    /// In place of one more.
    deliveries: Option<u64>,
    /// An entry that is not pending can be claimed too.
    is_forced: bool,
    only_ids: bool,
}

#[derive(PartialEq, Eq)]
enum ClaimResult {
    Taken,
    Left,
    /// The entry is gone from the stream, and now from the group too.
    Deleted,
}

/// Writes the entry if it is taken.
fn claim(turn: &mut Delivery, out: &mut Reply, id: StreamId, terms: &ClaimOptions) -> ClaimResult {
    let Some(entry) = turn.log.get(id) else {
        turn.drop_deleted(id);
        return ClaimResult::Deleted;
    };
    let old_deliveries = match turn.group.pending().get(&id) {
        Some(old) if turn.now.saturating_sub(old.delivered_at) >= terms.min_idle => old.deliveries,
        None if terms.is_forced => 1,
        _ => return ClaimResult::Left,
    };
    let deliveries =
        if terms.only_ids { old_deliveries } else { delivery::counted_again(old_deliveries) };
    turn.assign(id, terms.delivered_at.unwrap_or(turn.now), terms.deliveries.unwrap_or(deliveries));
    turn.mark_active();
    if terms.only_ids {
        write_id(out, id)
    } else {
        write_entry(out, &entry)
    }
    ClaimResult::Taken
}

fn number(arg: &[u8], what: &str, command: &str) -> Result<i64, Error> {
    parse_integer(arg)
        .ok_or_else(|| Error::new(format_args!("Invalid {what} argument for {command}")))
}

pub fn xclaim(cx: &mut Context, args: Args) -> Outcome {
    let reader = GroupReader { key: args[1], group: args[2], consumer: args[3] };
    if cx.db.read::<Stream>(reader.key)?.and_then(|stream| stream.group(reader.group)).is_none() {
        return Err(no_key_or_group(reader.key, reader.group));
    }
    let min_idle = number(args[4], "min-idle-time", "XCLAIM")?.max(0) as u64;
    let ids: Vec<_> = args[5..].iter().map_while(|id| id::parse(id).ok()).collect();
    let (mut terms, mut last_id) =
        (ClaimOptions { min_idle, ..ClaimOptions::default() }, StreamId::MIN);
    let now = cx.db.now() as i64;
    // Clients' clocks differ from ours, so a time that cannot be is taken for now.
    let past = |time: i64| (0..=now).contains(&time).then_some(time as u64);
    let mut options = args[5 + ids.len()..].iter();
    while let Some(name) = options.next() {
        let unknown =
            || Error::new(format_args!("Unrecognized XCLAIM option '{}'", parse::shown(name)));
        let mut value = || options.next().ok_or_else(unknown);
        match name {
            _ if name.is("force") => terms.is_forced = true,
            _ if name.is("justid") => terms.only_ids = true,
            _ if name.is("lastid") => last_id = id::parse(value()?)?,
            _ if name.is("idle") => {
                let idle = number(value()?, "IDLE option", "XCLAIM")?;
                terms.delivered_at = past(now.saturating_sub(idle));
            }
            _ if name.is("time") => {
                terms.delivered_at = past(number(value()?, "TIME option", "XCLAIM")?);
            }
            _ if name.is("retrycount") => {
                terms.deliveries = number(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
            }
            _ => return Err(unknown()),
        }
    }
    let _reservation =
        delivery::reserve_for_turn(cx, reader, ids.len(), |_, log| log.len().min(ids.len()))?;
    delivery::take_turn(cx, reader, |turn, out| {
        turn.group.last_delivered = turn.group.last_delivered.max(last_id);
        let mark = out.mark();
        let taken = ids
            .into_iter()
            .filter(|&id| claim(turn, out, id, &terms) == ClaimResult::Taken)
            .count();
        out.array_at(mark, taken);
    })
}

pub fn xautoclaim(cx: &mut Context, args: Args) -> Outcome {
    /// How many pending entries it looks at for each one that is wanted.
    const ATTEMPTS_EACH: usize = 10;
    let reader = GroupReader { key: args[1], group: args[2], consumer: args[3] };
    let min_idle = number(args[4], "min-idle-time", "XAUTOCLAIM")?.max(0) as u64;
    let start = id::parse_start(args[5])?;
    let (mut terms, mut count) = (ClaimOptions { min_idle, ..ClaimOptions::default() }, 100);
    let mut options = args[6..].iter();
    while let Some(name) = options.next() {
        if name.is("justid") {
            terms.only_ids = true;
        } else {
            let value = options.next().filter(|_| name.is("count")).ok_or(Error::SYNTAX)?;
            count = parse::integer_or(value, 1..=i64::MAX / 16, "COUNT must be > 0")? as usize;
        }
    }
    let _reservation =
        delivery::reserve_for_turn(cx, reader, count, |group, _| group.pending().len().min(count))?;
    delivery::take_turn(cx, reader, |turn, out| {
        let pending_from =
            |turn: &Delivery, id| turn.group.pending().range(id..).next().map(|(&id, _)| id);
        let (mark, mut taken, mut deleted) = (out.mark(), 0, Vec::new());
        let mut cursor = pending_from(turn, start);
        for _ in 0..count * ATTEMPTS_EACH {
            let Some(id) = cursor.filter(|_| taken + deleted.len() < count) else { break };
            match claim(turn, out, id, &terms) {
                ClaimResult::Taken => taken += 1,
                ClaimResult::Deleted => deleted.push(id),
                ClaimResult::Left => {}
            }
            cursor = id.successor().and_then(|next| pending_from(turn, next));
        }
        out.insert_at(mark, |out| {
            out.array(3);
            write_id(out, cursor.unwrap_or(StreamId::MIN));
            out.array(taken);
        });
        out.array(deleted.len());
        deleted.into_iter().for_each(|id| write_id(out, id));
    })
}
