//! A file's records.

pub(crate) mod input;
mod module;
mod stream;
mod value;

use std::io::BufRead;

use self::input::RdbInput;
pub use self::input::ReserveHook;
pub use self::value::ValueReader;
pub(crate) use self::value::ValueSource;
use crate::error::{Error, Unsupported};
use crate::format::{self, opcode};
use crate::model::KeyMeta;

pub enum Record<'a, R> {
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
    /// A library's source, from its shebang on.
    Function(&'a [u8]),
    /// How many keys the file says will follow. Good for showing progress, not for allocating.
    KeyCount(u64),
    Key(Key<'a, R>),
}

pub struct Key<'a, R> {
    pub name: &'a [u8],
    pub meta: KeyMeta,
    /// Left unread, it is checked and skipped.
    pub value: ValueReader<'a, R>,
}

/// Reads one RDB file, and consumes not a byte beyond its end: commands may follow it.
pub struct Reader<R> {
    values: ValueSource<R>,
    name: Vec<u8>,
    database: u64,
    ended: bool,
}

impl<R: BufRead> Reader<R> {
    pub fn new(source: R) -> Result<Self, Error> {
        let mut input = RdbInput::checksummed(source);
        let header: [u8; 9] = input.array()?;
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let version = digits
            .filter(|digits| digits.iter().all(u8::is_ascii_digit))
            .and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok())
            .ok_or(Error::NotRdb)?;
        let is_valkey = header.starts_with(b"VALKEY");
        if !format::is_readable(version) || is_valkey != (version == format::VALKEY_VERSION) {
            return Err(Error::Version(version));
        }
        let values = ValueSource::new(input, version);
        Ok(Self { values, name: Vec::new(), database: 0, ended: false })
    }

    pub fn version(&self) -> u16 {
        self.values.version
    }

    /// Bytes read so far.
    pub fn offset(&self) -> u64 {
        self.values.input.offset()
    }

    /// `None` once the file has ended and its checksum is right. Until then, nothing that was
    /// read is known to be sound.
    pub fn next_record(&mut self) -> Result<Option<Record<'_, R>>, Error> {
        self.values.skip_unread(&self.name)?;
        let mut meta = KeyMeta::default();
        while !self.ended {
            let input = &mut self.values.input;
            match input.byte()? {
                opcode::EXPIRY_MS => meta.expires_at_ms = Some(input.milliseconds()?),
                opcode::EXPIRY_SECONDS => {
                    meta.expires_at_ms = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000);
                }
                opcode::IDLE => meta.idle_seconds = Some(input.length()?),
                opcode::FREQUENCY => meta.frequency = Some(input.byte()?),
                opcode::SELECT => self.database = input.length()?,
                opcode::RESIZE => {
                    let (keys, _expiring) = (input.length()?, input.length()?);
                    return Ok(Some(Record::KeyCount(keys)));
                }
                opcode::SLOT_INFO => {
                    let _slot_keys_and_expiring =
                        (input.length()?, input.length()?, input.length()?);
                }
                opcode::AUX => {
                    input.string_into(&mut self.name)?;
                    let value = self.values.input.string()?;
                    return Ok(Some(Record::Aux { name: &self.name, value }));
                }
                opcode::FUNCTION => return Ok(Some(Record::Function(self.values.input.string()?))),
                opcode::MODULE_AUX => {
                    return Err(Unsupported::ModuleState { module: module::skip(input)? }.into());
                }
                opcode::VALKEY_SLOT_IMPORT if self.values.version == format::VALKEY_VERSION => {
                    let _job_name = input.string()?;
                    for _ in 0..input.length()? {
                        let _first_and_last_slot = (input.length()?, input.length()?);
                    }
                    return Err(Unsupported::SlotImport.into());
                }
                opcode::END => self.finish()?,
                code => return self.key(code, meta).map(|key| Some(Record::Key(key))),
            }
        }
        Ok(None)
    }

    fn key(&mut self, code: u8, meta: KeyMeta) -> Result<Key<'_, R>, Error> {
        let kind = self.values.kind_of(code)?;
        self.values.input.string_into(&mut self.name)?;
        if self.database != 0 {
            self.values.skip(code, &self.name)?;
            let (key, database) = (self.name.clone(), self.database);
            return Err(Unsupported::Database { key, database }.into());
        }
        Ok(Key { name: &self.name, meta, value: self.values.begin(code, kind, &self.name)? })
    }

    fn finish(&mut self) -> Result<(), Error> {
        let input = &mut self.values.input;
        let computed = input.settle()?;
        if self.values.version >= format::FIRST_VERSION_WITH_CHECKSUM {
            let stored = u64::from_le_bytes(input.array()?);
            input.settle()?;
            // Zero is how `rdbchecksum no` is written.
            if stored != 0 && stored != computed {
                return Err(Error::Checksum { stored, computed });
            }
        }
        self.ended = true;
        Ok(())
    }
}
