//! Lengths and strings, borrowed from the source's own buffer wherever they lie whole in it.

use std::any::Any;
use std::borrow::Cow;
use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;

use crate::error::{Corruption, Error};
use crate::format::{self, prefix};
use crate::lzf;

/// A longer string gets an allocation of its own, which is not kept for the next.
const LONG_STRING: usize = 64 * 1024;
/// A long string starts with this much room. The node grows such a block without copying it.
const ALLOCATED_ON_TRUST: usize = 4 << 20;
/// How much of a long string is read at a time.
const PIECE: usize = 8 * 1024;

/// Asked with a long string's length before it is allocated. `None` refuses it; anything else is
/// held until the string has been read.
pub type ReserveHook = fn(usize) -> Option<Box<dyn Any>>;

/// What the first bytes of a string say.
#[derive(Clone, Copy)]
enum StringHeader {
    Integer(i32),
    Plain { length: usize },
    Compressed { stored: usize, length: usize },
}

impl StringHeader {
    fn is_long(self) -> bool {
        match self {
            Self::Integer(_) => false,
            Self::Plain { length } => length > LONG_STRING,
            Self::Compressed { stored, length } => stored.max(length) > LONG_STRING,
        }
    }
}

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

pub struct RdbInput<R> {
    source: Source<R>,
    expanded: Vec<u8>,
    /// The last string, if it was long.
    long: Vec<u8>,
    digits: itoa::Buffer,
    pub longest_string: u64,
    pub reserve: Option<ReserveHook>,
}

impl<R: BufRead> RdbInput<R> {
    pub fn new(inner: R) -> Self {
        let source = Source {
            inner,
            used: 0,
            available: 0,
            consumed: 0,
            checksum: None,
            straddling: Vec::new(),
        };
        Self {
            source,
            expanded: Vec::new(),
            long: Vec::new(),
            digits: itoa::Buffer::new(),
            longest_string: u64::MAX,
            reserve: None,
        }
    }

    pub fn checksummed(inner: R) -> Self {
        let mut input = Self::new(inner);
        input.source.checksum = Some(format::new_checksum());
        input
    }

    pub fn offset(&self) -> u64 {
        self.source.consumed + self.source.used as u64
    }

    pub fn corrupt(&self, fault: Corruption) -> Error {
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
    fn header(&mut self) -> Result<StringHeader, Error> {
        Ok(match self.byte()? {
            prefix::INT_8 => StringHeader::Integer(i8::from_le_bytes(self.array()?).into()),
            prefix::INT_16 => StringHeader::Integer(i16::from_le_bytes(self.array()?).into()),
            prefix::INT_32 => StringHeader::Integer(i32::from_le_bytes(self.array()?)),
            prefix::LZF => {
                let (stored, length) = (self.length()?, self.length()?);
                let (length, stored) = (self.permitted(length)?, self.permitted(stored)?);
                if length > stored.saturating_mul(lzf::GREATEST_RATIO) {
                    return Err(self.corrupt(lzf::DAMAGED));
                }
                StringHeader::Compressed { stored, length }
            }
            first => {
                let length = self.length_from(first)?;
                StringHeader::Plain { length: self.permitted(length)? }
            }
        })
    }

    #[inline]
    fn body(&mut self, header: StringHeader) -> Result<&[u8], Error> {
        match header {
            StringHeader::Integer(number) => Ok(self.digits.format(number).as_bytes()),
            StringHeader::Plain { length } if header.is_long() => self.long_string(None, length),
            StringHeader::Plain { length } => self.source.take(length),
            StringHeader::Compressed { stored, length } if header.is_long() => {
                self.long_string(Some(stored), length)
            }
            StringHeader::Compressed { stored, length } => {
                let outcome = lzf::expand(self.source.take(stored)?, length, &mut self.expanded);
                outcome.map_err(|fault| self.corrupt(fault))?;
                Ok(&self.expanded)
            }
        }
    }

    #[inline]
    pub fn string(&mut self) -> Result<&[u8], Error> {
        let header = self.header()?;
        self.body(header)
    }

    /// A long string is handed over in the allocation that it was read into.
    #[inline]
    pub fn owned_string(&mut self) -> Result<Cow<'_, [u8]>, Error> {
        let header = self.header()?;
        if !header.is_long() {
            return self.body(header).map(Cow::Borrowed);
        }
        self.body(header)?;
        Ok(Cow::Owned(std::mem::take(&mut self.long)))
    }

    pub fn string_into(&mut self, buffer: &mut Vec<u8>) -> Result<(), Error> {
        buffer.clear();
        buffer.shrink_to(2 * LONG_STRING);
        match self.owned_string()? {
            Cow::Borrowed(text) => buffer.extend_from_slice(text),
            Cow::Owned(text) => *buffer = text,
        }
        Ok(())
    }

    /// Checks a string without ever holding a long one, and gives its length.
    pub fn skip_string(&mut self) -> Result<usize, Error> {
        let (stored, length) = match self.header()? {
            StringHeader::Plain { length } => (None, length),
            header @ StringHeader::Compressed { stored, length } if header.is_long() => {
                (Some(stored), length)
            }
            header => return self.body(header).map(<[u8]>::len),
        };
        self.read_pieces(stored, length, |text, _| {
            text.drain(..text.len().saturating_sub(lzf::WINDOW));
            Ok(())
        })?;
        Ok(length)
    }

    pub fn release_long_string(&mut self) {
        self.long = Vec::new();
    }

    /// `stored` is its length in LZF, if it is compressed.
    #[cold]
    fn long_string(&mut self, stored: Option<usize>, length: usize) -> Result<&[u8], Error> {
        self.release_long_string();
        let no_room = || Error::NoRoom { length };
        let _reservation = self.reserve.map(|ask| ask(length).ok_or_else(no_room)).transpose()?;
        // It grows only as bytes arrive, so a false length costs little, and ends with no spare room.
        self.long = self.read_pieces(stored, length, |text, coming| {
            if coming <= text.capacity() - text.len() {
                return Ok(());
            }
            let more = coming.max(text.len()).max(ALLOCATED_ON_TRUST).min(length - text.len());
            text.try_reserve_exact(more).map_err(|_| no_room())
        })?;
        Ok(&self.long)
    }

    /// Before each piece, `prepare` is told the most that it can add. It may drop text that is
    /// beyond LZF's reach.
    fn read_pieces(
        &mut self,
        stored: Option<usize>,
        length: usize,
        prepare: impl Fn(&mut Vec<u8>, usize) -> Result<(), Error>,
    ) -> Result<Vec<u8>, Error> {
        let (mut text, mut tokens) = (Vec::new(), Vec::new());
        let (mut unread, mut missing) = (stored.unwrap_or(length), length);
        while unread > 0 {
            let piece = self.source.take(unread.min(PIECE))?;
            unread -= piece.len();
            if stored.is_none() {
                prepare(&mut text, piece.len())?;
                text.extend_from_slice(piece);
                missing -= piece.len();
                continue;
            }
            tokens.extend_from_slice(piece);
            prepare(&mut text, missing.min(tokens.len() * lzf::GREATEST_RATIO))?;
            let before = text.len();
            let used = lzf::expand_piece(&tokens, &mut text, before.saturating_add(missing));
            tokens.drain(..used.map_err(|fault| self.corrupt(fault))?);
            missing -= text.len() - before;
        }
        if missing > 0 || !tokens.is_empty() {
            return Err(self.corrupt(lzf::DAMAGED));
        }
        Ok(text)
    }
}
