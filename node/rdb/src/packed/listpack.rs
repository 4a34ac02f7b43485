//! Small collections since Redis 7, and the nodes of streams.

use super::{ByteCursor, END_MARKER, Item, Items, canonical_integer};
use crate::error::Corruption;

const HEADER_SIZE: usize = 6;
const TEXT_32: u8 = 0xf0;
const INT_16: u8 = 0xf1;
const INT_24: u8 = 0xf2;
const INT_32: u8 = 0xf3;
const INT_64: u8 = 0xf4;

/// Each entry ends with its own size, seven bits to a byte. Past the first step the thresholds
/// are one lower than seven bits would allow; that is the format.
fn trailer_size(entry_size: usize) -> usize {
    match entry_size {
        0..=127 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

pub struct Listpack<'a> {
    cursor: ByteCursor<'a>,
    stated: Option<usize>,
    counted: usize,
}

impl<'a> Listpack<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, Corruption> {
        let mut cursor = ByteCursor(bytes);
        if cursor.length_32()? != bytes.len() {
            return Err("a listpack's header does not match its size");
        }
        let stated = cursor.stated_count()?;
        Ok(Self { cursor, stated, counted: 0 })
    }
}

impl<'a> Items<'a> for Listpack<'a> {
    fn next_item(&mut self) -> Result<Option<Item<'a>>, Corruption> {
        let cursor = &mut self.cursor;
        let before = cursor.0.len();
        let item = match cursor.byte()? {
            small @ 0x00..=0x7f => Item::Integer(small.into()),
            length @ 0x80..=0xbf => Item::Text(cursor.take((length & 0x3f).into())?),
            high @ 0xc0..=0xdf => {
                let thirteen_bits = i16::from_be_bytes([high, cursor.byte()?]);
                Item::Integer((thirteen_bits << 3 >> 3).into())
            }
            high @ 0xe0..=0xef => {
                let length = u16::from_be_bytes([high & 0x0f, cursor.byte()?]);
                Item::Text(cursor.take(length.into())?)
            }
            TEXT_32 => {
                let length = cursor.length_32()?;
                Item::Text(cursor.take(length)?)
            }
            INT_16 => Item::Integer(cursor.signed(2)?),
            INT_24 => Item::Integer(cursor.signed(3)?),
            INT_32 => Item::Integer(cursor.signed(4)?),
            INT_64 => Item::Integer(cursor.signed(8)?),
            END_MARKER => return cursor.finish(self.stated, self.counted).map(|()| None),
            _ => return Err("a listpack entry has an unknown encoding"),
        };
        let size = before - cursor.0.len();
        let trailer = cursor.take(trailer_size(size))?;
        if trailer.iter().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)) != size as u64 {
            return Err("a listpack entry misstates its size");
        }
        self.counted += 1;
        Ok(Some(item))
    }
}

pub struct ListpackBuilder {
    bytes: Vec<u8>,
    count: usize,
    /// The offsets in `bytes` at which texts were left out, and their lengths.
    gaps: Vec<(usize, usize)>,
}

impl ListpackBuilder {
    pub fn new() -> Self {
        Self { bytes: vec![0; HEADER_SIZE], count: 0, gaps: Vec::new() }
    }

    pub fn clear(&mut self) {
        self.bytes.truncate(HEADER_SIZE);
        self.count = 0;
        self.gaps.clear();
    }

    pub fn integer(&mut self, number: i64) {
        let (marker, width) = match number {
            0..=127 => return self.entry(&[number as u8], &[]),
            -4096..=4095 => {
                return self.entry(&(0xc000 | number as u16 & 0x1fff).to_be_bytes(), &[]);
            }
            -0x8000..=0x7fff => (INT_16, 2),
            -0x80_0000..=0x7f_ffff => (INT_24, 3),
            -0x8000_0000..=0x7fff_ffff => (INT_32, 4),
            _ => (INT_64, 8),
        };
        self.entry(&[marker], &number.to_le_bytes()[..width]);
    }

    pub fn text(&mut self, text: &[u8]) {
        if let Some(number) = canonical_integer(text) {
            return self.integer(number);
        }
        match text.len() {
            length @ 0..64 => self.entry(&[0x80 | length as u8], text),
            length @ 64..4096 => self.entry(&(0xe000 | length as u16).to_be_bytes(), text),
            length => {
                let [a, b, c, d] = (length as u32).to_le_bytes();
                self.entry(&[TEXT_32, a, b, c, d], text);
            }
        }
    }

    /// An entry for a text that is too long to copy. Whoever writes the listpack fills the gap.
    pub fn text_with_gap(&mut self, length: usize) {
        let [a, b, c, d] = (length as u32).to_le_bytes();
        let head = [TEXT_32, a, b, c, d];
        self.bytes.extend_from_slice(&head);
        self.gaps.push((self.bytes.len(), length));
        self.end_entry(head.len() + length);
    }

    /// Where the gaps are in what [`Self::finish`] gives.
    pub fn gaps(&self) -> Vec<usize> {
        self.gaps.iter().map(|(offset, _)| *offset).collect()
    }

    fn entry(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        self.end_entry(head.len() + body.len());
    }

    fn end_entry(&mut self, size: usize) {
        let digits = trailer_size(size);
        for place in (0..digits).rev() {
            let more_to_the_left = if place + 1 < digits { 0x80 } else { 0 };
            self.bytes.push((size >> (7 * place)) as u8 & 0x7f | more_to_the_left);
        }
        self.count += 1;
    }

    /// `None` if it has outgrown the 32 bits of its size field.
    pub fn finish(&mut self) -> Option<&[u8]> {
        self.bytes.push(END_MARKER);
        let left_out: usize = self.gaps.iter().map(|(_, length)| length).sum();
        let size = u32::try_from(self.bytes.len() + left_out).ok()?;
        let count = u16::try_from(self.count).unwrap_or(u16::MAX);
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_SIZE].copy_from_slice(&count.to_le_bytes());
        Some(&self.bytes)
    }
}
