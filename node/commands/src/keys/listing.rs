//! Commands that look at all of the node's keys.

use slotwise_engine::prelude::*;
use slotwise_store::Entry;
use slotwise_types::{Slot, glob};

/// A cursor is a slot above a position in it. That stays below 2^53, which JavaScript can hold.
const POSITION_BITS: u32 = 32;

pub fn dbsize(cx: &mut Context, _: Args) -> Outcome {
    cx.db.begin_listing();
    cx.out.integer(cx.engine.keyspace.counts().keys);
    Ok(())
}

/// Takes each slot's lock for one segment at a time, so that other workers go on.
pub fn keys(cx: &mut Context, args: Args) -> Outcome {
    let scan =
        parse::Scan { cursor: 0, count: usize::MAX, pattern: Some(args[1]), type_name: None };
    write_keys(cx, &scan).map(drop)
}

pub fn scan(cx: &mut Context, args: Args) -> Outcome {
    let scan = parse::Scan::new(parse::Scan::cursor(args[1])?, &args[2..], true)?;
    cx.out.array(2);
    let mark = cx.out.mark();
    let cursor = write_keys(cx, &scan)?;
    cx.out.insert_at(mark, |out| out.bulk_integer(cursor));
    Ok(())
}

/// Writes an array of keys, and returns the cursor to go on from.
fn write_keys(cx: &mut Context, scan: &parse::Scan) -> Result<u64, Error> {
    cx.db.begin_listing();
    let (now, mark) = (cx.db.now(), cx.out.mark());
    let wanted = |entry: &Entry| {
        !entry.is_expired(now)
            && scan
                .pattern
                .is_none_or(|pattern| pattern == b"*" || glob::matches(pattern, entry.key()))
            && scan.type_name.is_none_or(|name| name.is(entry.value().type_name()))
    };
    let first = usize::try_from(scan.cursor >> POSITION_BITS).unwrap_or(usize::MAX);
    let (mut seen, mut listed, mut next) = (0, 0, 0);
    let mut reserved = cx.reserver().incremental();
    'slots: for (id, _) in cx.engine.keyspace.visible_from(first) {
        let mut position = if id.index() == first { scan.cursor as u32 } else { 0 }.into();
        loop {
            if seen >= scan.count {
                next = u64::from(id.number()) << POSITION_BITS | position;
                break 'slots;
            }
            let written = cx.out.len();
            position = cx.db.visit(id, |slot| {
                slot.table.scan(position, |entry| {
                    seen += 1;
                    if wanted(entry) {
                        cx.out.bulk(entry.key());
                        listed += 1;
                    }
                })
            });
            reserved.add(cx.out.len() - written)?;
            if position == 0 {
                break;
            }
        }
    }
    cx.out.array_at(mark, listed);
    Ok(next)
}

pub fn randomkey(cx: &mut Context, _: Args) -> Outcome {
    const TRIES: usize = 100;
    cx.db.begin_listing();
    let mut total = 0;
    let running_total = |(id, slot): (Slot, &slotwise_engine::keyspace::SlotSummary)| {
        total += slot.keys();
        (total, id)
    };
    let slots: Vec<_> = cx.engine.keyspace.visible().map(running_total).collect();
    let (now, mut rng) = (cx.db.now(), fastrand::Rng::new());
    let key = (0..if total > 0 { TRIES } else { 0 }).find_map(|_| {
        let pick = rng.usize(..total);
        let (_, id) = slots.get(slots.partition_point(|(total, _)| *total <= pick))?;
        cx.db.visit(*id, |slot| {
            slot.table
                .random(&mut rng)
                .filter(|entry| !entry.is_expired(now))
                .map(|entry| entry.key().to_vec())
        })
    });
    cx.out.bulk_or_null(key);
    Ok(())
}
