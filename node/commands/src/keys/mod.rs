//! Commands on keys of any type.

mod listing;
mod object;

use slotwise_engine::prelude::*;
use slotwise_store::Entry;

const FAST_READ: &[Flags] = &[Flags::READONLY, Flags::FAST];
const LISTS: &[Flags] = &[Flags::READONLY, Flags::ROAMS];
const DANGEROUS: &[Categories] = &[Categories::DANGEROUS];
const SUMMED: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];
const VARIES: &[&str] = &["nondeterministic_output"];
const SOURCE: KeySpec = KeySpec::at(1, KeyFlags::READS_AND_DELETES);
const OBJECT: &[KeySpec] = &[KeySpec::at(2, KeyFlags::RO)];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "generic", categories: Categories::KEYSPACE, commands: &[
    Command::new("copy", -3, copy, "Copies a key.")
        .flags(&[Flags::GROWS]).keys(&[KeySpec::at(1, KeyFlags::READS), KeySpec::at(2, KeyFlags::OVERWRITES)]),
    Command::new("dbsize", 1, listing::dbsize, "Counts this node's keys.")
        .flags(FAST_READ).tips(&["request_policy:all_shards", "response_policy:agg_sum"]),
    Command::new("del", -2, del, "Removes keys.").flags(&[Flags::WRITE]).keys(&[KeySpec::from(1, KeyFlags::REMOVES)]).tips(SUMMED),
    Command::new("exists", -2, exists, "Counts the keys that exist.").flags(FAST_READ).keys(&[KeySpec::from(1, KeyFlags::RO)]).tips(SUMMED),
    Command::new("keys", 2, listing::keys, "Lists this node's keys that match a pattern.")
        .flags(LISTS).acl(DANGEROUS).tips(&["request_policy:all_shards", "nondeterministic_output_order"]),
    Command::new("move", 3, move_key, "Is always refused: there is only database 0.")
        .flags(&[Flags::WRITE, Flags::FAST]).keys(&[KeySpec::at(1, KeyFlags::READS_AND_UPDATES)]),
    Command::container("object", "Looks at how a key is stored."),
    Command::new("object|encoding", 3, object::encoding, "Names a value's layout.").flags(&[Flags::READONLY]).keys(OBJECT).tips(VARIES),
    Command::new("object|freq", 3, object::freq, "Returns a key's use counter.").flags(&[Flags::READONLY]).keys(OBJECT).tips(VARIES),
    Command::new("object|idletime", 3, object::idletime, "Returns the seconds since a key's last use.").flags(&[Flags::READONLY]).keys(OBJECT).tips(VARIES),
    Command::new("object|refcount", 3, object::refcount, "Returns 1: keys never share a value.").flags(&[Flags::READONLY]).keys(OBJECT).tips(VARIES),
    Command::new("randomkey", 1, listing::randomkey, "Returns one of this node's keys.")
        .flags(LISTS).tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"]),
    Command::new("rename", 3, rename, "Renames a key.").flags(&[Flags::WRITE]).keys(&[SOURCE, KeySpec::at(2, KeyFlags::OVERWRITES)]),
    Command::new("renamenx", 3, renamenx, "Renames a key, if the new name is free.")
        .flags(&[Flags::WRITE, Flags::FAST]).keys(&[SOURCE, KeySpec::at(2, KeyFlags::OW.union(KeyFlags::INSERT))]),
    Command::new("scan", -2, listing::scan, "Lists this node's keys, a few at a time.")
        .flags(LISTS).tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"]),
    Command::new("swapdb", 3, swapdb, "Accepts only database 0 with itself.").flags(&[Flags::WRITE, Flags::FAST]).acl(DANGEROUS),
    Command::new("touch", -2, touch, "Marks keys as used.").flags(FAST_READ).keys(&[KeySpec::from(1, KeyFlags::RO)]).tips(SUMMED),
    Command::new("type", 2, type_of, "Names a key's type.").flags(FAST_READ).keys(&[KeySpec::at(1, KeyFlags::RO)]),
    Command::new("unlink", -2, del, "Removes keys.").flags(&[Flags::WRITE, Flags::FAST]).keys(&[KeySpec::from(1, KeyFlags::REMOVES)]).tips(SUMMED),
]};

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");
pub const NO_SUCH_DATABASE: Error = Error::fixed("ERR DB index is out of range");

