//! Seeded random operations on each type, beside a plain model of it.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

type Bytes = Vec<u8>;

/// Runs `test` with each seed. Odd seeds allow long strings, which end a packed layout early.
fn for_each_seed(test: impl Fn(&mut Rng, &dyn Fn(&mut Rng) -> Bytes)) {
    let seeds = std::env::var("SLOTWISE_SEEDS").map_or(8, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let spread = [40, 40, 2000, 2000][seed as usize % 4];
        let only_integers = seed % 8 == 6;
        test(&mut Rng::with_seed(seed), &move |rng| {
            let number = rng.i64(-spread..spread);
            match rng.usize(..if only_integers { 50 } else { 100 }) {
                0 => (i64::MIN >> rng.u32(..64)).to_string().into(),
                1 => (i64::MAX >> rng.u32(..64)).to_string().into(),
                2..50 => number.to_string().into(),
                50 if seed % 2 == 1 => vec![b'x'; [65, 127, 128, 300, 9000][rng.usize(..5)]],
                51 => ["", "-0", "007", "+1", "9223372036854775808"][rng.usize(..5)].into(),
                _ => format!("member:{number}").into(),
            }
        });
    }
}

/// Collections grow for the first half of a run, and shrink for the second.
fn is_growing(rng: &mut Rng, step: usize) -> bool {
    rng.usize(..10) < if step < STEPS / 2 { 8 } else { 2 }
}

const STEPS: usize = 2400;

fn owned<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<Bytes> {
    elements.map(|element| element.to_vec()).collect()
}

fn scan_to_the_end(mut step: impl FnMut(u64) -> u64) {
    let mut cursor = step(0);
    while cursor != 0 {
        cursor = step(cursor);
    }
}

#[test]
fn every_type_fits_in_16_bytes() {
    let sizes = [size_of::<List>(), size_of::<Hash>(), size_of::<Set>(), size_of::<SortedSet>()];
    assert_eq!(sizes, [16; 4]);
    assert_eq!(size_of::<Stream>(), 8);
}

#[test]
fn small_collections_change_layout_at_the_limits_of_redis() {
    let set = |count: usize, prefix| Set::from_iter((0..count).map(|n| format!("{prefix}{n}")));
    assert_eq!([set(512, "").encoding(), set(513, "").encoding()], ["intset", "hashtable"]);
    assert_eq!([set(128, "m").encoding(), set(129, "m").encoding()], ["listpack", "hashtable"]);
    let sorted = |count: usize| SortedSet::from_iter((0..count).map(|n| (n.to_string(), 0.5)));
    assert_eq!([sorted(128).encoding(), sorted(129).encoding()], ["listpack", "skiplist"]);
    let mut hash = Hash::default();
    hash.insert(b"field", &[0; 64]);
    assert_eq!((hash.encoding(), hash.memory_usage()), ("listpack", 80));
    hash.insert(b"field", &[0; 65]);
    assert_eq!(hash.encoding(), "hashtable");
    let mut list = List::from_iter(["x"; 129]);
    assert_eq!(list.encoding(), "quicklist");
    list.remove_range(0..65);
    assert_eq!(list.encoding(), "listpack");
}

#[test]
fn a_list_behaves_as_a_vector() {
    for_each_seed(|rng, string| {
        let (mut list, mut model) = (List::default(), Vec::<Bytes>::new());
        let mut snapshot = (list.clone(), model.clone());
        for step in 0..STEPS {
            let (element, index) = (string(rng), rng.usize(..=model.len()));
            let end = if rng.bool() { End::Head } else { End::Tail };
            match (is_growing(rng, step), rng.usize(..20)) {
                (true, 0..10) => {
                    list.push(end, &element);
                    model.insert(if end == End::Head { 0 } else { model.len() }, element);
                }
                (true, 10..17) => {
                    list.insert(index, &element);
                    model.insert(index, element);
                }
                (true, _) => {
                    assert_eq!(list.set(index, &element), index < model.len());
                    model.iter_mut().skip(index).take(1).for_each(|old| old.clone_from(&element));
                }
                (false, 0) => {
                    let stop = index + rng.usize(..if step < STEPS / 2 { 4 } else { 300 });
                    list.remove_range(index..stop);
                    model.drain(index..stop.min(model.len()));
                }
                (false, 1..5) => {
                    let limit = rng.usize(1..5);
                    let mut copies =
                        Vec::from_iter((0..model.len()).filter(|&i| model[i] == element));
                    let spared = copies.len().saturating_sub(limit);
                    copies.drain(if end == End::Head {
                        copies.len() - spared..copies.len()
                    } else {
                        0..spared
                    });
                    assert_eq!(list.remove_matching(&element, limit, end), copies.len());
                    copies.into_iter().rev().for_each(|copy| drop(model.remove(copy)));
                }
                (false, _) if end == End::Tail => assert_eq!(list.pop(end), model.pop()),
                (false, _) => assert_eq!(list.pop(end), model.drain(..model.len().min(1)).next()),
            }
            assert_eq!(list.len(), model.len());
            assert_eq!(list.get(index).as_deref(), model.get(index).map(Vec::as_slice));
            if step % 100 == 0 {
                assert_eq!(owned(snapshot.0.iter()), snapshot.1);
                assert!(owned(list.iter_from_end(End::Tail)).iter().eq(model.iter().rev()));
                snapshot = (list.clone(), model.clone());
            }
        }
    });
}

