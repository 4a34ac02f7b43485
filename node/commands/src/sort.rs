//! `SORT` and `SORT_RO`.

use std::cmp::Ordering;
use std::ops::Range;

use slotwise_engine::prelude::*;
use slotwise_engine::{Db, Engine, IncrementalReservation, Nesting};
use slotwise_resp::parse_double;
use slotwise_store::ValueRef;
use slotwise_store::types::{Element, End, List};

use super::collection;

const TYPES: &[Categories] =
    &[Categories::SET, Categories::SORTEDSET, Categories::LIST, Categories::DANGEROUS];

/// About what a value takes in the reply, or in the stored list, besides its bytes.
const VALUE_OVERHEAD: usize = 8;

pub const COMMANDS: Family = Family {
    group: "generic",
    categories: Categories::empty(),
    commands: &[
        Command::new(
            "sort",
            -2,
            sort,
            "Sorts a list, set or sorted set, and may store the result.",
        )
        .flags(&[Flags::GROWS])
        .acl(TYPES)
        .keys(&[
            KeySpec::at(1, KeyFlags::READS),
            KeySpec::unknown(KeyFlags::READS),
            KeySpec::unknown(KeyFlags::OVERWRITES),
        ])
        .find_keys(find_keys)
        .find_flags(find_flags),
        Command::new("sort_ro", -2, sort, "Sorts a list, set or sorted set.")
            .flags(&[Flags::READONLY])
            .acl(TYPES)
            .keys(&[KeySpec::at(1, KeyFlags::READS), KeySpec::unknown(KeyFlags::READS)])
            .find_keys(|_, found| found(1, KeyFlags::READS))
            .find_flags(find_flags),
    ],
};

/// The position of each option, and its name with its values.
fn options<'a>(args: Args<'a>) -> impl Iterator<Item = (usize, Args<'a>)> {
    let mut at = 2;
    std::iter::from_fn(move || {
        let words = match *args.get(at)? {
            name if name.is("limit") => 3,
            name if name.is("by") || name.is("get") || name.is("store") => 2,
            _ => 1,
        };
        at += words;
        Some((at - words, &args[at - words..at.min(args.len())]))
    })
}

fn find_keys(args: Args, found: &mut dyn FnMut(usize, KeyFlags)) {
    found(1, KeyFlags::READS);
    let stores =
        options(args).filter(|(_, option)| matches!(option, [name, _] if name.is("store")));
    stores.last().into_iter().for_each(|(at, _)| found(at + 1, KeyFlags::OVERWRITES));
}

/// Patterns name keys of any slot. A cluster refuses them.
fn find_flags(engine: &Engine, args: Args, declared: Flags) -> Flags {
    let has_pattern =
        options(args).any(|(_, option)| matches!(option, [_, p] if p.contains(&b'*')));
    if has_pattern && !engine.config.load().cluster_enabled {
        declared | Flags::WIDE | Flags::WAITS_LOCKED
    } else {
        declared
    }
}

#[derive(Default)]
struct SortOptions<'a> {
    is_descending: bool,
    is_alphabetic: bool,
    keeps_order: bool,
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
    offset: usize,
    limit: Option<usize>,
    destination: Option<&'a [u8]>,
}

