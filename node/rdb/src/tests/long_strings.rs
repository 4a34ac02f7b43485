//! Strings that are written and read in pieces.

use std::borrow::Cow;

use super::*;

/// Runs that repeat at every distance, between stretches of noise.
fn mixed_text(length: usize) -> Bytes {
    let (mut text, mut state) = (Vec::new(), 1u64);
    let mut next = |below: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % below
    };
    while text.len() < length {
        let noise = if next(2000) == 0 { 300_000 } else { 1 + next(40) };
        (0..noise).for_each(|_| text.push(next(256) as u8));
        let reach = [2, 50, 9000][next(3)];
        let distance = 1 + next(text.len().min(reach));
        (0..next(900)).for_each(|_| text.push(text[text.len() - distance]));
    }
    text.truncate(length);
    text
}

fn file_with(text: &[u8], compress: bool) -> Bytes {
    let keys = vec![(b"k".to_vec(), KeyMeta::default(), Value::String(text.to_vec()))];
    write_file(&keys, WriteOptions { compress, checksum: true })
}

fn with_first_value<T>(
    file: &[u8],
    read: impl FnOnce(ValueReader<'_, BufReader<&[u8]>>) -> Result<T, Error>,
) -> Result<T, Error> {
    let mut reader = Reader::new(BufReader::with_capacity(5000, file))?;
    let Some(Record::Key(key)) = reader.next_record()? else { panic!("no key") };
    let result = read(key.value)?;
    assert!(reader.next_record()?.is_none());
    Ok(result)
}

fn compressed_file(compressed: &[u8], length: usize) -> Bytes {
    let [stored, length] = [compressed.len(), length].map(|n| (n as u32).to_be_bytes());
    let head = [&[0, 1, b'k', 0xc3, 0x80][..], &stored, &[0x80], &length].concat();
    file_of("REDIS0010", &[&head, compressed].concat())
}

#[test]
fn a_long_string_comes_in_an_allocation_of_its_own_length() {
    for length in [65_537, 131_072, 131_073, 131_075, 3_000_000] {
        let text = mixed_text(length);
        for file in [file_with(&text, false), file_with(&text, true)] {
            let read = with_first_value(&file, |value| match value.string()? {
                Cow::Owned(read) => Ok(read),
                Cow::Borrowed(_) => panic!("it would have to be copied"),
            });
            assert!(read.is_ok_and(|read| read == text && read.capacity() == length));
            assert_eq!(with_first_value(&file, |value| value.skip_string()).unwrap(), length);
        }
    }
}

#[test]
fn another_implementation_of_lzf_expands_the_joined_pieces() {
    let text = mixed_text(2_000_000);
    let file = file_with(&text, true);
    let header = "REDIS0010".len() + [254, 0, 0, 1, b'k', 0xc3].len() + 2 * 5;
    let ours = &file[header..file.len() - 9];
    assert!(ours.len() < text.len() * 3 / 4);
    assert!(lzf_rust::decompress_into_vec(ours, text.len()).unwrap() == text);
}

#[test]
fn a_long_string_that_was_compressed_whole_reads_back() {
    let text = mixed_text(2_000_000);
    let file = compressed_file(lzf::Compressor::default().compress(&text).unwrap(), text.len());
    assert!(with_first_value(&file, |value| Ok(value.string()? == text)).unwrap());
    assert_eq!(with_first_value(&file, |value| value.skip_string()).unwrap(), text.len());
}

#[test]
fn a_damaged_long_string_is_refused() {
    let sound = [&[0, b'x'][..], &[0xe0, 255, 0].repeat(1000)].concat();
    let length = 1 + 264 * 1000;
    assert!(read_file(&compressed_file(&sound, length)[..]).is_ok());
    for file in [
        compressed_file(&sound, length - 1),
        compressed_file(&sound, length + 1),
        compressed_file(&sound[..sound.len() - 1], length - 264),
        compressed_file(&[&sound[..], &[0, b'x']].concat(), length),
        compressed_file(&sound[2..], length - 1),
    ] {
        let read = with_first_value(&file, |value| value.string().map(|text| text.len()));
        for outcome in [read, with_first_value(&file, |value| value.skip_string())] {
            assert!(matches!(outcome, Err(Error::Corrupt { .. })), "{outcome:?}");
        }
    }
}

#[test]
fn the_hook_can_refuse_a_long_string() {
    let read = |length, compress| {
        with_first_value(&file_with(&vec![7; length], compress), |mut value| {
            value.reserve_with(|length| (length <= 100_000).then(|| Box::new(()) as _));
            read_value(value).map(drop)
        })
    };
    for compress in [false, true] {
        assert!(read(100_000, compress).is_ok());
        assert!(matches!(read(100_001, compress), Err(Error::NoRoom { length: 100_001 })));
    }
}

#[test]
fn long_texts_of_every_type_reach_the_sink_in_bounded_writes_and_read_back() {
    struct Bounded(Bytes);
    impl Write for Bounded {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            assert!(bytes.len() <= 128 * 1024);
            self.0.write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let (long, other, short) = (mixed_text(700_000), vec![b'n'; 5000], b"7".to_vec());
    let id = |ms| StreamId { ms, seq: 0 };
    let entries = vec![
        (id(1), vec![short.clone(), short.clone()]),
        (id(2), vec![short.clone(), long.clone(), other.clone(), short.clone()]),
        (id(3), vec![short.clone(), short.clone()]),
    ];
    let summary = StreamSummary { last_id: id(3), max_deleted_id: id(0), entries_added: 3 };
    for value in [
        Value::String(long.clone()),
        Value::List(vec![long.clone(), short.clone(), other]),
        Value::Hash(vec![(long.clone(), long.clone()), (short.clone(), short)]),
        Value::SortedSet(vec![(long.clone(), 1.5)]),
        Value::Stream(entries, summary, vec![]),
    ] {
        for compress in [false, true] {
            let options = WriteOptions { compress, checksum: true };
            let mut writer = Writer::new(Bounded(Vec::new()), options).unwrap();
            write_value(writer.key(&long, KeyMeta::default()).unwrap(), &value);
            let keys = read_file(&writer.finish().unwrap().0[..]).unwrap();
            assert!(keys == [(long.clone(), KeyMeta::default(), value.clone())]);
        }
    }
}
