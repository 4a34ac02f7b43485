//! Scans and random picks, which hashes, sets and sorted sets all have.

use fastrand::Rng;
use slotwise_engine::IncrementalReservation;
use slotwise_engine::parse::Scan;
use slotwise_engine::prelude::*;
use slotwise_resp::DoubleText;
use slotwise_runtime::collections::HashSet;
use slotwise_store::Collection;
use slotwise_store::types::{Element, Hash, Set, SortedSet};

/// Up to this length a collection may be packed, where each pick is a walk.
const SMALL: usize = 512;

#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub name: Element<'a>,
    detail: Detail<'a>,
}

#[derive(Clone, Copy)]
enum Detail<'a> {
    None,
    Value(Element<'a>),
    Score(f64),
}

impl<'a> From<Element<'a>> for Member<'a> {
    fn from(name: Element<'a>) -> Self {
        Self { name, detail: Detail::None }
    }
}

impl<'a> From<(Element<'a>, Element<'a>)> for Member<'a> {
    fn from((name, value): (Element<'a>, Element<'a>)) -> Self {
        Self { name, detail: Detail::Value(value) }
    }
}

impl<'a> From<(Element<'a>, f64)> for Member<'a> {
    fn from((name, score): (Element<'a>, f64)) -> Self {
        Self { name, detail: Detail::Score(score) }
    }
}

/// Writes an array of `len` members. With their details they are pairs in RESP3, and flat in RESP2.
pub fn write_all<'a>(
    out: &mut Reply,
    len: usize,
    members: impl Iterator<Item: Into<Member<'a>>>,
    with_details: bool,
) {
    out.array(if with_details && !out.is_resp3() { 2 * len } else { len });
    members.for_each(|member| member.into().write(out, with_details));
}

impl Member<'_> {
    fn write(self, out: &mut Reply, with_detail: bool) {
        if with_detail && out.is_resp3() {
            out.array(2);
        }
        out.bulk(self.name);
        match self.detail {
            Detail::Value(value) if with_detail => out.bulk(value),
            Detail::Score(score) if with_detail => out.double(score),
            _ => {}
        }
    }
}

pub trait Members: Collection {
    /// The option that asks for each member's value or score too.
    const WITH_DETAILS: Option<&str>;
    fn count(&self) -> usize;
    fn members(&self) -> impl Iterator<Item = Member<'_>>;
    fn pick(&self, rng: &mut Rng) -> Option<Member<'_>>;
    fn scan_step<'a>(&'a self, cursor: u64, visit: impl FnMut(Member<'a>)) -> u64;
}

macro_rules! members {
    ($type:ty, $with_details:expr) => {
        impl Members for $type {
            const WITH_DETAILS: Option<&str> = $with_details;

            fn count(&self) -> usize {
                self.len()
            }

            fn members(&self) -> impl Iterator<Item = Member<'_>> {
                self.iter().map(Member::from)
            }

            fn pick(&self, rng: &mut Rng) -> Option<Member<'_>> {
                self.random(rng).map(Member::from)
            }

            fn scan_step<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Member<'a>)) -> u64 {
                self.scan(cursor, |member| visit(member.into()))
            }
        }
    };
}

members!(Set, None);
members!(Hash, Some("withvalues"));
members!(SortedSet, Some("withscores"));

/// `HLEN`, `SCARD` and `ZCARD`.
pub fn count<T: Members>(cx: &mut Context, args: Args) -> Outcome {
    cx.out.integer(cx.db.read::<T>(args[1])?.map_or(0, T::count));
    Ok(())
}

/// `HSCAN`, `SSCAN` and `ZSCAN`.
pub fn scan<T: Members>(cx: &mut Context, args: Args) -> Outcome {
    let mut cursor = Scan::cursor(args[2])?;
    let (mut found, mut reserved) = (Vec::new(), cx.reserver().incremental());
    if let Some(collection) = cx.db.read::<T>(args[1])? {
        let (scan, mut visited) = (Scan::new(cursor, &args[3..], false)?, 0);
        loop {
            let listed = found.len();
            cursor = collection.scan_step(cursor, |member| {
                visited += 1;
                found.extend(scan.matches(&member.name).then_some(member));
            });
            reserved.add(size_of_val(&found[listed..]))?;
            if cursor == 0 || visited >= scan.count {
                break;
            }
        }
    } else {
        cursor = 0;
    }
    cx.out.array(2);
    cx.out.bulk_integer(cursor);
    cx.out.array(found.len() * if T::WITH_DETAILS.is_some() { 2 } else { 1 });
    for member in found {
        cx.out.bulk(member.name);
        match member.detail {
            Detail::None => {}
            Detail::Value(value) => cx.out.bulk(value),
            Detail::Score(score) => cx.out.bulk(&*DoubleText::new(score)),
        }
    }
    Ok(())
}

