//! Maps from fields to values.

use either::Either::{Left, Right};

use super::MAX_PACKED_LENGTH;
use super::element::Element;
use super::members::{HasMember, Members};
use super::pack::{Atom, Pack};
use crate::Keyed;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Member, Shared};

const MAX_PACKED_FIELDS: usize = 512;

#[derive(Clone, Debug)]
pub struct Hash(Layout);

#[derive(Clone, Debug)]
enum Layout {
    /// Fields and values in turn, oldest field first.
    Packed(Pack),
    Large(Shared<Members<Pair>>),
}

/// One allocation: the field's length, the field, then the value.
#[derive(Clone, Debug)]
struct Pair(Member);

impl Pair {
    /// In place of a length of one byte, it says that one of eight follows.
    const LONG_FIELD: u8 = u8::MAX;

    fn new(field: &[u8], value: &[u8]) -> Self {
        Self(match u8::try_from(field.len()) {
            Ok(length) if length != Self::LONG_FIELD => Member::concat(&[&[length], field, value]),
            _ => Member::concat(&[&[Self::LONG_FIELD], &field.len().to_ne_bytes(), field, value]),
        })
    }

    #[inline]
    fn parts(&self) -> (&[u8], &[u8]) {
        let (length, rest) = (self.0[0], &self.0[1..]);
        if length != Self::LONG_FIELD {
            return rest.split_at(length.into());
        }
        let (length, rest) = rest.split_first_chunk().expect("a long field has a length");
        rest.split_at(usize::from_ne_bytes(*length))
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

    fn prefetch(&self) {
        self.0.prefetch();
    }
}

impl HasMember for Pair {
    fn member(&self) -> &Member {
        &self.0
    }

    fn with_member(&self, member: Member) -> Self {
        Self(member)
    }
}

impl Footprint for Pair {
    fn disown(&self) {
        self.0.disown();
    }
}

impl Footprint for Hash {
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
            Layout::Packed(pack) => pack.exclusive_bytes(),
            Layout::Large(large) => Shared::<Members<Pair>>::block_size() + large.memory_usage(),
        }
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        match &mut self.0 {
            Layout::Packed(pack) => defrag.bytes(&mut pack.0),
            Layout::Large(large) => {
                if let Some(large) = large.defragment(defrag) {
                    large.defragment(defrag, |_| true)?;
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
            Layout::Large(pairs) => pairs.make_mut().insert(Pair::new(field, value)),
            Layout::Packed(pack) => try_insert_packed(pack, field, value).unwrap_or_else(|| {
                let pairs = self.iter().map(|(field, value)| Pair::new(&field, &value)).collect();
                self.0 = Layout::Large(Shared::new(pairs));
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
            Layout::Large(pairs) => pairs.make_mut().remove(field).is_some(),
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
