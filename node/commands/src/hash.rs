//! Commands on hashes.

use slotwise_engine::prelude::*;
use slotwise_resp::parse_integer;
use slotwise_store::types::Hash;

use super::collection::{self, members};
use super::long_double::LongDouble;

const READ: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
const MEASURE: &[KeySpec] = &[KeySpec::at(1, KeyFlags::RO)];
const FAST_READ: &[Flags] = &[Flags::READONLY, Flags::FAST];
const FAST_WRITE: &[Flags] = &[Flags::GROWS, Flags::FAST];
const UNORDERED: &[&str] = &["nondeterministic_output_order"];
const RANDOM: &[&str] = &["nondeterministic_output"];

pub const COMMANDS: Family = Family {
    group: "hash",
    categories: Categories::HASH,
    commands: &[
        Command::new("hset", -4, hset, "Sets fields of a hash.")
            .flags(FAST_WRITE)
            .keys(&[KeySpec::at(1, KeyFlags::UPDATES)]),
        Command::new("hmset", -4, hmset, "Sets fields of a hash, and answers OK.")
            .flags(FAST_WRITE)
            .keys(&[KeySpec::at(1, KeyFlags::UPDATES)]),
        Command::new("hsetnx", 4, hsetnx, "Sets a field unless it exists.")
            .flags(FAST_WRITE)
            .keys(&[KeySpec::at(1, KeyFlags::INSERTS)]),
        Command::new("hincrby", 4, hincrby, "Adds an integer to a field.")
            .flags(FAST_WRITE)
            .keys(&[KeySpec::at(1, KeyFlags::READS_AND_UPDATES)]),
        Command::new("hincrbyfloat", 4, hincrbyfloat, "Adds a floating-point number to a field.")
            .flags(FAST_WRITE)
            .keys(&[KeySpec::at(1, KeyFlags::READS_AND_UPDATES)]),
        Command::new("hdel", -3, hdel, "Removes fields from a hash.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::DELETES)]),
        Command::new("hget", 3, hget, "Returns a field's value.").flags(FAST_READ).keys(READ),
        Command::new("hmget", -3, hmget, "Returns several fields' values.")
            .flags(FAST_READ)
            .keys(READ),
        Command::new("hexists", 3, hexists, "Tells whether a field exists.")
            .flags(FAST_READ)
            .keys(MEASURE),
        Command::new("hstrlen", 3, hstrlen, "Returns the length of a field's value.")
            .flags(FAST_READ)
            .keys(MEASURE),
        Command::new("hlen", 2, members::count::<Hash>, "Counts a hash's fields.")
            .flags(FAST_READ)
            .keys(MEASURE),
        Command::new("hkeys", 2, hkeys, "Returns every field's name.")
            .flags(&[Flags::READONLY])
            .keys(READ)
            .tips(UNORDERED),
        Command::new("hvals", 2, hvals, "Returns every field's value.")
            .flags(&[Flags::READONLY])
            .keys(READ)
            .tips(UNORDERED),
        Command::new("hgetall", 2, hgetall, "Returns every field with its value.")
            .flags(&[Flags::READONLY])
            .keys(READ)
            .tips(UNORDERED),
        Command::new("hrandfield", -2, members::random::<Hash>, "Returns random fields.")
            .flags(&[Flags::READONLY])
            .keys(READ)
            .tips(RANDOM),
        Command::new("hscan", -3, members::scan::<Hash>, "Walks a hash's fields in steps.")
            .flags(&[Flags::READONLY])
            .keys(READ)
            .tips(RANDOM),
    ],
};

/// Returns how many fields are new.
fn set_fields(cx: &mut Context, args: Args) -> Result<usize, Error> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(cx.command.name)) };
    let _reservation = collection::reserve_for(cx, &args[2..])?;
    let hash = cx.db.write_or_create::<Hash>(args[1])?;
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value)).count();
    cx.db.changed(args[1], EventClass::HASH, "hset");
    Ok(added)
}

fn hset(cx: &mut Context, args: Args) -> Outcome {
    set_fields(cx, args).map(|added| cx.out.integer(added))
}

