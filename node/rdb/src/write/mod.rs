//! Version 10.

mod group;
pub(crate) mod output;
mod stream;

use std::io::{self, Write};

pub use self::group::{ConsumerSource, GroupSource};
use self::output::RdbOutput;
use crate::format::{WRITTEN_VERSION, opcode, value_type};
use crate::model::KeyMeta;

#[derive(Debug, Clone, Copy)]
pub struct WriteOptions {
    /// `rdbcompression`
    pub compress: bool,
    /// `rdbchecksum`
    pub checksum: bool,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self { compress: true, checksum: true }
    }
}

/// Writes one RDB file. It does its own buffering.
pub struct Writer<W> {
    output: RdbOutput<W>,
    checksum: bool,
    database_selected: bool,
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, options: WriteOptions) -> io::Result<Self> {
        let mut output = RdbOutput::new(sink, options.compress);
        output.raw(format!("REDIS{WRITTEN_VERSION:04}").as_bytes())?;
        Ok(Self { output, checksum: options.checksum, database_selected: false })
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.output.raw(&[opcode::AUX])?;
        self.output.string(name)?;
        self.output.string(value)
    }

    pub fn function(&mut self, source: &[u8]) -> io::Result<()> {
        self.output.raw(&[opcode::FUNCTION])?;
        self.output.string(source)
    }

    /// Lets Redis size its tables before it loads the keys.
    pub fn key_count(&mut self, keys: u64, expiring: u64) -> io::Result<()> {
        self.select_database()?;
        self.output.raw(&[opcode::RESIZE])?;
        self.output.length(keys)?;
        self.output.length(expiring)
    }

    pub fn key<'a>(&'a mut self, name: &'a [u8], meta: KeyMeta) -> io::Result<ValueWriter<'a, W>> {
        self.select_database()?;
        if let Some(time) = meta.expires_at_ms {
            self.output.raw(&[opcode::EXPIRY_MS])?;
            self.output.raw(&time.to_le_bytes())?;
        }
        if let Some(seconds) = meta.idle_seconds {
            self.output.raw(&[opcode::IDLE])?;
            self.output.length(seconds)?;
        }
        if let Some(frequency) = meta.frequency {
            self.output.raw(&[opcode::FREQUENCY, frequency])?;
        }
        Ok(ValueWriter { output: &mut self.output, key: Some(name) })
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.output.raw(&[opcode::END])?;
        self.output.finish(self.checksum)
    }

    fn select_database(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.database_selected, true) {
            return Ok(());
        }
        self.output.raw(&[opcode::SELECT, 0])
    }
}

/// Collections go out in the plain encodings, which need no second copy in memory. Each reader
/// packs them by its own thresholds.
#[must_use = "a key without its value makes the file unreadable"]
pub struct ValueWriter<'a, W> {
    pub(crate) output: &'a mut RdbOutput<W>,
    pub(crate) key: Option<&'a [u8]>,
}

impl<W: Write> ValueWriter<'_, W> {
    pub fn string(mut self, text: &[u8]) -> io::Result<()> {
        self.begin(value_type::STRING)?;
        self.output.string(text)
    }

    pub fn list(self, length: usize, items: impl Iterator<Item: AsRef<[u8]>>) -> io::Result<()> {
        self.collection(value_type::LIST, length, items, |out, item| out.string(item.as_ref()))
    }

    pub fn set(self, length: usize, members: impl Iterator<Item: AsRef<[u8]>>) -> io::Result<()> {
        self.collection(value_type::SET, length, members, |out, member| out.string(member.as_ref()))
    }

    pub fn hash(
        self,
        length: usize,
        fields: impl Iterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> io::Result<()> {
        self.collection(value_type::HASH, length, fields, |out, (name, value)| {
            out.string(name.as_ref())?;
            out.string(value.as_ref())
        })
    }

    pub fn sorted_set(
        self,
        length: usize,
        members: impl Iterator<Item = (impl AsRef<[u8]>, f64)>,
    ) -> io::Result<()> {
        self.collection(value_type::ZSET, length, members, |out, (member, score)| {
            out.string(member.as_ref())?;
            out.raw(&score.to_le_bytes())
        })
    }

    fn begin(&mut self, code: u8) -> io::Result<()> {
        self.output.raw(&[code])?;
        self.key.map_or(Ok(()), |key| self.output.string(key))
    }

    fn collection<T>(
        mut self,
        code: u8,
        length: usize,
        elements: impl Iterator<Item = T>,
        write: impl Fn(&mut RdbOutput<W>, T) -> io::Result<()>,
    ) -> io::Result<()> {
        self.begin(code)?;
        self.output.length(length as u64)?;
        let mut written = 0;
        for element in elements {
            write(self.output, element)?;
            written += 1;
        }
        // Better a failed save than an unreadable file in place of a good one.
        if written != length {
            return Err(io::Error::other(format!("a value of {length} elements gave {written}")));
        }
        Ok(())
    }
}
