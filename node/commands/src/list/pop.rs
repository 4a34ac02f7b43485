//! Taking elements from the ends of lists, at once or by waiting.
//!
//! A blocking command is logged as the plain one that it turned out to be.

use std::time::Duration;

use slotwise_engine::prelude::*;
use slotwise_store::types::{End, List};

use crate::collection::{self, MultiPop};

fn parse_end(word: &[u8]) -> Result<End, Error> {
    match word {
        _ if word.is("left") => Ok(End::Head),
        _ if word.is("right") => Ok(End::Tail),
        _ => Err(Error::SYNTAX),
    }
}

/// The name of both the command and its event.
fn pop_name(end: End) -> &'static str {
    if end == End::Head { "lpop" } else { "rpop" }
}

/// Writes one element, or with a count an array of them. Returns false if there is no list.
fn pop(cx: &mut Context, key: &[u8], end: End, count: Option<usize>) -> Result<bool, Error> {
    let reserver = cx.reserver();
    let Some(list) = cx.db.write::<List>(key)? else { return Ok(false) };
    let (len, taken) = (list.len(), count.unwrap_or(1).min(list.len()));
    if count.is_some() {
        cx.out.array(taken);
    }
    match end {
        End::Tail if taken == 1 => cx.out.bulk_or_null(list.get(len - 1)),
        _ => list.iter_from_end(end).take(taken).for_each(|element| cx.out.bulk(element)),
    }
    reserver.check_reply(cx.out)?;
    if taken < len {
        list.remove_range(if end == End::Head { 0..taken } else { len - taken..len });
    }
    if taken > 0 {
        collection::removed(cx, key, taken == len, EventClass::LIST, pop_name(end));
    }
    Ok(true)
}

fn pop_command(cx: &mut Context, args: Args, end: End) -> Outcome {
    let count = match args[2..] {
        [] => None,
        [count] => Some(parse::count(count)?),
        _ => return Err(Error::arity(cx.command.name)),
    };
    match (pop(cx, args[1], end, count)?, count) {
        (true, _) => {}
        (false, None) => cx.out.null(),
        (false, Some(_)) => cx.out.null_array(),
    }
    Ok(())
}

pub fn lpop(cx: &mut Context, args: Args) -> Outcome {
    pop_command(cx, args, End::Head)
}

pub fn rpop(cx: &mut Context, args: Args) -> Outcome {
    pop_command(cx, args, End::Tail)
}

/// Writes the first list's key and what was taken from it. Returns false if there is no list.
fn pop_first(cx: &mut Context, keys: Args, end: End, count: Option<usize>) -> Result<bool, Error> {
    let Some(key) = collection::first_existing::<List>(cx, keys)? else { return Ok(false) };
    cx.out.array(2);
    cx.out.bulk(key);
    pop(cx, key, end, count)?;
    let name = if end == End::Head { b"LPOP" } else { b"RPOP" };
    match count {
        None => cx.db.propagate(&[name, key]),
        Some(count) => cx.db.propagate(&[name, key, itoa::Buffer::new().format(count).as_bytes()]),
    }
    Ok(true)
}

fn blocking_pop(cx: &mut Context, args: Args, end: End) -> Outcome {
    let (keys, timeout) = (&args[1..args.len() - 1], parse::timeout_seconds(args[args.len() - 1])?);
    if pop_first(cx, keys, end, None)? {
        Ok(())
    } else {
        cx.block(Block::on::<List>(keys, timeout))
    }
}

pub fn blpop(cx: &mut Context, args: Args) -> Outcome {
    blocking_pop(cx, args, End::Head)
}

pub fn brpop(cx: &mut Context, args: Args) -> Outcome {
    blocking_pop(cx, args, End::Tail)
}

pub fn lmpop(cx: &mut Context, args: Args) -> Outcome {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[1..], parse_end)?;
    if !pop_first(cx, keys, side, Some(count))? {
        cx.out.null_array();
    }
    Ok(())
}

pub fn blmpop(cx: &mut Context, args: Args) -> Outcome {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[2..], parse_end)?;
    let timeout = parse::timeout_seconds(args[1])?;
    if pop_first(cx, keys, side, Some(count))? {
        return Ok(());
    }
    cx.block(Block::on::<List>(keys, timeout))
}

/// Moves an element from `args[1]` to `args[2]`, and writes it. Returns false if there is none.
fn move_element(cx: &mut Context, args: Args, from: End, to: End) -> Result<bool, Error> {
    let (source, destination) = (args[1], args[2]);
    if cx.db.read_for_write::<List>(source)?.is_none() {
        return Ok(false);
    }
    cx.db.read_for_write::<List>(destination)?;
    let reserver = cx.reserver();
    let Some(list) = cx.db.write::<List>(source)? else { return Ok(false) };
    let index = if from == End::Head { 0 } else { list.len().saturating_sub(1) };
    let Some(element) = list.get(index) else { return Ok(false) };
    // One copy while it moves, and one in the reply.
    let _reservation = reserver.reserve(2 * element.len())?;
    let element = element.to_vec();
    list.remove_range(index..index + 1);
    // The push comes first, so that a list of one that is rotated never goes, nor its expiry.
    super::push(cx, destination, to, &[&element])?;
    cx.db.changed(source, EventClass::LIST, pop_name(from));
    cx.out.bulk(element);
    Ok(true)
}

pub fn lmove(cx: &mut Context, args: Args) -> Outcome {
    if !move_element(cx, args, parse_end(args[3])?, parse_end(args[4])?)? {
        cx.out.null();
    }
    Ok(())
}

pub fn rpoplpush(cx: &mut Context, args: Args) -> Outcome {
    lmove(cx, &[args[0], args[1], args[2], b"right", b"left"])
}

pub fn blmove(cx: &mut Context, args: Args) -> Outcome {
    let (from, to) = (parse_end(args[3])?, parse_end(args[4])?);
    let timeout = parse::timeout_seconds(args[5])?;
    if !move_element(cx, args, from, to)? {
        return wait_to_move(cx, args[1], timeout);
    }
    cx.db.propagate(&[b"LMOVE", args[1], args[2], args[3], args[4]]);
    Ok(())
}

pub fn brpoplpush(cx: &mut Context, args: Args) -> Outcome {
    blmove(cx, &[args[0], args[1], args[2], b"RIGHT", b"LEFT", args[3]])
}

/// Where it cannot wait, Redis answers as `LMOVE` does: not with a timeout's null array.
fn wait_to_move(cx: &mut Context, source: &[u8], timeout: Option<Duration>) -> Outcome {
    if cx.may_wait() {
        return cx.block(Block::on::<List>(&[source], timeout));
    }
    cx.out.null();
    Ok(())
}
