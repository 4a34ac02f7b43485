//! Commands on sorted sets.

mod add;
mod combine;
mod pop;
mod range;

pub use add::{AddOptions, add};
use slotwise_engine::Handler;
use slotwise_engine::prelude::*;
use slotwise_store::types::SortedSet;

use super::collection::{self, members};

const READ: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
const READ_COUNTED: &[KeySpec] = &[KeySpec::counted(1, KeyFlags::READS)];
const DELETE: &[KeySpec] = &[KeySpec::at(1, KeyFlags::DELETES)];
const POP: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS_AND_DELETES)];
const POP_FIRST: &[KeySpec] = &[KeySpec::from(1, KeyFlags::READS_AND_DELETES).range(-2, 1, 0)];
const STORE: &[KeySpec] =
    &[KeySpec::at(1, KeyFlags::OVERWRITES), KeySpec::counted(2, KeyFlags::READS)];
const RANDOM: &[&str] = &["nondeterministic_output"];

const fn reader(name: &'static str, arity: i32, run: Handler, summary: &'static str) -> Command {
    Command::new(name, arity, run, summary).flags(&[Flags::READONLY]).keys(READ)
}

const fn remover(name: &'static str, arity: i32, run: Handler, summary: &'static str) -> Command {
    Command::new(name, arity, run, summary).flags(&[Flags::WRITE]).keys(DELETE)
}

const fn storer(name: &'static str, arity: i32, run: Handler, summary: &'static str) -> Command {
    Command::new(name, arity, run, summary).flags(&[Flags::GROWS]).keys(STORE)
}

const FAST: &[Flags] = &[Flags::FAST];

pub const COMMANDS: Family = Family {
    group: "sorted-set",
    categories: Categories::SORTEDSET,
    commands: &[
        Command::new("zadd", -4, add::zadd, "Adds members, or changes their scores.")
            .flags(&[Flags::GROWS, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::UPDATES)]),
        Command::new("zincrby", 4, add::zincrby, "Adds to a member's score.")
            .flags(&[Flags::GROWS, Flags::FAST])
            .keys(&[KeySpec::at(1, KeyFlags::READS_AND_UPDATES)]),
        remover("zrem", -3, zrem, "Removes members.").flags(FAST),
        reader("zcard", 2, members::count::<SortedSet>, "Counts a sorted set's members.")
            .flags(FAST)
            .keys(&[KeySpec::at(1, KeyFlags::RO)]),
        reader("zscore", 3, zscore, "Returns a member's score.").flags(FAST),
        reader("zmscore", -3, zmscore, "Returns several members' scores.").flags(FAST),
        reader("zrank", -3, zrank, "Returns a member's rank from the lowest score.").flags(FAST),
        reader("zrevrank", -3, zrevrank, "Returns a member's rank from the highest score.")
            .flags(FAST),
        reader("zrandmember", -2, members::random::<SortedSet>, "Returns random members.")
            .tips(RANDOM),
        reader("zscan", -3, members::scan::<SortedSet>, "Walks the members in steps.").tips(RANDOM),
        reader("zcount", 4, range::zcount, "Counts the members between two scores.").flags(FAST),
        reader("zlexcount", 4, range::zlexcount, "Counts the members between two names.")
            .flags(FAST),
        reader("zrange", -4, range::zrange, "Returns a range by rank, score or name."),
        reader("zrevrange", -4, range::zrevrange, "Returns a range by rank, highest first."),
        reader("zrangebyscore", -4, range::zrangebyscore, "Returns a range by score."),
        reader(
            "zrevrangebyscore",
            -4,
            range::zrevrangebyscore,
            "Returns a range by score, highest first.",
        ),
        reader("zrangebylex", -4, range::zrangebylex, "Returns a range by name."),
        reader("zrevrangebylex", -4, range::zrevrangebylex, "Returns a range by name, last first."),
        storer("zrangestore", -5, range::zrangestore, "Stores a range by rank, score or name.")
            .keys(&[KeySpec::at(1, KeyFlags::OVERWRITES), KeySpec::at(2, KeyFlags::READS)]),
        remover("zremrangebyrank", 4, range::zremrangebyrank, "Removes a range by rank."),
        remover("zremrangebyscore", 4, range::zremrangebyscore, "Removes a range by score."),
        remover("zremrangebylex", 4, range::zremrangebylex, "Removes a range by name."),
        remover("zpopmin", -2, pop::zpopmin, "Takes the lowest members.").flags(FAST).keys(POP),
        remover("zpopmax", -2, pop::zpopmax, "Takes the highest members.").flags(FAST).keys(POP),
        remover("zmpop", -4, pop::zmpop, "Takes members from the first sorted set that has any.")
            .keys(&[KeySpec::counted(1, KeyFlags::READS_AND_DELETES)]),
        remover("bzpopmin", -3, pop::bzpopmin, "Takes the lowest member, or waits for one.")
            .flags(&[Flags::FAST, Flags::BLOCKING])
            .keys(POP_FIRST),
        remover("bzpopmax", -3, pop::bzpopmax, "Takes the highest member, or waits for one.")
            .flags(&[Flags::FAST, Flags::BLOCKING])
            .keys(POP_FIRST),
        remover("bzmpop", -5, pop::bzmpop, "As ZMPOP, but waits for a member.")
            .flags(&[Flags::BLOCKING])
            .keys(&[KeySpec::counted(2, KeyFlags::READS_AND_DELETES)]),
        reader("zunion", -3, combine::zunion, "Returns the union of sorted sets.")
            .keys(READ_COUNTED),
        reader("zinter", -3, combine::zinter, "Returns the intersection of sorted sets.")
            .keys(READ_COUNTED),
        reader("zdiff", -3, combine::zdiff, "Returns the difference of sorted sets.")
            .keys(READ_COUNTED),
        reader("zintercard", -3, combine::zintercard, "Counts the intersection of sorted sets.")
            .keys(READ_COUNTED),
        storer("zunionstore", -4, combine::zunionstore, "Stores the union of sorted sets."),
        storer("zinterstore", -4, combine::zinterstore, "Stores the intersection of sorted sets."),
        storer("zdiffstore", -4, combine::zdiffstore, "Stores the difference of sorted sets."),
    ],
};

