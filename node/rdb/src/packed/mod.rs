//! The encodings that put a whole collection into one string.

pub mod intset;
pub mod listpack;
pub mod ziplist;
pub mod zipmap;

use crate::error::Corruption;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Item<'a> {
    Text(&'a [u8]),
    Integer(i64),
}

impl<'a> Item<'a> {
    pub fn text(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Self::Text(text) => text,
            Self::Integer(number) => digits.format(number).as_bytes(),
        }
    }

    pub fn integer(self) -> Result<i64, Corruption> {
        match self {
            Self::Integer(number) => Ok(number),
            Self::Text(text) => canonical_integer(text).ok_or("an integer was expected"),
        }
    }
}

/// A walk over a packed collection that checks every byte it passes.
pub trait Items<'a> {
    fn next_item(&mut self) -> Result<Option<Item<'a>>, Corruption>;

    fn required(&mut self) -> Result<Item<'a>, Corruption> {
        self.next_item()?.ok_or("a packed collection lacks an element")
    }
}

/// The number, if printing it gives exactly `text` again.
pub fn canonical_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            std::str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

struct ByteCursor<'a>(&'a [u8]);

impl<'a> ByteCursor<'a> {
    const OVERRUN: Corruption = "an element runs past the end of its packed collection";

    fn take(&mut self, length: usize) -> Result<&'a [u8], Corruption> {
        self.0.split_off(..length).ok_or(Self::OVERRUN)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Corruption> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Self::OVERRUN)?;
        self.0 = rest;
        Ok(*array)
    }

    fn byte(&mut self) -> Result<u8, Corruption> {
        self.array().map(|[byte]| byte)
    }

    fn length_32(&mut self) -> Result<usize, Corruption> {
        self.array().map(|bytes| u32::from_le_bytes(bytes) as usize)
    }

    /// A little-endian integer of one to eight bytes.
    fn signed(&mut self, width: usize) -> Result<i64, Corruption> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.take(width)?);
        Ok(i64::from_le_bytes(bytes) >> (64 - 8 * width))
    }

    /// Checks, at the end marker, that nothing follows and that the header counted right.
    fn finish(&self, stated: Option<usize>, counted: usize) -> Result<(), Corruption> {
        if !self.0.is_empty() {
            return Err("bytes follow the end of a packed collection");
        }
        if stated.is_some_and(|stated| stated != counted) {
            return Err("a packed collection has the wrong element count");
        }
        Ok(())
    }

    /// A 16-bit count, whose largest value means "too many to say".
    fn stated_count(&mut self) -> Result<Option<usize>, Corruption> {
        let count = u16::from_le_bytes(self.array()?);
        Ok((count != u16::MAX).then_some(count.into()))
    }
}

const END_MARKER: u8 = 0xff;
