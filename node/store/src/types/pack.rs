//! Strings and integers side by side in one allocation.
//!
//! A pack is a two-byte count and then its atoms. An atom starts with a tag:
//!
//! | Tag | Meaning |
//! | --- | --- |
//! | `00..=7F` | a string of that many bytes follows |
//! | `80..=EF` | the integer `tag - 0x80` |
//! | `F0..=F7` | an integer of 1 to 8 bytes follows |
//! | `F8..=FF` | a length of 1 to 8 bytes follows, and then a string |

use std::ops::Range;

use super::element::{Element, canonical_integer};
use crate::sharing::Footprint;
use crate::size_class::block_size;

const SMALL_INTEGER: u8 = 0x80;
const INTEGER: u8 = 0xF0;
const LONG_STRING: u8 = 0xF8;
const COUNT_BYTES: usize = 2;

/// A string as it is stored. Equal strings give equal atoms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Atom<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Atom<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        canonical_integer(bytes).map_or(Self::Bytes(bytes), Self::Integer)
    }

    #[inline]
    pub fn element(self) -> Element<'a> {
        match self {
            Self::Bytes(bytes) => bytes.into(),
            Self::Integer(integer) => integer.into(),
        }
    }

    /// The tag, the number that follows it with that number's width, and the string.
    #[inline]
    fn parts(self) -> (u8, i64, usize, &'a [u8]) {
        const LAST_SMALL: i64 = (INTEGER - SMALL_INTEGER - 1) as i64;
        let wide = |base: u8, number, bytes| {
            let width = signed_width(number);
            (base + (width as u8 - 1), number, width, bytes)
        };
        match self {
            Self::Bytes(bytes) if bytes.len() < usize::from(SMALL_INTEGER) => {
                (bytes.len() as u8, 0, 0, bytes)
            }
            Self::Bytes(bytes) => wide(LONG_STRING, bytes.len() as i64, bytes),
            Self::Integer(small @ 0..=LAST_SMALL) => (SMALL_INTEGER + small as u8, 0, 0, &[]),
            Self::Integer(integer) => wide(INTEGER, integer, &[]),
        }
    }

    #[inline]
    pub fn size(self) -> usize {
        let (_, _, width, bytes) = self.parts();
        1 + width + bytes.len()
    }

    /// Returns the number of bytes written.
    #[inline]
    fn write(self, space: &mut [u8]) -> usize {
        let (tag, number, width, bytes) = self.parts();
        space[0] = tag;
        space[1..][..width].copy_from_slice(&number.to_le_bytes()[..width]);
        space[1 + width..][..bytes.len()].copy_from_slice(bytes);
        1 + width + bytes.len()
    }

    pub fn append_to(self, buffer: &mut Vec<u8>) {
        let start = buffer.len();
        buffer.resize(start + self.size(), 0);
        self.write(&mut buffer[start..]);
    }
}

/// The fewest bytes that hold `number` in two's complement.
pub(super) fn signed_width(number: i64) -> usize {
    let magnitude = if number < 0 { !number } else { number };
    (i64::BITS - magnitude.leading_zeros()) as usize / 8 + 1
}

/// Reads a little-endian number of 1 to 8 bytes.
#[inline]
pub(super) fn read_signed(bytes: &[u8]) -> i64 {
    let raw = bytes.iter().rev().fold(0, |raw, &byte| raw << 8 | i64::from(byte));
    let unused = 64 - 8 * bytes.len();
    raw << unused >> unused
}

/// A cursor over atoms.
#[derive(Clone, Debug, Default)]
pub(super) struct Atoms<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Atoms<'a> {
    /// Over atoms with no count before them.
    pub fn bare(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: 0 }
    }

    pub fn of_pack(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: COUNT_BYTES }
    }

    /// Where the next atom starts.
    pub fn offset(&self) -> usize {
        self.offset
    }

    pub fn advance(&mut self, count: usize) -> &mut Self {
        for _ in 0..count {
            self.next();
        }
        self
    }

    pub fn pairs(mut self) -> impl Iterator<Item = (Atom<'a>, Atom<'a>)> + Clone {
        std::iter::from_fn(move || Some((self.next()?, self.next()?)))
    }

    /// Looks for `wanted` among every `stride`th atom. Returns the offset at which it starts, and
    /// leaves the cursor just after it.
    #[inline]
    pub fn seek(&mut self, wanted: Atom, stride: usize) -> Option<usize> {
        loop {
            let start = self.offset;
            if self.next()? == wanted {
                return Some(start);
            }
            self.advance(stride - 1);
        }
    }

    #[inline]
    fn take_bytes(&mut self, count: usize) -> &'a [u8] {
        self.offset += count;
        &self.bytes[self.offset - count..self.offset]
    }
}

