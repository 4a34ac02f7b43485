use slotwise_store::Loan;

use super::record_reader::RECORD_READ;
use super::*;

struct NoWriters;

impl WritesStopped for NoWriters {}

fn log() -> &'static Log {
    Box::leak(Box::default())
}

#[test]
fn a_reader_gets_every_byte_in_order_and_then_frees_it() {
    let (log, mut rng) = (log(), fastrand::Rng::with_seed(1));
    let mut reader = log.follow(&NoWriters);
    let (mut written, mut read) = (Vec::new(), Vec::new());
    for _ in 0..100 {
        let record = vec![rng.u8(..); rng.choice([1, 100, CHUNK, 5 * CHUNK + 1]).unwrap()];
        written.extend_from_slice(&record);
        let (loan, len) = (Loan::from(record.clone()), record.len());
        let part = if rng.bool() { Part::Bytes(&record) } else { Part::Shared(&loan, 0..len) };
        assert_eq!(log.append([part], []), written.len() as u64);
        reader.read(&mut read, rng.usize(..CHUNK)).unwrap();
    }
    reader.read(&mut read, usize::MAX).unwrap();
    assert!(read == written);
    assert!(log.memory_usage() <= CHUNK);
}

#[test]
fn the_backlog_bounds_where_a_reader_may_start() {
    let log = log();
    log.reset(&NoWriters, 1000);
    log.set_backlog(2 * CHUNK);
    let end = log.append([Part::Bytes(&vec![0; 10 * CHUNK])], []);
    assert!(log.read_from(end - 2 * CHUNK as u64).is_some());
    assert!(log.read_from(1000).is_none());
    assert!(log.read_from(end + 1).is_none());
}

#[test]
fn the_backlog_keeps_only_the_end_of_a_large_value() {
    let (log, value) = (log(), (0..8 << 20).map(|n| (n % 251) as u8).collect::<Vec<_>>());
    log.reset(&NoWriters, 0);
    log.set_backlog(1000);
    let end = log.append([Part::Shared(&value.clone().into(), 0..value.len())], []);
    assert!(log.memory_usage() <= CHUNK, "{}", log.memory_usage());
    let mut read = Vec::new();
    log.read_from(end - 1000).unwrap().read(&mut read, usize::MAX).unwrap();
    assert_eq!(read, value[value.len() - 1000..]);
}

#[test]
fn slow_readers_and_readers_of_an_old_history_are_dropped() {
    let log = log();
    let (mut slow, mut unlimited) = (log.follow(&NoWriters), log.follow(&NoWriters));
    slow.set_max_lag(Some(100));
    log.append([Part::Bytes(&vec![0; 2 * CHUNK])], []);
    assert_eq!(slow.read(&mut Vec::new(), 1), Err(ReaderDropped::TooFarBehind));
    assert_eq!(unlimited.read(&mut Vec::new(), 1), Ok(1));
    log.reset(&NoWriters, 0);
    assert_eq!(unlimited.read(&mut Vec::new(), 1), Err(ReaderDropped::Reset));
}

fn write_to(slot: usize) -> RecordType {
    let slot = slotwise_types::Slot::new(slot).unwrap();
    RecordType::Command { scope: Scope::One(slot), cause: Cause::Client }
}

fn append_record(log: &Log, record_type: RecordType, bytes: &[u8]) {
    log.append([Part::Bytes(bytes)], [RecordHeader { record_type, len: bytes.len() }]);
}

#[test]
fn records_of_any_size_come_out_with_their_types_in_bounded_parts() {
    let (log, mut rng) = (log(), fastrand::Rng::with_seed(1));
    let mut reader = log.follow_records(&NoWriters);
    let mut written = Vec::new();
    for slot in 0..3000 {
        let large = [RECORD_READ - 1, RECORD_READ, RECORD_READ + 1, 9 * RECORD_READ];
        let len = if slot % 100 == 0 { rng.choice(large).unwrap() } else { rng.usize(1..50) };
        let bytes = vec![rng.u8(..); len];
        written.push((log.end(), write_to(slot), bytes.clone()));
        append_record(log, write_to(slot), &bytes);
    }
    let (mut read, mut is_open) = (Vec::new(), false);
    while reader.position() < log.end() {
        for part in reader.read().unwrap() {
            assert!(part.bytes.len() <= RECORD_READ);
            if !is_open {
                read.push((part.start, part.record_type, Vec::new()));
            }
            let (start, _, bytes) = read.last_mut().unwrap();
            assert_eq!(*start, part.start);
            bytes.extend_from_slice(part.bytes);
            is_open = part.remaining > 0;
        }
    }
    assert!(read == written && !is_open);
    assert!(log.memory_usage() <= 2 * CHUNK, "{}", log.memory_usage());
}

#[test]
fn records_are_indexed_only_while_a_reader_wants_them() {
    let log = log();
    let _bytes_only = log.follow(&NoWriters);
    assert!(!log.is_indexed());
    let (first, mut second) = (log.follow_records(&NoWriters), log.follow_records(&NoWriters));
    (0..10_000).for_each(|_| append_record(log, write_to(1), b"x"));
    assert!(first.backlog_bytes() > 10 * 10_000, "the index counts too");
    drop(first);
    assert_eq!(second.read().unwrap().count(), 10_000);
    drop(second);
    assert!(!log.is_indexed());
    assert!(log.memory_usage() <= CHUNK);
}

#[test]
fn a_reset_drops_the_record_readers_and_their_index() {
    let log = log();
    let mut reader = log.follow_records(&NoWriters);
    append_record(log, write_to(1), b"x");
    log.reset(&NoWriters, 0);
    assert!(!log.is_indexed());
    assert_eq!(reader.read().err(), Some(ReaderDropped::Reset));
}
