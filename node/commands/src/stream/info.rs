//! `XPENDING` and `XINFO`.

use std::ops::RangeInclusive;

use either::Either::{Left, Right};
use slotwise_engine::prelude::*;
use slotwise_store::types::{Consumer, Group, Stream, StreamEntry, StreamId, StreamLog};

use super::{id, no_group, no_key_or_group, write_entries, write_entry, write_id};

/// The arguments of `XPENDING`'s long form.
struct PendingFilter<'a> {
    min_idle: i64,
    ids: RangeInclusive<StreamId>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> PendingFilter<'a> {
    fn parse(args: Args<'a>) -> Result<Self, Error> {
        let (min_idle, args) = match args {
            [name, idle, rest @ ..] if name.is("idle") => (parse::integer(idle)?, rest),
            _ => (0, args),
        };
        let ([start, end, count] | [start, end, count, _]) = args else {
            return Err(Error::SYNTAX);
        };
        let count = parse::integer(count)?.max(0) as usize;
        Ok(Self {
            min_idle,
            ids: id::parse_range(start, end)?,
            count,
            consumer: args.get(3).copied(),
        })
    }
}

pub fn xpending(cx: &mut Context, args: Args) -> Outcome {
    let filter = (args.len() > 3).then(|| PendingFilter::parse(&args[3..])).transpose()?;
    let now = cx.db.now();
    let group = cx.db.read::<Stream>(args[1])?.and_then(|stream| stream.group(args[2]));
    let group = group.ok_or_else(|| no_key_or_group(args[1], args[2]))?;
    match filter {
        Some(filter) => write_pending(cx.out, group, filter, now),
        None => write_pending_summary(cx.out, group),
    }
    Ok(())
}

fn write_pending_summary(out: &mut Reply, group: &Group) {
    let pending = group.pending();
    out.array(4);
    out.integer(pending.len());
    for end in [pending.keys().next(), pending.keys().next_back()] {
        out.bulk_or_null(end.map(|&id| id::IdText::new(id)));
    }
    let holders = || group.consumers().filter(|consumer| !consumer.pending().is_empty());
    if pending.is_empty() {
        out.null_array()
    } else {
        out.array(holders().count())
    }
    for consumer in holders() {
        out.array(2);
        out.bulk(consumer.name());
        out.bulk_integer(consumer.pending().len());
    }
}

fn write_pending(out: &mut Reply, group: &Group, filter: PendingFilter, now: u64) {
    let (start, end) = filter.ids.into_inner();
    let entries = match filter.consumer {
        None => Left(group.pending().range(start..)),
        Some(name) => {
            let ids = group.consumer(name).into_iter().flat_map(|one| one.pending().range(start..));
            Right(ids.filter_map(|id| group.pending().get_key_value(id)))
        }
    };
    let (mark, mut written) = (out.mark(), 0);
    for (&id, pending) in entries.take_while(|(id, _)| **id <= end) {
        let idle = now.saturating_sub(pending.delivered_at);
        if written == filter.count {
            break;
        }
        if idle as i64 >= filter.min_idle {
            written += 1;
            out.array(4);
            write_id(out, id);
            out.bulk(&pending.consumer);
            out.integer(idle);
            out.integer(pending.deliveries);
        }
    }
    out.array_at(mark, written);
}

/// Writes a map's key, and leaves its value to the caller.
fn field<'a>(out: &'a mut Reply, name: &str) -> &'a mut Reply {
    out.bulk(name);
    out
}

fn write_count(out: &mut Reply, count: Option<u64>) {
    match count {
        Some(count) => out.integer(count.min(i64::MAX as u64)),
        None => out.null(),
    }
}

