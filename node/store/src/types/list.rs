//! Lists: one pack while short, then a deque of packs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use either::Either::{Left, Right};

use super::element::Element;
use super::estimate_total;
use super::pack::{Atom, Pack};

/// A pack is only read forwards, so this also bounds the cost of reaching its last element.
const MAX_PACK_ELEMENTS: usize = 128;
/// A longer element gets a pack of its own.
const MAX_PACK_BYTES: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Head,
    Tail,
}

#[derive(Clone, Debug)]
pub struct List(Layout);

#[derive(Clone, Debug)]
enum Layout {
    Packed(Pack),
    Large(Arc<Chunks>),
}

impl Default for List {
    fn default() -> Self {
        Self(Layout::Packed(Pack::default()))
    }
}

impl List {
    pub fn len(&self) -> usize {
        match &self.0 {
            Layout::Packed(pack) => pack.len(),
            Layout::Large(chunks) => chunks.len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Layout::Packed(_) => "listpack",
            Layout::Large(_) => "quicklist",
        }
    }

    pub fn memory_usage(&self) -> usize {
        const CHUNK_OVERHEAD: usize = size_of::<Chunk>() + size_of::<Pack>() + 16;
        match &self.0 {
            Layout::Packed(pack) => pack.size(),
            Layout::Large(large) => {
                let sizes = large.chunks.iter().map(|chunk| CHUNK_OVERHEAD + chunk.pack.size());
                estimate_total(sizes, large.chunks.len())
            }
        }
    }

    pub fn get(&self, index: usize) -> Option<Element<'_>> {
        self.iter_from(index).next()
    }

    /// From head to tail.
    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        self.iter_from(0)
    }

    /// From `index` to the tail.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = Element<'_>> {
        let (packs, skipped) = match &self.0 {
            Layout::Packed(pack) => (Left(std::iter::once(pack)), index),
            Layout::Large(large) => {
                let (first, skipped) = large.locate(index.min(large.len));
                (Right(large.chunks.range(first..).map(|chunk| &*chunk.pack)), skipped)
            }
        };
        packs.flat_map(Pack::atoms).skip(skipped).map(Atom::element)
    }

    /// From `end` to the other end.
    pub fn iter_from_end(&self, end: End) -> impl Iterator<Item = Element<'_>> {
        if end == End::Head {
            return Left(self.iter());
        }
        let packs = match &self.0 {
            Layout::Packed(pack) => Left(std::iter::once(pack)),
            Layout::Large(large) => Right(large.chunks.iter().rev().map(|chunk| &*chunk.pack)),
        };
        let reversed = |pack| Pack::atoms(pack).collect::<Vec<_>>().into_iter().rev();
        Right(packs.flat_map(reversed).map(Atom::element))
    }

    pub fn push(&mut self, end: End, element: &[u8]) {
        self.insert(if end == End::Head { 0 } else { self.len() }, element);
    }

    pub fn pop(&mut self, end: End) -> Option<Vec<u8>> {
        let index = if end == End::Head { 0 } else { self.len().checked_sub(1)? };
        let element = self.get(index)?.to_vec();
        self.remove_range(index..index + 1);
        Some(element)
    }

    /// An index past the end means the end.
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        let (index, atom) = (index.min(self.len()), Atom::new(element));
        match &mut self.0 {
            Layout::Packed(pack) if has_room(pack, atom) => {
                pack.splice(pack.span(index..index), 0, &[atom]);
            }
            Layout::Packed(pack) => {
                let mut large = Chunks::from(std::mem::take(pack));
                large.insert(index, atom);
                self.0 = Layout::Large(Arc::new(large));
            }
            Layout::Large(large) => Arc::make_mut(large).insert(index, atom),
        }
    }

    /// Returns whether the index exists.
    pub fn set(&mut self, index: usize, element: &[u8]) -> bool {
        let exists = index < self.len();
        if exists {
            self.remove_range(index..index + 1);
            self.insert(index, element);
        }
        exists
    }

    /// Indexes past the end are ignored.
    pub fn remove_range(&mut self, indexes: Range<usize>) {
        let indexes = indexes.start..indexes.end.min(self.len());
        match &mut self.0 {
            _ if indexes.is_empty() => return,
            Layout::Packed(pack) => pack.splice(pack.span(indexes.clone()), indexes.len(), &[]),
            Layout::Large(large) => Arc::make_mut(large).remove_range(indexes),
        }
        self.repack_if_short();
    }

    /// Removes up to `limit` copies of `element`, those nearest to `end`, and returns how many.
    pub fn remove_matching(&mut self, element: &[u8], limit: usize, end: End) -> usize {
        let atom = Atom::new(element);
        let removed = match &mut self.0 {
            Layout::Packed(pack) => without(pack, atom, limit, end)
                .map_or(0, |rest| std::mem::replace(pack, rest).len() - pack.len()),
            Layout::Large(large) => Arc::make_mut(large).remove_matching(atom, limit, end),
        };
        self.repack_if_short();
        removed
    }

    /// Only at half the limits, so that a queue hovering at one does not keep changing layout.
    fn repack_if_short(&mut self) {
        if let Layout::Large(large) = &self.0
            && large.len <= MAX_PACK_ELEMENTS / 2
            && large.chunks.iter().map(|chunk| chunk.pack.size()).sum::<usize>()
                <= MAX_PACK_BYTES / 2
        {
            let pack = large.chunks.iter().flat_map(|chunk| chunk.pack.atoms()).collect();
            self.0 = Layout::Packed(pack);
        }
    }
}

