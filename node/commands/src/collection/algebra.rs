//! Intersections and differences of sets and sorted sets.

use either::Either::{Left, Right};
use slotwise_engine::{Error, IncrementalReservation};
use slotwise_runtime::collections::HashSet;
use slotwise_store::types::{Element, Set, SortedSet};
use slotwise_store::{Entry, ValueRef};

/// A plain set's members all score 1.
#[derive(Clone, Copy)]
pub enum Operand<'a> {
    Missing,
    Set(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Operand<'a> {
    pub fn of_either_type(entry: Option<&'a Entry>) -> Result<Self, Error> {
        match entry.map(Entry::value) {
            None => Ok(Self::Missing),
            Some(ValueRef::Set(set)) => Ok(Self::Set(set)),
            Some(ValueRef::SortedSet(set)) => Ok(Self::Sorted(set)),
            Some(_) => Err(Error::WRONG_TYPE),
        }
    }

    pub fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Set(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = (Element<'a>, f64)> {
        let members = match self {
            Self::Missing => None,
            Self::Set(set) => Some(Left(set.iter().map(|member| (member, 1.0)))),
            Self::Sorted(set) => Some(Right(set.iter())),
        };
        members.into_iter().flatten()
    }

    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Set(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(member),
        }
    }
}

/// Walks only the smallest operand.
pub fn intersection(mut operands: Vec<Operand<'_>>) -> impl Iterator<Item = Element<'_>> {
    operands.sort_by_key(|operand| operand.len());
    let members = operands[0].iter().map(|(member, _)| member);
    members.filter(move |member| operands[1..].iter().all(|other| other.score(member).is_some()))
}

/// The members of the first operand that no other has, in its order.
pub fn difference<'a, 'o>(
    operands: &'o [Operand<'a>],
    reserved: &mut IncrementalReservation,
) -> impl Iterator<Item = (Element<'a>, f64)> + use<'a, 'o> {
    let (first, others) = (operands[0], &operands[1..]);
    // Against many small operands, reading each once beats probing all of them for every member.
    let probes = first.len().saturating_mul(others.len());
    let other_members: usize = others.iter().map(|other| other.len()).sum();
    let table_size = super::table_size::<Element>(other_members);
    let reads_once = first.len() + other_members < probes / 2 && reserved.add(table_size).is_ok();
    let excluded = reads_once.then(|| {
        let mut excluded = HashSet::with_capacity_and_hasher(other_members, Default::default());
        excluded.extend(others.iter().flat_map(|other| other.iter()).map(|(member, _)| member));
        excluded
    });
    first.iter().filter(move |(member, _)| match &excluded {
        Some(excluded) => !excluded.contains(member),
        None => others.iter().all(|other| other.score(member).is_none()),
    })
}