pub fn stream(cx: &mut Context, args: Args) -> Outcome {
    const DEFAULT_COUNT: usize = 10;
    let stream = cx.db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let full_count = match args[3..] {
        [] => None,
        [full] if full.is("full") => Some(DEFAULT_COUNT),
        [full, name, count] if full.is("full") && name.is("count") => {
            Some(match parse::integer(count)? {
                ..0 => DEFAULT_COUNT,
                0 => usize::MAX,
                count => count as usize,
            })
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (out, log, history) = (&mut *cx.out, stream.log(), stream.log().history());
    out.map(if full_count.is_some() { 9 } else { 10 });
    field(out, "length").integer(log.len());
    // Blocks stand in a flat index here, so both of Redis's figures are their number.
    field(out, "radix-tree-keys").integer(log.block_count());
    field(out, "radix-tree-nodes").integer(log.block_count());
    write_id(field(out, "last-generated-id"), history.last_id);
    write_id(field(out, "max-deleted-entry-id"), history.max_deleted_id);
    write_count(field(out, "entries-added"), Some(history.entries_added));
    write_id(field(out, "recorded-first-entry-id"), log.first_id());
    if let Some(count) = full_count {
        write_entries(field(out, "entries"), log.iter().take(count));
        field(out, "groups").array(stream.groups().len());
        stream.groups().for_each(|(name, group)| write_full_group(out, name, group, log, count));
    } else {
        field(out, "groups").integer(stream.groups().len());
        write_entry_or_null(field(out, "first-entry"), log.first());
        write_entry_or_null(field(out, "last-entry"), log.last());
    }
    Ok(())
}

fn write_entry_or_null(out: &mut Reply, entry: Option<StreamEntry>) {
    match entry {
        Some(entry) => write_entry(out, &entry),
        None => out.null(),
    }
}

/// Three fields.
fn write_progress(out: &mut Reply, group: &Group, log: &StreamLog) {
    write_id(field(out, "last-delivered-id"), group.last_delivered);
    write_count(field(out, "entries-read"), group.entries_read);
    write_count(field(out, "lag"), group.lag(log));
}

fn write_full_group(out: &mut Reply, name: &[u8], group: &Group, log: &StreamLog, count: usize) {
    out.map(7);
    field(out, "name").bulk(name);
    write_progress(out, group, log);
    field(out, "pel-count").integer(group.pending().len());
    field(out, "pending").array(group.pending().len().min(count));
    for (&id, pending) in group.pending().iter().take(count) {
        out.array(4);
        write_id(out, id);
        out.bulk(&pending.consumer);
        out.integer(pending.delivered_at);
        out.integer(pending.deliveries);
    }
    field(out, "consumers").array(group.consumers().len());
    group.consumers().for_each(|consumer| write_full_consumer(out, consumer, group, count));
}

fn write_full_consumer(out: &mut Reply, consumer: &Consumer, group: &Group, count: usize) {
    out.map(5);
    field(out, "name").bulk(consumer.name());
    field(out, "seen-time").integer(consumer.seen_at);
    field(out, "active-time").integer(consumer.active_at.map_or(-1, u64::cast_signed));
    field(out, "pel-count").integer(consumer.pending().len());
    field(out, "pending").array(consumer.pending().len().min(count));
    let entries = consumer.pending().iter().filter_map(|id| group.pending().get_key_value(id));
    for (&id, pending) in entries.take(count) {
        out.array(3);
        write_id(out, id);
        out.integer(pending.delivered_at);
        out.integer(pending.deliveries);
    }
}

pub fn groups(cx: &mut Context, args: Args) -> Outcome {
    let stream = cx.db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    cx.out.array(stream.groups().len());
    for (name, group) in stream.groups() {
        cx.out.map(6);
        field(cx.out, "name").bulk(name);
        field(cx.out, "consumers").integer(group.consumers().len());
        field(cx.out, "pending").integer(group.pending().len());
        write_progress(cx.out, group, stream.log());
    }
    Ok(())
}

pub fn consumers(cx: &mut Context, args: Args) -> Outcome {
    let now = cx.db.now();
    let since = |time: u64| now.saturating_sub(time).cast_signed();
    let stream = cx.db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.group(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    cx.out.array(group.consumers().len());
    for consumer in group.consumers() {
        cx.out.map(4);
        field(cx.out, "name").bulk(consumer.name());
        field(cx.out, "pending").integer(consumer.pending().len());
        field(cx.out, "idle").integer(since(consumer.seen_at));
        field(cx.out, "inactive").integer(consumer.active_at.map_or(-1, since));
    }
    Ok(())
}