impl<E: AsRef<[u8]>> FromIterator<E> for List {
    fn from_iter<I: IntoIterator<Item = E>>(elements: I) -> Self {
        let mut list = Self::default();
        elements.into_iter().for_each(|element| list.push(End::Tail, element.as_ref()));
        list
    }
}

fn has_room(pack: &Pack, atom: Atom) -> bool {
    pack.len() < MAX_PACK_ELEMENTS && pack.size() + atom.size() <= MAX_PACK_BYTES
}

/// The pack less up to `limit` copies of `unwanted`; `None` if it has none.
fn without(pack: &Pack, unwanted: Atom, limit: usize, end: End) -> Option<Pack> {
    let copies = pack.atoms().filter(|&atom| atom == unwanted).count();
    let doomed = match end {
        _ if copies == 0 => return None,
        End::Head => 0..limit,
        End::Tail => copies.saturating_sub(limit)..copies,
    };
    let mut copy = 0;
    let keep = |atom: &Atom| {
        copy += usize::from(*atom == unwanted);
        *atom != unwanted || !doomed.contains(&(copy - 1))
    };
    Some(pack.atoms().filter(keep).collect())
}

/// No chunk is empty.
#[derive(Clone, Debug)]
struct Chunks {
    chunks: VecDeque<Chunk>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Chunk {
    /// The pack's length again, so that finding an index reads only the deque.
    len: usize,
    /// Shared with snapshots: a write copies one pack, not all of them.
    pack: Arc<Pack>,
}

impl From<Pack> for Chunk {
    fn from(pack: Pack) -> Self {
        Self { len: pack.len(), pack: Arc::new(pack) }
    }
}

impl Chunk {
    fn splice(&mut self, indexes: Range<usize>, atoms: &[Atom]) {
        let pack = Arc::make_mut(&mut self.pack);
        pack.splice(pack.span(indexes.clone()), indexes.len(), atoms);
        self.len = pack.len();
    }
}

impl From<Pack> for Chunks {
    fn from(pack: Pack) -> Self {
        let len = pack.len();
        Self { chunks: (len > 0).then(|| pack.into()).into_iter().collect(), len }
    }
}

impl Chunks {
    /// The chunk that holds `index` and the index within it, counting from the nearer end.
    /// The list's length gives the start of the chunk after the last.
    fn locate(&self, index: usize) -> (usize, usize) {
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

    fn insert(&mut self, index: usize, atom: Atom) {
        let (position, within) = self.locate(index);
        self.len += 1;
        if within == 0
            && let Some(previous) = position.checked_sub(1).map(|at| &mut self.chunks[at])
            && has_room(&previous.pack, atom)
        {
            return previous.splice(previous.len..previous.len, &[atom]);
        }
        match self.chunks.get_mut(position) {
            Some(chunk) if has_room(&chunk.pack, atom) => chunk.splice(within..within, &[atom]),
            Some(chunk) if within > 0 => {
                let rest: Pack = chunk.pack.atoms().skip(within).collect();
                chunk.splice(within..chunk.len, &[]);
                self.chunks.insert(position + 1, rest.into());
                self.chunks.insert(position + 1, Pack::from_iter([atom]).into());
                (position..position + 4).rev().for_each(|seam| self.merge_at(seam));
            }
            _ => self.chunks.insert(position, Pack::from_iter([atom]).into()),
        }
    }

    fn remove_range(&mut self, indexes: Range<usize>) {
        let (mut position, within) = self.locate(indexes.start);
        let mut remaining = indexes.len();
        let is_inner = indexes.start > 0 && indexes.end < self.len;
        self.len -= remaining;
        if within > 0 {
            let chunk = &mut self.chunks[position];
            let count = remaining.min(chunk.len - within);
            chunk.splice(within..within + count, &[]);
            remaining -= count;
            position += 1;
        }
        let mut after = position;
        while remaining > 0 && self.chunks[after].len <= remaining {
            remaining -= self.chunks[after].len;
            after += 1;
        }
        if remaining > 0 {
            self.chunks[after].splice(0..remaining, &[]);
        }
        self.chunks.drain(position..after);
        if is_inner {
            self.merge_at(position);
        }
        self.release_spare_capacity();
    }

    fn remove_matching(&mut self, unwanted: Atom, limit: usize, end: End) -> usize {
        let (mut removed, mut emptied) = (0, false);
        let chunks = self.chunks.iter_mut();
        for chunk in if end == End::Head { Left(chunks) } else { Right(chunks.rev()) } {
            if removed == limit {
                break;
            }
            if let Some(rest) = without(&chunk.pack, unwanted, limit - removed, end) {
                removed += chunk.len - rest.len();
                emptied |= rest.len() == 0;
                *chunk = rest.into();
            }
        }
        if emptied {
            self.chunks.retain(|chunk| chunk.len > 0);
            self.release_spare_capacity();
        }
        self.len -= removed;
        removed
    }

    /// Joins the chunk at `seam` to the one before it, if one pack holds both.
    fn merge_at(&mut self, seam: usize) {
        if seam == 0 || seam >= self.chunks.len() {
            return;
        }
        let (left, right) = (&self.chunks[seam - 1], &self.chunks[seam]);
        if left.len + right.len <= MAX_PACK_ELEMENTS
            && left.pack.size() + right.pack.size() <= MAX_PACK_BYTES
        {
            let merged: Pack = left.pack.atoms().chain(right.pack.atoms()).collect();
            self.chunks[seam - 1] = merged.into();
            self.chunks.remove(seam);
        }
    }

    fn release_spare_capacity(&mut self) {
        if self.chunks.len() < self.chunks.capacity() / 8 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
    }
}
