//! Ranges by rank, by score and by name. Each is first turned into ranks.

use std::ops::Range;

use slotwise_engine::prelude::*;
use slotwise_store::types::SortedSet;

use crate::collection::{self, index_range, members};

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

/// A place between members: just before a value, or just after it.
#[derive(Clone, Copy)]
enum RangeEdge<'a> {
    Start,
    End,
    Score { score: f64, is_after: bool },
    Name { name: &'a [u8], is_after: bool },
}

impl<'a> RangeEdge<'a> {
    fn at_score(arg: &[u8], is_upper: bool) -> Result<Self, Error> {
        let (text, is_exclusive) = arg.strip_prefix(b"(").map_or((arg, false), |rest| (rest, true));
        let score = lenient_double(text).ok_or(Error::fixed("ERR min or max is not a float"))?;
        Ok(Self::Score { score, is_after: is_upper != is_exclusive })
    }

    fn at_name(arg: &'a [u8], is_upper: bool) -> Result<Self, Error> {
        match arg {
            b"-" => Ok(Self::Start),
            b"+" => Ok(Self::End),
            [b'[', name @ ..] => Ok(Self::Name { name, is_after: is_upper }),
            [b'(', name @ ..] => Ok(Self::Name { name, is_after: !is_upper }),
            _ => Err(Error::fixed("ERR min or max not valid string range item")),
        }
    }

    /// How many members lie before the cut.
    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Self::Start => 0,
            Self::End => set.len(),
            Self::Score { score, is_after } => {
                set.partition_point(|_, other| other < score || (is_after && other == score))
            }
            Self::Name { name, is_after } => {
                set.partition_point(|other, _| other < name || (is_after && other == name))
            }
        }
    }
}

/// As C's `strtod` reads it: nothing at all is zero, and too large a number is infinite.
fn lenient_double(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        return Some(0.0);
    }
    str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok().filter(|score: &f64| !score.is_nan())
}

#[derive(Clone, Copy)]
enum RangeBounds<'a> {
    Indexes(i64, i64),
    Between(RangeEdge<'a>, RangeEdge<'a>),
}

impl<'a> RangeBounds<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, Error> {
        Ok(match by {
            By::Rank => Self::Indexes(parse::integer(min)?, parse::integer(max)?),
            By::Score => {
                Self::Between(RangeEdge::at_score(min, false)?, RangeEdge::at_score(max, true)?)
            }
            By::Name => {
                Self::Between(RangeEdge::at_name(min, false)?, RangeEdge::at_name(max, true)?)
            }
        })
    }

    fn ranks(self, set: &SortedSet) -> Range<usize> {
        match self {
            Self::Indexes(start, stop) => index_range(start, stop, set.len()),
            Self::Between(min, max) => {
                let start = min.rank(set);
                start..max.rank(set).max(start)
            }
        }
    }
}

/// The arguments of `ZRANGE` and its older forms.
struct RangeQuery<'a> {
    by: By,
    bounds: RangeBounds<'a>,
    is_reversed: bool,
    with_scores: bool,
    offset: usize,
    limit: usize,
}

impl<'a> RangeQuery<'a> {
    /// `args` starts with the bounds. An older form brings its own kind and direction.
    fn parse(args: Args<'a>, form: Option<(By, bool)>) -> Result<Self, Error> {
        let (mut by, mut is_reversed) = form.unwrap_or((By::Rank, false));
        let (mut with_scores, mut offset, mut limit) = (false, 0, -1);
        let mut options = &args[2..];
        while let [name, rest @ ..] = options {
            options = rest;
            match rest {
                _ if name.is("withscores") => with_scores = true,
                [first, count, rest @ ..] if name.is("limit") => {
                    (offset, limit, options) =
                        (parse::integer(first)?, parse::integer(count)?, rest);
                }
                _ if form.is_some() => return Err(Error::SYNTAX),
                _ if name.is("rev") && !is_reversed => is_reversed = true,
                _ if name.is("byscore") && by == By::Rank => by = By::Score,
                _ if name.is("bylex") && by == By::Rank => by = By::Name,
                _ => return Err(Error::SYNTAX),
            }
        }
        if by == By::Rank && limit != -1 {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Error::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let (min, max) = if is_reversed && by != By::Rank { (1, 0) } else { (0, 1) };
        let bounds = RangeBounds::parse(by, args[min], args[max])?;
        // A negative offset skips everything, and a negative count is no limit.
        let [offset, limit] = [offset, limit].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        Ok(Self { by, bounds, is_reversed, with_scores, offset, limit })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let (within, wanted) = match self.by {
            By::Rank => (0..set.len(), self.bounds.ranks(set)),
            By::Score | By::Name => {
                let within = self.bounds.ranks(set);
                let skipped = self.offset.min(within.len());
                let wanted = skipped..skipped.saturating_add(self.limit).min(within.len());
                (within, wanted)
            }
        };
        match self.is_reversed {
            false => within.start + wanted.start..within.start + wanted.end,
            true => within.end - wanted.end..within.end - wanted.start,
        }
    }
}

fn range(cx: &mut Context, args: Args, form: Option<(By, bool)>) -> Outcome {
    let query = RangeQuery::parse(&args[2..], form)?;
    let empty = SortedSet::default();
    let set = cx.db.read::<SortedSet>(args[1])?.unwrap_or(&empty);
    let ranks = query.ranks(set);
    match query.is_reversed {
        false => members::write_all(cx.out, ranks.len(), set.range(ranks), query.with_scores),
        true => members::write_all(cx.out, ranks.len(), set.range_rev(ranks), query.with_scores),
    }
    Ok(())
}

pub fn zrange(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, None)
}

