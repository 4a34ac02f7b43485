//! Commands on lists.

mod pop;

use slotwise_engine::prelude::*;
use slotwise_memory::Reservation;
use slotwise_store::types::{End, List};

use super::collection::{self, index_range};

const READ: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
const INSERT: &[KeySpec] = &[KeySpec::at(1, KeyFlags::INSERTS)];
const DELETE: &[KeySpec] = &[KeySpec::at(1, KeyFlags::DELETES)];
const POP: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS_AND_DELETES)];
const POP_FIRST: &[KeySpec] = &[KeySpec::from(1, KeyFlags::READS_AND_DELETES).range(-2, 1, 0)];
const MOVE: &[KeySpec] =
    &[KeySpec::at(1, KeyFlags::READS_AND_DELETES), KeySpec::at(2, KeyFlags::INSERTS)];
const FAST_PUSH: &[Flags] = &[Flags::GROWS, Flags::FAST];

pub const COMMANDS: Family = Family {
    group: "list",
    categories: Categories::LIST,
    commands: &[
        Command::new("lpush", -3, lpush, "Adds elements at a list's head.")
            .flags(FAST_PUSH)
            .keys(INSERT),
        Command::new("rpush", -3, rpush, "Adds elements at a list's tail.")
            .flags(FAST_PUSH)
            .keys(INSERT),
        Command::new("lpushx", -3, lpushx, "Adds elements at the head of a list that exists.")
            .flags(FAST_PUSH)
            .keys(INSERT),
        Command::new("rpushx", -3, rpushx, "Adds elements at the tail of a list that exists.")
            .flags(FAST_PUSH)
            .keys(INSERT),
        Command::new("linsert", 5, linsert, "Adds an element beside another.")
            .flags(&[Flags::GROWS])
            .keys(INSERT),
        Command::new("lset", 4, lset, "Replaces the element at an index.")
            .flags(&[Flags::GROWS])
            .keys(&[KeySpec::at(1, KeyFlags::UPDATES)]),
        Command::new("lrem", 4, lrem, "Removes copies of an element.")
            .flags(&[Flags::WRITE])
            .keys(DELETE),
        Command::new("ltrim", 4, ltrim, "Keeps only a range of a list.")
            .flags(&[Flags::WRITE])
            .keys(DELETE),
        Command::new("llen", 2, llen, "Counts a list's elements.")
            .flags(&[Flags::READONLY, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::RO)]),
        Command::new("lindex", 3, lindex, "Returns the element at an index.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("lrange", 4, lrange, "Returns a range of a list.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("lpos", -3, lpos, "Returns the indexes of an element.")
            .flags(&[Flags::READONLY])
            .keys(READ),
        Command::new("lpop", -2, pop::lpop, "Takes elements from a list's head.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(POP),
        Command::new("rpop", -2, pop::rpop, "Takes elements from a list's tail.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(POP),
        Command::new("lmpop", -4, pop::lmpop, "Takes elements from the first list that has any.")
            .flags(&[Flags::WRITE])
            .keys(&[KeySpec::counted(1, KeyFlags::READS_AND_DELETES)]),
        Command::new("lmove", 5, pop::lmove, "Moves an element from one list's end to another's.")
            .flags(&[Flags::GROWS])
            .keys(MOVE),
        Command::new("rpoplpush", 3, pop::rpoplpush, "Moves one list's tail to another's head.")
            .flags(&[Flags::GROWS])
            .keys(MOVE),
        Command::new("blpop", -3, pop::blpop, "Takes a list's head, or waits for one.")
            .flags(&[Flags::WRITE, Flags::BLOCKING])
            .keys(POP_FIRST),
        Command::new("brpop", -3, pop::brpop, "Takes a list's tail, or waits for one.")
            .flags(&[Flags::WRITE, Flags::BLOCKING])
            .keys(POP_FIRST),
        Command::new("blmpop", -5, pop::blmpop, "As LMPOP, but waits for an element.")
            .flags(&[Flags::WRITE, Flags::BLOCKING])
            .keys(&[KeySpec::counted(2, KeyFlags::READS_AND_DELETES)]),
        Command::new("blmove", 6, pop::blmove, "As LMOVE, but waits for an element.")
            .flags(&[Flags::GROWS, Flags::BLOCKING])
            .keys(MOVE),
        Command::new("brpoplpush", 4, pop::brpoplpush, "As RPOPLPUSH, but waits for an element.")
            .flags(&[Flags::GROWS, Flags::BLOCKING])
            .keys(MOVE),
    ],
};

/// Returns the new length.
fn push(cx: &mut Context, key: &[u8], end: End, elements: Args) -> Result<usize, Error> {
    let list = cx.db.write_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element));
    let len = list.len();
    cx.db.changed(key, EventClass::LIST, if end == End::Head { "lpush" } else { "rpush" });
    Ok(len)
}

fn push_arguments(cx: &mut Context, args: Args, end: End) -> Result<usize, Error> {
    let _reservation = reserve_for(cx, &args[2..])?;
    push(cx, args[1], end, &args[2..])
}

/// Packs add next to nothing to their elements' bytes.
fn reserve_for(cx: &Context, elements: Args) -> Result<Reservation, Error> {
    cx.reserve(elements.iter().map(|element| element.len()).sum())
}

fn lpush(cx: &mut Context, args: Args) -> Outcome {
    push_arguments(cx, args, End::Head).map(|len| cx.out.integer(len))
}

fn rpush(cx: &mut Context, args: Args) -> Outcome {
    push_arguments(cx, args, End::Tail).map(|len| cx.out.integer(len))
}