pub fn store(cx: &mut Context, key: &[u8], set: SortedSet, event: &str) -> Outcome {
    let len = set.len();
    collection::store(cx, key, (set, len), EventClass::ZSET, event)
}

fn zrem(cx: &mut Context, args: Args) -> Outcome {
    let set = cx.db.write::<SortedSet>(args[1])?;
    let removed = set.map_or(0, |set| args[2..].iter().filter_map(|name| set.remove(name)).count());
    if removed > 0 {
        cx.db.changed(args[1], EventClass::ZSET, "zrem");
    }
    cx.out.integer(removed);
    Ok(())
}

fn write_score(out: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zscore(cx: &mut Context, args: Args) -> Outcome {
    write_score(cx.out, cx.db.read::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])));
    Ok(())
}

fn zmscore(cx: &mut Context, args: Args) -> Outcome {
    let set = cx.db.read::<SortedSet>(args[1])?;
    cx.out.array(args.len() - 2);
    args[2..].iter().for_each(|member| write_score(cx.out, set.and_then(|set| set.score(member))));
    Ok(())
}

fn rank(cx: &mut Context, args: Args, is_reversed: bool) -> Outcome {
    let with_score = match args[3..] {
        [] => false,
        [option] if option.is("withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(cx.command.name)),
    };
    let found = cx.db.read::<SortedSet>(args[1])?.and_then(|set| {
        let (rank, score) = set.rank(args[2])?;
        Some((if is_reversed { set.len() - 1 - rank } else { rank }, score))
    });
    match (found, with_score) {
        (None, false) => cx.out.null(),
        (None, true) => cx.out.null_array(),
        (Some((rank, _)), false) => cx.out.integer(rank),
        (Some((rank, score)), true) => {
            cx.out.array(2);
            cx.out.integer(rank);
            cx.out.double(score);
        }
    }
    Ok(())
}

fn zrank(cx: &mut Context, args: Args) -> Outcome {
    rank(cx, args, false)
}

fn zrevrank(cx: &mut Context, args: Args) -> Outcome {
    rank(cx, args, true)
}
