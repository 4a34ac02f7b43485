//! Adding members and changing scores.

use slotwise_engine::prelude::*;
use slotwise_store::types::SortedSet;

bitflags::bitflags! {
    /// `ZADD`'s options, under their own names.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct AddOptions: u8 {
        const NX = 1 << 0;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl AddOptions {
    /// Reads the options among `self` that `args` starts with, and returns the rest.
    pub fn parse_leading(self, mut args: Args<'_>) -> (Self, Args<'_>) {
        let mut options = Self::empty();
        while let [word, rest @ ..] = args
            && word.first().is_some_and(u8::is_ascii_alphabetic)
            && let Some((_, option)) = self.iter_names().find(|(name, _)| word.is(name))
        {
            options |= option;
            args = rest;
        }
        (options, args)
    }

    /// The score that a member gets, or `None` if the options leave it as it is.
    fn new_score(self, old: Option<f64>, given: f64) -> Result<Option<f64>, Error> {
        let Some(old) = old else { return Ok((!self.contains(Self::XX)).then_some(given)) };
        if self.contains(Self::NX) {
            return Ok(None);
        }
        let new = if self.contains(Self::INCR) { old + given } else { given };
        if new.is_nan() {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        let is_refused =
            (self.contains(Self::GT) && new <= old) || (self.contains(Self::LT) && new >= old);
        Ok((!is_refused).then_some(new))
    }
}

pub fn zadd(cx: &mut Context, args: Args) -> Outcome {
    let (options, rest) = AddOptions::all().parse_leading(&args[2..]);
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if options.contains(AddOptions::NX | AddOptions::XX) {
        return Err(Error::fixed("ERR XX and NX options at the same time are not compatible"));
    }
    if (options & (AddOptions::NX | AddOptions::GT | AddOptions::LT)).bits().count_ones() > 1 {
        return Err(Error::fixed(
            "ERR GT, LT, and/or NX options at the same time are not compatible",
        ));
    }
    if let [[score, member]] = pairs {
        return add(cx, args[1], options, &[(member, parse::double(score)?)]);
    }
    if options.contains(AddOptions::INCR) {
        return Err(Error::fixed("ERR INCR option supports a single increment-element pair"));
    }
    let members = pairs.iter().map(|[score, member]| Ok((*member, parse::double(score)?)));
    add(cx, args[1], options, &members.collect::<Result<Vec<_>, Error>>()?)
}

pub fn zincrby(cx: &mut Context, args: Args) -> Outcome {
    add(cx, args[1], AddOptions::INCR, &[(args[3], parse::double(args[2])?)])
}

/// Does what `ZADD` does, and answers as it does. With `INCR` there is one member.
pub fn add(cx: &mut Context, key: &[u8], options: AddOptions, members: &[(&[u8], f64)]) -> Outcome {
    let (mut added, mut moved, mut last_score) = (0, 0, None);
    let sizes = members.iter().map(|(member, _)| member.len() + SortedSet::MEMBER_OVERHEAD);
    let _reservation = cx.reserve(sizes.sum())?;
    let set = match options.contains(AddOptions::XX) {
        true => cx.db.write::<SortedSet>(key)?,
        false => Some(cx.db.write_or_create::<SortedSet>(key)?),
    };
    if let Some(set) = set {
        let needs_old_score = !(options - AddOptions::CH).is_empty();
        for &(member, given) in members {
            let old = if needs_old_score { set.score(member) } else { None };
            last_score = options.new_score(old, given)?;
            let Some(score) = last_score else { continue };
            match set.insert(member, score) {
                None => added += 1,
                Some(old) => moved += usize::from(old != score),
            }
        }
    }
    let increments = options.contains(AddOptions::INCR);
    if added + moved > 0 {
        cx.db.changed(key, EventClass::ZSET, if increments { "zincr" } else { "zadd" });
    }
    match increments {
        true => super::write_score(cx.out, last_score),
        false => cx.out.integer(added + if options.contains(AddOptions::CH) { moved } else { 0 }),
    }
    Ok(())
}
