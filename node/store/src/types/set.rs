//! Sets of strings.

use either::Either::{Left, Right};

use super::MAX_PACKED_LENGTH;
use super::element::{Element, canonical_integer};
use super::integers::{self, Integers};
use super::members::Members;
use super::pack::{Atom, Pack};
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Member, Shared};

const MAX_INTEGERS: usize = 512;
const MAX_PACKED_MEMBERS: usize = 128;

#[derive(Clone, Debug)]
pub struct Set(Layout);

#[derive(Clone, Debug)]
enum Layout {
    /// Sorted integers or a pack, told apart by their header: a third variant would cost 8 bytes.
    Small(Pack),
    Large(Shared<Members<Member>>),
}

enum View<'a> {
    Integers(Integers<'a>),
    Packed(&'a Pack),
    Large(&'a Members<Member>),
}

impl Footprint for Set {
    fn exclusive_bytes(&self) -> usize {
        match &self.0 {
            Layout::Small(pack) => pack.exclusive_bytes(),
            Layout::Large(_) => 0,
        }
    }

    fn disown(&self) {
        if let Layout::Large(large) = &self.0 {
            large.disown();
        }
    }
}

impl Default for Set {
    fn default() -> Self {
        Self(Layout::Small(Pack::default()))
    }
}

impl Set {
    /// About what a large set or hash takes for a member besides its bytes.
    pub const MEMBER_OVERHEAD: usize = 32;

    fn view(&self) -> View<'_> {
        match &self.0 {
            Layout::Small(pack) => {
                Integers::view(&pack.0).map_or(View::Packed(pack), View::Integers)
            }
            Layout::Large(members) => View::Large(members),
        }
    }

    pub fn len(&self) -> usize {
        match self.view() {
            View::Integers(integers) => integers.len(),
            View::Packed(pack) => pack.len(),
            View::Large(members) => members.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.view() {
            View::Integers(_) => "intset",
            View::Packed(_) => "listpack",
            View::Large(_) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Layout::Small(pack) => pack.exclusive_bytes(),
            Layout::Large(large) => Shared::<Members<Member>>::block_size() + large.memory_usage(),
        }
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        match &mut self.0 {
            Layout::Small(pack) => defrag.bytes(&mut pack.0),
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
            Layout::Small(_) => self.clone(),
            Layout::Large(large) => Self(Layout::Large(Shared::new(large.duplicate()))),
        }
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match self.view() {
            View::Integers(integers) => {
                canonical_integer(member).is_some_and(|integer| integers.search(integer).is_ok())
            }
            View::Packed(pack) => pack.atoms().seek(Atom::new(member), 1).is_some(),
            View::Large(members) => members.contains(member),
        }
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        if self.contains(member) {
            return false;
        }
        if let Layout::Small(pack) = &mut self.0
            && !try_insert_small(pack, member)
        {
            self.0 =
                Layout::Large(Shared::new(self.iter().map(|old| Member::from(&*old)).collect()));
        }
        if let Layout::Large(members) = &mut self.0 {
            members.make_mut().insert(member.into());
        }
        true
    }

    /// Returns whether the member was present.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Layout::Small(pack) => remove_small(pack, member).is_some(),
            Layout::Large(members) => members.make_mut().remove(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        match self.view() {
            View::Integers(integers) => Left(Left(integers.iter().map(Element::from))),
            View::Packed(pack) => Left(Right(pack.atoms().map(Atom::element))),
            View::Large(members) => Right(members.iter().map(|member| member[..].into())),
        }
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Element<'_>> {
        match self.view() {
            _ if self.is_empty() => None,
            View::Integers(integers) => Some(integers.get(rng.usize(..integers.len())).into()),
            View::Packed(pack) => pack.atoms().nth(rng.usize(..pack.len())).map(Atom::element),
            View::Large(members) => members.random(rng).map(|member| member[..].into()),
        }
    }

    /// Visits some members, and returns the next cursor: 0 when the scan is over.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        if let Layout::Large(members) = &self.0 {
            return members.scan(cursor, |member| visit(member[..].into()));
        }
        self.iter().for_each(visit);
        0
    }
}

impl<M: AsRef<[u8]>> FromIterator<M> for Set {
    fn from_iter<I: IntoIterator<Item = M>>(members: I) -> Self {
        let mut set = Self::default();
        for member in members {
            set.insert(member.as_ref());
        }
        set
    }
}

/// Adds a member that is absent, unless that would make the set large.
fn try_insert_small(pack: &mut Pack, member: &[u8]) -> bool {
    let fits = |len| len < MAX_PACKED_MEMBERS && member.len() <= MAX_PACKED_LENGTH;
    match (Integers::view(&pack.0), Atom::new(member)) {
        (Some(old), Atom::Integer(integer)) if old.len() < MAX_INTEGERS => {
            let (Ok(index) | Err(index)) = old.search(integer);
            integers::insert(&mut pack.0, index, integer);
        }
        (Some(old), atom) if fits(old.len()) => {
            *pack = old.iter().map(Atom::Integer).chain([atom]).collect();
        }
        (None, atom) if fits(pack.len()) => pack.push(&[atom]),
        _ => return false,
    }
    true
}

fn remove_small(pack: &mut Pack, member: &[u8]) -> Option<()> {
    if let Some(old) = Integers::view(&pack.0) {
        let index = old.search(canonical_integer(member)?).ok()?;
        integers::remove(&mut pack.0, index);
    } else {
        let mut atoms = pack.atoms();
        let span = atoms.seek(Atom::new(member), 1)?..atoms.offset();
        pack.splice(span, 1, &[]);
    }
    Some(())
}
