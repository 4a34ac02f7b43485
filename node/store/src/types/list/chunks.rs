//! A long list: a deque of packs.

use std::collections::VecDeque;
use std::ops::Range;

use either::Either::{Left, Right};

use super::{End, MAX_PACK_BYTES, MAX_PACK_ELEMENTS, has_room, without};
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Shared};
use crate::size_class::deque_size;
use crate::types::pack::{Atom, Pack};

/// No chunk is empty.
#[derive(Clone, Debug, Default)]
pub(super) struct Chunks {
    pub chunks: VecDeque<Chunk>,
    pub len: usize,
    /// Counted, since a sample would miss one huge element among many small ones.
    pack_bytes: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Chunk {
    /// The pack's length again, so that finding an index reads only the deque.
    len: usize,
    /// Shared with snapshots: a write copies one pack, not all of them.
    pub pack: Shared<Pack>,
}

impl From<Pack> for Chunk {
    fn from(pack: Pack) -> Self {
        Self { len: pack.len(), pack: Shared::new(pack) }
    }
}

impl From<Pack> for Chunks {
    fn from(pack: Pack) -> Self {
        let mut chunks = Self { len: pack.len(), ..Self::default() };
        if chunks.len > 0 {
            chunks.insert_chunk(0, pack);
        }
        chunks
    }
}

impl Footprint for Chunks {
    fn exclusive_bytes(&self) -> usize {
        deque_size(&self.chunks)
    }

    fn disown(&self) {
        self.chunks.iter().for_each(|chunk| chunk.pack.disown());
    }
}

impl Chunks {
    pub fn memory_usage(&self) -> usize {
        self.exclusive_bytes() + self.pack_bytes
    }

    pub fn duplicate(&self) -> Self {
        let chunks = self.chunks.iter().map(|chunk| Pack::clone(&chunk.pack).into()).collect();
        Self { chunks, ..*self }
    }

    pub fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        defrag.deque(&mut self.chunks);
        defrag.each(self.chunks.len(), |defrag, position| {
            if let Some(pack) = self.chunks[position].pack.defragment(defrag) {
                defrag.bytes(&mut pack.0);
            }
            Ok(())
        })
    }

    fn insert_chunk(&mut self, position: usize, pack: Pack) {
        let chunk = Chunk::from(pack);
        self.pack_bytes += chunk.pack.bytes();
        self.chunks.insert(position, chunk);
    }

    fn remove_chunks(&mut self, positions: Range<usize>) {
        self.chunks.drain(positions).for_each(|chunk| self.pack_bytes -= chunk.pack.bytes());
    }

    fn replace_chunk(&mut self, position: usize, pack: Pack) {
        let old = std::mem::replace(&mut self.chunks[position], pack.into());
        self.pack_bytes = self.pack_bytes + self.chunks[position].pack.bytes() - old.pack.bytes();
    }

    fn splice(&mut self, position: usize, indexes: Range<usize>, atoms: &[Atom]) {
        let chunk = &mut self.chunks[position];
        let pack = chunk.pack.make_mut();
        self.pack_bytes -= pack.exclusive_bytes();
        pack.splice(pack.span(indexes.clone()), indexes.len(), atoms);
        self.pack_bytes += pack.exclusive_bytes();
        chunk.len = pack.len();
    }

    /// The chunk that holds `index` and the index within it, counting from the nearer end.
    /// The list's length gives the start of the chunk after the last.
    pub fn locate(&self, index: usize) -> (usize, usize) {
        let (mut position, mut start);
        if index < self.len / 2 {
            (position, start) = (0, 0);
            while start + self.chunks[position].len <= index {
                start += self.chunks[position].len;
                position += 1;
            }
        } else {
            (position, start) = (self.chunks.len(), self.len);
            while start > index {
                position -= 1;
                start -= self.chunks[position].len;
            }
        }
        (position, index - start)
    }

    pub fn insert(&mut self, index: usize, atom: Atom) {
        let (position, within) = self.locate(index);
        self.len += 1;
        if within == 0
            && let Some(previous) = position.checked_sub(1).map(|at| &self.chunks[at])
            && has_room(&previous.pack, atom)
        {
            return self.splice(position - 1, previous.len..previous.len, &[atom]);
        }
        match self.chunks.get(position) {
            Some(chunk) if has_room(&chunk.pack, atom) => {
                self.splice(position, within..within, &[atom])
            }
            Some(chunk) if within > 0 => {
                let rest: Pack = chunk.pack.atoms().skip(within).collect();
                self.splice(position, within..chunk.len, &[]);
                self.insert_chunk(position + 1, rest);
                self.insert_chunk(position + 1, Pack::from_iter([atom]));
                (position..position + 4).rev().for_each(|boundary| self.merge_at(boundary));
            }
            _ => self.insert_chunk(position, Pack::from_iter([atom])),
        }
    }

    pub fn remove_range(&mut self, indexes: Range<usize>) {
        let (mut position, within) = self.locate(indexes.start);
        let mut remaining = indexes.len();
        let is_inner = indexes.start > 0 && indexes.end < self.len;
        self.len -= remaining;
        if within > 0 {
            let count = remaining.min(self.chunks[position].len - within);
            self.splice(position, within..within + count, &[]);
            remaining -= count;
            position += 1;
        }
        let mut after = position;
        while remaining > 0 && self.chunks[after].len <= remaining {
            remaining -= self.chunks[after].len;
            after += 1;
        }
        if remaining > 0 {
            self.splice(after, 0..remaining, &[]);
        }
        self.remove_chunks(position..after);
        if is_inner {
            self.merge_at(position);
        }
        self.release_spare_capacity();
    }

    pub fn remove_matching(&mut self, unwanted: Atom, limit: usize, end: End) -> usize {
        let (mut removed, mut emptied) = (0, false);
        let all = 0..self.chunks.len();
        for position in if end == End::Head { Left(all) } else { Right(all.rev()) } {
            if removed == limit {
                break;
            }
            let chunk = &self.chunks[position];
            if let Some(rest) = without(&chunk.pack, unwanted, limit - removed, end) {
                removed += chunk.len - rest.len();
                emptied |= rest.len() == 0;
                self.replace_chunk(position, rest);
            }
        }
        if emptied {
            let empty = self.chunks.iter().filter(|chunk| chunk.len == 0);
            self.pack_bytes -= empty.map(|chunk| chunk.pack.bytes()).sum::<usize>();
            self.chunks.retain(|chunk| chunk.len > 0);
            self.release_spare_capacity();
        }
        self.len -= removed;
        removed
    }

    /// Joins the chunk at `boundary` to the one before it, if one pack holds both.
    fn merge_at(&mut self, boundary: usize) {
        if boundary == 0 || boundary >= self.chunks.len() {
            return;
        }
        let (left, right) = (&self.chunks[boundary - 1], &self.chunks[boundary]);
        if left.len + right.len <= MAX_PACK_ELEMENTS
            && left.pack.size() + right.pack.size() <= MAX_PACK_BYTES
        {
            let merged: Pack = left.pack.atoms().chain(right.pack.atoms()).collect();
            self.replace_chunk(boundary - 1, merged);
            self.remove_chunks(boundary..boundary + 1);
        }
    }

    fn release_spare_capacity(&mut self) {
        if self.chunks.len() < self.chunks.capacity() / 8 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
    }
}