/// `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`.
pub fn random<T: Members>(cx: &mut Context, args: Args) -> Outcome {
    let mut rng = Rng::new();
    let Some(count) = args.get(2) else {
        let member = cx.db.read::<T>(args[1])?.and_then(|collection| collection.pick(&mut rng));
        cx.out.bulk_or_null(member.map(|member| member.name));
        return Ok(());
    };
    let count = parse::integer_in(count, -i64::MAX..=i64::MAX)?;
    let with_details = match (&args[3..], T::WITH_DETAILS) {
        ([], _) => false,
        ([option], Some(word)) if option.is(word) => true,
        _ => return Err(Error::SYNTAX),
    };
    let len = count.unsigned_abs() as usize;
    if with_details && len > i64::MAX as usize / 2 {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let mut reserved = cx.reserver().incremental();
    match cx.db.read::<T>(args[1])? {
        None => cx.out.array(0),
        Some(collection) if count >= 0 && len >= collection.count() => {
            write_all(cx.out, collection.count(), collection.members(), with_details);
        }
        Some(collection) if count >= 0 => {
            let picked = pick_distinct(collection, len, &mut rng, &mut reserved)?;
            write_all(cx.out, picked.len(), picked.into_iter(), with_details);
        }
        Some(collection) => {
            let max_size = cx.config.proto_max_bulk_len;
            write_repeats(cx.out, collection, len, with_details, max_size, &mut reserved)?;
        }
    }
    Ok(())
}

/// Picks that may repeat. No data bounds the size of this reply, so `max_size` does.
fn write_repeats<T: Members>(
    out: &mut Reply,
    collection: &T,
    len: usize,
    with_details: bool,
    max_size: usize,
    reserved: &mut IncrementalReservation,
) -> Outcome {
    const SMALLEST_BULK: usize = b"$0\r\n\r\n".len();
    const TOO_LARGE: Error =
        Error::fixed("ERR value is out of range, the reply would exceed proto-max-bulk-len");
    if len > max_size / SMALLEST_BULK {
        return Err(TOO_LARGE);
    }
    reserved.expect(len * SMALLEST_BULK)?;
    let (mut rng, end) = (Rng::new(), out.len().saturating_add(max_size));
    let unpacked: Vec<_> =
        if collection.count() <= SMALL { collection.members().collect() } else { Vec::new() };
    write_all(out, len, std::iter::empty::<Member>(), with_details);
    let pick = || rng.choice(&unpacked).copied().or_else(|| collection.pick(&mut rng));
    for member in std::iter::from_fn(pick).take(len) {
        let written = out.len();
        member.write(out, with_details);
        if out.len() > end {
            return Err(TOO_LARGE);
        }
        reserved.add(out.len() - written)?;
    }
    Ok(())
}

/// `count` different members, in random order. The collection must have more.
pub fn pick_distinct<'a, T: Members>(
    collection: &'a T,
    count: usize,
    rng: &mut Rng,
    reserved: &mut IncrementalReservation,
) -> Result<Vec<Member<'a>>, Error> {
    let len = collection.count();
    reserved.add(count * size_of::<Member>())?;
    let mut picked = Vec::with_capacity(count);
    // Picking until enough differ is quick only while repeats are rare.
    if count <= 1 || (len > SMALL && count < len / 3) {
        reserved.add(super::table_size::<Element>(count))?;
        let mut seen = HashSet::with_capacity_and_hasher(count, Default::default());
        let picks = std::iter::from_fn(|| collection.pick(rng));
        picked.extend(picks.filter(|member| seen.insert(member.name)).take(count));
        return Ok(picked);
    }
    for (index, member) in collection.members().enumerate() {
        if rng.usize(..len - index) < count - picked.len() {
            picked.push(member);
        }
    }
    rng.shuffle(&mut picked);
    Ok(picked)
}
