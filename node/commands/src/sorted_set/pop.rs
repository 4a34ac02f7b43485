//! Taking the lowest or highest members, at once or by waiting.
//!
//! A blocking command is logged as the plain one that it turned out to be.

use either::Either::{Left, Right};
use slotwise_engine::prelude::*;
use slotwise_store::types::SortedSet;

use crate::collection::{self, MultiPop};

#[derive(Clone, Copy, PartialEq, Eq)]
enum ScoreEnd {
    Min,
    Max,
}

impl ScoreEnd {
    fn parse(word: &[u8]) -> Result<Self, Error> {
        match word {
            _ if word.is("min") => Ok(Self::Min),
            _ if word.is("max") => Ok(Self::Max),
            _ => Err(Error::SYNTAX),
        }
    }
}

/// How the members and scores that were taken are written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ReplyLayout {
    Pairs,
    Flat,
    /// Into an array that the caller has begun.
    Bare,
}

fn pop(cx: &mut Context, key: &[u8], side: ScoreEnd, count: usize, layout: ReplyLayout) -> Outcome {
    let (mut empty, reserver) = (SortedSet::default(), cx.reserver());
    let set = cx.db.write::<SortedSet>(key)?.unwrap_or(&mut empty);
    let (len, taken) = (set.len(), count.min(set.len()));
    match layout {
        ReplyLayout::Pairs => cx.out.array(taken),
        ReplyLayout::Flat => cx.out.array(2 * taken),
        ReplyLayout::Bare => {}
    }
    let (ranks, members, event) = match side {
        ScoreEnd::Min => (0..taken, Left(set.range(0..taken)), "zpopmin"),
        ScoreEnd::Max => (len - taken..len, Right(set.range_rev(len - taken..len)), "zpopmax"),
    };
    for (member, score) in members {
        if layout == ReplyLayout::Pairs {
            cx.out.array(2);
        }
        cx.out.bulk(member);
        cx.out.double(score);
    }
    reserver.check_reply(cx.out)?;
    if taken < len {
        set.remove_range(ranks);
    }
    if taken > 0 {
        let name = if side == ScoreEnd::Min { b"ZPOPMIN" } else { b"ZPOPMAX" };
        cx.db.propagate(&[name, key, itoa::Buffer::new().format(taken).as_bytes()]);
        collection::removed(cx, key, taken == len, EventClass::ZSET, event);
    }
    Ok(())
}

fn pop_command(cx: &mut Context, args: Args, side: ScoreEnd) -> Outcome {
    let (count, layout) = match args[2..] {
        [] => (1, ReplyLayout::Flat),
        [count] if cx.out.is_resp3() => (parse::count(count)?, ReplyLayout::Pairs),
        [count] => (parse::count(count)?, ReplyLayout::Flat),
        _ => return Err(Error::SYNTAX),
    };
    pop(cx, args[1], side, count, layout)
}

pub fn zpopmin(cx: &mut Context, args: Args) -> Outcome {
    pop_command(cx, args, ScoreEnd::Min)
}

pub fn zpopmax(cx: &mut Context, args: Args) -> Outcome {
    pop_command(cx, args, ScoreEnd::Max)
}

fn blocking_pop(cx: &mut Context, args: Args, side: ScoreEnd) -> Outcome {
    let (keys, timeout) = (&args[1..args.len() - 1], parse::timeout_seconds(args[args.len() - 1])?);
    let Some(key) = collection::first_existing::<SortedSet>(cx, keys)? else {
        return cx.block(Block::on::<SortedSet>(keys, timeout));
    };
    cx.out.array(3);
    cx.out.bulk(key);
    pop(cx, key, side, 1, ReplyLayout::Bare)
}

pub fn bzpopmin(cx: &mut Context, args: Args) -> Outcome {
    blocking_pop(cx, args, ScoreEnd::Min)
}

pub fn bzpopmax(cx: &mut Context, args: Args) -> Outcome {
    blocking_pop(cx, args, ScoreEnd::Max)
}

/// Returns false if none of the keys exists.
fn pop_first(cx: &mut Context, request: &MultiPop<ScoreEnd>) -> Result<bool, Error> {
    let Some(key) = collection::first_existing::<SortedSet>(cx, request.keys)? else {
        return Ok(false);
    };
    cx.out.array(2);
    cx.out.bulk(key);
    pop(cx, key, request.side, request.count, ReplyLayout::Pairs).map(|()| true)
}

pub fn zmpop(cx: &mut Context, args: Args) -> Outcome {
    if !pop_first(cx, &MultiPop::parse(&args[1..], ScoreEnd::parse)?)? {
        cx.out.null_array();
    }
    Ok(())
}

pub fn bzmpop(cx: &mut Context, args: Args) -> Outcome {
    let request = MultiPop::parse(&args[2..], ScoreEnd::parse)?;
    let timeout = parse::timeout_seconds(args[1])?;
    if pop_first(cx, &request)? {
        return Ok(());
    }
    cx.block(Block::on::<SortedSet>(request.keys, timeout))
}
