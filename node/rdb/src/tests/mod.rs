mod long_strings;

use std::io::{BufReader, Read, Write};

use proptest::collection::{btree_map, btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::packed::listpack::ListpackBuilder;

type Bytes = Vec<u8>;

#[derive(Debug, Clone, PartialEq)]
enum Value {
    String(Bytes),
    List(Vec<Bytes>),
    Set(Vec<Bytes>),
    Hash(Vec<(Bytes, Bytes)>),
    SortedSet(Vec<(Bytes, f64)>),
    Stream(Vec<(StreamId, Vec<Bytes>)>, StreamSummary, Vec<Group>),
}

type Keys = Vec<(Bytes, KeyMeta, Value)>;

fn write_value(out: ValueWriter<'_, impl Write>, value: &Value) {
    match value {
        Value::String(text) => out.string(text),
        Value::List(items) => out.list(items.len(), items.iter()),
        Value::Set(items) => out.set(items.len(), items.iter()),
        Value::Hash(pairs) => out.hash(pairs.len(), pairs.iter().cloned()),
        Value::SortedSet(pairs) => out.sorted_set(pairs.len(), pairs.iter().cloned()),
        Value::Stream(entries, summary, groups) => {
            let entries = || entries.iter().map(|(id, fields)| (*id, fields.iter()));
            out.stream(entries, *summary, groups.iter().cloned())
        }
    }
    .unwrap();
}

fn read_value(reader: ValueReader<'_, impl std::io::BufRead>) -> Result<Value, Error> {
    let mut value = match reader.kind() {
        Kind::String => Value::String(vec![]),
        Kind::List => Value::List(vec![]),
        Kind::Set => Value::Set(vec![]),
        Kind::Hash => Value::Hash(vec![]),
        Kind::SortedSet => Value::SortedSet(vec![]),
        Kind::Stream => Value::Stream(vec![], StreamSummary::default(), vec![]),
    };
    reader.read(|element| {
        match (&mut value, element) {
            (Value::String(text), Element::String(read)) => *text = read.to_vec(),
            (Value::List(items), Element::ListItem(item))
            | (Value::Set(items), Element::SetMember(item)) => items.push(item.to_vec()),
            (Value::Hash(pairs), Element::HashField(a, b)) => pairs.push((a.to_vec(), b.to_vec())),
            (Value::SortedSet(pairs), Element::ScoredMember(a, b)) => pairs.push((a.to_vec(), b)),
            (Value::Stream(entries, ..), Element::StreamEntry(id, fields)) => {
                entries.push((id, fields.iter().map(<[u8]>::to_vec).collect()));
            }
            (Value::Stream(_, summary, _), Element::StreamSummary(read)) => *summary = read,
            (Value::Stream(.., groups), Element::StreamGroup(group)) => groups.push(group),
            (value, element) => panic!("{element:?} in {value:?}"),
        }
        Ok::<_, Error>(())
    })?;
    Ok(value)
}

fn write_file(keys: &Keys, options: WriteOptions) -> Bytes {
    let mut writer = Writer::new(Vec::new(), options).unwrap();
    for (name, meta, value) in keys {
        write_value(writer.key(name, *meta).unwrap(), value);
    }
    writer.finish().unwrap()
}

fn read_file(source: impl std::io::BufRead) -> Result<Keys, Error> {
    let mut reader = Reader::new(source)?;
    let mut keys = Vec::new();
    while let Some(record) = reader.next_record()? {
        if let Record::Key(key) = record {
            keys.push((key.name.to_vec(), key.meta, read_value(key.value)?));
        }
    }
    Ok(keys)
}

/// A file with no checksum.
fn file_of(header: &str, body: &[u8]) -> Bytes {
    [header.as_bytes(), body, &[0xff], &[0; 8]].concat()
}

fn text() -> impl Strategy<Value = Bytes> {
    prop_oneof![
        4 => vec(any::<u8>(), 0..24),
        2 => (any::<i64>(), 0..64u32).prop_map(|(n, shift)| (n >> shift).to_string().into()),
        1 => vec(prop::sample::select(b"-+019 ".to_vec()), 0..4),
        1 => (vec(any::<u8>(), 1..9), 1..700usize).prop_map(|(unit, times)| unit.repeat(times)),
    ]
}

fn stream() -> impl Strategy<Value = Value> {
    let part = || prop_oneof![0..9u64, any::<u64>()];
    let id = (part(), part()).prop_map(|(ms, seq)| StreamId { ms, seq });
    let name = prop_oneof![5 => Just(b"name".to_vec()), 1 => text()];
    let fields = vec((name, text()), 1..3)
        .prop_map(|pairs| pairs.into_iter().flat_map(<[Bytes; 2]>::from).collect::<Vec<_>>());
    (btree_map(id, fields, 0..20), btree_set(text(), 0..3), any::<i64>()).prop_map(
        |(entries, group_names, time)| {
            let last_id = entries.keys().last().copied().unwrap_or_default();
            let summary = StreamSummary { last_id, max_deleted_id: last_id, entries_added: 77 };
            let consumer = |number: usize| Consumer {
                name: vec![number as u8],
                seen_at_ms: time,
                active_at_ms: Some(time),
                pending: (entries.keys().skip(number).step_by(3))
                    .map(|&id| PendingEntry { id, delivered_at_ms: time, deliveries: id.seq })
                    .collect(),
            };
            let group = |name| Group {
                name,
                last_delivered: last_id,
                entries_read: u64::try_from(time).ok(),
                consumers: vec![consumer(0), consumer(1)],
            };
            let groups = group_names.into_iter().map(group).collect();
            Value::Stream(entries.into_iter().collect(), summary, groups)
        },
    )
}

fn value() -> impl Strategy<Value = Value> {
    let score = prop::num::f64::ANY.prop_filter("a score", |score| !score.is_nan());
    prop_oneof![
        text().prop_map(Value::String),
        vec(text(), 1..9).prop_map(Value::List),
        vec(text(), 1..9).prop_map(Value::Set),
        vec((text(), text()), 1..9).prop_map(Value::Hash),
        vec((text(), score), 1..9).prop_map(Value::SortedSet),
        stream(),
    ]
}

fn keys() -> impl Strategy<Value = Keys> {
    let meta = any::<(Option<i64>, Option<u64>, Option<u8>)>().prop_map(
        |(expires_at_ms, idle_seconds, frequency)| KeyMeta {
            expires_at_ms,
            idle_seconds,
            frequency,
        },
    );
    vec((text(), meta, value()), 0..5)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(10),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_file_reads_back_through_any_buffer_and_leaves_what_follows(
        keys in keys(), compress: bool, capacity in 1..300usize,
    ) {
        let mut bytes = write_file(&keys, WriteOptions { compress, checksum: true });
        bytes.extend(b"*1\r\n");
        let mut source = BufReader::with_capacity(capacity, &bytes[..]);
        prop_assert_eq!(read_file(&mut source).unwrap(), keys);
        let mut rest = Vec::new();
        source.read_to_end(&mut rest).unwrap();
        prop_assert_eq!(rest, b"*1\r\n");
    }

    #[test]
    fn a_payload_reads_back(value in value()) {
        let mut writer = PayloadWriter::new(true);
        write_value(writer.value(), &value);
        let bytes = writer.finish().unwrap();
        let mut payload = Payload::open(&bytes, u64::MAX).unwrap();
        prop_assert_eq!(read_value(payload.value().unwrap()).unwrap(), value);
    }

    #[test]
    fn a_file_cut_anywhere_is_reported_as_cut(keys in keys(), cut: prop::sample::Index) {
        let bytes = write_file(&keys, WriteOptions::default());
        let cut = cut.index(bytes.len());
        let outcome = read_file(&bytes[..cut]);
        prop_assert!(matches!(outcome, Err(Error::Truncated { offset }) if offset == cut as u64), "{:?}", outcome);
    }

    #[test]
    fn a_changed_byte_never_passes(keys in keys(), at: prop::sample::Index, flip in 1..=255u8) {
        let mut bytes = write_file(&keys, WriteOptions::default());
        let at = 9 + at.index(bytes.len() - 9);
        bytes[at] ^= flip;
        // An early end marker before eight zeros is a sound file with no checksum.
        prop_assume!(bytes[at] != 0xff);
        prop_assert!(read_file(&bytes[..]).is_err());
    }

    #[test]
    fn a_damaged_stream_is_refused_or_is_sound(
        stream in stream(), changes in vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let plain = WriteOptions { compress: false, checksum: false };
        let mut bytes = write_file(&vec![(b"s".to_vec(), KeyMeta::default(), stream)], plain);
        for (at, byte) in changes {
            *at.get_mut(&mut bytes) = byte;
        }
        for (.., value) in read_file(&bytes[..]).unwrap_or_default() {
            if let Value::Stream(entries, summary, _) = value {
                prop_assert!(entries.is_sorted_by(|a, b| a.0 < b.0));
                prop_assert!(entries.iter().all(|(id, fields)| *id <= summary.last_id && !fields.is_empty()));
            }
        }
    }

    #[test]
    fn noise_in_a_packed_collection_yields_no_more_elements_than_bytes(
        code in prop::sample::select(vec![9u8, 10, 11, 12, 13, 16, 17, 20, 23]),
        noise in vec(prop_oneof![any::<u8>(), 0..4u8, Just(0xff)], 0..40),
    ) {
        let size = noise.len() as u8 + 7;
        let body = [&[code, 1, b'k', size, size, 0, 0, 0, 0xff, 0xff][..], &noise, &[0xff]].concat();
        for (.., value) in read_file(&file_of("REDIS0012", &body)[..]).unwrap_or_default() {
            if let Value::List(items) | Value::Set(items) = value {
                prop_assert!(items.len() <= noise.len());
            }
        }
    }

    #[test]
    fn one_compressor_serves_many_strings(texts in vec(vec(0..3u8, 0..3000), 1..4)) {
        let mut compressor = lzf::Compressor::default();
        for text in texts {
            let compressed = compressor.compress(&text);
            prop_assert!(compressed.is_some() || text.len() < 500);
            if let Some(compressed) = compressed {
                let mut expanded = Vec::new();
                lzf::expand(compressed, text.len(), &mut expanded).unwrap();
                prop_assert_eq!(expanded, text);
            }
        }
    }
}

#[test]
fn the_checksum_is_crc_64_jones() {
    let mut checksum = format::new_checksum();
    checksum.update(b"123456789");
    assert_eq!(checksum.finalize(), 0xe9c6_d914_c4b8_d9ca);
}

#[test]
fn long_strings_and_long_streams_read_back() {
    let long: Bytes = (0..400_000u32).map(|n| (n.wrapping_mul(n) >> 9) as u8 % 5).collect();
    let id = |ms| StreamId { ms, seq: 0 };
    let size = |ms: u64| if ms < 10 { 16_372 + ms as usize } else { 1 };
    let entries = (1..400).map(|ms| (id(ms), vec![b"f".to_vec(), vec![b'x'; size(ms)]])).collect();
    let summary = StreamSummary { last_id: id(400), max_deleted_id: id(0), entries_added: 400 };
    let keys = vec![
        (b"long".to_vec(), KeyMeta::default(), Value::String(long)),
        (b"stream".to_vec(), KeyMeta::default(), Value::Stream(entries, summary, vec![])),
    ];
    for compress in [false, true] {
        let bytes = write_file(&keys, WriteOptions { compress, checksum: true });
        assert_eq!(read_file(BufReader::new(&bytes[..])).unwrap(), keys);
    }
}

#[test]
fn a_claimed_length_is_not_allocated() {
    let petabyte = [&[0x81][..], &(1u64 << 50).to_be_bytes()].concat();
    for code in [0, 1, 2, 4, 5, 14, 18, 19] {
        let body = [&[code, 1, b'k'][..], &petabyte].concat();
        assert!(read_file(&file_of("REDIS0010", &body)[..]).is_err(), "type {code}");
    }
    let compressed = [&[0, 1, b'k', 0xc3, 2][..], &petabyte, &[0, b'x']].concat();
    let outcome = read_file(&file_of("REDIS0010", &compressed)[..]);
    assert!(matches!(outcome, Err(Error::Corrupt { .. })), "{outcome:?}");
}

#[test]
fn a_payload_may_not_expand_past_its_limit() {
    let mut writer = PayloadWriter::new(true);
    writer.value().string(&[7; 5000]).unwrap();
    let bytes = writer.finish().unwrap();
    let outcome = read_value(Payload::open(&bytes, 4999).unwrap().value().unwrap());
    assert!(matches!(outcome, Err(Error::TooLong { length: 5000, limit: 4999 })));
}

#[test]
fn functions_read_back_from_a_payload() {
    let mut writer = PayloadWriter::new(true);
    writer.function(b"#!lua name=a").unwrap();
    writer.function(b"#!lua name=b").unwrap();
    let bytes = writer.finish().unwrap();
    let sources = Payload::open(&bytes, 100).unwrap().functions().unwrap();
    assert_eq!(sources, [b"#!lua name=a", b"#!lua name=b"]);
}

#[test]
fn unknown_versions_are_refused_by_number() {
    for (header, version) in [("REDIS0013", 13), ("REDIS0080", 80), ("VALKEY081", 81)] {
        let outcome = read_file(&file_of(header, &[])[..]);
        assert!(matches!(outcome, Err(Error::Version(named)) if named == version), "{header}");
    }
    assert!(matches!(read_file(&b"*2\r\n$6\r\nSELECT"[..]), Err(Error::NotRdb)));
}

fn hash_with_expiry(expires_at: i64) -> Bytes {
    let mut listpack = ListpackBuilder::new();
    listpack.text(b"f");
    listpack.text(b"v");
    listpack.integer(expires_at);
    let listpack = listpack.finish().unwrap();
    [&[25, 1, b'h'][..], &[0; 8], &[listpack.len() as u8], listpack].concat()
}

#[test]
fn what_cannot_be_held_is_named_and_reading_goes_on() {
    let rejson = 0x45e2_5238_df91_2c03u64.to_be_bytes();
    let body = [
        &[247, 0x81][..],
        &rejson,
        &[2, 2, 0],
        &[7, 1, b'm', 0x81],
        &rejson,
        &[5, 2, b'{', b'}', 0],
        &hash_with_expiry(9),
        &[254, 3, 0, 2, b'a', b'\n', 1, b'x', 254, 0],
        &hash_with_expiry(0),
    ];
    let bytes = file_of("REDIS0012", &body.concat());
    let mut reader = Reader::new(&bytes[..]).unwrap();
    let mut next = || match reader.next_record()? {
        Some(Record::Key(key)) => read_value(key.value).map(Some),
        _ => Ok(None),
    };
    for message in [
        "the data holds state of the module ReJSON-RL, and modules are not supported",
        "key \"m\" has the module type ReJSON-RL, and modules are not supported",
        "key \"h\" has an expiry on a hash field, which is not supported",
        "key \"a\\n\" is in database 3, and only database 0 is supported",
    ] {
        assert_eq!(next().unwrap_err().to_string(), message);
    }
    assert_eq!(next().unwrap(), Some(Value::Hash(vec![(b"f".to_vec(), b"v".to_vec())])));
    assert_eq!(next().unwrap(), None);
}
