//! Adding, removing and listing entries.

use slotwise_engine::prelude::*;
use slotwise_store::types::{BlockLimits, History, Stream, StreamId};

use super::id::{self, IdText};
use super::trim::TrimOptions;
use super::{write_entries, write_id};

const ID_TOO_LOW: Error = Error::fixed(
    "ERR The ID specified in XADD is equal or smaller than the target stream top item",
);

/// How much of a new entry's id the client chose.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    Any,
    AtMs(u64),
    Exactly(StreamId),
}

impl NewId {
    fn parse(text: &[u8]) -> Result<Self, Error> {
        match text {
            b"*" => Ok(Self::Any),
            [ms @ .., b'-', b'*'] => id::parse_part(ms).map(Self::AtMs),
            _ => id::parse(text).map(Self::Exactly),
        }
    }

    fn after(self, last: StreamId, now: u64) -> Result<StreamId, Error> {
        let next = last.successor().ok_or(Error::fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let id = match self {
            Self::Any => next.max(StreamId { ms: now, seq: 0 }),
            Self::AtMs(ms) if ms == next.ms => next,
            Self::AtMs(ms) => StreamId { ms, seq: 0 },
            Self::Exactly(id) => id,
        };
        if id > last { Ok(id) } else { Err(ID_TOO_LOW) }
    }
}

pub fn xadd(cx: &mut Context, args: Args) -> Outcome {
    let (key, mut rest) = (args[1], &args[2..]);
    let (mut options, mut may_create) = (TrimOptions::default(), true);
    let (new_id, strings) = loop {
        rest = match (options.read(rest)?, rest) {
            (Some(rest), _) => rest,
            (None, [word, rest @ ..]) if word.is("nomkstream") => {
                may_create = false;
                rest
            }
            (None, [id, strings @ ..]) => break (NewId::parse(id)?, strings),
            (None, []) => return Err(Error::arity("xadd")),
        };
    };
    let trimming = options.finish(cx)?;
    let (fields @ [_, ..], []) = strings.as_chunks() else { return Err(Error::arity("xadd")) };
    // Checked here, because a new stream would stay even if nothing could be added to it.
    if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if !may_create && cx.db.read_for_write::<Stream>(key)?.is_none() {
        cx.out.null();
        return Ok(());
    }

    let _reservation = cx.reserve(strings.iter().map(|string| string.len()).sum())?;
    let (entries, bytes) = (cx.config.stream_node_max_entries, cx.config.stream_node_max_bytes);
    let now = cx.db.now();
    let log = cx.db.write_or_create::<Stream>(key)?.log_mut();
    let id = new_id.after(log.history().last_id, now)?;
    let fields = fields.iter().map(|&[name, value]| (name, value));
    log.append(id, fields, BlockLimits { entries, bytes }).or(Err(ID_TOO_LOW))?;
    let trimmed_to = trimming.and_then(|how| (how.apply(log) > 0).then(|| log.len()));

    cx.db.changed(key, EventClass::STREAM, "xadd");
    if trimmed_to.is_some() {
        cx.db.notify(EventClass::STREAM, "xtrim", key);
    }
    if cx.db.is_logged() {
        let (id, mut digits) = (IdText::new(id), itoa::Buffer::new());
        let trim = trimmed_to.map(|len| [b"MAXLEN", digits.format(len).as_bytes()]);
        let trim = trim.as_ref().map_or(&[][..], |trim| trim);
        cx.db.propagate(&[&args[..2], trim, &[id.as_ref()], strings].concat());
    }
    write_id(cx.out, id);
    Ok(())
}

pub fn xdel(cx: &mut Context, args: Args) -> Outcome {
    let mut removed = 0;
    if let Some(stream) = cx.db.write::<Stream>(args[1])? {
        let ids: Vec<_> = args[2..].iter().map(|id| id::parse(id)).collect::<Result<_, _>>()?;
        removed = ids.into_iter().filter(|&id| stream.log_mut().remove(id)).count();
    }
    if removed > 0 {
        cx.db.changed(args[1], EventClass::STREAM, "xdel");
    }
    cx.out.integer(removed);
    Ok(())
}

pub fn xsetid(cx: &mut Context, args: Args) -> Outcome {
    let too_low =
        |than: &str| Error::new(format_args!("The ID specified in XSETID is smaller than {than}"));
    let last_id = id::parse(args[2])?;
    let (mut entries_added, mut max_deleted_id) = (None, None);
    for option in args[3..].chunks(2) {
        match option {
            [name, count] if name.is("entriesadded") => {
                let count = u64::try_from(parse::integer(count)?);
                entries_added =
                    Some(count.or(Err(Error::fixed("ERR entries_added must be positive")))?);
            }
            [name, id] if name.is("maxdeletedid") => {
                max_deleted_id = Some(id::parse(id)?).filter(|&id| id != StreamId::MIN);
                if max_deleted_id > Some(last_id) {
                    return Err(too_low("the provided max_deleted_entry_id"));
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let log = cx.db.write::<Stream>(args[1])?.ok_or(Error::NO_SUCH_KEY)?.log_mut();
    let old = log.history();
    if last_id < old.max_deleted_id {
        return Err(too_low("current max_deleted_entry_id"));
    }
    if entries_added.is_some_and(|added| added < log.len() as u64) {
        return Err(Error::fixed(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    let history = History {
        last_id,
        max_deleted_id: max_deleted_id.unwrap_or(old.max_deleted_id),
        entries_added: entries_added.unwrap_or(old.entries_added),
    };
    log.set_history(history).map_err(|_| too_low("the target stream top item"))?;
    cx.db.changed(args[1], EventClass::STREAM, "xsetid");
    cx.out.ok();
    Ok(())
}

pub fn xlen(cx: &mut Context, args: Args) -> Outcome {
    cx.out.integer(cx.db.read::<Stream>(args[1])?.map_or(0, Stream::len));
    Ok(())
}

fn range(cx: &mut Context, args: Args, is_reversed: bool) -> Outcome {
    let (start, end) = if is_reversed { (args[3], args[2]) } else { (args[2], args[3]) };
    let ids = id::parse_range(start, end)?;
    let count = args[4..].chunks(2).try_fold(usize::MAX, |_, option| match option {
        [name, count] if name.is("count") => Ok(parse::integer(count)?.max(0) as usize),
        _ => Err(Error::SYNTAX),
    })?;
    match cx.db.read::<Stream>(args[1])?.map(Stream::log) {
        None => cx.out.array(0),
        Some(_) if count == 0 => cx.out.null_array(),
        Some(log) if is_reversed => write_entries(cx.out, log.range_rev(ids).take(count)),
        Some(log) => write_entries(cx.out, log.range(ids).take(count)),
    }
    Ok(())
}

pub fn xrange(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, false)
}

pub fn xrevrange(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, true)
}