#[test]
fn a_set_behaves_as_a_tree_set() {
    for_each_seed(|rng, string| {
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        let mut snapshot = (set.clone(), model.clone());
        for step in 0..STEPS {
            let member = string(rng);
            assert_eq!(set.contains(&member), model.contains(&member));
            if is_growing(rng, step) {
                assert_eq!(set.insert(&member), model.insert(member));
            } else {
                let member = set.random(rng).filter(|_| rng.bool()).map_or(member, |m| m.to_vec());
                assert_eq!(set.remove(&member), model.remove(&member));
            }
            assert_eq!(set.len(), model.len());
            if step % 100 == 0 {
                assert_eq!(BTreeSet::from_iter(owned(snapshot.0.iter())), snapshot.1);
                let mut scanned = BTreeSet::new();
                scan_to_the_end(|cursor| set.scan(cursor, |m| assert!(scanned.insert(m.to_vec()))));
                assert_eq!(scanned, model);
                snapshot = (set.clone(), model.clone());
            }
        }
    });
}

#[test]
fn a_hash_behaves_as_a_tree_map() {
    for_each_seed(|rng, string| {
        let (mut hash, mut model) = (Hash::default(), BTreeMap::<Bytes, Bytes>::new());
        for step in 0..STEPS {
            let (field, value) = (string(rng), string(rng));
            assert_eq!(hash.get(&field).as_deref(), model.get(&field).map(Vec::as_slice));
            if is_growing(rng, step) {
                assert_eq!(hash.insert(&field, &value), model.insert(field, value).is_none());
            } else {
                let field = hash.random(rng).filter(|_| rng.bool()).map_or(field, |p| p.0.to_vec());
                assert_eq!(hash.remove(&field), model.remove(&field).is_some());
            }
            assert_eq!(hash.len(), model.len());
            if step % 100 == 0 {
                let mut scanned = BTreeMap::new();
                scan_to_the_end(|cursor| {
                    hash.scan(cursor, |(f, v)| drop(scanned.insert(f.to_vec(), v.to_vec())))
                });
                assert_eq!(scanned, model);
            }
        }
    });
}

fn random_score(rng: &mut Rng) -> f64 {
    match rng.usize(..10) {
        0 => [f64::INFINITY, f64::NEG_INFINITY, 1e300, 9_007_199_254_740_991.0][rng.usize(..4)],
        1 => rng.f64(),
        2 => rng.i64(..) as f64 / 1e3,
        3..6 => f64::from(rng.i32(-5000..5000)) / 1e3,
        _ => rng.i32(-3..3).into(),
    }
}

#[test]
fn a_sorted_set_behaves_as_a_sorted_vector() {
    let entry = |(member, score): (Element, f64)| (score, member.to_vec());
    for_each_seed(|rng, string| {
        let (mut set, mut model) = (SortedSet::default(), Vec::<(f64, Bytes)>::new());
        let mut snapshot = (set.clone(), model.clone());
        for step in 0..STEPS {
            let (member, score) = (string(rng), random_score(rng));
            let rank = model.iter().position(|(_, other)| *other == member);
            assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
            let start = rng.usize(..=model.len());
            let ranks = start..model.len().min(start + rng.usize(..20));
            assert!(
                set.range_rev(ranks.clone())
                    .map(entry)
                    .eq(model[ranks.clone()].iter().rev().cloned())
            );
            assert_eq!(
                set.partition_point(|_, other| other <= score),
                model.partition_point(|(other, _)| *other <= score)
            );
            if is_growing(rng, step) {
                assert_eq!(set.insert(&member, score), rank.map(|rank| model.remove(rank).0));
                let new = (score, member);
                model.insert(model.partition_point(|other| *other < new), new);
            } else if rng.usize(..8) == 0 {
                set.remove_range(ranks.clone());
                assert!(model.drain(ranks).all(|(_, member)| set.score(&member).is_none()));
            } else {
                assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank).0));
            }
            assert_eq!(set.len(), model.len());
            if step % 100 == 0 {
                assert_eq!(Vec::from_iter(snapshot.0.iter().map(entry)), snapshot.1);
                snapshot = (set.clone(), model.clone());
            }
        }
    });
}

