//! What the commands of lists, hashes, sets and sorted sets do alike.

pub mod algebra;
pub mod members;

use std::ops::Range;

use slotwise_engine::IncrementalReservation;
use slotwise_engine::prelude::*;
use slotwise_memory::Reservation;
use slotwise_store::types::{Element, Set, SortedSet};
use slotwise_store::{Collection, Entry};

/// The indexes that an inclusive `start` and `stop` mean. Negative ones count from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_start = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_start(stop).saturating_add(1).clamp(0, len as i64);
    from_start(start).clamp(0, end) as usize..end as usize
}

/// Room for a collection's copies of these arguments.
#[inline]
pub fn reserve_for(cx: &Context, elements: Args) -> Result<Reservation, Error> {
    cx.reserve(elements.iter().map(|element| element.len() + Set::MEMBER_OVERHEAD).sum())
}

pub fn build_set<'a>(
    reserved: &mut IncrementalReservation,
    members: impl Iterator<Item = Element<'a>>,
) -> Result<Set, Error> {
    members
        .map(|member| reserved.add(member.len() + Set::MEMBER_OVERHEAD).map(|()| member))
        .collect()
}

pub fn build_sorted_set<'a>(
    reserved: &mut IncrementalReservation,
    members: impl Iterator<Item = (Element<'a>, f64)>,
) -> Result<SortedSet, Error> {
    let size = |member: &Element| member.len() + SortedSet::MEMBER_OVERHEAD;
    members.map(|scored| reserved.add(size(&scored.0)).map(|()| scored)).collect()
}

/// The most that a hash table with room for `count` of `T` takes.
pub fn table_size<T>(count: usize) -> usize {
    (count * 8 / 7).next_power_of_two() * (size_of::<T>() + 1)
}

/// Stores a result of `len` members in place of `key`, or removes `key` if there are none, and
/// answers with that length.
pub fn store<T: Collection>(
    cx: &mut Context,
    key: &[u8],
    (result, len): (T, usize),
    class: EventClass,
    event: &str,
) -> Outcome {
    if len > 0 {
        cx.db.put(Entry::new(key, result, None));
        cx.db.changed(key, class, event);
    } else if cx.db.remove(key) {
        cx.db.changed(key, EventClass::GENERIC, "del");
    }
    cx.out.integer(len);
    Ok(())
}

/// Announces that members went. With `is_everything` the caller has left them in place: the key
/// goes whole, so that a large value is freed off this thread.
pub fn removed(cx: &mut Context, key: &[u8], is_everything: bool, class: EventClass, event: &str) {
    if is_everything {
        cx.db.remove(key);
        cx.db.notify(class, event, key);
        cx.db.changed(key, EventClass::GENERIC, "del");
    } else {
        cx.db.changed(key, class, event);
    }
}

/// The arguments of `LMPOP`, `ZMPOP` and their blocking forms, from the count of keys on.
pub struct MultiPop<'a, Side> {
    pub keys: Args<'a>,
    pub side: Side,
    pub count: usize,
}

impl<'a, Side> MultiPop<'a, Side> {
    pub fn parse(args: Args<'a>, side: fn(&[u8]) -> Result<Side, Error>) -> Result<Self, Error> {
        let split = args[1..].split_at_checked(key_count(args[0])?);
        let Some((keys, [word, options @ ..])) = split else { return Err(Error::SYNTAX) };
        let side = side(word)?;
        let count = match options {
            [] => 1,
            [name, count] if name.is("count") => {
                parse::integer_or(count, 1..=i64::MAX, "count should be greater than 0")?
            }
            _ => return Err(Error::SYNTAX),
        };
        Ok(Self { keys, side, count: count as usize })
    }
}

pub fn key_count(arg: &[u8]) -> Result<usize, Error> {
    Ok(parse::integer_or(arg, 1..=i64::MAX, "numkeys should be greater than 0")? as usize)
}

/// The `LIMIT` options of `SINTERCARD` and `ZINTERCARD`.
pub fn cardinality_limit(options: Args) -> Result<usize, Error> {
    options.chunks(2).try_fold(usize::MAX, |_, option| match option {
        [name, limit] if name.is("limit") => {
            let limit = parse::integer_or(limit, 0..=i64::MAX, "LIMIT can't be negative")?;
            Ok(if limit == 0 { usize::MAX } else { limit as usize })
        }
        _ => Err(Error::SYNTAX),
    })
}

/// The first of `keys` that exists.
pub fn first_existing<'a, T: Collection>(
    cx: &mut Context,
    keys: Args<'a>,
) -> Result<Option<&'a [u8]>, Error> {
    for key in keys {
        if cx.db.read_for_write::<T>(key)?.is_some() {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indexes_are_clamped_to_the_collection() {
        assert_eq!(index_range(0, -1, 5), 0..5);
        assert_eq!(index_range(i64::MIN, i64::MAX, 5), 0..5);
        assert_eq!(index_range(-2, 3, 5), 3..4);
        for (start, stop) in [(3, 2), (5, 9), (0, -6), (i64::MAX, i64::MIN)] {
            assert!(index_range(start, stop, 5).is_empty());
        }
    }
}
