//! Commands on sets.

use slotwise_engine::prelude::*;
use slotwise_engine::{Db, IncrementalReservation};
use slotwise_store::types::{Element, Set};

use super::collection::algebra::{self, Operand};
use super::collection::{self, members};

const READ_ONE: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
const READ_ALL: &[KeySpec] = &[KeySpec::from(1, KeyFlags::READS)];
const STORE: &[KeySpec] =
    &[KeySpec::at(1, KeyFlags::OVERWRITES), KeySpec::from(2, KeyFlags::READS)];
const UNORDERED: &[&str] = &["nondeterministic_output_order"];
const RANDOM: &[&str] = &["nondeterministic_output"];

pub const COMMANDS: Family = Family {
    group: "set",
    categories: Categories::SET,
    commands: &[
        Command::new("sadd", -3, sadd, "Adds members to a set.")
            .flags(&[Flags::GROWS, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::INSERTS)]),
        Command::new("srem", -3, srem, "Removes members from a set.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::DELETES)]),
        Command::new("smove", 4, smove, "Moves a member from one set to another.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(&[
                KeySpec::at(1, KeyFlags::READS_AND_DELETES),
                KeySpec::at(2, KeyFlags::INSERTS),
            ]),
        Command::new("spop", -2, spop, "Removes and returns random members.")
            .flags(&[Flags::WRITE, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::READS_AND_DELETES)])
            .tips(RANDOM),
        Command::new("scard", 2, members::count::<Set>, "Counts a set's members.")
            .flags(&[Flags::READONLY, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::RO)]),
        Command::new("sismember", 3, sismember, "Tells whether a set has a member.")
            .flags(&[Flags::READONLY, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::RO)]),
        Command::new("smismember", -3, smismember, "Tells which of several members a set has.")
            .flags(&[Flags::READONLY, Flags::FAST])
            .keys(READ_ONE),
        Command::new("smembers", 2, smembers, "Returns every member of a set.")
            .flags(&[Flags::READONLY])
            .keys(READ_ONE)
            .tips(UNORDERED),
        Command::new("srandmember", -2, members::random::<Set>, "Returns random members.")
            .flags(&[Flags::READONLY])
            .keys(READ_ONE)
            .tips(RANDOM),
        Command::new("sscan", -3, members::scan::<Set>, "Walks a set's members in steps.")
            .flags(&[Flags::READONLY])
            .keys(READ_ONE)
            .tips(RANDOM),
        Command::new("sinter", -2, sinter, "Returns the members that all the sets have.")
            .flags(&[Flags::READONLY])
            .keys(READ_ALL)
            .tips(UNORDERED),
        Command::new("sunion", -2, sunion, "Returns the members that any of the sets has.")
            .flags(&[Flags::READONLY])
            .keys(READ_ALL)
            .tips(UNORDERED),
        Command::new("sdiff", -2, sdiff, "Returns the members that only the first set has.")
            .flags(&[Flags::READONLY])
            .keys(READ_ALL)
            .tips(UNORDERED),
        Command::new("sintercard", -3, sintercard, "Counts the members that all the sets have.")
            .flags(&[Flags::READONLY])
            .keys(&[KeySpec::counted(1, KeyFlags::READS)]),
        Command::new("sinterstore", -3, sinterstore, "Stores the intersection of sets.")
            .flags(&[Flags::GROWS])
            .keys(STORE),
        Command::new("sunionstore", -3, sunionstore, "Stores the union of sets.")
            .flags(&[Flags::GROWS])
            .keys(STORE),
        Command::new("sdiffstore", -3, sdiffstore, "Stores the difference of sets.")
            .flags(&[Flags::GROWS])
            .keys(STORE),
    ],
};

fn sadd(cx: &mut Context, args: Args) -> Outcome {
    let _reservation = collection::reserve_for(cx, &args[2..])?;
    let set = cx.db.write_or_create::<Set>(args[1])?;
    let added = args[2..].iter().filter(|member| set.insert(member)).count();
    if added > 0 {
        cx.db.changed(args[1], EventClass::SET, "sadd");
    }
    cx.out.integer(added);
    Ok(())
}

fn srem(cx: &mut Context, args: Args) -> Outcome {
    let set = cx.db.write::<Set>(args[1])?;
    let removed = set.map_or(0, |set| args[2..].iter().filter(|member| set.remove(member)).count());
    if removed > 0 {
        cx.db.changed(args[1], EventClass::SET, "srem");
    }
    cx.out.integer(removed);
    Ok(())
}

fn smove(cx: &mut Context, args: Args) -> Outcome {
    let (source, destination, member) = (args[1], args[2], args[3]);
    let Some(is_member) = cx.db.read_for_write::<Set>(source)?.map(|set| set.contains(member))
    else {
        cx.out.flag(false);
        return Ok(());
    };
    cx.db.read_for_write::<Set>(destination)?;
    if is_member && source != destination {
        cx.db.write_or_create::<Set>(source)?.remove(member);
        cx.db.changed(source, EventClass::SET, "srem");
        if cx.db.write_or_create::<Set>(destination)?.insert(member) {
            cx.db.changed(destination, EventClass::SET, "sadd");
        }
    }
    cx.out.flag(is_member);
    Ok(())
}

