//! Creating, moving and removing groups and consumers, and acknowledging entries.

use slotwise_engine::prelude::*;
use slotwise_store::types::{Group, Stream, StreamId};

use super::{id, no_group};

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

#[derive(Default)]
struct GroupOptions {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl GroupOptions {
    fn parse(args: Args) -> Result<Self, Error> {
        let (mut options, mut rest) = (Self::default(), &args[5..]);
        while !rest.is_empty() {
            rest = match rest {
                [name, rest @ ..] if name.is("mkstream") && args[1].is("create") => {
                    options.makes_stream = true;
                    rest
                }
                [name, count, rest @ ..] if name.is("entriesread") => {
                    let count @ -1.. = parse::integer(count)? else {
                        return Err(Error::fixed(
                            "ERR value for ENTRIESREAD must be positive or -1",
                        ));
                    };
                    options.entries_read = count.try_into().ok();
                    rest
                }
                _ => return Err(Error::subcommand_syntax(args)),
            };
        }
        Ok(options)
    }
}

/// Groups are no part of what `WATCH` and client-side caches follow.
fn announce(cx: &mut Context, key: &[u8], event: &str) {
    cx.db.mark_dirty();
    cx.db.notify(EventClass::STREAM, event, key);
}

pub fn create(cx: &mut Context, args: Args) -> Outcome {
    let (key, name, options) = (args[2], args[3], GroupOptions::parse(args)?);
    let last_id = cx.db.read_for_write::<Stream>(key)?.map(|stream| stream.log().history().last_id);
    if last_id.is_none() && !options.makes_stream {
        return Err(NO_STREAM);
    }
    let start = if args[4] == b"$" { last_id.unwrap_or_default() } else { id::parse(args[4])? };
    let stream = cx.db.write_or_create::<Stream>(key)?;
    if !stream.add_group(name, Group::new(start, options.entries_read)) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    if last_id.is_none() {
        cx.db.changed_quietly(key);
    }
    announce(cx, key, "xgroup-create");
    cx.out.ok();
    Ok(())
}

/// The group that an `XGROUP` subcommand names, and its stream's last id.
fn named_group<'a>(cx: &'a mut Context, args: Args) -> Result<(&'a mut Group, StreamId), Error> {
    let stream = cx.db.write::<Stream>(args[2])?.ok_or(NO_STREAM)?;
    let (group, log) = stream.group_mut(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    Ok((group, log.history().last_id))
}

pub fn setid(cx: &mut Context, args: Args) -> Outcome {
    let options = GroupOptions::parse(args)?;
    let (group, last_id) = named_group(cx, args)?;
    group.last_delivered = if args[4] == b"$" { last_id } else { id::parse_bound(args[4], 0)? };
    group.entries_read = options.entries_read;
    announce(cx, args[2], "xgroup-setid");
    cx.out.ok();
    Ok(())
}

pub fn destroy(cx: &mut Context, args: Args) -> Outcome {
    let existed = cx.db.write::<Stream>(args[2])?.ok_or(NO_STREAM)?.remove_group(args[3]);
    if existed {
        announce(cx, args[2], "xgroup-destroy");
        cx.db.wake_waiters(args[2]);
    }
    cx.out.flag(existed);
    Ok(())
}

pub fn createconsumer(cx: &mut Context, args: Args) -> Outcome {
    let now = cx.db.now();
    let is_new = named_group(cx, args)?.0.add_consumer(args[4], now, None);
    if is_new {
        announce(cx, args[2], "xgroup-createconsumer");
    }
    cx.out.flag(is_new);
    Ok(())
}

pub fn delconsumer(cx: &mut Context, args: Args) -> Outcome {
    let dropped = named_group(cx, args)?.0.remove_consumer(args[4]);
    if dropped.is_some() {
        announce(cx, args[2], "xgroup-delconsumer");
    }
    cx.out.integer(dropped.unwrap_or(0));
    Ok(())
}

pub fn xack(cx: &mut Context, args: Args) -> Outcome {
    let mut acknowledged = 0;
    if let Some((group, _)) = cx.db.write::<Stream>(args[1])?.and_then(|s| s.group_mut(args[2])) {
        let ids: Vec<_> = args[3..].iter().map(|id| id::parse(id)).collect::<Result<_, _>>()?;
        acknowledged = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
    }
    if acknowledged > 0 {
        cx.db.mark_dirty();
    }
    cx.out.integer(acknowledged);
    Ok(())
}
