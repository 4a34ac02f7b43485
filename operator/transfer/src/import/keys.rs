//! Turning an RDB file into commands. A large collection goes over in pieces, so that neither
//! this process nor the target ever holds a second copy of it.

use std::io::BufRead;
use std::sync::atomic::Ordering;

use anyhow::Result;
use slotwise_rdb::{Element, Error, Key, Kind, Reader, Record};
use slotwise_types::{Slot, SlotSet};

use super::target::{ImportTarget, Transaction};
use super::{ImportRun, deferred_expiry, stream_value};
use crate::progress::ProgressTask;

const WORDS_PER_COMMAND: usize = 1024;
const BYTES_PER_COMMAND: usize = 256 * 1024;

pub struct KeyCopier<'a> {
    import: &'a ImportRun,
    target: ImportTarget<'a>,
    slots: &'a SlotSet,
    defer_expiries: bool,
}

impl<'a> KeyCopier<'a> {
    pub fn new(import: &'a ImportRun, slots: &'a SlotSet, defer_expiries: bool) -> Result<Self> {
        Ok(Self { import, target: import.connect()?, slots, defer_expiries })
    }

    /// Returns the length of the RDB data.
    pub fn copy(mut self, source: impl BufRead, mut task: ProgressTask) -> Result<u64> {
        let mut reader = Reader::new(source)?;
        let mut keys = 0;
        loop {
            let outcome = match reader.next_record() {
                Ok(None) => break,
                Ok(Some(Record::KeyCount(total))) => {
                    task.expect_keys(total);
                    Ok(())
                }
                Ok(Some(Record::Function(source))) => {
                    self.target.send_to_every_master(&[b"FUNCTION", b"LOAD", b"REPLACE", source])
                }
                Ok(Some(Record::Key(key))) if self.slots.contains(Slot::of_key(key.name)) => {
                    self.copy_key(key).map(|()| {
                        keys += 1;
                        task.keys_done(keys);
                    })
                }
                Ok(Some(_)) => Ok(()),
                Err(error) => Err(error.into()),
            };
            if let Err(error) = outcome {
                match error.downcast_ref() {
                    Some(Error::Refused(refusal)) => self.import.unsupported(refusal)?,
                    _ => return Err(error),
                }
            }
        }
        self.target.flush()?;
        self.import.copied.fetch_add(keys, Ordering::Relaxed);
        Ok(reader.offset())
    }

    fn copy_key(&mut self, key: Key<'_, impl BufRead>) -> Result<()> {
        let Key { name, meta, value } = key;
        let expiry = meta.expires_at_ms.map(|time| {
            // SET refuses a time before 1970.
            if self.defer_expiries { deferred_expiry::defer(time) } else { time.max(1) }.to_string()
        });
        let target = &mut self.target;
        let command: &[u8] = match value.kind() {
            Kind::String => {
                return value.read(|element| {
                    let Element::String(text) = element else { return Ok(()) };
                    target.queue(match &expiry {
                        Some(time) => {
                            Transaction::of(name, &[b"SET", name, text, b"PXAT", time.as_bytes()])
                        }
                        None => Transaction::of(name, &[b"SET", name, text]),
                    })
                });
            }
            Kind::Stream => {
                let mut builder = KeyBuilder::new(target, name);
                stream_value::copy(self.import, value, &mut builder)?;
                return builder.finish(expiry);
            }
            Kind::List => b"RPUSH",
            Kind::Set => b"SADD",
            Kind::Hash => b"HSET",
            Kind::SortedSet => b"ZADD",
        };

        let mut builder = KeyBuilder::new(target, name);
        let mut words = vec![command.to_vec(), name.to_vec()];
        let mut bytes = 0;
        value.read(|element| {
            let before = words.len();
            match element {
                Element::ListItem(item) | Element::SetMember(item) => words.push(item.to_vec()),
                Element::HashField(field, text) => words.extend([field.to_vec(), text.to_vec()]),
                Element::ScoredMember(member, score) => {
                    words.extend([format!("{score:e}").into_bytes(), member.to_vec()]);
                }
                _ => {}
            }
            bytes += words[before..].iter().map(Vec::len).sum::<usize>();
            if words.len() >= WORDS_PER_COMMAND || bytes >= BYTES_PER_COMMAND {
                builder.add(&words)?;
                words.truncate(2);
                bytes = 0;
            }
            anyhow::Ok(())
        })?;
        if words.len() > 2 {
            builder.add(&words)?;
        }
        builder.finish(expiry)
    }
}

/// The commands that build one key in place of any key of its name.
pub struct KeyBuilder<'t, 'a> {
    pub key: &'t [u8],
    target: &'t mut ImportTarget<'a>,
    transaction: Transaction,
}

impl<'t, 'a> KeyBuilder<'t, 'a> {
    fn new(target: &'t mut ImportTarget<'a>, key: &'t [u8]) -> Self {
        Self { key, target, transaction: Transaction::of(key, &[b"UNLINK", key]) }
    }

    pub fn add(&mut self, words: &[impl AsRef<[u8]>]) -> Result<()> {
        self.transaction.add(words);
        if self.transaction.is_large() { self.send() } else { Ok(()) }
    }

    /// Sends the commands so far, and then a query about the key.
    pub fn query(&mut self, words: &[&[u8]]) -> Result<redis::Value> {
        self.send()?;
        Ok(self
            .target
            .run(vec![Transaction::of(self.key, words)])?
            .pop()
            .unwrap_or(redis::Value::Nil))
    }

    fn send(&mut self) -> Result<()> {
        let transaction = std::mem::replace(&mut self.transaction, Transaction::new(self.key));
        self.target.run(vec![transaction]).map(drop)
    }

    /// The expiry comes last, so that the key cannot expire between two pieces.
    fn finish(mut self, expiry: Option<String>) -> Result<()> {
        if let Some(time) = expiry {
            self.transaction.add(&[b"PEXPIREAT", self.key, time.as_bytes()]);
        }
        self.target.queue(self.transaction)
    }
}
