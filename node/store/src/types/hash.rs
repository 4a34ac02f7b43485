//! Maps from fields to values.

use std::sync::Arc;

use either::Either::{Left, Right};

use super::element::Element;
use super::pack::{Atom, Atoms, Pack};
use super::{MAX_PACKED_LENGTH, estimate_total};
use crate::{Keyed, Table};

const MAX_PACKED_FIELDS: usize = 512;

#[derive(Clone, Debug)]
pub struct Hash(Layout);

#[derive(Clone, Debug)]
enum Layout {
    /// Fields and values in turn, oldest field first.
    Packed(Pack),
    Large(Arc<Table<Pair>>),
}

/// One allocation: the field as an atom, then the value's bytes.
#[derive(Clone, Debug)]
struct Pair(Box<[u8]>);

impl Pair {
    fn new(field: &[u8], value: &[u8]) -> Self {
        let field = Atom::Bytes(field);
        let mut bytes = Vec::with_capacity(field.size() + value.len());
        field.append_to(&mut bytes);
        bytes.extend_from_slice(value);
        Self(bytes.into_boxed_slice())
    }

    #[inline]
    fn parts(&self) -> (&[u8], &[u8]) {
        let mut atoms = Atoms::bare(&self.0);
        let Some(Atom::Bytes(field)) = atoms.next() else {
            unreachable!("a pair starts with a string");
        };
        (field, &self.0[atoms.offset()..])
    }

    fn elements(&self) -> (Element<'_>, Element<'_>) {
        let (field, value) = self.parts();
        (field.into(), value.into())
    }
}

impl Keyed for Pair {
    #[inline]
    fn key(&self) -> &[u8] {
        self.parts().0
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self(Layout::Packed(Pack::default()))
    }
}

impl Hash {
    pub fn len(&self) -> usize {
        match &self.0 {
            Layout::Packed(pack) => pack.len() / 2,
            Layout::Large(pairs) => pairs.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Layout::Packed(_) => "listpack",
            Layout::Large(_) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Layout::Packed(pack) => pack.size(),
            Layout::Large(pairs) => {
                let sizes = pairs.iter().map(|pair| pair.0.len());
                pairs.memory_usage() + estimate_total(sizes, pairs.len())
            }
        }
    }

    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        match &self.0 {
            Layout::Packed(pack) => {
                let mut atoms = pack.atoms();
                atoms.seek(Atom::new(field), 2)?;
                atoms.next().map(Atom::element)
            }
            Layout::Large(pairs) => pairs.get(field).map(|pair| pair.parts().1.into()),
        }
    }

    pub fn contains(&self, field: &[u8]) -> bool {
        self.get(field).is_some()
    }

    /// Returns whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        match &mut self.0 {
            Layout::Large(pairs) => Arc::make_mut(pairs).insert(Pair::new(field, value)).is_none(),
            Layout::Packed(pack) => try_insert_packed(pack, field, value).unwrap_or_else(|| {
                let pairs = self.iter().map(|(field, value)| Pair::new(&field, &value)).collect();
                self.0 = Layout::Large(Arc::new(pairs));
                self.insert(field, value)
            }),
        }
    }

    /// Returns whether the field was present.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Layout::Packed(pack) => {
                let mut atoms = pack.atoms();
                let Some(start) = atoms.seek(Atom::new(field), 2) else { return false };
                let end = atoms.advance(1).offset();
                pack.splice(start..end, 2, &[]);
                true
            }
            Layout::Large(pairs) => Arc::make_mut(pairs).remove(field).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> {
        match &self.0 {
            Layout::Packed(pack) => Left(pack.atoms().pairs().map(elements)),
            Layout::Large(pairs) => Right(pairs.iter().map(Pair::elements)),
        }
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Element<'_>, Element<'_>)> {
        match &self.0 {
            _ if self.is_empty() => None,
            Layout::Packed(pack) => pack.atoms().pairs().nth(rng.usize(..self.len())).map(elements),
            Layout::Large(pairs) => pairs.random(rng).map(Pair::elements),
        }
    }

    /// Visits some fields, and returns the next cursor: 0 when the scan is over.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        mut visit: impl FnMut((Element<'a>, Element<'a>)),
    ) -> u64 {
        if let Layout::Large(pairs) = &self.0 {
            return pairs.scan(cursor, |pair| visit(pair.elements()));
        }
        self.iter().for_each(visit);
        0
    }
}

fn elements<'a>((field, value): (Atom<'a>, Atom<'a>)) -> (Element<'a>, Element<'a>) {
    (field.element(), value.element())
}

/// Whether the field is new; `None` if the pair does not fit.
fn try_insert_packed(pack: &mut Pack, field: &[u8], value: &[u8]) -> Option<bool> {
    if field.len().max(value.len()) > MAX_PACKED_LENGTH {
        return None;
    }
    let (field, value) = (Atom::new(field), Atom::new(value));
    let mut atoms = pack.atoms();
    if atoms.seek(field, 2).is_some() {
        let old_value = atoms.offset()..atoms.advance(1).offset();
        pack.splice(old_value, 1, &[value]);
        return Some(false);
    }
    (pack.len() / 2 < MAX_PACKED_FIELDS).then(|| {
        pack.push(&[field, value]);
        true
    })
}