fn del(cx: &mut Context, args: Args) -> Outcome {
    let mut removed = 0;
    for key in &args[1..] {
        if cx.db.remove(key) {
            cx.db.changed(key, EventClass::GENERIC, "del");
            removed += 1;
        }
    }
    cx.out.integer(removed);
    Ok(())
}

fn exists(cx: &mut Context, args: Args) -> Outcome {
    cx.out.integer(args[1..].iter().filter(|key| cx.db.inspect(key).is_some()).count());
    Ok(())
}

fn touch(cx: &mut Context, args: Args) -> Outcome {
    let (now, tracking) = (cx.db.now(), cx.db.usage_tracking());
    // Even `CLIENT NO-TOUCH` leaves this one its effect.
    let mark = |entry: &Entry| entry.set_usage(entry.usage().touched(tracking, now));
    cx.out.integer(args[1..].iter().filter_map(|key| cx.db.inspect(key).map(mark)).count());
    Ok(())
}

fn type_of(cx: &mut Context, args: Args) -> Outcome {
    cx.out.simple(cx.db.inspect(args[1]).map_or("none", |entry| entry.value().type_name()));
    Ok(())
}

fn rename(cx: &mut Context, args: Args) -> Outcome {
    cx.db.get_for_write(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    if args[1] != args[2] {
        move_value(cx, args[1], args[2]);
    }
    cx.out.ok();
    Ok(())
}

fn renamenx(cx: &mut Context, args: Args) -> Outcome {
    cx.db.get_for_write(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    let free = cx.db.get_for_write(args[2]).is_none();
    if free {
        move_value(cx, args[1], args[2]);
    }
    cx.out.flag(free);
    Ok(())
}

fn move_value(cx: &mut Context, from: &[u8], to: &[u8]) {
    let Some(entry) = cx.db.take(from).map(|old| old.rekeyed(to, old.expiry())) else { return };
    cx.db.remove(to);
    cx.db.put(entry);
    cx.db.changed(from, EventClass::GENERIC, "rename_from");
    cx.db.changed(to, EventClass::GENERIC, "rename_to");
}

fn copy(cx: &mut Context, args: Args) -> Outcome {
    let (from, to, mut replace) = (args[1], args[2], false);
    let mut words = args[3..].iter();
    while let Some(word) = words.next() {
        if word.is("replace") {
            replace = true;
        } else if parse::integer(words.next().filter(|_| word.is("db")).ok_or(Error::SYNTAX)?)? != 0
        {
            return Err(NO_SUCH_DATABASE);
        }
    }
    if from == to {
        return Err(SAME_OBJECT);
    }
    let copies = cx.db.get(from).is_some() && (replace || cx.db.get_for_write(to).is_none());
    let reserver = cx.reserver();
    let source = cx.db.peek(from).filter(|_| copies);
    let _reservation = reserver.reserve(source.map_or(0, Entry::memory_usage))?;
    let entry = source.map(|source| source.duplicate(to, source.expiry()));
    cx.out.flag(entry.is_some());
    if let Some(entry) = entry {
        cx.db.remove(to);
        cx.db.put(entry);
        cx.db.changed(to, EventClass::GENERIC, "copy_to");
    }
    Ok(())
}

fn move_key(cx: &mut Context, args: Args) -> Outcome {
    if cx.config.cluster_enabled {
        return Err(Error::new("MOVE is not allowed in cluster mode"));
    }
    Err(if parse::integer(args[2])? == 0 { SAME_OBJECT } else { NO_SUCH_DATABASE })
}

fn swapdb(cx: &mut Context, args: Args) -> Outcome {
    if cx.config.cluster_enabled {
        return Err(Error::new("SWAPDB is not allowed in cluster mode"));
    }
    let first = parse::integer_or(args[1], i64::MIN..=i64::MAX, "invalid first DB index")?;
    let second = parse::integer_or(args[2], i64::MIN..=i64::MAX, "invalid second DB index")?;
    if (first, second) != (0, 0) {
        return Err(NO_SUCH_DATABASE);
    }
    cx.out.ok();
    Ok(())
}
