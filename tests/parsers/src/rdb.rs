//! Dump files and `RESTORE` payloads, as far as the store's values.

use std::io::BufReader;
use std::sync::LazyLock;

use crc_fast::CrcAlgorithm;
use slotwise_config::Config;
use slotwise_engine::codec::{dump, restore, restore_trusted};
use slotwise_persistence::load_each;
use slotwise_store::Entry;

use crate::{Parser, assert_one_line, fixtures};

pub const RDB: Parser = Parser { check: check_file, samples: files };

/// Its input is a payload's body. The check adds the version and a right checksum.
pub const DUMP: Parser = Parser { check: check_payload, samples: payloads };

const FOOTER_LEN: usize = 10;

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    Config::from_text("rdbchecksum no\nrdbcompression no\nproto-max-bulk-len 1mb").unwrap()
});

/// Values in the encodings that Redis writes and Slotwise does not.
fn packed_values() -> Vec<Vec<u8>> {
    let listpack: &[u8] = b"\x0c\0\0\0\x02\0\x81a\x02\x07\x01\xff";
    let ziplist: &[u8] = b"\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf8\xff";
    let intset: &[u8] = b"\x02\0\0\0\x02\0\0\0\x01\0\x09\0";
    let zipmap: &[u8] = b"\x01\x01a\x01\0b\xff";
    let values: [(&[u8], &[u8]); 10] = [
        (&[9], zipmap),
        (&[10], ziplist),
        (&[11], intset),
        (&[12], ziplist),
        (&[13], ziplist),
        (&[14, 1], ziplist),
        (&[16], listpack),
        (&[17], listpack),
        (&[18, 1, 2], listpack),
        (&[20], listpack),
    ];
    values.map(|(head, packed)| [head, &[packed.len() as u8], packed].concat()).into()
}

fn files() -> Vec<Vec<u8>> {
    let file = |value: Vec<u8>| {
        [b"REDIS0012", &value[..1], b"\x01k", &value[1..], b"\xff", &[0; 8]].concat()
    };
    fixtures("", "dump.rdb").into_iter().chain(packed_values().into_iter().map(file)).collect()
}

fn payloads() -> Vec<Vec<u8>> {
    let mut bodies = packed_values();
    for file in fixtures("", "dump.rdb") {
        let keep = |entry: Entry| {
            let payload = dump(entry.value(), &Config::default()).unwrap();
            bodies.push(payload[..payload.len() - FOOTER_LEN].to_vec());
            Ok(())
        };
        load_each(&CONFIG, &file[..], keep).unwrap();
    }
    bodies
}

/// A value that is let in and cannot be saved and loaded again would stop the next start.
fn assert_survives_a_save(entry: &Entry) {
    let saved = dump(entry.value(), &CONFIG).unwrap();
    let loaded = restore_trusted(entry.key(), &saved, None, &CONFIG).unwrap();
    // The order of a table's members is not fixed.
    assert_eq!(dump(loaded.value(), &CONFIG).unwrap().len(), saved.len());
}

fn check_file(input: &[u8]) -> bool {
    let store = |entry: Entry| {
        assert_survives_a_save(&entry);
        Ok(())
    };
    load_each(&CONFIG, BufReader::with_capacity(61, input), store).map_err(assert_one_line).is_ok()
}

fn check_payload(body: &[u8]) -> bool {
    let mut payload = [body, &12u16.to_le_bytes()].concat();
    payload.extend(crc_fast::checksum(CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    let restored = restore(b"key", &payload, None, &CONFIG).map_err(assert_one_line);
    restored.inspect(assert_survives_a_save).is_ok()
}