impl<'a> Iterator for Atoms<'a> {
    type Item = Atom<'a>;

    #[inline]
    fn next(&mut self) -> Option<Atom<'a>> {
        let tag = *self.bytes.get(self.offset)?;
        self.offset += 1;
        Some(match tag {
            ..SMALL_INTEGER => Atom::Bytes(self.take_bytes(tag.into())),
            SMALL_INTEGER..INTEGER => Atom::Integer((tag - SMALL_INTEGER).into()),
            INTEGER..LONG_STRING => {
                Atom::Integer(read_signed(self.take_bytes(usize::from(tag - INTEGER) + 1)))
            }
            LONG_STRING.. => {
                let length = read_signed(self.take_bytes(usize::from(tag - LONG_STRING) + 1));
                Atom::Bytes(self.take_bytes(length as usize))
            }
        })
    }
}

/// Holds fewer than [`Pack::COUNT_LIMIT`] atoms, and has no spare capacity.
#[derive(Clone, Debug, Default)]
pub(super) struct Pack(pub Box<[u8]>);

impl Pack {
    /// Counts from here up are free to mark other layouts.
    pub const COUNT_LIMIT: usize = 0xFF00;

    pub fn count_of(bytes: &[u8]) -> usize {
        bytes.first_chunk().map_or(0, |&count| u16::from_le_bytes(count).into())
    }

    pub fn len(&self) -> usize {
        Self::count_of(&self.0)
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn atoms(&self) -> Atoms<'_> {
        Atoms::of_pack(&self.0)
    }

    /// The offset after the last atom.
    pub fn end(&self) -> usize {
        self.size().max(COUNT_BYTES)
    }

    /// The offsets that the atoms at `indexes` occupy.
    pub fn span(&self, indexes: Range<usize>) -> Range<usize> {
        if indexes.start == self.len() {
            return self.end()..self.end();
        }
        let mut atoms = self.atoms();
        let start = atoms.advance(indexes.start).offset();
        start..atoms.advance(indexes.len()).offset()
    }

    pub fn push(&mut self, atoms: &[Atom]) {
        self.splice(self.end()..self.end(), 0, atoms);
    }

    /// Replaces the `removed` atoms that occupy `span`.
    pub fn splice(&mut self, span: Range<usize>, removed: usize, atoms: &[Atom]) {
        let count = self.len() - removed + atoms.len();
        debug_assert!(count < Self::COUNT_LIMIT);
        let size = atoms.iter().map(|atom| atom.size()).sum();
        let space = if self.0.is_empty() {
            &mut resize_span(&mut self.0, 0..0, COUNT_BYTES + size)[COUNT_BYTES..]
        } else {
            resize_span(&mut self.0, span, size)
        };
        atoms.iter().fold(0, |offset, atom| offset + atom.write(&mut space[offset..]));
        self.0[..COUNT_BYTES].copy_from_slice(&(count as u16).to_le_bytes());
    }
}

impl Footprint for Pack {
    fn exclusive_bytes(&self) -> usize {
        block_size(self.size())
    }
}

impl<'a> FromIterator<Atom<'a>> for Pack {
    fn from_iter<I: IntoIterator<Item = Atom<'a>>>(atoms: I) -> Self {
        let mut pack = Self::default();
        pack.push(&atoms.into_iter().collect::<Vec<_>>());
        pack
    }
}

/// Makes `span` `size` bytes long, moving what follows it, and returns it for the caller to fill.
pub(super) fn resize_span(bytes: &mut Box<[u8]>, span: Range<usize>, size: usize) -> &mut [u8] {
    if size != span.len() {
        let mut buffer = std::mem::take(bytes).into_vec();
        let (old_len, new_len) = (buffer.len(), buffer.len() - span.len() + size);
        if new_len > old_len {
            buffer.reserve_exact(new_len - old_len);
            buffer.resize(new_len, 0);
        }
        buffer.copy_within(span.end..old_len, span.start + size);
        buffer.truncate(new_len);
        *bytes = buffer.into_boxed_slice();
    }
    &mut bytes[span.start..][..size]
}
