//! `SET` and its relatives.

use slotwise_engine::prelude::*;
use slotwise_store::{Entry, UnixMillis};

use super::shared::reply_with;
use crate::expiry::{self, TimeForm};

#[derive(Clone, Copy, Default, PartialEq)]
enum Lifetime<'a> {
    #[default]
    Unstated,
    /// `KEEPTTL` for `SET`, `PERSIST` for `GETEX`.
    Word,
    Until(TimeForm, &'a [u8]),
}

#[derive(Default)]
struct SetOptions<'a> {
    /// `XX` or `NX`.
    must_exist: Option<bool>,
    returns_old: bool,
    lifetime: Lifetime<'a>,
}

impl<'a> SetOptions<'a> {
    fn parse(words: Args<'a>, for_set: bool) -> Result<Self, Error> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            let agrees = if for_set && (word.is("nx") || word.is("xx")) {
                options
                    .must_exist
                    .replace(word.is("xx"))
                    .is_none_or(|before| before == word.is("xx"))
            } else if for_set && word.is("get") {
                options.returns_old = true;
                true
            } else if word.is(if for_set { "keepttl" } else { "persist" }) {
                !matches!(
                    std::mem::replace(&mut options.lifetime, Lifetime::Word),
                    Lifetime::Until(..)
                )
            } else {
                let (form, time) = TimeForm::named(word).zip(words.next()).ok_or(Error::SYNTAX)?;
                match std::mem::replace(&mut options.lifetime, Lifetime::Until(form, time)) {
                    Lifetime::Until(before, _) => before == form,
                    before => before == Lifetime::Unstated,
                }
            };
            if !agrees {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    fn expiry(&self, cx: &Context) -> Result<Option<UnixMillis>, Error> {
        let Lifetime::Until(form, time) = self.lifetime else { return Ok(None) };
        let time = Some(parse::integer(time)?).filter(|time| *time > 0);
        time.and_then(|time| form.deadline(time, cx.db.now()))
            .map(Some)
            .ok_or_else(|| expiry::invalid_time(cx))
    }
}

pub fn key_of_set(args: Args, found: &mut dyn FnMut(usize, KeyFlags)) {
    let reads = args.iter().skip(3).any(|word| word.is("get"));
    found(1, if reads { KeyFlags::READS_AND_UPDATES } else { KeyFlags::OVERWRITES });
}

#[inline]
fn store(cx: &mut Context, key: &[u8], value: &[u8], expiry: Option<UnixMillis>) {
    cx.db.put(cx.db.string_entry(key, value, expiry));
    cx.db.changed(key, EventClass::STRING, "set");
}

pub fn set(cx: &mut Context, args: Args) -> Outcome {
    if let [_, key, value] = args {
        store(cx, key, value, None);
        cx.out.ok();
        return Ok(());
    }
    set_with(cx, args[1], args[2], &SetOptions::parse(&args[3..], true)?)
}

fn set_with(cx: &mut Context, key: &[u8], value: &[u8], options: &SetOptions) -> Outcome {
    let (given, keeps) = (options.expiry(cx)?, options.lifetime == Lifetime::Word);
    if options.returns_old {
        reply_with(cx.out, cx.db.get(key))?;
        cx.reserver().check_reply(cx.out)?;
    }
    let looks = keeps || options.must_exist.is_some();
    let old_expiry = if looks { cx.db.get_for_write(key).map(Entry::expiry) } else { None };
    let allowed = options.must_exist.is_none_or(|must_exist| must_exist == old_expiry.is_some());
    match (options.returns_old, allowed) {
        (true, _) => {}
        (false, true) => cx.out.ok(),
        (false, false) => cx.out.null(),
    }
    if !allowed {
        return Ok(());
    }
    store(cx, key, value, if keeps { old_expiry.flatten() } else { given });
    // Replicas get an absolute time and no condition: their clocks and expired keys may differ.
    match given {
        Some(expiry) => {
            cx.db.notify(EventClass::GENERIC, "expire", key);
            cx.db.propagate(&[
                b"SET",
                key,
                value,
                b"PXAT",
                itoa::Buffer::new().format(expiry).as_bytes(),
            ]);
        }
        None if keeps => cx.db.propagate(&[b"SET", key, value, b"KEEPTTL"]),
        None => cx.db.propagate(&[b"SET", key, value]),
    }
    Ok(())
}

pub fn setex(cx: &mut Context, args: Args) -> Outcome {
    let lifetime = Lifetime::Until(TimeForm::Seconds, args[2]);
    set_with(cx, args[1], args[3], &SetOptions { lifetime, ..SetOptions::default() })
}

pub fn psetex(cx: &mut Context, args: Args) -> Outcome {
    let lifetime = Lifetime::Until(TimeForm::Millis, args[2]);
    set_with(cx, args[1], args[3], &SetOptions { lifetime, ..SetOptions::default() })
}

pub fn getset(cx: &mut Context, args: Args) -> Outcome {
    set_with(cx, args[1], args[2], &SetOptions { returns_old: true, ..SetOptions::default() })
}

pub fn setnx(cx: &mut Context, args: Args) -> Outcome {
    msetnx(cx, args)
}

pub fn getex(cx: &mut Context, args: Args) -> Outcome {
    let (key, options) = (args[1], SetOptions::parse(&args[2..], false)?);
    let entry = cx.db.get(key);
    reply_with(cx.out, entry)?;
    if entry.is_none() {
        return Ok(());
    }
    cx.reserver().check_reply(cx.out)?;
    if let Some(deadline) = options.expiry(cx)? {
        expiry::expire_at(cx, key, deadline);
    } else if options.lifetime == Lifetime::Word {
        expiry::make_lasting(cx, key);
    }
    Ok(())
}

fn pairs<'a>(cx: &Context, args: Args<'a>) -> Result<&'a [[&'a [u8]; 2]], Error> {
    match args[1..].as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::arity(cx.command.name)),
    }
}

pub fn mset(cx: &mut Context, args: Args) -> Outcome {
    pairs(cx, args)?.iter().for_each(|[key, value]| store(cx, key, value, None));
    cx.out.ok();
    Ok(())
}

pub fn msetnx(cx: &mut Context, args: Args) -> Outcome {
    let pairs = pairs(cx, args)?;
    let free = pairs.iter().all(|[key, _]| cx.db.get_for_write(key).is_none());
    if free {
        pairs.iter().for_each(|[key, value]| store(cx, key, value, None));
    }
    cx.out.flag(free);
    Ok(())
}