pub fn zrevrange(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, Some((By::Rank, true)))
}

pub fn zrangebyscore(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, Some((By::Score, false)))
}

pub fn zrevrangebyscore(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, Some((By::Score, true)))
}

pub fn zrangebylex(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, Some((By::Name, false)))
}

pub fn zrevrangebylex(cx: &mut Context, args: Args) -> Outcome {
    range(cx, args, Some((By::Name, true)))
}

/// Logs `command` with ranks in place of names. Where scores differ, what a range of names finds
/// depends on the set's layout, which a replica need not share.
fn propagate_by_rank(cx: &mut Context, command: &[&[u8]], ranks: Range<usize>) {
    let (start, stop) = if ranks.is_empty() { (1, 0) } else { (ranks.start, ranks.end - 1) };
    let (start, stop) = (start.to_string(), stop.to_string());
    cx.db.propagate(&[command, &[start.as_bytes(), stop.as_bytes()]].concat());
}

pub fn zrangestore(cx: &mut Context, args: Args) -> Outcome {
    let query = RangeQuery::parse(&args[3..], None)?;
    if query.with_scores {
        return Err(Error::SYNTAX);
    }
    let (empty, mut reserved) = (SortedSet::default(), cx.reserver().incremental());
    let source = cx.db.read::<SortedSet>(args[2])?.unwrap_or(&empty);
    let ranks = query.ranks(source);
    reserved.expect(ranks.len() * SortedSet::MEMBER_OVERHEAD)?;
    let result = collection::build_sorted_set(&mut reserved, source.range(ranks.clone()))?;
    if query.by == By::Name {
        propagate_by_rank(cx, &args[..3], ranks);
    }
    super::store(cx, args[1], result, "zrangestore")
}

fn count(cx: &mut Context, args: Args, by: By) -> Outcome {
    let bounds = RangeBounds::parse(by, args[2], args[3])?;
    cx.out.integer(cx.db.read::<SortedSet>(args[1])?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub fn zcount(cx: &mut Context, args: Args) -> Outcome {
    count(cx, args, By::Score)
}

pub fn zlexcount(cx: &mut Context, args: Args) -> Outcome {
    count(cx, args, By::Name)
}

fn remove(cx: &mut Context, args: Args, by: By) -> Outcome {
    let (key, bounds) = (args[1], RangeBounds::parse(by, args[2], args[3])?);
    let set = cx.db.read_for_write::<SortedSet>(key)?;
    let (ranks, len) = set.map_or((0..0, 0), |set| (bounds.ranks(set), set.len()));
    cx.out.integer(ranks.len());
    if ranks.is_empty() {
        return Ok(());
    }
    if ranks.len() < len {
        cx.db.write_or_create::<SortedSet>(key)?.remove_range(ranks.clone());
    }
    collection::removed(cx, key, ranks.len() == len, EventClass::ZSET, cx.command.name.as_str());
    if by == By::Name {
        propagate_by_rank(cx, &[b"ZREMRANGEBYRANK", key], ranks);
    }
    Ok(())
}

pub fn zremrangebyrank(cx: &mut Context, args: Args) -> Outcome {
    remove(cx, args, By::Rank)
}

pub fn zremrangebyscore(cx: &mut Context, args: Args) -> Outcome {
    remove(cx, args, By::Score)
}

pub fn zremrangebylex(cx: &mut Context, args: Args) -> Outcome {
    remove(cx, args, By::Name)
}
