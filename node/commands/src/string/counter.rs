//! Strings as numbers.

use slotwise_engine::prelude::*;
use slotwise_store::{Entry, UnixMillis, ValueRef};

use crate::long_double::LongDouble;

pub fn incr(cx: &mut Context, args: Args) -> Outcome {
    add(cx, args[1], 1)
}

pub fn decr(cx: &mut Context, args: Args) -> Outcome {
    add(cx, args[1], -1)
}

pub fn incrby(cx: &mut Context, args: Args) -> Outcome {
    add(cx, args[1], parse::integer(args[2])?)
}

pub fn decrby(cx: &mut Context, args: Args) -> Outcome {
    let amount = parse::integer(args[2])?.checked_neg();
    add(cx, args[1], amount.ok_or(Error::fixed("ERR decrement would overflow"))?)
}

/// The key's text, which is 0 if it is missing, and its expiry.
fn current<'a>(cx: &'a mut Context, key: &[u8]) -> Result<(&'a [u8], Option<UnixMillis>), Error> {
    match cx.db.get_for_write(key).map(|entry| (entry.value(), entry.expiry())) {
        None => Ok((b"0", None)),
        Some((ValueRef::String(text), expiry)) => Ok((text, expiry)),
        Some(_) => Err(Error::WRONG_TYPE),
    }
}

fn add(cx: &mut Context, key: &[u8], amount: i64) -> Outcome {
    let (text, expiry) = current(cx, key)?;
    let sum = parse::integer(text)?.checked_add(amount).ok_or(Error::OVERFLOW)?;
    cx.db.put(Entry::string(key, itoa::Buffer::new().format(sum).as_bytes(), expiry));
    cx.db.changed(key, EventClass::STRING, "incrby");
    cx.out.integer(sum);
    Ok(())
}

pub fn incrbyfloat(cx: &mut Context, args: Args) -> Outcome {
    let key = args[1];
    let (text, expiry) = current(cx, key)?;
    let (value, amount) =
        LongDouble::parse(text).zip(LongDouble::parse(args[2])).ok_or(Error::NOT_FLOAT)?;
    let sum = value.sum_as_text(amount)?;
    cx.db.put(Entry::string(key, sum.as_bytes(), expiry));
    cx.db.changed(key, EventClass::STRING, "incrbyfloat");
    // A replica on another processor might round differently.
    cx.db.propagate(&[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    cx.out.bulk(sum);
    Ok(())
}