fn push_if_exists(cx: &mut Context, args: Args, end: End) -> Outcome {
    let exists = cx.db.read_for_write::<List>(args[1])?.is_some();
    let len = if exists { push_arguments(cx, args, end)? } else { 0 };
    cx.out.integer(len);
    Ok(())
}

fn lpushx(cx: &mut Context, args: Args) -> Outcome {
    push_if_exists(cx, args, End::Head)
}

fn rpushx(cx: &mut Context, args: Args) -> Outcome {
    push_if_exists(cx, args, End::Tail)
}

fn linsert(cx: &mut Context, args: Args) -> Outcome {
    let is_after = args[2].is("after");
    if !is_after && !args[2].is("before") {
        return Err(Error::SYNTAX);
    }
    let _reservation = cx.reserve(args[4].len())?;
    let Some(list) = cx.db.write::<List>(args[1])? else {
        cx.out.integer(0);
        return Ok(());
    };
    let Some(pivot) = list.iter().position(|element| *element == *args[3]) else {
        cx.out.integer(-1);
        return Ok(());
    };
    list.insert(pivot + usize::from(is_after), args[4]);
    cx.out.integer(list.len());
    cx.db.changed(args[1], EventClass::LIST, "linsert");
    Ok(())
}

/// A negative index counts from the tail.
fn resolve(index: &[u8], list: &List) -> Result<Option<usize>, Error> {
    let index = parse::integer(index)? as isize;
    Ok(if index < 0 { list.len().checked_add_signed(index) } else { Some(index as usize) })
}

fn lset(cx: &mut Context, args: Args) -> Outcome {
    let _reservation = cx.reserve(args[3].len())?;
    let list = cx.db.write::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    if !resolve(args[2], list)?.is_some_and(|index| list.set(index, args[3])) {
        return Err(Error::fixed("ERR index out of range"));
    }
    cx.db.changed(args[1], EventClass::LIST, "lset");
    cx.out.ok();
    Ok(())
}

fn lrem(cx: &mut Context, args: Args) -> Outcome {
    let count = parse::integer_in(args[2], -i64::MAX..=i64::MAX)?;
    let end = if count < 0 { End::Tail } else { End::Head };
    let list = cx.db.write::<List>(args[1])?;
    let removed = list.map_or(0, |list| list.remove_matching(args[3], limit(count.abs()), end));
    if removed > 0 {
        cx.db.changed(args[1], EventClass::LIST, "lrem");
    }
    cx.out.integer(removed);
    Ok(())
}

/// Zero is no limit.
fn limit(count: i64) -> usize {
    if count == 0 { usize::MAX } else { count as usize }
}

fn ltrim(cx: &mut Context, args: Args) -> Outcome {
    let (start, stop) = (parse::integer(args[2])?, parse::integer(args[3])?);
    if let Some(list) = cx.db.write::<List>(args[1])? {
        let kept = index_range(start, stop, list.len());
        if !kept.is_empty() {
            list.remove_range(kept.end..list.len());
            list.remove_range(0..kept.start);
        }
        collection::removed(cx, args[1], kept.is_empty(), EventClass::LIST, "ltrim");
    }
    cx.out.ok();
    Ok(())
}

fn llen(cx: &mut Context, args: Args) -> Outcome {
    cx.out.integer(cx.db.read::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

fn lindex(cx: &mut Context, args: Args) -> Outcome {
    match cx.db.read::<List>(args[1])? {
        Some(list) => cx.out.bulk_or_null(resolve(args[2], list)?.and_then(|at| list.get(at))),
        None => cx.out.null(),
    }
    Ok(())
}

fn lrange(cx: &mut Context, args: Args) -> Outcome {
    let (start, stop) = (parse::integer(args[2])?, parse::integer(args[3])?);
    let empty = List::default();
    let list = cx.db.read::<List>(args[1])?.unwrap_or(&empty);
    let indexes = index_range(start, stop, list.len());
    cx.out.array(indexes.len());
    list.iter_from(indexes.start).take(indexes.len()).for_each(|element| cx.out.bulk(element));
    Ok(())
}

fn lpos(cx: &mut Context, args: Args) -> Outcome {
    let (mut rank, mut count, mut max_len) = (1, None, usize::MAX);
    for option in args[3..].chunks(2) {
        match option {
            [name, value] if name.is("rank") => {
                rank = parse::integer_in(value, -i64::MAX..=i64::MAX)?;
                if rank == 0 {
                    return Err(Error::fixed(
                        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the \
                         second ... or use negative to start from the end of the list",
                    ));
                }
            }
            [name, value] if name.is("count") => {
                count = Some(parse::integer_or(value, 0..=i64::MAX, "COUNT can't be negative")?);
            }
            [name, value] if name.is("maxlen") => {
                max_len =
                    limit(parse::integer_or(value, 0..=i64::MAX, "MAXLEN can't be negative")?);
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let empty = List::default();
    let list = cx.db.read::<List>(args[1])?.unwrap_or(&empty);
    let walked = list.iter_from_end(if rank < 0 { End::Tail } else { End::Head }).take(max_len);
    let mut indexes = (walked.enumerate())
        .filter(|(_, element)| **element == *args[2])
        .map(|(steps, _)| if rank < 0 { list.len() - 1 - steps } else { steps })
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let mark = cx.out.mark();
        let found = indexes.take(limit(count)).map(|index| cx.out.integer(index)).count();
        cx.out.array_at(mark, found);
    } else if let Some(index) = indexes.next() {
        cx.out.integer(index);
    } else {
        cx.out.null();
    }
    Ok(())
}
