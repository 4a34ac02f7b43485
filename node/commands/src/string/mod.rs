//! Strings.

mod counter;
mod lcs;
mod set;
mod shared;

pub(super) use shared::{pad, reserve_to_grow};

use slotwise_engine::prelude::*;

const READ: &[Flags] = &[Flags::READONLY];
const FAST_READ: &[Flags] = &[Flags::READONLY, Flags::FAST];
const GROW: &[Flags] = &[Flags::GROWS];
const FAST_GROW: &[Flags] = &[Flags::GROWS, Flags::FAST];
const STORE: &[Flags] = &[Flags::GROWS, Flags::ADOPTS_VALUES];
const FAST_STORE: &[Flags] = &[Flags::GROWS, Flags::ADOPTS_VALUES, Flags::FAST];
const READS: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
const UPDATES: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS_AND_UPDATES)];
const OVERWRITES: &[KeySpec] = &[KeySpec::at(1, KeyFlags::OVERWRITES)];
const ADDS: KeyFlags = KeyFlags::OW.union(KeyFlags::INSERT);

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "string", categories: Categories::STRING, commands: &[
    Command::new("append", 3, append, "Adds to the end of a string.").flags(FAST_GROW).keys(&[KeySpec::at(1, KeyFlags::INSERTS)]),
    Command::new("decr", 2, counter::decr, "Subtracts one from an integer.").flags(FAST_GROW).keys(UPDATES),
    Command::new("decrby", 3, counter::decrby, "Subtracts from an integer.").flags(FAST_GROW).keys(UPDATES),
    Command::new("get", 2, get, "Returns a string.").flags(FAST_READ).keys(READS),
    Command::new("getdel", 2, getdel, "Returns a string and removes its key.")
        .flags(&[Flags::WRITE, Flags::FAST]).keys(&[KeySpec::at(1, KeyFlags::READS_AND_DELETES)]),
    Command::new("getex", -2, set::getex, "Returns a string and changes its expiry.").flags(&[Flags::WRITE, Flags::FAST]).keys(UPDATES),
    Command::new("getrange", 4, getrange, "Returns a part of a string.").flags(READ).keys(READS),
    Command::new("getset", 3, set::getset, "Replaces a string and returns the old one.").flags(FAST_STORE).keys(UPDATES),
    Command::new("incr", 2, counter::incr, "Adds one to an integer.").flags(FAST_GROW).keys(UPDATES),
    Command::new("incrby", 3, counter::incrby, "Adds to an integer.").flags(FAST_GROW).keys(UPDATES),
    Command::new("incrbyfloat", 3, counter::incrbyfloat, "Adds to a decimal number.").flags(FAST_GROW).keys(UPDATES),
    Command::new("lcs", -3, lcs::lcs, "Finds the longest common subsequence of two strings.")
        .flags(READ).keys(&[KeySpec::at(1, KeyFlags::READS).range(1, 1, 0)]),
    Command::new("mget", -2, mget, "Returns several strings.")
        .flags(FAST_READ).keys(&[KeySpec::from(1, KeyFlags::READS)]).tips(&["request_policy:multi_shard"]),
    Command::new("mset", -3, set::mset, "Sets several strings at once.")
        .flags(STORE).keys(&[KeySpec::at(1, KeyFlags::OVERWRITES).range(-1, 2, 0)])
        .tips(&["request_policy:multi_shard", "response_policy:all_succeeded"]),
    Command::new("msetnx", -3, set::msetnx, "Sets several strings, if none of the keys exists.")
        .flags(STORE).keys(&[KeySpec::at(1, ADDS).range(-1, 2, 0)]),
    Command::new("psetex", 4, set::psetex, "Sets a string that lives for some milliseconds.").flags(STORE).keys(OVERWRITES),
    Command::new("set", -3, set::set, "Sets a string.")
        .flags(STORE).keys(&[KeySpec::at(1, KeyFlags::READS_AND_UPDATES.union(KeyFlags::VARIABLE_FLAGS))]).find_keys(set::key_of_set),
    Command::new("setex", 4, set::setex, "Sets a string that lives for some seconds.").flags(STORE).keys(OVERWRITES),
    Command::new("setnx", 3, set::setnx, "Sets a string, if its key does not exist.").flags(FAST_STORE).keys(&[KeySpec::at(1, ADDS)]),
    Command::new("setrange", 4, setrange, "Overwrites a part of a string.").flags(GROW).flags(&[Flags::PADS_STRING]).keys(&[KeySpec::at(1, KeyFlags::UPDATES)]),
    Command::new("strlen", 2, strlen, "Returns a string's length.").flags(FAST_READ).keys(&[KeySpec::at(1, KeyFlags::RO)]),
    Command::new("substr", 4, getrange, "Returns a part of a string.").flags(READ).keys(READS),
]};

fn get(cx: &mut Context, args: Args) -> Outcome {
    shared::reply_with(cx.out, cx.db.get(args[1]))
}

fn getdel(cx: &mut Context, args: Args) -> Outcome {
    let key = args[1];
    get(cx, args)?;
    cx.reserver().check_reply(cx.out)?;
    if cx.db.remove(key) {
        cx.db.changed(key, EventClass::GENERIC, "del");
        cx.db.propagate(&[b"DEL", key]);
    }
    Ok(())
}

fn mget(cx: &mut Context, args: Args) -> Outcome {
    cx.out.array(args.len() - 1);
    for key in &args[1..] {
        if shared::reply_with(cx.out, cx.db.get(key)).is_err() {
            cx.out.null();
        }
    }
    Ok(())
}

fn strlen(cx: &mut Context, args: Args) -> Outcome {
    cx.out.integer(cx.db.string(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(cx: &mut Context, args: Args) -> Outcome {
    let (first, last) = (parse::integer(args[2])?, parse::integer(args[3])?);
    let bytes = cx.db.string(args[1])?.unwrap_or_default();
    let place =
        |index: i64| if index < 0 { (index + bytes.len() as i64).max(0) } else { index } as usize;
    let reversed = last < first && first < 0;
    let part = bytes.get(place(first)..bytes.len().min(place(last) + 1)).filter(|_| !reversed);
    cx.out.bulk(part.unwrap_or_default());
    Ok(())
}

fn append(cx: &mut Context, args: Args) -> Outcome {
    let (key, tail) = (args[1], args[2]);
    let len = cx.db.string_for_write(key)?.map_or(0, <[u8]>::len) + tail.len();
    cx.check_string_len(len)?;
    let _room = reserve_to_grow(cx, key, len)?;
    let bytes = cx.db.string_mut(key)?;
    shared::make_capacity(bytes, len);
    bytes.extend_from_slice(tail);
    cx.db.changed(key, EventClass::STRING, "append");
    cx.out.integer(len);
    Ok(())
}

fn setrange(cx: &mut Context, args: Args) -> Outcome {
    let (key, part) = (args[1], args[3]);
    let start = usize::try_from(parse::integer(args[2])?)
        .map_err(|_| Error::new("offset is out of range"))?;
    let mut len = cx.db.string_for_write(key)?.map_or(0, <[u8]>::len);
    if !part.is_empty() {
        let end = start + part.len();
        cx.check_string_len(end)?;
        len = len.max(end);
        let _room = reserve_to_grow(cx, key, len)?;
        let bytes = cx.db.string_mut(key)?;
        pad(bytes, len);
        bytes[start..end].copy_from_slice(part);
        cx.db.changed(key, EventClass::STRING, "setrange");
    }
    cx.out.integer(len);
    Ok(())
}
