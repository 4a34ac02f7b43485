//! Lengths and strings, borrowed from the source's own buffer wherever they lie whole in it.

use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;

use crate::error::{Error, Fault};
use crate::format::{self, prefix};
use crate::lzf;

/// Consumes a buffer only once it is used up, so that the checksum runs over large blocks.
struct Source<R> {
    inner: R,
    used: usize,
    available: usize,
    consumed: u64,
    checksum: Option<Digest>,
    straddling: Vec<u8>,
}

impl<R: BufRead> Source<R> {
    #[inline]
    fn take(&mut self, length: usize) -> Result<&[u8], Error> {
        if length == 0 || length > self.available - self.used {
            return self.gather(length);
        }
        let start = self.used;
        self.used += length;
        Ok(&self.inner.fill_buf()?[start..self.used])
    }

    /// Grows only as bytes arrive, so a false length costs nothing.
    #[cold]
    fn gather(&mut self, length: usize) -> Result<&[u8], Error> {
        self.straddling.clear();
        while self.straddling.len() < length {
            if self.used == self.available {
                self.refill()?;
            }
            let step = (length - self.straddling.len()).min(self.available - self.used);
            self.straddling.extend_from_slice(&self.inner.fill_buf()?[self.used..][..step]);
            self.used += step;
        }
        Ok(&self.straddling)
    }

    fn refill(&mut self) -> Result<(), Error> {
        self.settle()?;
        loop {
            match self.inner.fill_buf() {
                Ok([]) => return Err(Error::Truncated { offset: self.consumed }),
                Ok(buffer) => {
                    self.available = buffer.len();
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn settle(&mut self) -> Result<(), Error> {
        if self.used > 0 {
            if let Some(checksum) = &mut self.checksum {
                checksum.update(&self.inner.fill_buf()?[..self.used]);
            }
            self.inner.consume(self.used);
            self.consumed += self.used as u64;
            self.available -= self.used;
            self.used = 0;
        }
        Ok(())
    }
}

pub struct Input<R> {
    source: Source<R>,
    expanded: Vec<u8>,
    digits: itoa::Buffer,
    pub longest_string: u64,
}

impl<R: BufRead> Input<R> {
    pub fn new(inner: R) -> Self {
        let source = Source {
            inner,
            used: 0,
            available: 0,
            consumed: 0,
            checksum: None,
            straddling: Vec::new(),
        };
        Self { source, expanded: Vec::new(), digits: itoa::Buffer::new(), longest_string: u64::MAX }
    }

    pub fn checksummed(inner: R) -> Self {
        let mut input = Self::new(inner);
        input.source.checksum = Some(format::new_checksum());
        input
    }

    pub fn offset(&self) -> u64 {
        self.source.consumed + self.source.used as u64
    }

    pub fn corrupt(&self, fault: Fault) -> Error {
        Error::Corrupt { offset: self.offset(), fault }
    }

    /// Consumes from the source what has been read, and gives its checksum.
    pub fn settle(&mut self) -> Result<u64, Error> {
        self.source.settle()?;
        Ok(self.source.checksum.as_ref().map_or(0, Digest::finalize))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let mut array = [0; N];
        array.copy_from_slice(self.source.take(N)?);
        Ok(array)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Error> {
        self.array().map(|[byte]| byte)
    }

    pub fn milliseconds(&mut self) -> Result<i64, Error> {
        self.array().map(i64::from_le_bytes)
    }

    pub fn length(&mut self) -> Result<u64, Error> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64, Error> {
        Ok(match first {
            0..prefix::LENGTH_14 => first.into(),
            prefix::LENGTH_14..prefix::LENGTH_32 => {
                u16::from_be_bytes([first & 0x3f, self.byte()?]).into()
            }
            prefix::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(self.corrupt("a length has an unknown encoding")),
        })
    }

    #[inline]
    pub fn raw(&mut self, length: u64) -> Result<&[u8], Error> {
        let length = self.permitted(length)?;
        self.source.take(length)
    }

    #[inline]
    fn permitted(&self, length: u64) -> Result<usize, Error> {
        match usize::try_from(length) {
            Ok(permitted) if length <= self.longest_string => Ok(permitted),
            _ => Err(Error::TooLong { length, limit: self.longest_string }),
        }
    }

    #[inline]
    pub fn string(&mut self) -> Result<&[u8], Error> {
        let number: i32 = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed_string(),
            first => {
                let length = self.length_from(first)?;
                return self.raw(length);
            }
        };
        Ok(self.digits.format(number).as_bytes())
    }

    pub fn string_into(&mut self, buffer: &mut Vec<u8>) -> Result<(), Error> {
        buffer.clear();
        buffer.extend_from_slice(self.string()?);
        Ok(())
    }

    fn compressed_string(&mut self) -> Result<&[u8], Error> {
        let (stored, claimed) = (self.length()?, self.length()?);
        self.permitted(claimed)?;
        let stored = self.permitted(stored)?;
        let outcome = lzf::expand(self.source.take(stored)?, claimed, &mut self.expanded);
        outcome.map_err(|fault| self.corrupt(fault))?;
        Ok(&self.expanded)
    }
}
