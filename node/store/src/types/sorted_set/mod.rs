//! Sets ordered by score, and then by member.

mod indexed;
mod packed;

use std::ops::Range;

use either::Either::{Left, Right};

use self::indexed::{Indexed, Scored};
use self::packed::Packed;
use super::MAX_PACKED_LENGTH;
use super::element::Element;
use crate::defrag::{Defrag, WalkResult};
use crate::sharing::{Footprint, Shared};

const MAX_PACKED_MEMBERS: usize = 128;

/// No score may be NaN: callers check, because the order depends on it.
#[derive(Clone, Debug)]
pub struct SortedSet(Layout);

#[derive(Clone, Debug)]
enum Layout {
    Packed(Packed),
    Large(Shared<Indexed>),
}

impl Footprint for SortedSet {
    fn exclusive_bytes(&self) -> usize {
        match &self.0 {
            Layout::Packed(packed) => packed.0.exclusive_bytes(),
            Layout::Large(_) => 0,
        }
    }

    fn disown(&self) {
        if let Layout::Large(large) = &self.0 {
            large.disown();
        }
    }
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Layout::Packed(Packed::default()))
    }
}

impl SortedSet {
    /// About what a large one takes for a member besides its bytes.
    pub const MEMBER_OVERHEAD: usize = 64;

    pub fn len(&self) -> usize {
        match &self.0 {
            Layout::Packed(packed) => packed.len(),
            Layout::Large(large) => large.by_rank.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match &self.0 {
            Layout::Packed(_) => "listpack",
            Layout::Large(_) => "skiplist",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Layout::Packed(packed) => packed.0.exclusive_bytes(),
            Layout::Large(large) => Shared::<Indexed>::block_size() + large.memory_usage(),
        }
    }

    pub(crate) fn defragment(&mut self, defrag: &mut Defrag) -> WalkResult {
        match &mut self.0 {
            Layout::Packed(packed) => defrag.bytes(&mut packed.0.0),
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

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Layout::Packed(packed) => packed.find(member).map(|(_, score)| score),
            Layout::Large(large) => large.by_member.get(member).map(|entry| entry.score),
        }
    }

    /// The member's rank from the lowest score, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Layout::Packed(packed) => packed.find(member),
            Layout::Large(large) => {
                let score = large.by_member.get(member)?.score;
                Some((large.rank_of(member, score), score))
            }
        }
    }

    /// Adds the member or moves it, and returns its old score.
    pub fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        debug_assert!(!score.is_nan());
        let packed = match &mut self.0 {
            Layout::Large(large) => return large.make_mut().insert(member, score),
            Layout::Packed(packed) => packed,
        };
        if let Some((rank, old_score)) = packed.find(member) {
            packed.remove_range(rank..rank + 1);
            packed.insert(member, score);
            return Some(old_score);
        }
        if packed.len() < MAX_PACKED_MEMBERS && member.len() <= MAX_PACKED_LENGTH {
            packed.insert(member, score);
        } else {
            let mut large = Indexed::default();
            for (member, score) in packed.iter_from(0).chain([(member.into(), score)]) {
                large.insert(&member, score);
            }
            self.0 = Layout::Large(Shared::new(large));
        }
        None
    }

    /// Returns the member's score.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        match &mut self.0 {
            Layout::Packed(packed) => {
                let (rank, score) = packed.find(member)?;
                packed.remove_range(rank..rank + 1);
                Some(score)
            }
            Layout::Large(large) => {
                let large = large.make_mut();
                let old = large.by_member.remove(member)?;
                large.unlink(&old);
                Some(old.score)
            }
        }
    }

    /// Ranks past the end are ignored.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let ranks = self.clamp(ranks);
        match &mut self.0 {
            _ if ranks.is_empty() => {}
            Layout::Packed(packed) => packed.remove_range(ranks),
            Layout::Large(large) => {
                let Indexed { by_member, by_rank } = large.make_mut();
                by_rank.remove_range(ranks, |old| drop(by_member.remove(&old.member)));
            }
        }
    }

    /// The number of leading members for which `is_before` holds. It must hold for a prefix only.
    pub fn partition_point(&self, is_before: impl Fn(&[u8], f64) -> bool) -> usize {
        match &self.0 {
            Layout::Packed(packed) => {
                packed.iter_from(0).take_while(|(member, score)| is_before(member, *score)).count()
            }
            Layout::Large(large) => {
                large.by_rank.partition_point(|entry| is_before(&entry.member, entry.score))
            }
        }
    }

    /// From the lowest score up.
    pub fn iter(&self) -> impl Iterator<Item = (Element<'_>, f64)> {
        self.range(0..self.len())
    }

    /// The members at `ranks`, lowest first. Ranks past the end are ignored.
    pub fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = (Element<'_>, f64)> {
        let ranks = self.clamp(ranks);
        match &self.0 {
            Layout::Packed(packed) => Left(packed.iter_from(ranks.start).take(ranks.len())),
            Layout::Large(large) => Right(large.by_rank.range(ranks).map(Scored::pair)),
        }
    }

    /// The same members as [`Self::range`], highest first.
    pub fn range_rev(&self, ranks: Range<usize>) -> impl Iterator<Item = (Element<'_>, f64)> {
        match &self.0 {
            Layout::Packed(_) => Left(self.range(ranks).collect::<Vec<_>>().into_iter().rev()),
            Layout::Large(large) => {
                Right(large.by_rank.range(self.clamp(ranks)).rev().map(Scored::pair))
            }
        }
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Element<'_>, f64)> {
        let rank = rng.usize(..self.len().max(1));
        self.range(rank..rank + 1).next()
    }

    /// Visits some members, and returns the next cursor: 0 when the scan is over.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((Element<'a>, f64))) -> u64 {
        if let Layout::Large(large) = &self.0 {
            return large.by_member.scan(cursor, |entry| visit(entry.pair()));
        }
        self.iter().for_each(visit);
        0
    }

    fn clamp(&self, ranks: Range<usize>) -> Range<usize> {
        let end = ranks.end.min(self.len());
        ranks.start.min(end)..end
    }
}

impl<M: AsRef<[u8]>> FromIterator<(M, f64)> for SortedSet {
    fn from_iter<I: IntoIterator<Item = (M, f64)>>(members: I) -> Self {
        let mut set = Self::default();
        for (member, score) in members {
            set.insert(member.as_ref(), score);
        }
        set
    }
}
