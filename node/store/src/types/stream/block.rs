//! A run of stream entries in one allocation.
//!
//! The block starts with the field names of its first entry. Then each entry is, in atoms: its
//! milliseconds after the block's base, its sequence number, its shape, and its strings. The shape
//! is 0 when it has the block's field names and stores only values, and else one more than its
//! number of fields.

use std::ops::Range;

use super::id::StreamId;
use crate::defrag::Defrag;
use crate::sharing::Footprint;
use crate::types::element::Element;
use crate::types::pack::{Atom, Atoms};

#[derive(Clone, Debug)]
pub(super) struct Block {
    base_ms: u64,
    /// The newest entry ever appended, which may since have been removed.
    pub last_id: StreamId,
    pub len: usize,
    /// Removed entries keep their place in the block's quota, as they do in Redis.
    pub appended: usize,
    name_count: usize,
    names_end: usize,
    bytes: Vec<u8>,
}

impl Footprint for Block {
    fn exclusive_bytes(&self) -> usize {
        self.bytes.exclusive_bytes()
    }
}

/// One entry, borrowed from its stream.
#[derive(Clone, Debug)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    field_count: usize,
    shared_names: Option<&'a [u8]>,
    strings: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    pub fn field_count(&self) -> usize {
        self.field_count
    }

    /// Names and values, in the order in which they were added.
    pub fn fields(&self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> + use<'a> {
        let mut names = self.shared_names.map(Atoms::bare);
        let mut strings = Atoms::bare(self.strings);
        std::iter::from_fn(move || {
            let name = names.as_mut().unwrap_or(&mut strings).next()?;
            Some((name.element(), strings.next()?.element()))
        })
    }
}

impl Block {
    pub fn new<'a>(id: StreamId, names: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut bytes = Vec::new();
        let name_count = names.map(|name| Atom::new(name).append_to(&mut bytes)).count();
        let names_end = bytes.len();
        Self { base_ms: id.ms, last_id: id, len: 0, appended: 0, name_count, names_end, bytes }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    ) {
        let names = fields.clone().map(|(name, _)| Atom::new(name));
        let has_block_names = Atoms::bare(&self.bytes[..self.names_end]).eq(names);
        let shape = if has_block_names { 0 } else { fields.clone().count() as u64 + 1 };
        let bytes = &mut self.bytes;
        for number in [id.ms - self.base_ms, id.seq, shape] {
            Atom::Integer(number.cast_signed()).append_to(bytes);
        }
        for (name, value) in fields {
            if !has_block_names {
                Atom::new(name).append_to(bytes);
            }
            Atom::new(value).append_to(bytes);
        }
        self.last_id = id;
        self.len += 1;
        self.appended += 1;
    }

    /// Gives back the room that was kept for further entries.
    pub fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// A block that has lost most of its entries gives their room back.
    fn release_spare_capacity(&mut self) {
        if self.bytes.len() < self.bytes.capacity() / 4 {
            self.seal();
        }
    }

    pub fn defragment(&mut self, defrag: &mut Defrag) {
        defrag.vec(&mut self.bytes);
    }

    /// Each entry with the bytes that it occupies.
    fn located(&self) -> impl Iterator<Item = (StreamEntry<'_>, Range<usize>)> {
        let mut atoms = Atoms::bare(&self.bytes);
        atoms.advance(self.name_count);
        std::iter::from_fn(move || {
            let start = atoms.offset();
            let mut number = || match atoms.next()? {
                Atom::Integer(number) => Some(number.cast_unsigned()),
                Atom::Bytes(_) => None,
            };
            let id = StreamId { ms: self.base_ms + number()?, seq: number()? };
            let (field_count, shared_names, stored) = match (number()? as usize).checked_sub(1) {
                None => (self.name_count, Some(&self.bytes[..self.names_end]), self.name_count),
                Some(count) => (count, None, 2 * count),
            };
            let strings = &self.bytes[atoms.offset()..atoms.advance(stored).offset()];
            Some((StreamEntry { id, field_count, shared_names, strings }, start..atoms.offset()))
        })
    }

    pub fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.located().map(|(entry, _)| entry)
    }

    /// The bytes that the entry occupies.
    pub fn find(&self, id: StreamId) -> Option<Range<usize>> {
        self.located().find(|(entry, _)| entry.id == id).map(|(_, span)| span)
    }

    /// `span` must come from [`Self::find`].
    pub fn remove(&mut self, span: Range<usize>) {
        self.bytes.drain(span);
        self.len -= 1;
        self.release_spare_capacity();
    }

    pub fn remove_oldest(&mut self, count: usize) {
        if let Some(end) = self.located().take(count).last().map(|(_, span)| span.end) {
            self.bytes.drain(self.names_end..end);
            self.len -= count;
            self.release_spare_capacity();
        }
    }
}
