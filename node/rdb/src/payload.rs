//! What `DUMP` and `FUNCTION DUMP` return: a body, the RDB version and a checksum.

use std::io;

use crate::error::Error;
use crate::format::{self, WRITTEN_VERSION, opcode};
use crate::read::input::RdbInput;
use crate::read::{ValueReader, ValueSource};
use crate::write::ValueWriter;
use crate::write::output::RdbOutput;

pub struct PayloadWriter {
    output: RdbOutput<Vec<u8>>,
}

impl PayloadWriter {
    pub fn new(compress: bool) -> Self {
        Self { output: RdbOutput::new(Vec::new(), compress) }
    }

    /// A payload holds one value, or any number of function libraries.
    pub fn value(&mut self) -> ValueWriter<'_, Vec<u8>> {
        ValueWriter { output: &mut self.output, key: None }
    }

    pub fn function(&mut self, source: &[u8]) -> io::Result<()> {
        self.output.raw(&[opcode::FUNCTION])?;
        self.output.string(source)
    }

    pub fn finish(mut self) -> io::Result<Vec<u8>> {
        self.output.raw(&WRITTEN_VERSION.to_le_bytes())?;
        self.output.finish(true)
    }
}

pub struct Payload<'a> {
    values: ValueSource<&'a [u8]>,
    body_length: u64,
}

impl<'a> Payload<'a> {
    /// Checks the version and the checksum. No string in it may expand past `longest_string`.
    pub fn open(bytes: &'a [u8], longest_string: u64) -> Result<Self, Error> {
        let too_short = || Error::Truncated { offset: bytes.len() as u64 };
        let (checked, stored) = bytes.split_last_chunk().ok_or_else(too_short)?;
        let (body, version) = checked.split_last_chunk().ok_or_else(too_short)?;
        let version = u16::from_le_bytes(*version);
        if !format::is_readable(version) {
            return Err(Error::Version(version));
        }
        let mut checksum = format::new_checksum();
        checksum.update(checked);
        let (stored, computed) = (u64::from_le_bytes(*stored), checksum.finalize());
        if stored != computed {
            return Err(Error::Checksum { stored, computed });
        }
        let mut input = RdbInput::new(body);
        input.longest_string = longest_string;
        Ok(Self { values: ValueSource::new(input, version), body_length: body.len() as u64 })
    }

    pub fn value(&mut self) -> Result<ValueReader<'_, &'a [u8]>, Error> {
        let code = self.values.input.byte()?;
        let kind = self.values.kind_of(code)?;
        self.values.begin(code, kind, b"")
    }

    pub fn functions(mut self) -> Result<Vec<Vec<u8>>, Error> {
        let input = &mut self.values.input;
        let mut sources = Vec::new();
        while input.offset() < self.body_length {
            if input.byte()? != opcode::FUNCTION {
                return Err(input.corrupt("the payload holds something other than functions"));
            }
            sources.push(input.string()?.to_vec());
        }
        Ok(sources)
    }
}