#[test]
fn a_stream_behaves_as_a_tree_map() {
    let entry = |entry: StreamEntry| {
        let fields = Vec::from_iter(entry.fields().map(|(f, v)| (f.to_vec(), v.to_vec())));
        assert_eq!(fields.len(), entry.field_count());
        (entry.id, fields)
    };
    for_each_seed(|rng, string| {
        let (mut stream, mut model) = (Stream::default(), BTreeMap::new());
        let limits = BlockLimits { entries: rng.usize(..20), bytes: 400 };
        for step in 0..STEPS {
            let last = stream.log().history().last_id;
            let mut near =
                || StreamId { ms: last.ms.saturating_sub(rng.u64(..60)), seq: rng.u64(..3) };
            let (low, high) = (near(), near());
            let expected = Vec::from_iter(
                model.range(low..).map(|(id, f)| (*id, Vec::clone(f))).take_while(|e| e.0 <= high),
            );
            assert_eq!(Vec::from_iter(stream.log().range(low..=high).map(entry)), expected);
            assert!(stream.log().range_rev(low..=high).map(entry).eq(expected.into_iter().rev()));
            let log = stream.log_mut();
            if is_growing(rng, step) {
                let next_ms = StreamId { ms: last.ms + 1, seq: 0 };
                let id = if rng.bool() { next_ms } else { last.successor().unwrap() };
                let fields =
                    Vec::from_iter((0..rng.u8(1..3)).map(|name| (vec![name], string(rng))));
                let borrowed = fields.iter().map(|(name, value)| (&name[..], &value[..]));
                assert_eq!(log.append(last, borrowed.clone(), limits), Err(IdNotIncreasing));
                log.append(id, borrowed, limits).unwrap();
                model.insert(id, fields);
            } else if rng.usize(..20) > 0 {
                assert_eq!(log.remove(low), model.remove(&low).is_some());
            } else {
                let max_len = rng.usize(..=model.len());
                let (trim, excess) = match rng.bool() {
                    true => (Trim::MaxLen(max_len), model.len() - max_len),
                    false => (Trim::MinId(low), model.range(..low).count()),
                };
                let roughly = log.trim(trim, TrimPrecision::Approximate { limit: 30 });
                assert!(roughly <= excess.min(30));
                assert_eq!(log.trim(trim, TrimPrecision::Exact), excess - roughly);
                (0..excess).for_each(|_| drop(model.pop_first()));
            }
            assert_eq!(stream.len(), model.len());
        }
        assert_eq!(BTreeMap::from_iter(stream.log().iter().map(entry)), model);
    });
}

#[test]
fn entries_are_found_after_the_last_id_is_lowered() {
    let id = |ms| StreamId { ms, seq: 0 };
    let mut log = StreamLog::default();
    let append = |log: &mut StreamLog, ms| {
        let limits = BlockLimits { entries: 2, bytes: 0 };
        log.append(id(ms), [(&b"f"[..], &b"v"[..])].into_iter(), limits).unwrap();
    };
    append(&mut log, 1);
    append(&mut log, 9);
    log.remove(id(9));
    assert_eq!(log.set_history(History::default()), Err(IdNotIncreasing));
    log.set_history(History { last_id: id(1), ..History::default() }).unwrap();
    append(&mut log, 5);
    assert!(log.remove(id(5)));
}

#[test]
fn a_pending_entry_has_one_owner() {
    let (id, mut group) = (StreamId { ms: 1, seq: 0 }, Group::new(StreamId::MIN, None));
    assert!(!group.assign(id, b"a", 0, 1));
    assert!(group.add_consumer(b"a", 0, None) && group.add_consumer(b"b", 0, None));
    assert!(group.assign(id, b"a", 0, 1) && group.assign(id, b"b", 5, 2));
    assert_eq!(group.remove_consumer(b"a"), Some(0));
    assert_eq!(group.pending().get(&id).unwrap().deliveries, 2);
    assert_eq!(group.remove_consumer(b"b"), Some(1));
    assert!(!group.acknowledge(id));
}
