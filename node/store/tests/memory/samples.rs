//! Values of every type, writes to them, and a digest of their contents.

use std::hash::{DefaultHasher, Hash as _, Hasher};
use std::sync::Arc;

use slotwise_store::types::{
    BlockLimits, End, Group, Hash, List, Set, SortedSet, Stream, StreamId,
};
use slotwise_store::{Entry, PreImages, SlotTable, Value, ValueRef};

pub const TYPES: [&str; 6] = ["string", "list", "hash", "set", "zset", "stream"];

pub fn sample(type_name: &str, elements: u64) -> Value {
    let mut value = match type_name {
        "string" => Vec::new().into(),
        "list" => List::default().into(),
        "hash" => Hash::default().into(),
        "set" => Set::default().into(),
        "zset" => SortedSet::default().into(),
        _ => Stream::default().into(),
    };
    (0..elements).for_each(|n| add(&mut value, n));
    value
}

fn element(n: u64) -> Vec<u8> {
    format!("element:{n:0width$}", width = 20 + n as usize % 30).into()
}

pub fn add(value: &mut Value, n: u64) {
    let element = element(n);
    match value {
        Value::String(bytes) => bytes.make_mut().extend(element),
        Value::List(list) => list.push(if n % 3 == 1 { End::Head } else { End::Tail }, &element),
        Value::Hash(hash) => _ = hash.insert(&element, b"value"),
        Value::Set(set) => _ = set.insert(&element),
        Value::SortedSet(set) => _ = set.insert(&element, (n * 7919 % 1000) as f64),
        Value::Stream(stream) => {
            let id = StreamId { ms: stream.log().history().last_id.ms + 1, seq: 0 };
            let fields = [(&b"field"[..], &element[..])].into_iter();
            stream.log_mut().append(id, fields, BlockLimits::default()).expect("ids increase");
            let (group, consumer) = (format!("group:{}", n % 2), format!("consumer:{}", n % 140));
            stream.add_group(group.as_bytes(), Group::new(StreamId::MIN, None));
            let (group, _) = stream.group_mut(group.as_bytes()).expect("it was just added");
            group.add_consumer(consumer.as_bytes(), n, None);
            group.assign(id, consumer.as_bytes(), n, 1);
        }
    }
}

pub fn remove(value: &mut Value, n: u64) {
    match value {
        Value::String(bytes) => _ = bytes.make_mut().pop(),
        Value::List(list) => _ = list.pop(End::Head),
        Value::Hash(hash) => _ = hash.remove(&element(n)),
        Value::Set(set) => _ = set.remove(&element(n)),
        Value::SortedSet(set) => _ = set.remove(&element(n)),
        Value::Stream(stream) => {
            let id = StreamId { ms: n + 1, seq: 0 };
            stream.log_mut().remove(id);
            if let Some((group, _)) = stream.group_mut(format!("group:{}", n % 2).as_bytes()) {
                group.acknowledge(id);
            }
        }
    }
}

/// Every type in three sizes, among enough short strings to split both of the slot's tables.
pub fn mixed_slot() -> SlotTable {
    let mut slot = SlotTable::default();
    for n in 0..400 {
        slot.insert(Entry::string(&element(n), b"short", (n % 2 == 0).then_some(n)));
    }
    for name in TYPES {
        for elements in [3, 150, 2500] {
            let (key, expiry) = (format!("{name}:{elements}"), (elements == 150).then_some(9));
            slot.insert(Entry::new(key.as_bytes(), sample(name, elements), expiry));
        }
    }
    slot
}

/// Changes, deletes, renames or overwrites one of the collections of [`mixed_slot`].
pub fn write_at_random(slot: &mut SlotTable, rng: &mut fastrand::Rng) {
    let mut key = || format!("{}:{}", TYPES[rng.usize(..6)], [3, 150, 2500][rng.usize(..3)]);
    let (key, other) = (key().into_bytes(), key().into_bytes());
    match rng.usize(..200) {
        0 => _ = slot.remove(&key),
        1 => _ = slot.insert(Entry::new(&key, sample(TYPES[rng.usize(..6)], 200), None)),
        2..6 => {
            if let Some(old) = slot.remove(&key) {
                slot.insert(old.rekeyed(if rng.bool() { &other } else { &key }, Some(5)));
            }
        }
        choice => {
            let change = if choice % 2 == 0 { add } else { remove };
            slot.value_mut(&key).into_iter().for_each(|value| change(value, rng.u64(..3000)));
        }
    }
}

/// All the entries of a snapshot that has begun.
pub fn finish_snapshot(slot: &mut SlotTable, pre_images: &Arc<PreImages>) -> Vec<Entry> {
    let mut entries = Vec::new();
    while slot.continue_snapshot(pre_images, &mut entries) {}
    slot.end_snapshot(pre_images);
    pre_images.drain_into(&mut entries);
    entries
}

fn hash_of(item: impl std::hash::Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    item.hash(&mut hasher);
    hasher.finish()
}

fn in_any_order(hashes: impl Iterator<Item = u64>) -> u64 {
    hashes.fold(0, u64::wrapping_add)
}

fn in_order(hashes: impl Iterator<Item = u64>) -> u64 {
    hashes.fold(0, |before, hash| hash_of((before, hash)))
}

pub fn digest<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> u64 {
    let each = |entry: &Entry| hash_of((entry.key(), entry.expiry(), digest_value(entry.value())));
    in_any_order(entries.into_iter().map(each))
}

/// It looks members up as well as listing them, so that it covers every index.
fn digest_value(value: ValueRef) -> u64 {
    match value {
        ValueRef::String(bytes) => hash_of(bytes),
        ValueRef::List(list) => in_order(list.iter().map(|item| hash_of(&*item))),
        ValueRef::Hash(hash) => in_any_order(
            hash.iter().map(|(field, _)| hash_of((&*field, hash.get(&field).as_deref()))),
        ),
        ValueRef::Set(set) => in_any_order(set.iter().map(|m| hash_of((&*m, set.contains(&m))))),
        ValueRef::SortedSet(set) => in_order(set.iter().map(|(member, score)| {
            hash_of((&*member, score.to_bits(), set.rank(&member).map(|(rank, _)| rank)))
        })),
        ValueRef::Stream(stream) => {
            let mut hasher = DefaultHasher::new();
            for entry in stream.log().iter() {
                entry.fields().for_each(|(f, v)| (entry.id, &*f, &*v).hash(&mut hasher));
            }
            for (name, group) in stream.groups() {
                for (id, entry) in group.pending().iter() {
                    (name, id, &*entry.consumer, entry.delivered_at).hash(&mut hasher);
                }
                for consumer in group.consumers() {
                    consumer
                        .pending()
                        .iter()
                        .for_each(|id| (consumer.name(), id).hash(&mut hasher));
                }
            }
            hasher.finish()
        }
    }
}
