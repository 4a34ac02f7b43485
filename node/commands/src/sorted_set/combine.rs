//! Unions, intersections and differences of sorted sets.

use std::cmp::Ordering;

use slotwise_engine::prelude::*;
use slotwise_engine::{Db, IncrementalReservation};
use slotwise_resp::parse_double;
use slotwise_runtime::collections::HashMap;
use slotwise_store::types::{Element, SortedSet};

use crate::collection::algebra::{self, Operand};
use crate::collection::{self, members};

type ScoredMembers<'a> = Vec<(Element<'a>, f64)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum SetOperation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(word: &[u8]) -> Result<Self, Error> {
        match word {
            _ if word.is("sum") => Ok(Self::Sum),
            _ if word.is("min") => Ok(Self::Min),
            _ if word.is("max") => Ok(Self::Max),
            _ => Err(Error::SYNTAX),
        }
    }

    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => or_zero(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

/// Infinity times zero, and infinity less infinity, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// Reads the keys that `args` counts and lists, and returns the options after them.
fn operands<'db, 'a>(
    db: &'db mut Db,
    command: &CommandSpec,
    args: Args<'a>,
) -> Result<(Vec<Operand<'db>>, Args<'a>), Error> {
    let count @ 1.. = parse::integer(args[0])? else {
        let name = command.name;
        return Err(Error::new(format_args!(
            "at least 1 input key is needed for '{name}' command"
        )));
    };
    let (keys, options) = args[1..].split_at_checked(count as usize).ok_or(Error::SYNTAX)?;
    let operands = db.get_many(keys).into_iter().map(Operand::of_either_type);
    Ok((operands.collect::<Result<_, _>>()?, options))
}

/// The result in order, and whether `WITHSCORES` was given.
fn combine<'db>(
    db: &'db mut Db,
    command: &CommandSpec,
    args: Args,
    operation: SetOperation,
    reserved: &mut IncrementalReservation,
) -> Result<(ScoredMembers<'db>, bool), Error> {
    let (operands, mut options) = operands(db, command, args)?;
    let mut weighted: Vec<_> = operands.iter().map(|&operand| (operand, 1.0)).collect();
    let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
    while let [name, rest @ ..] = options {
        options = match rest {
            _ if name.is("withscores") && !command.flags.contains(Flags::WRITE) => {
                with_scores = true;
                rest
            }
            _ if operation == SetOperation::Difference => return Err(Error::SYNTAX),
            _ if name.is("weights") && rest.len() >= weighted.len() => {
                for ((_, weight), arg) in weighted.iter_mut().zip(rest) {
                    *weight =
                        parse_double(arg).ok_or(Error::fixed("ERR weight value is not a float"))?;
                }
                &rest[weighted.len()..]
            }
            [word, rest @ ..] if name.is("aggregate") => {
                aggregate = Aggregate::parse(word)?;
                rest
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    // Redis adds scores in this order, and the order decides how their sum rounds.
    weighted.sort_by_key(|(operand, _)| operand.len());
    let mut result = match operation {
        SetOperation::Union => union(&weighted, aggregate, reserved)?,
        SetOperation::Intersection => reserved.collect(intersection(&weighted, aggregate))?,
        SetOperation::Difference => {
            let members = algebra::difference(&operands, reserved);
            reserved.collect(members)?
        }
    };
    result.sort_unstable_by(|(a, a_score), (b, b_score)| {
        a_score.partial_cmp(b_score).unwrap_or(Ordering::Equal).then_with(|| a[..].cmp(b))
    });
    Ok((result, with_scores))
}

fn union<'a>(
    weighted: &[(Operand<'a>, f64)],
    aggregate: Aggregate,
    reserved: &mut IncrementalReservation,
) -> Result<ScoredMembers<'a>, Error> {
    let table_size = collection::table_size::<(Element, f64)>;
    let largest = weighted.last().map_or(0, |(last, _)| last.len());
    reserved.add(table_size(largest))?;
    let mut totals = HashMap::with_capacity_and_hasher(largest, Default::default());
    for (operand, weight) in weighted {
        for (member, score) in operand.iter() {
            if totals.len() == totals.capacity() {
                reserved.add(table_size(2 * totals.len()))?;
                totals.reserve(1);
            }
            let score = or_zero(score * weight);
            let total = totals.entry(member);
            total.and_modify(|total| *total = aggregate.apply(*total, score)).or_insert(score);
        }
    }
    reserved.collect(totals.into_iter())
}

fn intersection<'a>(
    weighted: &[(Operand<'a>, f64)],
    aggregate: Aggregate,
) -> impl Iterator<Item = (Element<'a>, f64)> {
    let ((smallest, weight), others) = (weighted[0], &weighted[1..]);
    let in_all = move |(member, score): (Element<'a>, f64)| {
        let total = others.iter().try_fold(or_zero(score * weight), |total, (other, weight)| {
            Some(aggregate.apply(total, other.score(&member)? * weight))
        });
        Some((member, total?))
    };
    smallest.iter().filter_map(in_all)
}

fn reply(cx: &mut Context, args: Args, operation: SetOperation) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let (result, with_scores) = combine(cx.db, cx.command, &args[1..], operation, &mut reserved)?;
    members::write_all(cx.out, result.len(), result.into_iter(), with_scores);
    Ok(())
}

fn store(cx: &mut Context, args: Args, operation: SetOperation) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let (result, _) = combine(cx.db, cx.command, &args[2..], operation, &mut reserved)?;
    reserved.expect(result.len() * SortedSet::MEMBER_OVERHEAD)?;
    let set = collection::build_sorted_set(&mut reserved, result.into_iter())?;
    super::store(cx, args[1], set, cx.command.name.as_str())
}

pub fn zunion(cx: &mut Context, args: Args) -> Outcome {
    reply(cx, args, SetOperation::Union)
}

pub fn zinter(cx: &mut Context, args: Args) -> Outcome {
    reply(cx, args, SetOperation::Intersection)
}

pub fn zdiff(cx: &mut Context, args: Args) -> Outcome {
    reply(cx, args, SetOperation::Difference)
}

pub fn zunionstore(cx: &mut Context, args: Args) -> Outcome {
    store(cx, args, SetOperation::Union)
}

pub fn zinterstore(cx: &mut Context, args: Args) -> Outcome {
    store(cx, args, SetOperation::Intersection)
}

pub fn zdiffstore(cx: &mut Context, args: Args) -> Outcome {
    store(cx, args, SetOperation::Difference)
}

pub fn zintercard(cx: &mut Context, args: Args) -> Outcome {
    let (operands, options) = operands(cx.db, cx.command, &args[1..])?;
    let limit = collection::cardinality_limit(options)?;
    cx.out.integer(algebra::intersection(operands).take(limit).count());
    Ok(())
}