fn hmset(cx: &mut Context, args: Args) -> Outcome {
    set_fields(cx, args).map(|_| cx.out.ok())
}

fn hsetnx(cx: &mut Context, args: Args) -> Outcome {
    if cx.db.read_for_write::<Hash>(args[1])?.is_some_and(|hash| hash.contains(args[2])) {
        cx.out.flag(false);
        return Ok(());
    }
    hset(cx, args)
}

fn hincrby(cx: &mut Context, args: Args) -> Outcome {
    let increment = parse::integer(args[3])?;
    let hash = cx.db.write_or_create::<Hash>(args[1])?;
    let old = hash.get(args[2]).map_or(Some(0), |value| parse_integer(&value));
    let old = old.ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let new = old.checked_add(increment).ok_or(Error::OVERFLOW)?;
    hash.insert(args[2], itoa::Buffer::new().format(new).as_bytes());
    cx.db.changed(args[1], EventClass::HASH, "hincrby");
    cx.out.integer(new);
    Ok(())
}

fn hincrbyfloat(cx: &mut Context, args: Args) -> Outcome {
    let (key, field) = (args[1], args[2]);
    let increment = LongDouble::parse(args[3]).ok_or(Error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let hash = cx.db.write_or_create::<Hash>(key)?;
    let old = LongDouble::parse(hash.get(field).as_deref().unwrap_or(b"0"));
    let sum = old.ok_or(Error::fixed("ERR hash value is not a float"))?.sum_as_text(increment)?;
    hash.insert(field, sum.as_bytes());
    cx.db.changed(key, EventClass::HASH, "hincrbyfloat");
    // Another machine's arithmetic could round differently.
    cx.db.propagate(&[b"HSET", key, field, sum.as_bytes()]);
    cx.out.bulk(sum);
    Ok(())
}

fn hdel(cx: &mut Context, args: Args) -> Outcome {
    let hash = cx.db.write::<Hash>(args[1])?;
    let removed =
        hash.map_or(0, |hash| args[2..].iter().filter(|field| hash.remove(field)).count());
    if removed > 0 {
        cx.db.changed(args[1], EventClass::HASH, "hdel");
    }
    cx.out.integer(removed);
    Ok(())
}

fn hget(cx: &mut Context, args: Args) -> Outcome {
    cx.out.bulk_or_null(cx.db.read::<Hash>(args[1])?.and_then(|hash| hash.get(args[2])));
    Ok(())
}

fn hmget(cx: &mut Context, args: Args) -> Outcome {
    let hash = cx.db.read::<Hash>(args[1])?;
    cx.out.array(args.len() - 2);
    args[2..].iter().for_each(|field| cx.out.bulk_or_null(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hexists(cx: &mut Context, args: Args) -> Outcome {
    cx.out.flag(cx.db.read::<Hash>(args[1])?.is_some_and(|hash| hash.contains(args[2])));
    Ok(())
}

fn hstrlen(cx: &mut Context, args: Args) -> Outcome {
    let value = cx.db.read::<Hash>(args[1])?.and_then(|hash| hash.get(args[2]));
    cx.out.integer(value.map_or(0, |value| value.len()));
    Ok(())
}

fn hkeys(cx: &mut Context, args: Args) -> Outcome {
    let hash = cx.db.read::<Hash>(args[1])?;
    cx.out.array(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, _)| cx.out.bulk(field));
    Ok(())
}

fn hvals(cx: &mut Context, args: Args) -> Outcome {
    let hash = cx.db.read::<Hash>(args[1])?;
    cx.out.array(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(_, value)| cx.out.bulk(value));
    Ok(())
}

fn hgetall(cx: &mut Context, args: Args) -> Outcome {
    let hash = cx.db.read::<Hash>(args[1])?;
    cx.out.map(hash.map_or(0, Hash::len));
    for (field, value) in hash.into_iter().flat_map(Hash::iter) {
        cx.out.bulk(field);
        cx.out.bulk(value);
    }
    Ok(())
}