fn spop(cx: &mut Context, args: Args) -> Outcome {
    /// Members in one logged `SREM`, so that no replica gets a request too large to read.
    const BATCH: usize = 1024;
    let key = args[1];
    let count = match args[2..] {
        [] => None,
        [count] => Some(parse::count(count)?),
        _ => return Err(Error::SYNTAX),
    };
    let (empty, mut reserved) = (Set::default(), cx.reserver().incremental());
    let set = cx.db.read_for_write::<Set>(key)?.unwrap_or(&empty);
    let taken = count.unwrap_or(1).min(set.len());
    match count {
        None if taken == 0 => cx.out.null(),
        None => {}
        Some(_) => cx.out.set(taken),
    }
    if taken == 0 {
        return Ok(());
    }
    let is_everything = taken == set.len();
    if is_everything {
        set.iter().for_each(|member| cx.out.bulk(member));
        cx.reserver().check_reply(cx.out)?;
        cx.db.propagate(&[b"DEL", key]);
    } else {
        let picked = members::pick_distinct(set, taken, &mut fastrand::Rng::new(), &mut reserved)?;
        // Each is copied for its removal and for the log.
        reserved
            .add(picked.iter().map(|member| 2 * member.name.len() + Set::MEMBER_OVERHEAD).sum())?;
        let picked: Vec<_> = picked.iter().map(|member| member.name.to_vec()).collect();
        picked.iter().for_each(|member| cx.out.bulk(member));
        cx.reserver().check_reply(cx.out)?;
        let set = cx.db.write_or_create::<Set>(key)?;
        for member in &picked {
            set.remove(member);
        }
        for batch in picked.chunks(BATCH) {
            let members = batch.iter().map(Vec::as_slice);
            cx.db.propagate(&[b"SREM", key].into_iter().chain(members).collect::<Vec<_>>());
        }
    }
    collection::removed(cx, key, is_everything, EventClass::SET, "spop");
    Ok(())
}

fn sismember(cx: &mut Context, args: Args) -> Outcome {
    cx.out.flag(cx.db.read::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(cx: &mut Context, args: Args) -> Outcome {
    let set = cx.db.read::<Set>(args[1])?;
    cx.out.array(args.len() - 2);
    args[2..].iter().for_each(|member| cx.out.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(cx: &mut Context, args: Args) -> Outcome {
    write_set(cx.out, cx.db.read(args[1])?.unwrap_or(&Set::default()))
}

fn write_set(out: &mut Reply, set: &Set) -> Outcome {
    out.set(set.len());
    set.iter().for_each(|member| out.bulk(member));
    Ok(())
}

fn write_members<'a>(out: &mut Reply, members: impl Iterator<Item = Element<'a>>) -> Outcome {
    let mark = out.mark();
    let len = members.map(|member| out.bulk(member)).count();
    out.insert_at(mark, |out| out.set(len));
    Ok(())
}

fn operands<'a>(db: &'a mut Db, keys: Args) -> Result<Vec<Operand<'a>>, Error> {
    let sets = db.read_many::<Set>(keys)?.into_iter();
    Ok(sets.map(|set| set.map_or(Operand::Missing, Operand::Set)).collect())
}

fn union(db: &mut Db, keys: Args, reserved: &mut IncrementalReservation) -> Result<Set, Error> {
    let sets = db.read_many::<Set>(keys)?;
    reserved.expect(sets.iter().flatten().map(|set| set.memory_usage()).max().unwrap_or(0))?;
    collection::build_set(reserved, sets.into_iter().flatten().flat_map(Set::iter))
}

fn sinter(cx: &mut Context, args: Args) -> Outcome {
    write_members(cx.out, algebra::intersection(operands(cx.db, &args[1..])?))
}

fn sunion(cx: &mut Context, args: Args) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let union = union(cx.db, &args[1..], &mut reserved)?;
    write_set(cx.out, &union)
}

fn sdiff(cx: &mut Context, args: Args) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let operands = operands(cx.db, &args[1..])?;
    write_members(cx.out, algebra::difference(&operands, &mut reserved).map(|(member, _)| member))
}

fn sintercard(cx: &mut Context, args: Args) -> Outcome {
    let (keys, options) = args[2..]
        .split_at_checked(collection::key_count(args[1])?)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    let limit = collection::cardinality_limit(options)?;
    cx.out.integer(algebra::intersection(operands(cx.db, keys)?).take(limit).count());
    Ok(())
}

fn store(cx: &mut Context, key: &[u8], set: Set) -> Outcome {
    let len = set.len();
    collection::store(cx, key, (set, len), EventClass::SET, cx.command.name.as_str())
}

fn sinterstore(cx: &mut Context, args: Args) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let members = algebra::intersection(operands(cx.db, &args[2..])?);
    let set = collection::build_set(&mut reserved, members)?;
    store(cx, args[1], set)
}

fn sunionstore(cx: &mut Context, args: Args) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let set = union(cx.db, &args[2..], &mut reserved)?;
    store(cx, args[1], set)
}

fn sdiffstore(cx: &mut Context, args: Args) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let operands = operands(cx.db, &args[2..])?;
    let members = algebra::difference(&operands, &mut reserved).map(|(member, _)| member);
    let set = collection::build_set(&mut reserved, members)?;
    store(cx, args[1], set)
}
