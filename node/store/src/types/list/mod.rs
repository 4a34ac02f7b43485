//! Lists: one pack while short, then a deque of packs.

mod chunks;

use std::ops::Range;

use either::Either::{Left, Right};

use self::chunks::Chunks;
use super::element::Element;
use super::pack::{Atom, Pack};
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Shared};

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
    Large(Shared<Chunks>),
}

impl Footprint for List {
    fn exclusive_bytes(&self) -> usize {
        match &self.0 {
            Layout::Packed(pack) => pack.exclusive_bytes(),
            Layout::Large(_) => 0,
        }
    }

    fn disown(&self) {
        if let Layout::Large(large) = &self.0 {
            large.disown();
        }
    }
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
        match &self.0 {
            Layout::Packed(pack) => pack.exclusive_bytes(),
            Layout::Large(large) => Shared::<Chunks>::block_size() + large.memory_usage(),
        }
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        match &mut self.0 {
            Layout::Packed(pack) => defrag.bytes(&mut pack.0),
            Layout::Large(large) => {
                if let Some(large) = large.defragment(defrag) {
                    large.defragment(defrag)?;
                }
            }
        }
        Ok(())
    }

    pub(crate) fn duplicate(&self) -> Self {
        match &self.0 {
            Layout::Packed(_) => self.clone(),
            Layout::Large(large) => Self(Layout::Large(Shared::new(large.duplicate()))),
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
                self.0 = Layout::Large(Shared::new(large));
            }
            Layout::Large(large) => large.make_mut().insert(index, atom),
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
            Layout::Large(large) => large.make_mut().remove_range(indexes),
        }
        self.repack_if_short();
    }

    /// Removes up to `limit` copies of `element`, those nearest to `end`, and returns how many.
    pub fn remove_matching(&mut self, element: &[u8], limit: usize, end: End) -> usize {
        let atom = Atom::new(element);
        let removed = match &mut self.0 {
            Layout::Packed(pack) => without(pack, atom, limit, end)
                .map_or(0, |rest| std::mem::replace(pack, rest).len() - pack.len()),
            Layout::Large(large) => large.make_mut().remove_matching(atom, limit, end),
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
