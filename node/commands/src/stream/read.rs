//! `XREAD` and `XREADGROUP`.

use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use slotwise_engine::prelude::*;
use slotwise_store::types::{Group, Stream, StreamId, StreamLog};

use super::delivery::{self, Delivery, GroupReader};
use super::id::{self, IdText};
use super::{no_key_or_group, write_entries, write_entry, write_id};

/// Skips options by their lengths, because a group or a consumer may be called `streams`.
pub fn find_keys(args: Args, found: &mut dyn FnMut(usize, KeyFlags)) {
    let mut at = 1;
    while let Some(word) = args.get(at) {
        at += match word {
            _ if word.is("group") => 3,
            _ if word.is("count") || word.is("block") => 2,
            _ => 1,
        };
        if word.is("streams") {
            return (at..at + (args.len() - at) / 2).for_each(|at| found(at, KeyFlags::READS));
        }
    }
}

struct ReadOptions<'a> {
    count: usize,
    /// `Some(None)` waits for ever.
    timeout: Option<Option<Duration>>,
    group_and_consumer: Option<(&'a [u8], &'a [u8])>,
    skips_pending: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> ReadOptions<'a> {
    fn parse(args: Args<'a>, is_group_read: bool) -> Result<Self, Error> {
        let only_for_groups = |option: &str| match is_group_read {
            true => Ok(()),
            false => Err(Error::new(format_args!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        let (mut count, mut timeout, mut group_and_consumer) = (usize::MAX, None, None);
        let (mut skips_pending, mut rest) = (false, &args[1..]);
        let streams = loop {
            rest = match rest {
                [name, streams @ ..] if name.is("streams") && !streams.is_empty() => break streams,
                [name, value, rest @ ..] if name.is("block") => {
                    timeout = Some(parse::timeout_millis(value)?);
                    rest
                }
                [name, value, rest @ ..] if name.is("count") => {
                    let value = parse::integer(value)?;
                    count = if value > 0 { value as usize } else { usize::MAX };
                    rest
                }
                [name, group, consumer, rest @ ..] if name.is("group") => {
                    only_for_groups("GROUP")?;
                    group_and_consumer = Some((*group, *consumer));
                    rest
                }
                [name, rest @ ..] if name.is("noack") => {
                    only_for_groups("NOACK")?;
                    skips_pending = true;
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        };
        let (keys, ids) = streams.split_at(streams.len() / 2);
        if keys.len() != ids.len() {
            let (name, newest) = if is_group_read { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(Error::new(format_args!(
                "Unbalanced '{name}' list of streams: for each stream key an ID or '{newest}' must \
                 be specified."
            )));
        }
        Ok(Self { count, timeout, group_and_consumer, skips_pending, keys, ids })
    }
}

/// Starts one stream's part of the reply: a map's key in RESP3, and a pair in RESP2.
fn write_key(out: &mut Reply, key: &[u8]) {
    if !out.is_resp3() {
        out.array(2);
    }
    out.bulk(key);
}

fn write_header(out: &mut Reply, streams: usize) {
    if out.is_resp3() { out.map(streams) } else { out.array(streams) }
}

pub fn xread(cx: &mut Context, args: Args) -> Outcome {
    let request = ReadOptions::parse(args, false)?;
    let (mark, mut served, mut starts) = (cx.out.mark(), 0, Vec::with_capacity(request.keys.len()));
    for (key, text) in request.keys.iter().zip(request.ids) {
        let log = cx.db.read::<Stream>(key)?.map(Stream::log);
        let start = match *text {
            b"$" => log.map_or(StreamId::MIN, |log| log.history().last_id),
            b">" => {
                return Err(Error::fixed(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP \
                     <group> <consumer> option.",
                ));
            }
            _ => id::parse(text)?,
        };
        starts.push(IdText::new(start));
        let entries = log.into_iter().flat_map(|log| log.range(id::after(start)));
        let mut entries = entries.take(request.count).peekable();
        if entries.peek().is_some() {
            served += 1;
            write_key(cx.out, key);
            write_entries(cx.out, entries);
        }
    }
    match request.timeout {
        _ if served > 0 => cx.out.insert_at(mark, |out| write_header(out, served)),
        None => cx.out.null_array(),
        Some(timeout) => {
            let before_ids = args[..args.len() - starts.len()].iter().copied();
            let resolved: Vec<_> = before_ids.chain(starts.iter().map(IdText::as_ref)).collect();
            return cx.block(Block::on::<Stream>(request.keys, timeout).retry_as(&resolved));
        }
    }
    Ok(())
}

pub fn xreadgroup(cx: &mut Context, args: Args) -> Outcome {
    let request = ReadOptions::parse(args, true)?;
    let (group, consumer) = request
        .group_and_consumer
        .ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    // Everything is checked before anything is delivered.
    let streams = request.keys.iter().zip(request.ids);
    let starts: Vec<_> =
        streams.map(|(key, id)| history_start(cx, key, group, id)).collect::<Result<_, _>>()?;
    let mut reservations = Vec::new();
    for (key, start) in request.keys.iter().zip(&starts) {
        let available = |group: &Group, log: &StreamLog| match start {
            None => log.range(id::after(group.last_delivered)).take(request.count).count(),
            Some(_) => {
                group.consumer(consumer).map_or(0, |own| own.pending().len()).min(request.count)
            }
        };
        let reader = GroupReader { key, group, consumer };
        reservations.push(delivery::reserve_for_turn(cx, reader, request.count, available)?);
    }
    let (mark, mut served) = (cx.out.mark(), 0);
    for (key, start) in request.keys.iter().zip(starts) {
        let is_served =
            delivery::take_turn(cx, GroupReader { key, group, consumer }, |turn, out| {
                let Some(start) = start else { return deliver_new(turn, out, key, &request) };
                write_key(out, key);
                deliver_again(turn, out, start, request.count);
                true
            })?;
        served += usize::from(is_served);
    }
    match request.timeout {
        _ if served > 0 => cx.out.insert_at(mark, |out| write_header(out, served)),
        None => cx.out.null_array(),
        Some(timeout) => {
            return cx.block(Block::on::<Stream>(request.keys, timeout).waking_on_loss());
        }
    }
    Ok(())
}

/// The id after which the consumer wants its own pending entries; `None` if it wants new ones.
fn history_start(
    cx: &mut Context,
    key: &[u8],
    group: &[u8],
    id: &[u8],
) -> Result<Option<StreamId>, Error> {
    if cx.db.read::<Stream>(key)?.and_then(|stream| stream.group(group)).is_none() {
        let error = no_key_or_group(key, group);
        return Err(Error::coded(format!("{error} in XREADGROUP with GROUP option")));
    }
    match id {
        b">" => Ok(None),
        b"$" => Err(Error::fixed(
            "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history \
             of this consumer by specifying a proper ID, or use the > ID to get new messages. The $ \
             ID would just return an empty result set.",
        )),
        _ => id::parse(id).map(Some),
    }
}

/// Returns false, and writes nothing, if the group has read everything.
fn deliver_new(turn: &mut Delivery, out: &mut Reply, key: &[u8], request: &ReadOptions) -> bool {
    let log = turn.log;
    let mut entries =
        log.range(id::after(turn.group.last_delivered)).take(request.count).peekable();
    if entries.peek().is_none() {
        return false;
    }
    write_key(out, key);
    let mut deliver = |id| {
        turn.group.advance(id, log);
        if !request.skips_pending {
            turn.assign(id, turn.now, 1);
        }
    };
    write_entries(out, entries.inspect(|entry| deliver(entry.id)));
    if !request.skips_pending {
        turn.mark_active();
    }
    true
}

fn deliver_again(turn: &mut Delivery, out: &mut Reply, start: StreamId, count: usize) {
    let own = turn.group.consumer(turn.consumer).into_iter();
    let ids = own.flat_map(|consumer| consumer.pending().range((Excluded(start), Unbounded)));
    let ids: Vec<_> = ids.take(count).copied().collect();
    out.array(ids.len());
    for id in ids {
        if let Some(entry) = turn.log.get(id) {
            write_entry(out, &entry);
            let deliveries = turn.group.pending().get(&id).map_or(0, |pending| pending.deliveries);
            turn.assign(id, turn.now, delivery::counted_again(deliveries));
        } else {
            out.array(2);
            write_id(out, id);
            out.null_array();
        }
    }
}