impl<'a> SortOptions<'a> {
    fn parse(cx: &Context, args: Args<'a>) -> Result<Self, Error> {
        let mut request = Self::default();
        for (_, option) in options(args) {
            match *option {
                [name] if name.is("asc") || name.is("desc") => {
                    request.is_descending = name.is("desc")
                }
                [name] if name.is("alpha") => request.is_alphabetic = true,
                [_limit, offset, count] => {
                    request.offset = parse::integer(offset)?.max(0) as usize;
                    request.limit = usize::try_from(parse::integer(count)?).ok();
                }
                [name, key] if name.is("store") && cx.command.flags.contains(Flags::WRITE) => {
                    request.destination = Some(key);
                }
                [name, pattern] if name.is("by") && pattern.contains(&b'*') => {
                    check_patterns_allowed(cx, args, "BY")?;
                    request.by = Some(pattern);
                }
                [name, _] if name.is("by") => request.keeps_order = true,
                [name, pattern] if name.is("get") => {
                    check_patterns_allowed(cx, args, "GET")?;
                    request.gets.push(pattern);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        start..self.limit.map_or(len, |limit| start.saturating_add(limit).min(len))
    }
}

fn check_patterns_allowed(cx: &Context, args: Args, option: &str) -> Outcome {
    let reason = match cx.client.identity.user() {
        _ if cx.config.cluster_enabled => "in Cluster mode",
        Some(user) if !user.may_read_any_key_in(cx.command, args) => {
            "due to insufficient ACL permissions"
        }
        _ => return Ok(()),
    };
    Err(Error::new(format_args!("{option} option of SORT denied {reason}.")))
}

fn sort(cx: &mut Context, args: Args) -> Outcome {
    let mut request = SortOptions::parse(cx, args)?;
    let mut reserved = cx.reserver().incremental();
    let value = cx.db.get(args[1]).map(|entry| entry.value());
    let is_set = matches!(value, Some(ValueRef::Set(_)));
    // A set's own order differs between replicas, so it must not decide what is written.
    let is_repeated = request.destination.is_some() || cx.nesting == Nesting::Script;
    if is_set && request.keeps_order && is_repeated {
        (request.keeps_order, request.is_alphabetic, request.by) = (false, true, None);
    }
    let mut elements = read_elements(value, &request, &mut reserved)?;
    if !request.keeps_order {
        if is_set && request.by.is_some() && request.is_alphabetic {
            elements.sort_unstable();
        }
        elements = sorted(cx.db, elements, &request, &mut reserved)?;
    }
    let gets = if request.gets.is_empty() { &[&b"#"[..]] } else { &request.gets[..] };
    let mut stored = List::default();
    if request.destination.is_none() {
        cx.out.array(elements.len() * gets.len());
    }
    for element in &elements {
        for pattern in gets {
            let value = look_up(cx.db, pattern, element);
            reserved.add(value.map_or(0, |value| value.len()) + VALUE_OVERHEAD)?;
            match request.destination {
                Some(_) => stored.push(End::Tail, value.as_deref().unwrap_or_default()),
                None => cx.out.bulk_or_null(value),
            }
        }
    }
    let Some(destination) = request.destination else { return Ok(()) };
    let len = stored.len();
    collection::store(cx, destination, (stored, len), EventClass::LIST, "sortstore")
}

/// Every element; or, if they keep their order, only those that were asked for.
fn read_elements(
    value: Option<ValueRef>,
    request: &SortOptions,
    reserved: &mut IncrementalReservation,
) -> Result<Vec<Vec<u8>>, Error> {
    let Some(value) = value else { return Ok(Vec::new()) };
    let len = value.members();
    let wanted = if request.keeps_order { request.window(len) } else { 0..len };
    let is_reversed = request.keeps_order && request.is_descending;
    let (count, name) = (wanted.len(), |(member, _)| member);
    let elements: &mut dyn Iterator<Item = Element> = match value {
        ValueRef::List(list) => {
            let end = if is_reversed { End::Tail } else { End::Head };
            &mut list.iter_from_end(end).skip(wanted.start)
        }
        ValueRef::Set(set) => &mut set.iter().skip(wanted.start),
        ValueRef::SortedSet(set) if is_reversed => {
            &mut set.range_rev(len - wanted.end..len - wanted.start).map(name)
        }
        ValueRef::SortedSet(set) => &mut set.range(wanted).map(name),
        _ => return Err(Error::WRONG_TYPE),
    };
    let sorting = if request.keeps_order { 0 } else { size_of::<Weighted>() };
    reserved.expect(count * (size_of::<Vec<u8>>() + sorting))?;
    elements.take(count).map(|element| copy_of(&element, reserved)).collect()
}

fn copy_of(bytes: &[u8], reserved: &mut IncrementalReservation) -> Result<Vec<u8>, Error> {
    reserved.add(size_of::<Vec<u8>>() + bytes.len().next_multiple_of(8))?;
    Ok(bytes.to_vec())
}

/// An element between its weight and its first position.
type Weighted = (Weight, Vec<u8>, usize);

/// What an element is sorted by.
#[derive(PartialEq, PartialOrd)]
enum Weight {
    Number(f64),
    /// A missing value comes first, and ties keep their order.
    Text(Option<Vec<u8>>),
    Itself,
}

/// A value that is empty or missing weighs zero.
fn parse_weight(text: &[u8]) -> Result<f64, Error> {
    let weight = if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) };
    weight.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))
}

/// The elements that were asked for, in order.
fn sorted(
    db: &mut Db,
    elements: Vec<Vec<u8>>,
    request: &SortOptions,
    reserved: &mut IncrementalReservation,
) -> Result<Vec<Vec<u8>>, Error> {
    let window = request.window(elements.len());
    let mut weighted = Vec::with_capacity(elements.len());
    for (position, element) in elements.into_iter().enumerate() {
        let value = look_up(db, request.by.unwrap_or(b"#"), &element);
        let weight = match request.by {
            None if request.is_alphabetic => Weight::Itself,
            Some(_) if request.is_alphabetic => {
                Weight::Text(value.map(|value| copy_of(&value, reserved)).transpose()?)
            }
            _ => Weight::Number(parse_weight(value.as_deref().unwrap_or_default())?),
        };
        reserved.add(size_of::<Weighted>())?;
        weighted.push((weight, element, position));
    }
    let compare = |a: &Weighted, b: &Weighted| {
        let mut order = a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal);
        if !matches!(a.0, Weight::Text(_)) {
            order = order.then_with(|| a.1.cmp(&b.1));
        }
        if request.is_descending { order.reverse() } else { order }.then(a.2.cmp(&b.2))
    };
    if window.end < weighted.len() {
        weighted.select_nth_unstable_by(window.end, compare);
        weighted.truncate(window.end);
    }
    weighted.sort_unstable_by(compare);
    reserved.collect(weighted.drain(window).map(|(_, element, _)| element))
}

/// `#` is the element. Otherwise the element replaces the first `*`, to name a string, or with
/// `->field` after it a hash's field.
fn look_up<'a>(db: &'a mut Db, pattern: &[u8], element: &'a [u8]) -> Option<Element<'a>> {
    if pattern == b"#" {
        return Some(element.into());
    }
    let star = memchr::memchr(b'*', pattern)?;
    let (prefix, suffix) = (&pattern[..star], &pattern[star + 1..]);
    let (suffix, field) = match memchr::memmem::find(suffix, b"->") {
        Some(arrow) if arrow + 2 < suffix.len() => (&suffix[..arrow], Some(&suffix[arrow + 2..])),
        _ => (suffix, None),
    };
    match (db.get(&[prefix, element, suffix].concat())?.value(), field) {
        (ValueRef::String(bytes), None) => Some(bytes.into()),
        (ValueRef::Hash(hash), Some(field)) => hash.get(field),
        _ => None,
    }
}
