//! From an RDB file to the keyspace.

use std::io::BufRead;

use slotwise_config::Config;
use slotwise_engine::clock;
use slotwise_engine::codec::{self, Decoder, LoadError};
use slotwise_engine::keyspace::TempKeyspace;
use slotwise_memory as memory;
use slotwise_rdb::{self as rdb, Element, Kind, Reader, Record, ValueReader};
use slotwise_scripting::Libraries;
use slotwise_shard::History;
use slotwise_store::Entry;
use slotwise_types::{Offset, SlotSet};

use super::snapshot::{HISTORY_FIELD, STAGED_FIELD, USED_MEMORY_FIELD};

/// An entry's header, and its place in a table.
const MIN_KEY_OVERHEAD: usize = 16;
const MAX_UNRESERVED_READ: usize = 1 << 20;

/// What a file holds beside its keys.
#[derive(Debug, Default)]
pub struct RdbMetadata {
    pub libraries: Vec<Vec<u8>>,
    pub history: Option<History>,
    pub offset: Offset,
    /// The slots whose keys are an unfinished import.
    pub staged: SlotSet,
}

/// Blocks. Expired keys are kept: only a master may remove them, and it has to log that it did.
pub fn load_each(
    config: &Config,
    source: impl BufRead,
    mut store: impl FnMut(Entry) -> Result<(), LoadError>,
) -> Result<RdbMetadata, LoadError> {
    let mut reader = Reader::new(source)?;
    let (decoder, tracking, now) = (Decoder::new(config), config.usage_tracking(), clock::now());
    let (mut libraries, mut staged) = (Vec::new(), SlotSet::new());
    let (mut id, mut offset, mut history) = (None, None, None);
    loop {
        match reader.next_record() {
            Ok(Some(Record::Key(key))) => {
                let expiry = key.meta.expires_at_ms.map(codec::loaded_time);
                if let Some(entry) = decoder.decode(key.name, key.value, expiry)? {
                    entry.set_usage(codec::loaded_usage(key.meta, tracking, now));
                    store(entry)?;
                }
            }
            Ok(Some(Record::Function(source))) => libraries.push(source.to_vec()),
            Ok(Some(Record::Aux { name, value })) => {
                match (str::from_utf8(name), str::from_utf8(value)) {
                    (Ok("repl-id"), Ok(text)) if slotwise_shard::is_replication_id(text) => {
                        id = Some(text.to_owned())
                    }
                    (Ok("repl-offset"), Ok(text)) => offset = slotwise_shard::parse_offset(text),
                    (Ok(STAGED_FIELD), Ok(text)) => staged = text.parse().unwrap_or_default(),
                    (Ok(HISTORY_FIELD), Ok(text)) => history = text.parse().ok(),
                    _ => {}
                }
            }
            Ok(Some(Record::KeyCount(_))) => {}
            Err(rdb::Error::Checksum { .. }) if !config.rdbchecksum => break,
            Err(error) => return Err(error.into()),
            Ok(None) => break,
        }
    }
    let history =
        history.or(id.map(|id| History { id, epoch: Default::default(), previous: None }));
    Ok(RdbMetadata { libraries, history: offset.and(history), offset: offset.unwrap_or(0), staged })
}

/// Loads on the side, so that a file that turns out to be bad has changed nothing.
pub fn load_staged(
    config: &Config,
    source: impl BufRead,
) -> Result<(TempKeyspace, RdbMetadata), LoadError> {
    let mut staging = TempKeyspace::default();
    let metadata = load_each(config, source, |entry| {
        staging
            .insert(entry)
            .map_or(Ok(()), |old| Err(LoadError::value(old.key(), "is there twice")))
    })?;
    Ok((staging, metadata))
}

/// Reads a snapshot through without building its values, so that it needs no room for them. Gives
/// the least memory that they could take.
pub fn check_snapshot(config: &Config, source: impl BufRead) -> Result<u64, String> {
    let mut reader = Reader::new(source).map_err(|error| error.to_string())?;
    let (mut libraries, mut min_memory) = (Vec::new(), 0);
    loop {
        let checked = match reader.next_record() {
            Ok(Some(Record::Key(key))) => {
                min_memory += (MIN_KEY_OVERHEAD + key.name.len()) as u64;
                min_memory_of_value(key.value).map(|bytes| min_memory += bytes)
            }
            Ok(Some(Record::Function(source))) => {
                libraries.push(source.to_vec());
                Ok(())
            }
            Ok(Some(_)) => Ok(()),
            Err(rdb::Error::Checksum { .. }) if !config.rdbchecksum => break,
            Err(error) => Err(error),
            Ok(None) => break,
        };
        checked.map_err(|error| error.to_string())?;
    }
    Libraries::load(&libraries, config).map_err(|error| error.to_string())?;
    Ok(min_memory)
}

fn min_memory_of_value(mut value: ValueReader<impl BufRead>) -> Result<u64, rdb::Error> {
    value.reserve_with(|length| match length {
        // The old data may have left no room at all, and is dropped only after this check.
        ..=MAX_UNRESERVED_READ => Some(Box::new(())),
        _ => Some(Box::new(memory::reserve(length)?)),
    });
    if value.kind() == Kind::String {
        return Ok(value.skip_string()? as u64);
    }
    let mut bytes = 0;
    value.read(|element| {
        bytes += min_memory_of(&element) as u64;
        Ok::<_, rdb::Error>(())
    })?;
    Ok(bytes)
}

fn min_memory_of(element: &Element) -> usize {
    match element {
        // Entries share their field names, however long those are.
        Element::StreamEntry(..) | Element::StreamSummary(_) | Element::StreamGroup(_) => 0,
        // A number may be stored in a third of its digits.
        member => member.weight() / 3,
    }
}

/// What the server that wrote a snapshot says that it used, if that is within `beginning`.
pub fn used_memory_of(beginning: &[u8]) -> Option<u64> {
    let mut reader = Reader::new(beginning).ok()?;
    while let Record::Aux { name, value } = reader.next_record().ok()?? {
        if name == USED_MEMORY_FIELD.as_bytes() {
            return str::from_utf8(value).ok()?.parse().ok();
        }
    }
    None
}
